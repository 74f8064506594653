//! Transactions around the commands of the other families.

use super::{Command, Workload};

pub fn generate(workload: &mut Workload) -> Vec<Command> {
    let mut commands = Vec::new();
    if workload.random().one_in(2) {
        commands.extend(workload.expand("WATCH {<key>}"));
        commands.extend(steps(workload, 12));
        if workload.random().one_in(8) {
            commands.extend(workload.expand("UNWATCH"));
        }
    }
    commands.extend(workload.expand("MULTI"));
    commands.extend(steps(workload, 6));
    if workload.random().one_in(12) {
        commands.extend(workload.expand("(MULTI|WATCH <key>|UNWATCH|NOSUCHCOMMAND <name>)"));
    }
    commands.extend(workload.expand("(EXEC|EXEC|EXEC|EXEC|EXEC|DISCARD)"));
    if workload.random().one_in(12) {
        commands.extend(workload.expand("(EXEC|DISCARD)"));
    }
    commands
}

fn steps(workload: &mut Workload, most: usize) -> Vec<Command> {
    (0..workload.random().below(most + 1)).flat_map(|_| workload.step()).collect()
}

//! Targets that hang hold up neither the sidecar nor another target.

use std::fs;
use std::process::Command;

use jiff::Timestamp;
use perdure_backup_tests::{Cache, finish};
use perdure_harness::{Process, wait_for, wait_until};

use crate::setting::{CONTINUOUS, NEARBY, targets};

/// More than the sidecar has threads for its tasks.
const MOUNTS: [&str; 3] = ["nfs1", "nfs2", "nfs3"];

fn wait_until_archived(cache: &Cache, targets: usize) {
    let now = Timestamp::now();
    cache.wait_for_status("the writes are archived", |status| {
        let shipped = status.targets.iter().take(targets).filter_map(|target| target.shipping.as_ref()?.archived_until);
        shipped.filter(|until| *until >= now).count() == targets
    });
}

#[test]
fn network_file_systems_that_hang_in_any_call_delay_nothing_else() {
    let spec = |retention: usize| {
        let mounts =
            MOUNTS.map(|name| format!("name: {name}, volume: {{path: {name}}}, retention: {{daily: {retention}}}"));
        targets(
            &[NEARBY, &mounts[0], &mounts[1], &mounts[2]].map(|place| [place, CONTINUOUS]).each_ref().map(|it| &it[..]),
        )
    };
    let mut cache = Cache::new(&spec(1));
    let [source, library, switch, log] = ["hang.c", "hang.so", "switch", "hung"].map(|name| cache.path(name));
    fs::write(&source, include_str!("hang.c")).unwrap();
    finish(Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&library, &source]).arg("-ldl"), true);
    let mut command = cache.run_command();
    let process = Process::spawn(command.env("LD_PRELOAD", library).env("HANG_SWITCH", &switch).env("HANG_LOG", &log));
    wait_until("the cache is ready", || process.log().contains("is ready on"));

    for (round, call) in ["create", "close", "rename", "stat"].into_iter().enumerate() {
        wait_until_archived(&cache, 1 + MOUNTS.len());
        fs::write(&switch, call).unwrap();
        cache.fill();
        wait_for("each mount hangs", || {
            let hung = fs::read_to_string(&log).ok()?;
            MOUNTS
                .iter()
                .all(|name| hung.lines().any(|line| line.starts_with(call) && line.contains(name)))
                .then_some(())
        });
        let content = cache.fill();
        wait_until_archived(&cache, 1);
        cache.succeeds("backup --dir data --target nearby");
        cache.apply(&spec(round + 2));
        cache.restored("--target nearby").content().assert_same_as(&content, call);
        fs::write(&switch, "").unwrap();
    }
    wait_until_archived(&cache, 1 + MOUNTS.len());
    cache.restored("--target nfs2").content().assert_same_as(&cache.content(), "once it is back");
}

//! MULTI, EXEC and WATCH.

use perdure_store::command::{Access, Flags, Replay, Traits};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ALWAYS, ServerCommand as Command, ok};
use crate::clients::{Client, Transaction};
use crate::server::Server;

const BESIDE_SCRIPTS: Flags = ALWAYS.union(Flags::ALLOW_BUSY);
const OUTSIDE: Flags = BESIDE_SCRIPTS.union(Flags::NO_MULTI);

pub const COMMANDS: &[Command] = &[
    Command::new("multi", 1, multi, "Starts queueing commands for a transaction.")
        .flag(OUTSIDE)
        .fast()
        .replay(Replay::Nothing),
    Command::new("exec", 1, exec, "Runs the queued commands as one, unless a watched key has changed.")
        .flag(ALWAYS)
        .flag(Flags::SKIP_SLOWLOG)
        .traits(Traits::NEVER_QUEUED)
        .traits(Traits::RUNS_QUEUE)
        .replay(Replay::Nothing),
    Command::new("discard", 1, discard, "Drops the queued commands.")
        .flag(BESIDE_SCRIPTS)
        .fast()
        .traits(Traits::NEVER_QUEUED),
    Command::new("watch", -2, watch, "Makes the next EXEC fail if any of the keys changes.")
        .flag(OUTSIDE)
        .fast()
        .keys(1, -1, 1)
        .access(Access::INSPECTS),
    Command::new("unwatch", 1, unwatch, "Forgets the watched keys.").flag(BESIDE_SCRIPTS).fast(),
];

fn multi(_: &mut Server, client: &mut Client, _: Args) -> Result {
    client.session.transaction = Some(Transaction::default());
    ok(client)
}

fn exec(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let transaction = client.session.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    server.execute_transaction(client, transaction)
}

fn discard(server: &mut Server, client: &mut Client, _: Args) -> Result {
    client.session.transaction.as_ref().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    server.discard_transaction(client);
    ok(client)
}

fn watch(server: &mut Server, client: &mut Client, args: Args) -> Result {
    args[1..].iter().for_each(|key| server.watch(client, key));
    ok(client)
}

fn unwatch(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.unwatch(client);
    ok(client)
}

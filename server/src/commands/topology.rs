//! What clients ask to learn about clusters, replicas and modules. A server here is always one primary on its own.

use perdure_store::command::{Categories, Flags};
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ADMIN, ALWAYS, ServerCommand as Command, help_row, ok};
use crate::engine::{Client, Engine};

const NO_REPLICATION: Error = Error::fixed("ERR Perdure does not support replication");
const REFUSED: &str = "Refused: there is no replication.";

const fn cluster(name: &'static str, arity: i8) -> Command {
    Command::new(name, arity, no_cluster, "Refused: there is no cluster mode.").flag(ALWAYS)
}

pub const COMMANDS: &[Command] = &[
    Command::new("role", 1, role, "Gives the server's part in replication.")
        .flag(ALWAYS)
        .fast()
        .dangerous()
        .categories(Categories::ADMIN),
    Command::new("replicaof", 3, replicaof, "Accepts only NO ONE.").flag(ADMIN).flag(Flags::STALE),
    Command::new("slaveof", 3, replicaof, "Accepts only NO ONE.").flag(ADMIN).flag(Flags::STALE),
    Command::new("sync", 1, no_replication, REFUSED).flag(ADMIN).flag(Flags::NO_MULTI),
    Command::new("psync", -3, no_replication, REFUSED).flag(ADMIN).flag(Flags::NO_MULTI),
    Command::new("replconf", -1, no_replication, REFUSED).flag(ADMIN).flag(ALWAYS),
    Command::new("failover", -1, no_replication, REFUSED).flag(ADMIN).flag(Flags::STALE),
    Command::parent("cluster", CLUSTER, "What clients probe for a cluster with."),
    Command::parent("module", MODULE, "What clients probe for modules with."),
];

const CLUSTER: &[Command] = &[
    cluster("cluster|info", 2),
    cluster("cluster|keyslot", 3),
    cluster("cluster|myid", 2),
    cluster("cluster|nodes", 2),
    cluster("cluster|reset", -2),
    cluster("cluster|shards", 2),
    cluster("cluster|slots", 2),
    help_row("cluster|help"),
];

const MODULE: &[Command] =
    &[Command::new("module|list", 2, modules, "Gives an empty list.").flag(ADMIN), help_row("module|help")];

fn role(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let reply = client.reply();
    reply.array(3);
    reply.bulk(b"master");
    reply.integer(engine.persistence().end(engine.keyspace()).0 as i64);
    reply.array(0);
    Ok(())
}

fn replicaof(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    if is(args[1], "no") && is(args[2], "one") { ok(client) } else { Err(NO_REPLICATION) }
}

fn no_replication(_: &mut Engine, _: &mut Client, _: Args) -> Result {
    Err(NO_REPLICATION)
}

fn no_cluster(_: &mut Engine, _: &mut Client, _: Args) -> Result {
    Err(Error::fixed("ERR This instance has cluster support disabled"))
}

fn modules(_: &mut Engine, client: &mut Client, _: Args) -> Result {
    client.reply().array(0);
    Ok(())
}

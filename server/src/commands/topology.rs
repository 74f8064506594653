//! What clients ask to learn about clusters and modules, of which there are none.

use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{ADMIN, ALWAYS, ServerCommand as Command, help_row};
use crate::clients::Client;
use crate::server::Server;

const fn cluster(name: &'static str, arity: i8) -> Command {
    Command::new(name, arity, no_cluster, "Refused: there is no cluster mode.").flag(ALWAYS)
}

pub const COMMANDS: &[Command] = &[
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

fn no_cluster(_: &mut Server, _: &mut Client, _: Args) -> Result {
    Err(Error::fixed("ERR This instance has cluster support disabled"))
}

fn modules(_: &mut Server, client: &mut Client, _: Args) -> Result {
    client.reply().array(0);
    Ok(())
}

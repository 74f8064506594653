//! The commands that need more than the keyspace, and the table that has them with the store's.

mod acl;
mod client;
mod client_list;
mod config;
mod connection;
mod debug;
mod diagnostics;
mod info;
mod introspection;
mod memory;
mod migrate;
mod perdure;
mod persistence;
mod pubsub;
#[cfg(test)]
mod reference;
mod replication;
mod scripting;
mod server;
mod topology;
mod tracking;
mod transaction;

use std::sync::LazyLock;

use perdure_persistence::recovery::Row;
use perdure_store::command::{Command, Flags, Group};
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use crate::clients::Client;
use crate::server::{CommandEntry, CommandTable, Server, ServerHandler};

type ServerCommand = Command<ServerHandler>;

const FAMILIES: &[(Group, &[ServerCommand])] = &[
    (Group::Connection, connection::COMMANDS),
    (Group::Connection, client::COMMANDS),
    (Group::Connection, introspection::COMMANDS),
    (Group::Transaction, transaction::COMMANDS),
    (Group::PubSub, pubsub::COMMANDS),
    (Group::Scripting, scripting::COMMANDS),
    (Group::Keyspace, migrate::COMMANDS),
    (Group::Server, acl::COMMANDS),
    (Group::Server, config::COMMANDS),
    (Group::Server, diagnostics::COMMANDS),
    (Group::Server, memory::COMMANDS),
    (Group::Server, debug::COMMANDS),
    (Group::Server, persistence::COMMANDS),
    (Group::Server, perdure::COMMANDS),
    (Group::Server, server::COMMANDS),
    (Group::Server, replication::COMMANDS),
    (Group::Server, topology::COMMANDS),
];

/// For commands that concern the connection or the server, and not the data.
const ANY_TIME: Flags = Flags::LOADING.union(Flags::STALE);
/// The same, for those that scripts may not call.
const ALWAYS: Flags = ANY_TIME.union(Flags::NOSCRIPT);
const ADMIN: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);

pub fn table() -> &'static CommandTable {
    static TABLE: LazyLock<CommandTable> = LazyLock::new(|| CommandTable::new(FAMILIES));
    &TABLE
}

/// Looks a call up for a replay.
pub fn find_row(name: &[u8], first: Option<&[u8]>) -> Option<Row> {
    table().find(name, first).ok().map(CommandEntry::row)
}

/// The handler of every HELP subcommand.
fn help(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let parent = table().find(args[0], None).map_err(|unknown| unknown.error(args))?;
    let specs = table().subcommands(parent).iter().map(|child| &child.spec);
    perdure_store::commands::help::list(client.reply(), &parent.spec.name.to_uppercase(), specs);
    Ok(())
}

const fn help_row(name: &'static str) -> ServerCommand {
    ServerCommand::new(name, 2, help, "Lists the subcommands.").flag(ANY_TIME)
}

/// Whether the argument is one of the `count` after this option.
fn follows(args: Args, index: usize, option: &str, count: usize) -> bool {
    (1..=count).any(|distance| index > distance && is(args[index - distance], option))
}

fn bad_subcommand(args: Args) -> Error {
    let (parent, name) = (quoted(args[0]).to_uppercase(), quoted(args[1]));
    Error::new(format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try {parent} HELP."))
}

/// Writes OK, as the last line of a handler.
fn ok(client: &mut Client) -> Result {
    client.reply().ok();
    Ok(())
}

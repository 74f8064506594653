//! The command table: the store's data commands, and those that need the server.

mod acl;
mod client;
mod client_list;
mod config;
mod connection;
mod debug;
mod diagnostics;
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

pub(crate) use client_list::describe as describe_client;
use perdure_persistence::recovery::Row;
use perdure_store::command::{Command, DataHandler, Flags, Group, Spec};
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use crate::engine::{Client, Engine};

/// Runs a call whose arity was checked. It writes one reply, starts a wait, or returns an error.
pub type ServerHandler = fn(&mut Engine, &mut Client, Args) -> Result;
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

#[derive(Clone, Copy)]
pub enum Action {
    Data(DataHandler),
    Server(ServerHandler),
}

/// A command or subcommand.
pub struct Registered {
    /// Counts the rows from 0.
    pub id: usize,
    pub spec: Spec,
    pub group: Group,
    pub action: Action,
    pub subcommands: Vec<Registered>,
    /// It runs at once inside MULTI.
    pub(crate) ends_queueing: bool,
    pub(crate) saves_afterwards: bool,
    /// A RESP2 client may call it while subscribed.
    pub(crate) suits_listeners: bool,
}

impl Registered {
    #[inline]
    pub fn row(&'static self) -> Row {
        Row { spec: &self.spec, handler: if let Action::Data(handler) = self.action { Some(handler) } else { None } }
    }
}

/// Why a call has no row.
pub enum Unknown {
    Command,
    Subcommand(&'static Registered),
}

impl Unknown {
    pub(crate) fn error(&self, args: Args) -> Error {
        Error::new(match self {
            Self::Subcommand(parent) => {
                format!("ERR unknown subcommand '{}'. Try {} HELP.", quoted(args[1]), parent.spec.name.to_uppercase())
            }
            Self::Command => {
                let mut shown = String::new();
                for arg in &args[1..] {
                    let Some(room) = 128_usize.checked_sub(shown.len()).filter(|&room| room > 0) else { break };
                    shown += &format!("'{}' ", quoted(&arg[..arg.len().min(room)]));
                }
                format!("ERR unknown command '{}', with args beginning with: {shown}", quoted(args[0]))
            }
        })
    }
}

const INDEX_SLOTS: usize = 2048;

struct Table {
    commands: Vec<Registered>,
    /// Open addressing by [`slot_of`] the name. Clients cannot add to it, so the hash needs no key.
    index: Box<[Option<u16>; INDEX_SLOTS]>,
}

#[inline]
fn slot_of(name: &[u8]) -> usize {
    name.iter().take(32).fold(0_usize, |hash, byte| hash.wrapping_mul(37) + usize::from(byte | 0x20)) % INDEX_SLOTS
}

fn register<H: Copy>(command: &Command<H>, group: Group, wrap: fn(H) -> Action, next_id: &mut usize) -> Registered {
    let (id, spec) = (*next_id, command.spec);
    *next_id += 1;
    Registered {
        id,
        spec,
        group,
        action: command.handler.map_or(Action::Server(|_, _, args| Err(Error::arity(&quoted(args[0])))), wrap),
        subcommands: command.subcommands.iter().map(|child| register(child, group, wrap, next_id)).collect(),
        ends_queueing: matches!(spec.name, "exec" | "discard" | "quit" | "reset"),
        suits_listeners: spec.name.ends_with("subscribe") || matches!(spec.name, "ping" | "quit" | "reset"),
        saves_afterwards: spec.name == "flushall",
    }
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let (mut commands, mut next_id) = (Vec::new(), 0);
    for (group, family) in perdure_store::commands::FAMILIES {
        commands.extend(family.iter().map(|command| register(command, *group, Action::Data, &mut next_id)));
    }
    for (group, family) in FAMILIES {
        commands.extend(family.iter().map(|command| register(command, *group, Action::Server, &mut next_id)));
    }
    let mut index = Box::new([None; INDEX_SLOTS]);
    for (position, command) in commands.iter().enumerate() {
        let mut slot = slot_of(command.spec.name.as_bytes());
        while index[slot].is_some() {
            slot = (slot + 1) % INDEX_SLOTS;
        }
        index[slot] = Some(position as u16);
    }
    Table { commands, index }
});

/// The row for a call with this name and first argument, in any letter case.
#[inline]
pub fn find(name: &[u8], first: Option<&[u8]>) -> std::result::Result<&'static Registered, Unknown> {
    let (table, mut slot) = (&*TABLE, slot_of(name));
    let command = loop {
        let command = &table.commands[usize::from(table.index[slot].ok_or(Unknown::Command)?)];
        if name.eq_ignore_ascii_case(command.spec.name.as_bytes()) {
            break command;
        }
        slot = (slot + 1) % INDEX_SLOTS;
    };
    let Some(first) = first.filter(|_| !command.subcommands.is_empty()) else { return Ok(command) };
    let is_named = |child: &&Registered| first.eq_ignore_ascii_case(&child.spec.name.as_bytes()[name.len() + 1..]);
    command.subcommands.iter().find(is_named).ok_or(Unknown::Subcommand(command))
}

/// As [`find`], for a replay.
pub fn find_row(name: &[u8], first: Option<&[u8]>) -> Option<Row> {
    find(name, first).ok().map(Registered::row)
}

/// The commands, without their subcommands.
pub fn commands() -> &'static [Registered] {
    &TABLE.commands
}

/// The commands and their subcommands.
pub fn rows() -> impl Iterator<Item = &'static Registered> {
    commands().iter().flat_map(|command| std::iter::once(command).chain(&command.subcommands))
}

/// The handler of every HELP subcommand.
fn help(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    let parent = find(args[0], None).map_err(|unknown| unknown.error(args))?;
    let specs = parent.subcommands.iter().map(|child| &child.spec);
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

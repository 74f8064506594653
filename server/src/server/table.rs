//! The command table: every command and subcommand, found by its name or its id.

use std::ops::Range;

use perdure_persistence::recovery::Row;
use perdure_store::command::{Command, DataHandler, Group, Spec};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::Server;
use crate::clients::Client;

const INDEX_SLOTS: usize = 2048;

/// Runs a call whose arity was checked. It writes one reply, starts a wait, or returns an error.
pub type ServerHandler = fn(&mut Server, &mut Client, Args) -> Result;

#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Server(ServerHandler),
}

/// A command or subcommand.
pub struct CommandEntry {
    /// Counts the entries from 0.
    pub id: usize,
    pub spec: Spec,
    pub group: Group,
    pub handler: Handler,
    /// Their ids.
    subcommands: Range<usize>,
}

impl CommandEntry {
    #[inline]
    pub fn row(&'static self) -> Row {
        Row { spec: &self.spec, handler: if let Handler::Data(handler) = self.handler { Some(handler) } else { None } }
    }
}

/// Why a call has no entry.
pub enum Unknown {
    Command,
    SubcommandOf(&'static str),
}

impl Unknown {
    pub fn error(&self, args: Args) -> Error {
        Error::new(match self {
            Self::SubcommandOf(parent) => {
                format!("ERR unknown subcommand '{}'. Try {} HELP.", quoted(args[1]), parent.to_uppercase())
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

pub struct CommandTable {
    /// Each command is followed by its subcommands.
    entries: Vec<CommandEntry>,
    /// Open addressing by [`slot_of`] the name. Clients cannot add to it, so the hash needs no key.
    index: Box<[Option<u16>; INDEX_SLOTS]>,
}

#[inline]
fn slot_of(name: &[u8]) -> usize {
    name.iter().take(32).fold(0_usize, |hash, byte| hash.wrapping_mul(37) + usize::from(byte | 0x20)) % INDEX_SLOTS
}

impl CommandTable {
    /// The store's data commands, and these.
    pub fn new(families: &[(Group, &[Command<ServerHandler>])]) -> Self {
        let mut table = Self { entries: Vec::new(), index: Box::new([None; INDEX_SLOTS]) };
        table.add(perdure_store::commands::FAMILIES, Handler::Data);
        table.add(families, Handler::Server);
        table
    }

    fn add<H: Copy>(&mut self, families: &[(Group, &[Command<H>])], wrap: fn(H) -> Handler) {
        for (group, parent) in families.iter().flat_map(|&(group, all)| all.iter().map(move |it| (group, it))) {
            let mut slot = slot_of(parent.spec.name.as_bytes());
            while self.index[slot].is_some() {
                slot = (slot + 1) % INDEX_SLOTS;
            }
            self.index[slot] = Some(self.entries.len() as u16);
            for command in std::iter::once(parent).chain(parent.subcommands) {
                let (id, spec) = (self.entries.len(), command.spec);
                let handler =
                    command.handler.map_or(Handler::Server(|_, _, args| Err(Error::arity(&quoted(args[0])))), wrap);
                let subcommands = id + 1..id + 1 + command.subcommands.len();
                self.entries.push(CommandEntry { id, spec, group, handler, subcommands });
            }
        }
    }

    /// The entry for a call with this name and first argument, in any letter case.
    #[inline]
    pub fn find(&self, name: &[u8], first: Option<&[u8]>) -> std::result::Result<&CommandEntry, Unknown> {
        let mut slot = slot_of(name);
        let command = loop {
            let command = &self.entries[usize::from(self.index[slot].ok_or(Unknown::Command)?)];
            if name.eq_ignore_ascii_case(command.spec.name.as_bytes()) {
                break command;
            }
            slot = (slot + 1) % INDEX_SLOTS;
        };
        let Some(first) = first.filter(|_| !command.subcommands.is_empty()) else { return Ok(command) };
        let is_named =
            |child: &&CommandEntry| first.eq_ignore_ascii_case(&child.spec.name.as_bytes()[name.len() + 1..]);
        self.subcommands(command).iter().find(is_named).ok_or(Unknown::SubcommandOf(command.spec.name))
    }

    /// Commands and subcommands, by their ids.
    #[inline]
    pub fn entries(&self) -> &[CommandEntry] {
        &self.entries
    }

    pub fn specs(&self) -> impl Iterator<Item = (Spec, Group)> {
        self.entries.iter().map(|entry| (entry.spec, entry.group))
    }

    /// Without the subcommands.
    pub fn commands(&self) -> impl Iterator<Item = &CommandEntry> {
        std::iter::successors(self.entries.first(), |command| self.entries.get(command.subcommands.end))
    }

    pub fn subcommands(&self, command: &CommandEntry) -> &[CommandEntry] {
        &self.entries[command.subcommands.clone()]
    }
}

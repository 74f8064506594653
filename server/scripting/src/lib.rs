//! Lua scripts and functions, sandboxed.
//!
//! This crate knows nothing of the server: a running [`Script`] reaches it through a [`Host`], which makes every
//! check on the commands that the script sends. Errors are whole error replies, in Valkey's words.

#![forbid(unsafe_code)]

mod arguments;
mod failure;
mod flags;
mod from_reply;
mod functions;
mod headroom;
mod host;
mod modules;
mod register;
mod script;
mod scripts;
mod settings;
mod sha;
mod to_reply;
mod vm;

pub use flags::Flags;
pub use functions::{Functions, RestorePolicy, libraries_of_dump, library_name};
pub use host::{Host, Log, LogLevel};
pub use script::Script;
pub use scripts::Scripts;
pub use sha::Sha;

/// The native stack that a thread needs to run any script.
pub const STACK_BYTES: usize = 8 << 20;

/// What each of the two interpreters may allocate, and the longest reply or encoded string that a script may make.
pub const MEMORY_LIMIT_BYTES: usize = 1 << 30;

/// How deep tables may nest in a reply, in JSON and in MessagePack that is decoded. It bounds native recursion.
const MAX_DEPTH: usize = 1000;

/// All of a server's Lua. Scripts and functions have an interpreter each, so that flushing one leaves the other alone.
pub struct Scripting {
    pub scripts: Scripts,
    pub functions: Functions,
}

impl Scripting {
    pub fn new(log: Log) -> Self {
        Self::with_memory_limit(log, MEMORY_LIMIT_BYTES)
    }

    pub fn with_memory_limit(log: Log, memory_limit_bytes: usize) -> Self {
        let settings = settings::Settings { log, memory_limit_bytes };
        Self { scripts: Scripts::new(settings), functions: Functions::new(settings) }
    }
}

/// Figures for INFO.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    /// The interpreter's heap.
    pub vm_bytes: usize,
    /// The source texts that are kept beside it.
    pub source_bytes: usize,
}

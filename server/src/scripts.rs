//! The cached scripts and functions, and the one that is running.

use std::cell::LazyCell;
use std::time::Duration;

use perdure_persistence::recovery::compile_library;
use perdure_replication::ConnId;
use perdure_scripting::{LogLevel, Script, Scripting};
use perdure_store::command::{Flags, ScriptBy, Spec};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::keyspace::Keyspace;

pub struct RunningScript {
    pub caller: ConnId,
    pub is_function: bool,
    pub is_read_only: bool,
    /// It has flags, and so was admitted as a whole before it started.
    pub is_judged: bool,
    pub started: Duration,
    /// The call, once other clients can ask about it.
    pub call: Vec<Vec<u8>>,
    pub has_written: bool,
    pub is_killed: bool,
}

impl RunningScript {
    pub fn busy_error(&self) -> Error {
        let family = if self.is_function { "FUNCTION" } else { "SCRIPT" };
        Error::new(format!("BUSY Redis is busy running a script. You can only call {family} KILL or SHUTDOWN NOSAVE."))
    }
}

pub struct Scripts {
    /// Made on first use, since its interpreters cost more than all the rest of a start.
    scripting: LazyCell<Scripting>,
    running: Option<RunningScript>,
}

fn log_for_script(level: LogLevel, message: &[u8]) {
    let level = match level {
        LogLevel::Debug => log::Level::Trace,
        LogLevel::Verbose => log::Level::Debug,
        LogLevel::Notice => log::Level::Info,
        LogLevel::Warning => log::Level::Warn,
    };
    log::log!(level, "A script says: {}", String::from_utf8_lossy(message).replace(char::is_control, " "));
}

impl Default for Scripts {
    fn default() -> Self {
        Self { scripting: LazyCell::new(|| Scripting::new(log_for_script)), running: None }
    }
}

impl Scripts {
    pub fn scripting(&self) -> &Scripting {
        &self.scripting
    }

    pub fn scripting_mut(&mut self) -> &mut Scripting {
        &mut self.scripting
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    #[inline]
    pub fn running(&self) -> Option<&RunningScript> {
        self.running.as_ref()
    }

    pub fn running_mut(&mut self) -> &mut Option<RunningScript> {
        &mut self.running
    }

    pub fn find(&mut self, by: ScriptBy, name: &[u8]) -> Result<Script> {
        match by {
            ScriptBy::Function => self.scripting.functions.find(name).ok_or(Error::fixed("ERR Function not found")),
            ScriptBy::Source => self.scripting.scripts.evaluate(name),
            ScriptBy::Sha => self.scripting.scripts.find(name).ok_or(Error::fixed("NOSCRIPT No matching script.")),
        }
    }

    /// A command's flags. For a script with flags of its own, what those say.
    #[inline]
    pub fn flags_of(&mut self, spec: &Spec, args: Args) -> Flags {
        let by = spec.script.filter(|&by| by != ScriptBy::Source || args[1].starts_with(b"#!"));
        let Some(by) = by else { return spec.flags };
        match self.find(by, args[1]).ok().map(|script| script.flags()).filter(|own| own.declared) {
            None => spec.flags,
            Some(own) if own.no_writes => spec.flags.difference(Flags::MAY_REPLICATE),
            Some(own) if own.allow_oom => spec.flags | Flags::WRITE,
            Some(_) => spec.flags | Flags::WRITE | Flags::DENYOOM,
        }
    }

    /// Replaces the functions with those of the libraries that are stored with the data.
    pub fn compile_libraries(&mut self, keyspace: &Keyspace) -> std::result::Result<(), String> {
        if let Some(scripting) = LazyCell::get_mut(&mut self.scripting) {
            scripting.functions.flush();
        }
        keyspace.libraries().iter().try_for_each(|source| compile_library(&mut self.scripting.functions, source))
    }
}

//! Running a script as one unit: what it may call, and what other clients get while it runs too long.

use std::cell::LazyCell;
use std::ops::ControlFlow;
use std::time::Duration;

use perdure_acl::Context;
use perdure_formats::resp::{Protocol, Storage};
use perdure_scripting::{Host, LogLevel, Script, Scripting};
use perdure_store::command::{Flags, Group};
use perdure_store::commands::arguments::is;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::room::{self, NO_ROOM};

use super::admission::{Admission, OOM};
use super::memory::Room;
use super::output::Output;
use super::{Client, Engine, Slot};
use crate::commands::{self, Registered};
use perdure_persistence::recovery::compile_library;

pub struct RunningScript {
    pub caller: Slot,
    pub is_function: bool,
    pub started: Duration,
    /// The call, once other clients can ask about it.
    pub call: Vec<Vec<u8>>,
    pub has_written: bool,
    pub is_killed: bool,
}

pub fn new_scripting() -> Scripting {
    Scripting::new(|level, message| {
        let level = match level {
            LogLevel::Debug => log::Level::Trace,
            LogLevel::Verbose => log::Level::Debug,
            LogLevel::Notice => log::Level::Info,
            LogLevel::Warning => log::Level::Warn,
        };
        log::log!(level, "A script says: {}", String::from_utf8_lossy(message).replace(char::is_control, " "));
    })
}

/// The server as a script sees it. The caller's output is a scratch buffer meanwhile.
struct Run<'a> {
    engine: &'a mut Engine,
    client: &'a mut Client,
    call: Args<'a>,
    is_read_only: bool,
    /// A script with flags was judged as a whole before it started.
    is_judged: bool,
    last_error: Option<Error>,
}

impl Run<'_> {
    fn admit(&mut self, row: &Registered, args: Args) -> Result {
        let (engine, flags) = (&mut *self.engine, row.spec.flags);
        if !row.spec.accepts(args.len()) {
            return Err(Error::fixed("ERR Wrong number of args calling command from script"));
        }
        if flags.intersects(Flags::NOSCRIPT | Flags::NO_MULTI) {
            return Err(Error::fixed("ERR This command is not allowed from script"));
        }
        engine.check_in(Context::Script, self.client, row, args).map_err(|denial| denial.script_error())?;
        if self.is_read_only && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            engine.check_room_in_script(self.client, row, args)?;
        }
        // Once it has written, `maxmemory` lets it finish.
        if flags.contains(Flags::WRITE) && engine.script.as_ref().is_some_and(|script| !script.has_written) {
            if flags.contains(Flags::DENYOOM) && !self.is_judged && engine.unit.room == Room::None {
                return Err(OOM);
            }
            engine.check_writable(flags, args, 0)?;
            engine.script.iter_mut().for_each(|script| script.has_written = true);
        }
        Ok(())
    }

    fn reject(&mut self, row: Option<&Registered>, error: Error) -> Result {
        self.engine.stats.count_rejection(row, error.text());
        self.client.reply().error(error.text());
        Err(error)
    }
}

impl Host for Run<'_> {
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> &[u8] {
        self.client.reply().truncate(0);
        self.client.reply().set_protocol(protocol);
        let result = match commands::find(args[0], args.get(1).copied()) {
            Err(_) => self.reject(None, Error::fixed("ERR Unknown command called from script")),
            Ok(row) => match self.admit(row, args) {
                Ok(()) => self.engine.call_nested(self.client, row, args),
                Err(error) => self.reject(Some(row), error),
            },
        };
        self.last_error = result.err();
        if self.client.reply().has_overflowed() {
            self.client.reply().truncate(0);
            self.client.reply().error(NO_ROOM.text());
        }
        self.client.reply().as_bytes()
    }

    fn may_call(&mut self, args: &[&[u8]]) -> Option<bool> {
        let row = commands::find(args[0], args.get(1).copied()).ok()?;
        Some(
            row.spec.accepts(args.len())
                && self.engine.acl.check(self.client.user, row.id, args, self.client.db).is_ok(),
        )
    }

    fn poll(&mut self) -> ControlFlow<()> {
        let engine = &mut *self.engine;
        let threshold = Duration::from_millis(engine.config.busy_threshold_ms);
        let Some(script) = &mut engine.script else { return ControlFlow::Break(()) };
        if !threshold.is_zero() && engine.clock.monotonic().saturating_sub(script.started) >= threshold {
            if script.call.is_empty() {
                log::warn!("A script has run for {} ms. Other clients now get BUSY", threshold.as_millis());
                script.call = self.call.iter().map(|arg| arg.to_vec()).collect();
            }
            engine.driver.clone().into_iter().for_each(|driver| driver.serve_others(engine));
        }
        if engine.script.as_ref().is_none_or(|script| script.is_killed) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }
}

impl Engine {
    pub(crate) fn scripting(&self) -> &Scripting {
        &self.scripting
    }

    pub(crate) fn scripting_mut(&mut self) -> &mut Scripting {
        &mut self.scripting
    }

    /// The script that is running, and for how long it has.
    pub(crate) fn running_script(&mut self) -> Option<(&mut RunningScript, Duration)> {
        let script = self.script.as_mut()?;
        let age = self.clock.monotonic().saturating_sub(script.started);
        Some((script, age))
    }

    /// The script that a call of EVAL, EVALSHA or FCALL, or of their read-only forms, names.
    pub(crate) fn script_of(&mut self, args: Args) -> Result<Script> {
        if args[0][0].eq_ignore_ascii_case(&b'f') {
            self.scripting.functions.find(args[1]).ok_or(Error::fixed("ERR Function not found"))
        } else if is(args[0], "eval") || is(args[0], "eval_ro") {
            self.scripting.scripts.evaluate(args[1])
        } else {
            self.scripting.scripts.find(args[1]).ok_or(Error::fixed("NOSCRIPT No matching script."))
        }
    }

    /// A command's flags. For a script with flags of its own, what those say.
    #[inline]
    pub(super) fn flags_of(&mut self, row: &Registered, args: Args) -> Flags {
        let flags = row.spec.flags;
        if row.group != Group::Scripting || !flags.contains(Flags::NO_MANDATORY_KEYS) {
            return flags;
        }
        let is_plain_source = matches!(row.spec.name, "eval" | "eval_ro") && !args[1].starts_with(b"#!");
        let script = if is_plain_source { None } else { self.script_of(args).ok() };
        match script.map(|script| script.flags()).filter(|own| own.declared) {
            None => flags,
            Some(own) if own.no_writes => flags.difference(Flags::MAY_REPLICATE),
            Some(own) if own.allow_oom => flags | Flags::WRITE,
            Some(_) => flags | Flags::WRITE | Flags::DENYOOM,
        }
    }

    /// `args` is the whole call, with this many keys.
    pub(crate) fn run_script(&mut self, client: &mut Client, script: &Script, args: Args, key_count: usize) -> Result {
        let (flags, asks_read_only) = (script.flags(), args[0].contains(&b'_'));
        if asks_read_only && flags.declared && !flags.no_writes {
            return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
        }
        let (is_function, started) = (args[0][0].eq_ignore_ascii_case(&b'f'), self.now.monotonic);
        let (caller, db) = (client.slot, client.db);
        self.script = Some(RunningScript {
            caller,
            is_function,
            started,
            call: Vec::new(),
            has_written: false,
            is_killed: false,
        });
        let scratch = Output::new(Storage { has_room: room::has, ..Storage::default() });
        let mut output = std::mem::replace(&mut client.output, scratch);
        let (result, last_error) = self.nest(|engine| {
            let (is_read_only, is_judged) = (asks_read_only || flags.no_writes, flags.declared);
            let mut run = Run { engine, client, call: args, is_read_only, is_judged, last_error: None };
            let (keys, argv) = args[3..].split_at(key_count);
            (script.run(keys, argv, &mut run, &mut output.reply), run.last_error)
        });
        (client.output, client.db, self.script) = (output, db, None);
        // A command's error that ends the script is one error, not two.
        if let (Err(error), Some(last)) = (&result, last_error)
            && error.text().starts_with(last.text())
        {
            self.stats.uncount_error(last.text());
        }
        result
    }

    /// What becomes of another client's command while a script runs.
    pub(super) fn admit_beside_script(&self, row: &Registered, args: Args) -> Result<Admission> {
        let would_save = row.spec.name == "shutdown" && !args.iter().any(|arg| is(arg, "nosave"));
        if row.spec.flags.contains(Flags::ALLOW_BUSY) && !would_save {
            return Ok(Admission::Now);
        }
        Err(self.busy_error())
    }

    pub(crate) fn busy_error(&self) -> Error {
        let family = if self.script.as_ref().is_some_and(|script| script.is_function) { "FUNCTION" } else { "SCRIPT" };
        Error::new(format!("BUSY Redis is busy running a script. You can only call {family} KILL or SHUTDOWN NOSAVE."))
    }

    /// Call after a change of the function libraries, with the command that repeats it.
    pub(crate) fn store_libraries(&mut self, client: &Client, effect: Args) {
        self.keyspace.set_libraries(
            self.scripting.functions.sources().map(<[u8]>::to_vec).collect(),
            client.db,
            effect,
        );
    }

    /// Compiles the libraries that were loaded from disk.
    pub(super) fn compile_libraries(&mut self) -> std::result::Result<(), String> {
        if let Some(scripting) = LazyCell::get_mut(&mut self.scripting) {
            scripting.functions.flush();
        }
        for source in self.keyspace.libraries() {
            compile_library(&mut self.scripting.functions, source)?;
        }
        Ok(())
    }
}

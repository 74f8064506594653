//! Replaying the scripts that Redis 6 and older log as they were called, and not by their effects.
//!
//! Such a server gives each run the same random numbers, and sorts the replies that have no order of their own, so that
//! a replay has the same result. It also logs a script that failed, so an error is a fault only if it may be ours alone.

use std::collections::HashMap;
use std::ops::ControlFlow;

use perdure_formats::number::parse_integer;
use perdure_formats::resp::{Protocol, ReplyBuffer, Value, parse_value};
use perdure_scripting::{Host, Scripting, Sha};
use perdure_store::UnixMs;
use perdure_store::command::{Flags, Replay, Traits};
use perdure_store::commands::arguments::database_index;
use perdure_store::context::Args;
use perdure_store::error::{Error, quoted};
use perdure_store::keyspace::Keyspace;

use super::{Applier, Fault, FindCommand, Row};

/// Parts of the errors that come from what those servers allowed a script, and our sandbox does not.
const SANDBOX_ERRORS: [&str; 9] = [
    "modify a readonly table",
    "not enough memory",
    "pattern too complex",
    "global variable 'debug'",
    "global variable 'getfenv'",
    "global variable 'loadfile'",
    "global variable 'newproxy'",
    "global variable 'print'",
    "global variable 'setfenv'",
];

/// The scripts that a log has named so far.
#[derive(Default)]
pub struct Scripts {
    /// By their SHA-1, in lower case.
    sources: HashMap<Vec<u8>, Vec<u8>>,
    lua: Option<Scripting>,
}

impl Scripts {
    /// SCRIPT LOAD.
    pub fn remember(&mut self, source: &[u8]) {
        self.sources.entry(Sha::of(source).as_ref().to_vec()).or_insert_with(|| source.to_vec());
    }

    /// EVAL, or EVALSHA if it `is_sha`. The call has the right number of arguments.
    pub fn run(&mut self, is_sha: bool, args: Args, mut run: ScriptHost) -> Result<(), Fault> {
        let source = if is_sha {
            self.sources.get(&args[1].to_ascii_lowercase()).ok_or(Fault::Refused("its script is not in the log"))?
        } else {
            self.remember(args[1]);
            args[1]
        };
        let key_count = parse_integer(args[2]).and_then(|count| usize::try_from(count).ok());
        let split = key_count.and_then(|count| args[3..].split_at_checked(count));
        let (keys, argv) = split.ok_or(Fault::Refused("its number of keys is wrong"))?;
        let cache = &mut self.lua.get_or_insert_with(|| Scripting::new(|_, _| {})).scripts;
        let (seed, script) = (cache.evaluate(b"math.randomseed(0)"), cache.evaluate(source).map_err(Fault::Failed)?);
        let (db, mut reply) = (run.applier.db, ReplyBuffer::default());
        seed.and_then(|seed| seed.run(&[], &[], &mut run, &mut reply)).map_err(Fault::Failed)?;
        let result = script.run(keys, argv, &mut run, &mut reply);
        run.applier.db = db;
        run.applier.reply().set_protocol(Protocol::Resp2);
        match (run.fault, result) {
            (Some(fault), _) => Err(fault),
            (None, Err(error)) if SANDBOX_ERRORS.iter().any(|part| error.text().contains(part)) => {
                Err(Fault::Failed(error))
            }
            (None, _) => Ok(()),
        }
    }
}

/// The data set as a replayed script sees it.
pub struct ScriptHost<'a> {
    applier: &'a mut Applier,
    keyspace: &'a mut Keyspace,
    now: UnixMs,
    find_command: FindCommand,
    /// It stands even if the script catches the error.
    fault: Option<Fault>,
}

impl<'a> ScriptHost<'a> {
    pub fn new(applier: &'a mut Applier, keyspace: &'a mut Keyspace, now: UnixMs, find_command: FindCommand) -> Self {
        Self { applier, keyspace, now, find_command, fault: None }
    }

    fn execute(&mut self, row: Row, args: Args) -> Result<(), Error> {
        if !row.spec.accepts(args.len()) || row.spec.flags.contains(Flags::NOSCRIPT) {
            return Err(Error::fixed("ERR This call is not allowed from script"));
        }
        let reply = self.applier.reply();
        match (row.handler, row.spec.replay) {
            (Some(handler), _) => {
                self.applier.run(self.keyspace, self.now, handler, args, true)?;
                if row.spec.has(Traits::UNORDERED) {
                    sort(self.applier.reply());
                }
            }
            (_, Replay::Select) => {
                self.applier.db = database_index(args[1], self.keyspace.database_count())?;
                self.applier.reply().ok();
            }
            (_, Replay::Publish) => reply.integer(0),
            (_, Replay::Ping) if args.len() == 1 => reply.simple("PONG"),
            (_, Replay::Ping | Replay::Echo) => reply.bulk(args[1]),
            (_, Replay::Time) => {
                reply.array(2);
                [self.now / 1000, self.now % 1000 * 1000].into_iter().for_each(|part| reply.bulk_integer(part));
            }
            _ => return Err(self.lack(args)),
        }
        Ok(())
    }

    fn lack(&mut self, args: Args) -> Error {
        let error = Error::new(format!("ERR the script calls {}, which a replay cannot run", quoted(args[0])));
        self.fault.get_or_insert(Fault::Failed(error.clone()));
        error
    }
}

impl Host for ScriptHost<'_> {
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> &[u8] {
        self.applier.reply().truncate(0);
        self.applier.reply().set_protocol(protocol);
        let result = match (self.find_command)(args[0], args.get(1).copied()) {
            Some(row) => self.execute(row, args),
            None => Err(self.lack(args)),
        };
        if let Err(error) = result {
            if error == Error::DB_OUT_OF_RANGE {
                self.fault.get_or_insert(Fault::Database);
            }
            self.applier.reply().truncate(0);
            self.applier.reply().error(error.text());
        }
        self.applier.reply().as_bytes()
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(true)
    }

    fn poll(&mut self) -> ControlFlow<()> {
        if self.fault.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

/// Sorts a reply that is an array of strings.
fn sort(reply: &mut ReplyBuffer) {
    let Ok(Some((Value::Array(items), _))) = parse_value(reply.as_bytes()) else { return };
    let mut items: Vec<_> = items.iter().filter_map(Value::as_bytes).collect();
    items.sort_unstable();
    reply.truncate(0);
    reply.array(items.len());
    items.into_iter().for_each(|item| reply.bulk(item));
}

//! Running one command of a log or of a primary's stream.
//!
//! It runs with no client, so no password, memory limit or clock can make it differ from the first time.

use perdure_formats::resp::{Protocol, ReplyBuffer};
use perdure_store::command::{DataHandler, Replay, Spec};
use perdure_store::commands::arguments::database_index;
use perdure_store::context::{Args, Context, Request};
use perdure_store::error::Error;
use perdure_store::keyspace::{Clock, Keyspace};
use perdure_store::types::Limits;
use perdure_store::{Random, UnixMs};

use super::libraries;

/// Nobody reads the replies, so the memory of a longer one goes back at once.
const MAX_KEPT_REPLY_BYTES: usize = 64 << 10;

/// What a replay needs of a row of the command table.
#[derive(Clone, Copy)]
pub struct Row {
    pub spec: &'static Spec,
    /// None unless it is a data command.
    pub handler: Option<DataHandler>,
}

/// Looks a call up by its name and its first argument.
pub type FindCommand = fn(&[u8], Option<&[u8]>) -> Option<Row>;

/// Why a command did not do what it did the first time. Servers log only what had an effect, so going on would lose a
/// write.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Refused(&'static str),
    #[error("it needs more `databases`")]
    Database,
    #[error("it fails with \"{}\"", .0.text().replace(char::is_control, " "))]
    Failed(Error),
}

pub struct Applier {
    pub db: usize,
    limits: Limits,
    reply: ReplyBuffer,
    random: Random,
}

impl Applier {
    pub fn new(db: usize, limits: &Limits) -> Self {
        let limits = Limits { string_bytes: isize::MAX as usize, ..limits.clone() };
        Self { db, limits, reply: ReplyBuffer::new(Protocol::Resp2), random: Random::with_seed(0) }
    }

    #[inline]
    pub fn apply(&mut self, keyspace: &mut Keyspace, now: UnixMs, row: Option<Row>, args: Args) -> Result<(), Fault> {
        let row = row.ok_or(Fault::Refused("it is unknown"))?;
        if !row.spec.accepts(args.len()) {
            return Err(Fault::Refused("it has the wrong number of arguments"));
        }
        let result = match (row.handler, row.spec.replay) {
            (Some(handler), _) => {
                let result = self.run(keyspace, now, handler, args, false);
                if self.reply.len() > MAX_KEPT_REPLY_BYTES {
                    self.reply = ReplyBuffer::new(Protocol::Resp2);
                }
                result
            }
            (_, Replay::Select) => database_index(args[1], keyspace.database_count()).map(|db| self.db = db),
            (_, Replay::Libraries) => {
                let libraries = libraries::apply(keyspace.libraries(), args);
                let libraries = libraries.map_err(|_| Fault::Refused("its library cannot be read"))?;
                keyspace.set_libraries(libraries, self.db, args);
                Ok(())
            }
            (_, Replay::Nothing | Replay::ScriptLoad | Replay::Ping | Replay::Publish | Replay::ShardPublish) => Ok(()),
            _ => return Err(Fault::Refused("it does not change data by itself")),
        };
        result.map_err(|error| match error {
            _ if error == Error::DB_OUT_OF_RANGE => Fault::Database,
            _ if error == Error::SYNTAX => Fault::Refused("its options are unknown"),
            _ => Fault::Failed(error),
        })
    }

    /// Runs a data command. Its reply replaces the last one.
    #[inline]
    pub(super) fn run(
        &mut self,
        keyspace: &mut Keyspace,
        now: UnixMs,
        handler: DataHandler,
        args: Args,
        is_scripted: bool,
    ) -> Result<(), Error> {
        self.reply.truncate(0);
        let db = keyspace.database(self.db, Clock::Replay(now));
        let (reply, random, limits) = (&mut self.reply, &mut self.random, &self.limits);
        Context { db, reply, random, limits, is_scripted, wait: None }.run(handler, Request { args, encoded: None })
    }

    pub(super) fn reply(&mut self) -> &mut ReplyBuffer {
        &mut self.reply
    }
}

//! What a data command runs with, and how its effect reaches the journal.

use std::time::Duration;

use perdure_formats::resp::ReplyBuffer;

use crate::Random;
use crate::command::DataHandler;
use crate::error::Result;
use crate::keyspace::Database;
use crate::room::{self, NO_ROOM};
use crate::types::Limits;

/// A call's arguments, with the command's name first.
pub type Args<'a> = &'a [&'a [u8]];

/// One call of a command.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub args: Args<'a>,
    /// The bytes that the client sent, if they can go into the log as they are.
    pub encoded: Option<&'a [u8]>,
}

/// What a blocking command that found nothing would wait for.
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    /// None: for ever.
    pub timeout: Option<Duration>,
    /// The call to make when a key has changed, if it differs from the original (as XREAD's `$` does).
    pub retry_as: Option<Vec<Vec<u8>>>,
}

pub struct Context<'a> {
    pub db: Database<'a>,
    pub reply: &'a mut ReplyBuffer,
    pub random: &'a mut Random,
    pub limits: &'a Limits,
    /// The call comes from a script, which expects the same answer for the same data.
    pub is_scripted: bool,
    /// Set by a blocking command, which also writes the reply that it gives when its time is up.
    pub wait: Option<Wait>,
}

impl Context<'_> {
    /// Runs a command. If it changed something and logged nothing, the request itself is its effect.
    #[inline]
    pub fn run(&mut self, handler: DataHandler, request: Request) -> Result {
        let reply_start = self.reply.len();
        let mut result = handler(self, request.args);
        if self.is_reply_too_long() && !self.db.has_changed() {
            result = Err(NO_ROOM);
        }
        self.db.finish_command(request, result.is_ok());
        if let Err(error) = &result {
            self.reply.truncate(reply_start);
            self.reply.error(error.text());
        }
        result
    }

    /// Clients' buffers may take as much as is left beside them, so one that takes more would be closed.
    #[inline]
    fn is_reply_too_long(&self) -> bool {
        const SHORT_BYTES: usize = 1 << 20;
        self.reply.has_overflowed()
            || self.reply.is_long() && self.reply.memory() > SHORT_BYTES && !room::has(self.reply.memory())
    }
}

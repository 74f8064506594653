//! The way of one request: is it allowed, must it wait, run it, and when may its reply leave.

use perdure_formats::aof::LogOffset;
use perdure_store::allocator::used_bytes;
use perdure_store::command::Flags;
use perdure_store::context::{Args, Context, Request, Wait};
use perdure_store::error::{Error, Result};
use perdure_store::keyspace::Clock;

use super::{Client, Engine, Life, Replies};
use crate::commands::{self, Action, Registered};

const NOAUTH: Error = Error::fixed("NOAUTH Authentication required.");
const OOM: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

pub enum Outcome {
    Done,
    /// Nothing has happened; try the request again later.
    Later,
}

impl Engine {
    #[inline]
    pub(super) fn dispatch(&mut self, client: &mut Client, request: Request) -> Outcome {
        let (args, start, replies) = (request.args, client.reply().len(), client.replies);
        match commands::find(args[0], args.get(1).copied()) {
            Err(_) if self.needs_password(client) => self.reject_unknown(client, &NOAUTH, args),
            Err(unknown) => self.reject_unknown(client, &unknown.error(args), args),
            Ok(row) => {
                client.last_command = row.spec.name;
                match self.admit(client, row, args) {
                    Err(error) => self.reject(client, Some(row), &error),
                    Ok(Outcome::Later) => return Outcome::Later,
                    Ok(Outcome::Done) => match &mut client.transaction {
                        Some(transaction) if !row.ends_queueing => {
                            transaction.queue(row, args);
                            client.reply().simple("QUEUED");
                        }
                        _ => self.run_unit(client, row, request),
                    },
                }
            }
        }
        if replies == Replies::SkipNext && client.replies == Replies::SkipNext && client.last_command != "client|reply"
        {
            client.replies = Replies::On;
            client.reply().truncate(start);
        } else if client.replies != Replies::On {
            client.reply().truncate(start);
        }
        self.end_unit(client, start);
        if self.waiters.has_ready_keys() {
            self.serve_ready_keys();
        }
        Outcome::Done
    }

    /// `Done` here means that the command may go ahead.
    #[inline]
    fn admit(&mut self, client: &Client, row: &Registered, args: Args) -> Result<Outcome> {
        let mut flags = row.spec.flags;
        if self.needs_password(client) && !flags.contains(Flags::NO_AUTH) {
            return Err(NOAUTH);
        }
        if !row.spec.accepts(args.len()) {
            return Err(Error::arity(row.spec.name));
        }
        let mut is_queued = false;
        if let Some(transaction) = &client.transaction {
            if flags.contains(Flags::NO_MULTI) {
                return Err(Error::new(format!("ERR Command '{}' not allowed inside a transaction", row.spec.name)));
            }
            is_queued = !row.ends_queueing;
            if is_queued {
                // The queue itself takes memory.
                flags |= Flags::DENYOOM;
            } else if row.spec.name == "exec" {
                flags = transaction.flags();
            }
        }
        if !self.is_serving()
            && let Outcome::Later = self.admit_in_phase(row, flags)?
        {
            return Ok(Outcome::Later);
        }
        if flags.contains(Flags::DENYOOM) && self.config.maxmemory > 0 && used_bytes() > self.config.maxmemory {
            return Err(OOM);
        }
        if flags.contains(Flags::WRITE) {
            self.check_writable()?;
            if !is_queued && self.persistence.holds_writers(&self.keyspace, &self.config.persistence, self.now) {
                return Ok(Outcome::Later);
            }
        }
        Ok(Outcome::Done)
    }

    #[cold]
    fn reject_unknown(&mut self, client: &mut Client, error: &Error, args: Args) {
        // A web page can make a browser send HTTP here, whose body would then run as commands.
        if args[0].eq_ignore_ascii_case(b"post") || args[0].eq_ignore_ascii_case(b"host:") {
            log::warn!("Closing client {}, which speaks HTTP", client.peer.address);
            client.life = Life::Killed;
        }
        client.last_command = "NULL";
        self.reject(client, None, error);
    }

    #[cold]
    fn reject(&mut self, client: &mut Client, row: Option<&Registered>, error: &Error) {
        let mut text = error.text().to_owned();
        if row.is_some_and(|row| row.spec.name == "exec") {
            self.discard_transaction(client);
            text = format!("EXECABORT Transaction discarded because of: {}", text.trim_start_matches("ERR "));
        } else if let Some(transaction) = &mut client.transaction {
            transaction.doom();
        }
        self.stats.count_rejection(row, &text);
        client.reply().error(&text);
    }

    #[inline]
    fn run_unit(&mut self, client: &mut Client, row: &'static Registered, request: Request) {
        let (start, unit_time) = (client.reply().len(), self.now);
        if let Ok(Some(wait)) = self.call(client, row, request) {
            self.wait_for_keys(client, row, request.args, wait, start);
        } else if row.saves_afterwards {
            self.keyspace.journal_mut().end_unit();
            self.save_after_flush(client, start);
        }
        self.now = unit_time;
        let elapsed = self.now.advance(&*self.clock);
        self.stats.count_time(row, elapsed);
    }

    /// Runs a command that was admitted, and writes its reply.
    #[inline]
    pub(super) fn call(&mut self, client: &mut Client, row: &Registered, request: Request) -> Result<Option<Wait>> {
        let result = match row.action {
            Action::Data(handler) => {
                let db = self.keyspace.database(client.db, Clock::Live(self.now.unix_ms()));
                let (reply, random, limits) = (&mut client.output.reply, &mut self.random, &self.config.limits);
                let mut context = Context { db, reply, random, limits, wait: None };
                let result = context.run(handler, request).map(|()| context.wait);
                self.note_access(client, &row.spec, request.args);
                result
            }
            Action::Server(handler) => {
                let start = client.reply().len();
                handler(self, client, request.args).map(|()| None).inspect_err(|error| {
                    client.reply().truncate(start);
                    client.reply().error(error.text());
                })
            }
        };
        client.commands_run += 1;
        self.stats.count_call(row, result.as_ref().err());
        result
    }

    /// As [`Engine::call`], where a command cannot wait: it gives its time-out's reply at once.
    pub(super) fn call_nested(&mut self, client: &mut Client, row: &Registered, args: Args) -> Result {
        let start = client.reply().len();
        let wait = self.call(client, row, Request { args, encoded: None })?;
        if wait.is_some() && matches!(row.spec.name, "blmove" | "brpoplpush") {
            client.reply().truncate(start);
            client.reply().null();
        }
        Ok(())
    }

    /// Runs a data command for the one that is executing, and drops its reply.
    pub(crate) fn run_quietly(&mut self, client: &mut Client, args: Args) {
        let start = client.reply().len();
        if let Ok(row) = commands::find(args[0], None) {
            let _ = self.call(client, row, Request { args, encoded: None });
        }
        client.reply().truncate(start);
        if !self.unit.is_nested {
            self.keyspace.journal_mut().end_unit();
            self.persistence.bound_batch(&mut self.keyspace, self.now);
        }
    }

    /// Runs commands as parts of the unit that is executing.
    pub(super) fn nest<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let was_nested = std::mem::replace(&mut self.unit.is_nested, true);
        let result = work(self);
        self.unit.is_nested = was_nested;
        result
    }

    /// Closes the unit in the journal, and holds back the reply from `start` on if the log is behind it.
    #[inline]
    pub(super) fn end_unit(&mut self, client: &mut Client, start: usize) {
        self.keyspace.journal_mut().end_unit();
        let needs = std::mem::replace(&mut self.unit.needs, LogOffset(0));
        if needs > self.persistence.released() {
            if !client.output.is_holding() {
                self.holding.push(client.slot);
            }
            client.output.hold(start, needs);
        }
        self.persistence.bound_batch(&mut self.keyspace, self.now);
        self.limit_output(client);
        if self.keyspace.has_changes() {
            self.spread_changes();
        }
    }

    /// Tells those who watch or wait for keys what has changed.
    pub(super) fn spread_changes(&mut self) {
        for change in self.keyspace.take_changes() {
            self.watches.note(&change, &self.keyspace);
            self.waiters.note(&change);
        }
    }

    /// Call when somebody starts or stops caring about changes.
    pub(super) fn observe_as_needed(&mut self) {
        self.keyspace.observe(self.watches.key_count() > 0 || self.waiters.key_count() > 0);
    }
}

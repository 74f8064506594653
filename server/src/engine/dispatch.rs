//! The way of one request: find its row, admit it, run it, and close its unit.

use perdure_formats::aof::LogOffset;
use perdure_store::command::Flags;
use perdure_store::context::{Args, Context, Request, Wait};
use perdure_store::error::{Error, Result};
use perdure_store::keyspace::Clock;

use super::admission::{Admission, NOAUTH};
use super::{Client, Engine, Life, Part, Replies};
use crate::commands::{self, Action, Registered};

impl Engine {
    #[inline]
    pub(super) fn dispatch(&mut self, client: &mut Client, request: Request) -> Admission {
        if client.part == Part::Replica {
            self.hear_replica(client, request.args);
            return Admission::Now;
        }
        let (args, mut start, replies) = (request.args, client.reply().len(), client.replies);
        match commands::find(args[0], args.get(1).copied()) {
            Err(_) if self.needs_password(client) => self.reject_unknown(client, &NOAUTH, args),
            Err(unknown) => self.reject_unknown(client, &unknown.error(args), args),
            Ok(row) => {
                client.last_command = row.spec.name;
                let admission = self.admit(client, row, args);
                // What eviction has invalidated is told before the reply.
                self.deliver_deferred(client);
                start = client.reply().len();
                match admission {
                    Err(error) => self.reject(client, Some(row), &error),
                    Ok(Admission::Later) => return Admission::Later,
                    Ok(Admission::Now) if client.transaction.is_some() && !row.ends_queueing => {
                        self.queue(client, row, args)
                    }
                    Ok(Admission::Now) => self.run_unit(client, row, request),
                }
            }
        }
        if client.replies != Replies::On {
            // Confirmations of subscriptions are messages, not replies.
            if !client.last_command.ends_with("subscribe") {
                client.reply().truncate(start);
            }
            if replies == Replies::SkipNext && client.last_command != "client|reply" {
                client.replies = Replies::On;
            }
        }
        // Beside a script, the unit is still the script's.
        if self.script.is_none() {
            self.end_unit(client, start);
            if self.waiters.has_ready_keys() {
                self.serve_ready_keys();
            }
        }
        Admission::Now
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
        let start = client.reply().len();
        if let Ok(Some(wait)) = self.call(client, row, request) {
            return self.wait_for_keys(client, row, request.args, wait, start);
        }
        if row.saves_afterwards {
            self.keyspace.journal_mut().end_unit();
            self.save_after_flush(client, start);
        }
        if self.script.is_none() {
            let elapsed = self.now.advance(&*self.clock);
            self.account(client, row, request.args, start, elapsed);
        }
        if self.caches.client_count() > 0 && client.transaction.is_none() && row.spec.name != "client|caching" {
            self.caches.end_opting(client);
        }
    }

    /// Runs a command that was admitted, and writes its reply.
    #[inline]
    pub(super) fn call(&mut self, client: &mut Client, row: &Registered, request: Request) -> Result<Option<Wait>> {
        let is_shown_first = row.spec.flags.contains(Flags::SKIP_MONITOR);
        if !self.monitors.is_empty() && is_shown_first {
            self.feed_monitors(client, row, request.args);
        }
        let result = match row.action {
            Action::Data(handler) => {
                self.keyspace.meter_mut().is_suspended = client.leaves_no_trace && row.spec.name != "touch";
                let keeps_expired = if self.replication.is_primary() {
                    (self.are_writes_paused() || !self.persistence.has_room_to_remove(&self.keyspace, 0))
                        && !row.spec.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
                } else {
                    !row.spec.flags.contains(Flags::WRITE)
                };
                let db =
                    self.keyspace.database(client.db, Clock::Live(self.now.unix_ms())).keeping_expired(keeps_expired);
                let (reply, random, limits) = (&mut client.output.reply, &mut self.random, &self.config.limits);
                let mut context = Context { db, reply, random, limits, is_scripted: self.script.is_some(), wait: None };
                let result = context.run(handler, request).map(|()| context.wait);
                self.note_access(client, &row.spec, request.args);
                if self.keyspace.has_changes() {
                    self.spread_changes(Some(client.slot));
                }
                if self.caches.client_count() > 0 && row.spec.flags.contains(Flags::READONLY) {
                    self.caches.note_read(client, row.spec.keys, request.args);
                }
                result
            }
            Action::Server(handler) => {
                let start = client.reply().len();
                let result = handler(self, client, request.args).map(|()| None).inspect_err(|error| {
                    client.reply().truncate(start);
                    client.reply().error(error.text());
                });
                if row.spec.flags.contains(Flags::WRITE) {
                    self.note_access(client, &row.spec, request.args);
                }
                result
            }
        };
        // A command that waits is counted when it ends.
        if self.unit.is_nested || !matches!(result, Ok(Some(_))) {
            client.commands_run += 1;
            self.stats.count_call(row, result.as_ref().err());
        }
        if !self.monitors.is_empty() && !is_shown_first {
            self.feed_monitors(client, row, request.args);
        }
        result
    }

    /// As [`Engine::call`], inside another command. It cannot wait, and gives its time-out's reply at once.
    pub(super) fn call_nested(&mut self, client: &mut Client, row: &Registered, args: Args) -> Result {
        let (start, started) = (client.reply().len(), self.clock.monotonic());
        let result = self.call(client, row, Request { args, encoded: None });
        self.account(client, row, args, start, self.clock.monotonic().saturating_sub(started));
        if result?.is_some() && matches!(row.spec.name, "blmove" | "brpoplpush") {
            client.reply().truncate(start);
            client.reply().null();
        } else if row.saves_afterwards {
            self.save_after_flush(client, start);
        }
        Ok(())
    }

    /// Runs a data command for the one that is executing, unseen and with no reply.
    pub(crate) fn run_quietly(&mut self, client: &mut Client, args: Args) {
        let Ok(row @ Registered { action: Action::Data(handler), .. }) = commands::find(args[0], None) else { return };
        let (start, db) = (client.reply().len(), self.keyspace.database(client.db, Clock::Live(self.now.unix_ms())));
        let (reply, random, limits) = (&mut client.output.reply, &mut self.random, &self.config.limits);
        let _ = Context { db, reply, random, limits, is_scripted: false, wait: None }
            .run(*handler, Request { args, encoded: None });
        client.reply().truncate(start);
        self.note_access(client, &row.spec, args);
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
        if needs > self.acknowledged() {
            if !client.output.is_holding() {
                self.holding.push(client.slot);
            }
            client.output.hold(start, needs);
        }
        self.persistence.bound_batch(&mut self.keyspace, self.now);
        if self.keyspace.has_changes() {
            self.spread_changes(Some(client.slot));
        }
        self.deliver_deferred(client);
        self.limit_output(client);
    }
}

//! The way of one request: find its entry, admit it, run it, and close its unit.

use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_persistence::Purpose;
use perdure_store::command::{Flags, Traits};
use perdure_store::context::{Args, Request, Wait};
use perdure_store::error::{Error, Result};

use super::gate::{Admission, NOAUTH, Origin};
use super::{CommandEntry, Handler, Server};
use crate::clients::{Client, ClientKind, ConnState, ReplyMode};
use crate::memory::MemoryState;
use crate::shard::Caller;
use crate::stats::Finished;

/// The unit that is executing: a command, a transaction or a script.
#[derive(Default)]
pub(super) struct Unit {
    /// Its reply may leave once the log is acknowledged up to here.
    pub needs: LogOffset,
    /// Commands run inside another, so none may wait or cut a snapshot.
    is_nested: bool,
    /// How it stood with the memory when the unit began.
    pub memory: MemoryState,
}

impl Server {
    #[inline]
    pub(super) fn dispatch(&mut self, client: &mut Client, request: Request) -> Admission {
        let (args, mut start, replies) = (request.args, client.reply().len(), client.session.replies);
        if client.kind() == ClientKind::Replica {
            self.decide(|replication, _, now| replication.hear_replica(client.conn(), args, now));
            return Admission::Now;
        }
        let found = self.commands.find(args[0], args.get(1).copied());
        match found {
            Err(_) if self.access.needs_password(client) => self.reject_unknown(client, &NOAUTH, args),
            Err(ref unknown) => self.reject_unknown(client, &unknown.error(args), args),
            Ok(entry) => {
                client.session.last_command = entry.spec.name;
                let admission = self.admit(client, entry, args, Origin::Client);
                // What eviction has invalidated is told before the reply.
                self.clients.deliver_deferred(client, self.now.monotonic);
                start = client.reply().len();
                match admission {
                    Err(error) => self.reject(client, Some(entry), &error),
                    Ok(Admission::Later) => return Admission::Later,
                    Ok(Admission::Now) if client.queues(&entry.spec) => self.queue(client, entry, args),
                    Ok(Admission::Now) => self.run_unit(client, entry, request),
                }
            }
        }
        if client.session.replies != ReplyMode::On {
            let has = |traits| found.as_ref().is_ok_and(|entry| entry.spec.has(traits));
            if !has(Traits::PUSHES) {
                client.reply().truncate(start);
            }
            if replies == ReplyMode::SkipNext && !has(Traits::SETS_REPLY_MODE) {
                client.session.replies = ReplyMode::On;
            }
        }
        // Beside a script, the unit is still the script's.
        if !self.scripts.is_running() {
            self.end_unit(client, start);
            if self.shard.blocked().has_ready() {
                self.serve_ready_keys();
            }
        }
        Admission::Now
    }

    #[cold]
    fn reject_unknown(&mut self, client: &mut Client, error: &Error, args: Args) {
        // A web page can make a browser send HTTP here, whose body would then run as commands.
        if args[0].eq_ignore_ascii_case(b"post") || args[0].eq_ignore_ascii_case(b"host:") {
            log::warn!("Closing client {}, which speaks HTTP", client.peer().address);
            client.close(ConnState::Killed);
        }
        client.session.last_command = "NULL";
        self.reject(client, None, error);
    }

    #[cold]
    pub(super) fn reject(&mut self, client: &mut Client, entry: Option<&CommandEntry>, error: &Error) {
        let mut text = error.text().to_owned();
        if entry.is_some_and(|entry| entry.spec.has(Traits::RUNS_QUEUE)) {
            self.discard_transaction(client);
            text = format!("EXECABORT Transaction discarded because of: {}", text.trim_start_matches("ERR "));
        } else if let Some(transaction) = &mut client.session.transaction {
            transaction.doom();
        }
        self.stats.count_rejection(entry.map(|entry| entry.id), &text);
        client.reply().error(&text);
    }

    #[inline]
    fn run_unit(&mut self, client: &mut Client, entry: &CommandEntry, request: Request) {
        let start = client.reply().len();
        if let Ok(Some(wait)) = self.call_shown(client, entry, request) {
            return self.wait_for_keys(client, entry, request.args, wait, start);
        }
        if entry.spec.has(Traits::SAVES_AFTERWARDS) {
            self.shard.end_unit(self.now);
            self.save_after_flush(client, start);
        }
        if !self.scripts.is_running() {
            let time = self.now.advance(&*self.clock);
            self.record(client, entry, request.args, start, time);
        }
        let is_opting = entry.spec.has(Traits::SETS_CACHING) || client.session.transaction.is_some();
        if self.clients.tracking().client_count() > 0 && !is_opting {
            self.clients.tracking_mut().set_opted(client, false);
        }
    }

    /// As [`Server::call`], and monitors see it.
    #[inline]
    fn call_shown(&mut self, client: &mut Client, entry: &CommandEntry, request: Request) -> Result<Option<Wait>> {
        let is_shown_first = entry.spec.flags.contains(Flags::SKIP_MONITOR);
        if is_shown_first {
            self.show_monitors(client, entry, request.args);
        }
        let result = self.call(client, entry, request);
        if !is_shown_first {
            self.show_monitors(client, entry, request.args);
        }
        result
    }

    /// Runs a command that was admitted, and writes its reply.
    #[inline]
    pub(super) fn call(&mut self, client: &mut Client, entry: &CommandEntry, request: Request) -> Result<Option<Wait>> {
        let spec = &entry.spec;
        let result = match entry.handler {
            Handler::Data(handler) => {
                let result = self.shard.run((spec, handler), request, self.caller(client), self.now);
                self.record_access(client, entry, request.args);
                self.spread_changes(Some(client.conn()));
                if self.clients.tracking().client_count() > 0 && spec.flags.contains(Flags::READONLY) {
                    self.clients.tracking_mut().record_read(client, spec.keys, request.args);
                }
                result
            }
            Handler::Server(handler) => {
                let start = client.reply().len();
                let result = handler(self, client, request.args).map(|()| None).inspect_err(|error| {
                    client.reply().truncate(start);
                    client.reply().error(error.text());
                });
                if spec.flags.contains(Flags::WRITE) {
                    self.record_access(client, entry, request.args);
                }
                self.take_events(Some(client));
                self.observe();
                result
            }
        };
        // A command that waits is counted when it ends.
        if self.unit.is_nested || !matches!(result, Ok(Some(_))) {
            client.session.commands_run += 1;
            self.stats.count_call(entry.id, result.as_ref().err());
        }
        result
    }

    /// As [`Server::call`], inside another command. It cannot wait, and gives its time-out's reply at once.
    pub(super) fn call_nested(&mut self, client: &mut Client, entry: &CommandEntry, args: Args) -> Result {
        let (start, started) = (client.reply().len(), self.clock());
        let result = self.call_shown(client, entry, Request { args, encoded: None });
        self.record(client, entry, args, start, self.clock().saturating_sub(started));
        if result?.is_some() && entry.spec.has(Traits::NULL_UNLESS_BLOCKING) {
            client.reply().truncate(start);
            client.reply().null();
        } else if entry.spec.has(Traits::SAVES_AFTERWARDS) {
            self.save_after_flush(client, start);
        }
        Ok(())
    }

    /// Runs a data command for the one that is executing, unseen and with no reply.
    pub(crate) fn run_quietly(&mut self, client: &mut Client, args: Args) {
        let Ok(entry @ CommandEntry { handler: Handler::Data(handler), .. }) = self.commands.find(args[0], None) else {
            return;
        };
        let start = client.reply().len();
        let _ = self.shard.run((&entry.spec, *handler), Request { args, encoded: None }, self.caller(client), self.now);
        client.reply().truncate(start);
        self.record_access(client, entry, args);
        if !self.unit.is_nested {
            self.shard.end_unit(self.now);
        }
    }

    /// Runs commands as parts of the unit that is executing.
    pub(super) fn nest<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let was_nested = std::mem::replace(&mut self.unit.is_nested, true);
        let result = work(self);
        self.unit.is_nested = was_nested;
        result
    }

    /// Whether the running command is part of a transaction or a script.
    pub(crate) fn is_nested(&self) -> bool {
        self.unit.is_nested
    }

    /// Closes the unit, and holds back the reply from `start` on if the log is behind it.
    #[inline]
    pub(super) fn end_unit(&mut self, client: &mut Client, start: usize) {
        self.shard.end_unit(self.now);
        let needs = std::mem::take(&mut self.unit.needs);
        if needs > self.shard.acknowledged() {
            self.clients.hold(client, start, needs);
        }
        self.spread_changes(Some(client.conn()));
        self.clients.deliver_deferred(client, self.now.monotonic);
        self.clients.limits_mut().0.limit_output(client, self.now.monotonic);
    }

    #[inline]
    fn caller<'a>(&self, client: &'a mut Client) -> Caller<'a> {
        let (db, no_touch, is_scripted) = (client.session.db, client.session.no_touch, self.scripts.is_running());
        Caller { db, reply: client.reply(), is_scripted, no_touch, are_writes_paused: self.are_writes_paused() }
    }

    #[inline]
    fn record_access(&mut self, client: &mut Client, entry: &CommandEntry, args: Args) {
        if entry.spec.flags.contains(Flags::WRITE) {
            client.session.last_write = self.shard.end();
        }
        self.unit.needs = self.unit.needs.max(self.shard.record_access(&entry.spec, args));
    }

    /// Records a command that has run for this long, and whose reply starts at `start`.
    #[inline]
    pub(super) fn record(&mut self, client: &Client, entry: &CommandEntry, args: Args, start: usize, time: Duration) {
        let reply_bytes = client.replies_pending().len().saturating_sub(start);
        self.stats.record(client, Finished { id: entry.id, spec: &entry.spec, args, reply_bytes, time }, self.now);
    }

    #[inline]
    pub(super) fn show_monitors(&mut self, client: &Client, entry: &CommandEntry, args: Args) {
        if self.clients.has_monitors() && !entry.spec.flags.contains(Flags::ADMIN) {
            let source = match self.scripts.running() {
                Some(script) if script.caller == client.conn() => "lua",
                _ if client.peer().is_unix => &format!("unix:{}", self.config.network.unix_socket),
                _ => &client.peer().address,
            };
            self.clients.show_monitors((client.session.db, source), &entry.spec, args, self.now, self.moment());
        }
    }

    /// Starts the first queued snapshot, unless that would cut a transaction in two.
    pub(crate) fn start_snapshot(&mut self) {
        if !self.unit.is_nested {
            let (persistence, mut context) = self.persist();
            persistence.start_next(&mut context);
        }
    }

    /// With save points, FLUSHALL also empties the RDB file, as in Redis. Its reply waits unless a rewrite is in the way.
    fn save_after_flush(&mut self, client: &mut Client, start: usize) {
        let has_failed = client.reply().bytes_from(start).next() == Some(b'-');
        if has_failed || self.config.persistence.save_points.is_empty() {
            return;
        }
        let (persistence, mut context) = self.persist();
        let ticket = persistence.start_over(Purpose::Save, &mut context);
        self.start_snapshot();
        if !self.unit.is_nested && self.persistence().current() == Some(&Purpose::Save) {
            client.reply().truncate(start);
            self.wait_for_task(client, ticket, |reply, _| reply.ok());
        }
    }
}

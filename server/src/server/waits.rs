//! Beginning and ending the waits of clients, with the replies that those end in.

use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_persistence::{LogState, Ticket};
use perdure_store::command::{Flags, Group, Traits};
use perdure_store::context::{Args, Request, Wait};
use perdure_store::error::Error;

use super::gate::Origin;
use super::{CommandEntry, Server};
use crate::clients::{Awaited, Call, Client, ConnId, ConnState, Durability, ReplyMode, TaskReply, Waiters};
use crate::shard::Shard;

const UNBLOCKED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");
const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

fn is_durable_enough(shard: &Shard, wanted: Durability, offset: LogOffset) -> bool {
    let has_replicas = shard.replication().replicas().count_at(offset, wanted.is_for_aof) >= wanted.replicas;
    wanted.is_local && shard.persistence().log_state() == LogState::Off
        || has_replicas && (!wanted.is_local || shard.is_synced(offset))
}

impl Server {
    pub(crate) fn wait(&mut self, client: &mut Client, what: Awaited, timeout: Option<Duration>) {
        let deadline = timeout.and_then(|timeout| self.now.monotonic.checked_add(timeout));
        self.clients.waiters_mut().begin(client, what, deadline);
    }

    /// The command has written its time-out's reply from `start` on, which is kept for that case.
    pub(super) fn wait_for_keys(
        &mut self,
        client: &mut Client,
        entry: &CommandEntry,
        args: Args,
        wait: Wait,
        start: usize,
    ) {
        let timeout_reply = client.reply().bytes_from(start).collect();
        client.reply().truncate(start);
        let call = wait.retry_as.map_or_else(|| Call::new(entry.id, args), |args| Call { command: entry.id, args });
        self.shard.block(client.conn(), client.session.db, wait.keys, entry.spec.has(Traits::READS_GROUP));
        self.wait(client, Awaited::Keys { call, timeout_reply }, wait.timeout);
    }

    pub(crate) fn wait_for_task(&mut self, client: &mut Client, ticket: Ticket, reply: TaskReply) {
        let needs = std::mem::take(&mut self.unit.needs);
        self.wait(client, Awaited::Task { ticket, reply, needs }, None);
    }

    /// Answers WAITAOF or WAIT, now or when the client's writes are as durable as it wants.
    pub(crate) fn wait_until_durable(&mut self, client: &mut Client, wanted: Durability, timeout: Option<Duration>) {
        let offset = client.session.last_write;
        if self.is_nested() || is_durable_enough(&self.shard, wanted, offset) {
            return self.write_final_reply(client, Awaited::Durable(wanted, offset));
        }
        if wanted.is_local {
            self.persist().0.want_sync(offset);
        }
        if wanted.replicas > 0 {
            self.decide(|replication, _, _| replication.ask_for_acknowledgements());
        }
        self.wait(client, Awaited::Durable(wanted, offset), timeout);
    }

    /// Takes the client off every list of waiters, with no reply.
    pub(super) fn stop_waiting(&mut self, client: &mut Client) -> Option<Awaited> {
        let what = self.clients.waiters_mut().end(client)?;
        self.shard.unblock(client.conn());
        Some(what)
    }

    /// CLIENT UNBLOCK. Returns whether the client was in a wait that has a time-out's reply.
    pub(crate) fn unblock(&mut self, conn: ConnId, with_error: bool) -> bool {
        let awaited = self.clients.table().get(conn).and_then(Client::awaited);
        if !matches!(awaited, Some(Awaited::Keys { .. } | Awaited::Durable(..))) {
            return false;
        }
        self.with_client(conn, |server, client| {
            let Some(what) = server.stop_waiting(client) else { return };
            if with_error {
                client.reply().error(UNBLOCKED.text());
                if let Awaited::Keys { call, .. } = what {
                    server.stats.count_call(call.command, Some(&UNBLOCKED));
                }
            } else {
                server.write_final_reply(client, what);
            }
            server.clients.waiters_mut().resume_later(conn);
        });
        true
    }

    /// Ends the waits that only a primary can, and those clients' connections.
    pub(super) fn unblock_writers(&mut self) {
        let needs_primary = |client: &Client| match client.awaited() {
            Some(Awaited::Keys { call, .. }) => self.commands.entries()[call.command].spec.flags.contains(Flags::WRITE),
            Some(Awaited::Durable(..)) => true,
            _ => false,
        };
        for conn in self.clients.table().conns_if(needs_primary) {
            self.with_client(conn, |server, client| {
                server.stop_waiting(client);
                client.reply().error(DEMOTED);
                client.close(ConnState::Closing);
            });
        }
    }

    /// Gives the clients that wait for the end of a shutdown or reload its result.
    pub(super) fn end_phase_waits(&mut self, result: &Result<(), String>) {
        for conn in self.clients.waiters().of_task(None) {
            self.end_wait(conn, |_, client, _| match result {
                Ok(()) => client.reply().ok(),
                Err(error) => client.reply().error(error),
            });
        }
    }

    /// Runs the calls that wait for keys that have changed, the longest waiting first.
    pub(super) fn serve_ready_keys(&mut self) {
        while let Some(key) = self.shard.next_ready_key() {
            let mut served = 0;
            while let Some((turn, conn)) = self.shard.blocked().next_in_line(&key, served, self.keyspace()) {
                served = turn;
                self.with_client(conn, |server, client| server.retry(client, &key.1));
            }
        }
    }

    /// Ends the waits that are over, and runs the requests that were held up.
    pub(super) fn resume_clients(&mut self) {
        for done in self.shard.take_done(self.now) {
            for conn in self.clients.waiters().of_task(Some(done.ticket)) {
                self.end_wait(conn, |server, client, what| {
                    if let Awaited::Task { reply, needs, .. } = what {
                        reply(client.reply(), &done.result);
                        server.unit.needs = needs;
                    }
                });
            }
        }
        self.take_events(None);
        let is_met = |wanted, offset| is_durable_enough(&self.shard, wanted, offset);
        for conn in self.clients.waiters().over(self.now.monotonic, is_met) {
            self.end_wait(conn, Self::write_final_reply);
        }
        if self.shard.is_serving() {
            self.serve_ready_keys();
        }
        let is_paused = self.are_writes_paused();
        for conn in self.clients.waiters_mut().take_runnable(is_paused, self.now.monotonic) {
            self.with_client(conn, |server, client| {
                Waiters::unpark(client);
                server.run_requests(client);
            });
        }
    }

    pub(super) fn can_resume_clients(&self) -> bool {
        let is_unhindered = || {
            let is_held_up = self.are_writes_paused() || self.memory.retry().is_some();
            !is_held_up && self.shard.is_unhindered(self.now) && self.persistence().log_failure().is_none()
        };
        let waiters = self.clients.waiters();
        waiters.has_resumed() || self.persistence().has_done() || waiters.has_parked() && is_unhindered()
    }

    fn retry(&mut self, client: &mut Client, key: &[u8]) {
        let Some(Awaited::Keys { call, .. }) = client.awaited() else { return };
        let entry = &self.commands.entries()[call.command];
        let found = self.keyspace().table(client.session.db).get(key).and_then(|entry| entry.object());
        let wanted = match entry.group {
            Group::List => "list",
            Group::SortedSet => "zset",
            _ => "stream",
        };
        // A group reader learns that its stream is gone. All others wait on for their type.
        let is_woken = found.is_some_and(|object| object.type_name() == wanted) || entry.spec.has(Traits::READS_GROUP);
        if !is_woken || client.state() >= ConnState::Closing {
            return;
        }
        let (call, start) = (call.clone(), client.reply().len());
        let args = call.args();
        if let Err(error) = self.admit(client, entry, &args, Origin::Waiter) {
            self.reject(client, Some(entry), &error);
        } else if let Ok(Some(_)) = self.call(client, entry, Request { args: &args, encoded: None }) {
            client.reply().truncate(start);
            return self.end_unit(client, start);
        } else {
            self.record(client, entry, &args, start, Duration::ZERO);
        }
        self.stop_waiting(client);
        self.resume(client, start);
    }

    /// Ends a wait with the reply that `write` gives, and lets the client's further requests run.
    fn end_wait(&mut self, conn: ConnId, write: impl FnOnce(&mut Self, &mut Client, Awaited)) {
        self.with_client(conn, |server, client| {
            let start = client.reply().len();
            let Some(what) = server.stop_waiting(client) else { return };
            write(server, client, what);
            server.resume(client, start);
        });
    }

    fn resume(&mut self, client: &mut Client, start: usize) {
        if client.session.replies != ReplyMode::On {
            client.reply().truncate(start);
        }
        self.end_unit(client, start);
        self.clients.waiters_mut().resume(client, self.now.monotonic);
    }

    /// The reply of a wait that ends as things are now.
    fn write_final_reply(&mut self, client: &mut Client, what: Awaited) {
        let (reply, replicas) = (client.reply(), self.shard.replication().replicas());
        match what {
            Awaited::Keys { timeout_reply, call } => {
                let start = reply.len();
                reply.raw(&timeout_reply);
                self.record(client, &self.commands.entries()[call.command], &call.args(), start, Duration::ZERO);
                client.session.commands_run += 1;
                self.stats.count_call(call.command, None);
            }
            Awaited::Durable(wanted, _) if wanted.is_local && self.persistence().log_state() == LogState::Off => {
                reply.error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
            }
            Awaited::Durable(wanted, offset) if wanted.is_for_aof => {
                reply.array(2);
                reply.integer(self.shard.is_synced(offset).into());
                reply.count(replicas.count_at(offset, true));
            }
            Awaited::Durable(_, offset) => reply.count(replicas.count_at(offset, false)),
            Awaited::Task { .. } | Awaited::Phase => {}
        }
    }
}

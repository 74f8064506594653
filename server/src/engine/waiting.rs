//! Clients that wait: for a key, a snapshot, a sync, or just their turn.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_formats::resp::ReplyBuffer;
use perdure_store::command::{Flags, Group};
use perdure_store::context::{Args, Request, Wait};
use perdure_store::error::Error;
use perdure_store::keyspace::Change;

use super::transaction::Call;
use super::{Client, Engine, Life, Replies, Slot};
use crate::commands::Registered;
use perdure_persistence::{LogState, Ticket, Written};

const UNBLOCKED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");

const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

/// During CLIENT PAUSE, which may hold up thousands, parked clients try again at most this often.
const PAUSED_RETRY: Duration = Duration::from_millis(50);

/// Writes the reply of a command whose snapshot has ended.
pub type TaskReply = fn(&mut ReplyBuffer, &Result<Written, String>);

pub struct Waiting {
    what: Awaited,
    deadline: Option<Duration>,
    /// Its number in the order of arrival.
    turn: u64,
}

enum Awaited {
    /// The call runs again when one of the keys changes.
    Keys { call: Call, keys: Vec<Vec<u8>>, timeout_reply: Vec<u8> },
    /// `needs` is what the command's reply needs of the log.
    Task { ticket: Ticket, reply: TaskReply, needs: LogOffset },
    /// WAITAOF, and with `for_aof` false WAIT.
    Durable { offset: LogOffset, local: bool, replicas: usize, for_aof: bool },
    /// The end of a shutdown or a reload.
    Phase,
}

impl Waiting {
    /// Whether the wait ends with no other client's doing, so that it is worth keeping a half-closed connection for.
    pub(super) fn ends_by_itself(&self) -> bool {
        matches!(self.what, Awaited::Task { .. } | Awaited::Phase | Awaited::Durable { replicas: 0, .. })
    }
}

type Key = (usize, Vec<u8>);

fn reads_group(call: &Call) -> bool {
    call.row.spec.name == "xreadgroup"
}

/// Those who wait for one key.
#[derive(Default)]
struct Queue {
    by_turn: BTreeMap<u64, Slot>,
    group_readers: usize,
}

/// `local`, `replicas` and `for_aof` of a wait for durability. Of two with the same terms, the lower offset ends first.
type Terms = (bool, usize, bool);

#[derive(Default)]
pub struct Waiters {
    by_key: HashMap<Key, Queue>,
    by_terms: BTreeMap<Terms, BTreeSet<(LogOffset, Slot)>>,
    last_turn: u64,
    ready_keys: VecDeque<Key>,
    deadlines: BTreeSet<(Duration, Slot)>,
    /// Those who wait for a task or a phase.
    others: Vec<Slot>,
    parked: Vec<Slot>,
    /// When the parked clients last tried again.
    tried_at: Duration,
    /// Their wait is over, and they may have more requests.
    resumed: Vec<Slot>,
}

impl Waiters {
    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    pub fn deadline_count(&self) -> usize {
        self.deadlines.len()
    }

    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    #[inline]
    pub(super) fn has_ready_keys(&self) -> bool {
        !self.ready_keys.is_empty()
    }

    pub(super) fn note(&mut self, change: &Change) {
        match change {
            _ if self.by_key.is_empty() => {}
            Change::Flushed | Change::Noticed { .. } => {}
            // A consumer that comes or goes gives no other anything to read.
            Change::Key { event: "xgroup-createconsumer" | "xgroup-delconsumer", .. } => {}
            Change::Key { db, key, .. } => {
                let key = (*db, key.clone());
                if self.by_key.contains_key(&key) && self.ready_keys.back() != Some(&key) {
                    self.ready_keys.push_back(key);
                }
            }
            Change::Database { db } => {
                let keys: BTreeSet<_> = self.by_key.keys().filter(|(waited, _)| waited == db).collect();
                self.ready_keys.extend(keys.into_iter().cloned());
            }
        }
    }
}

impl Engine {
    /// The keys that a group reader waits for, who is also woken when the key goes.
    pub(crate) fn group_key_count(&self) -> usize {
        self.waiters.by_key.values().filter(|queue| queue.group_readers > 0).count()
    }

    pub(super) fn park(&mut self, client: &mut Client) {
        client.is_parked = true;
        self.waiters.parked.push(client.slot);
    }

    fn begin_wait(&mut self, client: &mut Client, what: Awaited, timeout: Option<Duration>) {
        let deadline = timeout.and_then(|timeout| self.now.monotonic.checked_add(timeout));
        self.waiters.deadlines.extend(deadline.map(|deadline| (deadline, client.slot)));
        self.waiters.last_turn += 1;
        let turn = self.waiters.last_turn;
        match &what {
            Awaited::Keys { keys, call, .. } => {
                for key in keys {
                    let queue = self.waiters.by_key.entry((client.db, key.clone())).or_default();
                    queue.by_turn.insert(turn, client.slot);
                    queue.group_readers += usize::from(reads_group(call));
                }
                self.observe_as_needed();
            }
            &Awaited::Durable { offset, local, replicas, for_aof } => {
                self.waiters.by_terms.entry((local, replicas, for_aof)).or_default().insert((offset, client.slot));
            }
            Awaited::Task { .. } | Awaited::Phase => self.waiters.others.push(client.slot),
        }
        client.waiting = Some(Waiting { what, deadline, turn });
    }

    /// The command has written its time-out's reply from `start` on, which is kept for that case.
    pub(super) fn wait_for_keys(
        &mut self,
        client: &mut Client,
        row: &'static Registered,
        args: Args,
        wait: Wait,
        start: usize,
    ) {
        let timeout_reply = client.reply().bytes_from(start).collect();
        // The call, its keys and the index each have a copy.
        client.blocked_bytes = args.iter().map(|arg| 3 * arg.len() + 192).sum();
        client.reply().truncate(start);
        let call = wait.retry_as.map_or_else(|| Call::new(row, args), |args| Call { row, args });
        let keys = BTreeSet::from_iter(wait.keys).into_iter().collect();
        self.begin_wait(client, Awaited::Keys { call, keys, timeout_reply }, wait.timeout);
    }

    pub(crate) fn wait_for_task(&mut self, client: &mut Client, ticket: Ticket, reply: TaskReply) {
        let needs = std::mem::take(&mut self.unit.needs);
        self.begin_wait(client, Awaited::Task { ticket, reply, needs }, None);
    }

    pub(super) fn wait_for_phase(&mut self, client: &mut Client) {
        self.begin_wait(client, Awaited::Phase, None);
    }

    /// Answers WAITAOF or WAIT, now or when the client's writes are synced, or with enough replicas.
    pub(crate) fn wait_until_durable(
        &mut self,
        client: &mut Client,
        [local, for_aof]: [bool; 2],
        replicas: usize,
        timeout: Option<Duration>,
    ) {
        let offset = client.last_write;
        let what = Awaited::Durable { offset, local, replicas, for_aof };
        if self.unit.is_nested || self.is_durable_enough(offset, (local, replicas, for_aof)) {
            return self.write_final_reply(client, what);
        }
        if local {
            self.persistence.want_sync(offset);
        }
        if replicas > 0 {
            self.ask_for_acknowledgements();
        }
        self.begin_wait(client, what, timeout);
    }

    fn is_synced(&self, offset: LogOffset) -> bool {
        self.persistence.durable().is_some_and(|durable| durable >= offset)
    }

    fn is_durable_enough(&self, offset: LogOffset, (local, replicas, for_aof): Terms) -> bool {
        local && self.persistence.log_state() == LogState::Off
            || self.replicas_at(offset, for_aof) >= replicas && (!local || self.is_synced(offset))
    }

    /// The reply of a wait that ends as things are now.
    fn write_final_reply(&mut self, client: &mut Client, what: Awaited) {
        let reply = client.reply();
        match what {
            Awaited::Keys { timeout_reply, call, .. } => {
                let start = reply.len();
                reply.raw(&timeout_reply);
                self.account(client, call.row, &call.args(), start, Duration::ZERO);
                client.commands_run += 1;
                self.stats.count_call(call.row, None);
            }
            Awaited::Durable { local: true, .. } if self.persistence.log_state() == LogState::Off => {
                reply.error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
            }
            Awaited::Durable { offset, for_aof: true, .. } => {
                reply.array(2);
                reply.integer(self.is_synced(offset).into());
                reply.count(self.replicas_at(offset, true));
            }
            Awaited::Durable { offset, .. } => reply.count(self.replicas_at(offset, false)),
            Awaited::Task { .. } | Awaited::Phase => {}
        }
    }

    /// Takes the client off every list of waiters, with no reply.
    pub(super) fn stop_waiting(&mut self, client: &mut Client) {
        self.take_wait(client);
    }

    fn take_wait(&mut self, client: &mut Client) -> Option<Awaited> {
        let Waiting { what, deadline, turn } = client.waiting.take()?;
        client.blocked_bytes = 0;
        deadline.map(|deadline| self.waiters.deadlines.remove(&(deadline, client.slot)));
        match &what {
            Awaited::Keys { keys, call, .. } => {
                for key in keys.iter().map(|key| (client.db, key.clone())) {
                    let Some(queue) = self.waiters.by_key.get_mut(&key) else { continue };
                    queue.by_turn.remove(&turn);
                    queue.group_readers -= usize::from(reads_group(call));
                    if queue.by_turn.is_empty() {
                        self.waiters.by_key.remove(&key);
                    }
                }
                self.observe_as_needed();
            }
            &Awaited::Durable { offset, local, replicas, for_aof } => {
                let (terms, by_terms) = ((local, replicas, for_aof), &mut self.waiters.by_terms);
                if by_terms.get_mut(&terms).is_some_and(|all| all.remove(&(offset, client.slot)) && all.is_empty()) {
                    by_terms.remove(&terms);
                }
            }
            Awaited::Task { .. } | Awaited::Phase => self.waiters.others.retain(|&slot| slot != client.slot),
        }
        Some(what)
    }

    /// Ends a wait with the reply that `write` gives, and lets the client's further requests run.
    fn end_wait(&mut self, slot: Slot, write: impl FnOnce(&mut Self, &mut Client, Awaited)) {
        self.with_client(slot, |engine, client| {
            let start = client.reply().len();
            let Some(what) = engine.take_wait(client) else { return };
            write(engine, client, what);
            engine.resume(client, start);
        });
    }

    fn resume(&mut self, client: &mut Client, start: usize) {
        if client.replies != Replies::On {
            client.reply().truncate(start);
        }
        client.active_at = self.now.monotonic;
        self.end_unit(client, start);
        self.waiters.resumed.push(client.slot);
    }

    /// CLIENT UNBLOCK. Returns whether the client was in a wait that has a time-out's reply.
    pub(crate) fn unblock(&mut self, slot: Slot, with_error: bool) -> bool {
        let awaited = self.clients.get(slot).and_then(|client| client.waiting.as_ref()).map(|waiting| &waiting.what);
        if !matches!(awaited, Some(Awaited::Keys { .. } | Awaited::Durable { .. })) {
            return false;
        }
        self.with_client(slot, |engine, client| {
            let Some(what) = engine.take_wait(client) else { return };
            if with_error {
                client.reply().error(UNBLOCKED.text());
                if let Awaited::Keys { call, .. } = what {
                    engine.stats.count_call(call.row, Some(&UNBLOCKED));
                }
            } else {
                engine.write_final_reply(client, what);
            }
            engine.waiters.resumed.push(slot);
        });
        true
    }

    /// Ends the waits that only a primary can, and those clients' connections.
    pub(super) fn unblock_writers(&mut self) {
        let needs_primary = |client: &&Client| match client.waiting.as_ref().map(|waiting| &waiting.what) {
            Some(Awaited::Keys { call, .. }) => call.row.spec.flags.contains(Flags::WRITE),
            Some(Awaited::Durable { .. }) => true,
            _ => false,
        };
        for slot in self.clients.iter().filter(needs_primary).map(|client| client.slot).collect::<Vec<_>>() {
            self.with_client(slot, |engine, client| {
                engine.stop_waiting(client);
                client.reply().error(DEMOTED);
                client.life = client.life.max(Life::Closing);
            });
        }
    }

    /// Gives the clients that wait for the end of a shutdown or reload its result.
    pub(super) fn end_phase_waits(&mut self, result: Result<(), &str>) {
        for slot in self.waiting_for(|what| matches!(what, Awaited::Phase)) {
            self.end_wait(slot, |_, client, _| match result {
                Ok(()) => client.reply().ok(),
                Err(error) => client.reply().error(error),
            });
        }
    }

    fn waiting_for(&self, is_meant: impl Fn(&Awaited) -> bool) -> Vec<Slot> {
        let waits = |slot: &Slot| self.clients.get(*slot).and_then(|client| client.waiting.as_ref());
        self.waiters
            .others
            .iter()
            .copied()
            .filter(|slot| waits(slot).is_some_and(|waiting| is_meant(&waiting.what)))
            .collect()
    }

    /// Runs the calls that wait for keys that have changed, the longest waiting first.
    pub(super) fn serve_ready_keys(&mut self) {
        while let Some(key) = self.waiters.ready_keys.pop_front() {
            let mut served = 0;
            // Once the key is used up, the rest of the queue is left alone.
            while let Some(queue) = self.waiters.by_key.get(&key)
                && (queue.group_readers > 0 || self.keyspace.table(key.0).get(&key.1).is_some())
                && let Some((&turn, &slot)) = queue.by_turn.range(served + 1..).next()
            {
                served = turn;
                self.with_client(slot, |engine, client| engine.retry(client, &key.1));
            }
        }
    }

    fn retry(&mut self, client: &mut Client, key: &[u8]) {
        let Some(Waiting { what: Awaited::Keys { call, .. }, .. }) = &client.waiting else { return };
        let found =
            self.keyspace.table(client.db).get(key).and_then(|entry| entry.object()).map(|object| object.type_name());
        let wanted = match call.row.group {
            Group::List => "list",
            Group::SortedSet => "zset",
            _ => "stream",
        };
        // A group reader learns that its stream is gone. All others wait on for their type.
        if found != Some(wanted) && !reads_group(call) || client.life >= Life::Closing {
            return;
        }
        let (call, start) = (Call { row: call.row, args: call.args.clone() }, client.reply().len());
        if let Err(error) = self.check_permission(client, call.row, &call.args()) {
            self.stats.count_rejection(Some(call.row), error.text());
            client.reply().error(error.text());
            self.stop_waiting(client);
            return self.resume(client, start);
        }
        let monitors = std::mem::take(&mut self.monitors);
        let result = self.call(client, call.row, Request { args: &call.args(), encoded: None });
        self.monitors = monitors;
        if let Ok(Some(_)) = result {
            client.reply().truncate(start);
            self.end_unit(client, start);
        } else {
            self.account(client, call.row, &call.args(), start, Duration::ZERO);
            self.stop_waiting(client);
            self.resume(client, start);
        }
    }

    /// Ends the waits that are over, and runs the requests that were held up.
    pub(super) fn resume_clients(&mut self) {
        for done in self.persistence.take_done() {
            self.note_task_in_phase(&done);
            self.note_task_for_replicas(&done);
            for slot in self.waiting_for(|what| matches!(what, Awaited::Task { ticket, .. } if *ticket == done.ticket))
            {
                self.end_wait(slot, |engine, client, what| {
                    if let Awaited::Task { reply, needs, .. } = what {
                        reply(client.reply(), &done.result);
                        engine.unit.needs = needs;
                    }
                });
            }
        }
        let expired = self.waiters.deadlines.iter().take_while(|(deadline, _)| *deadline <= self.now.monotonic);
        let mut over: Vec<_> = expired.map(|(_, slot)| *slot).collect();
        for (&terms, waiters) in &self.waiters.by_terms {
            let met = waiters.iter().take_while(|(offset, _)| self.is_durable_enough(*offset, terms));
            over.extend(met.map(|(_, slot)| slot));
        }
        for slot in over {
            self.end_wait(slot, |engine, client, what| engine.write_final_reply(client, what));
        }
        if self.is_serving() {
            self.serve_ready_keys();
        }
        let mut slots = std::mem::take(&mut self.waiters.resumed);
        if self.now.monotonic >= self.pause().writes || self.now.since(self.waiters.tried_at) >= PAUSED_RETRY {
            self.waiters.tried_at = self.now.monotonic;
            slots.append(&mut self.waiters.parked);
        }
        for slot in slots {
            self.with_client(slot, |engine, client| {
                client.is_parked = false;
                engine.run_requests(client);
            });
        }
    }

    pub(super) fn resume_later(&mut self, slot: Slot) {
        self.waiters.resumed.push(slot);
    }

    /// Whether a step has clients to go on with, as sending can bring about.
    pub fn has_resumed_clients(&self) -> bool {
        !self.waiters.resumed.is_empty()
    }

    pub(super) fn can_resume_clients(&self) -> bool {
        self.has_resumed_clients()
            || self.persistence.has_done()
            || !self.waiters.parked.is_empty()
                && self.is_unhindered()
                && !self.budget.is_waiting()
                && self.persistence.log_failure().is_none()
    }
}

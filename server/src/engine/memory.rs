//! Keeping the data within `maxmemory`, and the whole process within its memory limit.
//!
//! ```text
//! | data, and the holes between it | reserve for buffers | margin for the kernel |
//!                        writers stop ^           the ceiling ^            the limit ^
//! ```

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use perdure_store::allocator::used_bytes;
use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::Result;
use perdure_store::room::{self, NO_ROOM};
use perdure_store::shared::pinned_bytes;

use super::admission::Admission;
use super::{Client, Engine};
use crate::commands::{Action, Registered};
use crate::gauge::{Gauge, margin};

/// The keys that one command, or one step, evicts before others get their turn.
const EVICTIONS_IN_A_SLICE: usize = 256;
/// Redis keeps its best candidates between rounds. Looking at more keys each time chooses as well, with no state.
const SAMPLE_FACTOR: usize = 3;
/// How soon writers try again while a lane frees memory.
const RETRY: Duration = Duration::from_millis(1);
/// A request with no more bytes and arguments than these is not weighed.
const SMALL_REQUEST_BYTES: usize = 64 << 10;
const FEW_ARGUMENTS: usize = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Room {
    #[default]
    Enough,
    /// Commands that add data wait for eviction, or for deleted data to be freed.
    Coming,
    /// All writers wait for compaction.
    Scarce,
    None,
}

pub struct Budget {
    gauge: Option<Rc<dyn Gauge>>,
    limit: usize,
    /// Writers leave this much below the ceiling.
    reserve: usize,
    /// In place of `maxmemory`, while more data than this would not fit the limit.
    cap: usize,
    /// How it stood at the last step.
    room: Room,
    /// Someone waits for a lane, which does not report when it has freed memory.
    is_waiting: bool,
    /// The clients' memory is not looked at again below this, until the next tick.
    pub(super) clients_allowed: usize,
}

impl Budget {
    pub fn new(gauge: Option<Rc<dyn Gauge>>) -> Self {
        let mut budget = Self {
            gauge,
            limit: usize::MAX,
            reserve: 0,
            cap: usize::MAX,
            room: Room::Enough,
            is_waiting: false,
            clients_allowed: 0,
        };
        budget.refresh(0);
        budget
    }

    fn refresh(&mut self, clients: usize) {
        let Some(gauge) = &self.gauge else { return };
        self.limit = gauge.refresh(clients);
        (self.reserve, self.clients_allowed) = (margin(self.limit), 0);
        room::set_spare(self.reserve / 2);
        if room::measure(0) >= self.reserve + self.limit / 16 {
            self.cap = usize::MAX;
        }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The memory that is resident and not in use. None if that is not known.
    pub fn holes(&self) -> Option<usize> {
        Some(self.gauge.as_ref()?.resident().saturating_sub(used_bytes()))
    }

    pub fn is_waiting(&self) -> bool {
        self.is_waiting
    }

    /// Whether a primary's stream should wait, as writers do on a primary.
    pub fn holds_stream(&self) -> bool {
        matches!(self.room, Room::Coming | Room::Scarce)
    }
}

impl Engine {
    /// Buffers, which evicting would not free and which go by themselves: logging each eviction would even add to them.
    fn buffer_memory(&self) -> usize {
        self.persistence.buffered_bytes(&self.keyspace) + self.clients.memory() + self.caches.bytes()
    }

    /// What `maxmemory` does not count.
    pub(crate) fn uncounted_memory(&self) -> usize {
        self.buffer_memory() + pinned_bytes()
    }

    fn data_memory(&self) -> usize {
        used_bytes().saturating_sub(self.uncounted_memory())
    }

    #[inline]
    fn max_data(&self) -> usize {
        self.budget.cap.min(if self.config.memory.max == 0 { usize::MAX } else { self.config.memory.max })
    }

    pub(super) fn has_room_for_client(&self) -> bool {
        room::has(self.budget.reserve / 4)
    }

    pub(super) fn tick_memory(&mut self) {
        self.budget.refresh(self.clients.len());
        self.apply_maxmemory_clients();
        self.bound_clients();
        self.tick_compactor();
    }

    /// Returns whether there is more to do at once.
    pub(super) fn tend_memory(&mut self) -> bool {
        self.limit_tracking_table(self.budget.limit / 32);
        self.budget.is_waiting = false;
        self.budget.room = if self.is_serving() { self.make_room() } else { Room::Enough };
        match self.budget.room {
            Room::Coming => !self.budget.is_waiting && self.may_change_unasked(),
            room => room == Room::Scarce,
        }
    }

    /// How soon those who wait for a lane try again.
    pub(super) fn memory_retry(&self) -> Option<Duration> {
        self.budget.is_waiting.then_some(RETRY)
    }

    /// Does one slice of what makes room, if need be. Call it between units.
    #[inline]
    pub(super) fn make_room(&mut self) -> Room {
        let room = if used_bytes() > self.max_data() { self.evict() } else { Room::Enough };
        match if room::has(self.budget.reserve) { Room::Enough } else { self.relieve(room) } {
            Room::Enough => room,
            worse => worse,
        }
    }

    fn wait_for_lanes(&mut self) -> Room {
        self.persistence.hurry(self.now);
        self.budget.is_waiting = true;
        Room::Coming
    }

    #[cold]
    fn evict(&mut self) -> Room {
        if !self.replication.is_primary() {
            // What the primary evicts comes with its stream.
            return Room::Enough;
        }
        let (policy, samples) = (self.config.memory.policy, self.config.memory.samples * SAMPLE_FACTOR);
        let mut room = Room::Coming;
        for _ in 0..EVICTIONS_IN_A_SLICE {
            let excess = self.data_memory().saturating_sub(self.max_data());
            room = match () {
                _ if excess == 0 => Room::Enough,
                _ if excess <= self.persistence.shed_bytes(&self.keyspace) => self.wait_for_lanes(),
                _ if !self.may_evict() => Room::None,
                _ if !self.may_change_unasked() => Room::Coming,
                _ if self.keyspace.evict(policy, samples, &mut self.random, self.now.unix_ms()).is_some() => continue,
                _ => Room::None,
            };
            break;
        }
        if self.keyspace.has_changes() {
            self.spread_changes(None);
        }
        room
    }

    fn may_evict(&self) -> bool {
        self.config.memory.policy.victim().is_some() && self.is_serving() && self.persistence.log_failure().is_none()
    }

    /// The real memory has reached the reserve. `evicted` is how it stands with `maxmemory`.
    #[cold]
    fn relieve(&mut self, evicted: Room) -> Room {
        let (buffers, limit, reserve) = (self.buffer_memory(), self.budget.limit, self.budget.reserve);
        if room::has(reserve.saturating_sub(buffers).max(reserve / 2)) {
            return Room::Enough;
        }
        if pinned_bytes() > 0 && self.evict_pinning_client() {
            return Room::Coming;
        }
        if self.persistence.shed_bytes(&self.keyspace) > 0
            || self.persistence.unwritten_bytes(&self.keyspace) > reserve / 4
        {
            return self.wait_for_lanes();
        }
        if self.is_serving() && self.compact_urgently() {
            return Room::Scarce;
        }
        if !self.replication.is_primary() || evicted != Room::Enough {
            return evicted;
        }
        // Keys do not go for the sake of another process in the container.
        let own = (used_bytes() + self.budget.holes().unwrap_or(0)).saturating_sub(buffers);
        let data = self.data_memory();
        if !self.may_evict() || own + margin(limit) + 2 * reserve < limit || data < limit / 4 {
            return Room::None;
        }
        self.budget.cap = data - limit / 32;
        log::warn!("Evicting down to {} bytes of data, since more does not fit the memory limit", self.budget.cap);
        Room::Coming
    }

    /// Whether there is memory for a large request to run: for its data and its log, and for the parts of a collection that
    /// it copies because a snapshot or a reply shares them.
    #[inline]
    pub(super) fn admit_by_size(&mut self, client: &Client, row: &Registered, args: Args) -> Result<Admission> {
        match client.transaction.as_ref().filter(|_| row.spec.name == "exec") {
            None if is_small(args) => Ok(Admission::Now),
            None => self.admit_weighed(client, self.weigh(row, args), self.copy_cost(client, row, args, args.len())),
            Some(queue) if queue.bytes() <= SMALL_REQUEST_BYTES / 16 => Ok(Admission::Now),
            Some(queue) => {
                let (mut own, mut members) = (0, HashMap::new());
                for call in queue.calls().iter().filter(|call| call.row.spec.flags.contains(Flags::WRITE)) {
                    let args = call.args();
                    // The journal grows by doubling.
                    own += self.weigh(call.row, &args) + args.iter().map(|arg| 2 * arg.len()).sum::<usize>();
                    args.get(1).into_iter().for_each(|&key| *members.entry(key).or_default() += args.len());
                }
                let copies = members.into_iter().map(|(key, count)| self.keyspace.copy_cost(client.db, key, count));
                self.admit_weighed(client, own, copies.sum())
            }
        }
    }

    #[cold]
    fn admit_weighed(&mut self, client: &Client, own: usize, copies: usize) -> Result<Admission> {
        // The parts of a table differ in size, and the snapshot is writing meanwhile.
        let copies = if copies > 0 { copies + copies / 4 + self.budget.reserve / 2 } else { 0 };
        if room::has(own + copies) || self.is_manager(&client.peer) {
            return Ok(Admission::Now);
        }
        let is_saving = copies > 0 && self.persistence.current().is_some();
        let is_logging = self.persistence.unwritten_bytes(&self.keyspace) > 0;
        if !is_saving && !is_logging && self.persistence.shed_bytes(&self.keyspace) == 0 {
            return Err(NO_ROOM);
        }
        let passing = if is_saving { copies } else { 0 } + self.persistence.buffered_bytes(&self.keyspace);
        if !room::has(
            (own + copies).saturating_sub(passing).saturating_sub(self.persistence.shed_bytes(&self.keyspace)),
        ) {
            return Err(NO_ROOM);
        }
        self.wait_for_lanes();
        Ok(Admission::Later)
    }

    /// As [`Engine::admit_by_size`], for a write that a script sends. Its log cannot be written until the script ends.
    #[inline]
    pub(super) fn check_room_in_script(&self, client: &Client, row: &Registered, args: Args) -> Result {
        let journal = 2 * self.keyspace.journal().len();
        if journal <= SMALL_REQUEST_BYTES && is_small(args) && room::has(self.budget.reserve / 4) {
            return Ok(());
        }
        let needed = self.weigh(row, args) + self.copy_cost(client, row, args, args.len()) + journal;
        if room::has(needed + self.budget.reserve / 2) { Ok(()) } else { Err(NO_ROOM) }
    }

    /// For what is kept but is no key, and so is not refused at `maxmemory`.
    pub(crate) fn check_room_to_keep(&self, bytes: usize) -> Result {
        if room::has(bytes + self.budget.reserve) { Ok(()) } else { Err(NO_ROOM) }
    }

    /// About the most that running a request allocates for its arguments.
    fn weigh(&self, row: &Registered, args: Args) -> usize {
        let flags = row.spec.flags;
        let is_kept = flags.contains(Flags::DENYOOM) || matches!(row.action, Action::Server(_));
        let is_logged = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        let copies = usize::from(is_kept) + usize::from(is_logged) * (1 + usize::from(self.replication.has_replicas()));
        let each = match row.action {
            Action::Data(_) if !flags.contains(Flags::BLOCKING) => 48 * usize::from(is_kept),
            _ => 256,
        };
        args.iter().map(|arg| copies * arg.len() + each).sum()
    }

    fn copy_cost(&self, client: &Client, row: &Registered, args: Args, members: usize) -> usize {
        let key = args.get(1).filter(|_| row.spec.flags.contains(Flags::WRITE));
        key.map_or(0, |key| self.keyspace.copy_cost(client.db, key, members))
    }
}

#[inline]
fn is_small(args: Args) -> bool {
    args.len() <= FEW_ARGUMENTS && args.iter().map(|arg| arg.len()).sum::<usize>() <= SMALL_REQUEST_BYTES
}

//! Keeping the data within `maxmemory`, and the whole process within its memory limit.
//!
//! ```text
//! | data, and the holes between it | reserve for buffers | margin for the kernel |
//!                        writers stop ^           the ceiling ^            the limit ^
//! ```

mod cgroup;
mod defrag;
mod gauge;
mod weighing;

use std::rc::Rc;
use std::time::Duration;

pub use cgroup::{Cgroup, memory_left};
use defrag::Defrag;
use gauge::margin;
pub use gauge::{Gauge, SystemGauge};
use perdure_persistence::clock::Now;
use perdure_store::allocator::used_bytes;
use perdure_store::error::Result;
use perdure_store::room::{self, NO_ROOM};
use perdure_store::shared::pinned_bytes;
pub use weighing::Weight;

use crate::clients::Clients;
use crate::config::Config;
use crate::shard::Shard;

/// The keys that one command, or one step, evicts before others get their turn.
const EVICTIONS_IN_A_SLICE: usize = 256;
/// Redis keeps its best candidates between rounds. Looking at more keys each time chooses as well, with no state.
const SAMPLE_FACTOR: usize = 3;
/// How soon writers try again while a lane frees memory.
const RETRY: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum MemoryState {
    #[default]
    Enough,
    /// Commands that add data wait for eviction, or for deleted data to be freed.
    Coming,
    /// All writers wait for compaction.
    Scarce,
    /// Commands that add data are refused.
    Full,
}

/// Those who hold the memory, lent for one call.
pub struct Holders<'a> {
    pub shard: &'a mut Shard,
    pub clients: &'a mut Clients,
    pub config: &'a Config,
    pub now: Now,
}

/// Buffers, which evicting would not free and which go by themselves: logging each eviction would even add to them.
fn buffer_memory(shard: &Shard, clients: &Clients) -> usize {
    shard.buffered_bytes() + clients.memory()
}

/// What `maxmemory` does not count.
pub fn uncounted_memory(shard: &Shard, clients: &Clients) -> usize {
    buffer_memory(shard, clients) + pinned_bytes()
}

impl Holders<'_> {
    fn data_memory(&self) -> usize {
        used_bytes().saturating_sub(uncounted_memory(self.shard, self.clients))
    }

    /// Deleted data that a lane has yet to free.
    fn shed_bytes(&self) -> usize {
        self.shard.persistence().shed_bytes(self.shard.keyspace())
    }

    /// What a lane will write and then free.
    fn passing_bytes(&self) -> usize {
        let (persistence, keyspace) = (self.shard.persistence(), self.shard.keyspace());
        persistence.unwritten_bytes(keyspace) + persistence.old_values(keyspace)
    }

    fn may_evict(&self) -> bool {
        let is_logging = self.shard.persistence().log_failure().is_none();
        self.config.memory.policy.victim().is_some() && self.shard.is_serving() && is_logging
    }

    fn may_change_unasked(&self) -> bool {
        self.shard.may_change_unasked(self.now) && !self.clients.pause().stops_writes(self.now.monotonic)
    }

    fn squeeze_clients(&mut self, bound: usize) -> bool {
        let (limits, table) = self.clients.limits_mut();
        limits.squeeze(table, bound)
    }
}

pub struct MemoryLimit {
    /// Without one, there is no limit.
    gauge: Option<Rc<dyn Gauge>>,
    limit: usize,
    /// Writers leave this much below the ceiling.
    reserve: usize,
    /// In place of `maxmemory`, while more data than this would not fit the limit.
    cap: usize,
    /// How it stood at the last step.
    state: MemoryState,
    /// Someone waits for a lane, which does not report when it has freed memory.
    is_waiting: bool,
    defrag: Defrag,
}

impl MemoryLimit {
    pub fn new(gauge: Option<Rc<dyn Gauge>>, shard: &mut Shard) -> Self {
        let (state, defrag) = (MemoryState::Enough, Defrag::default());
        let mut memory =
            Self { gauge, limit: usize::MAX, reserve: 0, cap: usize::MAX, state, is_waiting: false, defrag };
        memory.refresh(0, shard);
        memory
    }

    fn refresh(&mut self, clients: usize, shard: &mut Shard) {
        let Some(gauge) = &self.gauge else { return };
        self.limit = gauge.refresh(clients);
        self.reserve = margin(self.limit);
        shard.set_memory_limit(self.limit);
        room::set_spare(self.reserve / 2);
        if room::measure(0) >= self.reserve + self.limit / 16 {
            self.cap = usize::MAX;
        }
    }

    /// What the tracking table may take.
    pub fn tracking_share(&self) -> usize {
        self.limit / 32
    }

    pub fn defrag(&self) -> &Defrag {
        &self.defrag
    }

    pub fn begin_defrag(&mut self) {
        self.defrag.begin();
    }

    /// How soon those who wait for a lane try again, if any do.
    pub fn retry(&self) -> Option<Duration> {
        self.is_waiting.then_some(RETRY)
    }

    /// Whether a primary's stream should wait, as writers do on a primary.
    pub fn holds_stream(&self) -> bool {
        matches!(self.state, MemoryState::Coming | MemoryState::Scarce)
    }

    pub fn has_room_for_client(&self) -> bool {
        room::has(self.reserve / 4)
    }

    /// For what is kept but is no key, and so is not refused at `maxmemory`.
    pub fn check_room_to_keep(&self, bytes: usize) -> Result {
        if room::has(bytes + self.reserve) { Ok(()) } else { Err(NO_ROOM) }
    }

    pub fn tick(&mut self, Holders { shard, clients, .. }: &mut Holders) {
        self.refresh(clients.table().count(), shard);
        let (limits, table) = clients.limits_mut();
        limits.poll(table, shard.buffered_bytes());
        if self.defrag.poll(self.gauge.as_deref(), self.limit) {
            shard.persistence().trim_heap();
        }
    }

    /// Does one slice of defragmentation. Returns whether more is due at once.
    pub fn defragment(&mut self, shard: &mut Shard) -> bool {
        self.defrag.work(shard.keyspace_mut(), self.gauge.as_deref())
    }

    /// Call at each step. Returns whether there is more to do at once.
    pub fn poll(&mut self, holders: &mut Holders) -> bool {
        self.is_waiting = false;
        self.state = if holders.shard.is_serving() { self.make_room(holders) } else { MemoryState::Enough };
        // A load takes the room of the old data faster than it could be measured.
        while self.gauge.is_some() && holders.shard.load_progress().is_some() && self.release_pinned(holders) {}
        match self.state {
            MemoryState::Coming => !self.is_waiting && holders.may_change_unasked(),
            state => state == MemoryState::Scarce,
        }
    }

    /// Does one slice of what makes room, if need be. Call it between units.
    #[inline]
    pub fn make_room(&mut self, holders: &mut Holders) -> MemoryState {
        let evicted = if used_bytes() > self.max_data(holders) { self.evict(holders) } else { MemoryState::Enough };
        match if room::has(self.reserve) { MemoryState::Enough } else { self.relieve(evicted, holders) } {
            MemoryState::Enough => evicted,
            worse => worse,
        }
    }

    pub fn wait_for_lanes(&mut self, holders: &mut Holders) -> MemoryState {
        holders.shard.persist(holders.now).0.hurry(holders.now);
        self.is_waiting = true;
        MemoryState::Coming
    }

    #[inline]
    fn max_data(&self, holders: &Holders) -> usize {
        self.cap.min(if holders.config.memory.max == 0 { usize::MAX } else { holders.config.memory.max })
    }

    #[cold]
    fn evict(&mut self, holders: &mut Holders) -> MemoryState {
        if !holders.shard.replication().is_primary() {
            // What the primary evicts comes with its stream.
            return MemoryState::Enough;
        }
        for _ in 0..EVICTIONS_IN_A_SLICE {
            return match holders.data_memory().saturating_sub(self.max_data(holders)) {
                0 => MemoryState::Enough,
                excess if excess <= holders.shed_bytes() => self.wait_for_lanes(holders),
                _ if !holders.may_evict() => MemoryState::Full,
                _ if !holders.may_change_unasked() => MemoryState::Coming,
                _ if holders.shard.evict(holders.config.memory.samples * SAMPLE_FACTOR, holders.now) => continue,
                _ => MemoryState::Full,
            };
        }
        MemoryState::Coming
    }

    /// Closes one of the clients that keep old data alive, if that is much. Returns whether it did.
    fn release_pinned(&self, holders: &mut Holders) -> bool {
        let (limits, table) = holders.clients.limits_mut();
        pinned_bytes() > self.reserve / 8 && limits.evict_pinning(table)
    }

    fn defragment_urgently(&mut self, holders: &mut Holders) -> bool {
        self.defrag.work_urgently(holders.shard.keyspace_mut(), self.gauge.as_deref(), self.limit)
    }

    /// The real memory has reached the reserve. `evicted` is how it stands with `maxmemory`.
    #[cold]
    fn relieve(&mut self, evicted: MemoryState, holders: &mut Holders) -> MemoryState {
        let (buffers, limit, reserve) = (buffer_memory(holders.shard, holders.clients), self.limit, self.reserve);
        if room::has(reserve.saturating_sub(buffers).max(reserve / 2)) {
            return MemoryState::Enough;
        }
        if holders.shed_bytes() > 0 || holders.passing_bytes() > reserve / 8 {
            return self.wait_for_lanes(holders);
        }
        if self.release_pinned(holders) {
            return MemoryState::Coming;
        }
        if holders.shard.is_serving() && self.defragment_urgently(holders) {
            return MemoryState::Scarce;
        }
        if !room::has(reserve / 2) && holders.squeeze_clients(reserve / 4) {
            return MemoryState::Coming;
        }
        if !holders.shard.replication().is_primary() || evicted != MemoryState::Enough {
            return evicted;
        }
        // Keys do not go for the sake of another process in the container.
        let own = used_bytes() + self.gauge.as_ref().map_or(0, |gauge| gauge.holes());
        let data = holders.data_memory();
        if !holders.may_evict() || own + margin(limit) + 2 * reserve < limit || data < limit / 4 {
            return MemoryState::Full;
        }
        self.cap = data - limit / 32;
        log::warn!("Evicting down to {} bytes of data, since more does not fit the memory limit", self.cap);
        MemoryState::Coming
    }
}

//! Keeping the data within `maxmemory`, and the whole process within its memory limit.
//!
//! ```text
//! | data, and the holes between it | reserve for buffers | margin for the kernel |
//!                        writers stop ^           the ceiling ^            the limit ^
//! ```

use std::rc::Rc;
use std::time::Duration;

use perdure_store::allocator::used_bytes;
use perdure_store::room;
use perdure_store::shared::pinned_bytes;

use super::Engine;
use crate::gauge::{Gauge, margin};

/// The keys that one command, or one step, evicts before others get their turn.
const EVICTIONS_IN_A_SLICE: usize = 256;
/// Redis keeps its best candidates between rounds. Looking at more keys each time chooses as well, with no state.
const SAMPLE_FACTOR: usize = 3;
/// How soon writers try again while a lane frees memory.
const RETRY: Duration = Duration::from_millis(1);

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

    pub fn reserve(&self) -> usize {
        self.reserve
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
        // A load takes the room of the old data faster than it could be measured.
        while self.budget.gauge.is_some() && self.load_progress().is_some() && self.release_pinned() {}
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

    pub(super) fn wait_for_lanes(&mut self) -> Room {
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

    /// Closes one of the clients that keep old data alive, if that is much. Returns whether it did.
    pub(super) fn release_pinned(&mut self) -> bool {
        pinned_bytes() > self.budget.reserve / 8 && self.evict_pinning_client()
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
        let passing = self.persistence.unwritten_bytes(&self.keyspace) + self.persistence.old_values(&self.keyspace);
        if self.persistence.shed_bytes(&self.keyspace) > 0 || passing > reserve / 8 {
            return self.wait_for_lanes();
        }
        if self.release_pinned() {
            return Room::Coming;
        }
        if self.is_serving() && self.compact_urgently() {
            return Room::Scarce;
        }
        if !room::has(reserve / 2) && self.squeeze_clients(reserve / 4) {
            return Room::Coming;
        }
        if !self.replication.is_primary() || evicted != Room::Enough {
            return evicted;
        }
        // Keys do not go for the sake of another process in the container.
        let own = used_bytes() + self.budget.holes().unwrap_or(0);
        let data = self.data_memory();
        if !self.may_evict() || own + margin(limit) + 2 * reserve < limit || data < limit / 4 {
            return Room::None;
        }
        self.budget.cap = data - limit / 32;
        log::warn!("Evicting down to {} bytes of data, since more does not fit the memory limit", self.budget.cap);
        Room::Coming
    }
}

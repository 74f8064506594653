//! How recently and how often each key is used, which eviction goes by.

use std::cell::Cell;

use crate::table::Entry;
use crate::{Random, UnixMs};

/// What a new key's frequency starts at, so that it is not the first to go.
const NEW_FREQUENCY: u8 = 5;

/// An entry's access field: the second of its last use, and a counter that grows with the logarithm of its uses.
#[derive(Clone, Copy)]
pub struct Usage(u32);

impl Usage {
    /// The clock wraps after 194 days.
    pub const MAX_IDLE_SECONDS: u32 = (1 << 24) - 1;

    pub fn of(entry: &Entry) -> Self {
        Self(entry.access())
    }

    /// Of a key that was last used at this time. Without a frequency, it is that of a new key.
    #[inline]
    pub fn new(used_at: UnixMs, frequency: Option<u8>) -> Self {
        Self(((used_at / 1000) as u32) << 8 | u32::from(frequency.unwrap_or(NEW_FREQUENCY)))
    }

    #[inline]
    pub fn store(self, entry: &Entry) {
        entry.set_access(self.0);
    }

    pub fn idle_seconds(self, now: UnixMs) -> u32 {
        ((now / 1000) as u32).wrapping_sub(self.0 >> 8) & Self::MAX_IDLE_SECONDS
    }

    pub fn frequency(self, now: UnixMs, counting: Counting) -> u8 {
        let periods = (self.idle_seconds(now) / 60).checked_div(counting.decay_minutes).unwrap_or(0);
        (self.0 as u8).saturating_sub(periods.try_into().unwrap_or(u8::MAX))
    }
}

/// `lfu-log-factor` and `lfu-decay-time`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Counting {
    pub log_factor: u32,
    pub decay_minutes: u32,
}

/// Records uses.
#[derive(Default)]
pub struct Meter {
    /// None: frequencies are not counted.
    pub counting: Option<Counting>,
    /// The running command does not count as a use.
    pub is_suspended: bool,
    seed: Cell<u64>,
}

impl Meter {
    #[inline]
    pub(super) fn touch(&self, entry: &Entry, now: UnixMs) {
        if !self.is_suspended {
            Usage::new(now, self.counting.map(|counting| self.count(Usage::of(entry), now, counting))).store(entry);
        }
    }

    fn count(&self, usage: Usage, now: UnixMs, counting: Counting) -> u8 {
        let (frequency, mut random) = (usage.frequency(now, counting), Random::with_seed(self.seed.get()));
        let odds = u64::from(frequency.saturating_sub(NEW_FREQUENCY)) * u64::from(counting.log_factor);
        let is_counted = random.u64(..=odds) == 0;
        self.seed.set(random.get_seed());
        frequency.saturating_add(is_counted.into())
    }
}

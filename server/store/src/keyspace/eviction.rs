//! Choosing a key to give up for memory, and removing it.

use super::{Change, EventClass, Keyspace, Usage};
use crate::table::{Entry, KeyHash};
use crate::{Random, UnixMs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    NoEviction,
    AllKeys(Victim),
    /// Only keys with an expiry.
    Volatile(Victim),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victim {
    LeastRecent,
    LeastFrequent,
    Soonest,
    Any,
}

impl Policy {
    pub fn victim(self) -> Option<Victim> {
        match self {
            Self::NoEviction => None,
            Self::AllKeys(victim) | Self::Volatile(victim) => Some(victim),
        }
    }
}

impl Keyspace {
    /// Evicts the best of about `samples` keys from each database that has candidates, and returns its entry.
    pub fn evict(&mut self, policy: Policy, samples: usize, random: &mut Random, now: UnixMs) -> Option<()> {
        let (victim, is_volatile) = (policy.victim()?, matches!(policy, Policy::Volatile(_)));
        let mut best: Option<(i64, usize, &Entry)> = None;
        let mut sample = Vec::new();
        for (db, table) in self.tables_in_use() {
            table.sample(random, if victim == Victim::Any { 1 } else { samples }, is_volatile, &mut sample);
            for entry in sample.drain(..) {
                let (usage, counting) = (Usage::of(entry), self.meter.counting);
                let idle = i64::from(usage.idle_seconds(now));
                let worth = match victim {
                    Victim::LeastRecent => -idle,
                    Victim::LeastFrequent => {
                        (i64::from(counting.map_or(0, |counting| usage.frequency(now, counting))) << 32) - idle
                    }
                    Victim::Soonest => entry.expiry().unwrap_or(UnixMs::MAX),
                    Victim::Any => random.i64(..),
                };
                if best.is_none_or(|(least, ..)| worth < least) {
                    best = Some((worth, db, entry));
                }
            }
        }
        let (db, key) = best.map(|(_, db, entry)| (db, entry.key().to_vec()))?;
        let keys = &mut self.databases[db];
        let position = keys.table.find(KeyHash::of(&key), &key)?;
        keys.hand_over(position, &mut self.cut);
        let entry = keys.table.remove(position);
        self.journal.record(db, &[b"DEL", &key]);
        self.journal.end_unit();
        self.change_count += 1;
        self.stats.evicted_keys += 1;
        self.announce(|| Change::Key { db, key, event: EventClass::Evicted.event("evicted") });
        self.discard(entry);
        Some(())
    }
}

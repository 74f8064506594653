//! A consumer group: how far it has read, and which consumer holds each pending entry.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use perdure_formats::rdb;

use super::frozen::FrozenGroup;
use super::pending::{Pending, PendingList};
use super::{Log, MAX_COUNT, StreamId};
use crate::UnixMs;

#[derive(Clone)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_time: UnixMs,
    /// When it last got an entry.
    pub active_time: Option<UnixMs>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    pub fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

#[derive(Clone, Default)]
pub struct Group {
    pub last_delivered_id: StreamId,
    /// How many entries the stream had ever had at the last delivered one, if that is known.
    pub entries_read: Option<u64>,
    /// Each is also in the set of its consumer.
    pending: PendingList,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

impl Group {
    /// Gives a group that is being loaded its entries, each of which must then be assigned to a consumer.
    pub(super) fn load_pending(&mut self, pending: PendingList) {
        self.pending = pending;
    }

    pub fn pending(&self) -> &PendingList {
        &self.pending
    }

    pub fn consumers(&self) -> &BTreeMap<Arc<[u8]>, Consumer> {
        &self.consumers
    }

    /// The pending entries of one consumer, from this id on.
    pub fn pending_of<'a>(&'a self, consumer: &[u8], from: StreamId) -> impl Iterator<Item = &'a Pending> + use<'a> {
        let ids = self.consumers.get(consumer).into_iter().flat_map(move |consumer| consumer.pending.range(from..));
        ids.filter_map(|&id| self.pending.get(id))
    }

    /// Notes that the consumer was seen, adding it if need be. Returns its name, and whether it is new.
    pub fn meet(&mut self, name: &[u8], now: UnixMs) -> (Arc<[u8]>, bool) {
        let known = self.consumers.get_key_value(name).map(|(name, _)| Arc::clone(name));
        let is_new = known.is_none();
        let name = known.unwrap_or_else(|| name.into());
        let new = || Consumer { seen_time: now, active_time: None, pending: BTreeSet::new() };
        self.consumers.entry(Arc::clone(&name)).or_insert_with(new).seen_time = now;
        (name, is_new)
    }

    pub fn record_activity(&mut self, name: &[u8], now: UnixMs) {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.active_time = Some(now);
        }
    }

    /// Removes a consumer with its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|&id| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    /// Makes the entry pending for its consumer, whom the group has met, and for no other.
    pub fn assign(&mut self, mut pending: Pending) {
        pending.delivery_count = pending.delivery_count.min(MAX_COUNT);
        let (id, name) = (pending.id, Arc::clone(&pending.consumer));
        if let Some(old) = self.pending.insert(pending) {
            self.release(&old);
        }
        self.consumers.get_mut(&name).expect("a consumer is met before it is given entries").pending.insert(id);
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(id).map(|old| self.release(&old)).is_some()
    }

    fn release(&mut self, pending: &Pending) {
        if let Some(consumer) = self.consumers.get_mut(&pending.consumer) {
            consumer.pending.remove(&pending.id);
        }
    }

    /// Moves on to the next entry of the stream, which has this id.
    pub fn advance(&mut self, id: StreamId, log: &Log) {
        let skips_none = self.last_delivered_id >= log.state().first_id && !log.has_gap_from(self.last_delivered_id);
        let counted = self.entries_read.filter(|_| skips_none).map(|count| MAX_COUNT.min(count + 1));
        self.entries_read = counted.or_else(|| log.added_up_to(id));
        self.last_delivered_id = id;
    }

    /// How many entries the group has yet to read, if that is known. Counters set by hand can make it negative.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        let added = log.state().entries_added;
        let counted = self.entries_read.filter(|_| added > 0 && !log.has_gap_from(self.last_delivered_id));
        Some(added as i64 - counted.or_else(|| log.added_up_to(self.last_delivered_id))? as i64)
    }

    pub(super) fn freeze(&self, name: &[u8]) -> FrozenGroup {
        let consumers = self.consumers.iter().map(|(name, consumer)| rdb::Consumer {
            name: name.to_vec(),
            seen_time_ms: consumer.seen_time,
            active_time_ms: consumer.active_time.unwrap_or(-1),
            pending: Vec::new(),
        });
        let outline = rdb::Group {
            name: name.to_vec(),
            last_delivered_id: self.last_delivered_id,
            entries_read: self.entries_read,
            pending: Vec::new(),
            consumers: consumers.collect(),
        };
        FrozenGroup { outline, pending: self.pending.share() }
    }

    pub(super) fn memory_usage(&self) -> usize {
        let consumers: usize = self.consumers.keys().map(|name| name.len() + size_of::<(Arc<[u8]>, Consumer)>()).sum();
        // A consumer's tree is about half full.
        size_of::<Self>() + consumers + self.pending.len() * (size_of::<Pending>() + 2 * size_of::<StreamId>())
    }
}

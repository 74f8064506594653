//! The stream: entries in order of id, in nodes of Redis's layout, and the consumer groups that read them.

pub(crate) mod commands;
pub(crate) mod formats;
mod frozen;
mod group;
mod loading;
mod node;
mod pending;
mod reply;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Deref, RangeInclusive};

pub use frozen::{FrozenGroup, FrozenStream, claim_commands, position_command};
pub use group::{Consumer, Group};
pub(crate) use loading::Checks;
pub use pending::{Pending, PendingList};
pub use perdure_formats::rdb::{StreamEntry, StreamId};
use perdure_formats::rdb::{StreamNode, StreamState};

use super::Limits;
use crate::shared::Shared;

pub const MIN_ID: StreamId = StreamId { ms: 0, seq: 0 };
pub const MAX_ID: StreamId = StreamId { ms: u64::MAX, seq: u64::MAX };
/// The most that the fields and values of one entry may take, and so of one node.
pub const MAX_ENTRY_BYTES: usize = 1 << 30;
/// Counters stop here, so that a command can always state them.
const MAX_COUNT: u64 = i64::MAX as u64;

pub fn id_after(id: StreamId) -> Option<StreamId> {
    let (seq, carry) = id.seq.overflowing_add(1);
    Some(StreamId { ms: id.ms.checked_add(carry.into())?, seq })
}

pub fn id_before(id: StreamId) -> Option<StreamId> {
    let (seq, borrow) = id.seq.overflowing_sub(1);
    Some(StreamId { ms: id.ms.checked_sub(borrow.into())?, seq })
}

/// An id as text, held on the stack.
#[derive(Clone, Copy)]
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl IdText {
    pub fn new(id: StreamId) -> Self {
        let mut text = Self { bytes: [0; 41], len: 0 };
        for part in [itoa::Buffer::new().format(id.ms), "-", itoa::Buffer::new().format(id.seq)] {
            text.bytes[text.len..][..part.len()].copy_from_slice(part.as_bytes());
            text.len += part.len();
        }
        text
    }
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Which of the oldest entries a trim removes.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(u64),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub enum Precision {
    Exact,
    /// Only whole nodes go, and at most `limit` entries.
    WholeNodes {
        limit: u64,
    },
}

#[derive(Clone, Default)]
pub struct Stream {
    log: Log,
    groups: BTreeMap<Vec<u8>, Group>,
}

/// A stream without its groups.
#[derive(Clone, Default)]
pub struct Log {
    /// No id in them, deleted or not, is above `state.last_id`.
    nodes: VecDeque<Shared<StreamNode>>,
    state: StreamState,
}

impl Stream {
    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn log_mut(&mut self) -> &mut Log {
        &mut self.log
    }

    pub fn groups(&self) -> &BTreeMap<Vec<u8>, Group> {
        &self.groups
    }

    pub fn groups_mut(&mut self) -> &mut BTreeMap<Vec<u8>, Group> {
        &mut self.groups
    }

    /// A group for changing, with the entries that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&Log, &mut Group)> {
        Some((&self.log, self.groups.get_mut(name)?))
    }

    /// The stream as it is now. Copies a pointer for each node and each chunk of pending entries.
    pub fn freeze(&self) -> FrozenStream {
        let log = Log { nodes: self.log.nodes.iter().map(Shared::share).collect(), state: self.log.state };
        FrozenStream::new(log, self.groups.iter().map(|(name, group)| group.freeze(name)).collect())
    }

    /// Judged from `samples` of the nodes, or from all if that is 0.
    pub fn memory_usage(&self, samples: usize) -> usize {
        let nodes = self.log.nodes.iter().map(|node| node::OVERHEAD + node.listpack.byte_len());
        let groups: usize = self.groups.iter().map(|(name, group)| name.len() + group.memory_usage()).sum();
        size_of::<Self>() + super::extrapolate(nodes, self.log.nodes.len(), samples) + groups
    }

    pub fn is_slow_to_drop(&self) -> bool {
        const MANY: usize = 64;
        let is_large = |group: &Group| group.consumers().len() > MANY || group.pending().len() > MANY * MANY;
        self.log.nodes.len() > MANY || self.groups.len() > MANY || self.groups.values().any(is_large)
    }
}

impl Log {
    pub fn len(&self) -> u64 {
        self.state.length
    }

    pub fn is_empty(&self) -> bool {
        self.state.length == 0
    }

    pub fn state(&self) -> &StreamState {
        &self.state
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// What an entry takes, judged from the first node.
    pub fn first_node_bytes_per_entry(&self) -> usize {
        self.nodes.front().map_or(0, |node| node.listpack.byte_len() / node::live_count(node).max(1) as usize)
    }

    pub(super) fn node_mut(&mut self, index: usize) -> Option<&mut Shared<StreamNode>> {
        self.nodes.get_mut(index)
    }

    /// The number of nodes that start at or before this id.
    fn nodes_up_to(&self, id: StreamId) -> usize {
        self.nodes.partition_point(|node| node.master_id <= id)
    }

    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let first =
            if start > self.state.last_id { self.nodes.len() } else { self.nodes_up_to(start).saturating_sub(1) };
        let entries = self.nodes.range(first..).flat_map(|node| node.entries());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// As [`Log::range`], from the highest id down.
    pub fn range_rev(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let nodes = self.nodes.range(..self.nodes_up_to(end)).rev();
        let entries = nodes.flat_map(move |node| {
            node.entries().take_while(|entry| entry.id <= end).collect::<Vec<_>>().into_iter().rev()
        });
        entries.take_while(move |entry| entry.id >= start)
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.range(id..=id).next()
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.nodes.iter().find_map(|node| node.entries().next())
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.nodes.iter().rev().find_map(|node| node.entries().last())
    }

    /// The entries above this id.
    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        id_after(id).into_iter().flat_map(|start| self.range(start..=MAX_ID))
    }

    /// Adds an entry with an id above the last, and at most [`MAX_ENTRY_BYTES`] of fields and values.
    pub fn append(&mut self, id: StreamId, pairs: &[[&[u8]; 2]], limits: &Limits) {
        let bytes = pairs.as_flattened().iter().map(|text| text.len()).sum();
        if !self.nodes.back().is_some_and(|last| node::has_room(last, bytes, limits)) {
            self.nodes.push_back(Shared::new(node::start(id, pairs)));
        }
        let last = self.nodes.len() - 1;
        node::append(self.nodes[last].make_mut(), id, pairs);
        if self.is_empty() {
            self.state.first_id = id;
        }
        self.state.length += 1;
        self.state.last_id = id;
        self.state.entries_added = MAX_COUNT.min(self.state.entries_added + 1);
    }

    /// Returns whether the entry existed.
    pub fn delete(&mut self, id: StreamId) -> bool {
        if self.get(id).is_none() {
            return false;
        }
        let index = self.nodes_up_to(id) - 1;
        if node::live_count(&self.nodes[index]) == 1 {
            self.nodes.remove(index);
        } else {
            node::delete(self.nodes[index].make_mut(), id..=id, 1);
        }
        self.state.length -= 1;
        self.state.max_deleted_id = self.state.max_deleted_id.max(id);
        if id == self.state.first_id {
            self.refresh_first_id();
        }
        true
    }

    /// Removes the oldest entries, and returns how many.
    pub fn trim(&mut self, threshold: Threshold, precision: Precision) -> u64 {
        let (before, limit) = match precision {
            Precision::Exact => (self.len(), u64::MAX),
            Precision::WholeNodes { limit } => (self.len(), limit),
        };
        let (ids, min_len) = match threshold {
            Threshold::MaxLen(len) => (Some(MIN_ID..=MAX_ID), len),
            Threshold::MinId(id) => (id_before(id).map(|last| MIN_ID..=last), 0),
        };
        let Some(ids) = ids else { return 0 };
        while let Some(first) = self.nodes.front_mut().filter(|first| ids.contains(&first.master_id)) {
            let (live, excess) = (node::live_count(first), self.state.length.saturating_sub(min_len));
            if excess == 0 || before - self.state.length + live > limit {
                break;
            }
            if live <= excess && (*ids.end() == MAX_ID || ids.contains(&node::highest_id(first))) {
                self.nodes.pop_front();
                self.state.length -= live;
                continue;
            }
            if matches!(precision, Precision::Exact) {
                self.state.length -= node::delete(first.make_mut(), ids, excess);
            }
            break;
        }
        if self.len() < before {
            self.refresh_first_id();
        }
        before - self.len()
    }

    fn refresh_first_id(&mut self) {
        self.state.first_id = self.first().map_or(MIN_ID, |entry| entry.id);
    }

    /// Sets the last id, to no less than that of the last entry.
    pub fn set_last_id(&mut self, id: StreamId) {
        self.state.last_id = id;
        self.state.max_deleted_id = self.state.max_deleted_id.min(id);
        // Deleted entries above the id go for good: new entries would stand behind them, out of order.
        self.nodes.truncate(self.nodes_up_to(id));
        if let Some(last) = self.nodes.back_mut().filter(|last| node::highest_id(last) > id) {
            node::truncate(last.make_mut(), id);
        }
    }

    pub fn set_history(&mut self, entries_added: Option<u64>, max_deleted_id: Option<StreamId>) {
        self.state.entries_added = entries_added.unwrap_or(self.state.entries_added);
        self.state.max_deleted_id = max_deleted_id.unwrap_or(self.state.max_deleted_id);
    }

    /// Whether an entry at or above this id may have been deleted.
    fn has_gap_from(&self, id: StreamId) -> bool {
        !self.is_empty() && self.state.max_deleted_id != MIN_ID && id <= self.state.max_deleted_id
    }

    /// How many entries were ever added up to this id, where the counters tell.
    fn added_up_to(&self, id: StreamId) -> Option<u64> {
        let StreamState { length, last_id, first_id, max_deleted_id, entries_added } = self.state;
        if entries_added == 0 || (length == 0 && id <= last_id) {
            return Some(entries_added);
        }
        if id > last_id || (id != MIN_ID && id < max_deleted_id) {
            return None;
        }
        if id == last_id {
            return Some(entries_added);
        }
        let has_gaps = max_deleted_id != MIN_ID && max_deleted_id >= first_id;
        (id <= first_id && !has_gaps).then(|| entries_added - length + u64::from(id == first_id))
    }
}

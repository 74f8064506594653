//! A stream as it was at a snapshot's cut, as the parts of an RDB record or as commands.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use perdure_formats::number::Digits;
use perdure_formats::rdb::{self, StreamNode, StreamState};

use super::pending::{Pending, PendingList};
use super::{IdText, Log, MAX_ID, MIN_ID, StreamId};
use crate::shared::Shared;

const IDS_PER_CLAIM: usize = 64;
/// A pass over a group may gather this many of its pending entries, or an eighth of them if that is more.
const MIN_GATHERED: usize = if cfg!(test) { 4 } else { 64 << 10 };

pub struct FrozenStream {
    log: Log,
    groups: Vec<FrozenGroup>,
}

pub struct FrozenGroup {
    /// The group with no pending entries. Its consumers are in order of name.
    pub outline: rdb::Group,
    pub pending: PendingList,
}

impl FrozenGroup {
    /// Visits each consumer with the number of its pending entries, and those in order.
    ///
    /// They are sorted out for a few consumers at a time, in at most 17 passes, with about a byte of memory for each.
    pub fn by_consumer<E>(
        &self,
        mut visit: impl FnMut(&rdb::Consumer, usize, &mut dyn Iterator<Item = &Pending>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut consumers = self.outline.consumers.as_slice();
        let mut counts = vec![0; consumers.len()];
        self.pending_of(consumers).for_each(|(owner, _)| counts[owner] += 1);
        let (most, mut counts) = (MIN_GATHERED.max(self.pending.len() / 8), counts.as_slice());
        while let Some(consumer) = consumers.first() {
            let mut sum = 0;
            let fits = |&&count: &&usize| {
                sum += count;
                sum <= most
            };
            let taken = counts.iter().take_while(fits).count().max(1);
            let entries = self.pending_of(&consumers[..taken]);
            if taken == 1 {
                visit(consumer, counts[0], &mut entries.map(|(_, pending)| pending).take(counts[0]))?;
            } else {
                let mut lists: Vec<_> = counts[..taken].iter().map(|&count| Vec::with_capacity(count)).collect();
                entries.for_each(|(owner, pending)| lists[owner].push(pending));
                for (consumer, list) in consumers.iter().zip(lists) {
                    visit(consumer, list.len(), &mut list.into_iter())?;
                }
            }
            (consumers, counts) = (&consumers[taken..], &counts[taken..]);
        }
        Ok(())
    }

    /// The pending entries of a run of the consumers, each with the index of its own among them.
    fn pending_of<'a>(&'a self, consumers: &'a [rdb::Consumer]) -> impl Iterator<Item = (usize, &'a Pending)> {
        let find = |name: &[u8]| {
            let is_among = consumers.first()?.name[..] <= *name && *name <= consumers.last()?.name[..];
            is_among.then(|| consumers.partition_point(|other| other.name[..] < *name))
        };
        let (mut last_name, mut owner) = (None, None);
        self.pending.iter().filter_map(move |pending| {
            if !last_name.replace(&pending.consumer).is_some_and(|last| Arc::ptr_eq(last, &pending.consumer)) {
                owner = find(&pending.consumer);
            }
            Some((owner?, pending))
        })
    }

    /// The pending entries that are still in the log, or else those that are not.
    fn pending_where<'a>(&'a self, log: &'a Log, exists: bool) -> impl Iterator<Item = &'a Pending> {
        let first = self.pending.iter().next().map_or(MAX_ID, |pending| pending.id);
        let mut live = log.range(first..=MAX_ID).map(|entry| entry.id).peekable();
        self.pending.iter().filter(move |pending| {
            while live.next_if(|&id| id < pending.id).is_some() {}
            (live.peek() == Some(&pending.id)) == exists
        })
    }
}

impl FrozenStream {
    pub(super) fn new(log: Log, groups: Vec<FrozenGroup>) -> Self {
        Self { log, groups }
    }

    /// The memory that was copied to make this.
    pub fn weight(&self) -> usize {
        let groups = self.groups.iter().map(|group| {
            let consumers = group.outline.consumers.iter().map(|consumer| size_of_val(consumer) + consumer.name.len());
            size_of_val(group) + consumers.sum::<usize>() + group.pending.chunk_count() * size_of::<usize>()
        });
        size_of::<Self>() + self.log.nodes.len() * size_of::<usize>() + groups.sum::<usize>()
    }

    /// Its parts, so that a writer can let go of each when it is through with it.
    pub fn into_parts(self) -> (VecDeque<Shared<StreamNode>>, StreamState, Vec<FrozenGroup>) {
        (self.log.nodes, self.log.state, self.groups)
    }

    /// Commands that build the stream under this key. Equal streams give equal commands, however their entries are
    /// split into nodes; only the times at which consumers were seen are left out.
    pub fn commands<E>(&self, key: &[u8], mut emit: impl FnMut(&[&[u8]]) -> Result<(), E>) -> Result<(), E> {
        // XCLAIM takes only entries that exist. So those that are pending but deleted get stand-ins, which are
        // claimed and trimmed away before the real entries come. An empty stream needs a stand-in to exist at all.
        let mut gone = self.pending_but_deleted();
        let first = gone.next().or(self.log.is_empty().then_some(StreamId { ms: 0, seq: 1 }));
        if let Some(first) = first {
            [first].into_iter().chain(gone).try_for_each(|id| emit(&[b"XADD", key, &IdText::new(id), b"", b""]))?;
            self.create_groups(key, &mut emit)?;
            self.claim(key, false, &mut emit)?;
            emit(&[b"XTRIM", key, b"MAXLEN", b"0"])?;
            emit(&[b"XSETID", key, b"0-0"])?;
        }
        for entry in self.log.range(MIN_ID..=MAX_ID) {
            let id = IdText::new(entry.id);
            let texts: Vec<_> = entry.fields().flat_map(|(field, value)| [field.bytes(), value.bytes()]).collect();
            emit(&[b"XADD", key, &id].into_iter().chain(texts.iter().map(|text| &text[..])).collect::<Vec<_>>())?;
        }
        if first.is_none() {
            self.create_groups(key, &mut emit)?;
        }
        self.claim(key, true, &mut emit)?;
        let state = &self.log.state;
        let (last, max_deleted) = (IdText::new(state.last_id), IdText::new(state.max_deleted_id));
        let added = Digits::unsigned(state.entries_added);
        emit(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &max_deleted])?;
        self.groups.iter().try_for_each(|FrozenGroup { outline: group, .. }| {
            position_command(key, &group.name, group.last_delivered_id, group.entries_read, &mut emit)
        })
    }

    /// In order, and each once.
    fn pending_but_deleted(&self) -> impl Iterator<Item = StreamId> {
        let mut lists: Vec<_> = self.groups.iter().map(|group| group.pending_where(&self.log, false)).collect();
        let mut next_of = move |index: usize| lists[index].next().map(|pending| Reverse((pending.id, index)));
        let mut heads: BinaryHeap<_> = (0..self.groups.len()).filter_map(&mut next_of).collect();
        let merged = std::iter::from_fn(move || {
            let Reverse((id, index)) = heads.pop()?;
            heads.extend(next_of(index));
            Some(id)
        });
        let mut last = None;
        merged.filter(move |&id| last.replace(id) != Some(id))
    }

    fn create_groups<E>(&self, key: &[u8], emit: &mut impl FnMut(&[&[u8]]) -> Result<(), E>) -> Result<(), E> {
        for FrozenGroup { outline: group, .. } in &self.groups {
            emit(&[b"XGROUP", b"CREATE", key, &group.name, b"0"])?;
            for consumer in &group.consumers {
                emit(&[b"XGROUP", b"CREATECONSUMER", key, &group.name, &consumer.name])?;
            }
        }
        Ok(())
    }

    fn claim<E>(&self, key: &[u8], exists: bool, emit: &mut impl FnMut(&[&[u8]]) -> Result<(), E>) -> Result<(), E> {
        self.groups.iter().try_for_each(|group| {
            claim_commands(key, &group.outline.name, group.pending_where(&self.log, exists), &mut *emit)
        })
    }
}

/// The XCLAIM commands that make these entries pending exactly as they are, whenever they run.
pub fn claim_commands<'a, E>(
    key: &[u8],
    group: &[u8],
    entries: impl Iterator<Item = &'a Pending>,
    mut emit: impl FnMut(&[&[u8]]) -> Result<(), E>,
) -> Result<(), E> {
    let delivery = |pending: &'a Pending| (&pending.consumer, pending.delivery_time, pending.delivery_count);
    let mut entries = entries.peekable();
    while let Some(&first) = entries.peek() {
        let alike = std::iter::from_fn(|| entries.next_if(|&next| delivery(next) == delivery(first)));
        let ids: Vec<IdText> = alike.take(IDS_PER_CLAIM).map(|pending| IdText::new(pending.id)).collect();
        let (time, count) = (Digits::new(first.delivery_time), Digits::unsigned(first.delivery_count));
        let mut args: Vec<&[u8]> = vec![b"XCLAIM", key, group, &first.consumer, b"0"];
        args.extend(ids.iter().map(|id| &id[..]));
        args.extend([b"TIME", &time[..], b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"]);
        emit(&args)?;
    }
    Ok(())
}

/// The command that says how far a group has read.
pub fn position_command<T>(
    key: &[u8],
    group: &[u8],
    last_delivered_id: StreamId,
    entries_read: Option<u64>,
    emit: impl FnOnce(&[&[u8]]) -> T,
) -> T {
    let entries_read = entries_read.map_or(Digits::new(-1), Digits::unsigned);
    emit(&[b"XGROUP", b"SETID", key, group, &IdText::new(last_delivered_id), b"ENTRIESREAD", &entries_read])
}

//! A stream as it was at a snapshot's cut, as the parts of an RDB record or as commands.

use std::collections::BTreeSet;

use perdure_formats::number::Digits;
use perdure_formats::rdb::{self, StreamNode, StreamState};

use super::pending::{Pending, PendingList};
use super::{IdText, Log, MAX_ID, MIN_ID, StreamId};

const IDS_PER_CLAIM: usize = 64;

pub struct FrozenStream {
    log: Log,
    groups: Vec<FrozenGroup>,
}

pub(super) struct FrozenGroup {
    /// The group with no pending entries. Its consumers are in order of name.
    pub outline: rdb::Group,
    pub pending: PendingList,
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

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &StreamNode> {
        self.log.nodes.iter().map(|node| &**node)
    }

    pub fn state(&self) -> &StreamState {
        &self.log.state
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = rdb::Group> {
        self.groups.iter().map(|frozen| {
            let mut group = frozen.outline.clone();
            for &Pending { id, ref consumer, delivery_time, delivery_count } in frozen.pending.iter() {
                group.pending.push(rdb::PendingEntry { id, delivery_time_ms: delivery_time, delivery_count });
                let owner = group.consumers.partition_point(|other| other.name[..] < consumer[..]);
                group.consumers[owner].pending.push(id);
            }
            group
        })
    }

    /// Commands that build the stream under this key. Equal streams give equal commands, however their entries are
    /// split into nodes; only the times at which consumers were seen are left out.
    pub fn commands<E>(&self, key: &[u8], mut emit: impl FnMut(&[&[u8]]) -> Result<(), E>) -> Result<(), E> {
        // XCLAIM takes only entries that exist. So those that are pending but deleted get stand-ins, which are
        // claimed and trimmed away before the real entries come. An empty stream needs a stand-in to exist at all.
        let mut gone = self.pending_but_deleted();
        if gone.is_empty() && self.log.is_empty() {
            gone.insert(StreamId { ms: 0, seq: 1 });
        }
        if !gone.is_empty() {
            gone.iter().try_for_each(|&id| emit(&[b"XADD", key, &IdText::new(id), b"", b""]))?;
            self.create_groups(key, &mut emit)?;
            self.claim(key, |id| gone.contains(id), &mut emit)?;
            emit(&[b"XTRIM", key, b"MAXLEN", b"0"])?;
            emit(&[b"XSETID", key, b"0-0"])?;
        }
        for entry in self.log.range(MIN_ID..=MAX_ID) {
            let id = IdText::new(entry.id);
            let texts: Vec<_> = entry.fields().flat_map(|(field, value)| [field.bytes(), value.bytes()]).collect();
            emit(&[b"XADD", key, &id].into_iter().chain(texts.iter().map(|text| &text[..])).collect::<Vec<_>>())?;
        }
        if gone.is_empty() {
            self.create_groups(key, &mut emit)?;
        }
        self.claim(key, |id| !gone.contains(id), &mut emit)?;
        let state = self.state();
        let (last, max_deleted) = (IdText::new(state.last_id), IdText::new(state.max_deleted_id));
        let added = Digits::unsigned(state.entries_added);
        emit(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &max_deleted])?;
        self.groups.iter().try_for_each(|FrozenGroup { outline: group, .. }| {
            position_command(key, &group.name, group.last_delivered_id, group.entries_read, &mut emit)
        })
    }

    fn pending_but_deleted(&self) -> BTreeSet<StreamId> {
        let mut gone = BTreeSet::new();
        for group in &self.groups {
            let first = group.pending.iter().next().map_or(MAX_ID, |pending| pending.id);
            let mut live = self.log.range(first..=MAX_ID).map(|entry| entry.id).peekable();
            for pending in group.pending.iter() {
                while live.next_if(|&id| id < pending.id).is_some() {}
                if live.peek() != Some(&pending.id) {
                    gone.insert(pending.id);
                }
            }
        }
        gone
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

    fn claim<E>(
        &self,
        key: &[u8],
        is_wanted: impl Fn(&StreamId) -> bool,
        emit: &mut impl FnMut(&[&[u8]]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.groups.iter().try_for_each(|group| {
            let entries = group.pending.iter().filter(|pending| is_wanted(&pending.id));
            claim_commands(key, &group.outline.name, entries, &mut *emit)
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

//! A large sorted set: a table from member to score, and the order of the members beside it.
//!
//! The order holds no member, only a handle that finds its entry: the table's cursor at its hash, and a serial number
//! that tells apart members with the same cursor. The number is kept in the entry's access field, which members have no
//! other use for. So a member is stored once, and the table is free to move entries, or copy them for a snapshot.

use std::cell::OnceCell;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use perdure_formats::resp::{ReplyBuffer, Source};

use super::tree::{LEAF_ITEMS, Tree};
use super::{WriteMember, score_entry, score_of, scored, sorted};
use crate::reply::STEP_BYTES;
use crate::room;
use crate::table::{Cursor, Entry, KeyHash, LentTable, Position, Table};
use crate::types::list::End;
use crate::types::members::{Filling, table_memory_usage, table_of};

const SERIAL_BITS: u32 = 16;

#[derive(Clone, Copy, Default)]
struct Slot {
    score: f64,
    handle: u64,
}

impl Slot {
    /// The slot of an entry that was just added to the table.
    #[inline]
    fn assign(table: &Table, hash: KeyHash, added: Position) -> Self {
        let cursor = Cursor::of(hash);
        let others = table.positions_at(cursor).filter(|&position| position != added);
        let is_free = |serial: &u16| others.clone().all(|other| table.at(other).access() != u32::from(*serial));
        let serial = (0..=u16::MAX).find(is_free).expect("a keyed hash does not collide 65,536 times");
        table.at(added).set_access(serial.into());
        Self { score: score_of(table.at(added)), handle: cursor.0 << SERIAL_BITS | u64::from(serial) }
    }

    #[inline]
    fn position(self, table: &Table) -> Position {
        let mut candidates = table.positions_at(cursor_of(self.handle));
        let is_alone = candidates.len() == 1;
        let found = candidates.find(|&position| is_alone || is_meant(self.handle, table.at(position)));
        found.expect("the order matches the table")
    }

    #[inline]
    fn member(self, table: &Table) -> &[u8] {
        table.at(self.position(table)).key()
    }
}

#[inline]
fn cursor_of(handle: u64) -> Cursor {
    Cursor(handle >> SERIAL_BITS)
}

#[inline]
fn is_meant(handle: u64, entry: &Entry) -> bool {
    entry.access() == u32::from(handle as u16) && Cursor::of(KeyHash::of(entry.key())) == cursor_of(handle)
}

/// The rest of a long reply.
struct Rest<F> {
    table: LentTable,
    /// From the last to be written to the next.
    handles: Vec<u64>,
    write: F,
}

impl<F: WriteMember> Source for Rest<F> {
    fn write_next(&mut self, reply: &mut ReplyBuffer) -> bool {
        let end = reply.len() + STEP_BYTES;
        while reply.len() < end
            && let Some(handle) = self.handles.pop()
        {
            let entry = self.table.entries_at(cursor_of(handle)).find(|entry| is_meant(handle, entry));
            (self.write)(reply, scored(entry.expect("the order matched the table")));
        }
        !self.handles.is_empty()
    }

    fn memory(&self) -> usize {
        self.table.memory() + self.handles.capacity() * size_of::<u64>()
    }

    fn pinned(&self) -> usize {
        self.table.pinned()
    }
}

#[derive(Clone)]
pub(super) struct Indexed {
    table: Table,
    order: Tree<Slot>,
}

impl Indexed {
    /// From entries in order of score and member. None if a member comes twice.
    pub(super) fn from_sorted(entries: Vec<Entry>) -> Option<Self> {
        let mut slots = Vec::with_capacity(entries.len());
        let table = table_of(entries, |table, hash, added| slots.push(Slot::assign(table, hash, added)))?;
        Some(Self { table, order: Tree::from_slice(&slots) })
    }

    pub(super) fn table(&self) -> &Table {
        &self.table
    }

    pub(super) fn table_mut(&mut self) -> &mut Table {
        &mut self.table
    }

    /// See [`super::SortedSet::write`].
    #[inline]
    pub(super) fn write(&self, ranks: Range<usize>, from: End, reply: &mut ReplyBuffer, write: impl WriteMember) {
        let (mut left, mut slots) = (ranks.len(), self.order.range(ranks));
        // Lending takes a step for each part of the table, which a few members are not worth.
        while !(reply.is_long() && left > self.table.part_count() && room::has(left * size_of::<u64>())) {
            let Some(slot) = (if from == End::Head { slots.next() } else { slots.next_back() }) else { return };
            write(reply, (slot.member(&self.table).into(), slot.score));
            left -= 1;
        }
        let mut handles = Vec::with_capacity(left);
        handles.extend(slots.map(|slot| slot.handle));
        if from == End::Head {
            handles.reverse();
        }
        reply.source(Rest { table: self.table.lend(), handles, write }, left * self.table.typical_entry_bytes());
    }

    /// How many members come before this one, present or not, at this score.
    #[inline]
    pub(super) fn rank_at(&self, member: &[u8], score: f64) -> usize {
        self.order
            .partition_point(|slot| slot.score < score || slot.score == score && slot.member(&self.table) < member)
    }

    pub(super) fn count_scores(&self, is_before: impl Fn(f64) -> bool) -> usize {
        self.order.partition_point(|slot| is_before(slot.score))
    }

    pub(super) fn count_members(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.order.partition_point(|slot| is_before(slot.member(&self.table)))
    }

    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (&[u8], f64)> {
        self.order.range(ranks).map(|slot| (slot.member(&self.table), slot.score))
    }

    /// See [`super::SortedSet::update`].
    #[inline]
    pub(super) fn update(&mut self, member: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let hash = KeyHash::of(member);
        let found = self.table.find(hash, member).map(|position| (position, score_of(self.table.at(position))));
        let Some(score) = decide(found.map(|(_, old)| old)) else { return };
        let position = match found {
            Some((_, old)) if old == score => return,
            Some((position, old)) => {
                self.unlist(member, old);
                self.table.at_mut(position).set_bytes(&score.to_le_bytes());
                position
            }
            None => self.table.insert(hash, score_entry(member, score)),
        };
        self.order.insert(self.rank_at(member, score), Slot::assign(&self.table, hash, position));
    }

    fn unlist(&mut self, member: &[u8], score: f64) {
        let rank = self.rank_at(member, score);
        self.order.remove(rank..rank + 1);
    }

    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Some(position) = self.table.find(KeyHash::of(member), member) else { return false };
        self.unlist(member, score_of(self.table.at(position)));
        self.table.remove(position);
        true
    }

    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        for slot in self.order.range(ranks.clone()) {
            self.table.remove(slot.position(&self.table));
        }
        self.order.remove(ranks);
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        size_of::<Tree<Slot>>()
            + self.table.len() * size_of::<Slot>() * 9 / 8
            + table_memory_usage(&self.table, samples)
    }
}

/// A sorted set that comes from a file a run at a time, in any order.
///
/// Each run is sorted by itself and kept in blocks of the size of a leaf, so the merge builds the order in the memory
/// that it frees.
pub(crate) struct Runs {
    filling: Filling,
    runs: Vec<Vec<Vec<Slot>>>,
}

impl Runs {
    pub(crate) fn new(stated: usize) -> Self {
        Self { filling: Filling::new(stated), runs: Vec::new() }
    }

    /// Takes each score with its [`score_entry`]. None if a member comes twice.
    pub(crate) fn add(&mut self, entries: Vec<(f64, Entry)>) -> Option<()> {
        let mut slots = Vec::with_capacity(entries.len());
        self.filling.add(sorted(entries), |table, hash, added| slots.push(Slot::assign(table, hash, added)))?;
        self.runs.push(slots.chunks(LEAF_ITEMS).map(<[Slot]>::to_vec).collect());
        Some(())
    }

    pub(super) fn merge(self) -> Indexed {
        let table = self.filling.table;
        let mut runs: Vec<_> = self.runs.into_iter().map(|blocks| blocks.into_iter().flatten()).collect();
        let run_count = runs.len();
        let mut next_of =
            |run: usize| runs[run].next().map(|slot| Head { slot, run, table: &table, member: OnceCell::new() });
        let mut heads: BinaryHeap<_> = (0..run_count).filter_map(&mut next_of).collect();
        let slots = std::iter::from_fn(|| {
            let mut first = heads.peek_mut()?;
            Some(match next_of(first.run) {
                Some(next) => std::mem::replace(&mut *first, next).slot,
                None => PeekMut::pop(first).slot,
            })
        });
        Indexed { order: Tree::from_items(slots, table.len()), table }
    }
}

/// The next slot of a run. The earliest is the greatest, as a heap wants it.
struct Head<'a> {
    slot: Slot,
    run: usize,
    table: &'a Table,
    /// Looked up only if scores are equal.
    member: OnceCell<&'a [u8]>,
}

impl Ord for Head<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let member = |head: &Self| *head.member.get_or_init(|| head.slot.member(head.table));
        let by_score = other.slot.score.partial_cmp(&self.slot.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| member(other).cmp(member(self)))
    }
}

impl PartialOrd for Head<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Head<'_> {}

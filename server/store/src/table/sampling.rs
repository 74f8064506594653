//! Samples for eviction, which cost the same however few of the entries have an expiry.
//!
//! The table knows which segments have such entries, and each segment knows in which of its zones they are.

use super::{Entry, Table};
use crate::Random;

/// The indexes of the bits that are set, lowest first.
pub(super) fn set_bits(mut bits: u64) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        let index = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(index)
    })
}

/// A set of segments' indexes. It takes no memory until one is added.
#[derive(Clone, Default)]
pub(super) struct SegmentSet(Box<[u64]>);

impl SegmentSet {
    #[inline]
    pub(super) fn set(&mut self, index: usize, is_member: bool) {
        if is_member && index / 64 >= self.0.len() {
            self.grow(index / 64 + 1);
        }
        if let Some(word) = self.0.get_mut(index / 64) {
            *word = *word & !(1 << (index % 64)) | u64::from(is_member) << (index % 64);
        }
    }

    #[cold]
    fn grow(&mut self, words: usize) {
        self.0 = self.0.iter().copied().chain(std::iter::repeat(0)).take(words).collect();
    }

    /// The members from this index on.
    fn from(&self, first: usize) -> impl Iterator<Item = usize> {
        let words = self.0.iter().enumerate().skip(first / 64);
        words.flat_map(move |(at, &word)| {
            let wanted = if at == first / 64 { u64::MAX << (first % 64) } else { u64::MAX };
            set_bits(word & wanted).map(move |bit| at * 64 + bit as usize)
        })
    }
}

impl Table {
    /// Call after a change that may have given a segment its first entry with an expiry, or taken its last.
    #[inline]
    pub(super) fn review_segment(&mut self, index: usize) {
        self.with_expiring.set(index, self.segments.get(index).is_some_and(|segment| segment.has_expiring()));
    }

    /// The entries that have an expiry, in no particular order.
    pub fn expiring_entries(&self) -> impl Iterator<Item = &Entry> {
        self.with_expiring.from(0).flat_map(|index| self.segments[index].expiring(0))
    }

    /// Adds up to `count` entries from a random place, which in hash order are a fair sample, and prefetches them.
    pub fn sample<'a>(&'a self, random: &mut Random, count: usize, only_expiring: bool, sample: &mut Vec<&'a Entry>) {
        let count = count.min(if only_expiring { self.expiring } else { self.len });
        if count == 0 {
            return;
        }
        let first = self.segment_index(random.u64(..));
        let add = |entry: &'a Entry| {
            entry.prefetch();
            sample.push(entry);
        };
        // A zone is read from its start, which would favour its first entries if it had many.
        if only_expiring && self.expiring < self.len / 16 {
            let (indexes, zone) = (self.with_expiring.from(first).chain(self.with_expiring.from(0)), random.u32(..));
            return indexes.flat_map(|index| self.segments[index].expiring(zone)).take(count).for_each(add);
        }
        let (before, after) = self.segments[first].slots.split_at(random.usize(..=self.segments[first].slots.len()));
        let others = self.segments[first + 1..].iter().chain(&self.segments[..first]);
        let slots = after.iter().chain(before).chain(others.flat_map(|segment| &segment.slots));
        slots.flatten().filter(|entry| !only_expiring || entry.has_expiry()).take(count).for_each(add);
    }
}

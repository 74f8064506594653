//! One small part of a table: the entries whose hashes start with the same bits.
//!
//! An entry's tag is the 16 bits of its hash that follow the prefix. Slots are sorted by tag, and each entry stands at
//! its tag's *home* slot or behind it, with no gap between. So a search ends at the first gap or greater tag, and a
//! resize needs only the tags.

use std::ops::Range;

use super::entry::Entry;
use super::hash::KeyHash;
use super::sampling::set_bits;
use crate::UnixMs;
use crate::allocator::footprint;
use crate::prefetch::prefetch;
use crate::shared::{Chunk, Shared};
use crate::types::Object;

/// A segment is split at between this many entries and half as many again.
pub(super) const MAX_ENTRIES: usize = 1024;
/// Slots after the last home, for entries pushed past it.
const OVERFLOW: usize = 4;
/// A tag's leading bits are its *zone*, of which there are as many as `Segment::expiring_zones` has bits.
const ZONE_SHIFT: u32 = u16::BITS - u32::BITS.ilog2();

#[derive(Clone)]
pub(super) struct Segment {
    pub(super) slots: Box<[Option<Entry>]>,
    /// The leading hash bits that all entries share, left-aligned; `depth` says how many.
    pub(super) prefix: u64,
    pub(super) depth: u8,
    homes: u32,
    len: u32,
    /// A bit for each zone that has an entry with an expiry.
    expiring_zones: u32,
    /// No entry has an earlier deadline.
    pub(super) earliest: UnixMs,
}

impl Segment {
    pub(super) fn with_capacity(prefix: u64, depth: u8, capacity: usize) -> Self {
        let slots = Box::default();
        let mut segment = Self { slots, prefix, depth, homes: 0, len: 0, expiring_zones: 0, earliest: UnixMs::MAX };
        if capacity > 0 {
            segment.fill(capacity, std::iter::empty());
        }
        segment
    }

    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    /// Segments fill up at one pace. With one limit for all, they would split at the same time.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.len() >= MAX_ENTRIES + (((self.prefix >> 48) as usize * (MAX_ENTRIES / 2)) >> 16)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.slots.iter().flatten()
    }

    #[inline]
    fn tag(&self, hash: u64) -> u16 {
        (hash << self.depth >> 48) as u16
    }

    #[inline]
    fn home(&self, tag: u16) -> usize {
        (usize::from(tag) * self.homes as usize) >> 16
    }

    /// The first slot that holds no entry with a smaller tag, from the tag's home on.
    #[inline]
    fn lower_bound(&self, tag: u16) -> usize {
        let mut slot = self.home(tag);
        while matches!(self.slots.get(slot), Some(Some(entry)) if entry.tag() < tag) {
            slot += 1;
        }
        slot
    }

    #[inline]
    pub(super) fn find(&self, hash: KeyHash, key: &[u8]) -> Option<usize> {
        let tag = self.tag(hash.0);
        let mut slot = self.lower_bound(tag);
        loop {
            let entry = self.slots.get(slot)?.as_ref().filter(|entry| entry.tag() == tag)?;
            if entry.key() == key {
                return Some(slot);
            }
            slot += 1;
        }
    }

    #[inline]
    pub(super) fn slots_tagged_as(&self, hash: u64) -> Range<usize> {
        let tag = self.tag(hash);
        let first = self.lower_bound(tag);
        let is_tagged = |slot: &&Option<Entry>| slot.as_ref().is_some_and(|entry| entry.tag() == tag);
        first..first + self.slots.iter().skip(first).take_while(is_tagged).count()
    }

    #[inline]
    pub(super) fn prefetch_slot(&self, hash: KeyHash) {
        let home = self.slots.as_ptr().wrapping_add(self.home(self.tag(hash.0)));
        prefetch(home);
        prefetch(home.wrapping_add(8));
    }

    #[inline]
    pub(super) fn prefetch_entry(&self, hash: KeyHash) {
        let tag = self.tag(hash.0);
        if let Some(Some(entry)) = self.slots.get(self.lower_bound(tag))
            && entry.tag() == tag
        {
            entry.prefetch();
        }
    }

    /// Adds an entry whose key is absent, and returns its slot.
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> usize {
        if (self.len + 1) * 8 > self.homes * 7 {
            self.resize(self.len() + 1);
        }
        self.len += 1;
        self.record_deadline(entry.deadline());
        entry.set_tag(self.tag(hash.0));
        self.expiring_zones |= zone_bit(&entry);
        let slot = self.lower_bound(entry.tag());
        let mut carried = Some(entry);
        for next in &mut self.slots[slot..] {
            std::mem::swap(next, &mut carried);
            if carried.is_none() {
                return slot;
            }
        }
        let mut slots = std::mem::take(&mut self.slots).into_vec();
        slots.reserve_exact(OVERFLOW);
        slots.push(carried);
        slots.resize_with(slots.len() + OVERFLOW - 1, || None);
        self.slots = slots.into();
        slot
    }

    pub(super) fn remove(&mut self, mut slot: usize) -> Entry {
        let removed = self.slots[slot].take().expect("the position of an entry");
        while matches!(self.slots.get(slot + 1), Some(Some(next)) if self.home(next.tag()) <= slot) {
            self.slots.swap(slot, slot + 1);
            slot += 1;
        }
        self.len -= 1;
        if self.len * 3 + 8 < self.homes {
            self.resize(self.len());
        } else if removed.has_expiry() {
            self.review_zone(removed.tag());
        }
        removed
    }

    /// Call after an entry with this tag has gained or lost an expiry.
    pub(super) fn review_zone(&mut self, tag: u16) {
        let zone = u32::from(tag >> ZONE_SHIFT);
        let has_any = self.expiring_in(zone).next().is_some();
        self.expiring_zones = self.expiring_zones & !(1 << zone) | u32::from(has_any) << zone;
    }

    fn expiring_in(&self, zone: u32) -> impl Iterator<Item = &Entry> {
        let first = (zone << ZONE_SHIFT) as u16;
        let last = first | ((1 << ZONE_SHIFT) - 1);
        let entries = self.slots[self.lower_bound(first)..].iter().flatten();
        entries.take_while(move |entry| entry.tag() <= last).filter(|entry| entry.has_expiry())
    }

    pub(super) fn has_expiring(&self) -> bool {
        self.expiring_zones != 0
    }

    /// The entries with an expiry, once round from any zone on. Zones that have none are not read.
    pub(super) fn expiring(&self, from: u32) -> impl Iterator<Item = &Entry> {
        let zones = set_bits(self.expiring_zones.rotate_right(from).into());
        zones.flat_map(move |zone| self.expiring_in(from.wrapping_add(zone) % u32::BITS))
    }

    #[inline]
    pub(super) fn record_deadline(&mut self, deadline: Option<UnixMs>) {
        self.earliest = self.earliest.min(deadline.unwrap_or(UnixMs::MAX));
    }

    pub(super) fn take_entries(&mut self) -> impl Iterator<Item = Entry> + use<> {
        std::mem::take(&mut self.slots).into_iter().flatten()
    }

    /// Leaves alone a segment that is within chance of its fair share.
    pub(super) fn shrink_to_fit(&mut self) {
        if self.len * 8 / 5 + 2 < self.homes {
            self.resize(self.len());
        }
    }

    fn resize(&mut self, capacity: usize) {
        let entries = self.take_entries();
        self.fill(capacity, entries);
    }

    /// Lays out entries that are sorted by tag, in new slots that `capacity` entries fill to five sixths at most.
    ///
    /// The slots take all of their allocation's size class.
    fn fill(&mut self, capacity: usize, entries: impl Iterator<Item = Entry>) {
        let overflow = OVERFLOW + capacity / 48;
        let size = footprint((capacity * 6 / 5 + 2 + overflow) * size_of::<Entry>()) / size_of::<Entry>();
        (self.homes, self.len, self.expiring_zones) = ((size - overflow) as u32, 0, 0);
        let mut slots: Vec<Option<Entry>> = Vec::with_capacity(size);
        slots.resize_with(size, || None);
        let mut next = 0;
        for entry in entries {
            next = next.max(self.home(entry.tag()));
            self.expiring_zones |= zone_bit(&entry);
            match slots.get_mut(next) {
                Some(slot) => *slot = Some(entry),
                None => slots.push(Some(entry)),
            }
            next += 1;
            self.len += 1;
        }
        self.slots = slots.into();
    }

    /// Keeps the entries whose next hash bit is 0, and returns a segment with the others.
    pub(super) fn split(&mut self) -> Self {
        self.entries().for_each(Entry::prefetch);
        let mut low: Vec<Entry> = self.take_entries().collect();
        let mut high = low.split_off(low.partition_point(|entry| entry.tag() < 0x8000));
        self.depth += 1;
        let mut sibling = Self::with_capacity(self.prefix | 1 << (64 - self.depth), self.depth, 0);
        sibling.earliest = self.earliest;
        for entries in [&mut low, &mut high] {
            entries.iter_mut().for_each(|entry| entry.set_tag(self.tag(KeyHash::of(entry.key()).0)));
            entries.sort_by_key(Entry::tag);
        }
        self.fill(low.len(), low.into_iter());
        sibling.fill(high.len(), high.into_iter());
        sibling
    }

    /// Undoes [`Segment::split`].
    pub(super) fn merge(&mut self, high: &mut Self) {
        let retag = |bit: u16| {
            move |mut entry: Entry| {
                entry.set_tag(bit | entry.tag() >> 1);
                entry
            }
        };
        let entries = self.take_entries().map(retag(0)).chain(high.take_entries().map(retag(0x8000)));
        self.depth -= 1;
        self.earliest = self.earliest.min(high.earliest);
        self.fill(self.len() + high.len(), entries);
    }

    /// The slots of about `count` entries from this hash on, and the hash that the rest of the table starts at.
    pub(super) fn span(&self, from: u64, count: usize) -> (Range<usize>, Option<u64>) {
        let start = self.lower_bound(self.tag(from));
        let (mut seen, mut last_tag) = (0, None);
        for (slot, entry) in self.slots.iter().enumerate().skip(start) {
            let Some(entry) = entry else { continue };
            if seen >= count.max(1) && last_tag != Some(entry.tag()) {
                return (start..slot, Some(self.prefix | u64::from(entry.tag()) << (48 - self.depth)));
            }
            (seen, last_tag) = (seen + 1, Some(entry.tag()));
        }
        (start..self.slots.len(), (self.prefix | u64::MAX >> self.depth).checked_add(1))
    }
}

/// The entry's part of `Segment::expiring_zones`.
#[inline]
fn zone_bit(entry: &Entry) -> u32 {
    u32::from(entry.has_expiry()) << (entry.tag() >> ZONE_SHIFT)
}

impl Chunk for Segment {
    fn copy_for_write(&self) -> Self {
        self.entries().for_each(Entry::prefetch);
        Self { slots: self.slots.iter().map(|slot| slot.as_ref().map(Entry::copy_for_write)).collect(), ..*self }
    }

    fn bytes(&self) -> usize {
        size_of_val(&*self.slots) + self.entries().map(Entry::size).sum::<usize>()
    }

    fn visit_strings(&self, mut visit: impl FnMut(&Shared<Vec<u8>>)) {
        for object in self.entries().filter_map(Entry::object) {
            if let Object::String(bytes) = object {
                visit(bytes);
            }
        }
    }
}

//! The hash table behind the keyspace and behind large hashes, sets and sorted sets.
//!
//! A directory maps the leading bits of a hash to a small segment. Segments grow, split and merge one at a time, so no
//! operation rehashes the whole table. Entries stand in hash order, which makes a hash a cursor that stays valid
//! whatever happens to the table.

mod entry;
mod frozen;
mod hash;
mod lent;
mod relocation;
mod sampling;
mod segment;
mod value;

pub use entry::Entry;
pub use frozen::FrozenTable;
use frozen::Loan;
pub use hash::{KeyHash, set_hash_key};
pub(crate) use lent::LentTable;
use sampling::SegmentSet;
use segment::{MAX_ENTRIES, Segment};
pub use value::Value;

use crate::prefetch::prefetch;
use crate::shared::Shared;
use crate::{Random, UnixMs};

/// A cursor holds 48 bits of a hash: the directory's and a tag.
const MAX_DEPTH: u8 = 32;

/// Where an entry is. Valid until an entry is added or removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    segment: usize,
    slot: usize,
}

/// A place in hash order, as SCAN shows it: 0 is the start, and all values stay exact in a double.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor(pub u64);

impl Cursor {
    /// The place of the keys with this hash.
    #[inline]
    pub(crate) fn of(hash: KeyHash) -> Self {
        Self::at(hash.0)
    }

    fn hash(self) -> u64 {
        self.0 << 16
    }

    fn at(hash: u64) -> Self {
        Self(hash >> 16)
    }
}

#[derive(Clone)]
pub struct Table {
    /// For each value of the leading `depth` bits, an index into `segments`.
    directory: Vec<u32>,
    depth: u8,
    segments: Vec<Shared<Segment>>,
    loan: Loan,
    len: usize,
    expiring: usize,
    /// The segments that have an entry with an expiry.
    with_expiring: SegmentSet,
}

impl Default for Table {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl Table {
    /// A table that takes this many entries with hardly a resize.
    pub fn with_capacity(capacity: usize) -> Self {
        Self::with_room(capacity, capacity)
    }

    /// A table with the segments for `capacity` entries, and for now the slots for `room` of them.
    fn with_room(capacity: usize, room: usize) -> Self {
        let count = capacity.div_ceil(MAX_ENTRIES * 7 / 8).next_power_of_two();
        let depth = count.ilog2() as u8;
        let segment = |index| Segment::with_capacity(shift_left(index, 64 - depth), depth, room / count);
        let segments = (0..count as u64).map(segment).map(Shared::new).collect();
        let (directory, with_expiring) = ((0..count as u32).collect(), SegmentSet::default());
        Self { directory, depth, segments, loan: Loan::default(), len: 0, expiring: 0, with_expiring }
    }

    /// Lays all entries out anew, with room for `capacity`. It takes time in proportion to the table, so it is for loading.
    pub fn reserve(&mut self, capacity: usize) {
        self.reserve_in_part(capacity, capacity);
    }

    /// As [`Table::reserve`], for a capacity that is a guess: beyond `room`, segments grow as entries come, but do not split.
    pub fn reserve_in_part(&mut self, capacity: usize, room: usize) {
        let mut old = std::mem::replace(self, Self::with_room(capacity.max(self.len), room.max(self.len)));
        for index in 0..old.segments.len() {
            let segment = old.segment_mut(index);
            segment.entries().for_each(Entry::prefetch);
            segment.take_entries().for_each(|entry| _ = self.insert(KeyHash::of(entry.key()), entry));
        }
    }

    /// Gives back the room that was reserved and not used.
    pub fn shrink_to_fit(&mut self) {
        (0..self.segments.len()).for_each(|index| self.segment_mut(index).shrink_to_fit());
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many entries have an expiry.
    pub fn expiring(&self) -> usize {
        self.expiring
    }

    #[inline]
    fn directory_index(&self, hash: u64) -> usize {
        directory_index(hash, self.depth)
    }

    #[inline]
    fn segment_index(&self, hash: u64) -> usize {
        self.directory[self.directory_index(hash)] as usize
    }

    #[inline]
    fn segment_mut(&mut self, index: usize) -> &mut Segment {
        let segment = &mut self.segments[index];
        if !segment.is_unique() {
            self.loan.take_back(segment, index);
        }
        segment.make_mut()
    }

    #[inline]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<Position> {
        let segment = self.segment_index(hash.0);
        self.segments[segment].find(hash, key).map(|slot| Position { segment, slot })
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&Entry> {
        self.find(KeyHash::of(key), key).map(|position| self.at(position))
    }

    /// The entries whose hashes have this cursor, and now and then a neighbour. Reads no entry.
    #[inline]
    pub(crate) fn positions_at(&self, cursor: Cursor) -> impl ExactSizeIterator<Item = Position> + Clone + use<> {
        let segment = self.segment_index(cursor.hash());
        self.segments[segment].slots_tagged_as(cursor.hash()).map(move |slot| Position { segment, slot })
    }

    #[inline]
    pub fn at(&self, position: Position) -> &Entry {
        self.segments[position.segment].slots[position.slot].as_ref().expect("the position of an entry")
    }

    /// The entry, for changing its value. Use [`Table::replace`] and [`Table::set_expiry`] for anything else.
    #[inline]
    pub fn at_mut(&mut self, position: Position) -> &mut Entry {
        self.segment_mut(position.segment).slots[position.slot].as_mut().expect("the position of an entry")
    }

    /// Adds an entry whose key is absent. `hash` is that key's.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, entry: Entry) -> Position {
        let mut segment = self.segment_index(hash.0);
        if self.segments[segment].is_full() && self.segments[segment].depth < MAX_DEPTH {
            self.split(segment);
            segment = self.segment_index(hash.0);
        }
        self.len += 1;
        if entry.has_expiry() {
            self.expiring += 1;
            self.with_expiring.set(segment, true);
        }
        Position { segment, slot: self.segment_mut(segment).insert(hash, entry) }
    }

    /// Puts an entry with the same key in another's place, and returns that one.
    #[inline]
    pub fn replace(&mut self, position: Position, entry: Entry) -> Entry {
        let old = self.at_mut(position).replace(entry);
        self.record_expiry(position, old.has_expiry());
        old
    }

    pub fn set_expiry(&mut self, position: Position, expiry: Option<UnixMs>) {
        let had_expiry = self.at(position).has_expiry();
        self.at_mut(position).set_expiry(expiry);
        self.record_expiry(position, had_expiry);
    }

    /// Call after an entry's expiry may have changed.
    #[inline]
    fn record_expiry(&mut self, position: Position, had_expiry: bool) {
        let (has_expiry, tag) = (self.at(position).has_expiry(), self.at(position).tag());
        if has_expiry != had_expiry {
            self.expiring = self.expiring + usize::from(has_expiry) - usize::from(had_expiry);
            self.segment_mut(position.segment).review_zone(tag);
            self.review_segment(position.segment);
        }
        self.record_deadline(position);
    }

    /// Tells the table that the entry's [`Entry::deadline`] may have become earlier.
    #[inline]
    pub fn record_deadline(&mut self, position: Position) {
        if let deadline @ Some(_) = self.at(position).deadline() {
            self.segment_mut(position.segment).record_deadline(deadline);
        }
    }

    pub fn remove(&mut self, position: Position) -> Entry {
        let entry = self.segment_mut(position.segment).remove(position.slot);
        self.len -= 1;
        if entry.has_expiry() {
            self.expiring -= 1;
            self.review_segment(position.segment);
        }
        self.merge_while_sparse(position.segment);
        entry
    }

    /// Removes the entry with this key.
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        self.find(KeyHash::of(key), key).map(|position| self.remove(position))
    }

    /// Points the directory at this segment, for all hashes with its prefix.
    fn register(&mut self, index: usize) {
        let segment = &self.segments[index];
        let first = self.directory_index(segment.prefix);
        self.directory[first..first + (1 << (self.depth - segment.depth))].fill(index as u32);
        self.review_segment(index);
    }

    #[cold]
    fn split(&mut self, index: usize) {
        if self.segments[index].depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
        }
        let sibling = self.segment_mut(index).split();
        self.segments.push(Shared::new(sibling));
        self.register(self.segments.len() - 1);
        self.review_segment(index);
    }

    fn merge_while_sparse(&mut self, mut index: usize) {
        while self.segments[index].depth > 0 && self.segments[index].len() <= MAX_ENTRIES / 4 {
            let (prefix, depth) = (self.segments[index].prefix, self.segments[index].depth);
            let bit = 1 << (64 - depth);
            let (low, high) = (self.segment_index(prefix & !bit), self.segment_index(prefix | bit));
            let (a, b) = (&self.segments[low], &self.segments[high]);
            if a.depth != b.depth || a.len() + b.len() > MAX_ENTRIES / 2 {
                return;
            }
            let mut removed = std::mem::replace(self.segment_mut(high), Segment::with_capacity(0, 0, 0));
            self.segments.swap_remove(high);
            self.review_segment(self.segments.len());
            if high < self.segments.len() {
                self.register(high);
            }
            index = self.segment_index(prefix & !bit);
            self.segment_mut(index).merge(&mut removed);
            self.register(index);
            let is_oversized = self.directory.len() >= 2 * self.segments.len();
            if is_oversized && self.directory.chunks(2).all(|pair| pair[0] == pair[1]) {
                self.directory = self.directory.iter().step_by(2).copied().collect();
                self.segments.shrink_to(self.directory.len());
                self.depth -= 1;
            }
        }
    }

    /// Starts loading the slots where these hashes would be, and their entries.
    ///
    /// Each look-up is a chain of cache misses. Taking one link of all chains at a time lets the misses overlap.
    #[inline]
    pub fn prefetch(&self, hashes: &[KeyHash]) {
        self.prefetch_slots(hashes);
        hashes.iter().for_each(|&hash| self.segment_of(hash).prefetch_entry(hash));
    }

    /// As [`Table::prefetch`], for keys that are expected to be absent.
    #[inline]
    pub fn prefetch_slots(&self, hashes: &[KeyHash]) {
        hashes.iter().for_each(|&hash| prefetch(std::ptr::from_ref::<Segment>(self.segment_of(hash))));
        hashes.iter().for_each(|&hash| self.segment_of(hash).prefetch_slot(hash));
    }

    #[inline]
    fn segment_of(&self, hash: KeyHash) -> &Segment {
        &self.segments[self.segment_index(hash.0)]
    }

    /// All entries, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.segments.iter().flat_map(|segment| segment.entries())
    }

    /// Visits about `count` entries from the cursor on, and returns the next cursor unless the table has ended.
    ///
    /// An entry that stays in the table is visited at least once by a whole scan; twice only if the table shrank.
    pub fn scan<'a>(&'a self, mut cursor: Cursor, count: usize, mut visit: impl FnMut(&'a Entry)) -> Option<Cursor> {
        let mut seen = 0;
        loop {
            let segment = &self.segments[self.segment_index(cursor.hash())];
            let (slots, next) = segment.span(cursor.hash(), count - seen);
            let entries = segment.slots[slots].iter().flatten();
            entries.clone().for_each(Entry::prefetch);
            seen += entries.map(&mut visit).count();
            cursor = Cursor::at(next?);
            if seen >= count {
                return Some(cursor);
            }
        }
    }

    /// The slots of at most about `count` entries from the cursor on, and the next cursor.
    pub(crate) fn span_mut(&mut self, cursor: Cursor, count: usize) -> (&mut [Option<Entry>], Option<Cursor>) {
        let index = self.segment_index(cursor.hash());
        let segment = self.segment_mut(index);
        let (slots, next) = segment.span(cursor.hash(), count);
        (&mut segment.slots[slots], next.map(Cursor::at))
    }

    /// An entry chosen about evenly.
    pub fn random(&self, random: &mut Random) -> Option<&Entry> {
        self.random_position(random).map(|position| self.at(position))
    }

    pub fn random_position(&self, random: &mut Random) -> Option<Position> {
        if self.is_empty() {
            return None;
        }
        loop {
            let segment = self.segment_index(random.u64(..));
            let slots = &self.segments[segment].slots;
            let slot = random.usize(..slots.len().max(1));
            if let Some(Some(_)) = slots.get(slot) {
                return Some(Position { segment, slot });
            }
        }
    }

    /// The number of parts that [`Table::take_due`] takes the table in.
    pub fn part_count(&self) -> usize {
        self.segments.len()
    }

    /// No entry has an earlier deadline. Costs a step for each part.
    pub fn earliest_deadline(&self) -> Option<UnixMs> {
        self.segments.iter().map(|segment| segment.earliest).min().filter(|&earliest| earliest < UnixMs::MAX)
    }

    /// Visits the entries of one part whose deadline is before `now`, and returns how many entries it had to read.
    ///
    /// The caller must remove each visited entry, or call [`Table::record_deadline`] for it.
    pub fn take_due(&mut self, part: usize, now: UnixMs, mut visit: impl FnMut(&Entry)) -> usize {
        let Some(segment) = self.segments.get(part).filter(|segment| segment.earliest < now) else { return 0 };
        let candidates = || segment.entries().filter(|entry| entry.may_expire());
        let read = candidates().map(Entry::prefetch).count();
        let mut earliest = UnixMs::MAX;
        for entry in candidates() {
            match entry.deadline() {
                Some(deadline) if deadline < now => visit(entry),
                Some(deadline) => earliest = earliest.min(deadline),
                None => {}
            }
        }
        self.segment_mut(part).earliest = earliest;
        read
    }

    /// Takes out all entries of one part. The table is then of no use but for this, until it gives None.
    pub(crate) fn dismantle(&mut self) -> Option<impl Iterator<Item = Entry> + use<>> {
        self.segments.pop().map(|mut segment| segment.make_mut().take_entries())
    }

    /// The table as it is now, for a snapshot. Copies a pointer for each segment.
    pub fn freeze(&self) -> FrozenTable {
        self.loan.freeze(&self.segments, self.len, self.expiring)
    }
}

#[inline]
fn directory_index(hash: u64, depth: u8) -> usize {
    (hash >> 32 >> (32 - depth)) as usize
}

fn shift_left(value: u64, bits: u8) -> u64 {
    value.checked_shl(bits.into()).unwrap_or(0)
}

//! What hashes, sets and sorted sets have in common: a listpack while they are small, and a table after that.

use perdure_formats::listpack::{self, Element, Listpack};

use super::extrapolate;
use crate::table::{Entry, KeyHash, Position, Table};

/// No listpack grows past this, whatever the limits say.
const MAX_PACKED_BYTES: usize = 1 << 28;
/// Slots are prefetched for this many entries at a time.
const PREFETCH_RUN: usize = 64;

/// The limits of a type's listpack form.
#[derive(Clone, Copy)]
pub(crate) struct Packing {
    pub(crate) members: usize,
    pub(crate) string_bytes: usize,
}

impl Packing {
    /// Whether the listpack may take a string of this length.
    #[inline]
    pub(crate) fn admits(self, listpack_bytes: usize, string_bytes: usize) -> bool {
        string_bytes <= self.string_bytes && listpack_bytes + string_bytes <= MAX_PACKED_BYTES
    }

    /// Whether a file's listpack may stay one. As in Redis, the lengths of its strings do not matter.
    pub(super) fn keeps(self, listpack: &Listpack, members: usize) -> bool {
        members <= self.members && listpack.byte_len() <= MAX_PACKED_BYTES
    }
}

/// The pair whose first element is `name`: where it starts, and its second element.
#[inline]
pub(super) fn find_pair<'a>(listpack: &'a Listpack, name: &[u8]) -> Option<(listpack::Position, Element<'a>)> {
    let at = listpack.find(name, 2)?;
    Some((at, listpack.iter_from(at).nth(1)?))
}

/// A table of these entries, or None if two have the same key. `placed` is told of each.
pub(super) fn table_of(entries: Vec<Entry>, placed: impl FnMut(&Table, KeyHash, Position)) -> Option<Table> {
    let mut table = Table::with_capacity(entries.len());
    insert_all(&mut table, entries, placed).map(|()| table)
}

fn insert_all(table: &mut Table, entries: Vec<Entry>, mut placed: impl FnMut(&Table, KeyHash, Position)) -> Option<()> {
    let hashes: Vec<KeyHash> = entries.iter().map(|entry| KeyHash::of(entry.key())).collect();
    for (index, entry) in entries.into_iter().enumerate() {
        if index % PREFETCH_RUN == 0 {
            table.prefetch_slots(&hashes[index..hashes.len().min(index + PREFETCH_RUN)]);
        }
        if table.find(hashes[index], entry.key()).is_some() {
            return None;
        }
        let position = table.insert(hashes[index], entry);
        placed(table, hashes[index], position);
    }
    Some(())
}

/// A table that takes a file's entries a run at a time.
pub(crate) struct Filling {
    pub(crate) table: Table,
    room: usize,
    /// How many entries the file says that there are.
    stated: usize,
}

impl Filling {
    /// The stated count is believed up to this many times what has come.
    const TRUST: usize = 8;

    pub(crate) fn new(stated: usize) -> Self {
        Self { table: Table::default(), room: 0, stated }
    }

    /// As [`table_of`].
    pub(crate) fn add(&mut self, entries: Vec<Entry>, placed: impl FnMut(&Table, KeyHash, Position)) -> Option<()> {
        let len = self.table.len() + entries.len();
        if len > self.room {
            // Counted back from the end, so that the table is last laid out while it is small.
            self.room = self.stated.max(len);
            while self.room > len * Self::TRUST {
                self.room = self.room.div_ceil(Self::TRUST);
            }
            self.table.reserve(self.room);
        }
        insert_all(&mut self.table, entries, placed)
    }
}

pub(super) fn table_memory_usage(table: &Table, samples: usize) -> usize {
    const SEGMENT_BYTES: usize = 128;
    const SLOT_BYTES: usize = 10;
    let size = |entry: &Entry| entry.footprint() + entry.object().map_or(0, |long| long.memory_usage(0));
    let entries = extrapolate(table.iter().map(size), table.len(), samples);
    size_of::<Table>() + table.part_count() * SEGMENT_BYTES + table.len() * SLOT_BYTES + entries
}

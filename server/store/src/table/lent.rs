//! A table's entries in replies, which share its segments.

use perdure_formats::resp::ReplyBuffer;

use super::segment::Segment;
use super::{Cursor, Entry, Table};
use crate::reply::{STEP_BYTES, write_chunks};
use crate::shared::{Lent, Shared};

/// A table as it was, in which entries can still be found.
pub(crate) struct LentTable {
    directory: Vec<u32>,
    depth: u8,
    segments: Vec<Lent<Segment>>,
}

impl LentTable {
    /// As [`Table::positions_at`].
    pub(crate) fn entries_at(&self, cursor: Cursor) -> impl Iterator<Item = &Entry> {
        let segment = &self.segments[self.directory[super::directory_index(cursor.hash(), self.depth)] as usize];
        segment.slots[segment.slots_tagged_as(cursor.hash())].iter().flatten()
    }

    pub(crate) fn memory(&self) -> usize {
        size_of_val(self.directory.as_slice()) + size_of_val(self.segments.as_slice())
    }

    pub(crate) fn pinned(&self) -> usize {
        self.segments.iter().map(Lent::pinned).sum()
    }
}

impl Table {
    pub(crate) fn lend(&self) -> LentTable {
        let segments = self.segments.iter().map(Shared::lend).collect();
        LentTable { directory: self.directory.clone(), depth: self.depth, segments }
    }

    /// Writes each entry, in the order of [`Table::iter`].
    pub(crate) fn write_entries(
        &self,
        reply: &mut ReplyBuffer,
        write: impl Fn(&Entry, &mut ReplyBuffer) + Send + Sync + 'static,
    ) {
        let estimate = || self.len * self.typical_entry_bytes();
        write_chunks(
            reply,
            self.segments.iter(),
            estimate,
            move |segment: &Segment, first, reply: &mut ReplyBuffer| {
                let end = reply.len() + STEP_BYTES;
                for (slot, entry) in segment.slots.iter().enumerate().skip(first) {
                    if reply.len() >= end {
                        return Some(slot);
                    }
                    entry.iter().for_each(|entry| write(entry, reply));
                }
                None
            },
        );
    }

    /// Judged from a few, with their long strings.
    pub(crate) fn typical_entry_bytes(&self) -> usize {
        let sizes = self.iter().map(|entry| entry.size() + entry.object().map_or(0, |long| long.memory_usage(1)));
        sizes.take(8).sum::<usize>() / self.len.clamp(1, 8)
    }

    /// About how much would be copied if this many entries were written. `is_all_shared` foresees a snapshot.
    pub(crate) fn copy_cost(&self, writes: usize, is_all_shared: bool) -> usize {
        let shared = self.segments.iter().filter(|segment| is_all_shared || !segment.is_unique()).take(writes).count();
        // A copy shares the long strings.
        let typical = self.iter().take(8).map(|entry| entry.footprint() + size_of::<Entry>()).sum::<usize>() / 8;
        shared * self.len.div_ceil(self.segments.len()) * typical
    }
}

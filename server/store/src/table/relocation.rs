//! Giving entries new allocations, for compaction.

use super::{Cursor, Entry, Table};
use crate::mover::Mover;

const RUN: usize = 32;

impl Table {
    /// Offers a few entries from the cursor on, and returns the next cursor. Values that are too large to go with their
    /// entries are shown to `leave`.
    pub(crate) fn relocate(
        &mut self,
        cursor: Cursor,
        mover: &mut Mover,
        mut leave: impl FnMut(&Entry),
    ) -> Option<Cursor> {
        let index = self.segment_index(cursor.hash());
        let (slots, next) = self.segments[index].span(cursor.hash(), RUN);
        mover.look();
        if !self.segments[index].is_unique() {
            return next.map(Cursor::at);
        }
        let all = &mut self.segment_mut(index).slots;
        if slots.end == all.len() {
            mover.offer(
                all,
                |all| (all.as_ptr().addr(), size_of_val(&**all)),
                |all| *all = all.iter_mut().map(Option::take).collect(),
            );
        }
        all[slots.clone()].iter().flatten().for_each(Entry::prefetch);
        for entry in all[slots].iter_mut().flatten() {
            entry.relocate(mover);
            match entry.object_mut() {
                Some(object) if object.is_slow_to_drop() => leave(entry),
                Some(object) => std::iter::successors(Some(0), |&place| object.relocate(place, mover)).for_each(drop),
                None => {}
            }
        }
        next.map(Cursor::at)
    }
}

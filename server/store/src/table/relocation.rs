//! Giving entries new allocations, for compaction.

use super::{Cursor, Entry, Table};
use crate::types::Object;

const RUN: usize = 32;
/// Copying a larger collection at once would hold clients up.
const MAX_WHOLE_BYTES: usize = 64 << 10;

impl Table {
    /// Moves a few entries from the cursor on, and shows `leave` those whose values it has left where they are. Returns
    /// how many bytes that was, and the next cursor.
    pub(crate) fn relocate(&mut self, cursor: Cursor, mut leave: impl FnMut(&Entry)) -> (usize, Option<Cursor>) {
        let index = self.segment_index(cursor.hash());
        let (slots, next) = self.segments[index].span(cursor.hash(), RUN);
        if !self.segments[index].is_unique() {
            return (0, next.map(Cursor::at));
        }
        let segment = self.segment_mut(index);
        if slots.end == segment.slots.len() {
            segment.slots = segment.slots.iter_mut().map(Option::take).collect();
        }
        let slots = &mut segment.slots[slots];
        slots.iter().flatten().for_each(Entry::prefetch);
        let relocate = |entry: &mut Entry| {
            let outside = match entry.object_mut() {
                None => 0,
                Some(Object::String(bytes)) => return bytes.relocate() + entry.relocate_alone(),
                Some(object) if object.is_slow_to_drop() => usize::MAX,
                Some(object) => object.memory_usage(0),
            };
            if outside > MAX_WHOLE_BYTES {
                leave(entry);
                return entry.relocate_alone();
            }
            *entry = entry.clone();
            entry.size() + outside
        };
        (slots.iter_mut().flatten().map(relocate).sum(), next.map(Cursor::at))
    }
}

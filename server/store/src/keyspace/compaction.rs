//! Moving the data into fewer pages, so that the allocator can give the others back.

use super::Keyspace;
use crate::mover::{Mover, PageOf};
use crate::table::{Cursor, KeyHash};

/// How far a pass over all databases has come.
pub struct Compaction {
    mover: Mover,
    db: usize,
    /// None once the table is through.
    cursor: Option<Cursor>,
    /// Keys of this database that the cursor has passed, whose values are moved a part at a time.
    large: Vec<Vec<u8>>,
    /// In the value of the last of them.
    place: u64,
}

impl Compaction {
    pub fn new(page_of: PageOf) -> Self {
        Self { mover: Mover::new(page_of), db: 0, cursor: Some(Cursor::default()), large: Vec::new(), place: 0 }
    }
}

impl Keyspace {
    /// Does the work of moving about `bytes`, and changes no content. Returns false once the pass has ended.
    pub fn compact(&mut self, pass: &mut Compaction, bytes: usize) -> bool {
        let Compaction { mover, db, cursor, large, place } = pass;
        let end = mover.work() + bytes;
        while mover.work() < end {
            mover.look();
            let Some(table) = self.databases.get_mut(*db).map(|keys| &mut keys.table) else {
                if !mover.is_counting() {
                    return false;
                }
                mover.begin_moving();
                *db = 0;
                continue;
            };
            if let Some(key) = large.last() {
                let object = table.find(KeyHash::of(key), key).and_then(|at| table.at_mut(at).object_mut());
                let next = object.and_then(|object| object.relocate(*place, mover));
                *place = next.unwrap_or(0);
                large.pop_if(|_| next.is_none());
            } else if let Some(at) = *cursor {
                *cursor = table.relocate(at, mover, |entry| large.push(entry.key().to_vec()));
            } else {
                (*db, *cursor) = (*db + 1, Some(Cursor::default()));
            }
        }
        true
    }
}

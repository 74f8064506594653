//! Moving the data into fewer pages, so that the allocator can give the others back.

use super::Keyspace;
use crate::table::{Cursor, KeyHash};

/// How far a pass over all databases has come.
#[derive(Default)]
pub struct Compaction {
    db: usize,
    /// None once the table is through.
    cursor: Option<Cursor>,
    /// Keys of this database that the cursor has passed, whose values are moved a part at a time.
    large: Vec<Vec<u8>>,
    /// In the value of the last of them.
    place: u64,
}

impl Compaction {
    pub fn new() -> Self {
        Self { cursor: Some(Cursor::default()), ..Self::default() }
    }
}

impl Keyspace {
    /// Moves about `bytes` to new allocations, and changes no content. Returns false once the pass has ended.
    pub fn compact(&mut self, pass: &mut Compaction, bytes: usize) -> bool {
        let mut moved = 0;
        while moved < bytes {
            let Some(table) = self.databases.get_mut(pass.db).map(|keys| &mut keys.table) else { return false };
            if let Some(key) = pass.large.last() {
                let object = table.find(KeyHash::of(key), key).and_then(|at| table.at_mut(at).object_mut());
                let (run, next) = object.map_or((0, None), |object| object.relocate(pass.place));
                (moved, pass.place) = (moved + run.max(64), next.unwrap_or(0));
                pass.large.pop_if(|_| next.is_none());
            } else if let Some(cursor) = pass.cursor {
                let (run, next) = table.relocate(cursor, |large| pass.large.push(large.key().to_vec()));
                (moved, pass.cursor) = (moved + run, next);
            } else {
                *pass = Compaction { db: pass.db + 1, ..Compaction::new() };
            }
        }
        true
    }
}

//! Active expiry: removing keys that nobody asks for.

use super::{Clock, Keyspace};
use crate::UnixMs;

/// What one step of active expiry did.
#[derive(Default)]
pub struct Sweep {
    /// Entries read, and parts of tables skipped unread.
    pub work: usize,
    pub expired: usize,
    /// The step reached the end of the last database.
    pub is_lap_done: bool,
}

impl Keyspace {
    /// Goes on round the tables for about `work` entries. Parts in which nothing is due are skipped unread.
    pub fn sweep_expired(&mut self, now: UnixMs, work: usize) -> Sweep {
        let mut sweep = Sweep::default();
        let mut due = Vec::new();
        while sweep.work < work && !sweep.is_lap_done {
            let (db, part) = self.expiry_cursor;
            let table = &mut self.databases[db].table;
            sweep.work += 1 + table.take_due(part, now, |entry| due.push(entry.key().to_vec()));
            if table.is_empty() {
                self.in_use.remove(&db);
            }
            let next_db = || self.in_use.range(db + 1..).next().copied().unwrap_or(0);
            let next = if part + 1 < table.part_count() { (db, part + 1) } else { (next_db(), 0) };
            sweep.expired += due.len();
            // While a hash has more expired fields than one step removes, the sweep stays at its part.
            let mut has_backlog = false;
            for key in due.drain(..) {
                let mut database = self.database(db, Clock::Live(now));
                let is_left = database.peek(&key).is_some();
                if is_left && let Some(read) = database.expire_more_fields(&key) {
                    (sweep.work, has_backlog) = (sweep.work + read, true);
                }
                self.journal.end_unit();
            }
            if !has_backlog {
                (self.expiry_cursor, sweep.is_lap_done) = (next, next == (0, 0));
            }
        }
        sweep
    }
}

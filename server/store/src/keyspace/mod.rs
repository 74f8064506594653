//! All databases, and what spans them: the journal, the running snapshot, and news of changes.

mod compaction;
mod database;
mod event;
mod eviction;
mod expiry;
mod fields;
mod snapshot;
mod usage;

use std::collections::BTreeSet;

pub use compaction::Compaction;
pub use database::{Clock, Database};
pub use event::{Event, EventClass};
pub use eviction::{Policy, Victim};
pub use expiry::Sweep;
pub use fields::Wanted;
pub use snapshot::{Batch, Item, Saved};
use snapshot::{Cut, Keys};
pub use usage::{Counting, Meter, Usage};

use crate::journal::Journal;
use crate::shared::Shared;
use crate::table::{Entry, KeyHash, Position, Table};
use crate::types::Object;

/// Counters that INFO shows.
#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
}

/// News of a change, for those who watch keys.
pub enum Change {
    Key {
        db: usize,
        key: Vec<u8>,
        event: Event,
    },
    /// Any key of this database may have changed.
    Database {
        db: usize,
    },
    /// FLUSHDB or FLUSHALL ran, whatever it found.
    Flushed,
    /// No change in itself: a key is `new`, or was looked for in vain.
    Noticed {
        db: usize,
        key: Vec<u8>,
        event: Event,
    },
}

/// Which news is wanted.
#[derive(Clone, Copy, Default)]
pub struct Interest {
    pub changes: bool,
    pub new_keys: bool,
    pub misses: bool,
}

/// Something so large that it is better dropped on another thread.
pub type Garbage = Box<dyn Send>;

pub struct Keyspace {
    databases: Vec<Keys>,
    /// The databases that have keys, and some that had. There may be very many others.
    in_use: BTreeSet<usize>,
    /// Likewise those that the running snapshot has yet to walk.
    unwalked: BTreeSet<usize>,
    /// The source code of each function library.
    libraries: Vec<Vec<u8>>,
    cut: Cut,
    journal: Journal,
    /// The number of changes ever made, as save points count them.
    change_count: u64,
    interest: Interest,
    changes: Vec<Change>,
    meter: Meter,
    garbage: Vec<Garbage>,
    /// See [`Keyspace::shed_bytes`].
    shed: usize,
    stats: Stats,
    /// The database and the part of its table that active expiry looks at next.
    expiry_cursor: (usize, usize),
}

impl Keyspace {
    pub fn new(databases: usize) -> Self {
        Self {
            databases: (0..databases).map(|_| Keys::default()).collect(),
            in_use: BTreeSet::new(),
            unwalked: BTreeSet::new(),
            libraries: Vec::new(),
            cut: Cut::default(),
            journal: Journal::default(),
            change_count: 0,
            interest: Interest::default(),
            changes: Vec::new(),
            meter: Meter::default(),
            garbage: Vec::new(),
            shed: 0,
            stats: Stats::default(),
            expiry_cursor: (0, 0),
        }
    }

    pub fn database_count(&self) -> usize {
        self.databases.len()
    }

    /// The database as a command sees it. `index` is below [`Keyspace::database_count`].
    #[inline]
    pub fn database(&mut self, index: usize, clock: Clock) -> Database<'_> {
        Database::new(self, index, clock)
    }

    /// A database's entries, expired ones included.
    #[inline]
    pub fn table(&self, index: usize) -> &Table {
        &self.databases[index].table
    }

    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.databases.iter().map(|keys| &keys.table)
    }

    /// The tables that have entries, with their databases' numbers.
    pub fn tables_in_use(&self) -> impl Iterator<Item = (usize, &Table)> {
        self.in_use.iter().map(|&db| (db, self.table(db))).filter(|(_, table)| !table.is_empty())
    }

    pub fn key_count(&self) -> usize {
        self.tables_in_use().map(|(_, table)| table.len()).sum()
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn journal_mut(&mut self) -> &mut Journal {
        &mut self.journal
    }

    pub fn change_count(&self) -> u64 {
        self.change_count
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    pub fn reset_stats(&mut self) {
        self.stats = Stats::default();
    }

    pub fn libraries(&self) -> &[Vec<u8>] {
        &self.libraries
    }

    /// Keeps a function library from a file, so that it is saved again.
    pub fn load_library(&mut self, source: Vec<u8>) {
        if !self.libraries.contains(&source) {
            self.libraries.push(source);
        }
    }

    /// Replaces the function libraries. `effect` is the command that does the same.
    pub fn set_libraries(&mut self, libraries: Vec<Vec<u8>>, db: usize, effect: &[&[u8]]) {
        self.libraries = libraries;
        self.change_count += 1;
        self.journal.record(db, effect);
    }

    /// Makes room in a database that is being loaded, for this many keys in all.
    pub fn reserve(&mut self, index: usize, keys: usize) {
        self.databases[index].table.reserve(keys);
    }

    /// As [`Keyspace::reserve`], for a number that is a guess. A wrong one costs only a few megabytes.
    pub fn reserve_as_guessed(&mut self, index: usize, keys: usize) {
        const MAX_SPARE_SLOTS: usize = 512 << 10;
        let table = &mut self.databases[index].table;
        table.reserve_in_part(keys, keys.min(table.len() + MAX_SPARE_SLOTS));
    }

    /// Gives back what [`Keyspace::reserve`] took in vain.
    pub fn shrink_to_fit(&mut self) {
        self.databases.iter_mut().for_each(|keys| keys.table.shrink_to_fit());
    }

    /// Adds an entry from a file, with no effect logged. Gives it back if its key exists.
    #[inline]
    pub fn load(&mut self, index: usize, hash: KeyHash, entry: Entry) -> Result<(), Entry> {
        if self.table(index).find(hash, entry.key()).is_some() {
            return Err(entry);
        }
        self.insert(index, hash, entry);
        Ok(())
    }

    #[inline]
    fn insert(&mut self, index: usize, hash: KeyHash, entry: Entry) -> Position {
        let keys = &mut self.databases[index];
        if keys.table.is_empty() {
            self.in_use.insert(index);
        }
        keys.insert(hash, entry)
    }

    fn swap(&mut self, a: usize, b: usize) {
        self.databases.swap(a, b);
        for set in [&mut self.in_use, &mut self.unwalked] {
            if set.contains(&a) || set.contains(&b) {
                set.extend([a, b]);
            }
        }
    }

    /// Starts or stops collecting news for [`Keyspace::take_changes`].
    pub fn observe(&mut self, interest: Interest) {
        self.interest = interest;
    }

    #[inline]
    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    #[inline]
    pub fn meter_mut(&mut self) -> &mut Meter {
        &mut self.meter
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        std::mem::take(&mut self.garbage)
    }

    /// About the most that was removed since [`Keyspace::take_shed_bytes`], and that the garbage or a snapshot may hold.
    #[inline]
    pub fn shed_bytes(&self) -> usize {
        if self.cut.has_flushed_tables() { usize::MAX } else { self.shed }
    }

    pub fn take_shed_bytes(&mut self) -> usize {
        std::mem::take(&mut self.shed)
    }

    /// About how much would be copied, for a snapshot or for replies, if this many of a key's members were written.
    pub fn copy_cost(&self, db: usize, key: &[u8], members: usize) -> usize {
        let keys = &self.databases[db];
        let cost = |entry: &Entry| Some(entry.object()?.table()?.copy_cost(members, keys.is_unsaved(entry)));
        keys.table.get(key).and_then(cost).unwrap_or(0)
    }

    #[inline]
    fn announce(&mut self, change: impl FnOnce() -> Change) {
        if self.interest.changes {
            self.changes.push(change());
        }
    }

    #[inline]
    fn discard(&mut self, entry: Entry) {
        let Some(object) = entry.object() else { return };
        if let Object::LongString(string) = object {
            string.chunks().iter().for_each(Shared::record_discarded);
        }
        if object.is_slow_to_drop() || !matches!(object, Object::String(_)) {
            self.shed = self.shed.saturating_add(object.memory_usage(2));
        }
        if object.is_slow_to_drop() {
            self.garbage.push(Box::new(entry));
        }
    }

    fn clear(&mut self, db: usize) {
        let keys = std::mem::take(&mut self.databases[db]);
        if keys.table.is_empty() {
            return;
        }
        self.change_count += keys.table.len() as u64;
        self.shed = usize::MAX;
        self.announce(|| Change::Database { db });
        if let Some(keys) = self.cut.retire(keys) {
            self.garbage.push(Box::new(keys));
        }
    }
}

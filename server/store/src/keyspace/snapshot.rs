//! An exact cut of the keyspace, taken in small steps while writes go on.
//!
//! Each entry has a mark. Between snapshots all marks of a table equal its `settled` value. A cut flips that value,
//! which makes every entry *unsaved* at once. An unsaved entry is copied into the outgoing batch, and marked, by
//! whoever comes first: the walk, or a command that is about to change it. Entries made after the cut are born marked.
//! So each key of the cut is handed over exactly once, with the value that it had then.

use super::Keyspace;
use crate::UnixMs;
use crate::table::{Cursor, Entry, KeyHash, Position, Table};
use crate::types::Frozen;

/// Entries are prefetched, then copied, in runs of this many.
const RUN: usize = 64;

/// A database's table with its part in the snapshot. They stay together through SWAPDB and FLUSHDB.
#[derive(Default)]
pub(super) struct Keys {
    pub(super) table: Table,
    settled: bool,
    walk: Option<Walk>,
}

#[derive(Clone, Copy)]
struct Walk {
    /// The database's number at the cut.
    db: usize,
    cursor: Cursor,
}

impl Keys {
    #[inline]
    pub(super) fn insert(&mut self, hash: KeyHash, mut entry: Entry) -> Position {
        entry.set_mark(self.settled);
        self.table.insert(hash, entry)
    }

    /// Whether the snapshot has yet to take this entry.
    pub(super) fn is_unsaved(&self, entry: &Entry) -> bool {
        self.walk.is_some() && entry.mark() != self.settled
    }

    /// Call before changing or removing an entry.
    #[inline]
    pub(super) fn hand_over(&mut self, position: Position, cut: &mut Cut) {
        if let Some(walk) = self.walk
            && self.table.at(position).mark() != self.settled
        {
            let entry = self.table.at_mut(position);
            entry.set_mark(self.settled);
            let before = cut.batch.weight;
            cut.save(walk.db, entry);
            cut.batch.handed_over += cut.batch.weight - before;
        }
    }

    /// Walks on for one run, and returns how many slots that was.
    ///
    /// It stops short once the batch weighs `bytes`: a batch keeps its long strings alive when writers replace them.
    /// The next step then takes the same run, in which the marks say what is left.
    fn step(&mut self, cut: &mut Cut, bytes: usize) -> usize {
        let Some(walk) = self.walk else { return 0 };
        let (slots, next) = self.table.span_mut(walk.cursor, RUN);
        let passed = slots.len().max(1);
        slots.iter().flatten().filter(|entry| entry.mark() != self.settled).for_each(Entry::prefetch);
        for entry in slots.iter_mut().flatten().filter(|entry| entry.mark() != self.settled) {
            if cut.batch.weight >= bytes {
                return passed;
            }
            entry.set_mark(self.settled);
            cut.save(walk.db, entry);
        }
        self.walk = next.map(|cursor| Walk { cursor, ..walk });
        passed
    }
}

/// A table that was flushed before the walk was through with it. Its entries are freed as they are passed.
struct Flushed {
    table: Table,
    part: Vec<Entry>,
    db: usize,
    settled: bool,
}

#[derive(Default)]
pub(super) struct Cut {
    batch: Batch,
    retired: Vec<Flushed>,
    /// The walk goes on only to settle the marks.
    is_abandoned: bool,
}

impl Cut {
    #[inline]
    fn save(&mut self, db: usize, entry: &Entry) {
        if !self.is_abandoned {
            self.batch.push(db, entry);
        }
    }

    /// Keeps a flushed table if the snapshot still needs it, and otherwise gives it back.
    pub(super) fn retire(&mut self, keys: Keys) -> Option<Keys> {
        let Some(walk) = keys.walk.filter(|_| !self.is_abandoned) else { return Some(keys) };
        self.retired.push(Flushed { table: keys.table, part: Vec::new(), db: walk.db, settled: keys.settled });
        None
    }

    #[inline]
    pub(super) fn has_flushed_tables(&self) -> bool {
        !self.retired.is_empty()
    }
}

impl Keyspace {
    /// Cuts here. The last snapshot must be through: see [`Keyspace::is_snapshot_running`].
    pub fn begin_snapshot(&mut self) {
        assert!(!self.is_snapshot_running(), "one snapshot at a time");
        self.cut = Cut::default();
        self.unwalked = self.tables_in_use().map(|(db, _)| db).collect();
        for &db in &self.unwalked {
            let keys = &mut self.databases[db];
            keys.settled = !keys.settled;
            keys.walk = Some(Walk { db, cursor: Cursor::default() });
        }
    }

    /// Whether the walk has further to go.
    pub fn is_snapshot_running(&self) -> bool {
        !self.cut.retired.is_empty() || self.unwalked.iter().any(|&db| self.databases[db].walk.is_some())
    }

    /// Walks on, until it has passed `slots` slots or the batch weighs `bytes`.
    pub fn advance_snapshot(&mut self, mut slots: usize, bytes: usize) {
        while slots > 0 && self.cut.batch.weight < bytes {
            let passed = if let Some(flushed) = self.cut.retired.pop() {
                self.step_flushed(flushed);
                1
            } else if let Some(&db) = self.unwalked.first() {
                let passed = self.databases[db].step(&mut self.cut, bytes);
                if self.databases[db].walk.is_none() {
                    self.unwalked.pop_first();
                }
                passed
            } else {
                return;
            };
            slots = slots.saturating_sub(passed);
        }
    }

    fn step_flushed(&mut self, mut flushed: Flushed) {
        if let Some(entry) = flushed.part.pop() {
            if entry.mark() != flushed.settled {
                self.cut.save(flushed.db, &entry);
            }
            self.discard(entry);
        } else if let Some(part) = flushed.table.dismantle() {
            flushed.part.extend(part.inspect(Entry::prefetch));
        } else {
            return;
        }
        self.cut.retired.push(flushed);
    }

    /// What the walk and the writers have put out since the last [`Keyspace::take_batch`].
    #[inline]
    pub fn pending_batch(&self) -> &Batch {
        &self.cut.batch
    }

    pub fn take_batch(&mut self) -> Batch {
        std::mem::take(&mut self.cut.batch)
    }

    /// Stops the output. The walk must still be advanced to its end.
    pub fn abandon_snapshot(&mut self) {
        self.cut.is_abandoned = true;
        self.garbage.push(Box::new((std::mem::take(&mut self.cut.batch), std::mem::take(&mut self.cut.retired))));
    }
}

/// Keys of a snapshot, on their way to the thread that writes them.
#[derive(Default)]
pub struct Batch {
    /// Keys and inline values, one after the other.
    bytes: Vec<u8>,
    records: Vec<Record>,
    objects: Vec<Frozen>,
    weight: usize,
    handed_over: usize,
}

struct Record {
    db: u32,
    key_len: u32,
    /// None: the value is the next of the objects.
    value_len: Option<u32>,
    expiry: Option<UnixMs>,
}

/// A key as it was at the cut.
pub struct Item<'a> {
    pub db: usize,
    pub key: &'a [u8],
    pub expiry: Option<UnixMs>,
    pub value: Saved<'a>,
}

pub enum Saved<'a> {
    Bytes(&'a [u8]),
    Object(Frozen),
}

impl Batch {
    #[inline]
    fn push(&mut self, db: usize, entry: &Entry) {
        let key = entry.key();
        self.bytes.extend_from_slice(key);
        self.weight += key.len() + size_of::<Record>();
        let value_len = if let Some(object) = entry.object() {
            let frozen = object.freeze();
            self.weight += frozen.weight();
            self.objects.push(frozen);
            None
        } else {
            let value = entry.bytes().unwrap_or_default();
            self.bytes.extend_from_slice(value);
            self.weight += value.len();
            Some(value.len() as u32)
        };
        self.records.push(Record { db: db as u32, key_len: key.len() as u32, value_len, expiry: entry.expiry() });
    }

    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The memory that the batch holds, apart from the shared chunks of collections.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The part of the weight that writers, not the walk, put in.
    #[inline]
    pub fn handed_over(&self) -> usize {
        self.handed_over
    }

    pub fn drain<E>(self, mut visit: impl FnMut(Item) -> Result<(), E>) -> Result<(), E> {
        let mut rest = self.bytes.as_slice();
        let mut take = |len: u32| rest.split_off(..len as usize).expect("a record's bytes are in its batch");
        let mut objects = self.objects.into_iter();
        for record in &self.records {
            let key = take(record.key_len);
            let value = match record.value_len {
                Some(len) => Saved::Bytes(take(len)),
                None => Saved::Object(objects.next().expect("a record's object is in its batch")),
            };
            visit(Item { db: record.db as usize, key, expiry: record.expiry, value })?;
        }
        Ok(())
    }
}

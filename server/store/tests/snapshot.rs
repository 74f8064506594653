//! A snapshot puts out exactly the content at its cut, whatever happens between the steps of its walk.

use std::collections::BTreeMap;
use std::convert::Infallible;

use perdure_store::keyspace::{Batch, Clock, Item, Keyspace, Saved};
use perdure_store::table::Entry;
use perdure_store::types::{Frozen, Hash, Limits};
use perdure_store::{Random, UnixMs};
use proptest::prelude::*;

const DATABASES: usize = 3;

#[derive(Clone, Debug, PartialEq)]
enum Plain {
    String(Vec<u8>),
    Hash(BTreeMap<Vec<u8>, Vec<u8>>),
}

type Model = [BTreeMap<Vec<u8>, (Plain, Option<UnixMs>)>; DATABASES];

struct Pair {
    keyspace: Keyspace,
    model: Model,
    now: UnixMs,
    random: Random,
}

fn is_expired(expiry: Option<UnixMs>, now: UnixMs) -> bool {
    expiry.is_some_and(|expiry| expiry < now)
}

impl Pair {
    /// A key, most often one of a few. The model drops it if it has expired, as any look-up does.
    fn key(&mut self, db: usize) -> Vec<u8> {
        let range = if self.random.u8(..4) == 0 { 12 } else { 5000 };
        let key = self.random.u16(..range).to_string().into_bytes();
        if self.model[db].get(&key).is_some_and(|(_, expiry)| is_expired(*expiry, self.now)) {
            self.model[db].remove(&key);
        }
        key
    }

    fn expiry(&mut self) -> Option<UnixMs> {
        (self.random.u8(..4) == 0).then(|| self.now + self.random.i64(1..50))
    }

    fn set(&mut self, db: usize) {
        let (key, expiry) = (self.key(db), self.expiry());
        let value = vec![self.random.u8(..); if self.random.u8(..20) == 0 { 2000 } else { self.random.usize(3..6) }];
        self.keyspace.database(db, Clock::Live(self.now)).put_string(&key, &value, expiry);
        self.model[db].insert(key, (Plain::String(value), expiry));
    }

    /// Changes a value where it is. An absent key becomes a hash: packed, or a table of one or several parts.
    fn edit(&mut self, db: usize) {
        let key = self.key(db);
        let mut database = self.keyspace.database(db, Clock::Live(self.now));
        match &mut self.model[db].entry(key.clone()).or_insert((Plain::Hash(BTreeMap::new()), None)).0 {
            Plain::String(bytes) => {
                bytes[0] = self.random.u8(..);
                database.entry_mut(&key).and_then(|entry| entry.string_mut(0)).expect("a string").write(0, &bytes[..1]);
            }
            Plain::Hash(fields) => {
                let hash = database.get_or_create::<Hash>(&key).expect("a hash");
                for _ in 0..if self.random.u8(..150) == 0 { 1500 } else { 2 } {
                    let [name, value] = [(); 2].map(|()| format!("f{}", self.random.u16(..4000)).into_bytes());
                    hash.set(&name[..], &value[..], None, &Limits::default());
                    fields.insert(name, value);
                }
            }
        }
    }

    /// Renames a key, into this database or another.
    fn rename(&mut self, db: usize) {
        let (from, to_db) = (self.key(db), self.random.usize(..DATABASES));
        let entry = self.keyspace.database(db, Clock::Live(self.now)).take(&from);
        let Some((entry, plain)) = entry.zip(self.model[db].remove(&from)) else { return };
        let to = self.key(to_db);
        self.keyspace.database(to_db, Clock::Live(self.now)).put(entry.renamed(&to));
        self.model[to_db].insert(to, plain);
    }

    fn change_key(&mut self, db: usize) {
        match self.random.u8(..5) {
            0 => self.set(db),
            1 => self.edit(db),
            2 => self.rename(db),
            3 => {
                let (key, expiry) = (self.key(db), self.expiry());
                self.keyspace.database(db, Clock::Live(self.now)).set_expiry(&key, expiry);
                self.model[db].entry(key).and_modify(|(_, old)| *old = expiry);
            }
            _ => {
                let key = self.key(db);
                let existed = self.keyspace.database(db, Clock::Live(self.now)).remove(&key);
                assert_eq!(existed, self.model[db].remove(&key).is_some());
            }
        }
    }

    fn shrink(&mut self, db: usize) {
        let mut database = self.keyspace.database(db, Clock::Live(self.now));
        for (key, _) in self.model[db].extract_if(.., |_, _| self.random.u8(..10) > 0) {
            database.remove(&key);
        }
    }

    fn sweep(&mut self) {
        self.now += self.random.i64(0..20);
        self.keyspace.sweep_expired(self.now, self.random.usize(1..500));
        for (model, table) in self.model.iter_mut().zip(self.keyspace.tables()) {
            model.retain(|key, (_, expiry)| !is_expired(*expiry, self.now) || table.get(key).is_some());
        }
    }

    fn change(&mut self) {
        let (db, other) = (self.random.usize(..DATABASES), self.random.usize(..DATABASES));
        let mut database = self.keyspace.database(db, Clock::Live(self.now));
        match self.random.u8(..100) {
            0 => {
                database.flush_all();
                self.model = Model::default();
            }
            1..3 => {
                database.flush();
                self.model[db].clear();
            }
            3..9 => {
                database.swap(db, other);
                self.model.swap(db, other);
            }
            9..17 => (0..2500).for_each(|_| self.set(db)),
            17..22 => self.shrink(db),
            22..35 => self.sweep(),
            _ => (0..self.random.u8(..60)).for_each(|_| self.change_key(db)),
        }
        self.keyspace.journal_mut().end_unit();
        drop(self.keyspace.take_garbage());
    }

    /// Walks to the end with changes in between. The batches are read only afterwards, as by a slow disk.
    fn snapshot(&mut self, mut abandon_after: Option<usize>) -> Model {
        let mut batches = Vec::new();
        self.keyspace.begin_snapshot();
        while self.keyspace.is_snapshot_running() {
            if abandon_after.take_if(|steps| *steps <= batches.len()).is_some() {
                self.keyspace.abandon_snapshot();
            }
            self.change();
            self.keyspace.advance_snapshot(self.random.usize(1..400), self.random.usize(1..20_000));
            batches.push(self.keyspace.take_batch());
        }
        (0..3).for_each(|_| self.change());
        assert!(self.keyspace.pending_batch().is_empty(), "a key was handed over after the walk");
        read(batches)
    }
}

fn plain(value: Saved) -> Plain {
    let mut fields = BTreeMap::new();
    match value {
        Saved::Bytes(bytes) => return Plain::String(bytes.to_vec()),
        Saved::Object(Frozen::String(bytes)) => return Plain::String(bytes.to_vec()),
        Saved::Object(Frozen::PackedHash(packed)) => {
            fields.extend(packed.iter().pairs().map(|(name, value)| (name.bytes().to_vec(), value.bytes().to_vec())));
        }
        Saved::Object(Frozen::Hash(table)) => {
            let Ok(()) = table.drain(|field: &Entry| {
                fields.insert(field.key().to_vec(), field.bytes().expect("a field's value").to_vec());
                Ok::<_, Infallible>(())
            });
        }
        Saved::Object(_) => panic!("no value of this type was made"),
    }
    Plain::Hash(fields)
}

fn read(batches: Vec<Batch>) -> Model {
    let mut content = Model::default();
    for batch in batches {
        let Ok(()) = batch.drain(|Item { db, key, expiry, value }| {
            assert!(content[db].insert(key.to_vec(), (plain(value), expiry)).is_none(), "a key came twice");
            Ok::<_, Infallible>(())
        });
    }
    content
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, max_shrink_iters: 0, failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_snapshot_is_the_content_at_its_cut(seed: u64) {
        let random = Random::with_seed(seed);
        let mut pair = Pair { keyspace: Keyspace::new(DATABASES), model: Model::default(), now: 0, random };
        pair.keyspace.journal_mut().set_muted(true);
        (0..20).for_each(|_| pair.change());
        for _ in 0..4 {
            if pair.random.bool() {
                let (at_cut, steps) = (pair.model.clone(), pair.random.usize(..10));
                let part = pair.snapshot(Some(steps));
                let is_of_cut = |db: usize| part[db].iter().all(|(key, value)| at_cut[db].get(key) == Some(value));
                prop_assert!((0..DATABASES).all(is_of_cut));
            }
            let at_cut = pair.model.clone();
            prop_assert!(pair.snapshot(None) == at_cut);
        }
    }
}

#[test]
fn the_walk_stops_at_the_value_that_fills_its_batch() {
    let mut keyspace = Keyspace::new(1);
    (0..100).for_each(|key| keyspace.database(0, Clock::Live(0)).put_string(&[key], &[key; 10_000], None));
    keyspace.begin_snapshot();
    let mut sizes = Vec::new();
    while keyspace.is_snapshot_running() {
        keyspace.advance_snapshot(usize::MAX, 15_000);
        sizes.push(keyspace.take_batch().len());
    }
    assert_eq!(sizes, [2; 50]);
}

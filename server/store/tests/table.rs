//! The table and its entries, in every shape, against a plain map.

use std::collections::{BTreeMap, BTreeSet};

use perdure_store::table::{Cursor, Entry, FrozenTable, KeyHash, Position, Table, Value};
use perdure_store::types::{Collection, Hash, Limits};
use perdure_store::{Random, UnixMs};
use proptest::prelude::*;

/// On both sides of the longest value of a small entry, and of the longest inline one.
const VALUE_LENS: [usize; 11] = [0, 1, 7, 8, 9, 40, 127, 128, 1023, 1024, 1025];
/// On both sides of the longest key of a small entry, and of the longest whose length fits the header.
const KEY_LENS: [usize; 10] = [0, 1, 8, 63, 64, 300, 65_534, 65_535, 65_536, 70_000];
const TIMES: std::ops::Range<UnixMs> = -5..1000;

#[derive(Clone, Debug, PartialEq)]
struct Plain {
    /// The string, or the value of the hash's one field.
    bytes: Vec<u8>,
    is_hash: bool,
    field_expiry: Option<UnixMs>,
    expiry: Option<UnixMs>,
}

type Model = BTreeMap<Vec<u8>, Plain>;

fn bytes(random: &mut Random) -> Vec<u8> {
    let mut bytes = vec![0; VALUE_LENS[random.usize(..VALUE_LENS.len())]];
    random.fill(&mut bytes);
    bytes
}

fn expiry(random: &mut Random) -> Option<UnixMs> {
    random.bool().then(|| random.i64(TIMES))
}

fn odd_key(random: &mut Random) -> Vec<u8> {
    vec![random.u8(..2); KEY_LENS[random.usize(..KEY_LENS.len())]]
}

impl Plain {
    fn random(random: &mut Random) -> Self {
        let is_hash = random.u8(..6) == 0;
        let field_expiry = expiry(random).filter(|&expiry| is_hash && expiry > 0);
        Self { bytes: bytes(random), is_hash, field_expiry, expiry: expiry(random) }
    }

    fn of(entry: &Entry) -> Self {
        assert_eq!(entry.has_expiry(), entry.expiry().is_some());
        let (bytes, is_hash, field_expiry) = match entry.value() {
            Value::String(string) => (string.joined().into_owned(), false, None),
            Value::Object(object) => {
                let field = Hash::of(object).and_then(|hash| hash.iter().next()).expect("a hash with a field");
                (field.value.bytes().to_vec(), true, field.expiry)
            }
        };
        Self { bytes, is_hash, field_expiry, expiry: entry.expiry() }
    }

    fn entry(&self, key: &[u8]) -> Entry {
        if !self.is_hash {
            return Entry::new(key, &self.bytes, self.expiry);
        }
        let mut hash = Hash::default();
        hash.set(&b"field"[..], &self.bytes[..], self.field_expiry, &Limits::default());
        Entry::with_object(key, hash.into_object(), self.expiry)
    }

    fn deadline(&self) -> Option<UnixMs> {
        self.expiry.into_iter().chain(self.field_expiry).min()
    }

    /// Changes the value, in the entry and here alike.
    fn edit(&mut self, entry: &mut Entry, random: &mut Random) {
        let new = bytes(random);
        if random.bool() {
            entry.set_bytes(&new);
            *self = Self { bytes: new, is_hash: false, field_expiry: None, ..*self };
        } else if self.is_hash {
            assert!(entry.string_mut(new.len()).is_none());
        } else {
            entry.string_mut(new.len()).expect("a string").write(0, &vec![7; new.len() / 2]);
            self.bytes.resize(self.bytes.len().max(new.len()), 0);
            self.bytes[..new.len() / 2].fill(7);
        }
    }
}

struct Pair {
    table: Table,
    model: Model,
    random: Random,
}

impl Pair {
    fn new(seed: u64) -> Self {
        let mut random = Random::with_seed(seed);
        let capacity = [0, 0, 10, 5000][random.usize(..4)];
        Self { table: Table::with_capacity(capacity), model: Model::new(), random }
    }

    fn key(&mut self) -> Vec<u8> {
        if self.random.u8(..100) == 0 { odd_key(&mut self.random) } else { self.random.u16(..9000).to_string().into() }
    }

    fn find(&self, key: &[u8]) -> Option<Position> {
        let position = self.table.find(KeyHash::of(key), key);
        assert_eq!(position.is_some(), self.model.contains_key(key));
        position
    }

    fn put(&mut self, key: Vec<u8>) {
        let plain = Plain::random(&mut self.random);
        let old = match self.find(&key) {
            Some(position) => Some(Plain::of(&self.table.replace(position, plain.entry(&key)))),
            None => {
                let position = self.table.insert(KeyHash::of(&key), plain.entry(&key));
                assert_eq!(self.table.at(position).key(), key);
                None
            }
        };
        assert_eq!(old, self.model.insert(key, plain));
    }

    fn remove(&mut self, key: &[u8]) {
        assert_eq!(self.table.take(key).as_ref().map(Plain::of), self.model.remove(key));
    }

    fn edit(&mut self, key: &[u8]) {
        let (Some(position), Some(plain)) = (self.find(key), self.model.get_mut(key)) else { return };
        if self.random.bool() {
            plain.expiry = expiry(&mut self.random);
            self.table.set_expiry(position, plain.expiry);
        } else {
            plain.edit(self.table.at_mut(position), &mut self.random);
        }
    }

    /// Grows, edits or shrinks the table, by enough to split or merge its parts. Returns the keys that it removed.
    fn churn(&mut self) -> Vec<Vec<u8>> {
        let (action, count) = (self.random.u8(..3), [5, 300, 4000][self.random.usize(..3)]);
        if action == 2 {
            let kept = [0, 10, 50, 95][self.random.usize(..4)];
            let gone: Vec<_> = self.model.keys().filter(|_| self.random.u8(..100) >= kept).cloned().collect();
            gone.iter().for_each(|key| self.remove(key));
            return gone;
        }
        for _ in 0..count {
            let key = self.key();
            if action == 0 { self.put(key) } else { self.edit(&key) }
        }
        Vec::new()
    }

    fn take_due(&mut self) {
        let (now, mut due) = (self.random.i64(TIMES) / 4, Vec::new());
        for part in 0..self.table.part_count() {
            self.table.take_due(part, now, |entry| due.push(entry.key().to_vec()));
        }
        due.sort();
        let is_due = |plain: &Plain| plain.deadline().is_some_and(|deadline| deadline < now);
        assert!(due.iter().eq(self.model.iter().filter(|(_, plain)| is_due(plain)).map(|(key, _)| key)));
        for key in due {
            match self.find(&key).filter(|_| self.random.bool()) {
                Some(position) => self.table.record_deadline(position),
                None => self.remove(&key),
            }
        }
    }

    fn check(&mut self) {
        let Self { table, model, random } = self;
        assert_eq!((table.len(), table.iter().count()), (model.len(), model.len()));
        assert_eq!(table.expiring(), model.values().filter(|plain| plain.expiry.is_some()).count());
        assert!(model.iter().all(|(key, plain)| table.get(key).map(Plain::of).as_ref() == Some(plain)));
        let mut expiring: Vec<_> = table.expiring_entries().map(Entry::key).collect();
        expiring.sort();
        assert!(expiring.into_iter().eq(model.iter().filter(|(_, plain)| plain.expiry.is_some()).map(|(key, _)| key)));
        let earliest = table.earliest_deadline().unwrap_or(UnixMs::MAX);
        assert!(model.values().filter_map(Plain::deadline).all(|deadline| earliest <= deadline));
        assert_eq!(table.random(random).is_some_and(|entry| model.contains_key(entry.key())), !model.is_empty());
    }
}

/// Reads a frozen table, and calls `meanwhile` before each entry.
fn thaw(frozen: FrozenTable, mut meanwhile: impl FnMut()) -> Model {
    let (mut content, len, expiring) = (Model::new(), frozen.len(), frozen.expiring());
    let read = frozen.drain(|entry| {
        meanwhile();
        content.insert(entry.key().to_vec(), Plain::of(entry)).map_or(Ok(()), Err)
    });
    assert_eq!(read, Ok(()), "an entry came twice");
    assert_eq!((content.len(), content.values().filter(|plain| plain.expiry.is_some()).count()), (len, expiring));
    content
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, max_shrink_iters: 0, failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_entry_keeps_its_parts_through_every_change_of_shape(seed: u64) {
        let mut random = Random::with_seed(seed);
        for _ in 0..40 {
            let (mut key, mut plain) = (odd_key(&mut random), Plain::random(&mut random));
            let (mut entry, access) = (plain.entry(&key), random.u32(..));
            entry.set_access(access);
            for _ in 0..12 {
                let (copy, before) = (entry.clone(), plain.clone());
                match random.u8(..3) {
                    0 => plain.edit(&mut entry, &mut random),
                    1 => {
                        plain.expiry = expiry(&mut random);
                        entry.set_expiry(plain.expiry);
                    }
                    _ => {
                        key = odd_key(&mut random);
                        entry = entry.renamed(&key);
                    }
                }
                prop_assert!(entry.key() == key && Plain::of(&entry) == plain && Plain::of(&copy) == before);
                prop_assert_eq!((entry.access(), entry.deadline()), (access, plain.deadline()));
            }
        }
    }

    #[test]
    fn a_table_is_a_map_that_knows_what_is_due_and_whose_frozen_copies_stand_still(seed: u64) {
        let (mut pair, mut frozen) = (Pair::new(seed), Vec::new());
        for _ in 0..24 {
            match pair.random.u8(..10) {
                8 => pair.table.reserve(pair.random.usize(..20_000)),
                9 => pair.table.shrink_to_fit(),
                0 => pair.take_due(),
                1 => frozen.push((pair.table.freeze(), pair.model.clone())),
                2 => pair.table = pair.table.clone(),
                _ => drop(pair.churn()),
            }
            pair.check();
        }
        for (table, model) in frozen {
            prop_assert!(thaw(table, || ()) == model);
        }
    }

    #[test]
    fn a_frozen_table_stands_still_while_it_is_read(seed: u64) {
        let mut pair = Pair::new(seed);
        (0..pair.random.u16(..6000)).for_each(|number| pair.put(number.to_string().into()));
        let (frozen, at_cut) = (pair.table.freeze(), pair.model.clone());
        let read = if pair.random.bool() {
            thaw(frozen, || drop((pair.random.u16(..1000) == 0).then(|| pair.churn())))
        } else {
            std::thread::scope(|scope| {
                let reader = scope.spawn(|| thaw(frozen, || {}));
                (0..4).for_each(|_| drop(pair.churn()));
                reader.join().expect("the reader does not panic")
            })
        };
        prop_assert!(read == at_cut);
        pair.check();
    }

    #[test]
    fn a_scan_meets_every_key_that_stays_and_twice_only_if_the_table_shrank(seed: u64) {
        let mut pair = Pair::new(seed);
        (0..pair.random.u16(..6000)).for_each(|number| pair.put(number.to_string().into()));
        let mut unmet: BTreeSet<_> = pair.model.keys().cloned().collect();
        let (mut met, mut has_shrunk, mut next) = (BTreeSet::new(), false, Some(Cursor(0)));
        while let Some(cursor) = next {
            next = pair.table.scan(cursor, pair.random.usize(1..120), |entry| {
                assert!(pair.model.contains_key(entry.key()) && (met.insert(entry.key().to_vec()) || has_shrunk));
                unmet.remove(entry.key());
            });
            prop_assert!(next.is_none_or(|next| cursor.0 < next.0 && next.0 < 1 << 53));
            if pair.random.u8(..8) == 0 {
                for key in pair.churn() {
                    has_shrunk = true;
                    unmet.remove(&key);
                }
            }
        }
        prop_assert_eq!(unmet.len(), 0);
    }
}

/// Entries that moved would leave holes in the heap, which outlast the snapshot.
#[test]
fn a_write_to_a_frozen_table_moves_no_other_entry() {
    let mut pair = Pair { table: Table::default(), ..Pair::new(1) };
    let keys = || (0..20_000).map(|number: u32| number.to_string().into_bytes());
    keys().for_each(|key| pair.put(key));
    let addresses = |table: &Table| -> Vec<_> {
        keys().step_by(100).map(|key| table.get(&key).expect("the key stays").key().as_ptr()).collect()
    };
    let (before, frozen, at_cut) = (addresses(&pair.table), pair.table.freeze(), pair.model.clone());
    // Part after part, so that some are merged away before they are first written.
    let kept: BTreeSet<_> = keys().step_by(100).collect();
    let others: Vec<_> =
        pair.table.iter().map(|entry| entry.key().to_vec()).filter(|key| !kept.contains(key)).collect();
    others.iter().for_each(|key| pair.remove(key));
    assert_eq!(addresses(&pair.table), before);
    assert!(thaw(frozen, || {}) == at_cut);
}

#[test]
fn parts_split_as_a_table_grows_and_merge_as_it_shrinks() {
    let mut pair = Pair { table: Table::default(), ..Pair::new(1) };
    let keys = || (0..20_000).map(|number: u32| number.to_string().into_bytes());
    keys().for_each(|key| pair.put(key));
    pair.check();
    assert!(pair.table.part_count() >= 20);
    keys().skip(100).for_each(|key| pair.remove(&key));
    pair.check();
    assert_eq!(pair.table.part_count(), 1);
}

/// With one limit for all, the 256 parts would split between 250,000 and 275,000 keys.
#[test]
fn parts_do_not_all_split_at_the_same_size_of_the_table() {
    let (mut table, mut counts) = (Table::default(), Vec::new());
    for number in 0..400_000_u32 {
        let key = number.to_be_bytes();
        table.insert(KeyHash::of(&key), Entry::new(&key, b"", None));
        if number % 25_000 == 0 {
            counts.push(table.part_count());
        }
    }
    assert!(table.part_count() > 480, "{counts:?}");
    assert!(counts.windows(2).all(|pair| pair[1] - pair[0] < 80), "{counts:?}");
}

#[test]
fn samples_of_a_few_expiring_entries_among_many_are_full_and_reach_them_all_as_the_table_shrinks() {
    let (mut table, mut random) = (Table::default(), Random::with_seed(1));
    let key = |number: usize| number.to_string().into_bytes();
    for number in 0..200_000 {
        table.insert(KeyHash::of(&key(number)), Entry::new(&key(number), b"", (number < 100).then_some(5)));
    }
    for len in [200_000, 20_000, 2000, 200] {
        (len..table.len()).for_each(|number| drop(table.take(&key(number))));
        let mut seen = BTreeSet::new();
        for _ in 0..300 {
            let mut sample = Vec::new();
            table.sample(&mut random, 15, true, &mut sample);
            let keys: BTreeSet<_> =
                sample.iter().filter(|entry| entry.has_expiry()).map(|it| it.key().to_vec()).collect();
            assert_eq!(keys.len(), 15);
            seen.extend(keys);
        }
        assert_eq!(seen.len(), 100, "of {len}");
    }
}

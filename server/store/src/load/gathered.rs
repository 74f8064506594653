//! The elements of a hash, a set or a sorted set on their way into its table.

use perdure_formats::listpack::Listpack;

use super::{Error, shown};
use crate::UnixMs;
use crate::table::{Entry, KeyHash};
use crate::types::sorted_set::Runs;
use crate::types::{Collection, Filling, Hash, Limits, Object, Set, SortedSet};

/// A run of a collection's elements that have been read, but not yet ordered or checked for duplicates.
pub struct Gathered {
    /// Only the last run has all of it.
    pub(super) key: Vec<u8>,
    pub(super) expiry: Option<UnixMs>,
    pub(super) elements: Elements,
    /// How many elements the file says that the collection has.
    pub(super) stated: usize,
    pub(super) is_last: bool,
}

pub(crate) enum Elements {
    /// The first members are packed, for as long as the set may stay so. They come with the last run.
    Set(Listpack, Vec<Entry>),
    Hash(Vec<Entry>),
    SortedSet(Vec<(f64, Entry)>),
}

impl Gathered {
    pub fn element_count(&self) -> usize {
        match &self.elements {
            Elements::Set(packed, entries) => packed.len() + entries.len(),
            Elements::Hash(entries) => entries.len(),
            Elements::SortedSet(entries) => entries.len(),
        }
    }
}

/// Makes collections of their runs, one collection after the other. After an error it is of no more use.
#[derive(Default)]
pub struct Assembler {
    table: Option<Filling>,
    sorted_set: Option<Runs>,
}

impl Assembler {
    /// Returns the collection's entry after its last run.
    pub fn add(&mut self, run: Gathered, limits: &Limits) -> Result<Option<Entry>, Error> {
        let Gathered { key, expiry, elements, stated, is_last } = run;
        let type_name = match elements {
            Elements::Set(..) => "set",
            Elements::Hash(_) => "hash",
            Elements::SortedSet(_) => "zset",
        };
        let object = if is_last && self.table.is_none() && self.sorted_set.is_none() {
            of_one_run(elements, limits).map(Some)
        } else {
            self.add_to_many(elements, stated, is_last, limits)
        };
        let object = object.ok_or_else(|| Error::Duplicate { type_name, key: shown(&key) })?;
        Ok(object.map(|object| Entry::with_object(&key, object, expiry)))
    }

    /// None for a duplicate.
    fn add_to_many(
        &mut self,
        elements: Elements,
        stated: usize,
        is_last: bool,
        limits: &Limits,
    ) -> Option<Option<Object>> {
        let mut fill = |entries| {
            self.table.get_or_insert_with(|| Filling::new(stated)).add(entries, |_, _, _| {})?;
            Some(self.table.take_if(|_| is_last).map(|filling| filling.table))
        };
        Some(match elements {
            Elements::Set(packed, entries) => {
                fill(unpacked(&packed, entries))?.map(|it| Set::from_table(it).into_object())
            }
            Elements::Hash(entries) => fill(entries)?.map(|table| Hash::from_table(table).into_object()),
            Elements::SortedSet(entries) => {
                self.sorted_set.get_or_insert_with(|| Runs::new(stated)).add(entries)?;
                self.sorted_set.take_if(|_| is_last).map(|runs| SortedSet::from_runs(runs, limits).into_object())
            }
        })
    }
}

/// None for a duplicate.
fn of_one_run(elements: Elements, limits: &Limits) -> Option<Object> {
    match elements {
        Elements::Set(packed, entries) if entries.is_empty() && hashes_differ(&packed) => {
            Some(Set::from_packed(packed, limits).into_object())
        }
        Elements::Set(packed, entries) => Set::from_entries(unpacked(&packed, entries)).map(Set::into_object),
        Elements::Hash(entries) => Hash::from_entries(entries).map(Hash::into_object),
        Elements::SortedSet(entries) => SortedSet::from_entries(entries, limits).map(SortedSet::into_object),
    }
}

fn unpacked(members: &Listpack, mut others: Vec<Entry>) -> Vec<Entry> {
    others.extend(members.iter().map(|member| Set::entry(&member.bytes())));
    others
}

fn hashes_differ(members: &Listpack) -> bool {
    let mut hashes = Vec::with_capacity(members.len());
    hashes.extend(members.iter().map(|member| KeyHash::of(&member.bytes()).bits()));
    hashes.sort_unstable();
    hashes.is_sorted_by(|a, b| a < b)
}

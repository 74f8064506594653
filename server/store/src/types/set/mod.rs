//! The set: sorted integers or a listpack while it is small, and a table after that.

pub(crate) mod commands;
pub(crate) mod formats;
mod integers;

use either::Either::{Left, Right};
pub use integers::Integers;
use perdure_formats::listpack::{Element, Listpack};
use perdure_formats::number::{Digits, parse_integer};
use perdure_formats::resp::ReplyBuffer;

use super::members::{Packing, table_memory_usage, table_of};
use super::{Frozen, Limits, SLOW_DROP_ALLOCATIONS};
use crate::Random;
use crate::mover::Mover;
use crate::table::{Cursor, Entry, KeyHash, Table};

#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    /// No room is allocated until the first member decides the form.
    New,
    Integers(Integers),
    Packed(Listpack),
    Table(Box<Table>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::New)
    }
}

impl Set {
    pub(crate) fn packing(limits: &Limits) -> Packing {
        Packing { members: limits.set_listpack_entries, string_bytes: limits.set_listpack_value }
    }

    /// The entry that stands for a member in a table.
    #[inline]
    pub(crate) fn entry(member: &[u8]) -> Entry {
        Entry::new(member, &[], None)
    }

    /// From distinct members.
    pub(crate) fn from_packed(listpack: Listpack, limits: &Limits) -> Self {
        if listpack.len() <= limits.set_intset_entries
            && let Some(mut members) = listpack.iter().map(Element::integer).collect::<Option<Vec<_>>>()
        {
            members.sort_unstable();
            return Self(Form::Integers(Integers::from_sorted(&members)));
        }
        let is_kept = Self::packing(limits).keeps(&listpack, listpack.len());
        let mut set = Self(Form::Packed(listpack));
        if !is_kept {
            set.unpack();
        }
        set
    }

    /// From a [`Set::entry`] for each member. None if one comes twice.
    pub(crate) fn from_entries(entries: Vec<Entry>) -> Option<Self> {
        table_of(entries, |_, _, _| {}).map(Self::from_table)
    }

    pub(crate) fn from_table(table: Table) -> Self {
        Self(Form::Table(Box::new(table)))
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::New => 0,
            Form::Integers(integers) => integers.len(),
            Form::Packed(listpack) => listpack.len(),
            Form::Table(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains<'a>(&self, member: impl Into<Element<'a>>) -> bool {
        let member = member.into();
        match &self.0 {
            Form::New => false,
            Form::Integers(integers) => member.integer().is_some_and(|value| integers.search(value).is_ok()),
            Form::Packed(listpack) => listpack.find(&member.bytes(), 1).is_some(),
            Form::Table(table) => table.get(&member.bytes()).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        match &self.0 {
            Form::New => Left(Left(std::iter::empty())),
            Form::Integers(integers) => Left(Right(integers.iter().map(Element::Integer))),
            Form::Packed(listpack) => Right(Left(listpack.iter())),
            Form::Table(table) => Right(Right(table.iter().map(|entry| Element::Bytes(entry.key())))),
        }
    }

    /// Writes the members in the order of [`Set::iter`].
    pub fn write(&self, reply: &mut ReplyBuffer) {
        match self.table() {
            Some(table) => table.write_entries(reply, |member, reply| reply.bulk(member.key())),
            None => self.iter().for_each(|member| reply.bulk(&member.bytes())),
        }
    }

    pub(crate) fn table(&self) -> Option<&Table> {
        if let Form::Table(table) = &self.0 { Some(table) } else { None }
    }

    pub(super) fn relocate(&mut self, place: u64, mover: &mut Mover) -> Option<u64> {
        match &mut self.0 {
            Form::New => None,
            Form::Integers(integers) => super::relocate_whole(integers, mover),
            Form::Packed(listpack) => super::relocate_whole(listpack, mover),
            Form::Table(table) => super::relocate_table(table, place, mover),
        }
    }

    /// As [`Table::scan`]. A small set is visited whole.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(Element<'a>)) -> Option<Cursor> {
        let Form::Table(table) = &self.0 else {
            self.iter().for_each(visit);
            return None;
        };
        table.scan(cursor, count, |entry| visit(entry.key().into()))
    }

    pub fn random(&self, random: &mut Random) -> Option<Element<'_>> {
        match &self.0 {
            Form::Integers(integers) if !integers.is_empty() => Some(integers.get(random.usize(..self.len())).into()),
            Form::Packed(listpack) if !listpack.is_empty() => listpack.get(listpack.seek(random.usize(..self.len()))),
            Form::Table(table) => table.random(random).map(|entry| entry.key().into()),
            _ => None,
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        let packing = Self::packing(limits);
        if matches!(self.0, Form::New | Form::Integers(_))
            && let Some(is_new) = self.insert_integer(member, limits)
        {
            return is_new;
        }
        if let Form::Packed(listpack) = &mut self.0 {
            if listpack.find(member, 1).is_some() {
                return false;
            }
            if listpack.len() < packing.members && packing.admits(listpack.byte_len(), member.len()) {
                listpack.push_back(member);
                return true;
            }
        }
        let (table, hash) = (self.unpack(), KeyHash::of(member));
        let is_new = table.find(hash, member).is_none();
        if is_new {
            table.insert(hash, Self::entry(member));
        }
        is_new
    }

    /// Adds to a set of integers, or else gives None, having changed to a listpack if that is the next form.
    fn insert_integer(&mut self, member: &[u8], limits: &Limits) -> Option<bool> {
        match (&mut self.0, parse_integer(member)) {
            (Form::Integers(integers), Some(value)) => match integers.search(value) {
                Ok(_) => return Some(false),
                Err(index) if integers.len() < limits.set_intset_entries => integers.insert(index, value),
                Err(_) => return None,
            },
            (_, Some(value)) if limits.set_intset_entries > 0 => {
                self.0 = Form::Integers(Integers::from_sorted(&[value]))
            }
            _ => {
                if self.iter().all(|member| member.bytes().len() <= limits.set_listpack_value) {
                    self.0 = Form::Packed(self.iter().collect());
                }
                return None;
            }
        }
        Some(true)
    }

    /// Returns whether it was a member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::New => false,
            Form::Integers(integers) => {
                let index = parse_integer(member).and_then(|value| integers.search(value).ok());
                index.map(|index| integers.remove(index)).is_some()
            }
            Form::Packed(listpack) => listpack.find(member, 1).map(|at| listpack.remove(at, 1)).is_some(),
            Form::Table(table) => table.take(member).is_some(),
        }
    }

    /// Removes a random member, if there is one, and shows it to `visit`.
    pub fn pop(&mut self, random: &mut Random, visit: impl FnOnce(&[u8])) {
        match &mut self.0 {
            Form::Integers(integers) if !integers.is_empty() => {
                let index = random.usize(..integers.len());
                visit(&Digits::new(integers.get(index)));
                integers.remove(index);
            }
            Form::Packed(listpack) if !listpack.is_empty() => {
                let at = listpack.seek(random.usize(..listpack.len()));
                visit(&listpack.get(at).expect("the index is below the length").bytes());
                listpack.remove(at, 1);
            }
            Form::Table(table) if let Some(position) = table.random_position(random) => {
                visit(table.remove(position).key());
            }
            _ => {}
        }
    }

    fn unpack(&mut self) -> &mut Table {
        if !matches!(self.0, Form::Table(_)) {
            let entries = self.iter().map(|member| Self::entry(&member.bytes())).collect();
            *self = Self::from_entries(entries).expect("a set's members are distinct");
        }
        let Form::Table(table) = &mut self.0 else { unreachable!("the set was just converted") };
        table
    }

    pub(super) fn encoding(&self) -> &'static str {
        match self.0 {
            Form::New | Form::Integers(_) => "intset",
            Form::Packed(_) => "listpack",
            Form::Table(_) => "hashtable",
        }
    }

    pub(super) fn is_slow_to_drop(&self) -> bool {
        matches!(&self.0, Form::Table(table) if table.len() > SLOW_DROP_ALLOCATIONS)
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Form::New => 0,
            Form::Integers(integers) => integers.byte_len(),
            Form::Packed(listpack) => listpack.byte_len(),
            Form::Table(table) => table_memory_usage(table, samples),
        }
    }

    pub(super) fn freeze(&self) -> Frozen {
        match &self.0 {
            Form::New => Frozen::PackedSet(Listpack::new()),
            Form::Integers(integers) => Frozen::IntegerSet(integers.clone()),
            Form::Packed(listpack) => Frozen::PackedSet(listpack.clone()),
            Form::Table(table) => Frozen::Set(table.freeze()),
        }
    }
}

//! The hash: fields and values in a listpack while it is small and nothing in it expires, and in a table otherwise.

pub(crate) mod commands;
pub(crate) mod formats;
mod survivors;

use std::borrow::Cow;

use either::Either::{Left, Right};
use perdure_formats::listpack::{Element, Listpack};
use perdure_formats::resp::ReplyBuffer;
use survivors::Survivors;

use super::members::{Packing, find_pair, table_memory_usage, table_of};
use super::{Frozen, Limits, SLOW_DROP_ALLOCATIONS};
use crate::mover::Mover;
use crate::table::{Cursor, Entry, KeyHash, Table};
use crate::{Random, UnixMs};

/// A field with its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: Element<'a>,
    pub value: Element<'a>,
    pub expiry: Option<UnixMs>,
}

impl<'a> Field<'a> {
    #[inline]
    fn packed((name, value): (Element<'a>, Element<'a>)) -> Self {
        Self { name, value, expiry: None }
    }

    pub fn is_expired(&self, now: UnixMs) -> bool {
        self.expiry.is_some_and(|expiry| expiry < now)
    }

    /// The field that an entry of a hash's table stands for.
    #[inline]
    fn of(entry: &'a Entry) -> Self {
        Self { name: entry.key().into(), value: entry.bytes().unwrap_or_default().into(), expiry: entry.expiry() }
    }
}

/// What a reply has of each field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Columns {
    Names,
    Values,
    Both,
}

/// Expired fields stay until the database removes them: see [`crate::keyspace::Database::hash`].
#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Packed(Listpack),
    Table(Box<Fields>),
}

#[derive(Clone)]
struct Fields {
    table: Table,
    /// No field expires earlier.
    earliest: UnixMs,
    /// Up to this time, a look-up takes no step of expiry.
    rests_until: UnixMs,
    survivors: Survivors,
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Listpack::new()))
    }
}

fn packing(limits: &Limits) -> Packing {
    Packing { members: limits.hash_listpack_entries, string_bytes: limits.hash_listpack_value }
}

#[inline]
fn write_value(field: &Entry, reply: &mut ReplyBuffer) {
    let value = field.string().unwrap_or_default();
    value.reply(0..value.len(), reply);
}

impl Hash {
    /// About how many fields [`Hash::expire_step`] reads.
    pub(crate) const EXPIRY_STEP: usize = 1024;
    /// For so many milliseconds after a step that left expired fields, look-ups leave those to active expiry.
    const BACKLOG_REST: UnixMs = 100;

    /// From distinct fields, each followed by its value.
    pub(crate) fn from_packed(listpack: Listpack, limits: &Limits) -> Self {
        let is_kept = packing(limits).keeps(&listpack, listpack.len() / 2);
        let mut hash = Self(Form::Packed(listpack));
        if !is_kept {
            hash.fields();
        }
        hash
    }

    /// From an entry for each field. None if a name comes twice.
    pub(crate) fn from_entries(entries: Vec<Entry>) -> Option<Self> {
        Fields::of(entries).map(|fields| Self(Form::Table(fields)))
    }

    /// From a table with an entry for each field.
    pub(crate) fn from_table(table: Table) -> Self {
        let mut hash = Self::default();
        let fields = hash.fields();
        fields.record_expiry(table.earliest_deadline());
        fields.table = table;
        hash
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(listpack) => listpack.len() / 2,
            Form::Table(fields) => fields.table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn field<'a>(&'a self, name: &'a [u8]) -> Option<Field<'a>> {
        match &self.0 {
            Form::Packed(listpack) => find_pair(listpack, name).map(|(_, value)| Field::packed((name.into(), value))),
            Form::Table(fields) => fields.table.get(name).map(Field::of),
        }
    }

    /// A field's value.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Element<'_>> {
        match &self.0 {
            Form::Packed(listpack) => find_pair(listpack, name).map(|(_, value)| value),
            Form::Table(fields) => fields.table.get(name).map(|entry| Field::of(entry).value),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match &self.0 {
            Form::Packed(listpack) => Left(listpack.iter().pairs().map(Field::packed)),
            Form::Table(fields) => Right(fields.table.iter().map(Field::of)),
        }
    }

    /// Writes the fields in the order of [`Hash::iter`].
    pub fn write(&self, reply: &mut ReplyBuffer, columns: Columns) {
        let (names, values) = (columns != Columns::Values, columns != Columns::Names);
        let Form::Table(fields) = &self.0 else {
            let parts = self.iter().flat_map(|field| [names.then_some(field.name), values.then_some(field.value)]);
            return parts.flatten().for_each(|part| reply.bulk(&part.bytes()));
        };
        fields.table.write_entries(reply, move |entry, reply| {
            if names {
                reply.bulk(entry.key());
            }
            if values {
                write_value(entry, reply);
            }
        });
    }

    /// Writes a field's value, or null if it is absent or expired before `now`.
    #[inline]
    pub(crate) fn write_value(&self, name: &[u8], now: UnixMs, reply: &mut ReplyBuffer) {
        match self.table().map(|table| table.get(name).filter(|entry| !Field::of(entry).is_expired(now))) {
            Some(Some(entry)) => write_value(entry, reply),
            Some(None) => reply.null(),
            None => reply.bulk_or_null(self.get(name).map(Element::bytes).as_deref()),
        }
    }

    #[inline]
    pub(super) fn table(&self) -> Option<&Table> {
        if let Form::Table(fields) = &self.0 { Some(&fields.table) } else { None }
    }

    pub(super) fn relocate(&mut self, place: u64, mover: &mut Mover) -> Option<u64> {
        match &mut self.0 {
            Form::Packed(listpack) => super::relocate_whole(listpack, mover),
            Form::Table(fields) => super::relocate_table(&mut fields.table, place, mover),
        }
    }

    /// As [`Table::scan`]. A small hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(Field<'a>)) -> Option<Cursor> {
        let Form::Table(fields) = &self.0 else {
            self.iter().for_each(visit);
            return None;
        };
        fields.table.scan(cursor, count, |entry| visit(Field::of(entry)))
    }

    pub fn random(&self, random: &mut Random) -> Option<Field<'_>> {
        match &self.0 {
            Form::Packed(_) => self.iter().nth(random.usize(..self.len().max(1))),
            Form::Table(fields) => fields.table.random(random).map(Field::of),
        }
    }

    /// Picks `count` of the fields that have not expired, or as many as there are. For a hash with fields that expire.
    pub(crate) fn random_alive(
        &mut self,
        count: usize,
        may_repeat: bool,
        now: UnixMs,
        random: &mut Random,
    ) -> Vec<Field<'_>> {
        let Fields { table, survivors, .. } = self.fields();
        survivors.pick(table, count, may_repeat, now, random).into_iter().map(Field::of).collect()
    }

    /// Gives a field this value and this expiry, and returns whether it is new.
    #[inline]
    pub fn set(&mut self, name: &[u8], value: &[u8], expiry: Option<UnixMs>, limits: &Limits) -> bool {
        let packing = packing(limits);
        if let Form::Packed(listpack) = &mut self.0
            && expiry.is_none()
            && packing.admits(listpack.byte_len(), name.len().max(value.len()))
        {
            if let Some(at) = listpack.find(name, 2) {
                listpack.replace(listpack.forward(at, 1), value);
                return false;
            }
            if listpack.len() / 2 < packing.members {
                listpack.insert_all(listpack.end(), [name, value]);
                return true;
            }
        }
        self.fields().set(name, value, expiry)
    }

    /// Does nothing if the field is absent.
    pub fn set_expiry(&mut self, name: &[u8], expiry: Option<UnixMs>) {
        if self.field(name).is_none_or(|field| field.expiry == expiry) {
            return;
        }
        let fields = self.fields();
        if let Some(position) = fields.table.find(KeyHash::of(name), name) {
            fields.table.set_expiry(position, expiry);
            fields.record_expiry(expiry);
            fields.survivors.note(name, fields.table.len());
        }
    }

    /// Returns whether the field existed.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(listpack) => listpack.find(name, 2).map(|at| listpack.remove(at, 2)).is_some(),
            Form::Table(fields) => {
                fields.survivors.forget_if_common(fields.table.len());
                fields.table.take(name).inspect(Entry::record_discarded).is_some()
            }
        }
    }

    fn fields(&mut self) -> &mut Fields {
        if let Form::Packed(listpack) = &self.0 {
            let entries = listpack.iter().pairs().map(|(name, value)| Entry::new(&name.bytes(), &value.bytes(), None));
            self.0 = Form::Table(Fields::of(entries.collect()).expect("a hash's fields are distinct"));
        }
        let Form::Table(fields) = &mut self.0 else { unreachable!("the hash was just converted") };
        fields
    }

    #[inline]
    pub(super) fn field_deadline(&self) -> Option<UnixMs> {
        match &self.0 {
            Form::Table(fields) if fields.table.expiring() > 0 => Some(fields.earliest),
            _ => None,
        }
    }

    /// Itself, or a copy that lacks the fields whose expiry is before `now`.
    pub(crate) fn without_expired(&self, now: UnixMs) -> Cow<'_, Self> {
        let mut hash = Cow::Borrowed(self);
        while hash.field_deadline().is_some_and(|deadline| deadline < now) {
            hash.to_mut().expire_step(now);
        }
        hash
    }

    /// Removes a bounded number of the fields whose expiry is before `now`, and returns their names.
    pub(crate) fn expire_step(&mut self, now: UnixMs) -> Vec<Vec<u8>> {
        let Form::Table(fields) = &mut self.0 else { return Vec::new() };
        let (mut names, mut read, mut part) = (Vec::new(), 0, 0);
        while part < fields.table.part_count() && read < Self::EXPIRY_STEP {
            read += fields.table.take_due(part, now, |entry| names.push(entry.key().to_vec()));
            part += 1;
        }
        names.iter().for_each(|name| drop(fields.table.take(name)));
        fields.earliest = fields.table.earliest_deadline().unwrap_or(UnixMs::MAX);
        fields.rests_until = if fields.earliest < now { now + Self::BACKLOG_REST } else { now };
        if fields.earliest >= now {
            fields.survivors.forget();
        }
        names
    }

    /// As [`Hash::expire_step`], unless one was just taken: a command's second look-up finds what its first did.
    pub(crate) fn expire_step_once(&mut self, now: UnixMs) -> Vec<Vec<u8>> {
        if matches!(&self.0, Form::Table(fields) if (0..=Self::BACKLOG_REST).contains(&fields.rests_until.saturating_sub(now)))
        {
            Vec::new()
        } else {
            self.expire_step(now)
        }
    }

    /// Removes those of the named fields whose expiry is before `now`, and returns their names.
    pub(crate) fn expire_named<'a>(&mut self, names: impl Iterator<Item = &'a [u8]>, now: UnixMs) -> Vec<Vec<u8>> {
        let mut remove = |name| self.field(name).is_some_and(|field| field.is_expired(now)) && self.remove(name);
        names.filter(|&name| remove(name)).map(<[u8]>::to_vec).collect()
    }

    pub(super) fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Table(_) => "hashtable",
        }
    }

    pub(super) fn is_slow_to_drop(&self) -> bool {
        matches!(&self.0, Form::Table(fields) if fields.table.len() > SLOW_DROP_ALLOCATIONS)
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Packed(listpack) => listpack.byte_len(),
            Form::Table(fields) => table_memory_usage(&fields.table, samples),
        }
    }

    pub(super) fn freeze(&self) -> Frozen {
        match &self.0 {
            Form::Packed(listpack) => Frozen::PackedHash(listpack.clone()),
            Form::Table(fields) => Frozen::Hash(fields.table.freeze()),
        }
    }
}

impl Fields {
    fn of(entries: Vec<Entry>) -> Option<Box<Self>> {
        let table = table_of(entries, |_, _, _| {})?;
        Some(Box::new(Self {
            earliest: table.earliest_deadline().unwrap_or(UnixMs::MAX),
            rests_until: UnixMs::MIN,
            survivors: Survivors::default(),
            table,
        }))
    }

    #[inline]
    fn record_expiry(&mut self, expiry: Option<UnixMs>) {
        self.earliest = self.earliest.min(expiry.unwrap_or(UnixMs::MAX));
    }

    #[inline]
    fn set(&mut self, name: &[u8], value: &[u8], expiry: Option<UnixMs>) -> bool {
        self.record_expiry(expiry);
        let hash = KeyHash::of(name);
        match self.table.find(hash, name) {
            Some(old) if self.table.at(old).expiry() == expiry => {
                let entry = self.table.at_mut(old);
                entry.record_discarded();
                entry.set_bytes(value);
            }
            Some(old) => {
                self.table.replace(old, Entry::new(name, value, expiry)).record_discarded();
                self.survivors.note(name, self.table.len());
            }
            None => {
                self.table.insert(hash, Entry::new(name, value, expiry));
                self.survivors.note(name, self.table.len());
                return true;
            }
        }
        false
    }
}

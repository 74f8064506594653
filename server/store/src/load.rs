//! Making entries of the values in a file or a DUMP payload. It needs no keyspace, so any thread can do it.

use perdure_formats::listpack::{Builder, Element, Listpack};
use perdure_formats::rdb::{self, Chunks, Dump, Fields, Members, ScoredMembers, Value};

use crate::UnixMs;
use crate::error::Error as Reply;
use crate::table::{Entry, KeyHash};
use crate::types::sorted_set::score_entry;
use crate::types::{Collection, Hash, Limits, List, Object, Set, SortedSet, Stream};

/// Why a value was refused.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Format(#[from] rdb::Error),
    #[error("a {type_name} holds a field or member twice (key \"{}\")", key.escape_ascii())]
    Duplicate { type_name: &'static str, key: Vec<u8> },
    #[error("{problem} (key \"{}\")", key.escape_ascii())]
    Stream { problem: &'static str, key: Vec<u8> },
}

/// A key of a file, as far as it takes the file to make it.
pub enum Decoded {
    /// None: an empty collection, which Redis skips too.
    Whole(Option<Entry>),
    Gathered(Box<Gathered>),
}

/// A collection whose elements have been read, but not yet ordered or checked for duplicates. It is not empty.
pub struct Gathered {
    key: Vec<u8>,
    expiry: Option<UnixMs>,
    elements: Elements,
}

/// They are gathered before a table is sized, since the count that a file states is not to be trusted.
enum Elements {
    /// The first members are packed, for as long as the set may stay so.
    Set(Listpack, Vec<Entry>),
    Hash(Vec<Entry>),
    SortedSet(Vec<(f64, Entry)>),
}

/// The entry for a key of a file, expired or not. None if it is an empty collection, which Redis skips too.
#[inline]
pub fn entry(record: rdb::Entry, limits: &Limits) -> Result<Option<Entry>, Error> {
    decode(record, limits)?.finish(limits)
}

/// The first part of [`entry`], so that another thread can do the rest.
#[inline]
pub fn decode(record: rdb::Entry, limits: &Limits) -> Result<Decoded, Error> {
    value(record.key, record.value, record.expiry_ms, limits)
}

/// The entry that RESTORE makes of a payload, or its error reply.
pub fn restore(key: &[u8], payload: &[u8], expiry: Option<UnixMs>, limits: &Limits) -> Result<Entry, Reply> {
    let mut dump = Dump::open(payload).map_err(|_| Reply::fixed("ERR DUMP payload version or checksum are wrong"))?;
    let entry = dump.value().ok().and_then(|dumped| value(key, dumped, expiry, limits).ok()?.finish(limits).ok()?);
    entry.ok_or(Reply::fixed("ERR Bad data format"))
}

fn shown(key: &[u8]) -> Vec<u8> {
    const SHOWN_KEY_BYTES: usize = 200;
    key[..key.len().min(SHOWN_KEY_BYTES)].into()
}

#[inline]
fn value(key: &[u8], value: Value, expiry: Option<UnixMs>, limits: &Limits) -> Result<Decoded, Error> {
    let whole = |object: Object| Decoded::Whole((!object.is_empty()).then(|| Entry::with_object(key, object, expiry)));
    let gathered = |elements: Elements| match elements.len() {
        0 => Decoded::Whole(None),
        _ => Decoded::Gathered(Box::new(Gathered { key: key.into(), expiry, elements })),
    };
    Ok(match value {
        Value::String(bytes) => Decoded::Whole(Some(Entry::with_string(key, bytes, expiry))),
        Value::List(chunks) => whole(list(chunks, limits)?.into_object()),
        Value::PackedSet(listpack) => whole(Set::from_packed(listpack, limits).into_object()),
        Value::Set(members) => gathered(set(members, limits)?),
        Value::PackedHash(listpack) => whole(Hash::from_packed(listpack, limits).into_object()),
        Value::Hash(fields) if fields.remaining() <= limits.hash_listpack_entries as u64 => {
            let hash = small_hash(fields, limits)?;
            whole(hash.ok_or_else(|| Error::Duplicate { type_name: "hash", key: shown(key) })?.into_object())
        }
        Value::Hash(fields) => gathered(hash(fields)?),
        Value::PackedSortedSet(listpack) => whole(SortedSet::from_packed(listpack, limits).into_object()),
        Value::SortedSet(members) => gathered(sorted_set(members)?),
        Value::Stream(stream) => whole(
            Stream::from_rdb(*stream).map_err(|problem| Error::Stream { problem, key: shown(key) })?.into_object(),
        ),
    })
}

impl Decoded {
    #[inline]
    pub fn finish(self, limits: &Limits) -> Result<Option<Entry>, Error> {
        match self {
            Self::Whole(entry) => Ok(entry),
            Self::Gathered(gathered) => gathered.finish(limits).map(Some),
        }
    }
}

impl Gathered {
    pub fn element_count(&self) -> usize {
        self.elements.len()
    }

    pub fn expiry(&self) -> Option<UnixMs> {
        self.expiry
    }

    pub fn finish(self, limits: &Limits) -> Result<Entry, Error> {
        let (type_name, object) = match self.elements {
            Elements::Set(packed, entries) => ("set", finish_set(packed, entries, limits).map(Set::into_object)),
            Elements::Hash(entries) => ("hash", Hash::from_entries(entries).map(Hash::into_object)),
            Elements::SortedSet(entries) => {
                ("zset", SortedSet::from_entries(entries, limits).map(SortedSet::into_object))
            }
        };
        let object = object.ok_or_else(|| Error::Duplicate { type_name, key: shown(&self.key) })?;
        Ok(Entry::with_object(&self.key, object, self.expiry))
    }
}

impl Elements {
    fn len(&self) -> usize {
        match self {
            Self::Set(packed, entries) => packed.len() + entries.len(),
            Self::Hash(entries) => entries.len(),
            Self::SortedSet(entries) => entries.len(),
        }
    }
}

fn list(mut chunks: Chunks, limits: &Limits) -> Result<List, rdb::Error> {
    let mut list = List::default();
    while let Some(chunk) = chunks.next_chunk()? {
        list.append_chunk(chunk, limits);
    }
    Ok(list)
}

fn set(mut members: Members, limits: &Limits) -> Result<Elements, rdb::Error> {
    let (packing, count) = (Set::packing(limits), members.remaining() as usize);
    let (mut packed, mut entries) = (Builder::new(), Vec::new());
    while let Some(member) = members.next_member()? {
        let is_small = count <= packing.members && packing.admits(packed.byte_len(), member.len())
            || count <= limits.set_intset_entries && Element::from(member).integer().is_some();
        if is_small && entries.is_empty() { packed.push(member) } else { entries.push(Set::entry(member)) }
    }
    Ok(Elements::Set(packed.finish(), entries))
}

/// None for a duplicate.
fn finish_set(packed: Listpack, mut entries: Vec<Entry>, limits: &Limits) -> Option<Set> {
    if entries.is_empty() && hashes_differ(&packed) {
        return Some(Set::from_packed(packed, limits));
    }
    entries.extend(packed.iter().map(|member| Set::entry(&member.bytes())));
    Set::from_entries(entries)
}

fn hashes_differ(members: &Listpack) -> bool {
    let mut hashes = Vec::with_capacity(members.len());
    hashes.extend(members.iter().map(|member| KeyHash::of(&member.bytes()).bits()));
    hashes.sort_unstable();
    hashes.is_sorted_by(|a, b| a < b)
}

/// None for a duplicate.
fn small_hash(mut fields: Fields, limits: &Limits) -> Result<Option<Hash>, rdb::Error> {
    let mut hash = Hash::default();
    while let Some(field) = fields.next_field()? {
        if !hash.set(field.name, field.value, field.expiry_ms, limits) {
            return Ok(None);
        }
    }
    Ok(Some(hash))
}

fn hash(mut fields: Fields) -> Result<Elements, rdb::Error> {
    let mut entries = Vec::new();
    while let Some(field) = fields.next_field()? {
        entries.push(Entry::new(field.name, field.value, field.expiry_ms));
    }
    Ok(Elements::Hash(entries))
}

fn sorted_set(mut members: ScoredMembers) -> Result<Elements, rdb::Error> {
    let mut entries = Vec::new();
    while let Some((member, score)) = members.next_member()? {
        entries.push((score, score_entry(member, score)));
    }
    Ok(Elements::SortedSet(entries))
}

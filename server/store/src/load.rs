//! Making entries of the values in a file or a DUMP payload. It needs no keyspace, so any thread can do it.

use perdure_formats::listpack::{Builder, Element, Listpack};
use perdure_formats::rdb::{self, Chunks, Dump, Fields, Members, ScoredMembers, Value};

use crate::UnixMs;
use crate::error::Error as Reply;
use crate::table::{Entry, KeyHash};
use crate::types::sorted_set::score_entry;
use crate::types::{Collection, Hash, Limits, List, Set, SortedSet, Stream};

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

/// The entry for a key of a file, expired or not. None if it is an empty collection, which Redis skips too.
#[inline]
pub fn entry(record: rdb::Entry, limits: &Limits) -> Result<Option<Entry>, Error> {
    value(record.key, record.value, record.expiry_ms, limits)
}

/// The entry that RESTORE makes of a payload, or its error reply.
pub fn restore(key: &[u8], payload: &[u8], expiry: Option<UnixMs>, limits: &Limits) -> Result<Entry, Reply> {
    let mut dump = Dump::open(payload).map_err(|_| Reply::fixed("ERR DUMP payload version or checksum are wrong"))?;
    let entry = dump.value().ok().and_then(|dumped| value(key, dumped, expiry, limits).ok().flatten());
    entry.ok_or(Reply::fixed("ERR Bad data format"))
}

#[inline]
fn value(key: &[u8], value: Value, expiry: Option<UnixMs>, limits: &Limits) -> Result<Option<Entry>, Error> {
    const SHOWN_KEY_BYTES: usize = 200;
    let shown_key = || key[..key.len().min(SHOWN_KEY_BYTES)].into();
    let type_name = value.type_name();
    let object = match value {
        Value::String(bytes) => return Ok(Some(Entry::new(key, bytes, expiry))),
        Value::List(chunks) => Some(list(chunks, limits)?.into_object()),
        Value::PackedSet(listpack) => Some(Set::from_packed(listpack, limits).into_object()),
        Value::Set(members) => set(members, limits)?.map(Set::into_object),
        Value::PackedHash(listpack) => Some(Hash::from_packed(listpack, limits).into_object()),
        Value::Hash(fields) => hash(fields, limits)?.map(Hash::into_object),
        Value::PackedSortedSet(listpack) => Some(SortedSet::from_packed(listpack, limits).into_object()),
        Value::SortedSet(members) => sorted_set(members, limits)?.map(SortedSet::into_object),
        Value::Stream(stream) => Some(
            Stream::from_rdb(*stream).map_err(|problem| Error::Stream { problem, key: shown_key() })?.into_object(),
        ),
    };
    let object = object.ok_or_else(|| Error::Duplicate { type_name, key: shown_key() })?;
    Ok((!object.is_empty()).then(|| Entry::with_object(key, object, expiry)))
}

fn list(mut chunks: Chunks, limits: &Limits) -> Result<List, rdb::Error> {
    let mut list = List::default();
    while let Some(chunk) = chunks.next_chunk()? {
        list.append_chunk(chunk, limits);
    }
    Ok(list)
}

// The functions below give None for a duplicate. They gather entries before they size a table, since the count that a
// file states is not to be trusted.

fn set(mut members: Members, limits: &Limits) -> Result<Option<Set>, rdb::Error> {
    let (packing, count) = (Set::packing(limits), members.remaining() as usize);
    let (mut packed, mut entries) = (Builder::new(), Vec::new());
    while let Some(member) = members.next_member()? {
        let is_small = count <= packing.members && packing.admits(packed.byte_len(), member.len())
            || count <= limits.set_intset_entries && Element::from(member).integer().is_some();
        if is_small && entries.is_empty() { packed.push(member) } else { entries.push(Set::entry(member)) }
    }
    let packed = packed.finish();
    if entries.is_empty() && hashes_differ(&packed) {
        return Ok(Some(Set::from_packed(packed, limits)));
    }
    entries.extend(packed.iter().map(|member| Set::entry(&member.bytes())));
    Ok(Set::from_entries(entries))
}

fn hashes_differ(members: &Listpack) -> bool {
    let mut hashes = Vec::with_capacity(members.len());
    hashes.extend(members.iter().map(|member| KeyHash::of(&member.bytes()).bits()));
    hashes.sort_unstable();
    hashes.is_sorted_by(|a, b| a < b)
}

fn hash(mut fields: Fields, limits: &Limits) -> Result<Option<Hash>, rdb::Error> {
    let is_small = fields.remaining() <= limits.hash_listpack_entries as u64;
    let (mut small, mut entries) = (Hash::default(), Vec::new());
    while let Some(field) = fields.next_field()? {
        if !is_small {
            entries.push(Entry::new(field.name, field.value, field.expiry_ms));
        } else if !small.set(field.name, field.value, field.expiry_ms, limits) {
            return Ok(None);
        }
    }
    Ok(if is_small { Some(small) } else { Hash::from_entries(entries) })
}

fn sorted_set(mut members: ScoredMembers, limits: &Limits) -> Result<Option<SortedSet>, rdb::Error> {
    let mut entries = Vec::new();
    while let Some((member, score)) = members.next_member()? {
        entries.push((score, score_entry(member, score)));
    }
    Ok(SortedSet::from_entries(entries, limits))
}

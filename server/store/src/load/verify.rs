//! Finding out whether a key of a file would load, without the memory to load it.
//!
//! The reader checks most of a value. What is left is a field or member that comes twice. A first reading narrows that
//! down to a few hashes, with two bytes for each element of a large collection. A second compares the elements that have them.

use std::collections::HashSet;

use perdure_formats::rdb::{self, Value};

use super::{Error, entry, shown};
use crate::table::KeyHash;
use crate::types::{Limits, stream};

/// Up to this many hashes are kept and sorted, which nearly always spares the second reading.
const MAX_SORTED: u64 = 256 << 10;
const ELEMENTS_IN_A_WORD: u64 = 4;

/// What only a second reading of the key can settle.
pub struct Suspects(HashSet<u64>);

/// Checks a key as [`entry`] would, but for the parts that the reader checks as it passes over them, and for the suspects.
/// `file_bytes` bounds how many elements there can be.
pub fn verify(record: rdb::Entry, file_bytes: u64) -> Result<Option<Suspects>, Error> {
    let stated = match record.value {
        Value::Set(ref members) => members.remaining(),
        Value::Hash(ref fields) => fields.remaining(),
        Value::SortedSet(ref members) => members.remaining(),
        Value::Stream(parts) => {
            let (mut checks, mut result) = (stream::Checks::default(), Ok(()));
            parts.for_each(|part| result = result.and_then(|()| checks.add(&part)))?;
            result.map_err(|problem| Error::Stream { problem, key: shown(record.key) })?;
            return Ok(checks.has_unordered_pending.then(|| Suspects(HashSet::new())));
        }
        _ => return Ok(None),
    };
    let mut suspects = HashSet::new();
    if stated <= MAX_SORTED {
        let mut hashes = Vec::with_capacity(stated as usize);
        each_name(record.value, |name| hashes.push(KeyHash::of(name).bits()))?;
        hashes.sort_unstable();
        suspects.extend(hashes.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]));
    } else {
        // A Bloom filter, in which each hash sets four bits of one word.
        let mut words = vec![0_u64; (stated.min(file_bytes) / ELEMENTS_IN_A_WORD + 1) as usize];
        each_name(record.value, |name| {
            let hash = KeyHash::of(name).bits();
            let index = ((u128::from(hash) * words.len() as u128) >> 64) as usize;
            let bits = (0..4).fold(0, |bits, part| bits | 1 << (hash >> (6 * part) & 63));
            if words[index] & bits == bits {
                suspects.insert(hash);
            }
            words[index] |= bits;
        })?;
    }
    Ok((!suspects.is_empty()).then_some(Suspects(suspects)))
}

impl Suspects {
    /// Takes the same record, read again.
    pub fn settle(self, record: rdb::Entry, limits: &Limits) -> Result<(), Error> {
        if let Value::Stream(_) = record.value {
            return entry(record, limits).map(drop);
        }
        let (type_name, mut seen, mut are_distinct) = (record.value.type_name(), HashSet::new(), true);
        each_name(record.value, |name| {
            are_distinct &= !self.0.contains(&KeyHash::of(name).bits()) || seen.insert(name.to_vec());
        })?;
        if are_distinct { Ok(()) } else { Err(Error::Duplicate { type_name, key: shown(record.key) }) }
    }
}

fn each_name(mut value: Value, mut visit: impl FnMut(&[u8])) -> Result<(), rdb::Error> {
    loop {
        let name = match &mut value {
            Value::Set(members) => members.next_member()?,
            Value::Hash(fields) => fields.next_name()?,
            Value::SortedSet(members) => members.next_member()?.map(|(member, _)| member),
            _ => None,
        };
        let Some(name) = name else { return Ok(()) };
        visit(name);
    }
}

//! Each type of value in its RDB encoding.

use std::io;

use super::Output;
use crate::keyspace::Saved;
use crate::types::{Frozen, hash, list, set, sorted_set, stream, string};

/// Writes a value with its key, or without one for DUMP.
#[inline]
pub(super) fn value(output: &mut Output, key: Option<&[u8]>, value: Saved) -> io::Result<()> {
    match value {
        Saved::Bytes(bytes) => output.encoder.string_value(key, bytes),
        Saved::Object(frozen) => object(output, key, frozen)?,
    }
    output.spill()
}

fn object(output: &mut Output, key: Option<&[u8]>, frozen: Frozen) -> io::Result<()> {
    match frozen {
        Frozen::String(bytes) => string::formats::save(output, key, &bytes)?,
        Frozen::LongString(chunks) => string::formats::save_long(output, key, chunks)?,
        Frozen::PackedList(listpack) => list::formats::save(output, key, [&listpack])?,
        Frozen::List(chunks) => list::formats::save(output, key, chunks)?,
        Frozen::PackedHash(listpack) => output.encoder.packed_hash(key, &listpack),
        Frozen::Hash(table) => hash::formats::save(output, key, table)?,
        Frozen::IntegerSet(integers) => output.encoder.packed_set(key, &integers.iter().collect()),
        Frozen::PackedSet(listpack) => output.encoder.packed_set(key, &listpack),
        Frozen::Set(table) => set::formats::save(output, key, table)?,
        Frozen::PackedSortedSet(listpack) => output.encoder.packed_sorted_set(key, &listpack),
        Frozen::SortedSet(table) => sorted_set::formats::save(output, key, table)?,
        Frozen::Stream(frozen) => stream::formats::save(output, key, *frozen)?,
    }
    Ok(())
}

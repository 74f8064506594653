//! Each type of value in its RDB encoding.

use std::io;

use perdure_formats::rdb::Encoder;

use super::Output;
use crate::keyspace::Saved;
use crate::table::{Entry, FrozenTable};
use crate::types::Frozen;
use crate::types::sorted_set::score_of;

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
    let encoder = &mut *output.encoder;
    match frozen {
        Frozen::String(bytes) => encoder.string_value(key, &bytes),
        Frozen::PackedList(listpack) => {
            encoder.begin_list(key, 1);
            encoder.list_chunk(&listpack);
        }
        Frozen::List(chunks) => {
            encoder.begin_list(key, chunks.len());
            for chunk in chunks {
                output.encoder.list_chunk(&chunk);
                output.spill()?;
            }
        }
        Frozen::PackedHash(listpack) => encoder.packed_hash(key, &listpack),
        Frozen::Hash(table) if table.expiring() > 0 => {
            encoder.begin_expiring_hash(key, table.len());
            entries(output, table, |encoder, field| {
                encoder.expiring_field(field.key(), field.bytes().unwrap_or_default(), field.expiry());
            })?;
        }
        Frozen::Hash(table) => {
            encoder.begin_hash(key, table.len());
            entries(output, table, |encoder, field| encoder.field(field.key(), field.bytes().unwrap_or_default()))?;
        }
        Frozen::IntegerSet(integers) => encoder.packed_set(key, &integers.iter().collect()),
        Frozen::PackedSet(listpack) => encoder.packed_set(key, &listpack),
        Frozen::Set(table) => {
            encoder.begin_set(key, table.len());
            entries(output, table, |encoder, member| encoder.member(member.key()))?;
        }
        Frozen::PackedSortedSet(listpack) => encoder.packed_sorted_set(key, &listpack),
        Frozen::SortedSet(table) => {
            encoder.begin_sorted_set(key, table.len());
            entries(output, table, |encoder, member| encoder.scored_member(member.key(), score_of(member)))?;
        }
    }
    Ok(())
}

fn entries(output: &mut Output, table: FrozenTable, encode: impl Fn(&mut Encoder, &Entry)) -> io::Result<()> {
    table.drain(|entry| {
        encode(output.encoder, entry);
        output.spill()
    })
}

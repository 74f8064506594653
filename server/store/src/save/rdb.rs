//! Each type of value in its RDB encoding.

use std::io;
use std::ops::Deref;

use perdure_formats::listpack::Listpack;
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
        Frozen::PackedList(listpack) => list(output, key, [&listpack])?,
        Frozen::List(chunks) => list(output, key, chunks)?,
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
        Frozen::Stream(stream) => {
            encoder.begin_stream(key, stream.nodes().len());
            for node in stream.nodes() {
                output.encoder.stream_node(node.master_id, &node.listpack);
                output.spill()?;
            }
            output.encoder.stream_state(stream.state(), stream.groups().len());
            for group in stream.groups() {
                output.encoder.stream_group(&group);
                output.spill()?;
            }
        }
    }
    Ok(())
}

/// A chunk that Redis and Valkey would not both read is written an element at a time.
fn list<C: Deref<Target = Listpack>>(
    output: &mut Output,
    key: Option<&[u8]>,
    chunks: impl AsRef<[C]> + IntoIterator<Item = C>,
) -> io::Result<()> {
    let count = chunks.as_ref().iter().map(|chunk| if chunk.is_portable() { 1 } else { chunk.len() }).sum();
    output.encoder.begin_list(key, count);
    chunks.into_iter().try_for_each(|chunk| {
        if chunk.is_portable() {
            output.encoder.list_chunk(&chunk);
        } else {
            chunk.iter().for_each(|element| output.encoder.list_chunk(&Listpack::from_iter([element])));
        }
        output.spill()
    })
}

fn entries(output: &mut Output, table: FrozenTable, encode: impl Fn(&mut Encoder, &Entry)) -> io::Result<()> {
    table.drain(|entry| {
        encode(output.encoder, entry);
        output.spill()
    })
}

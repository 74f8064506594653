//! Each type of value in its RDB encoding.

use std::io;
use std::ops::Deref;

use perdure_formats::listpack::Listpack;
use perdure_formats::rdb::PendingEntry;

use super::Output;
use crate::keyspace::Saved;
use crate::table::Entry;
use crate::types::Frozen;
use crate::types::sorted_set::score_of;
use crate::types::stream::{FrozenGroup, FrozenStream};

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
        Frozen::String(bytes) => {
            encoder.begin_string(key);
            output.string(&bytes)?;
        }
        Frozen::LongString(chunks) => {
            encoder.begin_string(key);
            output.long_string(chunks)?;
        }
        Frozen::PackedList(listpack) => list(output, key, [&listpack])?,
        Frozen::List(chunks) => list(output, key, chunks)?,
        Frozen::PackedHash(listpack) => encoder.packed_hash(key, &listpack),
        Frozen::Hash(table) if table.expiring() > 0 => {
            encoder.begin_expiring_hash(key, table.len());
            table.drain(|entry| field(output, entry).map(|()| output.encoder.field_expiry(entry.expiry())))?;
        }
        Frozen::Hash(table) => {
            encoder.begin_hash(key, table.len());
            table.drain(|entry| field(output, entry))?;
        }
        Frozen::IntegerSet(integers) => encoder.packed_set(key, &integers.iter().collect()),
        Frozen::PackedSet(listpack) => encoder.packed_set(key, &listpack),
        Frozen::Set(table) => {
            encoder.begin_set(key, table.len());
            table.drain(|member| output.string(member.key()))?;
        }
        Frozen::PackedSortedSet(listpack) => encoder.packed_sorted_set(key, &listpack),
        Frozen::SortedSet(table) => {
            encoder.begin_sorted_set(key, table.len());
            table.drain(|member| output.string(member.key()).map(|()| output.encoder.score(score_of(member))))?;
        }
        Frozen::Stream(frozen) => stream(output, key, *frozen)?,
    }
    Ok(())
}

#[inline]
fn field(output: &mut Output, field: &Entry) -> io::Result<()> {
    output.string(field.key())?;
    output.string(field.bytes().unwrap_or_default())
}

/// A chunk that Redis and Valkey would not both read is written an element at a time.
fn list<C: Deref<Target = Listpack>>(
    output: &mut Output,
    key: Option<&[u8]>,
    chunks: impl AsRef<[C]> + IntoIterator<Item = C>,
) -> io::Result<()> {
    let count = chunks.as_ref().iter().map(|chunk| if chunk.is_portable() { 1 } else { chunk.len() }).sum();
    output.encoder.begin_list(key, count);
    let mut write = |chunk: &Listpack| {
        let bytes = output.encoder.begin_list_chunk(chunk);
        output.string(bytes)
    };
    chunks.into_iter().try_for_each(|chunk| {
        if chunk.len() == 1 || chunk.is_portable() {
            return write(&chunk);
        }
        chunk.iter().try_for_each(|element| write(&Listpack::from_iter([element])))
    })
}

fn stream(output: &mut Output, key: Option<&[u8]>, stream: FrozenStream) -> io::Result<()> {
    let (nodes, state, groups) = stream.into_parts();
    output.encoder.begin_stream(key, nodes.len());
    for node in nodes {
        output.encoder.begin_stream_node(node.master_id);
        output.string(node.listpack.as_bytes())?;
    }
    output.encoder.stream_state(&state, groups.len());
    groups.into_iter().try_for_each(|frozen| group(output, &frozen))
}

fn group(output: &mut Output, group: &FrozenGroup) -> io::Result<()> {
    output.encoder.begin_stream_group(&group.outline, group.pending.len());
    for pending in group.pending.iter() {
        let (id, delivery_time_ms, delivery_count) = (pending.id, pending.delivery_time, pending.delivery_count);
        output.encoder.pending_entry(PendingEntry { id, delivery_time_ms, delivery_count });
        output.spill()?;
    }
    output.encoder.begin_consumers(group.outline.consumers.len());
    group.by_consumer(|consumer, count, entries| {
        output.encoder.begin_consumer(consumer, count);
        for pending in entries {
            output.encoder.consumer_entry(pending.id);
            output.spill()?;
        }
        output.spill()
    })
}

//! Any bytes as an RDB file: every value that the reader accepts goes through a DUMP payload unchanged.

#![no_main]

use std::io::Read;

use perdure_formats::rdb::{Dump, Encoder, Error, Reader, Record, Value};
use perdure_fuzz::Trickle;

fn pull<T>(mut next: impl FnMut() -> Result<Option<T>, Error>) -> Result<Vec<T>, Error> {
    std::iter::from_fn(|| next().transpose()).collect()
}

fn to_payload(value: Value<'_>) -> Result<Vec<u8>, Error> {
    let mut encoder = Encoder::new(true);
    match value {
        Value::String(bytes) => encoder.string_value(None, bytes),
        Value::LongString(mut pieces) => encoder.string_value(None, &pull(|| pieces.next_piece(50_000))?.concat()),
        Value::List(mut chunks) => {
            let chunks = pull(|| chunks.next_chunk())?;
            encoder.begin_list(None, chunks.len());
            for chunk in &chunks {
                assert_eq!(chunk.iter().rev().count(), chunk.len());
                encoder.list_chunk(chunk);
            }
        }
        Value::PackedSet(members) => encoder.packed_set(None, &members),
        Value::Set(mut members) => {
            encoder.begin_set(None, members.remaining() as usize);
            while let Some(member) = members.next_member()? {
                encoder.member(member);
            }
        }
        Value::PackedHash(pairs) => encoder.packed_hash(None, &pairs),
        Value::Hash(mut fields) if fields.may_expire() => {
            encoder.begin_expiring_hash(None, fields.remaining() as usize);
            while let Some(field) = fields.next_field()? {
                encoder.expiring_field(field.name, &*field.value, field.expiry_ms);
            }
        }
        Value::Hash(mut fields) => {
            encoder.begin_hash(None, fields.remaining() as usize);
            while let Some(field) = fields.next_field()? {
                encoder.field(field.name, &*field.value);
            }
        }
        Value::PackedSortedSet(pairs) => encoder.packed_sorted_set(None, &pairs),
        Value::SortedSet(mut members) => {
            encoder.begin_sorted_set(None, members.remaining() as usize);
            while let Some((member, score)) = members.next_member()? {
                encoder.scored_member(member, score);
            }
        }
        Value::Stream(parts) => {
            let stream = parts.collect()?;
            assert_eq!(stream.nodes.iter().flat_map(|node| node.entries()).count() as u64, stream.state.length);
            encoder.stream(None, &stream);
        }
    }
    Ok(encoder.into_dump())
}

/// Reads to the end, and returns its position.
fn read(source: impl Read, mut visit: impl FnMut(Value<'_>) -> Result<(), Error>) -> Result<u64, Error> {
    let mut reader = Reader::new(source)?;
    while let Some(record) = reader.next_record()? {
        if let Record::Key(entry) = record {
            visit(entry.value)?;
        }
    }
    Ok(reader.position())
}

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let pulled = read(file, |value| {
        let payload = to_payload(value)?;
        let again = Dump::open(&payload).and_then(|mut dump| to_payload(dump.value()?));
        assert_eq!(again.expect("our own payload is sound"), payload);
        Ok(())
    });
    let skipped = read(Trickle(file), |_| Ok(()));
    assert_eq!(pulled.map_err(|error| error.to_string()), skipped.map_err(|error| error.to_string()));
});

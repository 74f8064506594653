//! Each type of value as the commands that rebuild it.

use std::io;

use perdure_formats::listpack::Listpack;
use perdure_formats::number::{Digits, format_double};
use perdure_formats::resp::{write_bulk, write_command, write_length};

use super::Output;
use crate::keyspace::Saved;
use crate::shared::Shared;
use crate::table::Entry;
use crate::types::Frozen;
use crate::types::sorted_set::score_of;
use crate::types::string::{CHUNK_BYTES, MEDIUM_MAX};

const ITEMS_PER_COMMAND: usize = 64;
/// A command ends early once its items take this much, so that large ones never add up.
const BYTES_PER_COMMAND: usize = 1 << 20;

pub(super) fn value(output: &mut Output, key: &[u8], value: Saved) -> io::Result<()> {
    let frozen = match value {
        Saved::Bytes(bytes) => return output.command(&[b"SET", key, bytes]),
        Saved::Object(frozen) => frozen,
    };
    match frozen {
        Frozen::String(bytes) => output.command(&[b"SET", key, &bytes]),
        Frozen::LongString(chunks) => long_string(output, key, chunks),
        Frozen::PackedList(listpack) => Items::write(output, "RPUSH", key, |items| items.elements(&listpack)),
        Frozen::List(chunks) => {
            Items::write(output, "RPUSH", key, |items| chunks.into_iter().try_for_each(|chunk| items.elements(&chunk)))
        }
        Frozen::PackedHash(listpack) => Items::write(output, "HSET", key, |items| {
            listpack.iter().pairs().try_for_each(|(name, value)| items.push(&[&name.bytes(), &value.bytes()]))
        }),
        Frozen::Hash(table) => Items::write(output, "HSET", key, |items| table.drain(|field| items.field(field))),
        Frozen::IntegerSet(integers) => Items::write(output, "SADD", key, |items| {
            integers.iter().try_for_each(|member| items.push(&[&Digits::new(member)]))
        }),
        Frozen::PackedSet(listpack) => Items::write(output, "SADD", key, |items| items.elements(&listpack)),
        Frozen::Set(table) => {
            Items::write(output, "SADD", key, |items| table.drain(|member| items.push(&[member.key()])))
        }
        Frozen::PackedSortedSet(listpack) => Items::write(output, "ZADD", key, |items| {
            listpack.iter().pairs().try_for_each(|(member, score)| items.push(&[&score.bytes(), &member.bytes()]))
        }),
        Frozen::SortedSet(table) => Items::write(output, "ZADD", key, |items| {
            table.drain(|member| items.push(&[&format_double(score_of(member)), member.key()]))
        }),
        Frozen::Stream(stream) => stream.commands(key, |args| output.command(args)),
    }
}

/// As SET and then APPENDs, so that a load never holds much of it twice.
fn long_string(output: &mut Output, key: &[u8], chunks: Vec<Shared<Vec<u8>>>) -> io::Result<()> {
    let (mut name, mut chunks): (&[u8], _) = (b"SET", chunks.into_iter());
    while chunks.len() > 0 {
        let count = BYTES_PER_COMMAND / CHUNK_BYTES;
        let len = chunks.as_slice().iter().take(count).map(|chunk| chunk.len()).sum();
        write_length(output.encoder.buffer(), b'*', 3);
        output.argument(std::mem::replace(&mut name, b"APPEND"))?;
        output.argument(key)?;
        output.long_argument(len, chunks.by_ref().take(count))?;
    }
    Ok(())
}

/// A collection's items, on their way into commands of one name.
struct Items<'a, 'o, 's> {
    output: &'a mut Output<'o, 's>,
    name: &'static str,
    key: &'a [u8],
    encoded: Vec<u8>,
    item_count: usize,
    arg_count: usize,
    /// Whole commands that must follow the one being gathered.
    sequel: Vec<u8>,
}

impl<'a, 'o, 's> Items<'a, 'o, 's> {
    fn write(
        output: &'a mut Output<'o, 's>,
        name: &'static str,
        key: &'a [u8],
        fill: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut items =
            Self { output, name, key, encoded: Vec::new(), item_count: 0, arg_count: 0, sequel: Vec::new() };
        fill(&mut items)?;
        items.end_command()
    }

    fn elements(&mut self, listpack: &Listpack) -> io::Result<()> {
        listpack.iter().try_for_each(|element| self.push(&[&element.bytes()]))
    }

    fn field(&mut self, field: &Entry) -> io::Result<()> {
        self.push(&[field.key(), field.bytes().unwrap_or_default()])?;
        let Some(expiry) = field.expiry().map(Digits::new) else { return Ok(()) };
        let command: [&[u8]; _] = [b"HPEXPIREAT", self.key, &expiry, b"FIELDS", b"1", field.key()];
        if self.item_count == 0 {
            return self.output.command(&command);
        }
        write_command(&mut self.sequel, &command);
        Ok(())
    }

    fn push(&mut self, args: &[&[u8]]) -> io::Result<()> {
        if args.iter().any(|arg| arg.len() > MEDIUM_MAX) {
            self.end_command()?;
            return self.output.command(&[&[self.name.as_bytes(), self.key], args].concat());
        }
        args.iter().for_each(|arg| write_bulk(&mut self.encoded, arg));
        self.item_count += 1;
        self.arg_count += args.len();
        let is_full = self.item_count == ITEMS_PER_COMMAND || self.encoded.len() >= BYTES_PER_COMMAND;
        if is_full { self.end_command() } else { Ok(()) }
    }

    fn end_command(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.item_count) > 0 {
            let buffer = self.output.encoder.buffer();
            write_length(buffer, b'*', 2 + std::mem::take(&mut self.arg_count));
            write_bulk(buffer, self.name.as_bytes());
            write_bulk(buffer, self.key);
            buffer.append(&mut self.encoded);
            buffer.append(&mut self.sequel);
        }
        self.output.spill()
    }
}

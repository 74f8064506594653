//! Each type of value as the commands that rebuild it.

use std::io;

use perdure_formats::listpack::Listpack;
use perdure_formats::resp::{write_bulk, write_command, write_length};

use super::Output;
use crate::keyspace::Saved;
use crate::types::string::MEDIUM_MAX;
use crate::types::{Frozen, hash, list, set, sorted_set, string};

const ITEMS_PER_COMMAND: usize = 64;
/// A command ends early once its items take this much, so that large ones never add up.
pub(crate) const BYTES_PER_COMMAND: usize = 1 << 20;

pub(super) fn value(output: &mut Output, key: &[u8], value: Saved) -> io::Result<()> {
    let frozen = match value {
        Saved::Bytes(bytes) => return output.command(&[b"SET", key, bytes]),
        Saved::Object(frozen) => frozen,
    };
    match frozen {
        Frozen::String(bytes) => output.command(&[b"SET", key, &bytes]),
        Frozen::LongString(chunks) => string::formats::rewrite_long(output, key, chunks),
        Frozen::PackedList(listpack) => list::formats::rewrite(output, key, [&listpack]),
        Frozen::List(chunks) => list::formats::rewrite(output, key, chunks),
        Frozen::PackedHash(listpack) => hash::formats::rewrite_packed(output, key, &listpack),
        Frozen::Hash(table) => hash::formats::rewrite(output, key, table),
        Frozen::IntegerSet(integers) => set::formats::rewrite_integers(output, key, &integers),
        Frozen::PackedSet(listpack) => set::formats::rewrite_packed(output, key, &listpack),
        Frozen::Set(table) => set::formats::rewrite(output, key, table),
        Frozen::PackedSortedSet(listpack) => sorted_set::formats::rewrite_packed(output, key, &listpack),
        Frozen::SortedSet(table) => sorted_set::formats::rewrite(output, key, table),
        Frozen::Stream(stream) => stream.commands(key, |args| output.command(args)),
    }
}

/// A collection's items, on their way into commands of one name.
pub(crate) struct Items<'a, 'o, 's> {
    output: &'a mut Output<'o, 's>,
    name: &'static str,
    key: &'a [u8],
    encoded: Vec<u8>,
    item_count: usize,
    arg_count: usize,
    /// Whole commands that must follow the one being gathered.
    following: Vec<u8>,
}

impl<'a, 'o, 's> Items<'a, 'o, 's> {
    pub(crate) fn write(
        output: &'a mut Output<'o, 's>,
        name: &'static str,
        key: &'a [u8],
        fill: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut items =
            Self { output, name, key, encoded: Vec::new(), item_count: 0, arg_count: 0, following: Vec::new() };
        fill(&mut items)?;
        items.end_command()
    }

    pub(crate) fn elements(&mut self, listpack: &Listpack) -> io::Result<()> {
        listpack.iter().try_for_each(|element| self.push(&[&element.bytes()]))
    }

    /// Writes a command that must come after the last item.
    pub(crate) fn follow_with(&mut self, command: &[&[u8]]) -> io::Result<()> {
        if self.item_count == 0 {
            return self.output.command(command);
        }
        write_command(&mut self.following, command);
        Ok(())
    }

    pub(crate) fn push(&mut self, args: &[&[u8]]) -> io::Result<()> {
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
            buffer.append(&mut self.following);
        }
        self.output.spill()
    }
}

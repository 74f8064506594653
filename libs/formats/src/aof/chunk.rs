//! A run of verified commands, with the bytes that they point into.

use std::ops::Range;

use super::command::{Malformed, parse_command};

/// A chunk that a large command has made heavier than this starts afresh.
const MAX_KEPT_BYTES: usize = 4 << 20;

/// Verified commands in log order. A batch or a transaction is split between chunks only once all of it is verified.
/// MULTI and EXEC are among the commands. Passing a used chunk to the reader again reuses its memory.
#[derive(Debug, Default)]
pub struct Chunk {
    pub(super) bytes: Vec<u8>,
    /// The file position of `bytes[0]`.
    pub(super) position: u64,
    /// See [`Command::is_cut`].
    pub(super) is_cut: bool,
    args: Vec<Range<usize>>,
    entries: Vec<Entry>,
    batches: Vec<Batch>,
}

#[derive(Debug)]
struct Entry {
    start: usize,
    args: Range<usize>,
    batch: usize,
}

/// A sealed batch, an unsealed transaction, or one other unsealed command.
#[derive(Clone, Copy, Debug)]
pub(super) struct Batch {
    /// In the file.
    pub position: u64,
    pub time_ms: Option<u64>,
    pub sealed: bool,
}

/// What a command does to a transaction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    None,
    Begin,
    Commit,
    Discard,
}

impl Effect {
    /// Of a command with no arguments.
    #[inline]
    pub(super) fn of(name: &[u8]) -> Self {
        match name {
            _ if name.eq_ignore_ascii_case(b"multi") => Self::Begin,
            _ if name.eq_ignore_ascii_case(b"exec") => Self::Commit,
            _ if name.eq_ignore_ascii_case(b"discard") => Self::Discard,
            _ => Self::None,
        }
    }
}

impl Chunk {
    /// The number of commands.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The file position after the bytes that the chunk covers, for showing progress.
    pub fn end_position(&self) -> u64 {
        self.position + self.bytes.len() as u64
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<Command<'_>> {
        self.entries.get(index).map(|entry| Command { chunk: self, entry })
    }

    #[inline]
    pub fn commands(&self) -> impl ExactSizeIterator<Item = Command<'_>> + DoubleEndedIterator + Clone {
        self.entries.iter().map(|entry| Command { chunk: self, entry })
    }

    /// The bytes that [`Command::arg_ranges`] point into.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The bytes that it has allocated.
    pub fn memory(&self) -> usize {
        fn of<T>(items: &Vec<T>) -> usize {
            items.capacity() * size_of::<T>()
        }
        of(&self.bytes) + of(&self.args) + of(&self.entries) + of(&self.batches)
    }

    pub(super) fn clear(&mut self) {
        if self.memory() > MAX_KEPT_BYTES {
            *self = Self::default();
        }
        self.is_cut = false;
        self.bytes.clear();
        self.batches.clear();
        self.truncate(0);
    }

    /// Keeps the first `len` commands.
    pub(super) fn truncate(&mut self, len: usize) {
        self.entries.truncate(len);
        self.args.truncate(self.entries.last().map_or(0, |entry| entry.args.end));
    }

    /// The commands pushed from now on belong to this batch.
    pub(super) fn begin_batch(&mut self, batch: Batch) {
        self.batches.push(batch);
    }

    /// Adds the command in `bytes[start..limit]`, and returns its end. After an error, call [`Chunk::truncate`].
    #[inline]
    pub(super) fn push(&mut self, start: usize, limit: usize) -> Result<(usize, Effect), Malformed> {
        let first_arg = self.args.len();
        let end = parse_command(&self.bytes[..limit], start, &mut self.args)?;
        self.entries.push(Entry { start, args: first_arg..self.args.len(), batch: self.batches.len() - 1 });
        let effect = match &self.args[first_arg..] {
            [name] => Effect::of(&self.bytes[name.clone()]),
            _ => Effect::None,
        };
        Ok((end, effect))
    }
}

/// One command of a [`Chunk`]. It has at least one argument, its name.
#[derive(Clone, Copy)]
pub struct Command<'a> {
    chunk: &'a Chunk,
    entry: &'a Entry,
}

impl<'a> Command<'a> {
    #[inline]
    pub fn name(self) -> &'a [u8] {
        &self.chunk.bytes[self.chunk.args[self.entry.args.start].clone()]
    }

    /// The name and the arguments.
    #[inline]
    pub fn args(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.arg_ranges().iter().map(|range| &self.chunk.bytes[range.clone()])
    }

    /// The same, as ranges of [`Chunk::bytes`].
    #[inline]
    pub fn arg_ranges(self) -> &'a [Range<usize>] {
        &self.chunk.args[self.entry.args.clone()]
    }

    /// The command as it stands in the file.
    pub fn encoded(self) -> &'a [u8] {
        &self.chunk.bytes[self.entry.start..self.chunk.args[self.entry.args.end - 1].end + 2]
    }

    /// Where the command starts in the file.
    pub fn position(self) -> u64 {
        self.chunk.position + self.entry.start as u64
    }

    /// Where the file can be cut to drop this command: at its seal, at its MULTI, or at the command itself.
    pub fn batch_position(self) -> u64 {
        self.batch().position
    }

    /// The Unix time in its seal or, for an unsealed command, in the `#TS:` line before it.
    #[inline]
    pub fn time_ms(self) -> Option<u64> {
        self.batch().time_ms
    }

    /// Whether its third argument is a piece of a long value, which the next command goes on with.
    ///
    /// A [`Reader::reopening`](super::Reader::reopening) yields a SET or an APPEND of more than a megabyte with the start of
    /// its value, and then APPENDs of the rest. These are not in the file, but a replay of them gives the same data.
    pub fn is_cut(self) -> bool {
        self.chunk.is_cut
    }

    /// Whether a checksum vouches for it.
    pub fn is_sealed(self) -> bool {
        self.batch().sealed
    }

    #[inline]
    fn batch(self) -> &'a Batch {
        &self.chunk.batches[self.entry.batch]
    }
}

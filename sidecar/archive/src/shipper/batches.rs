//! Batches of a server's log, gathered for shipping.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use perdure_formats::aof::{Header, HistoryId, LogOffset, Seal};

use super::flushes::FlushFinder;
use crate::segment::seal_time;
use crate::{Error, Flushes, Segment, codec};

/// How much is held in memory before it should be shipped.
const FULL_BYTES: u64 = 4 << 20;
/// Each piece that is rendered wakes the thread that compresses it.
const PIECE_BYTES: usize = 512 << 10;
/// What a batch costs beside its commands: its entry here, and its seal in the segment.
const OVERHEAD_BYTES: u64 = 256;

/// The log from an offset on, without a gap.
pub struct Batches {
    end: LogOffset,
    weight: u64,
    batches: Vec<Batch>,
    /// The commands of the batches that are in memory.
    held: Vec<u8>,
}

pub(super) struct Batch {
    pub seal: Seal,
    flushes: Flushes,
    commands: Commands,
}

enum Commands {
    Held(Range<usize>),
    InFile(Arc<File>, Range<u64>),
}

impl Batches {
    pub fn new(start: LogOffset) -> Self {
        Self { end: start, weight: 0, batches: Vec::new(), held: Vec::new() }
    }

    /// The offset after the last command.
    pub fn end(&self) -> LogOffset {
        self.end
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.weight >= FULL_BYTES
    }

    /// Adds what a batch holds past [`Batches::end`]. It must match its seal.
    pub fn push(&mut self, seal: &Seal, payload: &[u8]) -> Result<(), Error> {
        let Some(known) = self.known_part(seal)? else { return Ok(()) };
        let new = payload.get(known as usize..).filter(|_| payload.len() as u64 == seal.len);
        let new = new.ok_or_else(|| mismatch(seal))?;
        let seal = if known == 0 { *seal } else { Seal::new(new, self.end, seal.time_ms, self.end, seal.kind) };
        let flushes = FlushFinder::search(new, self.end, seal_time(seal.time_ms));
        let start = self.held.len();
        // A busy log will fill it, and growing step by step would copy all of it once more.
        if start + new.len() > PIECE_BYTES {
            self.held.reserve_exact((FULL_BYTES as usize).saturating_sub(start).max(new.len()));
        }
        self.held.extend_from_slice(new);
        self.add(Batch { seal, flushes, commands: Commands::Held(start..self.held.len()) });
        Ok(())
    }

    /// As [`Batches::push`], for a batch too large to hold, whose commands start at `position` of a file. This checks
    /// it against its seal.
    pub async fn push_file(&mut self, seal: &Seal, file: Arc<File>, position: u64) -> Result<(), Error> {
        let Some(known) = self.known_part(seal)? else { return Ok(()) };
        let unreadable = |cause: io::Error| Error::Unshippable { offset: seal.offset, reason: cause.to_string() };
        let (mut whole, mut new) = (Digest::new(CrcAlgorithm::Crc32Iscsi), Digest::new(CrcAlgorithm::Crc32Iscsi));
        let mut finder = FlushFinder::new(self.end, seal_time(seal.time_ms));
        let end = position.saturating_add(seal.len);
        let mut chunks = codec::read_file(file.clone(), position..end);
        while let Some(chunk) = chunks.try_next().await.map_err(unreadable)? {
            let past = &chunk[known.saturating_sub(whole.get_amount()).min(chunk.len() as u64) as usize..];
            whole.update(&chunk);
            new.update(past);
            finder.feed(past);
        }
        if whole.finalize() as u32 != seal.crc {
            return Err(mismatch(seal));
        }
        let seal = Seal { offset: self.end, len: seal.len - known, crc: new.finalize() as u32, ..*seal };
        self.add(Batch { seal, flushes: finder.found(), commands: Commands::InFile(file, position + known..end) });
        Ok(())
    }

    /// How many of a batch's bytes lie before the end, unless all do.
    fn known_part(&self, seal: &Seal) -> Result<Option<u64>, Error> {
        match self.end.0.checked_sub(seal.offset.0) {
            Some(known) => Ok(Some(known).filter(|&known| known < seal.len)),
            None => {
                let reason = format!("the next batch starts at offset {}", seal.offset);
                Err(Error::Unshippable { offset: self.end, reason })
            }
        }
    }

    fn add(&mut self, batch: Batch) {
        self.end += batch.seal.len;
        self.weight += batch.seal.len + OVERHEAD_BYTES;
        self.batches.push(batch);
    }

    pub(super) fn all(&self) -> &[Batch] {
        &self.batches
    }

    /// Some of the batches as a log file, a piece at a time.
    pub(super) fn render<'a>(&'a self, history: HistoryId, batches: &'a [Batch]) -> BoxStream<'a, io::Result<Bytes>> {
        let mut rest = batches.iter().peekable();
        let mut header = batches.first().map(|first| Header { history, offset: first.seal.offset });
        let pieces = std::iter::from_fn(move || {
            rest.peek()?;
            let (mut text, mut file) = (Vec::with_capacity(self.held.len().min(2 * PIECE_BYTES)), None);
            header.take().inspect(|header| header.write(&mut text));
            while let Some(batch) = rest.next_if(|_| text.len() < PIECE_BYTES && file.is_none()) {
                Seal { synced: batch.seal.offset, ..batch.seal }.write(history, &mut text);
                match &batch.commands {
                    Commands::Held(range) => text.extend_from_slice(&self.held[range.clone()]),
                    Commands::InFile(source, range) => file = Some(codec::read_file(source.clone(), range.clone())),
                }
            }
            let text = stream::iter([Ok(Bytes::from(text))]);
            Some(match file {
                Some(file) => text.chain(file).boxed(),
                None => text.boxed(),
            })
        });
        stream::iter(pieces).flatten().boxed()
    }
}

/// The segment for batches that follow each other, before it has a size and a digest.
pub(super) fn describe(history: HistoryId, batches: &[Batch], through: Option<Timestamp>) -> Option<Segment> {
    let (first, last) = (&batches.first()?.seal, &batches.last()?.seal);
    let sealed = seal_time(batches.iter().map(|batch| batch.seal.time_ms).max()?);
    Some(Segment {
        end: last.offset + last.len,
        first: seal_time(first.time_ms),
        flushes: batches.iter().fold(Flushes::default(), |flushes, batch| flushes.then(batch.flushes)),
        ..Segment::idle(history, first.offset, through.map_or(sealed, |through| through.max(sealed)))
    })
}

fn mismatch(seal: &Seal) -> Error {
    Error::Unshippable { offset: seal.offset, reason: "the batch does not match its seal".to_owned() }
}

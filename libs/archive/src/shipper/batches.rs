//! Batches of a server's log, gathered for shipping.

use std::fs::File;
use std::io;
use std::sync::Arc;

use crc_fast::{CrcAlgorithm, Digest};
use futures::TryStreamExt;
use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Seal, parse_command};

use super::draft::Draft;
use super::flushes::FlushFinder;
use crate::chunks::read_file;
use crate::segment::seal_time;
use crate::{Error, is_set_back};

/// How much is held in memory, compressed, before it should be shipped.
const FULL_BYTES: usize = 4 << 20;
/// Log that compresses well is shipped at this size, so that catching up shows progress.
const FULL_LOG_BYTES: u64 = 128 << 20;
/// What elections, replication and the expiry of keys and fields put into a log. A client's removals look the same.
const HOUSEKEEPING: [&str; 9] = ["PING", "REPLCONF", "PUBLISH", "SPUBLISH", "SELECT", "MULTI", "EXEC", "DEL", "HDEL"];

/// The log from an offset on, without a gap.
pub struct Batches {
    lineage: Lineage,
    start: LogOffset,
    end: LogOffset,
    /// One for each history, and a further one each time that the clock was set back.
    drafts: Vec<Draft>,
    has_write: bool,
}

impl Batches {
    pub fn new(lineage: Lineage, start: LogOffset) -> Self {
        Self { lineage, start, end: start, drafts: Vec::new(), has_write: false }
    }

    /// The offset after the last command.
    pub fn end(&self) -> LogOffset {
        self.end
    }

    pub fn is_empty(&self) -> bool {
        self.drafts.is_empty()
    }

    /// Whether they hold anything that a server does not log by itself.
    pub fn has_write(&self) -> bool {
        self.has_write
    }

    pub fn is_full(&self) -> bool {
        self.drafts.iter().map(Draft::held_bytes).sum::<usize>() >= FULL_BYTES
            || self.end >= self.start + FULL_LOG_BYTES
    }

    /// Adds what a batch holds past [`Batches::end`]. It must match its seal. Now and then this
    /// compresses a quarter of a megabyte.
    pub fn push(&mut self, seal: &Seal, payload: &[u8]) -> Result<(), Error> {
        let Some(known) = self.known_part(seal)? else { return Ok(()) };
        let new = payload.get(known as usize..).filter(|_| payload.len() as u64 == seal.len);
        let new = new.ok_or_else(|| mismatch(seal))?;
        let seal = if known == 0 { *seal } else { Seal::new(new, self.end, seal.time_ms, self.end, seal.kind) };
        let flushes = FlushFinder::search(new, self.end, seal_time(seal.time_ms));
        self.has_write = self.has_write || !is_housekeeping(new);
        self.draft_for(&seal).push(&seal, flushes, new);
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
        let mut chunks = read_file(file.clone(), position..end);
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
        self.has_write = true;
        self.draft_for(&seal).push_file(&seal, finder.found(), file, position + known..end);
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

    /// Moves the end past a batch, and returns the draft that must take it.
    fn draft_for(&mut self, seal: &Seal) -> &mut Draft {
        self.end += seal.len;
        let history = history_at(&self.lineage, seal.offset);
        let takes = |draft: &Draft| draft.history() == history && !is_set_back(draft.sealed(), seal_time(seal.time_ms));
        if !self.drafts.last().is_some_and(takes) {
            self.drafts.push(Draft::new(history, seal));
        }
        self.drafts.last_mut().expect("one was just added")
    }

    pub(super) fn drafts(&self) -> &[Draft] {
        &self.drafts
    }
}

/// The history of the command that starts at an offset.
pub(super) fn history_at(lineage: &Lineage, offset: LogOffset) -> HistoryId {
    let marks = lineage.marks();
    let begun = marks.iter().rfind(|mark| mark.offset <= offset);
    begun.map_or(marks[0].parent.unwrap_or(marks[0].history), |mark| mark.history)
}

fn is_housekeeping(commands: &[u8]) -> bool {
    let (mut position, mut args) = (0, Vec::new());
    while position < commands.len() {
        args.clear();
        let Ok(next) = parse_command(commands, position, &mut args) else { return false };
        if !HOUSEKEEPING.iter().any(|name| commands[args[0].clone()].eq_ignore_ascii_case(name.as_bytes())) {
            return false;
        }
        position = next;
    }
    true
}

fn mismatch(seal: &Seal) -> Error {
    Error::Unshippable { offset: seal.offset, reason: "the batch does not match its seal".to_owned() }
}

//! Joins the wanted part of several segments into one sealed increment, checking every batch on the way.
//!
//! The increment goes on in the base's history and marks each later one, so a server that loads it continues the line.

use std::io;

use crc_fast::{CrcAlgorithm, Digest};
use jiff::Timestamp;
use memchr::memchr;
use perdure_formats::aof::{BatchKind, Header, HistoryId, Line, LogOffset, MAX_LINE_LEN, Mark, Seal};
use perdure_formats::resp::write_command;

use crate::destination::Output;
use crate::plan::Replay;
use crate::segment::seal_time;

/// As many marks as a server's lineage keeps.
const RESTATED_MARKS: usize = 16;

pub(crate) enum Fault {
    /// What is wrong with the segment.
    Input(String),
    Output(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

pub(crate) struct Splicer {
    output: Output,
    /// The history whose tag the seals have, and that of the last batch.
    tag: HistoryId,
    history: HistoryId,
    /// The marks that are not written yet, the next one last.
    marks: Vec<Mark>,
    offset: LogOffset,
    /// Where the wanted part ends, in all and in the segment that is being read.
    to: LogOffset,
    limit: LogOffset,
    until: Option<(LogOffset, Timestamp)>,
    time_ms: u64,
    line: Vec<u8>,
    batch: Option<Batch>,
}

/// A batch that is being read.
struct Batch {
    seal: Seal,
    /// The offset of the next byte, and where the wanted ones end.
    at: LogOffset,
    end: LogOffset,
    whole: Digest,
    /// If only a part is wanted: its new seal, where that stands in the output, and its checksum so far.
    part: Option<(Seal, u64, Digest)>,
}

impl Splicer {
    pub(crate) fn new(mut output: Output, replay: &Replay, history: HistoryId) -> io::Result<Self> {
        let marks = replay.line.marks();
        let (past, later) =
            marks.split_at(marks.iter().position(|mark| mark.history == history).map_or(0, |at| at + 1));
        let mut text = Vec::new();
        Header { history, offset: replay.from }.write(&mut text);
        past[past.len().saturating_sub(RESTATED_MARKS)..].iter().for_each(|mark| mark.write(&mut text));
        if let Some(db) = replay.db {
            write_command(&mut text, &[b"SELECT", db.to_string().as_bytes()]);
        }
        output.write(&text)?;
        Ok(Self {
            output,
            tag: history,
            history,
            marks: later.iter().rev().copied().collect(),
            offset: replay.from,
            to: replay.to,
            limit: replay.from,
            until: replay.until,
            time_ms: 0,
            line: Vec::new(),
            batch: None,
        })
    }

    /// The offset after the last command that was taken.
    pub(crate) fn offset(&self) -> LogOffset {
        self.offset
    }

    pub(crate) fn is_done(&self) -> bool {
        self.offset >= self.to
    }

    /// Begins a segment that is wanted up to `end`.
    pub(crate) fn begin_segment(&mut self, end: LogOffset) {
        self.limit = end;
    }

    pub(crate) fn end_segment(&self) -> Result<(), Fault> {
        if self.batch.is_some() || !self.line.is_empty() || self.offset < self.limit.min(self.to) {
            return Err(Fault::Input(format!("its log breaks off at offset {}", self.offset)));
        }
        Ok(())
    }

    pub(crate) fn feed(&mut self, mut bytes: &[u8]) -> Result<(), Fault> {
        while !bytes.is_empty() {
            let taken = match self.batch.take() {
                Some(batch) => self.feed_batch(batch, bytes)?,
                None => self.feed_line(bytes)?,
            };
            bytes = &bytes[taken..];
        }
        Ok(())
    }

    fn feed_line(&mut self, bytes: &[u8]) -> Result<usize, Fault> {
        let len = memchr(b'\n', bytes).map_or(bytes.len(), |newline| newline + 1);
        let bad_line = || Fault::Input(format!("it has a line that is no seal, near offset {}", self.offset));
        if self.line.len() + len > MAX_LINE_LEN {
            return Err(bad_line());
        }
        self.line.extend_from_slice(&bytes[..len]);
        if self.line.ends_with(b"\n") {
            match Line::parse(&self.line) {
                Line::Seal { seal, .. } if seal.len > 0 => self.batch = Some(self.begin_batch(seal)?),
                Line::Seal { .. } | Line::Header(_) | Line::Mark(_) => {}
                _ => return Err(bad_line()),
            }
            self.line.clear();
        }
        Ok(len)
    }

    fn begin_batch(&mut self, seal: Seal) -> Result<Batch, Fault> {
        let end = (seal.offset + seal.len).min(self.limit).min(self.to);
        let mut batch = Batch { seal, at: seal.offset, end: self.offset, whole: checksum(), part: None };
        if end <= self.offset {
            return Ok(batch);
        }
        if seal.offset > self.offset {
            return Err(Fault::Input(format!("its log jumps from offset {} to {}", self.offset, seal.offset)));
        }
        if self.until.is_some_and(|(from, until)| self.offset >= from && seal_time(seal.time_ms) > until) {
            self.to = self.offset;
            return Ok(batch);
        }
        let mut text = Vec::new();
        while let Some(mark) = self.marks.pop_if(|mark| mark.offset <= self.offset) {
            mark.write(&mut text);
            self.history = mark.history;
        }
        let new = Seal { offset: self.offset, len: end.0 - self.offset.0, synced: self.offset, ..seal };
        if new.len != seal.len {
            batch.part = Some((new, self.output.len() + text.len() as u64, checksum()));
        }
        new.write(self.tag, &mut text);
        self.output.write(&text)?;
        (batch.end, self.time_ms) = (end, seal.time_ms);
        Ok(batch)
    }

    fn feed_batch(&mut self, mut batch: Batch, bytes: &[u8]) -> Result<usize, Fault> {
        let index = |offset: LogOffset| offset.0.saturating_sub(batch.at.0).min(bytes.len() as u64) as usize;
        let batch_end = batch.seal.offset + batch.seal.len;
        let len = index(batch_end);
        let wanted = &bytes[index(self.offset).min(len)..index(batch.end).min(len)];
        batch.whole.update(&bytes[..len]);
        if let Some((_, _, checksum)) = &mut batch.part {
            checksum.update(wanted);
        }
        self.output.write(wanted)?;
        self.offset += wanted.len() as u64;
        batch.at += len as u64;
        if batch.at < batch_end {
            self.batch = Some(batch);
        } else if batch.whole.finalize() as u32 != batch.seal.crc {
            return Err(Fault::Input(format!("the batch at offset {} does not match its seal", batch.seal.offset)));
        } else if let Some((seal, position, checksum)) = batch.part {
            // A checksum has a fixed width, so the line keeps its length.
            let mut text = Vec::new();
            Seal { crc: checksum.finalize() as u32, ..seal }.write(self.tag, &mut text);
            self.output.overwrite(position, &text)?;
        }
        Ok(len)
    }

    /// Declares all of the increment synced, so that later damage to it is never taken for a torn tail, and syncs it.
    /// Returns where it ends.
    pub(crate) fn finish(mut self) -> io::Result<(HistoryId, LogOffset)> {
        let mut text = Vec::new();
        Seal::new(&[], self.offset, self.time_ms, self.offset, BatchKind::Commands).write(self.tag, &mut text);
        self.output.write(&text)?;
        self.output.finish()?;
        Ok((self.history, self.offset))
    }
}

fn checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc32Iscsi)
}

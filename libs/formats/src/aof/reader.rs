//! The streaming reader, which yields only verified commands and stops at the first damage.

use std::io::{self, Read};

use super::chunk::{Batch, Effect};
use super::command::{is_flush, parse_command};
use super::damage::{self, Fault, Writer};
use super::ledger::Ledger;
use super::lines::has_sealing_prefix;
use super::long::{LONG_LEN, Long};
use super::scan::{self, Finding};
use super::{
    BatchKind, Cause, Chunk, Damage, LastCommand, Line, LogOffset, MAX_LINE_LEN, Malformed, Seal, Verdict, editors,
};

/// How much is read for one chunk, unless a single batch or transaction is larger.
pub(super) const CHUNK_LEN: usize = 256 << 10;

/// Where reading begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Start {
    /// The file position of the input's first byte.
    pub position: u64,
    /// The log offset that the file must continue from, if it is known.
    pub offset: Option<LogOffset>,
}

/// The outcome of [`Reader::read`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Step {
    /// The chunk holds at least one command.
    Chunk,
    /// There are no more commands, and the chunk is empty.
    End(Box<Verdict>),
}

/// Reads one file of a log.
#[derive(Debug)]
pub struct Reader<R, F = fn(u64) -> io::Result<R>> {
    input: R,
    reopen: Option<F>,
    /// The position of the last record that was scanned.
    scanned: Option<u64>,
    long: Option<Box<Long>>,
    at_end: bool,
    /// Bytes that were read but not yet verified, and the file position of the first.
    pending: Vec<u8>,
    position: u64,
    first_position: u64,
    /// How many bytes to have before parsing again.
    want: usize,
    ledger: Ledger,
    /// The time in the last `#TS:` line, if no seal has followed it.
    timestamp_ms: Option<u64>,
    /// Since the last batch there was a comment that is not UTF-8. Garbage over both ends of a seal can leave one.
    may_lack_seal: bool,
    trailing_blank_len: u64,
    last_command: Option<LastCommand>,
    verdict: Option<Verdict>,
}

/// Why the record at the parser's position cannot be accepted.
enum Stop {
    /// The buffer ends first; the record has at least this many bytes. At the end of the file, this is the fault.
    Short(usize, Fault),
    Fault(Fault),
}

impl<R: Read> Reader<R> {
    /// The input needs no buffering. Each batch or transaction is held whole.
    pub fn new(input: R, start: Start) -> Self {
        Self::with(input, start, None)
    }
}

impl<R: Read, F: FnMut(u64) -> io::Result<R>> Reader<R, F> {
    /// A reader that holds no long batch, transaction or string, but reads it twice.
    /// `reopen` gives the file from a position on.
    pub fn reopening(input: R, start: Start, reopen: F) -> Self {
        Self::with(input, start, Some(reopen))
    }

    fn with(input: R, start: Start, reopen: Option<F>) -> Self {
        Self {
            input,
            reopen,
            scanned: None,
            long: None,
            at_end: false,
            pending: Vec::new(),
            position: start.position,
            first_position: start.position,
            want: CHUNK_LEN,
            ledger: Ledger::new(start),
            timestamp_ms: None,
            may_lack_seal: false,
            trailing_blank_len: 0,
            last_command: None,
            verdict: None,
        }
    }

    /// Replaces the chunk's content with the next commands. After an error, the reader must be dropped.
    pub fn read(&mut self, chunk: &mut Chunk) -> io::Result<Step> {
        chunk.clear();
        while chunk.is_empty() {
            if let Some(verdict) = &self.verdict {
                return Ok(Step::End(Box::new(verdict.clone())));
            }
            match self.long.take() {
                Some(long) => self.advance_in(long, chunk)?,
                None => self.advance(chunk)?,
            }
        }
        Ok(Step::Chunk)
    }

    /// Calls `visit` for each remaining command.
    pub fn for_each(mut self, mut visit: impl FnMut(super::Command<'_>)) -> io::Result<Verdict> {
        let mut chunk = Chunk::default();
        loop {
            match self.read(&mut chunk)? {
                Step::Chunk => chunk.commands().for_each(&mut visit),
                Step::End(verdict) => return Ok(*verdict),
            }
        }
    }

    /// Reads more, and moves all whole records into the chunk.
    fn advance(&mut self, chunk: &mut Chunk) -> io::Result<()> {
        chunk.clear();
        chunk.position = self.position;
        if self.pending.len() > CHUNK_LEN {
            std::mem::swap(&mut chunk.bytes, &mut self.pending);
        }
        chunk.bytes.append(&mut self.pending);
        self.at_end = self.at_end || fill(&mut self.input, &mut chunk.bytes, self.want)?;

        let (end, stop) = self.records(chunk);
        self.pending.extend_from_slice(&chunk.bytes[end..]);
        chunk.bytes.truncate(end);
        self.position += end as u64;
        if let Some(command) = chunk.commands().next_back() {
            self.last_command = Some(command.into());
        }
        self.want = CHUNK_LEN;
        match stop {
            Some(Stop::Short(len, fault)) if !self.at_end => {
                let is_settled = len > LONG_LEN && self.scan(fault)?;
                self.want = if is_settled { CHUNK_LEN } else { len.max(CHUNK_LEN) };
            }
            Some(Stop::Short(_, fault) | Stop::Fault(fault)) => self.verdict = Some(self.judge(fault)?),
            None if self.at_end => {
                self.verdict = Some(Verdict::Clean(self.ledger.summary(self.position, self.trailing_blank_len)));
            }
            None => {}
        }
        Ok(())
    }

    /// Reads ahead through the long record that `pending` starts with. Returns whether that has settled what it is.
    fn scan(&mut self, fault: Fault) -> io::Result<bool> {
        let is_new = self.scanned.replace(self.position) != Some(self.position);
        let Some(reopen) = self.reopen.as_mut().filter(|_| is_new) else { return Ok(false) };
        let line_len = fault.batch.and_then(|_| line_at(&self.pending, 0)).map_or(0, |(_, len)| len);
        let first = self.position + line_len as u64;
        let finding = match fault.batch {
            Some((seal, _)) if seal.kind == BatchKind::Commands => scan::batch(reopen(first)?, &seal)?,
            Some(_) => Finding::Unclear,
            None => scan::unsealed(reopen(first)?)?,
        };
        let scan = match finding {
            Finding::Sound(scan) => scan,
            Finding::Damaged(cause) => {
                self.verdict = Some(self.judge(Fault { cause, ..fault })?);
                return Ok(true);
            }
            Finding::Unclear => return Ok(false),
        };
        let (end, time_ms) = (first + scan.len, fault.batch.map(|(seal, _)| seal.time_ms).or(self.timestamp_ms));
        if let Some((seal, tag)) = fault.batch {
            self.timestamp_ms = None;
            self.ledger.batch(&seal, tag, scan.commands, end);
        } else {
            self.ledger.unsealed(scan.commands, false, scan.len, end);
        }
        let batch = Batch { position: self.position, time_ms, sealed: fault.batch.is_some() };
        self.long = Some(Box::new(Long::new(batch, scan, first, self.pending.split_off(line_len))));
        (self.pending, self.position, self.trailing_blank_len) = (Vec::new(), end, 0);
        Ok(true)
    }

    fn advance_in(&mut self, mut long: Box<Long>, chunk: &mut Chunk) -> io::Result<()> {
        chunk.clear();
        let is_in_value = long.is_in_value();
        long.read(&mut self.input, chunk, self.reopen.as_mut().expect("a scan has reopened the file"))?;
        if let Some(command) = chunk.commands().next_back().filter(|_| !is_in_value) {
            self.last_command = Some(command.into());
        }
        self.long = (!long.is_over()).then_some(long);
        Ok(())
    }

    /// Accepts records while it can. Returns the index after the last, and what is wrong with the next.
    fn records(&mut self, chunk: &mut Chunk) -> (usize, Option<Stop>) {
        let mut at = 0;
        while at < chunk.bytes.len() {
            let commands = chunk.len();
            let blank = blank_line_len(&chunk.bytes[at..]);
            let end = match chunk.bytes[at] {
                b'*' => self.unsealed(chunk, at),
                b'#' => self.annotation(chunk, at),
                b'\r' if at + 1 == chunk.bytes.len() => Err(short(2, Cause::Truncated, Writer::Unknown)),
                _ if blank > 0 => Ok(at + blank),
                _ => Err(fault(Cause::NotACommand, Writer::Unknown, 0)),
            };
            match end {
                Ok(end) => at = end,
                Err(stop) => {
                    chunk.truncate(commands);
                    return (at, Some(stop));
                }
            }
            self.trailing_blank_len = if blank > 0 { self.trailing_blank_len + blank as u64 } else { 0 };
        }
        (at, None)
    }

    /// Accepts one unsealed command, or one unsealed transaction.
    fn unsealed(&mut self, chunk: &mut Chunk, start: usize) -> Result<usize, Stop> {
        chunk.begin_batch(Batch { position: chunk.position + start as u64, time_ms: self.timestamp_ms, sealed: false });
        let (first, limit) = (chunk.len(), chunk.bytes.len());
        // Asking for twice as much each time keeps the cost of parsing a large transaction again linear.
        let incomplete = |cause| short((limit - start) * 2, cause, Writer::Other);
        let (mut at, mut len, mut open, mut timestamp_ms) = (start, 0, false, self.timestamp_ms);
        while open || at == start {
            let cause = if open { Cause::UnfinishedTransaction } else { Cause::Truncated };
            if chunk.bytes.get(at) == Some(&b'#') {
                let (line, end) = line_at(&chunk.bytes, at).ok_or_else(|| incomplete(cause))?;
                match line {
                    Line::Timestamp { unix_seconds } => timestamp_ms = Some(unix_seconds.saturating_mul(1000)),
                    Line::Comment => {}
                    _ => return Err(fault(cause, Writer::Other, at - start + text_len(&chunk.bytes[at..end]))),
                }
                at = end;
                continue;
            }
            let (end, effect) = chunk.push(at, limit).map_err(|malformed| match malformed {
                Malformed::Incomplete => incomplete(cause),
                Malformed::At(bad) => {
                    // Garbage can start with a `*` by chance, but hardly with a whole line.
                    let writer = if bad > start + 4 { Writer::Other } else { Writer::Unknown };
                    fault(Cause::NotACommand, writer, bad - start)
                }
            })?;
            if open && effect == Effect::Discard {
                chunk.truncate(first);
            }
            open = effect == Effect::Begin || (open && effect == Effect::None);
            len += (end - at) as u64;
            at = end;
        }
        self.timestamp_ms = timestamp_ms;
        let is_select = chunk.get(first).is_some_and(|command| command.name() == b"SELECT");
        self.ledger.unsealed(chunk.len() - first, is_select, len, chunk.position + at as u64);
        Ok(at)
    }

    /// Accepts a `#` line, and the batch behind it if it is a seal.
    fn annotation(&mut self, chunk: &mut Chunk, start: usize) -> Result<usize, Stop> {
        let writer = if has_sealing_prefix(&chunk.bytes[start..]) { Writer::Perdure } else { Writer::Unknown };
        let (line, end) = line_at(&chunk.bytes, start).ok_or_else(|| short(MAX_LINE_LEN, Cause::Truncated, writer))?;
        let good_len = || text_len(&chunk.bytes[start..end]);
        match line {
            Line::Seal { seal, tag } => return self.batch(chunk, start, end, &seal, tag),
            Line::Header(header) => {
                // No crash gives a file's first header the wrong offset.
                let writer = if self.ledger.tag().is_none() { Writer::Other } else { Writer::Perdure };
                self.ledger.check_offset(header.offset).map_err(|cause| fault(cause, writer, 0))?;
                self.ledger.header(header);
            }
            Line::Mark(mark) => self.ledger.mark(mark),
            Line::Timestamp { unix_seconds } => self.timestamp_ms = Some(unix_seconds.saturating_mul(1000)),
            Line::Comment => {
                self.may_lack_seal |= self.ledger.in_sealed_part() && str::from_utf8(&chunk.bytes[start..end]).is_err()
            }
            Line::LaterHeader { version } => return Err(fault(Cause::LaterFormat { version }, Writer::Other, 0)),
            Line::Damaged => return Err(fault(Cause::DamagedSeal, Writer::Perdure, good_len())),
            Line::Garbage => return Err(fault(Cause::NotACommand, writer, good_len())),
        }
        Ok(end)
    }

    /// Accepts the batch whose seal is at `start..payload`.
    fn batch(&mut self, chunk: &mut Chunk, start: usize, payload: usize, seal: &Seal, tag: u32) -> Result<usize, Stop> {
        if self.ledger.tag().is_some_and(|own| own != tag) {
            return Err(fault(Cause::ForeignSeal, Writer::Perdure, 0));
        }
        if let Err(cause) = self.ledger.check_offset(seal.offset) {
            // Behind unsealed commands, an intact seal with the wrong offset shows an edit rather than a crash.
            return Err(fault(cause, if self.ledger.in_sealed_part() { Writer::Perdure } else { Writer::Other }, 0));
        }
        let end = payload.saturating_add(usize::try_from(seal.len).unwrap_or(usize::MAX));
        let bytes = chunk.bytes.get(payload..end);
        if !bytes.is_some_and(|bytes| seal.matches(bytes)) {
            let damaged = |cause| Fault { cause, writer: Writer::Perdure, good_len: 0, batch: Some((*seal, tag)) };
            if seal.kind == BatchKind::Flush {
                if !self.at_end && chunk.bytes.len() - payload < MAX_LINE_LEN {
                    return Err(Stop::Short(2 * MAX_LINE_LEN, damaged(Cause::Truncated)));
                }
                if flush_was_deleted(seal, &chunk.bytes[payload..]) {
                    self.ledger.deleted_flush(seal, tag);
                    return Ok(payload);
                }
            }
            return Err(match bytes {
                Some(_) => Stop::Fault(damaged(Cause::ChecksumMismatch)),
                None => Stop::Short(end - start, damaged(Cause::Truncated)),
            });
        }
        let first = chunk.len();
        chunk.begin_batch(Batch { position: chunk.position + start as u64, time_ms: Some(seal.time_ms), sealed: true });
        // The checksum holds, so a batch that does not parse was written that way, and is no torn tail.
        push_batch(chunk, payload, end).map_err(|cause| fault(cause, Writer::Other, 0))?;
        self.timestamp_ms = None;
        self.may_lack_seal = false;
        self.ledger.batch(seal, tag, chunk.len() - first, chunk.position + end as u64);
        Ok(end)
    }

    /// Decides what the fault in the record at the start of `pending` is.
    fn judge(&mut self, mut fault: Fault) -> io::Result<Verdict> {
        if self.may_lack_seal && fault.cause == Cause::NotACommand {
            fault.writer = Writer::Perdure;
        }
        // Converted line endings at most double a batch.
        let sample = self.pending.len().saturating_mul(2).max(2 * MAX_LINE_LEN);
        self.at_end = self.at_end || fill(&mut self.input, &mut self.pending, sample)?;
        let is_first = self.position == self.first_position;
        let (torn, cause) = match editors::conversion(&self.pending, is_first, &fault) {
            Some(cause) => (false, cause),
            None => {
                let rest = std::mem::take(&mut self.pending);
                let judgement = damage::judge(&fault, &self.ledger, rest.as_slice().chain(&mut self.input))?;
                self.ledger.declare_synced(judgement.synced);
                (judgement.torn, judgement.cause)
            }
        };
        let summary = self.ledger.summary(self.position, self.trailing_blank_len);
        let damage = Damage { position: self.position, cause, last_command: self.last_command.take() };
        Ok(if torn { Verdict::TornTail(summary, damage) } else { Verdict::Corrupt(summary, damage) })
    }
}

/// Reads until the buffer has `len` bytes, growing it only as they arrive. Returns whether the input ended first.
pub(super) fn fill(input: &mut impl Read, buffer: &mut Vec<u8>, len: usize) -> io::Result<bool> {
    let missing = len.saturating_sub(buffer.len());
    buffer.reserve(missing.min(CHUNK_LEN));
    Ok(input.take(missing as u64).read_to_end(buffer)? < missing)
}

fn push_batch(chunk: &mut Chunk, mut at: usize, end: usize) -> Result<(), Cause> {
    let mut transaction = None;
    while at < end {
        let index = chunk.len();
        let (next, effect) = chunk.push(at, end).map_err(|_| Cause::NotACommand)?;
        match (effect, transaction) {
            (Effect::Begin, None) => transaction = Some(index),
            (Effect::Commit, _) => transaction = None,
            (Effect::Discard, Some(first)) => {
                chunk.truncate(first);
                transaction = None;
            }
            _ => {}
        }
        at = next;
    }
    transaction.map_or(Ok(()), |_| Err(Cause::UnfinishedTransaction))
}

/// Whether the bytes after a flush's seal are what follows the flush, rather than the flush with damage.
fn flush_was_deleted(seal: &Seal, after: &[u8]) -> bool {
    let mut args = Vec::new();
    match after.first() {
        None | Some(b'\r' | b'\n') => true,
        Some(b'#') => !matches!(line_at(after, 0), Some((Line::Comment | Line::Garbage, _))),
        Some(_) => parse_command(after, 0, &mut args)
            .is_ok_and(|len| len as u64 != seal.len && !is_flush(&after[args[0].clone()])),
    }
}

/// The `#` line at `start` and the index after it, or `None` if the buffer ends first.
fn line_at(bytes: &[u8], start: usize) -> Option<(Line, usize)> {
    let window = &bytes[start..bytes.len().min(start + MAX_LINE_LEN)];
    match memchr::memchr(b'\n', window) {
        Some(newline) => Some((Line::parse(&window[..=newline]), start + newline + 1)),
        None => (window.len() == MAX_LINE_LEN).then_some((Line::Garbage, start + MAX_LINE_LEN)),
    }
}

/// How much of a bad line comes before its first zero byte; nothing if it has none.
fn text_len(line: &[u8]) -> usize {
    memchr::memchr(0, line).unwrap_or(0)
}

fn blank_line_len(bytes: &[u8]) -> usize {
    match bytes {
        [b'\n', ..] => 1,
        [b'\r', b'\n', ..] => 2,
        _ => 0,
    }
}

fn fault(cause: Cause, writer: Writer, good_len: usize) -> Stop {
    Stop::Fault(Fault { cause, writer, good_len, batch: None })
}

fn short(len: usize, cause: Cause, writer: Writer) -> Stop {
    Stop::Short(len, Fault { cause, writer, good_len: usize::MAX, batch: None })
}

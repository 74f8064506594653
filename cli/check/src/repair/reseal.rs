//! Turns an edited file into a sealed one: the same commands, batches and times, with new checksums and offsets.

use std::io::{self, Read, Write};
use std::path::Path;

use perdure_formats::aof::{
    self, BatchKind, Header, HistoryId, Line, LogOffset, MAX_LINE_LEN, Mark, Seal, Verdict, may_need_more,
    parse_command, restore_command,
};

use super::fork::Fork;
use super::text::{Text, Window};

/// How many changed batches are named for each file.
const NAMED_BATCHES: usize = 10;
/// A longer batch that is intact is copied as it streams by. Any other is held.
const MAX_HELD_BYTES: u64 = 1 << 20;
const WRITE_BYTES: usize = 256 << 10;

pub(super) struct Request {
    /// The length of the RDB preamble, which is copied as it is.
    pub start: u64,
    /// Where a tail starts that is known to be torn.
    pub end: Option<u64>,
    /// The offset to continue from. Otherwise the file's own first offset stays.
    pub offset: Option<LogOffset>,
    /// The position of a command to leave out.
    pub omit: Option<u64>,
    /// Whether a torn tail may be left out.
    pub may_be_torn: bool,
}

#[derive(Default, PartialEq, Eq)]
pub(super) struct Resealed {
    pub end_offset: LogOffset,
    /// The old positions of the first batches that did not match their seals.
    pub changed_batches: Vec<u64>,
    pub more_changed_batches: u64,
    pub torn_len: u64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum ResealError {
    #[error(
        "the bytes at offset {0} are not a whole command. After an edit, each `*` line must give the number of \
         arguments, and each `$` line the length in bytes of the one after it"
    )]
    NotACommand(u64),
    #[error("the MULTI in the batch at byte offset {0} has no EXEC")]
    UnfinishedTransaction(u64),
    #[error("it is in log format {0}, which this version of Perdure does not know")]
    LaterFormat(u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Writes the new content of the file at `path` to `out`.
pub(super) fn reseal(
    path: &Path,
    request: &Request,
    fork: &mut Fork,
    out: &mut dyn Write,
) -> Result<Resealed, ResealError> {
    let len = path.metadata()?.len();
    let end = request.end.unwrap_or(len).min(len);
    let text = Text::new(path, end)?;
    let mut old = Window::new(&text)?;
    old.copy(request.start, out)?;
    let resealed =
        Resealed { end_offset: request.offset.unwrap_or_default(), torn_len: len - end, ..Resealed::default() };
    let mut writer = Writer {
        request,
        fork,
        resealed,
        unwritten: Vec::new(),
        history: None,
        opening: None,
        time_ms: 0,
        unit: None,
        needs_last_seal: false,
    };
    match writer.records(&text, &mut old, out) {
        Ok(()) => {}
        Err(error @ ResealError::Io(_)) => return Err(error),
        Err(error) => {
            let tail = writer.unit.as_ref().map_or(old.position(), |unit| unit.position);
            let is_sealed_batch = writer.unit.as_ref().is_some_and(|unit| unit.seal.is_some());
            if !request.may_be_torn || !is_torn(&text, tail, is_sealed_batch)? {
                return Err(error);
            }
            old.copy(u64::MAX, &mut io::sink())?;
            writer.resealed.torn_len += old.position() - tail;
        }
    }
    writer.end_opening(None);
    if writer.needs_last_seal {
        writer.write_batch(b"", BatchKind::Commands);
    }
    writer.flush(out)?;
    Ok(writer.resealed)
}

/// Whether the reader would cut off all from `position` on.
fn is_torn(text: &Text, position: u64, is_sealed_batch: bool) -> io::Result<bool> {
    // The tail's seals have the old offsets, so it is read on its own. Any seal that follows could vouch for it.
    let open = |at| text.open(position + at);
    let verdict = aof::Reader::reopening(open(0)?, aof::Start::default(), open).for_each(|_| {})?;
    Ok(matches!(verdict, Verdict::TornTail(summary, damage)
        if damage.position == 0 && (is_sealed_batch || summary.synced == LogOffset(0))))
}

/// Commands that stay together: a batch, an unsealed transaction, or one unsealed command.
#[derive(Default)]
struct Unit {
    position: u64,
    is_batch: bool,
    /// The batch's old seal, if that was intact.
    seal: Option<Seal>,
    payload: Vec<u8>,
    in_transaction: bool,
    has_omission: bool,
}

/// A file from its header up to its first seal. A replica puts a SELECT there, which the offsets leave out.
struct Opening {
    old_offset: LogOffset,
    select_len: u64,
}

struct Writer<'a> {
    request: &'a Request,
    fork: &'a mut Fork,
    resealed: Resealed,
    unwritten: Vec<u8>,
    /// The history of the last header written.
    history: Option<HistoryId>,
    opening: Option<Opening>,
    time_ms: u64,
    unit: Option<Unit>,
    needs_last_seal: bool,
}

impl Writer<'_> {
    fn records(&mut self, text: &Text, old: &mut Window, out: &mut dyn Write) -> Result<(), ResealError> {
        while let Some(&first) = old.rest(<[u8]>::is_empty)?.first() {
            if first == b'*' {
                self.command(old)?;
            } else if let Some(seal) = self.line(old)?.filter(|seal| seal.len > MAX_HELD_BYTES && text.can_seek()) {
                self.copy_batch(&seal, text, old, out)?;
            }
            if self.unwritten.len() >= WRITE_BYTES {
                self.flush(out)?;
            }
        }
        self.end_unit()
    }

    fn flush(&mut self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&self.unwritten).map(|()| self.unwritten.clear())
    }

    /// Takes in the next line. Returns its seal, if a batch begins there.
    fn line(&mut self, old: &mut Window) -> Result<Option<Seal>, ResealError> {
        let (at, rest) = (old.position(), old.rest(|rest| rest.len() < MAX_LINE_LEN)?);
        let len =
            rest.iter().take(MAX_LINE_LEN).position(|&byte| byte == b'\n').ok_or(ResealError::NotACommand(at))? + 1;
        let line = [rest[..len].trim_ascii_end(), b"\r\n"].concat();
        match line[0] {
            b'#' => self.annotation(&line, at)?,
            _ if line.len() == 2 => {}
            _ => return Err(ResealError::NotACommand(at)),
        }
        old.advance(len);
        Ok(self.unit.as_ref().filter(|unit| unit.is_batch && unit.position == at).and_then(|unit| unit.seal))
    }

    /// Writes the batch that has just begun without holding it, if it is intact.
    fn copy_batch(&mut self, seal: &Seal, text: &Text, old: &mut Window, out: &mut dyn Write) -> io::Result<()> {
        let (start, end) = (old.position(), old.position().saturating_add(seal.len));
        if !aof::is_sound_batch(text.open(start)?, seal)? {
            return Ok(());
        }
        let (mut gap, mut crc) = (end..end, seal.crc);
        if let Some(omit) = self.request.omit.filter(|omit| (start..end).contains(omit)) {
            let mut bytes = Vec::new();
            text.open(omit)?.take(MAX_LINE_LEN as u64).read_to_end(&mut bytes)?;
            let Ok(len) = parse_command(&bytes, 0, &mut Vec::new()) else { return Ok(()) };
            gap = omit..omit + len as u64;
            crc = aof::batch_crc(text.open(start)?.take(omit - start).chain(text.open(gap.end)?.take(end - gap.end)))?;
            self.record_change();
        }
        self.unit = None;
        self.write_seal(Seal { kind: BatchKind::Commands, len: seal.len - (gap.end - gap.start), crc, ..*seal });
        self.flush(out)?;
        old.copy(gap.start - start, out)?;
        old.copy(gap.end - gap.start, &mut io::sink())?;
        old.copy(end - gap.end, out)
    }

    fn command(&mut self, old: &mut Window) -> Result<(), ResealError> {
        let (at, rest) = (old.position(), old.rest(|rest| may_need_more(rest, 0))?);
        let unit = self.unit.get_or_insert_with(|| Unit { position: at, ..Unit::default() });
        let start = unit.payload.len();
        let len = restore_command(rest, 0, &mut unit.payload).ok_or(ResealError::NotACommand(at))?;
        match name_of(&unit.payload[start..]).to_ascii_lowercase().as_slice() {
            b"multi" => unit.in_transaction = true,
            b"exec" | b"discard" => unit.in_transaction = false,
            _ => {}
        }
        if self.request.omit == Some(at) {
            unit.payload.truncate(start);
            unit.has_omission = true;
        }
        self.end_unit_if_whole()?;
        old.advance(len);
        Ok(())
    }

    fn annotation(&mut self, line: &[u8], at: u64) -> Result<(), ResealError> {
        let in_transaction = self.unit.as_ref().is_some_and(|unit| unit.in_transaction);
        match Line::parse(line) {
            Line::Header(header) => {
                self.end_unit()?;
                self.end_opening(Some(header.offset));
                self.write_header(Some(header.history), header.offset);
            }
            Line::Mark(mark) => {
                self.end_unit()?;
                self.write_mark(mark);
            }
            Line::Seal { seal, .. } => self.begin_batch(at, Some(seal))?,
            Line::Damaged => self.begin_batch(at, None)?,
            Line::Timestamp { .. } if !in_transaction => {
                self.end_unit()?;
                self.unwritten.extend_from_slice(line);
            }
            // A batch holds nothing but commands, so a comment inside one moves up.
            Line::Comment | Line::Timestamp { .. } => self.unwritten.extend_from_slice(line),
            Line::LaterHeader { version } => return Err(ResealError::LaterFormat(version)),
            Line::Garbage => return Err(ResealError::NotACommand(at)),
        }
        Ok(())
    }

    fn begin_batch(&mut self, position: u64, seal: Option<Seal>) -> Result<(), ResealError> {
        self.end_unit()?;
        if let Some(seal) = seal {
            self.time_ms = seal.time_ms;
            if self.history.is_none() {
                self.write_header(None, seal.offset);
            }
        }
        self.end_opening(seal.map(|seal| seal.offset));
        // A damaged line may have been a mark.
        if seal.is_none_or(|seal| seal.offset != self.resealed.end_offset) {
            self.record_change();
        }
        self.unit = Some(Unit { position, is_batch: self.history.is_some(), seal, ..Unit::default() });
        self.end_unit_if_whole()
    }

    /// A batch that no longer matches its seal runs up to the next `#` line.
    fn end_unit_if_whole(&mut self) -> Result<(), ResealError> {
        let is_whole = |unit: &Unit| !unit.is_batch || unit.seal.is_some_and(|seal| seal.matches(&unit.payload));
        if self.unit.as_ref().is_some_and(|unit| !unit.in_transaction && is_whole(unit)) {
            self.end_unit()
        } else {
            Ok(())
        }
    }

    fn end_unit(&mut self) -> Result<(), ResealError> {
        if let Some(unit) = self.unit.as_ref().filter(|unit| unit.in_transaction) {
            return Err(ResealError::UnfinishedTransaction(unit.position));
        }
        let Some(unit) = self.unit.take() else { return Ok(()) };
        if unit.has_omission {
            self.record_change();
        } else if unit.is_batch && !unit.seal.is_some_and(|seal| seal.matches(&unit.payload)) {
            match &mut self.resealed.changed_batches {
                named if named.len() < NAMED_BATCHES => named.push(unit.position),
                _ => self.resealed.more_changed_batches += 1,
            }
            self.record_change();
        }
        if !unit.is_batch {
            self.write_unsealed(&unit.payload);
        } else if is_lone_flush(&unit.payload) {
            self.write_batch(&unit.payload, BatchKind::Flush);
        } else if !unit.payload.is_empty() {
            self.write_batch(&unit.payload, BatchKind::Commands);
        }
        Ok(())
    }

    /// Call before writing what differs from the log as it was.
    fn record_change(&mut self) {
        if self.fork.happen() {
            self.write_root();
        }
    }

    /// A file without a header gets no mark, so one that Redis wrote stays as Redis would write it.
    fn write_root(&mut self) {
        if self.history.is_some() {
            self.fork.root(self.resealed.end_offset).write(&mut self.unwritten);
        }
    }

    fn write_mark(&mut self, mark: Mark) {
        let is_of_later_term = self.fork.raise_term(mark.term);
        if !self.fork.has_happened() && mark.offset <= self.resealed.end_offset {
            mark.write(&mut self.unwritten);
        } else if self.fork.happen() || is_of_later_term {
            self.write_root();
        }
    }

    /// `old_history` is `None` if the header was lost.
    fn write_header(&mut self, old_history: Option<HistoryId>, old_offset: LogOffset) {
        if self.request.offset.is_none() && self.history.is_none() {
            self.resealed.end_offset = old_offset;
        }
        let offset = self.resealed.end_offset;
        let kept = old_history.filter(|_| offset == old_offset && !self.fork.has_happened());
        let history = kept.unwrap_or_else(|| self.fork.root(offset).history);
        Header { history, offset }.write(&mut self.unwritten);
        (self.history, self.opening) = (Some(history), Some(Opening { old_offset, select_len: 0 }));
        if kept.is_none() {
            self.fork.happen();
            self.write_root();
        }
    }

    /// Counts the opening's SELECT, unless the offset that the next line had leaves it out.
    fn end_opening(&mut self, next_offset: Option<LogOffset>) {
        if let Some(opening) = self.opening.take().filter(|opening| Some(opening.old_offset) != next_offset) {
            self.resealed.end_offset += opening.select_len;
        }
    }

    fn write_unsealed(&mut self, payload: &[u8]) {
        self.unwritten.extend_from_slice(payload);
        match &mut self.opening {
            Some(Opening { select_len: len @ 0, .. }) if name_of(payload) == b"SELECT" => *len = payload.len() as u64,
            _ => {
                self.end_opening(None);
                self.resealed.end_offset += payload.len() as u64;
            }
        }
    }

    fn write_batch(&mut self, payload: &[u8], kind: BatchKind) {
        if self.history.is_some() {
            self.write_seal(Seal::new(payload, LogOffset(0), self.time_ms, LogOffset(0), kind));
            self.unwritten.extend_from_slice(payload);
        }
    }

    /// Gives the seal its offsets. The file is synced before it takes the old one's place, so each seal declares all
    /// before it synced.
    fn write_seal(&mut self, seal: Seal) {
        let (Some(history), offset) = (self.history, &mut self.resealed.end_offset) else { return };
        Seal { offset: *offset, synced: *offset, ..seal }.write(history, &mut self.unwritten);
        *offset += seal.len;
        self.needs_last_seal = seal.kind == BatchKind::Commands && seal.len > 0;
    }
}

/// The name of the command that the bytes start with.
fn name_of(commands: &[u8]) -> &[u8] {
    let mut args = Vec::new();
    parse_command(commands, 0, &mut args).map_or(&[], |_| &commands[args[0].clone()])
}

fn is_lone_flush(payload: &[u8]) -> bool {
    aof::is_flush(name_of(payload)) && parse_command(payload, 0, &mut Vec::new()) == Ok(payload.len())
}

//! The `#` lines of a log: headers, marks, seals, timestamps and comments.

use super::{HistoryId, LogOffset, Mark};

/// The version of the format that this code writes, and the latest that it reads.
pub const FORMAT_VERSION: u64 = 1;
/// The longest `#` line that Redis skips, with its line ending.
pub const MAX_LINE_LEN: usize = 1023;

const HEADER: &[u8] = b"#PERDURE ";
const MARK: &[u8] = b"#H:";
const SEAL: &[u8] = b"#S:";
const FLUSH_SEAL: &[u8] = b"#F:";
const TIMESTAMP: &[u8] = b"#TS:";

/// The line that starts the sealed part of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub history: HistoryId,
    /// The log offset of the next command.
    pub offset: LogOffset,
}

impl Header {
    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(HEADER);
        out.extend_from_slice(format!("{FORMAT_VERSION} {} {} ", self.history, self.offset).as_bytes());
        end_line(out, start);
    }
}

impl Mark {
    pub fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(MARK);
        out.extend_from_slice(format!("{self} ").as_bytes());
        end_line(out, start);
    }
}

/// What a batch holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BatchKind {
    /// Any number of commands, in whole transactions.
    Commands,
    /// One FLUSHALL or FLUSHDB, which a user may delete.
    Flush,
}

/// The line before a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seal {
    pub kind: BatchKind,
    /// The log offset of the batch's first command.
    pub offset: LogOffset,
    /// The length of the batch in bytes.
    pub len: u64,
    /// The CRC-32C of the batch.
    pub crc: u32,
    /// Unix time.
    pub time_ms: u64,
    /// All commands before this offset were on the disk when the seal was written. Never past `offset`.
    pub synced: LogOffset,
}

impl Seal {
    pub fn new(payload: &[u8], offset: LogOffset, time_ms: u64, synced: LogOffset, kind: BatchKind) -> Self {
        Self { kind, offset, len: payload.len() as u64, crc: crc32c(payload), time_ms, synced: synced.min(offset) }
    }

    /// Appends the line. The history's tag tells this log's seals from those of another log stored in a value.
    pub fn write(&self, history: HistoryId, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(if self.kind == BatchKind::Flush { FLUSH_SEAL } else { SEAL });
        hex_field(out, history.tag());
        decimal_field(out, self.offset.0);
        decimal_field(out, self.len);
        hex_field(out, self.crc);
        decimal_field(out, self.time_ms);
        decimal_field(out, self.offset.0.saturating_sub(self.synced.0));
        end_line(out, start);
    }

    /// Whether `payload` is the batch that was sealed.
    pub fn matches(&self, payload: &[u8]) -> bool {
        payload.len() as u64 == self.len && crc32c(payload) == self.crc
    }
}

/// Appends Redis's `#TS:` annotation. It belongs before a seal, never inside a batch.
pub fn write_timestamp(out: &mut Vec<u8>, unix_seconds: u64) {
    out.extend_from_slice(TIMESTAMP);
    out.extend_from_slice(itoa::Buffer::new().format(unix_seconds).as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// A line that starts with `#`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    Header(Header),
    /// An intact header of a format version that this code does not know.
    LaterHeader {
        version: u64,
    },
    Mark(Mark),
    /// A seal, with the tag of its history.
    Seal {
        seal: Seal,
        tag: u32,
    },
    Timestamp {
        unix_seconds: u64,
    },
    Comment,
    /// What is left of a header or a seal.
    Damaged,
    /// Not text.
    Garbage,
}

impl Line {
    /// Classifies a line, given with its line ending.
    ///
    /// A header or seal is known by its start and, independently, by its end, so damage to either cannot make it a
    /// comment.
    pub fn parse(line: &[u8]) -> Self {
        if has_sealing_prefix(line) {
            return parse_checked(line).unwrap_or(Self::Damaged);
        }
        let text = line.strip_suffix(b"\n").unwrap_or(line);
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        if has_sealing_suffix(text) {
            Self::Damaged
        } else if text.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
            Self::Garbage
        } else {
            let seconds =
                text.strip_prefix(TIMESTAMP).and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok());
            seconds.map_or(Self::Comment, |unix_seconds| Self::Timestamp { unix_seconds })
        }
    }
}

/// Whether the bytes start as a header or a seal does.
pub(super) fn has_sealing_prefix(bytes: &[u8]) -> bool {
    [SEAL, FLUSH_SEAL, HEADER, MARK].iter().any(|prefix| bytes.starts_with(prefix))
}

/// Whether the text ends as a header or a seal does: in two numbers and a checksum.
fn has_sealing_suffix(text: &[u8]) -> bool {
    let is_number = |field: &[u8]| !field.is_empty() && field.iter().all(u8::is_ascii_hexdigit);
    let mut fields = text.rsplit(|&byte| byte == b' ');
    fields.next().is_some_and(|check| check.len() == 8 && is_number(check))
        && fields.next().is_some_and(is_number)
        && fields.next().is_some_and(is_number)
}

/// Every version ends a header with the checksum of all that precedes it, and starts it with the version.
fn parse_checked(line: &[u8]) -> Option<Line> {
    let text = line.strip_suffix(b"\r\n")?;
    let (body, check) = text.split_at_checked(text.len().checked_sub(8)?)?;
    if check != hex(crc32c(body)) {
        return None;
    }
    if let Some(fields) = body.strip_prefix(MARK) {
        return std::str::from_utf8(fields).ok()?.strip_suffix(' ')?.parse().ok().map(Line::Mark);
    }
    if let Some(fields) = body.strip_prefix(HEADER) {
        return parse_header(std::str::from_utf8(fields).ok()?.strip_suffix(' ')?);
    }
    let kind = if body.starts_with(FLUSH_SEAL) { BatchKind::Flush } else { BatchKind::Commands };
    let mut fields = Numbers(body.get(SEAL.len()..)?);
    let (tag, offset, len, crc) = (fields.hex()?, LogOffset(fields.decimal()?), fields.decimal()?, fields.hex()?);
    let (time_ms, unsynced) = (fields.decimal()?, fields.decimal()?);
    let synced = LogOffset(offset.0.checked_sub(unsynced)?);
    fields.0.is_empty().then_some(Line::Seal { seal: Seal { kind, offset, len, crc, time_ms, synced }, tag })
}

fn parse_header(text: &str) -> Option<Line> {
    let mut fields = text.split(' ');
    let version = fields.next()?.parse().ok()?;
    if version != FORMAT_VERSION {
        return Some(Line::LaterHeader { version });
    }
    let header = Header { history: fields.next()?.parse().ok()?, offset: LogOffset(fields.next()?.parse().ok()?) };
    fields.next().is_none().then_some(Line::Header(header))
}

/// The fields of a seal, each with a space after it. A log may have a seal for every command, so they are read in one
/// pass.
struct Numbers<'a>(&'a [u8]);

impl Numbers<'_> {
    fn decimal(&mut self) -> Option<u64> {
        self.next::<10>()
    }

    fn hex(&mut self) -> Option<u32> {
        self.next::<16>()?.try_into().ok()
    }

    fn next<const RADIX: u32>(&mut self) -> Option<u64> {
        let mut value = 0_u64;
        for (index, &byte) in self.0.iter().enumerate() {
            if byte == b' ' && index > 0 {
                self.0 = &self.0[index + 1..];
                return Some(value);
            }
            value = value.checked_mul(RADIX.into())?.checked_add(char::from(byte).to_digit(RADIX)?.into())?;
        }
        None
    }
}

fn decimal_field(out: &mut Vec<u8>, value: u64) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    out.push(b' ');
}

fn hex_field(out: &mut Vec<u8>, value: u32) {
    out.extend_from_slice(&hex(value));
    out.push(b' ');
}

/// Ends the line that begins at `start` with its checksum.
fn end_line(out: &mut Vec<u8>, start: usize) {
    let check = hex(crc32c(&out[start..]));
    out.extend_from_slice(&check);
    out.extend_from_slice(b"\r\n");
}

fn hex(value: u32) -> [u8; 8] {
    std::array::from_fn(|digit| b"0123456789abcdef"[(value >> (28 - 4 * digit)) as usize & 0xf])
}

fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

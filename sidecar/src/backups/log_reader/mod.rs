//! Reads the batches past an offset from the server's files, which may be growing.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;
use perdure_archive::{Batches, Error};
use perdure_formats::aof::{Line, LogOffset, MAX_LINE_LEN, Mark, Seal};
use tokio::task::spawn_blocking;

use super::pin::{Log, LogFile};

/// A larger batch is streamed from its file, never held.
const LARGE_BYTES: u64 = 1 << 20;
const BUFFER_BYTES: usize = 128 << 10;

/// Where a reading ended, so that the next need not search its file from the start. It holds no file open, as that
/// would keep a deleted file's space in use for as long as a target is dead.
#[derive(Clone, Debug, Default)]
pub struct Bookmark {
    path: PathBuf,
    /// Of a record's start.
    position: u64,
    /// When the last batch that was read was sealed.
    sealed_ms: Option<u64>,
}

impl Bookmark {
    pub fn sealed(&self) -> Option<Timestamp> {
        Timestamp::from_millisecond(self.sealed_ms?.try_into().ok()?).ok()
    }
}

pub struct Reading {
    pub batches: Batches,
    /// Good for a reading from the end of these batches on.
    pub bookmark: Bookmark,
    pub ended: Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ended {
    /// The batches are full, and there may be more.
    Full,
    /// Nothing more may be shipped for now.
    AtEnd,
    /// A history begins that the log's lineage does not have: the server was restarted since it was asked.
    AtUnknownHistory,
}

/// Why the scan of a file stopped.
enum Stop {
    Ended(Ended),
    /// The file has no further whole record.
    Exhausted,
    /// At a batch that is too large to hold, whose commands start at this position.
    Large(Seal, Arc<File>, u64),
}

/// Fails with [`Error::Unshippable`] if the files do not go on from where the batches end.
pub async fn read(log: &Log, mut batches: Batches, mut bookmark: Bookmark) -> Result<Reading, Error> {
    let holder = |offset| log.files.iter().rfind(|file: &&LogFile| file.offset <= offset);
    loop {
        let offset = batches.end();
        if log.end.is_some_and(|end| offset >= end) {
            return Ok(Reading { batches, bookmark, ended: Ended::AtEnd });
        }
        let Some(file) = holder(offset) else { return Err(unshippable(offset, "the server no longer has it")) };
        if bookmark.path != file.path {
            (bookmark.path, bookmark.position) = (file.path.clone(), 0);
        }
        // After a failed write, a file may hold more than counts: the next one says where it takes over.
        let next = log.files.iter().map(|file| file.offset).find(|&next| next > offset);
        let mut scan = Scan { batches, bookmark, log: log.clone(), next };
        let scanned = spawn_blocking(move || (scan.run(), scan)).await;
        let (stop, scan) =
            scanned.map_err(|error| Error::File { action: "read", path: file.path.clone(), cause: error.into() })?;
        (batches, bookmark) = (scan.batches, scan.bookmark);

        let stop = match stop {
            // What comes before the fault is good, and the next reading meets the fault again.
            Err(_) if !batches.is_empty() => Stop::Ended(Ended::Full),
            stop => stop?,
        };
        let ended = match stop {
            Stop::Ended(ended) => ended,
            Stop::Large(..) if !batches.is_empty() => Ended::Full,
            Stop::Large(seal, file, position) => {
                batches.push_file(&seal, file, position).await?;
                (bookmark.position, bookmark.sealed_ms) = (position + seal.len, Some(seal.time_ms));
                Ended::Full
            }
            Stop::Exhausted if holder(batches.end()) != Some(file) => continue,
            Stop::Exhausted if log.end.is_none() && next.is_none() => Ended::AtEnd,
            Stop::Exhausted if !batches.is_empty() => Ended::Full,
            Stop::Exhausted => {
                return Err(unshippable(offset, &format!("{} is damaged or ends there", file.path.display())));
            }
        };
        return Ok(Reading { batches, bookmark, ended });
    }
}

fn unshippable(offset: LogOffset, reason: &str) -> Error {
    Error::Unshippable { offset, reason: reason.to_owned() }
}

/// The part of a reading that blocks, within one file.
struct Scan {
    batches: Batches,
    bookmark: Bookmark,
    log: Log,
    /// The offset at which the next file takes over.
    next: Option<LogOffset>,
}

impl Scan {
    /// Whether a history began after the server was asked. A lineage also lacks those that are too old for it.
    fn is_newer(&self, mark: &Mark) -> bool {
        let current = self.log.lineage.current();
        let is_root = mark.parent.is_none() && mark.offset >= self.batches.end() && mark.offset > current.offset;
        self.log.lineage.end_of(mark.history).is_none() && (mark.parent == Some(current.history) || is_root)
    }

    fn run(&mut self) -> Result<Stop, Error> {
        let path = self.bookmark.path.clone();
        let failed = |cause| Error::File { action: "read", path: path.clone(), cause };
        let file = Arc::new(File::open(&path).map_err(failed)?);
        let size = file.metadata().map_err(failed)?.len();
        let mut input = BufReader::with_capacity(BUFFER_BYTES, &*file);
        input.seek(SeekFrom::Start(self.bookmark.position)).map_err(failed)?;
        let mut record = Vec::new();
        loop {
            if self.log.end.is_some_and(|end| self.batches.end() >= end) {
                return Ok(Stop::Ended(Ended::AtEnd));
            }
            if self.batches.is_full() {
                return Ok(Stop::Ended(Ended::Full));
            }
            if self.next.is_some_and(|next| self.batches.end() >= next) {
                return Ok(Stop::Exhausted);
            }
            record.clear();
            input.by_ref().take(MAX_LINE_LEN as u64).read_until(b'\n', &mut record).map_err(failed)?;
            if !record.ends_with(b"\n") {
                return Ok(Stop::Exhausted);
            }
            let after_line = self.bookmark.position + record.len() as u64;
            self.bookmark.position = match record.starts_with(b"#").then(|| Line::parse(&record)) {
                Some(Line::Seal { seal, .. }) => {
                    let end = seal.offset + seal.len;
                    if self.log.end.is_some_and(|limit| end > limit && seal.offset <= self.batches.end()) {
                        // A quorum has only part of it.
                        return Ok(Stop::Ended(Ended::AtEnd));
                    } else if after_line.saturating_add(seal.len) > size {
                        return Ok(Stop::Exhausted);
                    } else if end <= self.batches.end() {
                        input.seek_relative(seal.len as i64).map_err(failed)?;
                    } else if seal.len > LARGE_BYTES {
                        return Ok(Stop::Large(seal, file.clone(), after_line));
                    } else {
                        let push = |commands: &[u8]| seal.matches(commands).then(|| self.batches.push(&seal, commands));
                        match with_next(&mut input, seal.len as usize, &mut record, push) {
                            Ok(Some(pushed)) => pushed?,
                            Err(cause) if cause.kind() != ErrorKind::UnexpectedEof => return Err(failed(cause)),
                            Ok(None) | Err(_) => return Ok(Stop::Exhausted),
                        }
                        self.bookmark.sealed_ms = Some(seal.time_ms);
                    }
                    after_line + seal.len
                }
                Some(Line::Mark(mark)) if self.is_newer(&mark) => {
                    return Ok(Stop::Ended(Ended::AtUnknownHistory));
                }
                Some(Line::Header(_) | Line::Mark(_) | Line::Timestamp { .. } | Line::Comment) => after_line,
                Some(Line::LaterHeader { .. } | Line::Damaged | Line::Garbage) => {
                    return Ok(Stop::Exhausted);
                }
                None => match skip_unsealed(&mut input, &mut record).map_err(failed)? {
                    Some(bytes) => self.bookmark.position + bytes,
                    None => return Ok(Stop::Exhausted),
                },
            };
        }
    }
}

/// Hands over the next `len` bytes: from the reader's buffer if they are all in it, and else from `spare`.
fn with_next<T>(
    input: &mut impl BufRead,
    len: usize,
    spare: &mut Vec<u8>,
    take: impl FnOnce(&[u8]) -> T,
) -> std::io::Result<T> {
    if let Some(bytes) = input.fill_buf()?.get(..len) {
        let taken = take(bytes);
        input.consume(len);
        return Ok(taken);
    }
    spare.resize(len, 0);
    input.read_exact(spare).map(|()| take(spare))
}

/// Passes over a command without a seal, whose first line has been read, and returns its length. The next seal's
/// offset shows whether it counted.
fn skip_unsealed(input: &mut impl BufRead, record: &mut Vec<u8>) -> std::io::Result<Option<u64>> {
    if let Some(count) = number(record, b'*') {
        let mut length = record.len() as u64;
        for _ in 0..count {
            record.clear();
            length += input.take(MAX_LINE_LEN as u64).read_until(b'\n', record)? as u64;
            let Some(bytes) = number(record, b'$').map(|bytes| bytes.saturating_add(2)) else { return Ok(None) };
            if std::io::copy(&mut input.take(bytes), &mut std::io::sink())? < bytes {
                return Ok(None);
            }
            length += bytes;
        }
        return Ok(Some(length));
    }
    Ok(record.trim_ascii().is_empty().then_some(record.len() as u64))
}

/// The number in a line such as `*3` or `$5`.
fn number(line: &[u8], kind: u8) -> Option<u64> {
    str::from_utf8(line.strip_prefix(&[kind])?.strip_suffix(b"\r\n")?).ok()?.parse().ok()
}

#[cfg(test)]
mod tests;

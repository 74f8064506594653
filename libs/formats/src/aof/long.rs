//! Yielding a long record, which a scan has found sound, a chunk at a time.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;

use crc_fast::Digest;

use super::Chunk;
use super::chunk::Batch;
use super::command::length;
use super::reader::CHUNK_LEN;
use super::scan::{Scan, new_digest};
use crate::resp::{write_bulk, write_length};

/// A record, or a value, of more bytes than this is long.
pub(super) const LONG_LEN: usize = 4 * CHUNK_LEN;
/// More than the options of a logged SET take.
const MAX_OPTIONS_LEN: u64 = 64;

#[derive(Debug)]
pub(super) struct Long {
    batch: Batch,
    runs: VecDeque<u64>,
    /// Bytes that were taken from the input before the record was known to be long.
    held: VecDeque<u8>,
    /// The file position of the next byte.
    position: u64,
    /// The file is read twice, and only this second reading is used. So it is checked too.
    digest: Digest,
    crc: Option<u32>,
    split: Option<Split>,
}

/// The rest of a command whose value is being split.
#[derive(Debug)]
struct Split {
    key: Vec<u8>,
    value_len: usize,
    /// The bytes after the value, which came with the first chunk.
    ending_len: usize,
}

fn changed() -> io::Error {
    io::Error::other("the file changed while it was read")
}

impl Long {
    pub fn new(batch: Batch, scan: Scan, position: u64, held: Vec<u8>) -> Self {
        let crc = batch.sealed.then_some(scan.crc);
        Self { batch, runs: scan.runs, held: held.into(), position, digest: new_digest(), crc, split: None }
    }

    pub fn is_over(&self) -> bool {
        self.runs.is_empty() && self.split.is_none()
    }

    /// Whether the next chunk goes on with the last one's command.
    pub fn is_in_value(&self) -> bool {
        self.split.is_some()
    }

    /// Fills an empty chunk. `reopen` gives the file from a position on.
    pub fn read<R: Read>(
        &mut self,
        input: &mut R,
        chunk: &mut Chunk,
        reopen: impl FnOnce(u64) -> io::Result<R>,
    ) -> io::Result<()> {
        chunk.position = self.position;
        if let Some(split) = self.split.take() {
            self.append(input, split, &mut chunk.bytes)?;
        } else {
            let len = self.runs.pop_front().unwrap_or(0) as usize;
            self.take(input, len.min(CHUNK_LEN), &mut chunk.bytes)?;
            if len > LONG_LEN {
                self.split = split(&mut chunk.bytes, len, |at| reopen(chunk.position + at as u64))?;
            }
            if self.split.is_none() {
                self.take(input, len - chunk.bytes.len(), &mut chunk.bytes)?;
            }
        }
        if self.is_over() && self.crc.is_some_and(|crc| u64::from(crc) != self.digest.finalize()) {
            return Err(changed());
        }
        chunk.is_cut = self.split.is_some();
        chunk.begin_batch(self.batch);
        let mut at = 0;
        while at < chunk.bytes.len() {
            (at, _) = chunk.push(at, chunk.bytes.len()).map_err(|_| changed())?;
        }
        Ok(())
    }

    /// Writes the APPEND of a value's next piece.
    fn append(&mut self, input: &mut impl Read, mut split: Split, out: &mut Vec<u8>) -> io::Result<()> {
        let len = split.value_len.min(CHUNK_LEN);
        write_length(out, b'*', 3);
        write_bulk(out, b"APPEND");
        write_bulk(out, &split.key);
        write_length(out, b'$', len);
        self.take(input, len, out)?;
        out.extend_from_slice(b"\r\n");
        split.value_len -= len;
        if split.value_len == 0 {
            return self.take(input, split.ending_len, &mut Vec::new());
        }
        self.split = Some(split);
        Ok(())
    }

    fn take(&mut self, input: &mut impl Read, len: usize, out: &mut Vec<u8>) -> io::Result<()> {
        let start = out.len();
        out.reserve_exact(len + 2);
        if (&mut self.held).chain(input).take(len as u64).read_to_end(out)? < len {
            return Err(changed());
        }
        self.digest.update(&out[start..]);
        self.position += len as u64;
        Ok(())
    }
}

/// Makes the first bytes of a command of `len` bytes a whole command, if APPENDs can do the rest.
/// `open` gives the command from some byte on.
fn split<R: Read>(
    start: &mut Vec<u8>,
    len: usize,
    open: impl FnOnce(usize) -> io::Result<R>,
) -> io::Result<Option<Split>> {
    let Some(Opening { count, name, key, value }) = Opening::of(start) else { return Ok(None) };
    let (is_set, is_append) = (name.eq_ignore_ascii_case(b"set"), name.eq_ignore_ascii_case(b"append"));
    let ending_len = len.saturating_sub(value.end);
    if !(is_set || is_append) || value.end <= start.len() || ending_len as u64 > MAX_OPTIONS_LEN {
        return Ok(None);
    }
    let mut ending = vec![0; ending_len];
    open(value.end)?.read_exact(&mut ending)?;
    // With any other option, the command might store nothing.
    let is_unconditional = match count {
        3 => true,
        4 => is_set && ending.eq_ignore_ascii_case(b"\r\n$7\r\nKEEPTTL\r\n"),
        5 => is_set && ending.to_ascii_uppercase().starts_with(b"\r\n$4\r\nPXAT\r\n"),
        _ => false,
    };
    if !is_unconditional {
        return Ok(None);
    }
    let rest = Split { key: start[key.clone()].to_vec(), value_len: value.end - start.len(), ending_len };
    let mut line = Vec::new();
    write_length(&mut line, b'$', start.len() - value.start);
    start.splice(key.end + 2..value.start, line);
    start.extend_from_slice(&ending);
    Ok(Some(rest))
}

/// The first three arguments of a command, the last of which need not be all there.
struct Opening<'a> {
    count: usize,
    name: &'a [u8],
    key: Range<usize>,
    value: Range<usize>,
}

impl<'a> Opening<'a> {
    fn of(bytes: &'a [u8]) -> Option<Self> {
        let (count, mut at) = length(bytes, 0, b'*').ok()?;
        let mut argument = || {
            let (len, start) = length(bytes, at, b'$').ok()?;
            at = start + len + 2;
            Some(start..start + len)
        };
        Some(Self { count, name: bytes.get(argument()?)?, key: argument()?, value: argument()? })
    }
}

//! A log's file as it was before an editor gave it a byte-order mark or made it UTF-16, read as a stream.

use std::io::{self, Read, Write};
use std::path::Path;

use perdure_formats::text;

use crate::inspect::open_at;

const BLOCK: usize = 256 << 10;

/// Positions count the bytes of the text, not those of the file.
pub(super) struct Text<'a> {
    path: &'a Path,
    has_mark: bool,
    /// The file's length, or less.
    file_end: u64,
}

impl<'a> Text<'a> {
    pub fn new(path: &'a Path, file_end: u64) -> io::Result<Self> {
        let mut start = Vec::new();
        open_at(path, 0)?.take(file_end.min(4)).read_to_end(&mut start)?;
        Ok(Self { path, has_mark: text::decode(&start) != start, file_end })
    }

    /// Whether [`Text::open`] takes no longer for a later position.
    pub fn can_seek(&self) -> bool {
        !self.has_mark
    }

    pub fn open(&self, position: u64) -> io::Result<Box<dyn Read>> {
        let from = |at| open_at(self.path, at).map(|file| file.take(self.file_end.saturating_sub(at)));
        if self.can_seek() {
            return Ok(Box::new(from(position)?));
        }
        let mut text = text::decoding(from(0)?);
        io::copy(&mut text.by_ref().take(position), &mut io::sink())?;
        Ok(Box::new(text))
    }
}

/// The part of a text that is being worked on.
pub(super) struct Window {
    input: Box<dyn Read>,
    bytes: Vec<u8>,
    used: usize,
    /// That of the first byte that is not used.
    position: u64,
}

impl Window {
    pub fn new(text: &Text) -> io::Result<Self> {
        Ok(Self { input: text.open(0)?, bytes: Vec::new(), used: 0, position: 0 })
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    /// The bytes from the position on: so many that `is_short` is content, or all that there are.
    pub fn rest(&mut self, is_short: impl Fn(&[u8]) -> bool) -> io::Result<&[u8]> {
        while is_short(&self.bytes[self.used..]) {
            self.bytes.drain(..std::mem::take(&mut self.used));
            let more = BLOCK.max(self.bytes.len());
            self.bytes.shrink_to(2 * more);
            if self.input.by_ref().take(more as u64).read_to_end(&mut self.bytes)? == 0 {
                break;
            }
        }
        Ok(&self.bytes[self.used..])
    }

    /// Moves past bytes that [`Window::rest`] has given.
    pub fn advance(&mut self, len: usize) {
        (self.used, self.position) = (self.used + len, self.position + len as u64);
    }

    /// Moves on by `len` bytes, or to the end, and writes them to `out`.
    pub fn copy(&mut self, mut len: u64, out: &mut dyn Write) -> io::Result<()> {
        while len > 0
            && let rest @ [_, ..] = self.rest(<[u8]>::is_empty)?
        {
            let part = len.min(rest.len() as u64) as usize;
            out.write_all(&rest[..part])?;
            self.advance(part);
            len -= part as u64;
        }
        Ok(())
    }
}

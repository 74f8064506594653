//! A log's file as it was before an editor gave it a byte-order mark or made it UTF-16, read as a stream.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::path::Path;

use perdure_formats::text::Encoding;

use crate::inspect::open_at;

const BLOCK: usize = 256 << 10;
const PLAIN: Encoding = Encoding::Bytes { bom: false };

/// Positions count the bytes of the text, not those of the file.
pub(super) struct Text<'a> {
    path: &'a Path,
    encoding: Encoding,
    /// The file's length, or less.
    file_end: u64,
}

impl<'a> Text<'a> {
    /// A file with an RDB preamble is taken as it is.
    pub fn new(path: &'a Path, file_end: u64, has_preamble: bool) -> io::Result<Self> {
        let mut start = Vec::new();
        open_at(path, 0)?.take(file_end.min(64)).read_to_end(&mut start)?;
        let encoding = if has_preamble { PLAIN } else { encoding_of(&start) };
        Ok(Self { path, encoding, file_end })
    }

    /// Whether [`Text::open`] takes no longer for a later position.
    pub fn can_seek(&self) -> bool {
        matches!(self.encoding, Encoding::Bytes { .. })
    }

    pub fn open(&self, position: u64) -> io::Result<Box<dyn Read>> {
        let from = |at| open_at(self.path, at).map(|file| file.take(self.file_end.saturating_sub(at)));
        match self.encoding {
            Encoding::Bytes { bom } => Ok(Box::new(from(position + if bom { 3 } else { 0 })?)),
            Encoding::Utf16 { big_endian, bom } => {
                let mut text = Utf16 { file: from(if bom { 2 } else { 0 })?, big_endian, decoded: VecDeque::new() };
                io::copy(&mut text.by_ref().take(position), &mut io::sink())?;
                Ok(Box::new(text))
            }
        }
    }
}

/// Zeros at the start of a damaged file are not UTF-16, so only a file that then starts as a log does is converted.
fn encoding_of(start: &[u8]) -> Encoding {
    let encoding = Encoding::detect(start);
    let text = encoding.decode(start);
    let is_text =
        text.len() > 4 && matches!(text[0], b'#' | b'*') && text[..4].iter().all(|&byte| byte.is_ascii() && byte != 0);
    if is_text || matches!(encoding, Encoding::Bytes { .. }) { encoding } else { PLAIN }
}

struct Utf16<R> {
    file: R,
    big_endian: bool,
    decoded: VecDeque<u8>,
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.is_empty() {
            let mut units = Vec::new();
            self.file.by_ref().take(BLOCK as u64).read_to_end(&mut units)?;
            // A block must not end between the halves of a surrogate pair.
            let is_first_half = |unit: &[u8; 2]| matches!(unit[usize::from(!self.big_endian)], 0xd8..0xdc);
            while units.last_chunk().is_some_and(is_first_half)
                && self.file.by_ref().take(2).read_to_end(&mut units)? > 0
            {}
            self.decoded =
                Encoding::Utf16 { big_endian: self.big_endian, bom: false }.decode(&units).into_owned().into();
        }
        self.decoded.read(buffer)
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

//! The reader's buffer, and the lengths and strings that everything else is made of.

use std::io::{ErrorKind, Read};

use crc_fast::Digest;

use super::pieces::{MAX_WHOLE_BYTES, Unread};
use super::{Problem, checksum, codes};
use crate::lzf;
use crate::number::Digits;

/// Large enough to amortise a system call, small enough to stay in the processor's cache.
const BLOCK: usize = 256 << 10;
const FIRST_BLOCK: usize = 512;

/// A string that was read. It stays valid across refills, until [`Input::release`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    /// Counted from the oldest byte that is kept, or from the start of the scratch space. Or a long string's index.
    start: usize,
    len: usize,
    place: Location,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Location {
    Buffer,
    Scratch,
    Long,
}

/// A string whose length has been read, and its bytes too unless it is long.
pub(super) enum Begun {
    Whole(Span),
    Long(Unread),
}

/// A buffered source. With the source last, `Input<R>` coerces to [`AnyInput`], so decoders are not generic.
pub(super) struct Input<R: ?Sized> {
    buffer: Vec<u8>,
    /// `kept..next` has been read and may be borrowed; `next..filled` is unread.
    kept: usize,
    next: usize,
    filled: usize,
    /// How many bytes came before the buffer's first.
    discarded: u64,
    /// The digest covers those, and this many of the buffer's.
    digested: usize,
    digest: Option<Digest>,
    /// Strings that the input does not spell out: integers, and what was compressed.
    scratch: Vec<u8>,
    long_strings: Vec<Vec<u8>>,
    source: R,
}

pub(super) type AnyInput<'a> = Input<dyn Read + 'a>;

impl<R> Input<R> {
    pub(super) fn new(source: R) -> Self {
        let digest = Some(Digest::new(checksum::ALGORITHM));
        let (buffer, scratch, long_strings) = Default::default();
        Self { buffer, kept: 0, next: 0, filled: 0, discarded: 0, digested: 0, digest, scratch, long_strings, source }
    }

    pub(super) fn into_rest(self) -> (Vec<u8>, R) {
        (self.buffer[self.next..self.filled].to_vec(), self.source)
    }
}

impl<R: ?Sized> Input<R> {
    #[inline]
    pub(super) fn position(&self) -> u64 {
        self.discarded + self.next as u64
    }

    pub(super) fn skip_checksum(&mut self) {
        self.digest = None;
    }

    /// The CRC of all that has been read, unless it is skipped.
    pub(super) fn checksum(&self) -> Option<u64> {
        let mut digest = self.digest?;
        digest.update(&self.buffer[self.digested..self.next]);
        Some(digest.finalize())
    }

    /// Ends the life of every span.
    #[inline]
    pub(super) fn release(&mut self) {
        self.kept = self.next;
        self.scratch.clear();
        if !self.long_strings.is_empty() {
            self.long_strings.clear();
        }
    }

    #[inline]
    pub(super) fn get(&self, span: Span) -> &[u8] {
        let (bytes, start) = match span.place {
            Location::Buffer => (&self.buffer, self.kept + span.start),
            Location::Scratch => (&self.scratch, span.start),
            Location::Long => (&self.long_strings[span.start], 0),
        };
        &bytes[start..][..span.len]
    }

    /// The allocation of a long string, for the caller to keep. The span ends with that.
    #[inline]
    pub(super) fn take_long(&mut self, span: Span) -> Option<Vec<u8>> {
        (span.place == Location::Long).then(|| std::mem::take(&mut self.long_strings[span.start]))
    }

    fn digest_up_to(&mut self, end: usize) {
        if let Some(digest) = &mut self.digest {
            digest.update(self.buffer.get(self.digested..end).unwrap_or_default());
        }
        self.digested = self.digested.max(end);
    }

    /// Moves past bytes that were peeked at, and does not keep them. What is kept moves up over them.
    pub(super) fn pass(&mut self, len: usize) {
        self.digest_up_to(self.next + len);
        self.buffer.copy_within(self.kept..self.next, self.kept + len);
        (self.kept, self.next) = (self.kept + len, self.next + len);
    }

    /// Makes a span of bytes from elsewhere.
    pub(super) fn hold(&mut self, bytes: &[u8]) -> Span {
        let start = self.scratch.len();
        self.scratch.extend_from_slice(bytes);
        Span { start, len: bytes.len(), place: Location::Scratch }
    }
}

impl AnyInput<'_> {
    /// Reads until `wanted` bytes are unread. The buffer grows only when real input has filled it.
    #[cold]
    fn refill(&mut self, wanted: usize) -> Result<(), Problem> {
        let was_full = self.filled == self.buffer.len();
        self.digest_up_to(self.kept);
        self.digested -= self.kept;
        self.buffer.copy_within(self.kept..self.filled, 0);
        self.discarded += self.kept as u64;
        (self.next, self.filled, self.kept) = (self.next - self.kept, self.filled - self.kept, 0);

        let needed = self.next.saturating_add(wanted);
        let limit = needed.saturating_add(BLOCK);
        if was_full && self.buffer.len() < BLOCK {
            self.grow(limit);
        }
        while self.filled < needed {
            if self.filled == self.buffer.len() {
                self.grow(limit);
            }
            let end = self.buffer.len().min(limit);
            match self.source.read(&mut self.buffer[self.filled..end]) {
                Ok(0) => return Err(Problem::Truncated),
                Ok(count) => self.filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn grow(&mut self, limit: usize) {
        let len = (self.buffer.len() * 2).clamp(FIRST_BLOCK, limit);
        self.buffer.reserve_exact(len - self.buffer.len());
        self.buffer.resize(len, 0);
    }

    #[inline]
    pub(super) fn bytes(&mut self, len: u64) -> Result<Span, Problem> {
        let len = usize::try_from(len).unwrap_or(usize::MAX);
        if self.filled - self.next < len {
            self.refill(len)?;
        }
        let start = self.next - self.kept;
        self.next += len;
        Ok(Span { start, len, place: Location::Buffer })
    }

    pub(super) fn peek(&mut self, len: usize) -> Result<&[u8], Problem> {
        if self.filled - self.next < len {
            self.refill(len)?;
        }
        Ok(&self.buffer[self.next..][..len])
    }

    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Problem> {
        if self.filled - self.next < N {
            self.refill(N)?;
        }
        let mut array = [0; N];
        array.copy_from_slice(&self.buffer[self.next..self.next + N]);
        self.next += N;
        Ok(array)
    }

    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8, Problem> {
        self.array().map(|[byte]| byte)
    }

    /// A Unix time in milliseconds.
    #[inline]
    pub(super) fn time(&mut self) -> Result<i64, Problem> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    pub(super) fn length(&mut self) -> Result<u64, Problem> {
        let first = self.byte()?;
        self.length_from(first)
    }

    #[inline(always)]
    fn length_from(&mut self, first: u8) -> Result<u64, Problem> {
        match first {
            0x00..0x40 => Ok(first.into()),
            0x40..0x80 => Ok(u16::from_be_bytes([first & 0x3f, self.byte()?]).into()),
            codes::LENGTH_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            codes::LENGTH_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Problem::Corrupt("a length has an unknown encoding")),
        }
    }

    #[inline(always)]
    pub(super) fn string(&mut self) -> Result<Span, Problem> {
        match self.begin_string()? {
            Begun::Whole(span) => Ok(span),
            Begun::Long(unread) => self.long_string(unread),
        }
    }

    #[inline(always)]
    pub(super) fn begin_string(&mut self) -> Result<Begun, Problem> {
        let first = self.byte()?;
        if first >= codes::STRING_INT_8 {
            return self.encoded_string(first);
        }
        let len = self.length_from(first)?;
        if len > MAX_WHOLE_BYTES { Ok(Begun::Long(Unread::new(len, None))) } else { self.bytes(len).map(Begun::Whole) }
    }

    /// As [`Input::string`], for one that nobody reads: a long one is checked and comes out empty.
    pub(super) fn unwanted_string(&mut self) -> Result<Span, Problem> {
        match self.begin_string()? {
            Begun::Whole(span) => Ok(span),
            Begun::Long(unread) => unread.skip(self).map(|()| self.hold(&[])),
        }
    }

    #[cold]
    fn long_string(&mut self, unread: Unread) -> Result<Span, Problem> {
        let bytes = unread.read_all(self)?;
        let span = Span { start: self.long_strings.len(), len: bytes.len(), place: Location::Long };
        self.long_strings.push(bytes);
        Ok(span)
    }

    /// The next string, for a caller that needs no other at the same time.
    pub(super) fn lone_string(&mut self) -> Result<&[u8], Problem> {
        self.release();
        let span = self.string()?;
        Ok(self.get(span))
    }

    /// As [`Input::lone_string`], for a caller that keeps it: a long one is not copied.
    pub(super) fn kept_string(&mut self) -> Result<Vec<u8>, Problem> {
        self.release();
        let span = self.string()?;
        Ok(self.take_long(span).unwrap_or_else(|| self.get(span).to_vec()))
    }

    fn encoded_string(&mut self, encoding: u8) -> Result<Begun, Problem> {
        let value = match encoding {
            codes::STRING_INT_8 => i8::from_le_bytes(self.array()?).into(),
            codes::STRING_INT_16 => i16::from_le_bytes(self.array()?).into(),
            codes::STRING_INT_32 => i32::from_le_bytes(self.array()?).into(),
            codes::STRING_LZF => return self.compressed_string(),
            _ => return Err(Problem::Corrupt("a string has an unknown encoding")),
        };
        Ok(Begun::Whole(self.hold(&Digits::new(value))))
    }

    fn compressed_string(&mut self) -> Result<Begun, Problem> {
        let (compressed_len, len) = (self.length()?, self.length()?);
        if len.div_ceil(lzf::MAX_RATIO as u64) > compressed_len {
            return Err(lzf::Error.into());
        }
        if len > MAX_WHOLE_BYTES {
            return Ok(Begun::Long(Unread::new(len, Some(compressed_len))));
        }
        let (compressed, len) = (self.bytes(compressed_len)?, len as usize);
        let start = self.scratch.len();
        self.scratch.resize(start + len, 0);
        lzf::decompress(&self.buffer[self.next - compressed.len..self.next], &mut self.scratch[start..])?;
        Ok(Begun::Whole(Span { start, len, place: Location::Scratch }))
    }
}

//! The reader's buffer, and the lengths and strings that everything else is made of.

use std::io::{ErrorKind, Read};

use crc_fast::Digest;

use super::{Problem, checksum, codes};
use crate::lzf;
use crate::number::Digits;

/// Large enough to amortise a system call, small enough to stay in the processor's cache.
const BLOCK: usize = 256 << 10;
const FIRST_BLOCK: usize = 512;

/// A string that was read. It stays valid across refills, until [`Input::release`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    /// Counted from the oldest byte that is kept, or from the start of the scratch space.
    start: usize,
    len: usize,
    in_scratch: bool,
}

/// A buffered source. With the source last, `Input<R>` coerces to [`AnyInput`], so decoders are not generic.
pub(super) struct Input<R: ?Sized> {
    buffer: Vec<u8>,
    /// `kept..next` has been read and may be borrowed; `next..filled` is unread.
    kept: usize,
    next: usize,
    filled: usize,
    /// How many bytes came before the buffer's first. The digest covers exactly those.
    discarded: u64,
    digest: Option<Digest>,
    /// Strings that the input does not spell out: integers, and what was compressed.
    scratch: Vec<u8>,
    source: R,
}

pub(super) type AnyInput<'a> = Input<dyn Read + 'a>;

impl<R> Input<R> {
    pub(super) fn new(source: R) -> Self {
        let digest = Some(Digest::new(checksum::ALGORITHM));
        Self { buffer: Vec::new(), kept: 0, next: 0, filled: 0, discarded: 0, digest, scratch: Vec::new(), source }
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
        digest.update(&self.buffer[..self.next]);
        Some(digest.finalize())
    }

    /// Ends the life of every span.
    #[inline]
    pub(super) fn release(&mut self) {
        self.kept = self.next;
        self.scratch.clear();
    }

    #[inline]
    pub(super) fn get(&self, span: Span) -> &[u8] {
        let (bytes, base) = if span.in_scratch { (&self.scratch, 0) } else { (&self.buffer, self.kept) };
        &bytes[base + span.start..][..span.len]
    }

    /// Makes a span of bytes from elsewhere.
    pub(super) fn hold(&mut self, bytes: &[u8]) -> Span {
        let start = self.scratch.len();
        self.scratch.extend_from_slice(bytes);
        Span { start, len: bytes.len(), in_scratch: true }
    }
}

impl AnyInput<'_> {
    /// Reads until `wanted` bytes are unread. The buffer grows only when real input has filled it.
    #[cold]
    fn refill(&mut self, wanted: usize) -> Result<(), Problem> {
        let was_full = self.filled == self.buffer.len();
        if let Some(digest) = &mut self.digest {
            digest.update(&self.buffer[..self.kept]);
        }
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
        Ok(Span { start, len, in_scratch: false })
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
        let first = self.byte()?;
        if first >= codes::STRING_INT_8 {
            return self.encoded_string(first);
        }
        let len = self.length_from(first)?;
        self.bytes(len)
    }

    /// The next string, for a caller that needs no other at the same time.
    pub(super) fn lone_string(&mut self) -> Result<&[u8], Problem> {
        self.release();
        let span = self.string()?;
        Ok(self.get(span))
    }

    fn encoded_string(&mut self, encoding: u8) -> Result<Span, Problem> {
        let value = match encoding {
            codes::STRING_INT_8 => i8::from_le_bytes(self.array()?).into(),
            codes::STRING_INT_16 => i16::from_le_bytes(self.array()?).into(),
            codes::STRING_INT_32 => i32::from_le_bytes(self.array()?).into(),
            codes::STRING_LZF => return self.compressed_string(),
            _ => return Err(Problem::Corrupt("a string has an unknown encoding")),
        };
        Ok(self.hold(&Digits::new(value)))
    }

    fn compressed_string(&mut self) -> Result<Span, Problem> {
        let (compressed_len, len) = (self.length()?, self.length()?);
        let compressed = self.bytes(compressed_len)?;
        let backed = |len: &usize| len.div_ceil(lzf::MAX_RATIO) <= compressed.len;
        let len = usize::try_from(len).ok().filter(backed).ok_or(lzf::Error)?;
        let start = self.scratch.len();
        self.scratch.resize(start + len, 0);
        lzf::decompress(&self.buffer[self.next - compressed.len..self.next], &mut self.scratch[start..])?;
        Ok(Span { start, len, in_scratch: true })
    }
}

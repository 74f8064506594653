//! The string: inside its entry while it is short, then in one allocation, and in chunks once it is long.

pub(crate) mod bitmap;
pub(crate) mod commands;
pub(crate) mod formats;
pub(crate) mod hyperloglog;
mod long;

use std::borrow::Cow;
use std::ops::Range;

use either::Either::{Left, Right};
pub use long::{CHUNK_BYTES, LongString};
use perdure_formats::resp::ReplyBuffer;

use crate::reply::write_bytes;
use crate::shared::Shared;

/// A key's string is kept in chunks once it is longer than this.
pub const MEDIUM_MAX: usize = 128 << 10;

/// Sharing fewer bytes with a reply would cost more than copying them.
const SHARED_MIN: usize = 1024;

/// A stored string, for reading.
#[derive(Clone, Copy)]
pub enum StringRef<'a> {
    Short(&'a [u8]),
    Medium(&'a Shared<Vec<u8>>),
    Long(&'a LongString),
}

impl Default for StringRef<'_> {
    fn default() -> Self {
        Self::Short(&[])
    }
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for StringRef<'a> {
    fn from(bytes: &'a T) -> Self {
        Self::Short(bytes.as_ref())
    }
}

impl<'a> StringRef<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Short(bytes) => bytes.len(),
            Self::Medium(bytes) => bytes.len(),
            Self::Long(string) => string.len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// All of it, or the first chunk of a long one, which is too long to be a number or a whole HyperLogLog.
    #[inline]
    pub fn head(self) -> &'a [u8] {
        match self {
            Self::Short(bytes) => bytes,
            Self::Medium(bytes) => bytes,
            Self::Long(string) => string.chunks().first().map_or(&[], |chunk| chunk),
        }
    }

    /// The byte at this index, or zero past the end.
    #[inline]
    pub fn byte(self, index: usize) -> u8 {
        let byte = match self {
            Self::Long(string) => string.chunks().get(index / CHUNK_BYTES).and_then(|it| it.get(index % CHUNK_BYTES)),
            _ => self.head().get(index),
        };
        byte.copied().unwrap_or(0)
    }

    /// The bytes of a range that lies within the string. It is cut only at multiples of [`CHUNK_BYTES`].
    #[inline]
    pub fn pieces(self, bytes: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        match self {
            Self::Long(string) => Left(string.parts(bytes).map(|(chunk, range)| &chunk[range])),
            _ => Right(std::iter::once(&self.head()[bytes])),
        }
    }

    /// All of it in one piece, which for a long string is a copy.
    pub fn joined(self) -> Cow<'a, [u8]> {
        match self {
            Self::Long(_) => self.pieces(0..self.len()).collect::<Vec<_>>().concat().into(),
            _ => self.head().into(),
        }
    }

    pub fn equals(self, mut other: &[u8]) -> bool {
        self.len() == other.len()
            && self.pieces(0..self.len()).all(|piece| other.split_off(..piece.len()) == Some(piece))
    }

    /// Replies with a range that lies within the string. Every stored string reaches a reply through this.
    #[inline]
    pub fn reply(self, bytes: Range<usize>, reply: &mut ReplyBuffer) {
        match self {
            Self::Short(string) => reply.bulk(&string[bytes]),
            _ if bytes.len() < SHARED_MIN => reply.bulk_with(bytes.len(), |reply| {
                self.pieces(bytes).for_each(|piece| reply.raw(piece));
            }),
            Self::Medium(string) => {
                reply.bulk_with(bytes.len(), |reply| write_bytes(reply, [string].into_iter(), bytes))
            }
            Self::Long(string) => reply.bulk_with(bytes.len(), |reply| {
                let skipped = bytes.start % CHUNK_BYTES;
                write_bytes(reply, string.parts(bytes.clone()).map(|(chunk, _)| chunk), skipped..skipped + bytes.len());
            }),
        }
    }
}

/// A stored string, for changing its bytes but not its length.
pub enum StringMut<'a> {
    Whole(&'a mut [u8]),
    Long(&'a mut LongString),
}

impl<'a> StringMut<'a> {
    #[inline]
    pub fn view(&self) -> StringRef<'_> {
        match self {
            Self::Whole(bytes) => StringRef::Short(bytes),
            Self::Long(string) => StringRef::Long(string),
        }
    }

    /// Overwrites bytes that lie within the string. Of a long one, a snapshot parts with only the chunks that hold them.
    #[inline]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        match self {
            Self::Whole(string) => string[offset..][..bytes.len()].copy_from_slice(bytes),
            Self::Long(string) => string.write(offset, bytes),
        }
    }

    /// See [`StringRef::head`].
    #[inline]
    pub fn into_head(self) -> &'a mut [u8] {
        match self {
            Self::Whole(bytes) => bytes,
            Self::Long(string) => string.head_mut(),
        }
    }
}

/// Pads with zeros to at least `len` bytes. It takes spare room, up to `most` in all, so that appending stays cheap.
#[inline]
pub(crate) fn pad(bytes: &mut Vec<u8>, len: usize, most: usize) {
    if len > bytes.capacity() {
        bytes.reserve_exact((len + len / 4).min(most) - bytes.len());
    }
    bytes.resize(len.max(bytes.len()), 0);
}

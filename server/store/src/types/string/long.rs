//! A long string: chunks of one size, which a snapshot shares one by one.

use std::ops::Range;

use crate::allocator::footprint;
use crate::shared::Shared;

/// Nine of these fill a page of mimalloc's beside its header, where a power of two would leave one block's room unused.
pub const CHUNK_BYTES: usize = 56 << 10;

/// Every chunk is full but the last, which is not empty.
#[derive(Clone, Default)]
pub struct LongString {
    chunks: Vec<Shared<Vec<u8>>>,
    len: usize,
}

impl LongString {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn chunks(&self) -> &[Shared<Vec<u8>>] {
        &self.chunks
    }

    /// The chunks that hold these bytes, each with the range of its part of them.
    pub fn parts(&self, bytes: Range<usize>) -> impl Iterator<Item = (&Shared<Vec<u8>>, Range<usize>)> {
        spans(bytes).map(|(index, range)| (&self.chunks[index], range))
    }

    /// Adds a chunk after full ones. It is no longer than they are.
    pub(crate) fn push(&mut self, chunk: Vec<u8>) {
        assert!(self.len.is_multiple_of(CHUNK_BYTES) && (1..=CHUNK_BYTES).contains(&chunk.len()));
        self.len += chunk.len();
        self.chunks.push(Shared::new(chunk));
    }

    /// Pads it with zeros to at least `len` bytes. Only the last chunk can move.
    #[inline]
    pub(crate) fn pad(&mut self, len: usize) {
        for (index, range) in spans(self.len..len) {
            match self.chunks.get_mut(index) {
                Some(last) => super::pad(last.make_mut(), range.end, CHUNK_BYTES),
                None => self.chunks.push(Shared::new(vec![0; range.end])),
            }
        }
        self.len = self.len.max(len);
    }

    pub(super) fn write(&mut self, offset: usize, mut bytes: &[u8]) {
        for (index, range) in spans(offset..offset + bytes.len()) {
            let part;
            (part, bytes) = bytes.split_at(range.len());
            self.chunks[index].make_mut()[range].copy_from_slice(part);
        }
    }

    pub(crate) fn chunk_mut(&mut self, index: usize) -> Option<&mut Shared<Vec<u8>>> {
        self.chunks.get_mut(index)
    }

    pub(super) fn head_mut(&mut self) -> &mut [u8] {
        self.chunks.first_mut().map_or(&mut [], |chunk| chunk.make_mut())
    }

    pub(crate) fn memory_usage(&self) -> usize {
        const SHARED_BYTES: usize = 48;
        let last = self.chunks.last().map_or(0, |last| footprint(last.capacity()));
        let handles = self.chunks.capacity() * size_of::<usize>() + self.chunks.len() * SHARED_BYTES;
        size_of::<Self>() + handles + self.chunks.len().saturating_sub(1) * CHUNK_BYTES + last
    }

    pub(crate) fn share(&self) -> Vec<Shared<Vec<u8>>> {
        self.chunks.iter().map(Shared::share).collect()
    }
}

impl From<&[u8]> for LongString {
    fn from(bytes: &[u8]) -> Self {
        let mut string = Self::default();
        string.chunks.reserve_exact(bytes.len().div_ceil(CHUNK_BYTES));
        bytes.chunks(CHUNK_BYTES).for_each(|chunk| string.push(chunk.to_vec()));
        string
    }
}

impl AsRef<[u8]> for Shared<Vec<u8>> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// The index of each chunk that these bytes fall into, and their range there.
#[inline]
fn spans(mut bytes: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    std::iter::from_fn(move || {
        let (index, start) = (bytes.start / CHUNK_BYTES, bytes.start % CHUNK_BYTES);
        let len = bytes.len().min(CHUNK_BYTES - start);
        bytes.start += len;
        (len > 0).then_some((index, start..start + len))
    })
}

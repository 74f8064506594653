//! Replies that are made from stored chunks. Once a reply is long, it shares the rest of them instead of copying.

use std::collections::VecDeque;
use std::ops::Range;

use perdure_formats::resp::{ReplyBuffer, Source};

use crate::shared::{Chunk, Lent, Shared};

/// About how much one step writes.
pub(crate) const STEP_BYTES: usize = 32 << 10;

/// Writes a part of a chunk from a place in it, which is 0 at first. Returns the next place, unless the chunk has ended.
pub(crate) trait Step<T>: FnMut(&T, usize, &mut ReplyBuffer) -> Option<usize> + Send + Sync + 'static {}

impl<T, F: FnMut(&T, usize, &mut ReplyBuffer) -> Option<usize> + Send + Sync + 'static> Step<T> for F {}

struct Rest<T: Chunk, F> {
    chunks: VecDeque<Lent<T>>,
    place: usize,
    step: F,
}

impl<T: Chunk + Send + Sync, F: Step<T>> Source for Rest<T, F> {
    fn write_next(&mut self, reply: &mut ReplyBuffer) -> bool {
        let next = self.chunks.front().and_then(|chunk| (self.step)(chunk, self.place, reply));
        self.place = next.unwrap_or(0);
        if next.is_none() {
            self.chunks.pop_front();
        }
        !self.chunks.is_empty()
    }

    fn memory(&self) -> usize {
        self.chunks.capacity() * size_of::<Lent<T>>()
    }

    fn pinned(&self) -> usize {
        self.chunks.iter().map(Lent::pinned).sum()
    }
}

/// `estimate` gives about how many bytes all of the chunks make.
#[inline]
pub(crate) fn write_chunks<'a, T: Chunk + Send + Sync + 'static>(
    reply: &mut ReplyBuffer,
    mut chunks: impl Iterator<Item = &'a Shared<T>>,
    estimate: impl FnOnce() -> usize,
    mut step: impl Step<T>,
) {
    let start = reply.len();
    while let Some(chunk) = chunks.next() {
        let mut next = Some(0);
        while let Some(place) = next {
            if reply.is_long() {
                let chunks = std::iter::once(chunk).chain(chunks).map(Shared::lend).collect();
                let len = estimate().saturating_sub(reply.len() - start);
                return reply.source(Rest { chunks, place, step }, len);
            }
            next = step(chunk, place, reply);
        }
    }
}

/// Writes a range of the bytes that the chunks make together, with no frame.
pub(crate) fn write_bytes<'a>(
    reply: &mut ReplyBuffer,
    chunks: impl Iterator<Item = &'a Shared<Vec<u8>>>,
    range: Range<usize>,
) {
    let (len, Range { start: mut skipped, end: mut left }) = (range.len(), range);
    left -= skipped;
    write_chunks(
        reply,
        chunks,
        || len,
        move |chunk: &Vec<u8>, place: usize, reply: &mut ReplyBuffer| {
            let from = place + std::mem::take(&mut skipped);
            let piece = &chunk[from..chunk.len().min(from + left.min(4 * STEP_BYTES))];
            reply.raw(piece);
            left -= piece.len();
            Some(from + piece.len()).filter(|&next| left > 0 && next < chunk.len())
        },
    );
}

//! The bytes of replies until they are sent. A long reply is kept in blocks, or is made only as its turn comes.

use std::collections::VecDeque;

use super::{Protocol, ReplyBuffer};

/// A connection's bytes are kept in blocks of this size, so that none is ever moved to make room.
pub(super) const BLOCK_BYTES: usize = 128 << 10;
/// A buffer may always grow to this size, so that an error fits.
const FREE_BYTES: usize = 4 << 10;

/// The rest of a long reply, which shares the stored data and encodes it a piece at a time.
pub trait Source: Send + Sync {
    /// Appends some kilobytes, and returns whether more is to come.
    fn write_next(&mut self, reply: &mut ReplyBuffer) -> bool;
    /// Its own memory, without what it shares.
    fn memory(&self) -> usize;
    /// Shared bytes that the stored data has since let go of.
    fn pinned(&self) -> usize;
}

enum Content {
    Bytes(Vec<u8>),
    Source(Box<dyn Source>, Protocol),
}

struct QueuedPiece {
    /// For a source, an estimate of at least 1.
    len: usize,
    memory: usize,
    content: Content,
}

impl QueuedPiece {
    fn bytes(bytes: Vec<u8>) -> Self {
        Self { len: bytes.len(), memory: size_of::<Self>() + bytes.capacity(), content: Content::Bytes(bytes) }
    }

    fn source(source: Box<dyn Source>, protocol: Protocol, len: usize) -> Self {
        let memory = size_of::<Self>() + size_of_val(&*source) + source.memory();
        Self { len: len.max(1), memory, content: Content::Source(source, protocol) }
    }
}

/// How a buffer keeps its bytes, and how many.
#[derive(Clone, Copy)]
pub struct Storage {
    /// In blocks and sources. Otherwise all bytes are in one piece.
    pub is_split: bool,
    /// Whether this many more bytes may be allocated.
    pub has_room: fn(usize) -> bool,
    /// It stops growing soon after this length.
    pub limit: usize,
}

impl Default for Storage {
    fn default() -> Self {
        Self { is_split: false, has_room: |_| true, limit: usize::MAX }
    }
}

/// A position counts from the first byte that is not discarded.
#[derive(Default)]
pub(super) struct Queue {
    parts: VecDeque<QueuedPiece>,
    parts_len: usize,
    parts_memory: usize,
    /// It follows the parts.
    tail: Vec<u8>,
    /// How much of the first part, or else of the tail, is discarded.
    start: usize,
    /// There was no room for the bytes from this position on. They count as one, and all later ones are dropped.
    overflow: Option<usize>,
    /// It has overflowed for its limit, whether that was taken back or not.
    pub(super) has_passed_limit: bool,
    pub(super) storage: Storage,
}

impl Queue {
    pub(super) fn new(storage: Storage) -> Self {
        Self { storage, ..Self::default() }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.overflow.map_or(self.parts_len + self.tail.len() - self.start, |position| position + 1)
    }

    #[inline]
    pub(super) fn memory(&self) -> usize {
        self.parts_memory + self.tail.capacity()
    }

    pub(super) fn pinned(&self) -> usize {
        let pinned =
            |part: &QueuedPiece| if let Content::Source(source, _) = &part.content { source.pinned() } else { 0 };
        self.parts.iter().map(pinned).sum()
    }

    #[inline]
    pub(super) fn has_overflowed(&self) -> bool {
        self.overflow.is_some()
    }

    #[inline]
    pub(super) fn is_long(&self) -> bool {
        !self.parts.is_empty()
    }

    #[inline]
    pub(super) fn front(&self) -> &[u8] {
        match self.parts.front().map(|part| &part.content) {
            None if self.overflow.is_some() => &[],
            None => &self.tail[self.start..],
            Some(Content::Bytes(bytes)) => &bytes[self.start..],
            Some(Content::Source(..)) => &[],
        }
    }

    /// The tail, if this many bytes fit it as it is.
    #[inline]
    pub(super) fn spare(&mut self, len: usize) -> Option<&mut Vec<u8>> {
        (self.tail.capacity() - self.tail.len() >= len).then_some(&mut self.tail)
    }

    #[inline]
    pub(super) fn write(&mut self, bytes: &[u8]) {
        match self.spare(bytes.len()) {
            Some(tail) => tail.extend_from_slice(bytes),
            None => self.write_growing(bytes),
        }
    }

    #[cold]
    fn write_growing(&mut self, mut bytes: &[u8]) {
        let most = if self.storage.is_split { BLOCK_BYTES } else { usize::MAX };
        while !bytes.is_empty() && self.overflow.is_none() {
            if self.tail.len() >= most {
                self.close_tail();
            }
            // The end of a bulk string should not need another allocation.
            let wanted = (self.tail.len() + bytes.len() + 2).max(2 * self.tail.capacity()).clamp(256, most);
            // An allocator has about four sizes for each doubling, and would round up unseen.
            let wanted = wanted.next_multiple_of(1 << (wanted.ilog2() - 2)).min(most);
            if wanted > self.tail.capacity() && wanted > FREE_BYTES && !self.may_take(wanted) {
                return self.give_up();
            }
            self.tail.reserve_exact(wanted.saturating_sub(self.tail.len()));
            let (fitting, rest) = bytes.split_at(bytes.len().min(self.tail.capacity() - self.tail.len()));
            self.tail.extend_from_slice(fitting);
            bytes = rest;
        }
    }

    fn may_take(&mut self, bytes: usize) -> bool {
        self.has_passed_limit |= self.len() >= self.storage.limit;
        !self.has_passed_limit && (self.storage.has_room)(bytes)
    }

    /// With no spare room in the tail, every later write comes by `overflow`.
    fn give_up(&mut self) {
        let position = self.len();
        self.tail.shrink_to_fit();
        self.overflow = Some(position);
    }

    fn close_tail(&mut self) {
        if self.tail.len() > self.start || !self.parts.is_empty() && !self.tail.is_empty() {
            let is_full = 2 * self.tail.len() > self.tail.capacity();
            let bytes = if is_full { std::mem::take(&mut self.tail) } else { self.tail.clone() };
            self.insert_part(self.parts.len(), QueuedPiece::bytes(bytes));
        } else if self.parts.is_empty() {
            self.start = 0;
        }
        self.tail.clear();
    }

    fn insert_part(&mut self, index: usize, part: QueuedPiece) {
        (self.parts_len, self.parts_memory) = (self.parts_len + part.len, self.parts_memory + part.memory);
        self.parts.insert(index, part);
    }

    fn remove_part(&mut self, index: usize) -> Option<QueuedPiece> {
        let part = self.parts.remove(index)?;
        (self.parts_len, self.parts_memory) = (self.parts_len - part.len, self.parts_memory - part.memory);
        Some(part)
    }

    pub(super) fn push_source(&mut self, source: Box<dyn Source>, protocol: Protocol, len: usize) {
        if self.overflow.is_some() {
            return;
        }
        let part = QueuedPiece::source(source, protocol, len);
        if !self.may_take(part.memory) {
            return self.give_up();
        }
        self.close_tail();
        self.insert_part(self.parts.len(), part);
    }

    /// The index of the part that holds this position, and the offset there. The tail has the index after the last.
    fn locate(&self, position: usize) -> (usize, usize) {
        let (offset, mut index, mut begin) = (self.start + position, self.parts.len(), self.parts_len);
        while begin > offset {
            index -= 1;
            begin -= self.parts[index].len;
        }
        (index, offset - begin)
    }

    /// The bytes from this position on, up to the first source.
    pub(super) fn bytes_from(&self, position: usize) -> impl Iterator<Item = u8> {
        let (index, offset) = self.locate(position);
        let bytes = self.parts.range(index..).map(|part| match &part.content {
            Content::Bytes(bytes) => Some(bytes),
            Content::Source(..) => None,
        });
        bytes.chain([Some(&self.tail)]).map_while(|bytes| bytes).flatten().skip(offset).copied()
    }

    pub(super) fn insert(&mut self, position: usize, bytes: &[u8]) {
        if self.overflow.is_some() {
            return;
        }
        let (index, offset) = self.locate(position);
        let Some(mut part) = self.remove_part(index) else {
            self.tail.extend_from_slice(bytes);
            return self.tail[offset..].rotate_right(bytes.len());
        };
        if let Content::Bytes(block) = &mut part.content {
            block.reserve_exact(bytes.len());
            block.splice(offset..offset, bytes.iter().copied());
            return self.insert_part(index, QueuedPiece::bytes(std::mem::take(block)));
        }
        self.insert_part(index, part);
        self.insert_part(index, QueuedPiece::bytes(bytes.to_vec()));
    }

    #[inline]
    pub(super) fn truncate(&mut self, len: usize) {
        if len >= self.len() {
            return;
        }
        self.overflow = None;
        let (index, offset) = self.locate(len);
        while self.parts.len() > index {
            self.tail = match self.remove_part(self.parts.len() - 1).map(|part| part.content) {
                Some(Content::Bytes(bytes)) => bytes,
                _ => Vec::new(),
            };
        }
        self.tail.truncate(offset);
    }

    /// Drops this much of [`Queue::front`].
    pub(super) fn discard(&mut self, len: usize) {
        self.start += len;
        if self.parts.front().is_some_and(|part| self.start == part.len) {
            self.remove_part(0);
            self.start = 0;
        } else if self.parts.is_empty() && self.overflow.is_none() && self.start >= self.len() {
            self.tail.drain(..self.start);
            self.start = 0;
        }
    }

    /// Gives back the memory of an empty queue, but for this much.
    pub(super) fn shrink_to(&mut self, bytes: usize) {
        if self.len() == 0 && (self.tail.capacity() > bytes || self.parts.capacity() > 0) {
            *self = Self::new(self.storage);
        }
    }

    /// Moves the first `len` to the end of `other`, or drops it. That must not end within a source.
    pub(super) fn move_front(&mut self, mut len: usize, mut other: Option<&mut Self>) {
        while len > 0 {
            let front = &self.front()[..self.front().len().min(len)];
            let moved = front.len();
            if moved > 0 {
                if let Some(other) = &mut other {
                    other.write(front);
                }
                self.discard(moved);
                len -= moved;
            } else if let Some(QueuedPiece { len: moved, content: Content::Source(source, protocol), .. }) =
                self.remove_part(0)
            {
                len -= moved;
                if let Some(other) = &mut other {
                    other.push_source(source, protocol, moved);
                }
            } else {
                return other.into_iter().for_each(Self::give_up);
            }
        }
    }

    /// If a source is next, makes a block of its bytes and of what follows it, up to the position `end`.
    pub(super) fn prepare(&mut self, end: usize) {
        if self.overflow.is_some() || !self.front().is_empty() {
            return;
        }
        let (mut block, mut left) = (ReplyBuffer::with_storage(Storage { limit: usize::MAX, ..self.storage }), end);
        while block.len() < BLOCK_BYTES / 2
            && self.parts.front().is_some_and(|part| part.len <= left)
            && let Some(QueuedPiece { len, content, .. }) = self.remove_part(0)
        {
            left -= len;
            match content {
                Content::Bytes(bytes) => block.raw(&bytes),
                Content::Source(mut source, protocol) => {
                    let before = block.len();
                    block.set_protocol(protocol);
                    if source.write_next(&mut block) {
                        let rest = QueuedPiece::source(source, protocol, len.saturating_sub(block.len() - before));
                        left += rest.len;
                        self.insert_part(0, rest);
                    }
                }
            }
        }
        let mut block = block.into_queue();
        if block.has_overflowed() {
            *self = Self { overflow: Some(0), ..Self::new(self.storage) };
            return;
        }
        block.close_tail();
        block.parts.into_iter().rev().for_each(|part| self.insert_part(0, part));
    }
}

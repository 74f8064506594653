//! The buffer that replies are written to, in the protocol version that the client chose.

use super::queue::{Queue, Source, Storage};
use super::{write_bulk, write_length};
use crate::number::format_double;

/// The most that a marker, a number and the ends of two lines take.
const FRAME_BYTES: usize = 25;

/// A version of the protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// The place of an aggregate whose length is not known yet. Nested ones are finished innermost first, and nothing is
/// discarded from the buffer in between.
#[derive(Debug)]
#[must_use = "the aggregate has no header until it is finished"]
pub struct Deferred(usize);

/// Encoded replies. Types that RESP2 lacks are written in their RESP2 stand-ins.
#[derive(Default)]
pub struct ReplyBuffer {
    queue: Queue,
    protocol: Protocol,
}

impl ReplyBuffer {
    /// A buffer that keeps any number of bytes, in one piece.
    pub fn new(protocol: Protocol) -> Self {
        Self { queue: Queue::default(), protocol }
    }

    pub fn with_storage(storage: Storage) -> Self {
        Self { queue: Queue::new(storage), protocol: Protocol::Resp2 }
    }

    #[inline]
    pub fn set_storage(&mut self, storage: Storage) {
        self.queue.storage = storage;
    }

    /// Whether it has ever dropped bytes for [`Storage::limit`].
    #[inline]
    pub fn has_passed_limit(&self) -> bool {
        self.queue.has_passed_limit
    }

    pub(super) fn into_queue(self) -> Queue {
        self.queue
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    /// The position of the end. Sources count with their estimates.
    #[inline]
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that are next. Unless the storage is split, that is all of them.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        self.queue.front()
    }

    /// A short reply that was written from this position on.
    pub fn bytes_from(&self, position: usize) -> impl Iterator<Item = u8> {
        self.queue.bytes_from(position)
    }

    /// What it has allocated.
    #[inline]
    pub fn memory(&self) -> usize {
        self.queue.memory()
    }

    /// See [`Source::pinned`].
    pub fn pinned(&self) -> usize {
        self.queue.pinned()
    }

    /// Whether bytes were dropped for lack of room. [`ReplyBuffer::truncate`] to before them undoes that.
    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.queue.has_overflowed()
    }

    /// Whether it holds so much that more should come from a [`Source`].
    #[inline]
    pub fn is_long(&self) -> bool {
        self.queue.is_long()
    }

    /// Goes on with about `len` bytes from the source. Only for a buffer that [`ReplyBuffer::is_long`].
    pub fn source(&mut self, source: impl Source + 'static, len: usize) {
        self.queue.push_source(Box::new(source), self.protocol, len);
    }

    /// Takes back everything after the first `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.queue.truncate(len);
    }

    /// Drops the first `len` of [`ReplyBuffer::as_bytes`], once they are sent.
    pub fn discard_front(&mut self, len: usize) {
        self.queue.discard(len);
    }

    /// Lets the sources before the position `end` make the next bytes, if there are none. The positions from `end` on
    /// then move by as much as the length.
    pub fn prepare(&mut self, end: usize) {
        if self.is_long() {
            self.queue.prepare(end);
        }
    }

    /// Takes out all that it holds.
    pub fn take(&mut self) -> Self {
        let empty = Queue::new(self.queue.storage);
        Self { queue: std::mem::replace(&mut self.queue, empty), protocol: self.protocol }
    }

    /// Moves the first `len` to the end of `other`, or drops it. That must be whole replies.
    pub fn move_front(&mut self, len: usize, other: Option<&mut Self>) {
        self.queue.move_front(len, other.map(|other| &mut other.queue));
    }

    /// An empty buffer gives back its memory, unless that is at most `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        self.queue.shrink_to(bytes);
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.queue.write(encoded);
    }

    #[inline]
    fn line(&mut self, marker: u8, text: &[u8]) {
        self.raw(&[marker]);
        self.raw(text);
        self.raw(b"\r\n");
    }

    #[inline]
    fn length(&mut self, marker: u8, len: usize) {
        match self.queue.spare(FRAME_BYTES) {
            Some(tail) => write_length(tail, marker, len),
            None => self.line(marker, itoa::Buffer::new().format(len).as_bytes()),
        }
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. CR and LF become spaces.
    pub fn simple(&mut self, text: &str) {
        self.single_line(b'+', text);
    }

    /// An error, given without the dash: `ERR no such key`. CR and LF become spaces.
    pub fn error(&mut self, text: &str) {
        self.single_line(b'-', text);
    }

    fn single_line(&mut self, marker: u8, text: &str) {
        match text.contains(['\r', '\n']) {
            true => self.line(marker, text.replace(['\r', '\n'], " ").as_bytes()),
            false => self.line(marker, text.as_bytes()),
        }
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        self.line(b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        self.length(b':', count);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        match self.queue.spare(bytes.len() + FRAME_BYTES) {
            Some(tail) => write_bulk(tail, bytes),
            None => self.bulk_with(bytes.len(), |reply| reply.raw(bytes)),
        }
    }

    /// A bulk string of this length, whose content `write` appends.
    pub fn bulk_with(&mut self, len: usize, write: impl FnOnce(&mut Self)) {
        self.length(b'$', len);
        write(self);
        self.raw(b"\r\n");
    }

    /// An integer as a bulk string.
    #[inline]
    pub fn bulk_integer(&mut self, value: i64) {
        self.bulk(itoa::Buffer::new().format(value).as_bytes());
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    #[inline]
    pub fn null(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"$-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    pub fn null_array(&mut self) {
        match self.protocol {
            Protocol::Resp2 => self.raw(b"*-1\r\n"),
            Protocol::Resp3 => self.raw(b"_\r\n"),
        }
    }

    pub fn double(&mut self, value: f64) {
        let text = format_double(value);
        match self.protocol {
            Protocol::Resp2 => self.bulk(&text),
            Protocol::Resp3 => self.line(b',', &text),
        }
    }

    /// Plain text for people, such as the reply to INFO.
    pub fn verbatim(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text.as_bytes());
        }
        self.length(b'=', text.len() + 4);
        self.raw(b"txt:");
        self.raw(text.as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.length(b'*', len);
    }

    #[inline]
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => self.length(b'%', pairs),
        }
    }

    #[inline]
    pub fn set(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len),
            Protocol::Resp3 => self.length(b'~', len),
        }
    }

    /// An out-of-band message.
    pub fn push(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len),
            Protocol::Resp3 => self.length(b'>', len),
        }
    }

    /// Starts an aggregate whose elements are written before they are counted.
    pub fn deferred(&mut self) -> Deferred {
        Deferred(self.len())
    }

    pub fn finish_array(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, b'*', len);
    }

    pub fn finish_map(&mut self, deferred: Deferred, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.finish_array(deferred, pairs * 2),
            Protocol::Resp3 => self.insert_header(deferred, b'%', pairs),
        }
    }

    pub fn finish_set(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, if self.protocol == Protocol::Resp2 { b'*' } else { b'~' }, len);
    }

    fn insert_header(&mut self, deferred: Deferred, marker: u8, len: usize) {
        let (mut header, mut digits) = ([marker; FRAME_BYTES], itoa::Buffer::new());
        let digits = digits.format(len).as_bytes();
        header[1..][..digits.len()].copy_from_slice(digits);
        header[1 + digits.len()..][..2].copy_from_slice(b"\r\n");
        self.queue.insert(deferred.0, &header[..digits.len() + 3]);
    }
}

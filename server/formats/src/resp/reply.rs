//! The buffer that replies are written to, in the protocol version that the client chose.

use super::{write_bulk, write_length, write_line};
use crate::number::format_double;

/// What an empty buffer keeps allocated, so that one large reply does not pin memory for the life of a connection.
const RETAINED_CAPACITY: usize = 64 << 10;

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
#[derive(Clone, Debug, Default)]
pub struct ReplyBuffer {
    bytes: Vec<u8>,
    /// How much of `bytes` has been discarded but not yet moved over.
    start: usize,
    protocol: Protocol,
}

impl ReplyBuffer {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), start: 0, protocol }
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Takes back everything after the first `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(self.start.saturating_add(len));
    }

    /// Drops the first `len` bytes, once they are sent. Sending a large reply in pieces costs linear time.
    pub fn discard_front(&mut self, len: usize) {
        self.start += len.min(self.len());
        if self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        if self.bytes.is_empty() {
            self.bytes.shrink_to(RETAINED_CAPACITY);
        }
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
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
        self.bytes.push(marker);
        self.bytes.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        write_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        write_length(&mut self.bytes, b':', count);
    }

    #[inline]
    pub fn bulk(&mut self, bytes: &[u8]) {
        write_bulk(&mut self.bytes, bytes);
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
            Protocol::Resp3 => write_line(&mut self.bytes, b',', &text),
        }
    }

    /// Plain text for people, such as the reply to INFO.
    pub fn verbatim(&mut self, text: &str) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text.as_bytes());
        }
        write_length(&mut self.bytes, b'=', text.len() + 4);
        self.raw(b"txt:");
        self.raw(text.as_bytes());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_length(&mut self.bytes, b'*', len);
    }

    #[inline]
    pub fn map(&mut self, pairs: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(pairs * 2),
            Protocol::Resp3 => write_length(&mut self.bytes, b'%', pairs),
        }
    }

    #[inline]
    pub fn set(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len),
            Protocol::Resp3 => write_length(&mut self.bytes, b'~', len),
        }
    }

    /// An out-of-band message.
    pub fn push(&mut self, len: usize) {
        match self.protocol {
            Protocol::Resp2 => self.array(len),
            Protocol::Resp3 => write_length(&mut self.bytes, b'>', len),
        }
    }

    /// Starts an aggregate whose elements are written before they are counted.
    pub fn deferred(&mut self) -> Deferred {
        Deferred(self.len())
    }

    pub fn finish_array(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, Self::array, len);
    }

    pub fn finish_map(&mut self, deferred: Deferred, pairs: usize) {
        self.insert_header(deferred, Self::map, pairs);
    }

    pub fn finish_set(&mut self, deferred: Deferred, len: usize) {
        self.insert_header(deferred, Self::set, len);
    }

    fn insert_header(&mut self, deferred: Deferred, write_header: fn(&mut Self, usize), len: usize) {
        let end = self.bytes.len();
        write_header(self, len);
        let header_len = self.bytes.len() - end;
        self.bytes[self.start + deferred.0..].rotate_right(header_len);
    }
}

//! A client's received bytes, and the requests that were parsed from them but have not run.

use std::ops::Range;

use perdure_formats::resp::{Limits, Parsed, ProtocolError, RequestParser};
use perdure_store::command::likely_key_index;

/// Requests are parsed, and their keys prefetched, this many at a time.
pub const BATCH: usize = 32;

const MIN_BYTES: usize = 4 << 10;
/// A client that fills its buffer gets a larger one, up to this. Only a single larger request gets more.
const PIPELINE_BYTES: usize = 64 << 10;
/// A larger buffer grows by a quarter, unless its request has said how long it is.
const DOUBLED_BYTES: usize = 1 << 20;

struct Pending {
    bytes: Range<usize>,
    /// In `Input::ranges`, whose positions count from the request's start.
    args: Range<usize>,
    is_canonical: bool,
}

#[derive(Default)]
pub struct Input {
    buffer: Vec<u8>,
    parsed: usize,
    filled: usize,
    /// The bytes that the request at `parsed` needs at least.
    need: usize,
    parser: RequestParser,
    pending: Vec<Pending>,
    ranges: Vec<Range<usize>>,
    /// The first of `pending` that has not run.
    next: usize,
    is_fresh: bool,
    error: Option<ProtocolError>,
}

impl Input {
    /// Bytes that were received and have not run.
    pub fn unrun_bytes(&self) -> usize {
        self.filled - self.pending.get(self.next).map_or(self.parsed, |pending| pending.bytes.start)
    }

    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    #[inline]
    pub fn memory(&self) -> usize {
        let requests =
            self.pending.capacity() * size_of::<Pending>() + self.ranges.capacity() * size_of::<Range<usize>>();
        self.buffer.capacity() + requests + self.parser.memory()
    }

    /// The size of the request that is arriving, as far as it has said.
    #[inline]
    pub fn announced(&self) -> usize {
        self.need
    }

    /// Room to receive into. It grows with what has arrived, not with what a request announces.
    pub fn space(&mut self) -> &mut [u8] {
        let was_full = self.filled == self.buffer.len();
        if self.next == self.pending.len() && self.parsed > 0 {
            self.buffer.copy_within(self.parsed..self.filled, 0);
            (self.filled, self.parsed) = (self.filled - self.parsed, 0);
        }
        if self.filled == self.buffer.len() {
            let whole = self.parsed + self.need;
            let size = match self.filled {
                filled if whole > filled => (2 * filled).min(whole + PIPELINE_BYTES.max(filled / 8)),
                filled @ ..DOUBLED_BYTES => 2 * filled,
                filled => filled + filled / 4,
            };
            let size = size.max(MIN_BYTES);
            self.buffer.reserve_exact(size - self.filled);
            self.buffer.resize(size, 0);
        } else if was_full && self.buffer.len() < PIPELINE_BYTES {
            self.buffer.resize(2 * self.buffer.len(), 0);
        }
        let end = self.buffer.len().min(self.filled + self.need.max(PIPELINE_BYTES));
        &mut self.buffer[self.filled..end]
    }

    pub fn received(&mut self, len: usize) {
        self.filled += len;
    }

    /// Starts with bytes that were received before the server had the connection.
    pub fn preload(&mut self, bytes: Vec<u8>) {
        *self = Self { filled: bytes.len(), buffer: bytes, ..Self::default() };
    }

    /// For a primary's stream, which is not parsed as requests.
    pub fn unparsed(&self) -> &[u8] {
        &self.buffer[self.parsed..self.filled]
    }

    pub fn skip(&mut self, len: usize) {
        self.parsed += len;
    }

    /// Gives back the memory that a large request took, or all of it.
    pub fn shrink(&mut self, is_idle: bool) {
        if self.unrun_bytes() == 0 && self.error.is_none() && (is_idle || self.memory() > 4 * PIPELINE_BYTES) {
            *self = Self::default();
        }
    }

    /// Parses up to `count` requests, unless some are waiting.
    pub fn parse(&mut self, limits: &Limits, count: usize) {
        if self.next < self.pending.len() {
            return;
        }
        self.pending.clear();
        self.ranges.clear();
        self.next = 0;
        while self.pending.len() < count && self.error.is_none() && self.filled - self.parsed >= self.need.max(1) {
            let first = self.ranges.len();
            match self.parser.parse(&mut self.buffer[self.parsed..self.filled], limits, &mut self.ranges) {
                Ok(Parsed::Request { len, canonical }) => {
                    let (bytes, args) = (self.parsed..self.parsed + len, first..self.ranges.len());
                    (self.parsed, self.need) = (bytes.end, 0);
                    if !args.is_empty() {
                        self.pending.push(Pending { bytes, args, is_canonical: canonical });
                    }
                }
                Ok(Parsed::Incomplete { need }) => self.need = need,
                Err(error) => self.error = Some(error),
            }
        }
        self.is_fresh = true;
    }

    /// True once after each parse.
    pub fn take_freshness(&mut self) -> bool {
        std::mem::take(&mut self.is_fresh)
    }

    /// What is wrong with the bytes after the last request, once all requests have run.
    pub fn error(&self) -> Option<ProtocolError> {
        self.error.filter(|_| self.next == self.pending.len())
    }

    pub fn waiting(&self) -> usize {
        self.pending.len() - self.next
    }

    /// The argument of each waiting request that is nearly always a key.
    pub fn likely_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.pending[self.next..].iter().filter_map(|pending| {
            let (bytes, ranges) = (&self.buffer[pending.bytes.start..], &self.ranges[pending.args.clone()]);
            Some(&bytes[ranges.get(likely_key_index(&bytes[ranges[0].clone()]))?.clone()])
        })
    }

    /// Puts the arguments of a waiting request into `args`, and returns its bytes if they can be logged as they are.
    #[inline]
    pub fn request<'a>(&'a self, index: usize, args: &mut Vec<&'a [u8]>) -> Option<&'a [u8]> {
        let pending = &self.pending[self.next + index];
        let bytes = &self.buffer[pending.bytes.clone()];
        args.clear();
        args.extend(self.ranges[pending.args.clone()].iter().map(|range| &bytes[range.clone()]));
        pending.is_canonical.then_some(bytes)
    }

    pub fn consume(&mut self, requests: usize) {
        self.next += requests;
    }
}

//! The server's parser for requests, in multibulk and inline form.

use std::ops::Range;

use super::{parse_integer, short_length};
use crate::text;

/// The longest `*` or `$` line that can hold a number: marker, sign, 19 digits and CRLF.
const MAX_LENGTH_LINE: usize = 23;

/// How large a request may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Bytes in one argument (`proto-max-bulk-len`).
    pub bulk_len: usize,
    /// Arguments in one request.
    pub arg_count: usize,
    /// Bytes in an inline request.
    pub inline_len: usize,
    /// Whether these are the limits of a client that has yet to authenticate, which the errors then say.
    pub unauthenticated: bool,
}

impl Limits {
    /// Redis's defaults.
    pub const DEFAULT: Self =
        Self { bulk_len: 512 << 20, arg_count: i32::MAX as usize, inline_len: 64 << 10, unauthenticated: false };
    /// Enough for AUTH and HELLO, so that a stranger cannot make the server buffer much.
    pub const UNAUTHENTICATED: Self =
        Self { bulk_len: 16 << 10, arg_count: 10, unauthenticated: true, ..Self::DEFAULT };
}

impl Default for Limits {
    fn default() -> Self {
        Self::DEFAULT
    }
}

/// The outcome of [`RequestParser::parse`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parsed {
    /// The first `len` bytes are a request. If `canonical`, they are exactly what [`super::write_command`] writes for
    /// its arguments, and can be appended to the log as they are.
    Request { len: usize, canonical: bool },
    /// The request cannot be whole before the input is `need` bytes long, counted from its start.
    Incomplete { need: usize },
}

/// A request that breaks the protocol. The connection cannot be used afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: invalid multibulk length")]
    InvalidMultibulkLength,
    #[error("Protocol error: invalid bulk length")]
    InvalidBulkLength,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedMultibulkLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("Protocol error: too big mbulk count string")]
    TooBigMultibulkCount,
    #[error("Protocol error: too big bulk count string")]
    TooBigBulkCount,
    #[error("Protocol error: too big inline request")]
    TooBigInline,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: invalid CRLF in request")]
    InvalidCrlf,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
}

/// Parses the requests of one connection. It remembers how far it got in an incomplete request, so one that arrives
/// in pieces costs linear time.
#[derive(Debug, Default)]
pub struct RequestParser {
    /// Where parsing resumes; 0 between requests.
    position: usize,
    /// Arguments that the suspended multibulk request still lacks.
    missing: usize,
    /// The arguments that it has.
    held: Vec<Range<usize>>,
}

impl RequestParser {
    pub fn new() -> Self {
        Self::default()
    }

    /// What it has allocated for a request that is not yet whole.
    #[inline]
    pub fn memory(&self) -> usize {
        self.held.capacity() * size_of::<Range<usize>>()
    }

    /// Parses the request at the start of `input`, and appends the ranges of its arguments to `args`: none for an
    /// empty request, and none unless the request is whole. An inline request is unescaped in place.
    ///
    /// After [`Parsed::Incomplete`], the next call must pass the same bytes, with or without more behind them.
    #[inline]
    pub fn parse(
        &mut self,
        input: &mut [u8],
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Result<Parsed, ProtocolError> {
        let first_arg = args.len();
        let parsed = match input.first() {
            None => Ok(Parsed::Incomplete { need: 1 }),
            Some(b'*') if self.position == 0 => self.begin_multibulk(input, limits, args),
            Some(b'*') => self.resume_multibulk(input, limits, args),
            Some(_) => self.inline(input, limits, args),
        };
        if parsed.is_err() {
            args.truncate(first_arg);
            *self = Self::default();
        }
        parsed
    }

    #[inline]
    fn begin_multibulk(
        &mut self,
        input: &[u8],
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Result<Parsed, ProtocolError> {
        let (count, position) = match short_length(input, 1) {
            Some(line) => line,
            None => match long_length(input, 0, limits)? {
                Some((count, end)) => (usize::try_from(count).unwrap_or(0), end),
                None => return Ok(Parsed::Incomplete { need: input.len() + 1 }),
            },
        };
        if count > limits.arg_count {
            return Err(if limits.unauthenticated && count <= Limits::DEFAULT.arg_count {
                ProtocolError::UnauthenticatedMultibulkLength
            } else {
                ProtocolError::InvalidMultibulkLength
            });
        }
        if count == 0 {
            return Ok(Parsed::Request { len: position, canonical: false });
        }
        let first_arg = args.len();
        let parsed = self.bulks(input, position, count, limits, args)?;
        if matches!(parsed, Parsed::Incomplete { .. }) {
            self.held.extend(args.drain(first_arg..));
        }
        Ok(parsed)
    }

    fn resume_multibulk(
        &mut self,
        input: &[u8],
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Result<Parsed, ProtocolError> {
        let mut held = std::mem::take(&mut self.held);
        let parsed = self.bulks(input, self.position, self.missing, limits, &mut held)?;
        if matches!(parsed, Parsed::Request { .. }) {
            self.position = 0;
            args.append(&mut held);
            held.shrink_to(64);
        }
        self.held = held;
        Ok(parsed)
    }

    /// Parses `missing` bulk strings from `position` on, and records where to resume if the input ends first.
    #[inline(always)]
    fn bulks(
        &mut self,
        input: &[u8],
        mut position: usize,
        mut missing: usize,
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Result<Parsed, ProtocolError> {
        let need = loop {
            if missing == 0 {
                return Ok(Parsed::Request { len: position, canonical: true });
            }
            let Some((len, start)) = bulk_length(input, position, limits)? else { break input.len() + 1 };
            let end = start.saturating_add(len);
            match input.get(end..) {
                Some([b'\r', b'\n', ..]) => args.push(start..end),
                Some([_, _, ..]) => return Err(ProtocolError::InvalidCrlf),
                _ => break end.saturating_add(2),
            }
            position = end + 2;
            missing -= 1;
        };
        (self.position, self.missing) = (position, missing);
        Ok(Parsed::Incomplete { need })
    }

    fn inline(
        &mut self,
        input: &mut [u8],
        limits: &Limits,
        args: &mut Vec<Range<usize>>,
    ) -> Result<Parsed, ProtocolError> {
        let searched = self.position.min(input.len());
        let newline = memchr::memchr(b'\n', &input[searched..]).map(|at| searched + at);
        if newline.unwrap_or(input.len()) > limits.inline_len {
            return Err(ProtocolError::TooBigInline);
        }
        let Some(newline) = newline else {
            self.position = input.len();
            return Ok(Parsed::Incomplete { need: input.len() + 1 });
        };
        self.position = 0;
        text::split_in_place(&mut input[..newline], args).map_err(|_| ProtocolError::UnbalancedQuotes)?;
        Ok(Parsed::Request { len: newline + 1, canonical: false })
    }
}

/// Reads the `$` line at `at`: the length, and where the bytes start.
#[inline(always)]
fn bulk_length(input: &[u8], at: usize, limits: &Limits) -> Result<Option<(usize, usize)>, ProtocolError> {
    match input.get(at) {
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
        None => return Ok(None),
    }
    let (len, start) = match short_length(input, at + 1) {
        Some(line) => line,
        None => match long_length(input, at, limits)? {
            Some((len, start)) => (usize::try_from(len).map_err(|_| ProtocolError::InvalidBulkLength)?, start),
            None => return Ok(None),
        },
    };
    if len > limits.bulk_len {
        return Err(if limits.unauthenticated && len <= Limits::DEFAULT.bulk_len {
            ProtocolError::UnauthenticatedBulkLength
        } else {
            ProtocolError::InvalidBulkLength
        });
    }
    Ok(Some((len, start)))
}

/// Reads any `*` or `$` line at `at`: its number, and the position after it.
fn long_length(input: &[u8], at: usize, limits: &Limits) -> Result<Option<(i64, usize)>, ProtocolError> {
    let (invalid, too_big) = match input[at] {
        b'*' => (ProtocolError::InvalidMultibulkLength, ProtocolError::TooBigMultibulkCount),
        _ => (ProtocolError::InvalidBulkLength, ProtocolError::TooBigBulkCount),
    };
    let line = &input[at..];
    let Some(cr) = memchr::memchr(b'\r', line) else {
        return if line.len() > limits.inline_len.max(MAX_LENGTH_LINE) { Err(too_big) } else { Ok(None) };
    };
    match line.get(cr + 1) {
        None => Ok(None),
        Some(b'\n') => Ok(Some((parse_integer(&line[1..cr]).ok_or(invalid)?, at + cr + 2))),
        Some(_) => Err(ProtocolError::InvalidCrlf),
    }
}

//! A decoder of RESP2 and RESP3 replies, for clients.

use super::parse_integer;

/// How deeply aggregates may nest.
const MAX_DEPTH: usize = 64;

/// A decoded reply. Attributes are dropped.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Simple(String),
    /// The text without the dash.
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// Any of the three spellings of null.
    Null,
    Array(Vec<Value>),
    Double(f64),
    Boolean(bool),
    BigNumber(String),
    /// The text without its three-letter format.
    Verbatim(Vec<u8>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    /// The bytes of any kind of string but an error.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Simple(text) => Some(text.as_bytes()),
            Self::Bulk(bytes) | Self::Verbatim(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// The same, if it is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    /// An integer, or a string that spells one.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(*value),
            other => parse_integer(other.as_bytes()?),
        }
    }
}

/// Bytes that are not a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("the reply is not RESP: a value starts with '{}'", .0.escape_ascii())]
    UnknownType(u8),
    #[error("the reply is not RESP: a value of type '{}' is malformed", .0.escape_ascii())]
    Malformed(u8),
    #[error("the reply is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
}

/// Decodes the reply at the start of `input` and gives its length, or `None` if more bytes are needed.
pub fn parse_value(input: &[u8]) -> Result<Option<(Value, usize)>, ValueError> {
    let mut rest = input;
    match value(&mut rest, 0) {
        Ok(value) => Ok(Some((value, input.len() - rest.len()))),
        Err(Stop::Incomplete) => Ok(None),
        Err(Stop::Invalid(error)) => Err(error),
    }
}

#[derive(Clone, Copy)]
enum Stop {
    Incomplete,
    Invalid(ValueError),
}

fn value(rest: &mut &[u8], depth: usize) -> Result<Value, Stop> {
    if depth > MAX_DEPTH {
        return Err(Stop::Invalid(ValueError::TooDeep));
    }
    let marker = *rest.first().ok_or(Stop::Incomplete)?;
    if !b"+-:$*_,#(!=%~>|".contains(&marker) {
        return Err(Stop::Invalid(ValueError::UnknownType(marker)));
    }
    let malformed = Stop::Invalid(ValueError::Malformed(marker));
    let newline = memchr::memchr(b'\n', rest).ok_or(Stop::Incomplete)?;
    let line = rest[1..newline].strip_suffix(b"\r").ok_or(malformed)?;
    *rest = &rest[newline + 1..];
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let len = || parse_integer(line).and_then(|len| usize::try_from(len).ok()).ok_or(malformed);
    Ok(match (marker, line) {
        (b'+', _) => Value::Simple(text(line)),
        (b'-', _) => Value::Error(text(line)),
        (b':', _) => Value::Integer(parse_integer(line).ok_or(malformed)?),
        (b'_', b"") | (b'$' | b'*', b"-1") => Value::Null,
        (b'#', b"t" | b"f") => Value::Boolean(line == b"t"),
        (b',', _) => Value::Double(text(line).parse().map_err(|_| malformed)?),
        (b'(', _) => Value::BigNumber(text(line)),
        (b'$', _) => Value::Bulk(blob(rest, len()?, malformed)?.to_vec()),
        (b'!', _) => Value::Error(text(blob(rest, len()?, malformed)?)),
        (b'=', _) => Value::Verbatim(blob(rest, len()?, malformed)?.get(4..).ok_or(malformed)?.to_vec()),
        (b'*', _) => Value::Array(values(rest, len()?, depth)?),
        (b'~', _) => Value::Set(values(rest, len()?, depth)?),
        (b'>', _) => Value::Push(values(rest, len()?, depth)?),
        (b'%', _) => Value::Map(pairs(rest, len()?, depth)?),
        (b'|', _) => {
            pairs(rest, len()?, depth)?;
            value(rest, depth + 1)?
        }
        _ => return Err(malformed),
    })
}

fn blob<'a>(rest: &mut &'a [u8], len: usize, malformed: Stop) -> Result<&'a [u8], Stop> {
    let (bytes, after) = rest.split_at_checked(len).ok_or(Stop::Incomplete)?;
    let (crlf, after) = after.split_at_checked(2).ok_or(Stop::Incomplete)?;
    *rest = after;
    if crlf == b"\r\n" { Ok(bytes) } else { Err(malformed) }
}

fn values(rest: &mut &[u8], len: usize, depth: usize) -> Result<Vec<Value>, Stop> {
    (0..len).map(|_| value(rest, depth + 1)).collect()
}

fn pairs(rest: &mut &[u8], len: usize, depth: usize) -> Result<Vec<(Value, Value)>, Stop> {
    (0..len).map(|_| Ok((value(rest, depth + 1)?, value(rest, depth + 1)?))).collect()
}

//! A RESP2 or RESP3 reply, read strictly: anything that a client library could trip over is an error.

use std::fmt;
use std::io::{self, BufRead, ErrorKind, Read};
use std::str::FromStr;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// RESP2's `$-1` and RESP3's `_`.
    Null,
    /// RESP2's `*-1`.
    NullArray,
    Array(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
    /// As it was spelled on the wire.
    Double(String),
    BigNumber(String),
    Boolean(bool),
    /// With its format prefix, such as `txt:`.
    Verbatim(Vec<u8>),
}

impl Reply {
    pub fn ok() -> Reply {
        Reply::Simple("OK".to_owned())
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Reply {
        Reply::Bulk(bytes.as_ref().to_vec())
    }

    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let line = read_line(input)?;
        let (&marker, rest) = line.split_first().ok_or_else(|| malformed(&line))?;
        let text = || String::from_utf8_lossy(rest).into_owned();
        Ok(match (marker, rest) {
            (b'+', _) => Reply::Simple(text()),
            (b'-', _) => Reply::Error(text()),
            (b':', _) => Reply::Integer(number(rest)?),
            (b'$', b"-1") | (b'_', b"") => Reply::Null,
            (b'*', b"-1") => Reply::NullArray,
            (b'$', _) => Reply::Bulk(read_blob(input, number(rest)?)?),
            (b'=', _) => Reply::Verbatim(read_blob(input, number(rest)?)?),
            (b'*', _) => Reply::Array(read_items(input, number(rest)?)?),
            (b'~', _) => Reply::Set(read_items(input, number(rest)?)?),
            (b'>', _) => Reply::Push(read_items(input, number(rest)?)?),
            (b'%', _) => Reply::Map(pair_up(read_items(input, 2 * number::<usize>(rest)?)?)),
            (b',', _) => Reply::Double(text()),
            (b'(', _) => Reply::BigNumber(text()),
            (b'#', b"t" | b"f") => Reply::Boolean(rest == b"t"),
            _ => return Err(malformed(&line)),
        })
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    /// Whether this is an error whose text begins with `prefix`, such as `LOADING`.
    pub fn is_error_starting(&self, prefix: &str) -> bool {
        matches!(self, Reply::Error(message) if message.starts_with(prefix))
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Reply::Integer(number) => *number,
            other => panic!("expected an integer, got {other:?}"),
        }
    }

    /// The content of any kind of string, or the spelling of a double.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Reply::Simple(text) | Reply::Double(text) => text.as_bytes(),
            Reply::Bulk(bytes) => bytes,
            Reply::Verbatim(bytes) => &bytes["txt:".len()..],
            other => panic!("expected a string, got {other:?}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// The elements of an array or set; of a map, its keys and values in turn.
    #[track_caller]
    pub fn into_items(self) -> Vec<Reply> {
        match self {
            Reply::Array(items) | Reply::Set(items) | Reply::Push(items) => items,
            Reply::Map(pairs) => pairs.into_iter().flat_map(|(key, value)| [key, value]).collect(),
            other => panic!("expected a collection, got {other:?}"),
        }
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn into_pairs(self) -> Vec<(Reply, Reply)> {
        let items = self.into_items();
        assert!(items.len().is_multiple_of(2), "expected pairs, got {items:?}");
        pair_up(items)
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Reply::Simple(text) => write!(formatter, "+{text}"),
            Reply::Error(text) => write!(formatter, "-{text}"),
            Reply::Integer(number) => write!(formatter, ":{number}"),
            Reply::Bulk(bytes) => write!(formatter, "\"{}\"", bytes.escape_ascii()),
            Reply::Null => write!(formatter, "null"),
            Reply::NullArray => write!(formatter, "null-array"),
            Reply::Array(items) => write!(formatter, "{items:?}"),
            Reply::Map(pairs) => write!(formatter, "%{pairs:?}"),
            Reply::Set(items) => write!(formatter, "~{items:?}"),
            Reply::Push(items) => write!(formatter, ">{items:?}"),
            Reply::Double(text) => write!(formatter, ",{text}"),
            Reply::BigNumber(text) => write!(formatter, "({text}"),
            Reply::Boolean(value) => write!(formatter, "#{value}"),
            Reply::Verbatim(bytes) => write!(formatter, "=\"{}\"", bytes.escape_ascii()),
        }
    }
}

fn read_line(input: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    if !line.ends_with(b"\n") {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    without_line_end(line)
}

fn read_blob(input: &mut impl BufRead, length: u64) -> io::Result<Vec<u8>> {
    let mut blob = Vec::new();
    if (input.take(length + 2).read_to_end(&mut blob)? as u64) < length + 2 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    without_line_end(blob)
}

fn without_line_end(mut bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    if !bytes.ends_with(b"\r\n") {
        return Err(malformed(&bytes));
    }
    bytes.truncate(bytes.len() - 2);
    Ok(bytes)
}

fn read_items(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Reply>> {
    (0..count).map(|_| Reply::read(input)).collect()
}

fn pair_up(items: Vec<Reply>) -> Vec<(Reply, Reply)> {
    let mut items = items.into_iter();
    std::iter::from_fn(|| items.next().zip(items.next())).collect()
}

fn number<T: FromStr>(digits: &[u8]) -> io::Result<T> {
    str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).ok_or_else(|| malformed(digits))
}

fn malformed(bytes: &[u8]) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("malformed reply: \"{}\"", bytes.escape_ascii()))
}

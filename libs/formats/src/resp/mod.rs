//! RESP, the wire protocol: requests and replies, in both directions.

mod queue;
mod reply;
mod request;
mod value;

pub use queue::{Source, Storage};
pub use reply::{Deferred, Protocol, ReplyBuffer};
pub use request::{Limits, Parsed, ProtocolError, RequestParser};
pub use value::{Value, ValueError, parse_value};

/// Appends a command in the form that clients send and the log stores.
pub fn write_command(out: &mut Vec<u8>, args: &[&[u8]]) {
    write_length(out, b'*', args.len());
    for arg in args {
        write_bulk(out, arg);
    }
}

/// Appends one bulk string.
#[inline]
pub fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 25);
    write_length(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Appends a line such as `*3` or `$5`.
#[inline]
pub fn write_length(out: &mut Vec<u8>, marker: u8, len: usize) {
    match len {
        0..10 => out.extend_from_slice(&[marker, b'0' + len as u8, b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[marker, b'0' + (len / 10) as u8, b'0' + (len % 10) as u8, b'\r', b'\n']),
        _ => write_line(out, marker, itoa::Buffer::new().format(len).as_bytes()),
    }
}

#[inline]
fn write_line(out: &mut Vec<u8>, marker: u8, text: &[u8]) {
    out.push(marker);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// Reads the one- to three-digit length line that nearly every request consists of. `at` is just past the marker.
/// Returns the length and the position after the line; `None` means that the line needs a closer look.
#[inline(always)]
pub(crate) fn short_length(input: &[u8], at: usize) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input.get(at..)? {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Some((digit(a), at + 3)),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => Some((digit(a) * 10 + digit(b), at + 4)),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((digit(a) * 100 + digit(b) * 10 + digit(c), at + 5))
        }
        _ => None,
    }
}

/// Reads a decimal integer in its one canonical spelling: no plus sign, no leading zeros, no spaces.
fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => std::str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

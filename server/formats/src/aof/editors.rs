//! Recognises what text editors do to a whole file. No crash does the same, so it is never a torn tail.

use super::command::{crlf, length};
use super::damage::{Fault, Writer};
use super::{Cause, Line};

/// The line endings that editors turn CRLF into.
const CONVERTED_ENDINGS: [&[u8]; 4] = [b"\r\r\n", b"\r\n\r\n", b"\n", b"\r"];

/// The conversion that explains why the record at the start of `rest` is damaged, if one does.
pub(super) fn conversion(rest: &[u8], is_first: bool, fault: &Fault) -> Option<Cause> {
    if is_first && is_reencoded(rest) {
        return Some(Cause::ByteOrderMark);
    }
    let converted = match fault.batch {
        Some((seal, _)) => {
            let payload = &rest[memchr::memchr(b'\n', rest)? + 1..];
            starts_with_converted_command(payload)
                || restore_commands(payload, seal.len).is_some_and(|original| seal.matches(&original))
        }
        None => {
            starts_with_converted_command(rest)
                || (is_first && starts_with_converted_line(rest))
                || (fault.writer == Writer::Other && has_grown_value(rest, fault.good_len))
        }
    };
    converted.then_some(Cause::LineEndings)
}

fn is_reencoded(file: &[u8]) -> bool {
    matches!(
        file,
        [0xef, 0xbb, 0xbf, ..]
            | [0xff, 0xfe, b'#' | b'*', 0, ..]
            | [0xfe, 0xff, 0, b'#' | b'*', ..]
            | [b'#' | b'*', 0, 1..0x80, 0, 1..0x80, 0, 1..0x80, 0, ..]
            | [0, b'#' | b'*', 0, 1..0x80, 0, 1..0x80, 0, 1..0x80, ..]
    )
}

/// Whether the first two lines of a command both have the same wrong ending.
fn starts_with_converted_command(bytes: &[u8]) -> bool {
    fn after_line<'a>(bytes: &'a [u8], marker: &[u8], ending: &[u8]) -> Option<&'a [u8]> {
        let rest = bytes.strip_prefix(marker)?;
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        rest[digits..].strip_prefix(ending).filter(|_| digits > 0)
    }
    CONVERTED_ENDINGS
        .iter()
        .any(|ending| after_line(bytes, b"*", ending).and_then(|rest| after_line(rest, b"$", ending)).is_some())
}

/// Whether a header, seal or timestamp is intact but for its ending.
fn starts_with_converted_line(bytes: &[u8]) -> bool {
    let Some(end) = memchr::memchr2(b'\r', b'\n', bytes) else { return false };
    let (text, after) = bytes.split_at(end);
    let ends_converted = |ending: &&[u8]| match after.strip_prefix(*ending) {
        Some([b'#' | b'*', ..]) => true,
        // A lone CR at the end is what a cut leaves.
        Some([]) => *ending != b"\r",
        _ => false,
    };
    CONVERTED_ENDINGS.iter().any(ends_converted)
        && matches!(
            Line::parse(&[text, b"\r\n"].concat()),
            Line::Header(_) | Line::Seal { .. } | Line::Timestamp { .. }
        )
}

/// Whether the unsealed commands parse past their first bad byte once the CRLFs in their values are LFs again.
fn has_grown_value(bytes: &[u8], good_len: usize) -> bool {
    let (mut at, mut restored) = (0, Vec::new());
    while at <= good_len {
        let Some(end) = restore_command(bytes, at, &mut restored) else { return false };
        at = end;
    }
    restored.len() < at && matches!(bytes.get(at), None | Some(b'*' | b'#'))
}

/// The first `len` bytes of commands, with the LFs in values restored.
fn restore_commands(bytes: &[u8], len: u64) -> Option<Vec<u8>> {
    let (mut at, mut restored) = (0, Vec::new());
    while (restored.len() as u64) < len {
        at = restore_command(bytes, at, &mut restored)?;
    }
    Some(restored)
}

/// Appends the command at `start` to `out`, turning CRLF back into LF in each value that is longer than it claims,
/// and returns the index after it.
pub fn restore_command(bytes: &[u8], start: usize, out: &mut Vec<u8>) -> Option<usize> {
    let (count, mut at) = length(bytes, start, b'*').ok()?;
    out.extend_from_slice(&bytes[start..at]);
    for _ in 0..count {
        let (len, mut end) = length(bytes, at, b'$').ok()?;
        let is_intact = crlf(bytes, end.saturating_add(len))
            .is_ok_and(|next| matches!(bytes.get(next), None | Some(b'$' | b'*' | b'#')));
        out.extend_from_slice(&bytes[at..end]);
        for _ in 0..len {
            end += usize::from(!is_intact && bytes.get(end..)?.starts_with(b"\r\n"));
            out.push(*bytes.get(end)?);
            end += 1;
        }
        at = crlf(bytes, end).ok()?;
        out.extend_from_slice(b"\r\n");
    }
    Some(at)
}

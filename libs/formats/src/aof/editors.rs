//! Recognises what text editors do to a whole file. No crash does the same, so it is never a torn tail.

use super::command::{Malformed, parse_command};
use super::damage::{Fault, Writer};
use super::{Cause, Line};
use crate::resp::write_length;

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
        Some(next @ [b'#' | b'*', ..]) => *ending != b"\r" || memchr::memmem::find(next, b"\r\n").is_none(),
        // A lone CR at the end is what a cut leaves.
        Some([]) => *ending != b"\r",
        _ => false,
    };
    CONVERTED_ENDINGS.iter().any(ends_converted)
        && matches!(
            Line::parse(&[text, b"\r\n"].concat()),
            Line::Header(_) | Line::Mark(_) | Line::Seal { .. } | Line::Timestamp { .. }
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

/// Appends the command at `start` to `out` as it was before an editor converted line endings, and returns the index
/// after it. An intact command is copied. In any other, each value's length shows which way its newlines were changed.
pub fn restore_command(bytes: &[u8], start: usize, out: &mut Vec<u8>) -> Option<usize> {
    if let Ok(end) = parse_command(bytes, start, &mut Vec::new()) {
        out.extend_from_slice(&bytes[start..end]);
        return Some(end);
    }
    let (count, ending, mut at) = converted_length(bytes, start, b'*').filter(|&(count, ..)| count > 0)?;
    write_length(out, b'*', count);
    for _ in 0..count {
        let (len, _, first) = converted_length(bytes, at, b'$')?;
        write_length(out, b'$', len);
        at = restore_argument(bytes, first, len, ending, out)?;
        out.extend_from_slice(b"\r\n");
    }
    Some(at)
}

/// Whether bytes after these could change what [`restore_command`] makes of the command at `start`.
pub fn may_need_more(bytes: &[u8], start: usize) -> bool {
    /// More than a line with a length takes, or an ending and what shows that it is one.
    const MARGIN: usize = 64;
    match parse_command(bytes, start, &mut Vec::new()) {
        Ok(_) => return false,
        Err(Malformed::Incomplete) => return true,
        Err(Malformed::At(_)) => {}
    }
    let ends_near = |at: usize| at.saturating_add(MARGIN) > bytes.len();
    let Some((count, ending, mut at)) = converted_length(bytes, start, b'*') else { return ends_near(start) };
    for _ in 0..count {
        let Some((len, _, first)) = converted_length(bytes, at, b'$') else { return ends_near(at) };
        // Converted line endings at most double a value.
        if ends_near(first.saturating_add(len.saturating_mul(2))) {
            return true;
        }
        let Some(end) = restore_argument(bytes, first, len, ending, &mut Vec::new()) else { return false };
        at = end;
    }
    false
}

fn restore_argument(bytes: &[u8], start: usize, len: usize, ending: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    // Converting to LF takes CRs out of values, and converting to CRLF puts them in.
    let newline: (&[u8], &[u8]) = if ending == b"\n" { (b"\n", b"\r\n") } else { (b"\r\n", b"\n") };
    restore_value(bytes, start, len, ending, None, out)
        .or_else(|| restore_value(bytes, start, len, ending, Some(newline), out))
}

/// Reads a `*` or `$` line with an ending that can be undone: its number, the ending, and the index after it.
fn converted_length(bytes: &[u8], at: usize, marker: u8) -> Option<(usize, &'static [u8], usize)> {
    let line = bytes.get(at..)?.strip_prefix(&[marker])?;
    let (digits, after) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let ending = [&b"\r\n"[..], b"\n", b"\r\r\n"].into_iter().find(|ending| after.starts_with(ending))?;
    Some((std::str::from_utf8(digits).ok()?.parse().ok()?, ending, at + 1 + digits.len() + ending.len()))
}

/// Appends a value of `len` bytes, putting back `newline.1` for each `newline.0`, if `ending` and something that can
/// follow a value come next. Returns the index after the ending.
fn restore_value(
    bytes: &[u8],
    start: usize,
    len: usize,
    ending: &[u8],
    newline: Option<(&[u8], &[u8])>,
    out: &mut Vec<u8>,
) -> Option<usize> {
    let (first, mut rest) = (out.len(), &bytes[start..]);
    while out.len() - first < len && !rest.is_empty() {
        let (found, original) =
            newline.filter(|(found, _)| rest.starts_with(found)).unwrap_or((&rest[..1], &rest[..1]));
        out.extend_from_slice(original);
        rest = &rest[found.len()..];
    }
    match rest.strip_prefix(ending) {
        Some(next @ ([] | [b'$' | b'*' | b'#', ..] | [b'\n'] | [b'\r', b'\n'])) if out.len() - first == len => {
            Some(bytes.len() - next.len())
        }
        _ => {
            out.truncate(first);
            None
        }
    }
}

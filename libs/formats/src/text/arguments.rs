//! Redis's splitting of a line into arguments, and the quoting that undoes it.

use std::ops::Range;

/// A quote that is never closed, or that is followed by something other than a space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits a line at white space. Double quotes allow `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH`; single quotes only `\'`.
pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut line = line.to_vec();
    let mut ranges = Vec::new();
    split_in_place(&mut line, &mut ranges)?;
    Ok(ranges.into_iter().map(|range| line[range].to_vec()).collect())
}

/// Like [`split`], but unescapes each argument where it stands and appends its range to `args`.
pub fn split_in_place(line: &mut [u8], args: &mut Vec<Range<usize>>) -> Result<(), UnbalancedQuotes> {
    let mut position = 0;
    while let Some(range) = next_argument(line, &mut position)? {
        args.push(range);
    }
    Ok(())
}

/// Unescapes the next argument at or after `position`, and moves `position` past its written form.
pub(crate) fn next_argument(line: &mut [u8], position: &mut usize) -> Result<Option<Range<usize>>, UnbalancedQuotes> {
    let Some(start) = (*position..line.len()).find(|&at| !is_space(line[at])) else { return Ok(None) };
    let plain_end = (start..line.len()).find(|&at| matches!(line[at], b' ' | b'\t' | b'\r' | b'\n' | b'"' | b'\''));
    let mut end = plain_end.unwrap_or(line.len());
    *position = end;
    let Some(&quote @ (b'"' | b'\'')) = line.get(end) else { return Ok(Some(start..end)) };
    *position += 1;
    while line.get(*position) != Some(&quote) {
        let (byte, width) = unescape(&line[*position..], quote).ok_or(UnbalancedQuotes)?;
        line[end] = byte;
        end += 1;
        *position += width;
    }
    *position += 1;
    match line.get(*position) {
        Some(&next) if !is_space(next) => Err(UnbalancedQuotes),
        _ => Ok(Some(start..end)),
    }
}

/// The first byte that quoted text stands for, and how many bytes spell it.
fn unescape(text: &[u8], quote: u8) -> Option<(u8, usize)> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    Some(match (quote, text) {
        (b'"', &[b'\\', b'x', high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
            (hex(high)? << 4 | hex(low)?, 4)
        }
        (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
        (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
        (b'"', [b'\\', b't', ..]) => (b'\t', 2),
        (b'"', [b'\\', b'b', ..]) => (0x08, 2),
        (b'"', [b'\\', b'a', ..]) => (0x07, 2),
        (b'"', &[b'\\', other, ..]) | (b'\'', &[b'\\', other @ b'\'', ..]) => (other, 2),
        _ => (*text.first()?, 1),
    })
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Spells an argument in printable ASCII so that [`split`] and the config parser give it back: as it is where that
/// is safe, otherwise in double quotes.
pub fn quote(arg: &[u8]) -> String {
    let mut out = Vec::with_capacity(arg.len());
    write_quoted(&mut out, arg);
    out.into_iter().map(char::from).collect()
}

/// Appends what [`quote`] returns.
pub fn write_quoted(out: &mut Vec<u8>, arg: &[u8]) {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\'' | b'\\');
    if arg.first().is_some_and(|&first| first != b'#') && arg.iter().all(is_plain) {
        return out.extend_from_slice(arg);
    }
    out.push(b'"');
    write_escaped(out, arg);
    out.push(b'"');
}

/// Appends bytes as they stand between double quotes.
pub fn write_escaped(out: &mut Vec<u8>, bytes: &[u8]) {
    for &byte in bytes {
        match byte {
            b'\'' => out.push(byte),
            _ => out.extend(byte.escape_ascii()),
        }
    }
}

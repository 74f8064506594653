//! The strict parser of one logged command.

use std::ops::Range;

use wide::u8x32;

use crate::resp::short_length;

/// Why bytes are not a whole command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// They are the start of one.
    Incomplete,
    /// The byte at this index cannot be part of one.
    At(usize),
}

/// Parses the command at index `start`, appends the ranges of its arguments, and returns the index after it.
/// On an error, `args` may have gained ranges.
#[inline]
pub fn parse_command(input: &[u8], start: usize, args: &mut Vec<Range<usize>>) -> Result<usize, Malformed> {
    let (count, mut position) = length(input, start, b'*')?;
    if count == 0 {
        return Err(Malformed::At(start + 1));
    }
    for _ in 0..count {
        let (len, first) = length(input, position, b'$')?;
        let end = first.saturating_add(len);
        position = crlf(input, end)?;
        args.push(first..end);
    }
    Ok(position)
}

/// Whether a command name is FLUSHALL or FLUSHDB.
pub fn is_flush(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"flushall") || name.eq_ignore_ascii_case(b"flushdb")
}

/// Rules out nearly all commands that hold no flush, many times faster than parsing them would. It looks for a line
/// like `f???h` in either case. The vectors are explicit, since a program that is linked for size gets no others.
#[inline(never)]
pub fn may_hold_flush(commands: &[u8]) -> bool {
    const WIDTH: usize = 32;
    let all = u8x32::splat;
    let has_line = |text: &[u8]| {
        let from =
            |index: usize| text.get(index..).unwrap_or_default().as_chunks().0.iter().copied().map(u8x32::from_array);
        let differences = from(0).zip(from(1)).zip(from(5)).map(|((before, f), h)| {
            (before ^ all(b'\n')) | (((f ^ all(b'f')) | (h ^ all(b'h'))) & all(!(b'a' ^ b'A')))
        });
        differences.fold(all(u8::MAX), u8x32::min).to_array().contains(&0)
    };
    // What is too short for a vector is padded.
    let (rest, mut padded) = (&commands[commands.len().saturating_sub(2 * WIDTH)..], [0; 3 * WIDTH]);
    padded[..rest.len()].copy_from_slice(rest);
    has_line(commands) || has_line(&padded)
}

/// Reads a line of `marker` and a number: the number, and the index after the line.
#[inline(always)]
pub(super) fn length(input: &[u8], at: usize, marker: u8) -> Result<(usize, usize), Malformed> {
    match input.get(at) {
        Some(&byte) if byte == marker => short_length(input, at + 1).map_or_else(|| long_length(input, at + 1), Ok),
        Some(_) => Err(Malformed::At(at)),
        None => Err(Malformed::Incomplete),
    }
}

fn long_length(input: &[u8], start: usize) -> Result<(usize, usize), Malformed> {
    let digits = input[start..].iter().take(18).take_while(|byte| byte.is_ascii_digit());
    let (value, end) = digits.fold((0, start), |(value, end), digit| (value * 10 + u64::from(digit - b'0'), end + 1));
    if end == start && start < input.len() {
        return Err(Malformed::At(start));
    }
    Ok((usize::try_from(value).unwrap_or(usize::MAX), crlf(input, end)?))
}

#[inline(always)]
fn crlf(input: &[u8], at: usize) -> Result<usize, Malformed> {
    match input.get(at..) {
        Some([b'\r', b'\n', ..]) => Ok(at + 2),
        None | Some([] | [b'\r']) => Err(Malformed::Incomplete),
        Some([b'\r', ..]) => Err(Malformed::At(at + 1)),
        Some(_) => Err(Malformed::At(at)),
    }
}

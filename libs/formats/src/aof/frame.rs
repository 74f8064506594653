//! Splits a log file that may still be growing into its records, without parsing the commands of its batches.

use super::{Header, Line, MAX_LINE_LEN, Malformed, Mark, Seal, parse_command};

/// One record of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    Header(Header),
    Mark(Mark),
    /// A batch that matches its seal.
    Batch {
        seal: Seal,
        payload: &'a [u8],
    },
    /// A comment, a blank line, or a command without a seal. The next seal's offset shows whether it counted.
    Other,
}

/// Why bytes do not start with a [`Frame`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoFrame {
    /// They end first. The record has at least this many bytes.
    Incomplete(usize),
    Damaged,
}

impl<'a> Frame<'a> {
    /// The record at the start of `bytes`, and its length.
    pub fn parse(bytes: &'a [u8]) -> Result<(Self, usize), NoFrame> {
        let incomplete = NoFrame::Incomplete(bytes.len() + 1);
        match bytes {
            [] | [b'\r'] => Err(incomplete),
            [b'\n', ..] => Ok((Self::Other, 1)),
            [b'\r', b'\n', ..] => Ok((Self::Other, 2)),
            [b'#', ..] => match memchr::memchr(b'\n', &bytes[..bytes.len().min(MAX_LINE_LEN)]) {
                Some(newline) => Self::after_line(bytes, newline + 1),
                None if bytes.len() < MAX_LINE_LEN => Err(incomplete),
                None => Err(NoFrame::Damaged),
            },
            _ => match parse_command(bytes, 0, &mut Vec::new()) {
                Ok(len) => Ok((Self::Other, len)),
                Err(Malformed::Incomplete) => Err(incomplete),
                Err(Malformed::At(_)) => Err(NoFrame::Damaged),
            },
        }
    }

    fn after_line(bytes: &'a [u8], line_len: usize) -> Result<(Self, usize), NoFrame> {
        match Line::parse(&bytes[..line_len]) {
            Line::Header(header) => Ok((Self::Header(header), line_len)),
            Line::Mark(mark) => Ok((Self::Mark(mark), line_len)),
            Line::Timestamp { .. } | Line::Comment => Ok((Self::Other, line_len)),
            Line::Seal { seal, .. } => {
                let end = line_len.saturating_add(usize::try_from(seal.len).unwrap_or(usize::MAX));
                let payload = bytes.get(line_len..end).ok_or(NoFrame::Incomplete(end))?;
                if seal.matches(payload) { Ok((Self::Batch { seal, payload }, end)) } else { Err(NoFrame::Damaged) }
            }
            Line::LaterHeader { .. } | Line::Damaged | Line::Garbage => Err(NoFrame::Damaged),
        }
    }
}

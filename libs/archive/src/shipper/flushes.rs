//! Finds the flushes among commands, inside transactions too, without holding any command in memory.

use jiff::Timestamp;
use memchr::memchr;
use perdure_formats::aof::{LogOffset, may_hold_flush};

use crate::{Flush, Flushes};

/// More than any line of a command's framing, and than any name that matters here.
const MAX_KEPT: usize = 24;

/// Takes the well-formed commands of one batch, in pieces of any size.
pub(super) struct FlushFinder {
    time: Timestamp,
    offset: LogOffset,
    /// The line or the name that is being read.
    kept: Vec<u8>,
    /// What is left of an argument, with its line ending.
    argument_left: u64,
    is_name: bool,
    command: LogOffset,
    transaction: Option<LogOffset>,
    found: Flushes,
}

impl FlushFinder {
    pub(super) fn new(offset: LogOffset, time: Timestamp) -> Self {
        let (kept, found) = (Vec::new(), Flushes::default());
        Self { time, offset, kept, argument_left: 0, is_name: false, command: offset, transaction: None, found }
    }

    /// For a batch that is in memory.
    pub(super) fn search(commands: &[u8], offset: LogOffset, time: Timestamp) -> Flushes {
        let mut finder = Self::new(offset, time);
        if may_hold_flush(commands) {
            finder.feed(commands);
        }
        finder.found
    }

    pub(super) fn found(&self) -> Flushes {
        self.found
    }

    pub(super) fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let in_argument = self.argument_left > 0;
            let len = match in_argument {
                true => self.argument_left.min(bytes.len() as u64) as usize,
                false => memchr(b'\n', bytes).map_or(bytes.len(), |newline| newline + 1),
            };
            if !in_argument && self.kept.is_empty() && bytes[0] == b'*' {
                (self.command, self.is_name) = (self.offset, true);
            }
            let (taken, rest) = bytes.split_at(len);
            self.kept.extend_from_slice(&taken[..len.min(MAX_KEPT - self.kept.len())]);
            self.offset += len as u64;
            bytes = rest;
            if in_argument {
                self.argument_left -= len as u64;
                if self.argument_left == 0 {
                    self.end_argument();
                }
            } else if taken.ends_with(b"\n") {
                self.end_line();
            }
        }
    }

    fn end_line(&mut self) {
        if let Some(digits) = self.kept.strip_prefix(b"$") {
            let len = str::from_utf8(digits.trim_ascii_end()).ok().and_then(|digits| digits.parse::<u64>().ok());
            self.argument_left = len.unwrap_or(0).saturating_add(2);
        }
        self.kept.clear();
    }

    fn end_argument(&mut self) {
        if std::mem::take(&mut self.is_name) {
            self.kept.make_ascii_uppercase();
            let flush = Some(Flush { time: self.time, offset: self.transaction.unwrap_or(self.command) });
            match &self.kept[..] {
                b"MULTI\r\n" => self.transaction = Some(self.command),
                b"EXEC\r\n" => self.transaction = None,
                b"FLUSHALL\r\n" => self.found.all = flush,
                b"FLUSHDB\r\n" => self.found.db = flush,
                _ => {}
            }
        }
        self.kept.clear();
    }
}

//! The append-only log: Redis's stream of commands, sealed with `#` lines that Redis skips.
//!
//! ```text
//! #PERDURE 1 <history> <offset> <check>                             a header
//! #H:<history> <offset> <term> <parent> <check>                     a mark: another history begins
//! #S:<tag> <offset> <length> <crc> <time> <unsynced> <check>        a seal, then <length> bytes of commands
//! *3 $3 SET $1 a $1 1
//! #F:<tag> <offset> <length> <crc> <time> <unsynced> <check>        a seal of one FLUSHALL or FLUSHDB
//! *1 $8 FLUSHALL
//! ```
//!
//! `docs/internals/formats.md` defines the fields. A writer keeps to these rules:
//!
//! - A header is synced before anything follows it, and all seals of a file have its tag.
//! - A batch holds whole transactions. A flush is alone in its batch, without ASYNC or SYNC.
//! - When all is synced, an empty batch says so, except right after a flush, which stays the end of the file.

mod chunk;
mod command;
mod damage;
mod editors;
mod frame;
mod ledger;
mod lineage;
mod lines;
mod long;
mod reader;
mod scan;
mod verdict;

use std::fmt;
use std::ops::{Add, AddAssign};
use std::str::FromStr;

pub use chunk::{Chunk, Command};
pub use command::{Malformed, is_flush, may_hold_flush, parse_command};
pub use editors::{may_need_more, restore_command};
pub use frame::{Frame, NoFrame};
pub use lineage::{InvalidMark, Lineage, Mark};
pub use lines::{BatchKind, FORMAT_VERSION, Header, Line, MAX_LINE_LEN, Seal, write_timestamp};
pub use reader::{Reader, Start, Step};
pub use scan::{batch_crc, is_sound_batch};
pub use verdict::{Cause, Damage, LastCommand, Summary, Verdict};

/// A place in a history: how many bytes of commands came before it, in all files. `#` lines do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LogOffset(pub u64);

impl Add<u64> for LogOffset {
    type Output = Self;

    fn add(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}

impl AddAssign<u64> for LogOffset {
    fn add_assign(&mut self, bytes: u64) {
        *self = *self + bytes;
    }
}

impl fmt::Display for LogOffset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The random name of one sequence of commands, shown as 40 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HistoryId(pub [u8; 20]);

impl HistoryId {
    /// Stands for no history.
    pub const NONE: Self = Self([0; 20]);

    /// The first eight digits, which every seal repeats.
    pub fn tag(self) -> u32 {
        let [a, b, c, d, ..] = self.0;
        u32::from_be_bytes([a, b, c, d])
    }
}

impl fmt::Display for HistoryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl fmt::Debug for HistoryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HistoryId({self})")
    }
}

/// Text that is not a [`HistoryId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a history id is 40 hex digits")]
pub struct InvalidHistoryId;

impl FromStr for HistoryId {
    type Err = InvalidHistoryId;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.len() != 40 || !text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return Err(InvalidHistoryId);
        }
        let mut id = [0; 20];
        for (index, byte) in id.iter_mut().enumerate() {
            *byte = u8::from_str_radix(&text[index * 2..][..2], 16).map_err(|_| InvalidHistoryId)?;
        }
        Ok(Self(id))
    }
}

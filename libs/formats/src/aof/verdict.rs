//! What reading a log found, and how to tell the user.

use std::fmt;

use super::{Command, FORMAT_VERSION, HistoryId, Lineage, LogOffset};
use crate::text;

/// How a file ends. The summary describes the good part, all of whose commands have been yielded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Clean(Summary),
    /// Writes that were not known to be synced are damaged. Cutting the file at the damage leaves a clean log.
    TornTail(Summary, Damage),
    /// Data that was synced is damaged, or the file is not one that a crash can leave.
    Corrupt(Summary, Damage),
}

impl Verdict {
    pub fn summary(&self) -> &Summary {
        match self {
            Self::Clean(summary) | Self::TornTail(summary, _) | Self::Corrupt(summary, _) => summary,
        }
    }

    pub fn damage(&self) -> Option<&Damage> {
        match self {
            Self::Clean(_) => None,
            Self::TornTail(_, damage) | Self::Corrupt(_, damage) => Some(damage),
        }
    }
}

/// The good part of a file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The file position of its end.
    pub end_position: u64,
    /// The log offset of its end. It counts from 0 if neither the caller nor the file gave an offset.
    pub end_offset: LogOffset,
    /// The file's first header.
    pub header: Option<super::Header>,
    /// The history in its last header.
    pub history: Option<HistoryId>,
    /// What its marks say, if it has any.
    pub lineage: Option<Lineage>,
    /// The log offset after the last unsealed command or deleted flush.
    pub edited_until: Option<LogOffset>,
    /// The highest offset that a seal declares synced, even one behind the damage; 0 if there is no seal.
    pub synced: LogOffset,
    /// The file position from which on the bytes are not known to be synced.
    pub unsynced_position: u64,
    /// Whether it has a header and no unsealed command follows its last seal, so that a batch can be appended.
    pub sealed: bool,
    /// Whether its last batch is a flush.
    pub ends_with_flush: bool,
    /// The length of the blank lines at its end. Editors leave them, and Redis refuses them.
    pub trailing_blank_len: u64,
    pub commands: u64,
    /// How many of the commands have no seal.
    pub unsealed_commands: u64,
    /// How many flushes were visibly deleted.
    pub deleted_flushes: u64,
}

/// The first damage in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Damage {
    /// The file position of the batch, transaction, command or line that is damaged.
    pub position: u64,
    pub cause: Cause,
    pub last_command: Option<LastCommand>,
}

/// What is wrong with a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("the file ends in the middle of a write")]
    Truncated,
    #[error("the file ends in zero bytes")]
    ZeroFilled,
    #[error("a MULTI has no EXEC")]
    UnfinishedTransaction,
    #[error("a batch does not match its checksum")]
    ChecksumMismatch,
    #[error("a seal or header line is damaged")]
    DamagedSeal,
    #[error("a seal belongs to another log")]
    ForeignSeal,
    #[error("the bytes there are not a command")]
    NotACommand,
    #[error("commands are missing: the log goes on at offset {found}, not {expected}")]
    Missing { expected: LogOffset, found: LogOffset },
    #[error("commands are repeated or out of order: the log goes on at offset {found}, not {expected}")]
    Repeated { expected: LogOffset, found: LogOffset },
    #[error("its line endings were converted, probably by an editor")]
    LineEndings,
    #[error("it was saved with a byte-order mark or as UTF-16, probably by an editor")]
    ByteOrderMark,
    #[error("it is in log format {version}, and this version of Perdure reads only format {FORMAT_VERSION}")]
    LaterFormat { version: u64 },
}

/// The last command before the damage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LastCommand {
    pub position: u64,
    /// Its name and first argument, shortened and quoted. Values are left out, as this goes to logs.
    pub text: String,
    pub time_ms: Option<u64>,
}

impl From<Command<'_>> for LastCommand {
    fn from(command: Command<'_>) -> Self {
        let words: Vec<_> = command.args().take(2).map(|arg| text::quote(&arg[..arg.len().min(64)])).collect();
        Self { position: command.position(), text: words.join(" "), time_ms: command.time_ms() }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at byte offset {}, {}", self.position, self.cause)?;
        match &self.last_command {
            Some(last) => write!(f, " (the last good command is {}, at byte offset {})", last.text, last.position),
            None => Ok(()),
        }
    }
}

impl Damage {
    /// The whole message for a user: the file, the place, the cause and the way out.
    pub fn explain(&self, file: impl fmt::Display) -> String {
        format!("cannot load {file}: {self}. {}", self.advice(&file))
    }

    /// The way out.
    pub fn advice(&self, file: impl fmt::Display) -> String {
        match self.cause {
            Cause::LaterFormat { .. } => "Use the version of Perdure that wrote it, or a later one".to_owned(),
            Cause::LineEndings | Cause::ByteOrderMark => {
                format!("Put the original file back, or run `perdure check --reseal {file}` to undo the conversion")
            }
            _ => format!(
                "If you edited the file on purpose, run `perdure check --reseal {file}`. Otherwise restore a backup, \
                 or run `perdure check --fix {file}` to discard the log from that point on"
            ),
        }
    }
}

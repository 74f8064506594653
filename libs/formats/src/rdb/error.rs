//! Why RDB data was refused, and where.

use std::{fmt, io};

use crate::{listpack, lzf};

/// What is wrong.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("cannot read: {0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("this is not an RDB file: it starts with neither REDIS nor VALKEY and a version")]
    NotRdb,
    #[error("the checksum is wrong: {stored:016x} is stored, but the content gives {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("{0}")]
    Corrupt(&'static str),
    /// Data that may well be sound, but that loading would lose.
    #[error("{0} is not supported")]
    Unsupported(String),
}

impl From<listpack::Error> for Problem {
    fn from(error: listpack::Error) -> Self {
        Self::Corrupt(match error {
            listpack::Error::Size => "a listpack does not have its stated size",
            listpack::Error::Entry(_) => "a listpack has a malformed entry",
            listpack::Error::Count { .. } => "a listpack does not have its stated number of elements",
        })
    }
}

impl From<lzf::Error> for Problem {
    fn from(_: lzf::Error) -> Self {
        Self::Corrupt("a compressed string is malformed")
    }
}

/// A [`Problem`] and its place.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    problem: Problem,
    offset: u64,
    code: Option<u8>,
    key: Option<Vec<u8>>,
}

impl Error {
    #[cold]
    pub(super) fn new(problem: Problem, offset: u64, code: Option<u8>, key: Option<&[u8]>) -> Self {
        Self(Box::new(Details { problem, offset, code, key: key.map(<[u8]>::to_vec) }))
    }

    pub fn problem(&self) -> &Problem {
        &self.0.problem
    }

    /// Where the record that holds the problem starts.
    pub fn offset(&self) -> u64 {
        self.0.offset
    }

    /// The record's type byte or opcode, if it was read.
    pub fn code(&self) -> Option<u8> {
        self.0.code
    }

    /// The record's key, if it has one and it was read.
    pub fn key(&self) -> Option<&[u8]> {
        self.0.key.as_deref()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_KEY_BYTES: usize = 200;
        write!(f, "{} (", self.problem())?;
        if let Some(key) = self.key() {
            let (shown, rest) = key.split_at(key.len().min(SHOWN_KEY_BYTES));
            write!(f, "key \"{}\"{}, ", shown.escape_ascii(), if rest.is_empty() { "" } else { "..." })?;
        }
        if let Some(code) = self.code() {
            write!(f, "{} {code}, ", if code < super::codes::FIRST_OPCODE { "type" } else { "opcode" })?;
        }
        write!(f, "offset {})", self.offset())
    }
}

impl std::error::Error for Error {}

//! Reading a long string a piece at a time, whether it is compressed or not.

use super::collections::{Cursor, Progress};
use super::input::AnyInput;
use super::{Error, Problem};
use crate::lzf::{self, Expander};

/// A longer string never stands whole in the reader's buffer.
pub(super) const MAX_WHOLE_BYTES: u64 = 128 << 10;
pub(super) const STEP_BYTES: usize = 64 << 10;

/// The rest of a long string.
#[derive(Default)]
pub(super) struct Unread {
    len: u64,
    /// How many compressed bytes are left, and what came of the others.
    compressed: Option<Box<(u64, Expander)>>,
}

impl Unread {
    #[cold]
    pub(super) fn new(len: u64, compressed_len: Option<u64>) -> Self {
        Self { len, compressed: compressed_len.map(|len| Box::new((len, Expander::new()))) }
    }

    /// Appends the next `most` bytes, or all that are left.
    fn read(&mut self, input: &mut AnyInput<'_>, out: &mut Vec<u8>, most: usize) -> Result<(), Problem> {
        let len = self.len.min(most as u64) as usize;
        let end = out.len() + len;
        out.reserve(len);
        self.len -= len as u64;
        let Some((left, expander)) = self.compressed.as_deref_mut() else {
            out.extend_from_slice(input.peek(len)?);
            input.pass(len);
            return Ok(());
        };
        while out.len() < end {
            if expander.is_empty() {
                let bytes = input.peek((*left).min(STEP_BYTES as u64) as usize)?;
                let used = expander.fill(bytes, bytes.len() as u64 == *left)?;
                input.pass(used);
                *left -= used as u64;
            }
            out.extend_from_slice(expander.take(end - out.len()));
        }
        if self.len == 0 && (*left > 0 || !expander.is_empty()) { Err(lzf::Error.into()) } else { Ok(()) }
    }

    /// Checks it, and keeps none of it.
    pub(super) fn skip(mut self, input: &mut AnyInput<'_>) -> Result<(), Problem> {
        let mut piece = Vec::new();
        while self.len > 0 {
            piece.clear();
            self.read(input, &mut piece, STEP_BYTES)?;
        }
        Ok(())
    }

    /// All of it, in an allocation that does not grow on the way.
    pub(super) fn read_all(mut self, input: &mut AnyInput<'_>) -> Result<Vec<u8>, Problem> {
        // This much is reserved on the word of a string that has begun well. Pages take memory only once they are filled.
        const TRUSTED_BYTES: usize = 1 << 30;
        let mut bytes = Vec::new();
        while self.len > 0 {
            self.read(input, &mut bytes, STEP_BYTES)?;
            if bytes.len() == bytes.capacity() {
                let _ = bytes.try_reserve_exact(self.len.min(TRUSTED_BYTES.max(bytes.len()) as u64) as usize);
            }
        }
        Ok(bytes)
    }
}

/// A string of more than 128 KiB.
pub struct Pieces<'a>(pub(super) Cursor<'a>);

impl Pieces<'_> {
    /// The next `len` bytes, or the last.
    pub fn next_piece(&mut self, len: usize) -> Result<Option<Vec<u8>>, Error> {
        self.0.pull(|input, progress| piece(input, progress, len))
    }
}

pub(super) fn piece(input: &mut AnyInput<'_>, progress: &mut Progress, len: usize) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    progress.string.read(input, &mut bytes, len)?;
    progress.remaining = (progress.string.len > 0).into();
    Ok(bytes)
}

//! The payload of DUMP and RESTORE: `type | value | version (u16 LE) | CRC-64 (LE)`.

use super::collections::{Cursor, Progress};
use super::input::Input;
use super::{Dialect, Error, Header, Problem, Value, checksum, value};

/// A payload whose checksum is right. [`Encoder::into_dump`](super::Encoder::into_dump) makes one.
pub struct Dump<'p> {
    header: Header,
    progress: Progress,
    input: Input<&'p [u8]>,
}

impl<'p> Dump<'p> {
    /// Checks the trailer. RESTORE answers an error from here with "DUMP payload version or checksum are wrong",
    /// and any later one with "Bad data format".
    pub fn open(payload: &'p [u8]) -> Result<Self, Error> {
        Self::check(payload).map_err(|problem| Error::new(problem, 0, None, None))
    }

    fn check(payload: &'p [u8]) -> Result<Self, Problem> {
        let (content, stored) = payload.split_last_chunk().ok_or(Problem::Truncated)?;
        let (body, version) = content.split_last_chunk().ok_or(Problem::Truncated)?;
        let (stored, computed) = (u64::from_le_bytes(*stored), crc_fast::checksum(checksum::ALGORITHM, content));
        if stored != computed {
            return Err(Problem::Checksum { stored, computed });
        }
        // There is no magic, but Valkey left Redis's version numbers far behind.
        let version = u16::from_le_bytes(*version);
        let dialect = if version >= Header::VALKEY_80.version { Dialect::Valkey } else { Dialect::Redis };
        let mut input = Input::new(body);
        input.skip_checksum();
        Ok(Self { header: Header { dialect, version }, progress: Progress::new(), input })
    }

    pub fn header(&self) -> Header {
        self.header
    }

    /// Decodes the value. Call it once.
    pub fn value(&mut self) -> Result<Value<'_>, Error> {
        let cursor = Cursor { input: &mut self.input, progress: &mut self.progress, key: None };
        cursor.progress.code = cursor.input.byte().map_err(|problem| Error::new(problem, 0, None, None))?;
        value::read(cursor, self.header.dialect)
    }
}

/// Appends the trailer to a type byte and its value.
pub(super) fn seal(payload: &mut Vec<u8>, header: Header) {
    payload.extend(header.version.to_le_bytes());
    payload.extend(crc_fast::checksum(checksum::ALGORITHM, payload).to_le_bytes());
}

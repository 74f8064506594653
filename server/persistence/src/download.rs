//! A primary's snapshot on its way in: written to a temporary file, and read through before anything relies on it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use perdure_formats::rdb::{Reader, Record};
use perdure_store::load;
use perdure_store::types::Limits;

use crate::disk::{self, Disk, Doing, File};
use crate::position::AuxPosition;
use crate::recovery::settle;

const WRITEBACK_BYTES: u64 = 4 << 20;
/// The connection is looked after whenever this many records have been checked.
const RECORDS_IN_A_ROUND: u64 = 4096;

/// Dropping it removes the file.
pub struct Download {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    file: Option<Box<dyn File>>,
    len: u64,
    written_back: u64,
    databases: usize,
    limits: Limits,
}

/// What a whole snapshot holds.
pub struct Contents {
    pub keys: u64,
    /// The database that the stream after it has selected.
    pub db: Option<usize>,
}

impl Download {
    pub(super) fn new(disk: Arc<dyn Disk>, path: PathBuf, databases: usize, limits: Limits) -> Self {
        Self { disk, path, file: None, len: 0, written_back: 0, databases, limits }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    fn file(&mut self) -> disk::Result<&dyn File> {
        let file = self.file.take().map_or_else(|| self.disk.create(&self.path).doing("create", &self.path), Ok)?;
        Ok(&**self.file.insert(file))
    }

    pub fn append(&mut self, bytes: &[u8]) -> disk::Result {
        let (start, end, written_back) = (self.len, self.len + bytes.len() as u64, self.written_back);
        self.file()?.write_at(bytes, start).doing("write", &self.path)?;
        self.len = end;
        if end - written_back >= WRITEBACK_BYTES {
            self.file()?.start_writeback(written_back, end - written_back);
            self.written_back = end;
        }
        Ok(())
    }

    pub fn replace_header(&mut self, header: &[u8]) -> disk::Result {
        self.file()?.write_at(header, 0).doing("write", &self.path)
    }

    /// Makes sure that this server can load all of it, and syncs it. No value is built, since the old data is still in
    /// memory. `carry_on` is called now and then.
    pub fn verify(&mut self, mut carry_on: impl FnMut() -> Result<(), String>) -> Result<Contents, String> {
        let refuse = |problem: &dyn std::fmt::Display| format!("the primary's snapshot cannot be loaded: {problem}");
        self.file().map_err(|error| error.to_string())?;
        let source = self.disk.reader(&self.path, 0).map_err(|error| error.to_string())?;
        let mut reader = Reader::new(source).map_err(|error| refuse(&error))?;
        let (mut aux_position, mut keys, mut highest_db) = (AuxPosition::default(), 0, 0);
        while let Some(record) = reader.next_record().map_err(|error| refuse(&error))? {
            match record {
                Record::Key(record) => {
                    if let Some(suspects) = load::verify(record, self.len).map_err(|error| refuse(&error))? {
                        let settled = settle(suspects, &reader, &*self.disk, &self.path, &self.limits);
                        settled.map_err(|error| refuse(&error))?;
                    }
                    keys += 1;
                    if keys % RECORDS_IN_A_ROUND == 0 {
                        carry_on()?;
                    }
                }
                Record::Select(db) => highest_db = highest_db.max(usize::try_from(db).unwrap_or(usize::MAX)),
                Record::Aux { name, value } => aux_position.record(name, value),
                Record::SizeHint { .. } | Record::Function(_) => {}
            }
        }
        let highest_db = highest_db.max(aux_position.db().unwrap_or(0));
        if highest_db >= self.databases {
            return Err(refuse(&format_args!("it uses database {highest_db}. Raise `databases`")));
        }
        let synced = self.file().map(|file| file.sync());
        synced.and_then(|result| result.doing("sync", &self.path)).map_err(|error| error.to_string())?;
        Ok(Contents { keys, db: aux_position.db() })
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if self.file.take().is_some() {
            self.disk.discard(&self.path);
        }
    }
}

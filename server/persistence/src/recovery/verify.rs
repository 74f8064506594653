//! The second reading of a key that is checked and not loaded.

use std::io::Read;
use std::path::Path;

use perdure_formats::rdb::{Reader, Record};
use perdure_store::load::Suspects;
use perdure_store::types::Limits;

use crate::disk::{Disk, FileReader};

/// Settles the suspects of the record that `reader` is at, in the RDB data at the start of the file `path`.
pub fn settle(
    suspects: Suspects,
    reader: &Reader<FileReader>,
    disk: &dyn Disk,
    path: &Path,
    limits: &Limits,
) -> Result<(), Box<dyn std::error::Error>> {
    let header = reader.header().to_bytes();
    let mut again = Reader::new(header.as_slice().chain(disk.reader(path, reader.record_offset())?))?;
    let Some(Record::Key(record)) = again.next_record()? else { return Err("it changed while it was read".into()) };
    Ok(suspects.settle(record, limits)?)
}

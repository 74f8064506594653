//! Turning a snapshot's batches into the bytes of a file: an RDB, or the commands that rebuild the data.

mod commands;
mod output;
mod rdb;

use std::io;

pub(crate) use commands::{BYTES_PER_COMMAND, Items};
pub(crate) use output::Output;
pub use output::Sink;
use perdure_formats::number::Digits;
use perdure_formats::rdb::{Checksum, Encoder, HEADER_LEN, Header};
use perdure_formats::resp::write_command;

use crate::keyspace::{Batch, Item, Keyspace, Saved};
use crate::table::Entry;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Rdb { compress: bool, checksum: bool },
    Commands,
}

/// What a file says apart from its keys.
#[derive(Clone, Debug, Default)]
pub struct Preamble {
    /// Names and values. The command form has no place for them.
    pub aux: Vec<(String, String)>,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
    /// For each database, how many keys it has and how many of them expire.
    pub sizes: Vec<(usize, usize)>,
}

impl Preamble {
    /// The facts of a keyspace as it is now. Take them at the cut.
    pub fn of(keyspace: &Keyspace, aux: Vec<(String, String)>) -> Self {
        let sizes = keyspace.tables().map(|table| (table.len(), table.expiring())).collect();
        Self { aux, libraries: keyspace.libraries().to_vec(), sizes }
    }
}

/// Writes one file. After an error it is of no more use.
pub struct Writer {
    format: Format,
    /// Its buffer holds what has not reached the sink, in either format.
    encoder: Encoder,
    checksum: Option<Checksum>,
    /// The size hints that are still to be written.
    sizes: Vec<Option<(usize, usize)>>,
    selected: Option<usize>,
    is_started: bool,
}

impl Writer {
    pub fn new(format: Format, preamble: Preamble) -> Self {
        let mut encoder = Encoder::new(matches!(format, Format::Rdb { compress: true, .. }));
        if format == Format::Commands {
            preamble
                .libraries
                .iter()
                .for_each(|source| write_command(encoder.buffer(), &[b"FUNCTION", b"LOAD", source]));
        } else {
            preamble.aux.iter().for_each(|(name, value)| encoder.aux(name.as_bytes(), value.as_bytes()));
            preamble.libraries.iter().for_each(|source| encoder.function(source));
        }
        let checksum = matches!(format, Format::Rdb { checksum: true, .. }).then(Checksum::new);
        let sizes = preamble.sizes.into_iter().map(Some).collect();
        Self { format, encoder, checksum, sizes, selected: None, is_started: false }
    }

    /// Encodes a batch. The sink gets the bytes in pieces of about 256 KiB; less than that waits for the next call.
    pub fn write(&mut self, batch: Batch, sink: &mut Sink) -> io::Result<()> {
        self.start(sink)?;
        let mut output = Output::new(&mut self.encoder, self.checksum.as_mut(), Some(sink));
        batch.drain(|Item { db, key, expiry, value }| {
            let is_new_db = self.selected.replace(db) != Some(db);
            if self.format == Format::Commands {
                if is_new_db {
                    output.command(&[b"SELECT", &Digits::new(db as i64)])?;
                }
                commands::value(&mut output, key, value)?;
                return expiry.map_or(Ok(()), |expiry| output.command(&[b"PEXPIREAT", key, &Digits::new(expiry)]));
            }
            if is_new_db {
                output.encoder.select(db as u64);
                if let Some((keys, expiring)) = self.sizes.get_mut(db).and_then(Option::take) {
                    output.encoder.size_hint(keys as u64, expiring as u64);
                }
            }
            if let Some(expiry) = expiry {
                output.encoder.expiry(expiry);
            }
            rdb::value(&mut output, Some(key), value)
        })
    }

    /// Ends the file. If bytes come back, they must replace its first nine: field expiry needed a newer version.
    pub fn finish(mut self, sink: &mut Sink) -> io::Result<Option<[u8; HEADER_LEN]>> {
        self.start(sink)?;
        let is_rdb = self.format != Format::Commands;
        if is_rdb {
            self.encoder.end();
        }
        Output::new(&mut self.encoder, self.checksum.as_mut(), Some(sink)).flush()?;
        let header = self.encoder.header();
        if is_rdb {
            sink(&self.checksum.map_or([0; 8], |checksum| checksum.finish(header)))?;
        }
        Ok((header != Header::REDIS_10).then(|| header.to_bytes()))
    }

    fn start(&mut self, sink: &mut Sink) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_started, true) && self.format != Format::Commands {
            sink(&Header::REDIS_10.to_bytes())?;
        }
        Ok(())
    }
}

/// About the most that [`dump`] allocates, since its buffer grows by doubling.
pub fn dump_cost(entry: &Entry) -> usize {
    3 * entry.memory_usage()
}

/// The payload that DUMP gives for an entry's value.
pub fn dump(entry: &Entry, compress: bool) -> Vec<u8> {
    let value = match entry.object() {
        Some(object) => Saved::Object(object.freeze()),
        None => Saved::Bytes(entry.bytes().unwrap_or_default()),
    };
    dump_saved(value, compress)
}

pub(crate) fn dump_saved(value: Saved, compress: bool) -> Vec<u8> {
    let mut encoder = Encoder::new(compress);
    rdb::value(&mut Output::new(&mut encoder, None, None), None, value).expect("only a sink can fail");
    encoder.into_dump()
}

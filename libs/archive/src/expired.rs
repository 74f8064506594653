//! Counts the keys of an RDB file whose deadline has passed.

use std::cell::Cell;
use std::io::{self, Read};

use bytes::{Buf, Bytes};
use jiff::Timestamp;
use perdure_formats::rdb::{Reader, Record};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};

/// The reader holds a whole element of a collection in memory, so a count on the fly gives up at a larger key.
const MAX_KEY_BYTES: u64 = 1 << 20;

/// `None` if the file cannot be read. It needs as much memory as the largest element of a collection.
pub fn count_expired(rdb: impl Read, now: Timestamp) -> Option<u64> {
    count(rdb, now, || {})
}

fn count(rdb: impl Read, now: Timestamp, at_each_record: impl Fn()) -> Option<u64> {
    let mut reader = Reader::new(rdb).ok()?;
    reader.skip_checksum();
    let mut expired = 0;
    while let Some(record) = reader.next_record().ok()? {
        at_each_record();
        if let Record::Key(entry) = record {
            expired += u64::from(entry.expiry_ms.is_some_and(|deadline| deadline < now.as_millisecond()));
        }
    }
    Some(expired)
}

/// Counts in a file that is sent to it in pieces, in bounded memory. Dropping the sender ends the file.
pub(crate) fn count_on_the_fly(now: Timestamp) -> (mpsc::Sender<Bytes>, JoinHandle<Option<u64>>) {
    let (sender, chunks) = mpsc::channel(2);
    let task = spawn_blocking(move || {
        let taken = Cell::new(0);
        count(Pieces { chunks, chunk: Bytes::new(), taken: &taken }, now, || taken.set(0))
    });
    (sender, task)
}

struct Pieces<'a> {
    chunks: mpsc::Receiver<Bytes>,
    chunk: Bytes,
    /// How many bytes were read since the last record began.
    taken: &'a Cell<u64>,
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.taken.get() > MAX_KEY_BYTES {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        while self.chunk.is_empty() {
            let Some(chunk) = self.chunks.blocking_recv() else { return Ok(0) };
            self.chunk = chunk;
        }
        let count = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..count]);
        self.taken.set(self.taken.get() + count as u64);
        Ok(count)
    }
}

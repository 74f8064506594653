//! Compresses, decompresses and measures streams, in bounded memory and off the async threads.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};
use zstd::stream::raw::{Decoder, Operation};

pub(crate) const ZSTD: &str = "zstd";
const LEVEL: i32 = 3;
const CHUNK_BYTES: usize = 1 << 20;
const CHUNKS_IN_FLIGHT: usize = 2;
/// Dirty pages count against a container's memory.
const SYNC_EVERY_BYTES: u64 = 32 << 20;

/// The size and SHA-256 of what has gone by.
#[derive(Default)]
pub(crate) struct Tally {
    bytes: u64,
    hasher: Sha256,
}

impl Tally {
    pub(crate) fn add(&mut self, chunk: &[u8]) {
        self.bytes += chunk.len() as u64;
        self.hasher.update(chunk);
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn finish(self) -> (u64, String) {
        (self.bytes, self.hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
    }
}

/// The zstd form of a file that must hold exactly `bytes` bytes.
pub(crate) fn compress(file: Arc<File>, bytes: u64) -> BoxStream<'static, io::Result<Bytes>> {
    let (sender, mut receiver) = mpsc::channel(CHUNKS_IN_FLIGHT);
    spawn_blocking(move || {
        if let Err(error) = compress_into(file, bytes, &sender) {
            // Nobody is left to tell if the upload has ended.
            let _ = sender.blocking_send(Err(error));
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context)).boxed()
}

fn compress_into(file: Arc<File>, bytes: u64, sender: &mpsc::Sender<io::Result<Bytes>>) -> io::Result<()> {
    let mut encoder = zstd::stream::read::Encoder::new(SharedReader { file, offset: 0 }, LEVEL)?;
    encoder.include_checksum(true)?;
    encoder.set_pledged_src_size(Some(bytes))?;
    loop {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        encoder.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
        if chunk.is_empty() || sender.blocking_send(Ok(chunk.into())).is_err() {
            return Ok(());
        }
    }
}

/// Keeps its own offset, so that several targets can read one open file.
struct SharedReader {
    file: Arc<File>,
    offset: u64,
}

impl Read for SharedReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

pub(crate) enum DecompressError {
    Input(String),
    Output(io::Error),
}

/// Writes what the chunks decompress to, which must be exactly `bytes` bytes, and syncs it. Dropping the sender ends
/// the input.
pub(crate) fn decompress(mut file: File, bytes: u64) -> (mpsc::Sender<Bytes>, JoinHandle<Result<(), DecompressError>>) {
    use DecompressError::{Input, Output};
    let (sender, mut receiver) = mpsc::channel::<Bytes>(CHUNKS_IN_FLIGHT);
    let task = spawn_blocking(move || {
        let mut decoder = Decoder::new().map_err(Output)?;
        let mut buffer = vec![0; CHUNK_BYTES];
        let (mut written, mut synced) = (0, 0);
        while let Some(chunk) = receiver.blocking_recv() {
            let mut rest = &chunk[..];
            loop {
                let step = decoder.run_on_buffers(rest, &mut buffer).map_err(|error| Input(error.to_string()))?;
                rest = &rest[step.bytes_read..];
                written += step.bytes_written as u64;
                if written > bytes {
                    return Err(Input(format!("it unpacks to more than the {bytes} bytes in its record")));
                }
                file.write_all(&buffer[..step.bytes_written]).map_err(Output)?;
                if written - synced >= SYNC_EVERY_BYTES {
                    file.sync_data().map_err(Output)?;
                    synced = written;
                }
                if rest.is_empty() && step.bytes_written < buffer.len() {
                    break;
                }
            }
        }
        if written < bytes {
            return Err(Input(format!("it unpacks to {written} bytes, not the {bytes} in its record")));
        }
        file.sync_all().map_err(Output)
    });
    (sender, task)
}

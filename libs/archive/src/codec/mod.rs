//! Turns streams into what a target stores and back: zstd, then age. Memory is bounded, and the work is done off the
//! async threads.

mod framer;
mod keys;
mod pipe;

use std::io;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use futures::stream::{BoxStream, StreamExt, TryStreamExt};

pub(crate) use framer::Framer;
pub use keys::{Keys, KeysError, Usage};
use pipe::pipe;

use crate::target::TargetError;

pub const ZSTD: &str = "zstd";
pub const AGE: &str = "age";
/// Compression takes its time from the server beside it, and is what limits a backup's speed.
const LEVEL: i32 = 1;
/// More than [`LEVEL`] uses, or the 3 of earlier archives, and a bound on the memory that a damaged frame can ask for.
const MAX_WINDOW_LOG: u32 = 23;

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error(transparent)]
    Target(#[from] TargetError),
    /// The keys do not open it. A fault in the age header looks the same.
    #[error("{0}")]
    NoKey(String),
    #[error("{0}")]
    Damaged(String),
}

impl From<io::Error> for DecodeError {
    fn from(error: io::Error) -> Self {
        Self::Damaged(error.to_string())
    }
}

/// Whether [`decode`] undoes these encodings.
pub fn is_known(encodings: &[String]) -> bool {
    encodings == [ZSTD] || encodings == [ZSTD, AGE]
}

/// Compresses a stream, and encrypts it if there are keys. If `bytes` is given, a stream of another length is an error.
pub fn encode<'a>(
    plain: BoxStream<'a, io::Result<Bytes>>,
    bytes: Option<u64>,
    keys: &Keys,
    usage: Usage,
) -> BoxStream<'a, io::Result<Bytes>> {
    encrypt(compress(plain, bytes), keys, usage)
}

/// Makes one zstd frame of a stream. Frames that follow each other are read as one file.
pub(crate) fn compress(
    plain: BoxStream<'_, io::Result<Bytes>>,
    bytes: Option<u64>,
) -> BoxStream<'_, io::Result<Bytes>> {
    pipe(plain, move |input, output| {
        let mut encoder = zstd::Encoder::new(output, LEVEL)?;
        encoder.include_checksum(true)?;
        encoder.set_pledged_src_size(bytes)?;
        let copied = input.copy_to(&mut encoder)?;
        if let Some(bytes) = bytes.filter(|&bytes| bytes != copied) {
            return Err(io::Error::other(format!("the source has {copied} bytes, not {bytes}")));
        }
        encoder.finish().map(drop)
    })
}

pub(crate) fn encrypt<'a>(
    compressed: BoxStream<'a, io::Result<Bytes>>,
    keys: &Keys,
    usage: Usage,
) -> BoxStream<'a, io::Result<Bytes>> {
    if !keys.encrypts() {
        return compressed;
    }
    let keys = keys.clone();
    pipe(compressed, move |input, output| {
        let mut writer = keys.encryptor(usage)?.wrap_output(output)?;
        input.copy_to(&mut writer)?;
        writer.finish().map(drop)
    })
}

/// Undoes [`encode`]. What it yields is known to be whole only once the stream has ended without an error.
pub fn decode<'a>(
    stored: BoxStream<'a, Result<Bytes, TargetError>>,
    encrypted: bool,
    keys: &Keys,
) -> BoxStream<'a, Result<Bytes, DecodeError>> {
    pipe(decrypt(stored, encrypted, keys), |input, output| {
        let mut decoder = zstd::Decoder::with_buffer(input)?;
        decoder.window_log_max(MAX_WINDOW_LOG)?;
        Ok(output.copy_from(decoder)?)
    })
}

/// The first half of [`decode`]: it yields zstd frames.
pub(crate) fn decrypt<'a>(
    stored: BoxStream<'a, Result<Bytes, TargetError>>,
    encrypted: bool,
    keys: &Keys,
) -> BoxStream<'a, Result<Bytes, DecodeError>> {
    let stored = stored.map_err(DecodeError::Target).boxed();
    if !encrypted {
        return stored;
    }
    let keys = keys.clone();
    pipe(stored, move |input, output| Ok(output.copy_from(keys.decrypt(input)?)?))
}

/// The size and SHA-256 of what has gone by.
pub(crate) struct Tally {
    bytes: u64,
    /// Unlike the sha2 crate, this uses vector instructions on a processor that has none for SHA.
    hasher: Context,
}

impl Default for Tally {
    fn default() -> Self {
        Self { bytes: 0, hasher: Context::new(&SHA256) }
    }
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
        (self.bytes, self.hasher.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
    }
}

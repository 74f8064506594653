//! Cuts an upload into parts that can be sent more than once.
//!
//! A service takes 10,000 parts, so those of a large object are large: 106 MiB for 1 TB. They wait in nameless files,
//! and an upload needs no more memory for being large.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::{Bytes, BytesMut};
use crc_fast::CrcAlgorithm::Crc32Iscsi;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use md5::{Digest, Md5};
use tokio::task::spawn_blocking;

use super::{Cause, Upload};
use crate::chunks::read_file;

/// The least that S3 and GCS take, and the most of a part that is held in memory.
const MIN_PART_BYTES: u64 = 5 << 20;
const PART_STEP_BYTES: u64 = 256 << 10;
/// The rest of the 10,000 is room for a size hint that was too low.
const PLANNED_PARTS: u64 = 9_000;
/// How much of a part is gathered before room is made for all of it.
const SMALL_BYTES: usize = 64 << 10;
/// Dirty pages count against a container's memory.
const SYNC_EVERY_BYTES: u64 = 8 << 20;

/// All but the last part of an upload have one size. The last is shorter, and may be empty.
#[derive(Clone)]
pub(super) struct Part {
    content: Content,
    pub(super) bytes: u64,
    /// Of the bytes as they came in.
    pub(super) crc32c: u32,
    pub(super) last: bool,
}

#[derive(Clone)]
enum Content {
    Held(Bytes),
    Spooled(Arc<File>),
}

pub(super) type Parts<'a> = BoxStream<'a, Result<Part, Cause>>;

impl Part {
    pub(super) fn whole(bytes: Bytes) -> Self {
        let crc32c = crc_fast::checksum(Crc32Iscsi, &bytes) as u32;
        Self { bytes: bytes.len() as u64, content: Content::Held(bytes), crc32c, last: true }
    }

    pub(super) fn chunks(&self) -> BoxStream<'static, io::Result<Bytes>> {
        match &self.content {
            Content::Held(bytes) => stream::iter([Ok(bytes.clone())]).boxed(),
            Content::Spooled(file) => read_file(file.clone(), 0..self.bytes),
        }
    }

    pub(super) async fn sha256(&self) -> Result<Vec<u8>, Cause> {
        Ok(self.digest(Context::new(&SHA256), Context::update).await?.finish().as_ref().to_vec())
    }

    pub(super) async fn md5(&self) -> Result<Vec<u8>, Cause> {
        Ok(self.digest(Md5::new(), |md5, chunk| md5.update(chunk)).await?.finalize().to_vec())
    }

    /// The service vouches for what this is a digest of, so that must be what came in.
    async fn digest<D: Send + 'static>(&self, digest: D, add: fn(&mut D, &[u8])) -> Result<D, Cause> {
        let (mut chunks, mut sums) = (self.chunks(), (digest, crc_fast::Digest::new(Crc32Iscsi)));
        while let Some(chunk) = chunks.try_next().await? {
            let work = move || {
                add(&mut sums.0, &chunk);
                sums.1.update(&chunk);
                sums
            };
            sums = spawn_blocking(work).await?;
        }
        if sums.1.finalize() != u64::from(self.crc32c) {
            return Err("a part has changed while it waited to be sent; check this machine's disk and memory".into());
        }
        Ok(sums.0)
    }
}

fn part_bytes(size_hint: u64) -> u64 {
    MIN_PART_BYTES.max(size_hint / PLANNED_PARTS).next_multiple_of(PART_STEP_BYTES)
}

pub(super) fn cut(upload: Upload<'_>, scratch: PathBuf) -> Parts<'_> {
    let size = part_bytes(upload.size_hint);
    let parts = stream::try_unfold(Some((upload.chunks, Bytes::new(), scratch)), move |state| async move {
        let Some((mut chunks, mut rest, scratch)) = state else { return Ok::<_, Cause>(None) };
        let mut draft = Draft::new(size, &scratch).await?;
        while draft.bytes < size {
            if rest.is_empty() {
                match chunks.try_next().await? {
                    Some(chunk) => rest = chunk,
                    None => return Ok(Some((draft.finish(), None))),
                }
            }
            let piece = rest.split_to((rest.len() as u64).min(size - draft.bytes) as usize);
            let added = draft.add(piece).await;
            added.map_err(|error| format!("cannot keep a part of it in {}: {error}", scratch.display()))?;
        }
        Ok(Some((draft.finish(), Some((chunks, rest, scratch)))))
    });
    parts.boxed()
}

/// A part that is being filled.
struct Draft {
    size: u64,
    bytes: u64,
    crc32c: crc_fast::Digest,
    held: BytesMut,
    file: Option<Arc<File>>,
}

impl Draft {
    async fn new(size: u64, scratch: &Path) -> io::Result<Self> {
        let mut file = None;
        if size > MIN_PART_BYTES {
            let dir = scratch.to_owned();
            match spawn_blocking(move || tempfile::tempfile_in(dir)).await? {
                Ok(made) => file = Some(Arc::new(made)),
                Err(error) => tracing::warn!("{size} bytes wait in memory, and not in {}: {error}", scratch.display()),
            }
        }
        Ok(Self { size, bytes: 0, crc32c: crc_fast::Digest::new(Crc32Iscsi), held: BytesMut::new(), file })
    }

    async fn add(&mut self, piece: Bytes) -> io::Result<()> {
        let before = self.bytes;
        self.bytes += piece.len() as u64;
        self.crc32c.update(&piece);
        let Some(file) = self.file.clone() else {
            if self.held.len() + piece.len() > SMALL_BYTES {
                self.held.reserve((self.size - before) as usize);
            }
            self.held.extend_from_slice(&piece);
            return Ok(());
        };
        let syncs = before / SYNC_EVERY_BYTES != self.bytes / SYNC_EVERY_BYTES;
        spawn_blocking(move || (&*file).write_all(&piece).and_then(|()| if syncs { file.sync_data() } else { Ok(()) }))
            .await?
    }

    fn finish(self) -> Part {
        let content = self.file.map_or_else(|| Content::Held(self.held.freeze()), Content::Spooled);
        Part { content, bytes: self.bytes, crc32c: self.crc32c.finalize() as u32, last: self.bytes < self.size }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_object_that_a_service_takes_fits_its_parts() {
        let tebibyte: u64 = 1 << 40;
        assert_eq!([43 << 30, tebibyte].map(|bytes| part_bytes(bytes) >> 20), [5, 116]);
        // Data that does not compress grows a little.
        let stored = 5 * tebibyte + 5 * tebibyte / 20;
        assert!(stored.div_ceil(part_bytes(5 * tebibyte)) <= 10_000 && part_bytes(5 * tebibyte) < 4000 << 20);
    }
}

//! Adds, checks and removes segments and lineage records.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use perdure_formats::aof::{Lineage, LogOffset};
use tokio::task::spawn_blocking;

use super::reading::{Form, Reading};
use super::{Expected, Recent, Repository, unless_refused};
use crate::chunks::read_file;
use crate::codec::{self, Tally, Usage};
use crate::layout::{HISTORIES, LOG};
use crate::plan::{Before, resume_point};
use crate::target::{Receipt, Spared, Upload};
use crate::{Error, Leap, LineageRecord, Resume, Segment, record};

/// How much of a segment waits in memory for its name.
const MAX_HELD_BYTES: u64 = 5 << 20;

impl Repository {
    /// [`crate::resume`] over this archive. The last segment is read back first, as a crash may have come between its
    /// upload and its check. A gap that shipping will leave behind is marked as known.
    pub async fn resume(&self, lineage: &Lineage, on_disk_from: LogOffset) -> Result<Resume, Error> {
        let mut catalog = self.catalog().await?;
        loop {
            let (resume, last) = resume_point(&catalog, lineage, on_disk_from);
            let last = match last {
                Before::Nothing => return Ok(resume),
                Before::Gap(marker) => return self.add_idle_marker(&marker).await.map(|()| resume),
                Before::Segment(last) => last,
            };
            match self.check_segment(&last).await {
                Err(error @ Error::Damaged { .. }) => tracing::warn!("{error}"),
                // It has been there for a long time.
                Err(error) if error.is_archived() => return Ok(resume),
                checked => return checked.map(|()| resume),
            }
            if last.start >= on_disk_from {
                unless_refused(self.remove_segment(&last).await)?;
            }
            catalog.log.entry(last.history).or_default().retain(|segment| *segment != last);
        }
    }

    /// Stores a segment and checks it. Its name holds its digest, so all of it is encoded before any is sent.
    pub(crate) async fn add_segment(
        &self,
        segment: Segment,
        compressed: BoxStream<'_, io::Result<Bytes>>,
        scratch: &Path,
        recent: Option<&Recent>,
    ) -> Result<Segment, Error> {
        let spooled = spool(codec::encrypt(compressed, &self.keys, Usage::Segment), scratch).await;
        let (tally, held, spilled) = spooled.map_err(|cause| match cause.downcast::<Error>() {
            Ok(error) => error,
            Err(cause) => Error::file("prepare a segment in", scratch)(cause),
        })?;
        let (bytes, sha256) = tally.finish();
        let segment = Segment { bytes, sha256, encrypted: self.keys.encrypts(), ..segment };
        let expected = self.expect_segment(&segment);
        let is_held = spilled.is_none();
        let chunks = stream::iter(held.clone()).map(Ok).chain(stream::iter(spilled).flatten()).boxed();
        let receipt = self.target.put(&expected.key, Upload { chunks, size_hint: bytes }).await?;
        self.check_upload(receipt, &expected).await?;
        // Only the cloud's services verify, and only they charge for a download.
        if let Some(recent) = recent.filter(|_| is_held && receipt == Receipt::Verified) {
            recent.keep(&segment.sha256, held, scratch).await;
        }
        Ok(segment)
    }

    pub(crate) async fn add_idle_marker(&self, marker: &Segment) -> Result<(), Error> {
        self.add_empty(&self.segment_key(marker)).await
    }

    pub(super) async fn add_empty(&self, key: &str) -> Result<(), Error> {
        self.target.put(key, Bytes::new().into()).await?;
        Ok(())
    }

    /// Compares what the target holds with the size and the digest of a segment. It needs no key.
    pub async fn check_segment(&self, segment: &Segment) -> Result<(), Error> {
        self.read_back(&self.expect_segment(segment)).await
    }

    pub(crate) async fn read_segment(&self, segment: &Segment, form: Form) -> Result<Reading, Error> {
        self.read(self.expect_segment(segment), form).await
    }

    pub(crate) fn read_copy(&self, segment: &Segment, form: Form, recent: &Recent) -> Option<Reading> {
        Some(self.decode(recent.take(&segment.sha256)?, self.expect_segment(segment), form))
    }

    pub(crate) async fn remove_segments(&self, segments: impl Iterator<Item = &Segment>) -> Result<Spared, Error> {
        let keys: Vec<_> = segments.map(|segment| self.segment_key(segment)).collect();
        Ok(self.target.delete_all(&keys).await?)
    }

    pub(crate) async fn remove_segment(&self, segment: &Segment) -> Result<(), Error> {
        Ok(self.target.delete(&self.segment_key(segment)).await?)
    }

    pub(crate) async fn add_lineage_record(&self, lineage_record: &LineageRecord) -> Result<(), Error> {
        self.put_record(&self.key(HISTORIES, &lineage_record.name()), record::encode(lineage_record)).await
    }

    pub(crate) async fn add_leap(&self, leap: &Leap) -> Result<(), Error> {
        unless_refused(self.add_empty(&self.key(HISTORIES, &leap.name())).await)
    }

    /// For one that a later lineage record of its history has replaced. It does no harm if it stays.
    pub(crate) async fn remove_lineage_record(&self, lineage_record: &LineageRecord) -> Result<(), Error> {
        unless_refused(self.target.delete(&self.key(HISTORIES, &lineage_record.name())).await.map_err(Error::from))
    }

    pub(super) fn segment_key(&self, segment: &Segment) -> String {
        self.key(LOG, &format!("{}/{}", segment.history, segment.name()))
    }

    fn expect_segment(&self, segment: &Segment) -> Expected {
        let Segment { bytes, sha256, encrypted, .. } = segment.clone();
        Expected { key: self.segment_key(segment), bytes, sha256, encrypted }
    }
}

/// Measures a stream, and returns its start and, from a nameless file, what did not fit in memory.
async fn spool(
    mut chunks: BoxStream<'_, io::Result<Bytes>>,
    scratch: &Path,
) -> io::Result<(Tally, Vec<Bytes>, Option<BoxStream<'static, io::Result<Bytes>>>)> {
    let (mut tally, mut held, mut spilled) = (Tally::default(), Vec::new(), 0);
    let mut file: Option<Arc<File>> = None;
    while let Some(chunk) = chunks.try_next().await? {
        tally.add(&chunk);
        if tally.bytes() <= MAX_HELD_BYTES {
            held.push(chunk);
            continue;
        }
        let spill = match &file {
            Some(file) => file.clone(),
            None => file.insert(Arc::new(tempfile::tempfile_in(scratch)?)).clone(),
        };
        spilled += chunk.len() as u64;
        spawn_blocking(move || (&*spill).write_all(&chunk)).await??;
    }
    Ok((tally, held, file.map(|file| read_file(file, 0..spilled))))
}

//! Adds, checks and removes segments and claims.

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
use super::{Expected, Repository};
use crate::codec::{self, Tally, Usage};
use crate::layout::{HISTORIES, LOG};
use crate::plan::{Before, resume_point};
use crate::target::Upload;
use crate::{Claim, Error, Leap, Resume, Segment, record};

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
                checked => return checked.map(|()| resume),
            }
            if last.start >= on_disk_from {
                self.remove_segment(&last).await?;
            }
            catalog.log.entry(last.history).or_default().retain(|segment| *segment != last);
        }
    }

    /// Stores a segment and reads it back. Its name holds its digest, so all of it is encoded before any is sent.
    pub(crate) async fn add_segment(
        &self,
        segment: Segment,
        compressed: BoxStream<'_, io::Result<Bytes>>,
        scratch: &Path,
    ) -> Result<Segment, Error> {
        let spooled = spool(codec::encrypt(compressed, &self.keys, Usage::Segment), scratch).await;
        let (tally, chunks) = spooled.map_err(|cause| match cause.downcast::<Error>() {
            Ok(error) => error,
            Err(cause) => Error::file("prepare a segment in", scratch)(cause),
        })?;
        let (bytes, sha256) = tally.finish();
        let segment = Segment { bytes, sha256, encrypted: self.keys.encrypts(), ..segment };
        let key = self.segment_key(&segment);
        self.target.put(&key, Upload { chunks, size_hint: bytes }).await?;
        let checked = self.check_segment(&segment).await;
        // One that merely could not be read may be good, and a reader may count on it by now.
        if let Err(Error::Damaged { .. }) = checked {
            self.discard(&key).await;
        }
        checked.map(|()| segment)
    }

    pub(crate) async fn add_idle_marker(&self, marker: &Segment) -> Result<(), Error> {
        Ok(self.target.put(&self.segment_key(marker), Bytes::new().into()).await?)
    }

    /// Compares what the target holds with the size and the digest of a segment. It needs no key.
    pub async fn check_segment(&self, segment: &Segment) -> Result<(), Error> {
        self.read_back(&self.expect_segment(segment)).await
    }

    pub(crate) async fn read_segment(&self, segment: &Segment, form: Form) -> Result<Reading, Error> {
        self.read(self.expect_segment(segment), form).await
    }

    pub(crate) async fn remove_segment(&self, segment: &Segment) -> Result<(), Error> {
        Ok(self.target.delete(&self.segment_key(segment)).await?)
    }

    pub(crate) async fn add_claim(&self, claim: &Claim) -> Result<(), Error> {
        self.put_record(&self.key(HISTORIES, &claim.name()), record::encode(claim)).await
    }

    pub(crate) async fn add_leap(&self, leap: &Leap) -> Result<(), Error> {
        Ok(self.target.put(&self.key(HISTORIES, &leap.name()), Bytes::new().into()).await?)
    }

    pub(crate) async fn remove_claim(&self, claim: &Claim) -> Result<(), Error> {
        Ok(self.target.delete(&self.key(HISTORIES, &claim.name())).await?)
    }

    pub(super) fn segment_key(&self, segment: &Segment) -> String {
        self.key(LOG, &format!("{}/{}", segment.history, segment.name()))
    }

    fn expect_segment(&self, segment: &Segment) -> Expected {
        let Segment { bytes, sha256, encrypted, .. } = segment.clone();
        Expected { key: self.segment_key(segment), bytes, sha256, encrypted }
    }
}

/// Measures a stream, and returns it again. What does not fit in memory goes to a nameless file.
async fn spool(
    mut chunks: BoxStream<'_, io::Result<Bytes>>,
    scratch: &Path,
) -> io::Result<(Tally, BoxStream<'static, io::Result<Bytes>>)> {
    let (mut tally, mut held, mut spilled) = (Tally::default(), Vec::new(), 0);
    let mut file: Option<Arc<File>> = None;
    while let Some(chunk) = chunks.try_next().await? {
        tally.add(&chunk);
        if tally.bytes() <= MAX_HELD_BYTES {
            held.push(Ok(chunk));
            continue;
        }
        let spill = match &file {
            Some(file) => file.clone(),
            None => file.insert(Arc::new(tempfile::tempfile_in(scratch)?)).clone(),
        };
        spilled += chunk.len() as u64;
        spawn_blocking(move || (&*spill).write_all(&chunk)).await??;
    }
    let rest = file.map_or_else(|| stream::empty().boxed(), |file| codec::read_file(file, 0..spilled));
    Ok((tally, stream::iter(held).chain(rest).boxed()))
}

//! One cache's archive in one target, and the checked reads and writes that all its operations are made of.

mod bases;
mod fetch;
mod listing;
mod log;
mod reading;
mod recent;
mod upkeep;
mod writers;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;
use serde::de::DeserializeOwned;

pub use bases::{FilePrefix, LogDir, Snapshot};
pub use listing::Holdings;
pub(crate) use reading::Form;
pub(crate) use recent::Recent;
pub use upkeep::Pruned;
pub use writers::Beat;

use crate::codec::{Keys, Tally};
use crate::layout::{RECORD_SUFFIX, TIMELINES};
use crate::target::{Receipt, TargetError};
use crate::{CacheId, Error, Plan, Target, Timeline, TimelineId, Wanted, record};

const MAX_RECORD_BYTES: usize = 1 << 20;

/// The sizes of a folder's objects, by name.
type Listing = BTreeMap<String, u64>;

#[derive(Clone)]
pub struct Repository {
    target: Arc<dyn Target>,
    cache: CacheId,
    keys: Keys,
}

/// An object, and what it must be.
#[derive(Clone)]
struct Expected {
    key: String,
    bytes: u64,
    sha256: String,
    encrypted: bool,
}

impl Repository {
    pub fn new(target: Arc<dyn Target>, cache: CacheId) -> Self {
        Self { target, cache, keys: Keys::default() }
    }

    /// Encrypts what it adds, and decrypts what it reads, with these.
    pub fn with_keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    pub fn location(&self) -> String {
        self.target.locate(&self.cache.to_string())
    }

    /// Makes sure that the target holds the timeline's record. It is cheap, so it also shows that the target works
    /// before the server is asked for a snapshot.
    pub async fn announce(&self, timeline: &Timeline) -> Result<(), Error> {
        if !self.amend(timeline).await? {
            self.put_record(&self.timeline_key(&timeline.id), record::encode(timeline)).await?;
        }
        Ok(())
    }

    /// Returns whether the target has a record of the timeline, and if so gives it the timeline's owner. A volume gets
    /// a new one when its cache is upgraded or created anew.
    pub async fn amend(&self, timeline: &Timeline) -> Result<bool, Error> {
        let is_there = self.list(TIMELINES).await?.contains_key(&format!("{}{RECORD_SUFFIX}", timeline.id));
        if is_there && timeline.owner().is_some() && self.owner_of(&timeline.id).await?.as_deref() != timeline.owner() {
            unless_refused(self.put_record(&self.timeline_key(&timeline.id), record::encode(timeline)).await)?;
        }
        Ok(is_there)
    }

    /// `None` if the timeline's record names none, or is missing or damaged.
    async fn owner_of(&self, id: &TimelineId) -> Result<Option<String>, Error> {
        match self.get_record::<Timeline>(&self.timeline_key(id)).await {
            Err(error @ Error::Target(TargetError::Failed { .. })) => Err(error),
            record => Ok(record.ok().and_then(|timeline| timeline.owner().map(str::to_owned))),
        }
    }

    fn timeline_key(&self, id: &TimelineId) -> String {
        self.key(TIMELINES, &format!("{id}{RECORD_SUFFIX}"))
    }

    /// [`crate::plan`] over this archive.
    pub async fn plan(&self, wanted: Wanted<'_>) -> Result<Option<Plan>, Error> {
        crate::plan(&self.catalog().await?, wanted)
    }

    /// Reads an object, and compares its size and SHA-256 with what they should be.
    async fn read_back(&self, expected: &Expected) -> Result<(), Error> {
        let mut held = Tally::default();
        let mut download = self.target.get(&expected.key).await?;
        while let Some(chunk) = download.try_next().await? {
            held.add(&chunk);
        }
        self.compare(held, expected)
    }

    fn compare(&self, tally: Tally, expected: &Expected) -> Result<(), Error> {
        let (bytes, sha256) = tally.finish();
        self.check_size(bytes, expected)?;
        if sha256 != expected.sha256 {
            return Err(self.damaged(&expected.key, format!("its SHA-256 is {sha256}, not {}", expected.sha256)));
        }
        Ok(())
    }

    fn check_size(&self, bytes: u64, expected: &Expected) -> Result<(), Error> {
        if bytes != expected.bytes {
            return Err(self.damaged(&expected.key, format!("it has {bytes} bytes, not {}", expected.bytes)));
        }
        Ok(())
    }

    /// Reads an upload back, unless the service has vouched for it. Only a damaged one is removed: one that merely could
    /// not be read may be good, and a reader may count on it by now.
    async fn check_upload(&self, receipt: Receipt, expected: &Expected) -> Result<(), Error> {
        let checked = if receipt == Receipt::Verified { Ok(()) } else { self.read_back(expected).await };
        if let Err(Error::Damaged { .. }) = checked {
            self.discard(&expected.key).await;
        }
        checked
    }

    async fn discard(&self, key: &str) {
        if let Err(error) = self.target.delete(key).await {
            tracing::warn!("an upload that failed its check is left behind: {error}");
        }
    }

    /// A record is always read back, which also shows that the credentials could restore.
    async fn put_record(&self, key: &str, json: bytes::Bytes) -> Result<(), Error> {
        self.target.put(key, json.clone().into()).await?;
        if self.get_small(key).await? != json {
            self.discard(key).await;
            return Err(self.damaged(key, "it does not read back as it was written".to_owned()));
        }
        Ok(())
    }

    async fn get_record<T: DeserializeOwned>(&self, key: &str) -> Result<T, Error> {
        record::decode(&self.target.locate(key), &self.get_small(key).await?)
    }

    async fn get_small(&self, key: &str) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        let mut download = self.target.get(key).await?;
        while let Some(chunk) = download.try_next().await? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > MAX_RECORD_BYTES {
                return Err(self.damaged(key, format!("a record has at most {MAX_RECORD_BYTES} bytes")));
            }
        }
        Ok(bytes)
    }

    async fn list(&self, folder: &str) -> Result<Listing, Error> {
        let objects = self.target.list(&format!("{}/{folder}", self.cache)).await?;
        let prefix = self.key(folder, "");
        Ok(objects
            .into_iter()
            .filter_map(|found| Some((found.key.strip_prefix(&prefix)?.to_owned(), found.bytes)))
            .collect())
    }

    fn key(&self, folder: &str, name: &str) -> String {
        format!("{}/{folder}/{name}", self.cache)
    }

    fn damaged(&self, key: &str, reason: String) -> Error {
        Error::Damaged { object: self.target.locate(key), reason }
    }
}

/// For a change that the archive can do without, and that a locked target refuses.
fn unless_refused(outcome: Result<(), Error>) -> Result<(), Error> {
    match outcome {
        Err(Error::Target(refusal @ TargetError::Refused { .. })) => {
            tracing::debug!("{refusal}");
            Ok(())
        }
        outcome => outcome,
    }
}

//! One cache's archive in one target: adds backups, lists them and fetches them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use crate::codec::{self, DecompressError, Tally, ZSTD};
use crate::layout::{BASES, RECORD_SUFFIX, TIMELINES};
use crate::target::{TargetError, Upload};
use crate::{
    BackupId, Base, CacheId, Catalog, Cut, Destination, Entry, Error, Plan, Staged, Stored, Target, Timeline, Wanted,
    record,
};

const MAX_RECORD_BYTES: usize = 1 << 20;
const RECORDS_IN_FLIGHT: usize = 8;

/// An RDB file to back up.
#[derive(Clone)]
pub struct Snapshot {
    pub file: Arc<File>,
    pub bytes: u64,
    pub keys: u64,
    pub cut: Cut,
}

/// The sizes of a folder's objects, by name.
type Listing = BTreeMap<String, u64>;

#[derive(Clone)]
pub struct Repository {
    target: Arc<dyn Target>,
    cache: CacheId,
}

impl Repository {
    pub fn new(target: Arc<dyn Target>, cache: CacheId) -> Self {
        Self { target, cache }
    }

    pub fn location(&self) -> String {
        self.target.locate(&self.cache.to_string())
    }

    /// Makes sure that the target holds the timeline's record. It is cheap, so it also shows that the target works
    /// before the server is asked for a snapshot.
    pub async fn announce(&self, timeline: &Timeline) -> Result<(), Error> {
        let name = format!("{}{RECORD_SUFFIX}", timeline.id);
        if !self.list(TIMELINES).await?.contains_key(&name) {
            self.put_record(&self.key(TIMELINES, &name), timeline).await?;
        }
        Ok(())
    }

    /// Adds a base backup to an announced timeline.
    ///
    /// 1. Upload the object. A crash leaves nothing, or an object with no record, which is not a backup.
    /// 2. Read it back, and compare its size and SHA-256 with what was sent.
    /// 3. Write the record.
    pub async fn add_base(&self, timeline: &Timeline, snapshot: Snapshot) -> Result<Base, Error> {
        let Snapshot { file, bytes: plain_bytes, keys, cut } = snapshot;
        let last = named(&self.list(BASES).await?).max();
        let id = BackupId::after(last.as_ref(), cut.time);
        let object = format!("{id}.rdb.zst");
        let key = self.key(BASES, &object);

        let mut sent = Tally::default();
        let chunks = codec::compress(file, plain_bytes).inspect_ok(|chunk| sent.add(chunk)).boxed();
        self.target.put(&key, Upload { chunks, size_hint: plain_bytes }).await?;
        let (bytes, sha256) = sent.finish();
        let rdb = Stored { object, encodings: vec![ZSTD.to_owned()], bytes, sha256, plain_bytes };

        if let Err(error) = self.read_back(&key, &rdb).await {
            if let Err(error) = self.target.delete(&key).await {
                tracing::warn!("an upload that failed its check is left behind: {error}");
            }
            return Err(error);
        }
        let base = Base { id, cache: self.cache.clone(), timeline: timeline.id.clone(), cut, keys, rdb };
        self.put_record(&self.key(BASES, &format!("{}{RECORD_SUFFIX}", base.id)), &base).await?;
        Ok(base)
    }

    /// The backup that was committed last, if it is usable. It costs one listing and one record.
    pub async fn newest(&self) -> Result<Option<Base>, Error> {
        let objects = self.list(BASES).await?;
        let Some(id) = recorded(&objects).max() else { return Ok(None) };
        match self.entry(id, &objects).await? {
            (_, Entry::Committed(base)) => Ok(Some(*base)),
            _ => Ok(None),
        }
    }

    /// [`crate::plan`] over this archive, without reading every record in the usual case.
    pub async fn plan(&self, wanted: Wanted<'_>) -> Result<Option<Plan>, Error> {
        if let Wanted::Latest = wanted
            && let Some(plan) = self.newest().await?.and_then(Plan::for_newest)
        {
            return Ok(Some(plan));
        }
        crate::plan(&self.catalog().await?, wanted)
    }

    /// Reads every record. A damaged one becomes an unusable entry; a target that does not answer is an error.
    pub async fn catalog(&self) -> Result<Catalog, Error> {
        let mut catalog = Catalog { location: self.location(), ..Catalog::default() };
        let objects = self.list(BASES).await?;
        catalog.backups.extend(named(&objects).map(|id| (id, Entry::Uncommitted)));
        let recorded: Vec<_> = recorded(&objects).collect();
        let entries = stream::iter(recorded).map(|id| self.entry(id, &objects)).buffered(RECORDS_IN_FLIGHT);
        catalog.backups.extend(entries.try_collect::<Vec<_>>().await?);

        for name in self.list(TIMELINES).await?.into_keys().filter(|name| name.ends_with(RECORD_SUFFIX)) {
            match self.get_record::<Timeline>(&self.key(TIMELINES, &name)).await {
                Ok(timeline) => drop(catalog.timelines.insert(timeline.id.clone(), timeline)),
                Err(error @ Error::Target(TargetError::Failed { .. })) => return Err(error),
                Err(error) => tracing::warn!("{error}"),
            }
        }
        Ok(catalog)
    }

    /// Downloads, unpacks and verifies what the plan names, out of any server's sight. `progress` is told how many of
    /// the stored bytes have arrived.
    pub async fn fetch(
        &self,
        plan: &Plan,
        destination: Destination,
        mut progress: impl FnMut(u64),
    ) -> Result<Staged, Error> {
        let rdb = &plan.base.rdb;
        let key = self.key(BASES, &rdb.object);
        self.check_encodings(rdb)?;
        let mut download = self.target.get(&key).await?;
        let (file, path) = destination.create_rdb()?;
        let (unpack, unpacked) = codec::decompress(file, rdb.plain_bytes);
        let mut received = Tally::default();
        let mut whole = true;
        while let Some(chunk) = download.try_next().await? {
            received.add(&chunk);
            progress(received.bytes());
            if unpack.send(chunk).await.is_err() {
                whole = false;
                break;
            }
        }
        drop(unpack);
        let unpacked = unpacked.await.unwrap_or_else(|error| Err(DecompressError::Output(io::Error::other(error))));
        if whole {
            self.compare(&key, received, rdb)?;
        }
        match unpacked {
            Ok(()) => spawn_blocking(|| destination.stage())
                .await
                .map_err(|error| Error::file("write", &path)(error.into()))?,
            Err(DecompressError::Input(reason)) => Err(self.damaged(&key, reason)),
            Err(DecompressError::Output(cause)) => Err(Error::file("write", &path)(cause)),
        }
    }

    async fn entry(&self, id: BackupId, objects: &Listing) -> Result<(BackupId, Entry), Error> {
        let key = self.key(BASES, &format!("{id}{RECORD_SUFFIX}"));
        let checked = self.get_record(&key).await.and_then(|base: Base| {
            if base.id != id {
                return Err(self.damaged(&key, format!("it is the record of backup {}", base.id)));
            }
            self.check_listed(&base.rdb, objects)?;
            self.check_encodings(&base.rdb)?;
            Ok(base)
        });
        match checked {
            Ok(base) => Ok((id, Entry::Committed(Box::new(base)))),
            Err(error @ Error::Target(TargetError::Failed { .. })) => Err(error),
            Err(error) => Ok((id, Entry::Unusable(error.to_string()))),
        }
    }

    fn check_listed(&self, stored: &Stored, objects: &Listing) -> Result<(), Error> {
        let key = self.key(BASES, &stored.object);
        match objects.get(&stored.object) {
            None => Err(TargetError::Missing { location: self.target.locate(&key) }.into()),
            Some(&bytes) => self.check_size(&key, bytes, stored),
        }
    }

    fn check_size(&self, key: &str, bytes: u64, stored: &Stored) -> Result<(), Error> {
        if bytes != stored.bytes {
            return Err(self.damaged(key, format!("it has {bytes} bytes, not {}", stored.bytes)));
        }
        Ok(())
    }

    fn check_encodings(&self, stored: &Stored) -> Result<(), Error> {
        if stored.encodings != [ZSTD] {
            let object = self.target.locate(&self.key(BASES, &stored.object));
            return Err(Error::TooNew { object, feature: format!("the encodings {:?}", stored.encodings) });
        }
        Ok(())
    }

    async fn read_back(&self, key: &str, stored: &Stored) -> Result<(), Error> {
        let mut held = Tally::default();
        let mut download = self.target.get(key).await?;
        while let Some(chunk) = download.try_next().await? {
            held.add(&chunk);
        }
        self.compare(key, held, stored)
    }

    fn compare(&self, key: &str, tally: Tally, stored: &Stored) -> Result<(), Error> {
        let (bytes, sha256) = tally.finish();
        self.check_size(key, bytes, stored)?;
        if sha256 != stored.sha256 {
            return Err(self.damaged(key, format!("its SHA-256 is {sha256}, not {}", stored.sha256)));
        }
        Ok(())
    }

    async fn put_record(&self, key: &str, record: &(impl Serialize + Sync)) -> Result<(), Error> {
        let json = record::encode(record);
        self.target.put(key, json.clone().into()).await?;
        if self.get_small(key).await? != json {
            self.target.delete(key).await?;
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
            .iter()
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

/// The backups that have any object in a listing of `bases/`.
fn named(objects: &Listing) -> impl Iterator<Item = BackupId> {
    objects.keys().filter_map(|name| Some(BackupId::of_object(name)?.0))
}

/// The backups that have a record.
fn recorded(objects: &Listing) -> impl Iterator<Item = BackupId> {
    objects
        .keys()
        .filter_map(|name| BackupId::of_object(name))
        .filter(|found| found.1 == RECORD_SUFFIX)
        .map(|found| found.0)
}

//! Adds base backups.
//!
//! 1. Upload each file. A crash leaves nothing, or objects with no record, which are not a backup.
//! 2. Unless the service has verified it, read it back, and compare its size and SHA-256 with what was sent.
//! 3. Write the record.

use std::fs::File;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use perdure_formats::manifest::BaseFormat;

use super::listing::named;
use super::{Expected, Repository};
use crate::chunks::read_file;
use crate::codec::{self, AGE, Tally, Usage};
use crate::layout::{BASES, COMMANDS_BASE, RECORD_SUFFIX};
use crate::record::BaseRecord;
use crate::target::Upload;
use crate::{Anchor, BackupId, Base, Cut, Error, Remarks, Stored, Timeline};

/// An RDB file to back up.
#[derive(Clone)]
pub struct Snapshot {
    pub file: Arc<File>,
    pub bytes: u64,
    pub keys: u64,
    pub cut: Cut,
}

/// The first `bytes` bytes of a file.
#[derive(Clone)]
pub struct FilePrefix {
    pub file: Arc<File>,
    pub bytes: u64,
}

/// The files of a stock Redis's log, each ending with a whole command.
#[derive(Clone)]
pub struct LogDir {
    pub base: Option<(FilePrefix, BaseFormat)>,
    pub increments: Vec<FilePrefix>,
    pub keys: u64,
    pub cut: Cut,
}

impl Repository {
    /// Adds a base backup, from which no log goes on, to an announced timeline.
    pub async fn add_base(&self, timeline: &Timeline, snapshot: Snapshot) -> Result<Base, Error> {
        self.add_base_with(timeline, snapshot, None, Remarks::default(), |_| {}).await
    }

    /// Adds a base backup to an announced timeline. `progress` is told how many of the snapshot's bytes have been read.
    pub async fn add_base_with(
        &self,
        timeline: &Timeline,
        snapshot: Snapshot,
        anchor: Option<Anchor>,
        remarks: Remarks,
        progress: impl FnMut(u64) + Send,
    ) -> Result<Base, Error> {
        let Snapshot { file, bytes, keys, cut } = snapshot;
        if let Some(found) = file.metadata().ok().map(|metadata| metadata.len()).filter(|&found| found != bytes) {
            let reason = format!("it has {found} bytes, not {bytes}");
            return Err(Error::Damaged { object: "the snapshot".to_owned(), reason });
        }
        let id = self.next_backup_id(&cut).await?;
        let rdb = self.add_file(format!("{id}.rdb"), Some(FilePrefix { file, bytes }), progress).await?;
        let base = Base { id, cache: self.cache.clone(), timeline: timeline.id.clone(), cut, keys, rdb };
        self.commit(BaseRecord { base, remarks, log: anchor, increments: Vec::new() }).await
    }

    /// Adds a stock Redis's log, as one backup, to an announced timeline.
    pub async fn add_log_dir(&self, timeline: &Timeline, dir: LogDir) -> Result<Base, Error> {
        let LogDir { base, increments: parts, keys, cut } = dir;
        let id = self.next_backup_id(&cut).await?;
        let suffix = if matches!(base, Some((_, BaseFormat::Rdb))) { ".rdb" } else { COMMANDS_BASE };
        let rdb = self.add_file(format!("{id}{suffix}"), base.map(|(part, _)| part), |_| {}).await?;
        let mut increments = Vec::new();
        for (number, part) in (1..).zip(parts) {
            increments.push(self.add_file(format!("{id}.{number}.incr.aof"), Some(part), |_| {}).await?);
        }
        let base = Base { id, cache: self.cache.clone(), timeline: timeline.id.clone(), cut, keys, rdb };
        self.commit(BaseRecord { base, remarks: Remarks::default(), log: None, increments }).await
    }

    async fn next_backup_id(&self, cut: &Cut) -> Result<BackupId, Error> {
        Ok(BackupId::after(named(&self.list(BASES).await?).max().as_ref(), cut.time))
    }

    /// Without a part, the file is empty.
    async fn add_file(
        &self,
        name: String,
        part: Option<FilePrefix>,
        mut progress: impl FnMut(u64) + Send,
    ) -> Result<Stored, Error> {
        let object = format!("{name}{}", self.keys.suffix());
        let key = self.key(BASES, &object);
        let plain_bytes = part.as_ref().map_or(0, |part| part.bytes);
        let plain = part.map_or_else(|| stream::empty().boxed(), |part| read_file(part.file, 0..part.bytes));
        let (mut read, mut sent) = (0, Tally::default());
        let plain = plain.inspect_ok(|chunk: &Bytes| {
            read += chunk.len() as u64;
            progress(read);
        });
        let chunks = codec::encode(plain.boxed(), Some(plain_bytes), &self.keys, Usage::Base);
        let chunks = chunks.inspect_ok(|chunk| sent.add(chunk)).boxed();
        let receipt = self.target.put(&key, Upload { chunks, size_hint: plain_bytes }).await?;
        let (bytes, sha256) = sent.finish();
        let stored = Stored { object, encodings: self.keys.encodings(), bytes, sha256, plain_bytes };
        self.check_upload(receipt, &self.expect_file(&stored)).await?;
        Ok(stored)
    }

    async fn commit(&self, record: BaseRecord) -> Result<Base, Error> {
        self.put_record(&self.key(BASES, &format!("{}{RECORD_SUFFIX}", record.base.id)), record.encode()).await?;
        Ok(record.base)
    }

    /// Compares what the target holds with the size and the digest of a backup's file. It needs no key.
    pub async fn check_file(&self, stored: &Stored) -> Result<(), Error> {
        self.read_back(&self.expect_file(stored)).await
    }

    pub(super) fn expect_file(&self, stored: &Stored) -> Expected {
        Expected {
            key: self.key(BASES, &stored.object),
            bytes: stored.bytes,
            sha256: stored.sha256.clone(),
            encrypted: stored.encodings.iter().any(|encoding| encoding == AGE),
        }
    }
}

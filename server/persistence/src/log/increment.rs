//! The increment that is being appended to, as the lanes that write and sync it share it.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use perdure_formats::aof::LogOffset;

use crate::disk::{self, Doing, File};
use crate::manifest::ManifestStore;
use crate::sync_times::SyncTimes;

pub struct Increment {
    file: Box<dyn File>,
    /// Named in errors in place of the file, whose name may change.
    dir: PathBuf,
    /// The kernel reports a lost write to one caller only, so syncs take turns and the failure is remembered.
    has_failed: Mutex<bool>,
    synced: AtomicU64,
    times: Arc<SyncTimes>,
}

impl Increment {
    pub fn new(file: Box<dyn File>, manifests: &ManifestStore, synced: LogOffset) -> Self {
        let (dir, times) = (manifests.layout().aof_dir.clone(), Arc::clone(manifests.sync_times()));
        Self { file, dir, times, has_failed: Mutex::new(false), synced: AtomicU64::new(synced.0) }
    }

    pub fn write_at(&self, bytes: &[u8], position: u64) -> disk::Result {
        self.file.write_at(bytes, position).doing("append to the log in", &self.dir)
    }

    pub fn cut(&self, len: u64) -> disk::Result {
        self.file.set_len(len).doing("cut the log in", &self.dir)
    }

    /// Syncs the file, in which the log was written up to `written` before the call.
    #[track_caller]
    pub fn sync(&self, written: LogOffset) -> disk::Result {
        let mut has_failed = self.has_failed.lock().unwrap_or_else(PoisonError::into_inner);
        self.times.begin();
        let result = if *has_failed { Err(std::io::Error::other("an earlier sync failed")) } else { self.file.sync() };
        self.times.end();
        *has_failed = result.is_err();
        result.doing("sync the log in", &self.dir)?;
        self.synced.fetch_max(written.0, Ordering::Release);
        Ok(())
    }

    pub fn synced(&self) -> LogOffset {
        LogOffset(self.synced.load(Ordering::Acquire))
    }
}

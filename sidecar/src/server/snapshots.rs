//! Gets snapshots from the server, and shares one among the targets that want one at the same time.

use std::fs;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use perdure_archive::{Anchor, Cut, Position, Snapshot};
use perdure_control::client::{Client, ClientError};
use perdure_control::reply::SnapshotReport;
use perdure_control::request;
use perdure_runtime::file::FileError;
use tokio::sync::Mutex;

use super::Access;
use crate::Error;

const PREFIX: &str = "export-backup-";

pub struct Export {
    pub snapshot: Snapshot,
    /// How the log goes on from there.
    pub anchor: Anchor,
}

pub struct Snapshots {
    access: Arc<Access>,
    data_dir: PathBuf,
    /// When the latest was asked for, and the snapshot itself while any target holds it.
    latest: Mutex<Option<(Instant, Weak<Export>)>>,
}

impl Snapshots {
    pub fn new(access: Arc<Access>, data_dir: PathBuf) -> Self {
        remove_leftovers(&data_dir);
        Self { access, data_dir, latest: Mutex::default() }
    }

    /// A snapshot with every write that was acknowledged before `since`. Its file has no name, so its space is freed
    /// when the last holder lets go or dies.
    pub async fn take(&self, since: Instant) -> Result<Arc<Export>, Error> {
        let mut latest = self.latest.lock().await;
        if let Some(shared) = latest.as_ref().filter(|(asked, _)| *asked >= since).and_then(|(_, held)| held.upgrade())
        {
            return Ok(shared);
        }
        remove_leftovers(&self.data_dir);
        let asked = Instant::now();
        let name = format!("{PREFIX}{}.rdb", Timestamp::now().as_nanosecond());
        let report = self.access.connect().await?.request_within(Duration::MAX, request::Snapshot(&name)).await?;
        let path = self.data_dir.join(name);
        let file = File::open(&path).map_err(FileError::of("open", &path))?;
        fs::remove_file(&path).map_err(FileError::of("remove", &path))?;
        let snapshot = Arc::new(describe(file, report).ok_or(ClientError::Unintelligible("PERDURE SNAPSHOT"))?);
        *latest = Some((asked, Arc::downgrade(&snapshot)));
        Ok(snapshot)
    }
}

fn describe(file: File, report: SnapshotReport) -> Option<Export> {
    let SnapshotReport { history, offset, time, keys, bytes, db, lineage } = report;
    let position = Some(Position { history: history.to_string(), offset: offset.0 });
    let cut = Cut { time: Timestamp::UNIX_EPOCH.checked_add(time).ok()?, position };
    let anchor = Anchor { lineage, db: db.map(TryInto::try_into).transpose().ok()? };
    Some(Export { snapshot: Snapshot { file: Arc::new(file), bytes, keys, cut }, anchor })
}

/// Removes what the server finished for a request that was cut off.
fn remove_leftovers(dir: &Path) {
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        if entry.file_name().to_str().is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(".rdb"))
            && let Err(error) = fs::remove_file(entry.path())
        {
            tracing::warn!("cannot remove {}: {error}", entry.path().display());
        }
    }
}

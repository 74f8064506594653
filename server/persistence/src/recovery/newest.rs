//! Loading the newer of the RDB file and the log, whatever `appendonly` says, and keeping the other from harm.

use std::io::Read;
use std::path::Path;

use perdure_store::digest;

use super::find::{self, LogFiles};
use super::order::{Order, Stamp, Tip, order};
use super::{Loader, LogEnd, RecoveryError, Result, Source};
use crate::disk::{self, Disk, Doing};
use crate::manifest::ManifestStore;

const HEADER: &[u8] = b"#PERDURE ";

/// What was loaded, and how the RDB file stands to the log if both are there.
pub(super) enum Found {
    Log(LogFiles, Box<LogEnd>, Option<Order>),
    Snapshot(Option<Order>),
}

impl Loader<'_> {
    pub(super) fn read_newest(&mut self, manifests: &ManifestStore) -> Result<Found> {
        let (settings, rdb) = (&self.request.settings, &manifests.layout().rdb);
        let is_installed = self.request.source == Source::Installed;
        let files = if is_installed && !settings.append_only {
            None
        } else {
            find::log_files(manifests, settings.append_only)?
        };
        let Some(files) = files else { return self.read_rdb_file(rdb).map(|()| Found::Snapshot(None)) };
        let Some(stamp) = Stamp::read(self.disk, rdb).filter(|_| !is_installed) else {
            let end = self.read_log(&files)?;
            return Ok(Found::Log(files, end, None));
        };
        let (tip, mut end) = self.find_tip(&files)?;
        let mut order = order(&stamp, &tip);
        let is_log_named = settings.append_only && !settings.is_log_implied;
        if order == Order::Diverged || order == Order::Unknown && !is_log_named {
            end.take().map_or_else(|| self.read_log(&files), Ok)?;
            if self.holds_the_same_as(rdb)? {
                order = Order::Same;
            }
        }
        let refuse =
            |doubt| RecoveryError::Rivals { snapshot: rdb.clone(), log: files.path(manifests.layout()), doubt };
        let takes_snapshot = match order {
            Order::Same | Order::Older => false,
            // A repair cuts the log on purpose. Otherwise the log has all that was promised while it was on.
            Order::Ahead => !settings.append_only,
            Order::Diverged if is_log_named => return Err(refuse("the snapshot was saved later, without that log")),
            Order::Later | Order::Unknown if is_log_named => false,
            Order::Later | Order::Diverged => true,
            Order::Unknown => return Err(refuse("nothing shows which is newer")),
        };
        if takes_snapshot {
            return self.read_rdb_file(rdb).map(|()| Found::Snapshot(Some(order)));
        }
        let end = end.map_or_else(|| self.read_log(&files), Ok)?;
        Ok(Found::Log(files, end, Some(order)))
    }

    /// A log of ours is loaded for this. Another server's may hold what we cannot load, and need not.
    fn find_tip(&mut self, files: &LogFiles) -> Result<(Tip, Option<Box<LogEnd>>)> {
        let (first, last) = (&files.parts[0], &files.parts[files.parts.len() - 1]);
        let base = first.is_base.then(|| Stamp::read(self.disk, &first.path)).flatten().unwrap_or_default();
        let mut tip = Tip { position: None, time_ms: None, is_edited: false, has_trusted_base: base.marks_log };
        if !has_header(self.disk, &last.path)? {
            return Ok((Tip { time_ms: self.disk.modified_ms(&last.path), ..tip }, None));
        }
        let end = self.read_log(files)?;
        tip.position = end.trail.lineage.clone().map(|lineage| (lineage, end.summary.end_offset));
        (tip.time_ms, tip.is_edited) = (self.log_time_ms.max(base.time_ms), end.summary.edited_until.is_some());
        Ok((tip, Some(end)))
    }

    /// Whether an RDB file has the content that is loaded. It takes the place of that, so only one is in memory.
    fn holds_the_same_as(&mut self, rdb: &Path) -> Result<bool> {
        let content = |loader: &Self| (digest::of_keyspace(&loader.keyspace), loader.keyspace.libraries().to_vec());
        let (logged, len) = (content(self), self.disk.size(rdb).doing("look for", rdb)?.unwrap_or(0));
        self.begin(len);
        self.read_rdb(rdb, len, false)?;
        Ok(content(self) == logged)
    }
}

fn has_header(disk: &dyn Disk, path: &Path) -> disk::Result<bool> {
    let mut start = Vec::new();
    disk.reader(path, 0)?.take(HEADER.len() as u64).read_to_end(&mut start).doing("read", path)?;
    Ok(start == HEADER)
}

/// Moves a log that the loaded snapshot may not hold all of to where no start loads it, and no rewrite replaces it.
/// [`ManifestStore::recover`] makes that durable.
pub(super) fn set_log_aside(manifests: &ManifestStore) -> disk::Result {
    let (disk, layout) = (manifests.disk(), manifests.layout());
    for path in [layout.legacy_log(), layout.aof_dir.clone()] {
        if disk.exists(&path)? {
            let name = path.file_name().unwrap_or_default().display();
            let side = disk.unused_name(&layout.dir.join(format!("diverged-{name}")))?;
            disk.rename(&path, &side).doing("rename", &path)?;
            log::warn!("{} is newer than the log, which is kept as {}", layout.rdb.display(), side.display());
        }
    }
    Ok(())
}

/// Keeps an RDB file from the next save, since whoever turned the log off may have meant it to be loaded. The log
/// must be synced.
pub(super) fn set_snapshot_aside(manifests: &ManifestStore) -> disk::Result {
    let (disk, rdb) = (manifests.disk(), &manifests.layout().rdb);
    if disk.exists(rdb)? {
        let side = disk.unused_name(&rdb.with_added_extension("original"))?;
        disk.rename(rdb, &side).doing("rename", rdb)?;
        log::warn!("{} is older than the log, and is kept as {}", rdb.display(), side.display());
        manifests.recover()?;
    }
    Ok(())
}

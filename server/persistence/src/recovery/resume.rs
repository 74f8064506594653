//! Making a loaded log ready for appends. A crash at any step leaves a log that loads with the same content.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use perdure_formats::aof::{HistoryId, Lineage, Summary};

use super::find::LogFiles;
use super::{LogEnd, LogPlan, Request};
use crate::disk::{self, Access, Disk, Doing, File};
use crate::log::{Appender, Increment, Tip};
use crate::manifest::{Failure, ManifestStore};
use crate::position::LogPosition;

/// Far more than is ever unsynced, unless `appendfsync` is `no`.
const MAX_REWRITTEN_BYTES: u64 = 64 << 20;
const COPY_BYTES: u64 = 1 << 20;

pub fn resume(
    manifests: &ManifestStore,
    position: &LogPosition,
    files: &LogFiles,
    end: LogEnd,
    request: &Request,
) -> Result<LogPlan, Failure> {
    manifests.recover()?;
    if files.is_superseded {
        // Otherwise the next save would be taken for newer than all that is appended after it.
        manifests.set_superseded(false)?;
    }
    let (file, len) = repair(manifests.disk(), &end)?;
    manifests.retained().restart(end.trail.parts);
    if files.is_legacy {
        manifests.adopt_legacy_log()?;
        log::info!("Moved the single-file log into {}", manifests.layout().aof_dir.display());
    } else if !request.settings.keep_old_parts {
        manifests.tidy();
    }
    let (last, earlier) = files.parts.split_last().expect("a log has at least one file");
    let mut earlier_bytes = earlier.iter().map(|part| part.len).sum();
    let appender = match end.summary.history.zip(end.trail.lineage) {
        Some((history, lineage)) if !last.is_base && end.summary.sealed => {
            reopen(manifests, history, lineage, file, len, &end.summary)
        }
        // A header that a power cut tears at the end of an unsealed file could not be told from corruption.
        _ => {
            earlier_bytes += len;
            Appender::add(manifests, position, request.progress.started().unix_ms().max(0) as u64)?.0
        }
    };
    let base_bytes = files.parts.iter().find(|part| part.is_base).map_or(0, |part| part.len);
    Ok(LogPlan::Resume { appender: Box::new(appender), base_bytes, earlier_bytes })
}

/// Makes sure that the next start finds what this one has loaded, in a log that is not appended to.
pub fn settle(manifests: &ManifestStore, end: &LogEnd) -> disk::Result {
    manifests.recover()?;
    repair(manifests.disk(), end).map(drop)
}

/// Cuts the last file after its good part, and makes sure that all of that is on the disk.
fn repair(disk: &dyn Disk, end: &LogEnd) -> disk::Result<(Box<dyn File>, u64)> {
    let (path, summary) = (&end.path, &end.summary);
    let len = summary.end_position - summary.trailing_blank_len;
    let file = disk.open(path, Access::ReadWrite).doing("open", path)?;
    if end.is_torn {
        let side = set_aside(disk, path, summary.end_position, end.len)?;
        log::warn!(
            "Cutting {} at byte offset {len}; the bytes after it are kept in {}",
            path.display(),
            side.display()
        );
    }
    if len < end.len {
        file.set_len(len).doing("cut", path)?;
    }
    // After a failed sync the kernel may show bytes that it has given up writing. Writing them again makes it try anew.
    if summary.sealed {
        let from = summary.unsynced_position.max(len.saturating_sub(MAX_REWRITTEN_BYTES)).min(len);
        copy(disk, path, from..len, &*file, from).doing("rewrite the end of", path)?;
    }
    file.sync().doing("sync", path)?;
    Ok((file, len))
}

fn set_aside(disk: &dyn Disk, path: &Path, from: u64, to: u64) -> disk::Result<PathBuf> {
    let side = disk.unused_name(&path.with_added_extension(format!("torn-{from}")))?;
    let file = disk.create(&side).doing("create", &side)?;
    let written = copy(disk, path, from..to, &*file, 0).and_then(|()| file.sync());
    written.doing("write", &side).inspect_err(|_| disk.discard(&side))?;
    let dir = path.parent().unwrap_or(path);
    disk.sync_dir(dir).doing("sync", dir)?;
    Ok(side)
}

fn copy(disk: &dyn Disk, path: &Path, range: std::ops::Range<u64>, to: &dyn File, at: u64) -> std::io::Result<()> {
    let mut reader = disk.reader(path, range.start).map_err(std::io::Error::other)?;
    let mut buffer = Vec::new();
    for from in range.clone().step_by(COPY_BYTES as usize) {
        buffer.resize(COPY_BYTES.min(range.end - from) as usize, 0);
        reader.read_exact(&mut buffer)?;
        to.write_at(&buffer, at + from - range.start)?;
    }
    Ok(())
}

fn reopen(
    manifests: &ManifestStore,
    history: HistoryId,
    lineage: Lineage,
    file: Box<dyn File>,
    len: u64,
    summary: &Summary,
) -> Appender {
    let written = summary.end_offset;
    let increment = Arc::new(Increment::new(file, manifests, written));
    let wants_seal = summary.commands > 0 && summary.synced < written && !summary.ends_with_flush;
    let tip = Tip { increment, len, written, wants_seal };
    Appender::resume(manifests.clone(), history, Arc::new(lineage), tip, summary.commands > 0)
}

//! Putting a primary's snapshot in place of the data on disk.
//!
//! 1. What only this server has is written to a side file, and synced.
//! 2. The snapshot becomes the log's base, by a new manifest, or else the RDB file, by a rename. This is the commit.
//!
//! A crash leaves the old data or the new, each with its own position in the log.

use std::io;
use std::ops::{ControlFlow, Range};

use perdure_formats::aof::{Frame, LogOffset, parse_command};
use perdure_formats::manifest::BaseFormat;
use perdure_store::keyspace::Keyspace;

use super::log::Appender;
use super::manifest::{AfterBase, Failure, ManifestStore};
use super::{Download, LogPosition, PersistContext, Persistence, Report, frames, report};
use crate::disk::{self, Doing};
use crate::manifest::IncrementFile;
use crate::workers::Lane;

pub struct Installed {
    /// The size of the side file, if one was written.
    pub set_aside: Option<u64>,
    pub(super) result: Result<LogPosition, Failure>,
}

/// The end of the log from some offset on.
enum Tail {
    Files(Vec<IncrementFile>, LogOffset),
    Memory(Vec<u8>),
}

impl Persistence {
    /// Ends in a [`Report::Installed`]. `diverged` names a side file for the log from some offset on.
    /// Call it while all is idle.
    pub fn install(
        &self,
        download: Download,
        position: LogPosition,
        diverged: Option<(String, LogOffset)>,
        context: &PersistContext,
    ) {
        let (manifests, has_log, time_ms) =
            (self.manifests.clone(), context.settings.append_only, context.now.unix_ms());
        let tail = diverged.map(|(name, from)| (name, self.tail(from)));
        let job = move || {
            let set_aside = tail.map_or(Ok(None), |(name, tail)| set_aside(&manifests, &name, tail));
            let size = set_aside.as_ref().ok().copied().flatten();
            let result = set_aside.map_err(Failure::from).and_then(|_| {
                if has_log { as_base(&manifests, &download, &position, time_ms) } else { as_rdb(&manifests, &download) }
            });
            Report::Installed(Installed { set_aside: size, result: result.map(|()| position) })
        };
        self.workers.submit(Lane::Snapshot, report(job));
    }

    fn tail(&self, from: LogOffset) -> Tail {
        let mut parts = self.parts();
        if let Some(first) = parts.iter().rposition(|part| part.offset <= from) {
            return Tail::Files(parts.split_off(first), from);
        }
        let mut bytes = Vec::new();
        while let Some(piece @ [_, ..]) = self.recent(from + bytes.len() as u64) {
            bytes.extend_from_slice(piece);
        }
        Tail::Memory(bytes)
    }

    /// After a success the keyspace is empty, and a load must follow.
    pub fn installed(&mut self, installed: Installed, context: &mut PersistContext) -> Result<(), String> {
        match installed.result {
            Ok(position) => self.installed_at = Some(position),
            Err(Failure::Undone(error)) => return Err(error.to_string()),
            Err(Failure::Uncertain(error)) => {
                self.log.break_down(error.to_string());
                return Err(error.to_string());
            }
        }
        // On the lane that loads, so that the two data sets are never in memory together.
        let old = std::mem::replace(context.keyspace, Keyspace::new(context.keyspace.database_count()));
        let trim_heap = self.trim_heap;
        let free = move || {
            drop(old);
            trim_heap();
            None
        };
        self.workers.submit(Lane::Snapshot, Box::new(free));
        (self.saved_changes, self.awaits_log, self.readers) = (0, false, Default::default());
        Ok(())
    }
}

fn as_base(
    manifests: &ManifestStore,
    download: &Download,
    position: &LogPosition,
    time_ms: i64,
) -> Result<(), Failure> {
    let (disk, layout) = (manifests.disk(), manifests.layout());
    manifests.create_dir()?;
    disk.rename(download.path(), &layout.temp_base()).doing("rename", download.path())?;
    let result = Appender::create(manifests, position, time_ms.max(0) as u64)
        .map_err(Failure::from)
        .and_then(|_| manifests.replace_base(BaseFormat::Rdb, AfterBase::Fresh(position.offset)));
    result.inspect_err(|_| [layout.temp_base(), layout.temp_increment()].iter().for_each(|path| disk.discard(path)))
}

fn as_rdb(manifests: &ManifestStore, download: &Download) -> Result<(), Failure> {
    let (disk, layout) = (manifests.disk(), manifests.layout());
    disk.rename(download.path(), &layout.rdb).doing("rename", download.path())?;
    disk.sync_dir(&layout.dir).doing("sync", &layout.dir)?;
    manifests.set_superseded(true)
}

/// Writes the tail as plain commands, and returns the file's size. A tail that changes no data gets no file.
fn set_aside(manifests: &ManifestStore, name: &str, tail: Tail) -> disk::Result<Option<u64>> {
    let (disk, layout) = (manifests.disk(), manifests.layout());
    let path = layout.dir.join(name);
    let file = disk.create(&path).doing("create", &path)?;
    let (mut len, mut has_writes) = (0, false);
    let mut write = |bytes: &[u8]| {
        const IDLE: [&[u8]; 5] = [b"ping", b"select", b"replconf", b"publish", b"spublish"];
        each_command(bytes, |name, _| has_writes |= !IDLE.iter().any(|idle| name.eq_ignore_ascii_case(idle)));
        file.write_at(bytes, len).map(|()| len += bytes.len() as u64)
    };
    let copied = match tail {
        Tail::Memory(bytes) => write(&bytes).doing("write", &path),
        Tail::Files(parts, from) => copy_from_files(manifests, &parts, from, write),
    };
    let kept = copied.and_then(|()| file.sync().doing("sync", &path));
    let kept = kept.and_then(|()| disk.sync_dir(&layout.dir).doing("sync", &layout.dir));
    if kept.is_err() || !has_writes {
        disk.discard(&path);
    }
    kept.map(|()| has_writes.then_some(len))
}

/// Gives `write` the commands from this offset on, after the SELECT that they depend on.
fn copy_from_files(
    manifests: &ManifestStore,
    parts: &[IncrementFile],
    from: LogOffset,
    mut write: impl FnMut(&[u8]) -> io::Result<()>,
) -> disk::Result {
    let mut select = Vec::new();
    for part in parts {
        frames::visit(manifests.disk(), &manifests.layout().part(&part.name), 0, |frame, raw| {
            let (before, after) = match frame {
                Frame::Batch { seal, payload } => {
                    payload.split_at(payload.len().min(from.0.saturating_sub(seal.offset.0) as usize))
                }
                Frame::Other => (raw, &[][..]),
                Frame::Header(_) | Frame::Mark(_) => return Ok(ControlFlow::Continue(())),
            };
            each_command(before, |name, range| {
                if name.eq_ignore_ascii_case(b"select") {
                    select = before[range].to_vec();
                }
            });
            if !after.is_empty() {
                write(&[&std::mem::take(&mut select), after].concat())?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(())
}

/// Shows `visit` the name and the extent of each command.
fn each_command(bytes: &[u8], mut visit: impl FnMut(&[u8], Range<usize>)) {
    let (mut start, mut args) = (0, Vec::new());
    while let Ok(end) = parse_command(bytes, start, &mut args) {
        visit(&bytes[args[0].clone()], start..end);
        args.clear();
        start = end;
    }
}

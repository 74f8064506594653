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

use crate::disk::{self, Doing};
use crate::download::Download;
use crate::frames;
use crate::log::{Appender, Log};
use crate::manifest::{AfterBase, Failure, IncrementFile, ManifestStore};
use crate::position::LogPosition;

pub struct Installed {
    /// The size of the side file, if one was written.
    pub set_aside: Option<u64>,
    pub(super) result: Result<LogPosition, Failure>,
}

/// The end of the log from some offset on.
pub enum Tail {
    Files(Vec<IncrementFile>, LogOffset),
    Memory(Vec<u8>),
}

impl Tail {
    pub fn of(log: &Log, mut parts: Vec<IncrementFile>, from: LogOffset) -> Self {
        if let Some(first) = parts.iter().rposition(|part| part.offset <= from) {
            return Self::Files(parts.split_off(first), from);
        }
        let mut bytes = Vec::new();
        while let Some(piece @ [_, ..]) = log.recent(from + bytes.len() as u64) {
            bytes.extend_from_slice(piece);
        }
        Self::Memory(bytes)
    }
}

/// The lane's work. `tail` has the name of its side file.
pub fn install(
    manifests: &ManifestStore,
    download: &Download,
    position: LogPosition,
    tail: Option<(String, Tail)>,
    has_log: bool,
    time_ms: i64,
) -> Installed {
    let set_aside = tail.map_or(Ok(None), |(name, tail)| set_aside(manifests, &name, tail));
    let size = set_aside.as_ref().ok().copied().flatten();
    let result = set_aside.map_err(Failure::from).and_then(|_| {
        if has_log { as_base(manifests, download, &position, time_ms) } else { as_rdb(manifests, download) }
    });
    Installed { set_aside: size, result: result.map(|()| position) }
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

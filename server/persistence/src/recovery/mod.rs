//! Loading the data set at a start. Nothing on disk changes until all of it has been read and found good.

mod apply;
mod error;
mod find;
mod forecast;
mod libraries;
mod memory_bound;
mod newest;
mod order;
mod progress;
mod rdb;
mod read_ahead;
mod replay;
mod resume;
mod scripts;
mod sorter;
mod trail;
mod verdict;
mod verify;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use apply::{Applier, Fault, FindCommand, Row};
pub use error::RecoveryError;
use find::LogFiles;
pub use libraries::compile_library;
pub use memory_bound::MemoryBound;
use newest::Found;
use order::Order;
use perdure_formats::aof::{HistoryId, Start, Summary, Verdict};
use perdure_store::keyspace::Keyspace;
use perdure_store::table::{Entry, Table};
use perdure_store::types::Limits;
pub use progress::Progress;
use scripts::Scripts;
use trail::Trail;
pub use verdict::{Acceptance, Subject, verdict};
pub(super) use verify::settle;

use crate::disk::{Disk, Doing};
use crate::layout::{is_download_name, is_export_name};
use crate::log::Appender;
use crate::manifest::{Failure, ManifestStore};
use crate::position::LogPosition;
use crate::settings::Settings;

type Result<T> = std::result::Result<T, RecoveryError>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The newest data, with repairs.
    Startup,
    /// A primary's snapshot, from where the settings had it put.
    Installed,
    /// For DEBUG RELOAD.
    Rdb,
    /// For DEBUG LOADAOF.
    Log,
}

pub struct Request {
    pub source: Source,
    pub settings: Settings,
    pub databases: usize,
    pub limits: Limits,
    pub room: MemoryBound,
    pub find_command: FindCommand,
    pub progress: Arc<Progress>,
}

impl Request {
    fn is_start(&self) -> bool {
        matches!(self.source, Source::Startup | Source::Installed)
    }
}

/// Keys of the last RDB data that was read.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub loaded: u64,
    pub expired: u64,
    /// Of all that was loaded: the keys whose time was up at the start, whether they were dropped or not.
    pub overdue: u64,
}

pub struct Loaded {
    pub(super) keyspace: Keyspace,
    pub(super) counts: Counts,
    pub(super) log_plan: LogPlan,
    /// None after a reload, which leaves the log where it is.
    pub(super) position: Option<LogPosition>,
}

/// How logging goes on.
pub(super) enum LogPlan {
    Unchanged,
    Resume {
        appender: Box<Appender>,
        base_bytes: u64,
        earlier_bytes: u64,
    },
    /// The log is off, and the next save must mark the one on disk as superseded.
    Outdate,
    /// There is no log that holds this data.
    Begin,
    /// The log holds the data, but cannot be appended to for this reason.
    Replace(String),
}

/// The last file of a log that was loaded.
struct LogEnd {
    path: PathBuf,
    len: u64,
    summary: Summary,
    is_torn: bool,
    trail: Trail,
}

struct Loader<'a> {
    disk: &'a dyn Disk,
    request: &'a Request,
    keyspace: Keyspace,
    counts: Counts,
    /// Where the last RDB data says that it was taken.
    rdb_position: Option<LogPosition>,
    scripts: Scripts,
    /// The latest time that a command of the log has.
    log_time_ms: Option<u64>,
}

/// `history` is for a log that has none yet.
pub(super) fn load(manifests: &ManifestStore, history: HistoryId, request: &Request) -> Result<Loaded> {
    let (mut loader, layout) = (Loader::new(manifests.disk(), request), manifests.layout());
    let found = match request.source {
        Source::Startup | Source::Installed => loader.read_newest(manifests)?,
        Source::Rdb => loader.read_rdb_file(&layout.rdb).map(|()| Found::Snapshot(None))?,
        Source::Log => {
            let files = find::log_files(manifests, true)?.ok_or_else(|| RecoveryError::NoLog(layout.manifest()))?;
            let end = loader.read_log(&files)?;
            Found::Log(files, end, None)
        }
    };
    let loaded_position =
        if let Found::Log(_, end, _) = &found { Some(end.trail.position(history)) } else { loader.rdb_position };
    let keeps_expired = loaded_position.is_some();
    let (mut log_plan, mut position) = (LogPlan::Unchanged, None);
    if request.is_start() {
        remove_temporary_files(manifests);
        log_plan =
            go_on(manifests, found, position.insert(loaded_position.unwrap_or(LogPosition::origin(history))), request)?;
    }
    loader.keyspace.reset_stats();
    let is_overdue =
        |entry: &&Entry| entry.expiry().is_some_and(|expiry| expiry < request.progress.started().unix_ms());
    let entries = loader.keyspace.tables().filter(|table| keeps_expired && table.expiring() > 0).flat_map(Table::iter);
    loader.counts.overdue = loader.counts.expired + entries.filter(is_overdue).count() as u64;
    Ok(Loaded { keyspace: loader.keyspace, counts: loader.counts, log_plan, position })
}

/// Makes the files ready for what the settings ask.
fn go_on(manifests: &ManifestStore, found: Found, position: &LogPosition, request: &Request) -> Result<LogPlan> {
    let wants_log = request.settings.append_only;
    let (tidied, log_plan) = match found {
        Found::Log(files, end, _) if wants_log => {
            let resumed = resume::resume(manifests, position, &files, *end, request);
            return Ok(resumed.unwrap_or_else(|failure| LogPlan::Replace(failure.to_string())));
        }
        Found::Log(files, end, order) => {
            let path = files.path(manifests.layout());
            log::warn!("Loaded the log at {} although appendonly is off, since it has the newest data", path.display());
            let keep = |()| if order == Some(Order::Same) { Ok(()) } else { newest::set_snapshot_aside(manifests) };
            (resume::settle(manifests, &end).and_then(keep).map_err(Failure::from), LogPlan::Outdate)
        }
        // What is served from now on must not give way to the log at a later start.
        Found::Snapshot(Some(Order::Ahead)) => {
            (manifests.recover().map_err(Failure::from).and_then(|()| manifests.set_superseded(true)), LogPlan::Outdate)
        }
        Found::Snapshot(order) => {
            order.map(|_| newest::set_log_aside(manifests)).transpose()?;
            (manifests.recover().map_err(Failure::from), if wants_log { LogPlan::Begin } else { LogPlan::Unchanged })
        }
    };
    if let Err(error) = tidied {
        log::warn!("Starting without having tidied the data directory: {error}");
    }
    Ok(log_plan)
}

fn remove_temporary_files(manifests: &ManifestStore) {
    let (disk, layout) = (manifests.disk(), manifests.layout());
    let names = disk.list(&layout.dir).unwrap_or_default().into_iter();
    let unclaimed = names.filter(|name| is_export_name(name) || is_download_name(name));
    let temporary = [layout.temp_rdb(), layout.temp_base(), layout.temp_increment()];
    let present = temporary.into_iter().filter(|path| disk.exists(path).unwrap_or(false));
    unclaimed.map(|name| layout.dir.join(name)).chain(present).for_each(|path| disk.discard(&path));
}

impl<'a> Loader<'a> {
    fn new(disk: &'a dyn Disk, request: &'a Request) -> Self {
        let (keyspace, counts, scripts) = (Keyspace::new(request.databases), Counts::default(), Scripts::default());
        Self { disk, request, keyspace, counts, rdb_position: None, scripts, log_time_ms: None }
    }

    /// Drops what was read before, and starts on this many bytes.
    fn begin(&mut self, bytes: u64) {
        *self = Self::new(self.disk, self.request);
        self.request.progress.set_total(bytes);
    }

    fn read_rdb_file(&mut self, path: &Path) -> Result<()> {
        let is_startup = self.request.is_start();
        if is_startup && !self.disk.exists(path)? {
            return Ok(());
        }
        let len = self.disk.size(path).doing("look for", path)?.unwrap_or(0);
        self.begin(len);
        // A reload keeps expired keys, so that their removal is logged like any other.
        self.read_rdb(path, len, is_startup)?;
        log::info!("DB loaded from disk: {} keys, and {} that had expired", self.counts.loaded, self.counts.expired);
        Ok(())
    }

    fn read_log(&mut self, files: &LogFiles) -> Result<Box<LogEnd>> {
        self.begin(files.parts.iter().map(|part| part.len).sum());
        let (mut last, mut offset, mut trail) = (None, None, Trail::default());
        for (index, part) in files.parts.iter().enumerate() {
            let position = if part.is_base && self.starts_with_rdb(&part.path)? {
                self.read_rdb(&part.path, part.len, false)?
            } else {
                0
            };
            let (verdict, db) = self.replay(&part.path, part.len, Start { position, offset })?;
            self.judge(&verdict, &part.path, index + 1 == files.parts.len())?;
            self.request.progress.finish_file(part.len);
            if !part.is_base {
                offset = Some(verdict.summary().end_offset);
                let name = part.path.file_name().unwrap_or_default().to_string_lossy();
                trail.add(name.into_owned(), verdict.summary(), db);
            }
            last = Some((part, verdict));
        }
        log::info!("DB loaded from append only file: {} keys", self.keyspace.key_count());
        let (part, verdict) = last.expect("a log has at least one file");
        let (summary, is_torn) = (verdict.summary().clone(), verdict.damage().is_some());
        Ok(Box::new(LogEnd { path: part.path.clone(), len: part.len, summary, is_torn, trail }))
    }

    fn judge(&self, verdict: &Verdict, path: &Path, is_last: bool) -> Result<()> {
        let path = path.to_owned();
        match verdict {
            Verdict::Clean(_) => Ok(()),
            Verdict::Corrupt(_, damage) => Err(RecoveryError::Corrupt(damage.explain(path.display()))),
            Verdict::TornTail(_, damage) if !is_last => {
                Err(RecoveryError::TornMiddle { path, damage: damage.to_string() })
            }
            Verdict::TornTail(_, damage) if !self.request.settings.load_truncated => {
                Err(RecoveryError::TornTail { path, damage: damage.to_string() })
            }
            Verdict::TornTail(_, damage) => {
                log::warn!("{} has a torn tail: {damage}. Loading what is before it", path.display());
                Ok(())
            }
        }
    }
}

//! Loading the data set at a start. Nothing on disk changes until all of it has been read and found good.

mod apply;
mod error;
mod find;
mod forecast;
mod libraries;
mod progress;
mod rdb;
mod read_ahead;
mod replay;
mod resume;
mod sorter;
mod trail;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use apply::{Applier, Fault};
pub use error::RecoveryError;
use find::LogFiles;
use perdure_formats::aof::{HistoryId, Start, Summary, Verdict};
use perdure_store::keyspace::Keyspace;
use perdure_store::table::{Entry, Table};
use perdure_store::types::Limits;
pub use progress::Progress;
use trail::Trail;

use super::catalog::Catalog;
use super::layout::is_download_name;
use super::log::Appender;
use super::{Place, Settings, is_export_name};
use crate::disk::{Disk, Doing};

type Result<T> = std::result::Result<T, RecoveryError>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// Whatever the settings say, with repairs.
    Startup,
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
    pub progress: Arc<Progress>,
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
    pub(super) sequel: Sequel,
    /// None after a reload, which leaves the log where it is.
    pub(super) place: Option<Place>,
}

/// How logging goes on.
pub(super) enum Sequel {
    Unchanged,
    Resume {
        appender: Box<Appender>,
        base_bytes: u64,
        earlier_bytes: u64,
    },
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
    claimed: Option<Place>,
}

/// `history` is for a log that has none yet.
pub(super) fn load(catalog: &Catalog, history: HistoryId, request: &Request) -> Result<Loaded> {
    let (disk, layout) = (catalog.disk(), catalog.layout());
    let keyspace = Keyspace::new(request.databases);
    let mut loader = Loader { disk, request, keyspace, counts: Counts::default(), claimed: None };
    let wants_log = request.source == Source::Log || request.source == Source::Startup && request.settings.append_only;
    let files = if wants_log { find::log_files(catalog)? } else { None };
    let end = match &files {
        Some(files) => Some(loader.read_log(files)?),
        None if request.source == Source::Log => return Err(RecoveryError::NoLog(layout.manifest())),
        None => loader.read_rdb_file(&layout.rdb).map(|()| None)?,
    };
    let keeps_expired = end.is_some() || loader.claimed.is_some();
    let (mut sequel, mut place) = (Sequel::Unchanged, None);
    if request.source == Source::Startup {
        remove_temporary_files(catalog);
        let found = end.as_ref().map_or(loader.claimed, |end| Some(end.trail.place(history)));
        let place = place.insert(found.unwrap_or(Place::origin(history)));
        sequel = match files.zip(end) {
            Some((files, end)) => resume::resume(catalog, place, &files, end, request)
                .unwrap_or_else(|failure| Sequel::Replace(failure.to_string())),
            None => go_on_from_rdb(catalog, wants_log),
        };
    }
    loader.keyspace.reset_stats();
    let is_overdue =
        |entry: &&Entry| entry.expiry().is_some_and(|expiry| expiry < request.progress.started().unix_ms());
    let entries = loader.keyspace.tables().filter(|table| keeps_expired && table.expiring() > 0).flat_map(Table::iter);
    loader.counts.overdue = loader.counts.expired + entries.filter(is_overdue).count() as u64;
    Ok(Loaded { keyspace: loader.keyspace, counts: loader.counts, sequel, place })
}

fn go_on_from_rdb(catalog: &Catalog, wants_log: bool) -> Sequel {
    if let Err(error) = catalog.recover() {
        log::warn!("Starting without having tidied the data directory: {error}");
    }
    if wants_log {
        return Sequel::Begin;
    }
    find::warn_of_ignored_log(catalog);
    Sequel::Unchanged
}

fn remove_temporary_files(catalog: &Catalog) {
    let (disk, layout) = (catalog.disk(), catalog.layout());
    let names = disk.list(&layout.dir).unwrap_or_default().into_iter();
    let unclaimed = names.filter(|name| is_export_name(name) || is_download_name(name));
    let temporary = [layout.temp_rdb(), layout.temp_base(), layout.temp_increment()];
    let present = temporary.into_iter().filter(|path| disk.exists(path).unwrap_or(false));
    unclaimed.map(|name| layout.dir.join(name)).chain(present).for_each(|path| disk.discard(&path));
}

impl Loader<'_> {
    fn read_rdb_file(&mut self, path: &Path) -> Result<()> {
        let is_startup = self.request.source == Source::Startup;
        if is_startup && !self.disk.exists(path)? {
            return Ok(());
        }
        let len = self.disk.size(path).doing("look for", path)?.unwrap_or(0);
        self.request.progress.set_total(len);
        // A reload keeps expired keys, so that their removal is logged like any other.
        self.read_rdb(path, len, is_startup)?;
        log::info!("DB loaded from disk: {} keys, and {} that had expired", self.counts.loaded, self.counts.expired);
        Ok(())
    }

    fn read_log(&mut self, files: &LogFiles) -> Result<LogEnd> {
        self.request.progress.set_total(files.parts.iter().map(|part| part.len).sum());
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
        Ok(LogEnd { path: part.path.clone(), len: part.len, summary, is_torn, trail })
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

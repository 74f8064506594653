//! Loading the data set at a start. Nothing on disk changes until all of it has been read and found good.

mod error;
mod find;
mod libraries;
mod progress;
mod rdb;
mod read_ahead;
mod replay;
mod resume;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use error::RecoveryError;
use find::LogFiles;
use perdure_formats::aof::{HistoryId, Start, Summary, Verdict};
use perdure_store::keyspace::Keyspace;
use perdure_store::types::Limits;
pub use progress::Progress;

use super::catalog::Catalog;
use super::log::Appender;
use super::{Settings, is_export_name};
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
}

pub struct Loaded {
    pub(super) keyspace: Keyspace,
    pub(super) counts: Counts,
    pub(super) sequel: Sequel,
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
}

struct Loader<'a> {
    disk: &'a dyn Disk,
    request: &'a Request,
    keyspace: Keyspace,
    counts: Counts,
}

/// `history` is for a log that has none yet.
pub(super) fn load(catalog: &Catalog, history: HistoryId, request: &Request) -> Result<Loaded> {
    let (disk, layout) = (catalog.disk(), catalog.layout());
    let mut loader = Loader { disk, request, keyspace: Keyspace::new(request.databases), counts: Counts::default() };
    let wants_log = request.source == Source::Log || request.source == Source::Startup && request.settings.append_only;
    let files = if wants_log { find::log_files(catalog)? } else { None };
    let end = match &files {
        Some(files) => Some(loader.read_log(files)?),
        None if request.source == Source::Log => return Err(RecoveryError::NoLog(layout.manifest())),
        None => loader.read_rdb_file(&layout.rdb).map(|()| None)?,
    };
    let mut sequel = Sequel::Unchanged;
    if request.source == Source::Startup {
        remove_temporary_files(catalog);
        sequel = match files.zip(end) {
            Some((files, end)) => resume::resume(catalog, history, &files, &end, &request.settings)
                .unwrap_or_else(|failure| Sequel::Replace(failure.to_string())),
            None => go_on_from_rdb(catalog, wants_log),
        };
    }
    loader.keyspace.reset_stats();
    Ok(Loaded { keyspace: loader.keyspace, counts: loader.counts, sequel })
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
    let exports = disk.list(&layout.dir).unwrap_or_default().into_iter().filter(|name| is_export_name(name));
    let temporary = [layout.temp_rdb(), layout.temp_base(), layout.temp_increment()];
    let present = temporary.into_iter().filter(|path| disk.exists(path).unwrap_or(false));
    exports.map(|name| layout.dir.join(name)).chain(present).for_each(|path| disk.discard(&path));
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
        let (mut end, mut offset) = (None, None);
        for (index, part) in files.parts.iter().enumerate() {
            let position = if part.is_base && self.starts_with_rdb(&part.path)? {
                self.read_rdb(&part.path, part.len, false)?
            } else {
                0
            };
            let verdict = self.replay(&part.path, part.len, Start { position, offset })?;
            self.judge(&verdict, &part.path, index + 1 == files.parts.len())?;
            self.request.progress.finish_file(part.len);
            let summary = verdict.summary().clone();
            offset = (!part.is_base).then_some(summary.end_offset);
            end = Some(LogEnd { path: part.path.clone(), len: part.len, summary, is_torn: verdict.damage().is_some() });
        }
        log::info!("DB loaded from append only file: {} keys", self.keyspace.key_count());
        Ok(end.expect("a log has at least one file"))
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

//! Has the server keep its log from an offset on, and learns from it where that log is.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use perdure_api::contract::control::Disk;
use perdure_archive::{LOG_DIR, LOG_NAME};
use perdure_control::client::{Client, ClientError};
use perdure_control::request;
use perdure_formats::aof::{self, Lineage, LogOffset, MAX_LINE_LEN};
use perdure_formats::manifest::{Manifest, manifest_name};
use tokio::time::sleep;

use super::context::TargetContext;
use crate::server::ServerClient;
use crate::volume;

/// A pin outlasts a restart of the sidecar, but not a sidecar that stays away.
const LIFETIME: Duration = Duration::from_secs(120);
/// A full volume can spare no pin. One lasts this long all the same, so that a target that works gets the end of a file.
const GRACE: Duration = Duration::from_secs(10);
const RENEWAL_PERIOD: Duration = Duration::from_secs(2);

/// The log on the server's disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Log {
    /// The oldest offset that it has.
    pub start: LogOffset,
    /// How far it may be shipped. `None` if the server is not there to say: as far as the files go.
    pub end: Option<LogOffset>,
    /// Every batch that was sealed up to then lies before `end`.
    pub through: Option<Timestamp>,
    pub lineage: Lineage,
    /// Oldest first.
    pub files: Vec<LogFile>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogFile {
    pub path: PathBuf,
    /// Of its first command.
    pub offset: LogOffset,
}

/// One target's pin.
pub struct Pin {
    name: String,
    dir: PathBuf,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// It is 0, which keeps whatever there is, until the archive has said what it needs.
    offset: LogOffset,
    /// The server's last answer.
    log: Option<Log>,
    /// Since when it has kept more than the volume can spare.
    excessive_since: Option<Instant>,
}

impl Known {
    fn lifetime(&mut self, measure: impl FnOnce() -> Option<Disk>, now: Instant) -> Duration {
        let kept = self.log.as_ref().map_or(0, |log| kept_bytes(&log.files, self.offset));
        let disk = if kept > 0 { measure() } else { None };
        let is_excessive = !can_spare(kept, disk.map(|disk| disk.free_bytes));
        self.excessive_since = is_excessive.then(|| self.excessive_since.unwrap_or(now));
        let grace = if disk.is_some_and(|disk| disk.full) { GRACE } else { Duration::ZERO };
        if self.excessive_since.is_some_and(|since| now - since >= grace) { Duration::ZERO } else { LIFETIME }
    }
}

impl Pin {
    pub fn new(context: &TargetContext) -> Self {
        let (name, dir) = (format!("backup-{}", context.name()), context.source.site.data_dir.clone());
        Self { name, dir, known: Mutex::default() }
    }

    /// It takes effect at the next renewal.
    pub fn move_to(&self, offset: LogOffset) {
        self.known().offset = offset;
    }

    /// Sets the pin, or lets go of it if it keeps more than the volume can spare.
    pub async fn renew(&self, client: &mut ServerClient) -> Result<Log, ClientError> {
        let (offset, lifetime) = {
            let mut known = self.known();
            (known.offset, known.lifetime(|| volume::measure(&self.dir), Instant::now()))
        };
        let log = self.call(client, offset, lifetime).await;
        if !matches!(log, Err(ClientError::Down(_))) {
            self.known().log = log.as_ref().ok().cloned();
        }
        log
    }

    /// How many bytes lay past the pin when the server last answered.
    pub fn pending_bytes(&self) -> u64 {
        let known = self.known();
        let pending = |log: &Log| Some(log.end?.0.saturating_sub(known.offset.max(log.start).0));
        known.log.as_ref().and_then(pending).unwrap_or(0)
    }

    /// What a server that has stopped left behind: the files that it last named, and those that it began since.
    pub fn remains(&self) -> Option<Log> {
        let mut log = self.known().log.clone()?;
        let log_dir = self.dir.join(LOG_DIR);
        let manifest = Manifest::parse(&fs::read(log_dir.join(manifest_name(LOG_NAME))).ok()?).ok()?;
        log.files.retain(|file| file.path.exists());
        for path in manifest.increments.iter().map(|entry| log_dir.join(&entry.name)) {
            if log.files.iter().all(|file| file.path != path) {
                log.files.extend(first_offset(&path).map(|offset| LogFile { path, offset }));
            }
        }
        log.files.sort_by_key(|file| file.offset);
        Some(Log { start: log.files.first()?.offset, end: None, through: None, ..log })
    }

    async fn call(&self, client: &mut ServerClient, offset: LogOffset, lifetime: Duration) -> Result<Log, ClientError> {
        let report = client.request(request::Pin { name: &self.name, offset, lifetime }).await?;
        let files = report.files.iter().map(|file| LogFile { path: self.dir.join(&file.path), offset: file.offset });
        let through = Timestamp::UNIX_EPOCH.checked_add(report.through).ok().filter(|_| !report.through.is_zero());
        Ok(Log { start: report.start, end: Some(report.end), through, files: files.collect(), lineage: report.lineage })
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The log as it is now, with no pin on it.
pub async fn describe(context: &TargetContext) -> Result<Log, ClientError> {
    let glance = Pin { name: format!("glance-{}", context.name()), ..Pin::new(context) };
    glance.call(&mut ServerClient::new(context.source.access.clone()), LogOffset(0), Duration::ZERO).await
}

/// Renews the pin beside the uploads, which may hang, or wait longer than a pin lasts.
pub async fn keep(context: &TargetContext, pin: Arc<Pin>) -> std::convert::Infallible {
    let (mut client, mut changes, mut held) =
        (ServerClient::new(context.source.access.clone()), context.watch_changes(), false);
    loop {
        let wanted = context.target().is_some_and(|target| target.continuous.is_some());
        // Shipping makes the same call, and reports its errors.
        if wanted {
            held |= pin.renew(&mut client).await.is_ok();
            let pending = pin.pending_bytes();
            context
                .state
                .send_modify(|state| state.shipping.iter_mut().for_each(|state| state.pending_bytes = pending));
        } else if std::mem::take(&mut held) {
            // It expires anyway.
            let _ = pin.call(&mut client, LogOffset(0), Duration::ZERO).await;
            *pin.known() = Known::default();
        }
        tokio::select! {
            () = sleep(RENEWAL_PERIOD), if wanted => {}
            _ = changes.next() => {}
        }
    }
}

/// The size of the files that a pin may be keeping: those from the one that holds its offset on, but for the last.
fn kept_bytes(files: &[LogFile], offset: LogOffset) -> u64 {
    let first = files.iter().rfind(|file| file.offset <= offset).or(files.first());
    first.zip(files.last()).map_or(0, |(first, last)| last.offset.0.saturating_sub(first.offset.0))
}

/// A pin may use a third of the room that there would be without it.
fn can_spare(kept_bytes: u64, free_bytes: Option<u64>) -> bool {
    free_bytes.is_none_or(|free| kept_bytes <= free / 2)
}

fn first_offset(path: &Path) -> Option<LogOffset> {
    let mut line = Vec::new();
    BufReader::new(File::open(path).ok()?.take(MAX_LINE_LEN as u64)).read_until(b'\n', &mut line).ok()?;
    if let aof::Line::Header(header) = aof::Line::parse(&line) { Some(header.offset) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_is_charged_for_whole_files_but_never_for_the_one_being_written() {
        let files = [100, 400, 1000].map(|offset| LogFile { path: PathBuf::new(), offset: LogOffset(offset) });
        let kept = [0, 100, 399, 400, 999, 1000, 5000].map(|offset| kept_bytes(&files, LogOffset(offset)));
        assert_eq!(kept, [900, 900, 900, 600, 600, 0, 0]);
        assert_eq!(kept_bytes(&[], LogOffset(7)), 0);
    }

    #[test]
    fn a_pin_on_a_full_volume_lets_go_once_the_target_has_had_time_to_catch_up() {
        let files = [0, 1000].map(|offset| LogFile { path: PathBuf::new(), offset: LogOffset(offset) }).into();
        let lineage = Lineage::root(aof::HistoryId([0; 20]));
        let log = Log { start: LogOffset(0), end: None, through: None, lineage, files };
        let (mut known, start) = (Known { log: Some(log), ..Known::default() }, Instant::now());
        let full = || Some(Disk { full: true, ..Disk::default() });
        let lifetimes = [Duration::ZERO, GRACE / 2, GRACE].map(|age| known.lifetime(full, start + age));
        assert_eq!(lifetimes, [LIFETIME, LIFETIME, Duration::ZERO]);
        known.offset = LogOffset(1000);
        assert_eq!(known.lifetime(full, start + GRACE), LIFETIME);
    }

    #[test]
    fn a_pin_leaves_two_thirds_of_the_room() {
        assert!(can_spare(300, Some(600)) && !can_spare(301, Some(599)));
    }
}

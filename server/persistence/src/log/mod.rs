//! The log as the keyspace's thread sees it: what is written, what is synced, and so which replies may leave.
//!
//! One step at a time is with the log lane. Effects that are made meanwhile wait in a queue, and go out together in
//! the next write and sync. That is the group commit, and the next batch executes while this one syncs.

mod appender;
mod backlog;
mod increment;
mod lag;
mod steps;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use appender::{Appender, Tip};
use appender::{Batch, Step};
use backlog::Backlog;
pub use increment::Increment;
use lag::Lag;
use perdure_formats::aof::{Lineage, LogOffset};
use perdure_store::journal::{Effects, Journal};

pub use steps::{LogReport, Pace, RewriteEvent};

use crate::clock::Now;
use crate::manifest::ManifestStore;
use crate::position::LogPosition;
use crate::settings::Fsync;

/// Under `everysec`, writers wait while a write this old is unsynced.
const MAX_LAG: Duration = Duration::from_secs(1);
/// Writers wait while this many bytes are unwritten.
const MAX_UNWRITTEN: u64 = 16 << 20;
/// Larger buffers are not kept for reuse.
const SPARE_MAX: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogState {
    Off,
    /// There is no file to append to until a rewrite begins one.
    Wanted,
    /// Appends go to a file that no manifest lists until its base is written.
    Building,
    On,
}

pub struct Log {
    state: LogState,
    generation: u64,
    lineage: Arc<Lineage>,
    /// The database that a primary's stream has selected at `collected`.
    db: Option<usize>,
    backlog: Option<Backlog>,
    appender: Arc<Mutex<Option<Appender>>>,
    tip: Option<Tip>,
    queue: VecDeque<Step>,
    spare: Vec<Effects>,
    is_stepping: bool,
    /// The step with the lane is the one that follows a cut.
    is_rotating: bool,
    is_syncing: bool,
    /// When the last step began, and when one last ended.
    step_began: Duration,
    stepped_at: Duration,
    /// The end of all that was taken from the journal.
    collected: LogOffset,
    synced: LogOffset,
    released: LogOffset,
    /// Somebody waits for a sync up to here.
    sync_wanted: LogOffset,
    lag: Lag,
    /// How many syncs came so late under `everysec` that writers had to wait.
    delayed_syncs: u64,
    was_late: bool,
    /// The last append failed, and is being retried.
    write_error: Option<String>,
    /// Only a new log makes writes durable again.
    breakage: Option<String>,
    /// The size of the log's files before the current increment.
    earlier_bytes: u64,
}

impl Log {
    pub fn new(position: LogPosition) -> Self {
        Self {
            state: LogState::Off,
            generation: 0,
            lineage: position.lineage,
            db: position.db,
            backlog: None,
            appender: Arc::default(),
            tip: None,
            queue: VecDeque::new(),
            spare: Vec::new(),
            is_stepping: false,
            is_rotating: false,
            is_syncing: false,
            step_began: Duration::ZERO,
            stepped_at: Duration::ZERO,
            collected: position.offset,
            synced: LogOffset(0),
            released: position.offset,
            sync_wanted: LogOffset(0),
            lag: Lag::default(),
            delayed_syncs: 0,
            was_late: false,
            write_error: None,
            breakage: None,
            earlier_bytes: 0,
        }
    }

    /// A log that goes on in the files that were loaded.
    pub fn resume(appender: Appender, position: LogPosition, earlier_bytes: u64) -> Self {
        Self {
            state: LogState::On,
            synced: position.offset,
            tip: Some(appender.tip()),
            appender: Arc::new(Mutex::new(Some(appender))),
            earlier_bytes,
            ..Self::new(position)
        }
    }

    pub fn state(&self) -> LogState {
        self.state
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// For what is collected from now on.
    pub fn set_lineage(&mut self, lineage: Arc<Lineage>) {
        self.lineage = lineage;
    }

    pub fn position(&self, journal: &Journal) -> LogPosition {
        LogPosition { lineage: Arc::clone(&self.lineage), offset: self.end(journal), db: self.db }
    }

    #[inline]
    pub fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    /// The first of the released bytes from this offset on. None if they are no longer in memory.
    #[inline]
    pub fn recent(&self, from: LogOffset) -> Option<&[u8]> {
        self.backlog()?.read(from, self.released)
    }

    pub fn keep_backlog(&mut self) {
        self.backlog.get_or_insert_with(|| Backlog::new(self.collected));
    }

    /// Keeps the latest `bytes`, all from `needed` on, and all that is not released.
    pub fn trim_backlog(&mut self, bytes: u64, needed: Option<LogOffset>) {
        let from = LogOffset(self.collected.0.saturating_sub(bytes)).min(self.released);
        if let Some(backlog) = &mut self.backlog {
            backlog.trim(needed.map_or(from, |needed| needed.min(from)));
        }
    }

    /// The offset after the last effect.
    #[inline]
    pub fn end(&self, journal: &Journal) -> LogOffset {
        self.collected + journal.len() as u64
    }

    /// Writes up to here may be acknowledged.
    #[inline]
    pub fn released(&self) -> LogOffset {
        self.released
    }

    /// Writes up to here survive a power cut.
    pub fn durable(&self) -> Option<LogOffset> {
        (self.state == LogState::On).then_some(self.synced)
    }

    /// Why writes cannot be logged now.
    #[inline]
    pub fn failure(&self) -> Option<&str> {
        self.breakage.as_deref().or(self.write_error.as_deref())
    }

    /// Why the last append failed, while it is being retried.
    pub fn write_error(&self) -> Option<&str> {
        self.write_error.as_deref()
    }

    pub fn size(&self) -> u64 {
        self.earlier_bytes + self.tip.as_ref().map_or(0, |tip| tip.len)
    }

    pub fn unwritten(&self) -> u64 {
        self.tip.as_ref().map_or(0, |tip| self.collected.0.saturating_sub(tip.written.0))
    }

    pub fn written(&self) -> LogOffset {
        LogOffset(self.collected.0 - self.unwritten())
    }

    /// A growing buffer is up to twice as large as its content.
    pub fn buffered_bytes(&self) -> usize {
        let spare: usize = self.spare.iter().map(|effects| effects.bytes.capacity()).sum();
        2 * self.unwritten() as usize + spare + self.backlog.as_ref().map_or(0, Backlog::memory)
    }

    pub fn is_syncing(&self) -> bool {
        self.is_syncing
    }

    /// How long the last step took. Zero while another runs.
    pub fn step_time(&self) -> Duration {
        self.stepped_at.saturating_sub(self.step_began)
    }

    pub fn delayed_syncs(&self) -> u64 {
        self.delayed_syncs
    }

    /// The age of the oldest write that is not synced.
    pub fn lag(&self, now: Now) -> Duration {
        self.lag.oldest().map_or(Duration::ZERO, |oldest| now.since(oldest))
    }

    /// Whether the disk is so far behind that another write would break a promise or a bound.
    #[inline]
    pub fn is_behind(&self, fsync: Fsync, now: Now) -> bool {
        self.unwritten() > MAX_UNWRITTEN || fsync == Fsync::EverySecond && self.lag(now) >= MAX_LAG
    }

    /// Whether all is written, synced and sealed that can be.
    pub fn is_settled(&self) -> bool {
        let is_synced = self.tip.as_ref().is_none_or(|tip| tip.written <= self.synced);
        let is_written = self.queue.is_empty() && self.tip.as_ref().is_none_or(|tip| !tip.wants_seal);
        !self.is_stepping && !self.is_syncing && is_synced && (is_written || self.write_error.is_some())
    }

    pub fn want_sync(&mut self, offset: LogOffset) {
        self.sync_wanted = self.sync_wanted.max(offset);
    }

    /// Asks for a log, which the next rewrite begins.
    pub fn switch_on(&mut self) {
        if self.state == LogState::Off {
            self.state = LogState::Wanted;
        }
    }

    pub fn switch_off(&mut self, journal: &mut Journal, now: Now) {
        self.collect(journal, now);
        if self.failure().is_some() {
            self.reset();
        } else {
            self.queue.retain(|step| !matches!(step, Step::Rotate(_)));
            self.queue.push_back(Step::Close);
        }
        (self.state, self.breakage) = (LogState::Off, None);
    }

    /// Gives up the current file: writes are refused until a rewrite has made a new log.
    pub fn break_down(&mut self, cause: String) {
        if self.state == LogState::Off {
            return self.reset();
        }
        if self.breakage.is_none() {
            log::error!("Refusing writes until the log has been written anew: {cause}");
        }
        self.reset();
        (self.state, self.breakage) = (LogState::Wanted, Some(cause));
    }

    fn reset(&mut self) {
        self.generation += 1;
        self.queue = [Step::Close].into();
        (self.tip, self.write_error, self.lag) = (None, None, Lag::default());
    }

    /// Whether a rewrite may start: appends work, and news of an earlier cut cannot be taken for its own.
    pub fn can_cut(&self) -> bool {
        self.write_error.is_none() && !self.is_rotating && !self.queue.iter().any(Step::follows_cut)
    }

    /// Marks the cut of a rewrite: what follows goes to a new increment.
    pub fn cut(&mut self, manifests: &ManifestStore, position: LogPosition, supersede: bool) {
        if self.state == LogState::On {
            self.queue.push_back(Step::Rotate(position));
        } else {
            self.queue.push_back(Step::Begin { manifests: manifests.clone(), position, supersede });
            if self.state == LogState::Wanted {
                self.state = LogState::Building;
            }
        }
    }

    /// The manifest now lists a new base of this size, and the increment after it.
    pub fn rewrite_succeeded(&mut self, base_bytes: u64) {
        self.earlier_bytes = base_bytes;
        match self.state {
            LogState::Building => {
                self.state = LogState::On;
                if self.breakage.take().is_some() {
                    log::warn!("The log has been written anew; accepting writes again");
                }
            }
            LogState::Off => self.queue.push_back(Step::Close),
            LogState::Wanted | LogState::On => {}
        }
    }

    pub fn rewrite_failed(&mut self) {
        self.queue.retain(|step| !matches!(step, Step::Rotate(_)));
        match self.state {
            LogState::Building => {
                self.reset();
                self.state = LogState::Wanted;
            }
            LogState::Off => self.queue.push_back(Step::Close),
            LogState::Wanted | LogState::On => {}
        }
    }

    /// Collects the journal, so that a snapshot can be taken here and the stream read from here on.
    pub fn break_stream(&mut self, journal: &mut Journal, now: Now) -> LogPosition {
        self.collect(journal, now);
        journal.restart();
        self.position(journal)
    }

    /// Takes the journal's effects, as one batch of this time.
    pub fn collect(&mut self, journal: &mut Journal, now: Now) {
        if !journal.is_empty() {
            let effects = journal.take(self.spare.pop().unwrap_or_default());
            self.db = None;
            self.add(effects, now);
        }
    }

    pub fn blank_effects(&mut self) -> Effects {
        let mut effects = self.spare.pop().unwrap_or_default();
        effects.bytes.clear();
        effects.flushes.clear();
        effects
    }

    /// Takes a primary's effects, as one batch of this time.
    pub fn relay(&mut self, effects: Effects, db: usize, now: Now) {
        if effects.bytes.is_empty() {
            return self.recycle(effects);
        }
        self.db = Some(db);
        self.add(effects, now);
    }

    fn add(&mut self, effects: Effects, now: Now) {
        self.collected += effects.bytes.len() as u64;
        if let Some(backlog) = &mut self.backlog {
            backlog.push(&effects.bytes);
        }
        if matches!(self.state, LogState::Off | LogState::Wanted) {
            return self.recycle(effects);
        }
        self.lag.add(self.collected, now.monotonic);
        let batch = Batch { effects, time_ms: now.unix_ms().max(0) as u64, lineage: Arc::clone(&self.lineage) };
        match self.queue.back_mut() {
            Some(Step::Append(batches)) => batches.push(batch),
            _ => self.queue.push_back(Step::Append(vec![batch])),
        }
    }

    fn recycle(&mut self, effects: Effects) {
        if self.spare.len() < 4 && effects.bytes.capacity() <= SPARE_MAX {
            self.spare.push(effects);
        }
    }
}

//! Handing the log's work to the lanes, and taking in what they report.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use perdure_formats::aof::LogOffset;

use super::appender::{self, Appender, Batch, Options, Outcome, Step, Tip};
use super::lag::Lag;
use super::{Log, LogState, MAX_LAG};
use crate::clock::Now;
use crate::disk::DiskError;
use crate::lanes::{Lane, Lanes};
use crate::manifest::AfterBase;
use crate::settings::Fsync;

/// Under `everysec`, a sync starts once a write is this old. That leaves the disk time to keep the promise.
const SYNC_AFTER: Duration = Duration::from_millis(400);
/// The pause before a failed write is tried again, and before an idle log is sealed.
const PAUSE: Duration = Duration::from_millis(100);
/// A larger append always goes to the lane.
const QUICK_BYTES: u64 = 256 << 10;

/// What the log's work goes by.
#[derive(Clone, Copy)]
pub struct Pace {
    pub fsync: Fsync,
    pub timestamps: bool,
    /// Sync and seal at once.
    pub hurry: bool,
    /// A snapshot is being written.
    pub is_disk_shared: bool,
    /// More writes are about to come.
    pub holds_appends: bool,
}

/// What a lane reports to the log.
pub struct LogReport {
    /// Reports from before a reset are void.
    generation: u64,
    event: Event,
}

enum Event {
    Stepped(Outcome, Option<Tip>),
    Synced(Result<LogOffset, DiskError>),
}

/// What a running rewrite must know.
pub enum RewriteEvent {
    /// The increment that follows the cut exists.
    Rotated(AfterBase),
    RewriteFailed(String),
}

impl Log {
    /// Hands out the work that is due. Returns the report of an append that was done on the spot.
    pub fn drive(&mut self, lanes: &impl Lanes<LogReport>, pace: Pace, now: Now) -> Option<LogReport> {
        let Pace { fsync, timestamps, hurry, is_disk_shared, holds_appends } = pace;
        let is_rested = now.since(self.stepped_at) >= PAUSE;
        if !self.is_stepping && !holds_appends && (self.write_error.is_none() || is_rested) {
            let wants_seal = self.tip.as_ref().is_some_and(|tip| tip.wants_seal && tip.written <= self.synced);
            let seal = || (wants_seal && (is_rested || hurry)).then(|| Step::Append(Vec::new()));
            if let Some(step) = self.queue.pop_front().or_else(seal) {
                let time_ms = now.unix_ms().max(0) as u64;
                self.step_began = now.monotonic;
                // A write is quick unless it is large, or gets in the way of other work on the disk.
                let is_disk_idle = !self.is_syncing && !is_disk_shared && self.write_error.is_none();
                let is_small = matches!(step, Step::Append(_)) && self.unwritten() <= QUICK_BYTES;
                let job = self.job(step, Options { sync: fsync == Fsync::Always, timestamps, time_ms });
                if fsync == Fsync::Always || !is_disk_idle || !is_small {
                    lanes.run(Lane::Log, job);
                } else if let report @ Some(_) = lanes.try_run_here(Lane::Log, job) {
                    return report;
                }
            }
        }
        let is_due = match fsync {
            Fsync::Always => !self.is_stepping,
            Fsync::EverySecond => self.lag(now) >= SYNC_AFTER,
            Fsync::No => false,
        };
        if let Some(tip) = self.tip.as_ref().filter(|tip| !self.is_syncing && tip.written > self.synced)
            && (is_due || hurry || self.sync_wanted > self.synced)
        {
            let (increment, written, generation) = (Arc::clone(&tip.increment), tip.written, self.generation);
            let sync =
                move || LogReport { generation, event: Event::Synced(increment.sync(written).map(|()| written)) };
            self.is_syncing = true;
            lanes.run(Lane::Sync, sync);
        }
        let is_late = fsync == Fsync::EverySecond && self.lag(now) >= MAX_LAG;
        self.delayed_syncs += u64::from(is_late && !self.was_late);
        self.was_late = is_late;
        self.release(fsync);
        None
    }

    fn job(&mut self, step: Step, options: Options) -> impl FnOnce() -> LogReport + Send + use<> {
        self.is_stepping = true;
        self.is_rotating = step.follows_cut();
        let (appender, generation) = (Arc::clone(&self.appender), self.generation);
        move || {
            let mut appender = appender.lock().unwrap_or_else(PoisonError::into_inner);
            let outcome = appender::run(&mut appender, step, options);
            LogReport { generation, event: Event::Stepped(outcome, appender.as_ref().map(Appender::tip)) }
        }
    }

    fn release(&mut self, fsync: Fsync) {
        let is_unlogged = matches!(self.state, LogState::Off | LogState::Wanted);
        let safe = match &self.tip {
            _ if self.breakage.is_some() => return,
            _ if is_unlogged && self.queue.is_empty() && !self.is_stepping => self.collected,
            Some(_) if fsync == Fsync::Always => self.synced,
            Some(tip) => tip.written,
            None => return,
        };
        self.released = self.released.max(safe);
    }

    pub fn report(&mut self, report: LogReport, now: Now) -> Option<RewriteEvent> {
        match report.event {
            Event::Stepped(..) => (self.is_stepping, self.is_rotating, self.stepped_at) = (false, false, now.monotonic),
            Event::Synced(_) => self.is_syncing = false,
        }
        if report.generation != self.generation {
            return None;
        }
        match report.event {
            Event::Stepped(outcome, tip) => {
                self.move_tip(tip);
                self.stepped(outcome)
            }
            Event::Synced(Ok(offset)) => {
                self.record_synced(offset);
                None
            }
            Event::Synced(Err(error)) => self.stepped(Outcome::Broken(error)),
        }
    }

    fn move_tip(&mut self, tip: Option<Tip>) {
        if let Some(new) = &tip {
            self.record_synced(new.increment.synced());
            let old = self.tip.as_ref().filter(|old| !Arc::ptr_eq(&old.increment, &new.increment));
            self.earlier_bytes += old.map_or(0, |old| old.len);
        }
        self.tip = tip;
    }

    fn record_synced(&mut self, offset: LogOffset) {
        self.synced = self.synced.max(offset);
        self.lag.settle(self.synced);
    }

    fn stepped(&mut self, outcome: Outcome) -> Option<RewriteEvent> {
        match outcome {
            Outcome::Appended(batches) => {
                if self.write_error.take().is_some() {
                    log::warn!("The log can be written again; accepting writes");
                }
                batches.into_iter().for_each(|batch| self.recycle(batch.effects));
                None
            }
            Outcome::NotAppended(batches, error) => self.append_failed(batches, error.to_string()),
            Outcome::Rotated(after_base) => Some(RewriteEvent::Rotated(after_base)),
            Outcome::NotRotated(error) => Some(RewriteEvent::RewriteFailed(error.to_string())),
            Outcome::Closed => {
                if !matches!(self.state, LogState::Building) {
                    self.lag = Lag::default();
                }
                None
            }
            Outcome::Broken(error) => {
                self.break_down(error.to_string());
                Some(RewriteEvent::RewriteFailed(error.to_string()))
            }
        }
    }

    fn append_failed(&mut self, batches: Vec<Batch>, error: String) -> Option<RewriteEvent> {
        if batches.is_empty() {
            // The idle seal is a nicety: go without.
            if let Some(tip) = &mut self.tip {
                tip.wants_seal = false;
            }
            return None;
        }
        // A rewrite that waits behind this write would hold on to the room that the write needs.
        let is_rewrite_waiting = self.queue.iter().any(Step::follows_cut);
        if self.queue.iter().any(|step| matches!(step, Step::Close)) {
            log::warn!("The end of the log that was switched off is lost: {error}");
            self.reset();
        } else {
            if self.write_error.is_none() {
                log::error!("Refusing writes until the log can be written again: {error}");
            }
            self.queue.push_front(Step::Append(batches));
            self.write_error = Some(error.clone());
        }
        is_rewrite_waiting.then_some(RewriteEvent::RewriteFailed(error))
    }
}

//! Watching the room on the disk, so that deletes can still be logged when it is full, and a rewrite then frees it.

mod budget;

use std::time::Duration;

use budget::Budget;
use perdure_formats::aof::LogOffset;
use perdure_store::keyspace::Keyspace;

use super::{LogState, PersistContext, Persistence, Purpose, Report, report};
use crate::workers::{Job, Lane};

const NEVER: LogOffset = LogOffset(u64::MAX);
/// The disk is measured this often, and ten times as often if writes may add less than [`TIGHT_BYTES`].
const PERIOD: Duration = Duration::from_secs(1);
const TIGHT_BYTES: u64 = 1 << 30;
/// A disk that a failing snapshot has filled has room again sooner than this.
const FULL_TIMEOUT: Duration = Duration::from_secs(1);
/// Each attempt leaves a new increment, so a stream brings at least this much between two.
const LEAST_STEP_BYTES: u64 = 32 << 10;

pub struct Measurement {
    /// None if the disk's size is unknown, or the settings want no reserve.
    budget: Option<Budget>,
    held: u64,
    /// The log was on the disk at least up to here.
    written: LogOffset,
    had_snapshot: bool,
}

pub(super) struct Space {
    /// How far the log may go with writes that add data, and with others.
    growth_until: LogOffset,
    removals_until: LogOffset,
    /// The log may have grown while the disk was measured, so the true limit of growth can be as late as this.
    growth_at_most: LogOffset,
    full_since: Option<Duration>,
    held: u64,
    is_measuring: bool,
    /// The next measurement is due at this time or this offset.
    due: (Duration, LogOffset),
    last_attempt: Option<Attempt>,
    /// A primary's stream waits for an attempt.
    pub(super) is_attempt_awaited: bool,
}

/// A rewrite that was started to make room.
#[derive(Clone, Copy)]
struct Attempt {
    /// How many came before it since the disk became full.
    number: u32,
    keys: usize,
    changes: u64,
    /// A primary's stream goes this far before the next.
    good_until: LogOffset,
}

impl Default for Space {
    fn default() -> Self {
        Self {
            growth_until: NEVER,
            removals_until: NEVER,
            growth_at_most: NEVER,
            full_since: None,
            held: 0,
            is_measuring: false,
            due: (Duration::ZERO, NEVER),
            last_attempt: None,
            is_attempt_awaited: false,
        }
    }
}

impl Persistence {
    /// Whether writes that add data are refused, to keep room for the log of deletes.
    pub fn is_disk_full(&self) -> bool {
        self.space.full_since.is_some() && self.log.state() != LogState::Off
    }

    /// Whether the log has room for a request of this size that adds data.
    #[inline]
    pub fn has_room_to_grow(&self, keyspace: &Keyspace, bytes: usize) -> bool {
        self.end(keyspace) + (bytes as u64) < self.space.growth_until || self.log.state() == LogState::Off
    }

    /// Whether only another measurement can tell if such a request fits. If so, one is taken at once.
    #[inline]
    pub fn awaits_measurement(&mut self, keyspace: &Keyspace, bytes: usize) -> bool {
        let is_unsure = !self.has_room_to_grow(keyspace, bytes)
            && self.end(keyspace) + (bytes as u64) < self.space.growth_at_most
            && self.log.failure().is_none();
        if is_unsure {
            self.space.due.0 = Duration::ZERO;
        }
        is_unsure
    }

    /// Whether it has room for one that adds none. What is left after that is for a flush and its rewrite.
    #[inline]
    pub fn has_room_to_remove(&self, keyspace: &Keyspace, bytes: usize) -> bool {
        self.end(keyspace) + (bytes as u64) < self.space.removals_until || self.log.state() == LogState::Off
    }

    pub(super) fn reserve_bytes(&self) -> u64 {
        self.space.held
    }

    pub(super) fn poll_space(&mut self, context: &PersistContext) {
        if self.space.is_measuring || self.is_winding_down {
            return;
        }
        let (time, offset) = self.space.due;
        if self.reserve.take_was_drawn_on() || context.now.monotonic >= time || self.end(context.keyspace) >= offset {
            let job = self.measuring(context);
            self.workers.submit(Lane::Cleanup, job);
        }
    }

    /// The reserve takes back what a snapshot has drawn, before another program does.
    pub(super) fn record_snapshot_gone(&mut self) {
        if self.space.removals_until != NEVER {
            self.space.due.0 = Duration::ZERO;
        }
    }

    /// After a load or a change of directory, so that no write comes before the first measurement.
    pub(super) fn measure_now(&mut self, context: &PersistContext) {
        let job = self.measuring(context);
        if let Some(Report::Space(measurement)) = self.workers.try_here(Lane::Cleanup, job) {
            self.space_report(measurement, context);
        }
    }

    fn measuring(&mut self, context: &PersistContext) -> Job {
        self.space.is_measuring = true;
        let (settings, reserve, manifests) = (context.settings, self.reserve.clone(), self.manifests.clone());
        let most = if settings.append_only || !settings.save_points.is_empty() { settings.max_reserve } else { 0 };
        let (log_bytes, written, had_snapshot) = (self.log.size(), self.log.written(), self.running.is_some());
        report(move || {
            let (layout, mut budget) = (manifests.layout(), None);
            let file_bytes = log_bytes + manifests.disk().size(&layout.rdb).ok().flatten().unwrap_or(0);
            let held = reserve.adjust(layout.reserve(), |held, volume| {
                budget = volume.filter(|_| most > 0).map(|volume| Budget::of(volume, held, file_bytes, most));
                budget.map_or((0, 0), |budget| (budget.to_hold(held), budget.kept_for_log()))
            });
            Report::Space(Measurement { budget, held, written, had_snapshot })
        })
    }

    pub fn space_report(&mut self, measurement: Measurement, context: &PersistContext) {
        let Measurement { budget, held, written, had_snapshot } = measurement;
        let (end, now) = (self.end(context.keyspace), context.now);
        let (was_full, space) = (self.is_disk_full(), &mut self.space);
        (space.is_measuring, space.held) = (false, held);
        let [growth, mut removals] =
            budget.map_or([u64::MAX; 2], |budget| [budget.for_growth(), budget.for_removals()]);
        let after = |bytes: u64| LogOffset(written.0.saturating_add(bytes));
        // A snapshot that takes too much fails and gives it all back, so it is no reason to refuse a delete.
        if (had_snapshot || self.running.is_some()) && space.removals_until != NEVER {
            removals = removals.max(space.removals_until.0.saturating_sub(written.0));
        }
        (space.growth_until, space.removals_until) = (after(growth), after(removals));
        space.growth_at_most = if growth > 0 { LogOffset(end.0.saturating_add(growth)) } else { written };
        // Offsets leave out the seals, which may be several times as long as small commands.
        let step = if growth > 0 { growth } else { removals } / 8;
        let offset =
            if self.log.state() == LogState::Off { NEVER } else { after(self.log.unwritten() + step.max(1024)) };
        space.due = (now.monotonic + if growth < TIGHT_BYTES { PERIOD / 10 } else { PERIOD }, offset);
        space.full_since = (growth == 0).then(|| space.full_since.unwrap_or(now.monotonic));
        space.last_attempt = space.last_attempt.filter(|_| growth == 0);
        match (was_full, self.is_disk_full()) {
            (false, true) => log::error!("The disk is full. Refusing writes that add data; deletes are still accepted"),
            (true, false) => log::warn!("The disk has room again; accepting writes"),
            _ => {}
        }
    }

    /// Call before a replica logs so many more bytes. If its disk is full, it may have to wait for a rewrite first.
    ///
    /// A primary that has freed its own room sends new data, which would take the room that this rewrite needs.
    #[inline]
    pub fn expect_stream(&mut self, keyspace: &Keyspace, bytes: usize) {
        if self.space.full_since.is_some() && self.log.state() == LogState::On {
            let end = self.end(keyspace) + bytes as u64;
            let is_outdated = |last: Attempt| last.changes != keyspace.change_count() && end > last.good_until;
            self.space.is_attempt_awaited |= self.space.last_attempt.is_none_or(is_outdated);
        }
    }

    /// Tries a rewrite on a full disk, whatever holds others back, and again as data is deleted.
    ///
    /// Only trying shows whether the data fits. It costs no more writing than there is room, and is no failure if not.
    pub(super) fn request_room(&mut self, context: &PersistContext) {
        let is_awaited = std::mem::take(&mut self.space.is_attempt_awaited);
        let Some(since) = self.space.full_since else { return };
        let (last, changes) = (self.space.last_attempt, context.keyspace.change_count());
        if self.log.state() != LogState::On || !self.log.can_cut() || last.is_some_and(|last| last.changes == changes) {
            return;
        }
        let (keys, rested) = (context.keyspace.key_count(), context.now.since(self.rewrites.ended_at).as_secs());
        let is_due = last.is_none_or(|last| 2 * keys < last.keys || rested >= 1 << last.number.min(6));
        if is_awaited || is_due && context.now.since(since) >= FULL_TIMEOUT {
            let (number, end) = (last.map_or(0, |last| last.number + 1), self.end(context.keyspace));
            let good_until = end + (self.space.removals_until.0.saturating_sub(end.0) / 16).max(LEAST_STEP_BYTES);
            self.space.last_attempt = Some(Attempt { number, keys, changes, good_until });
            self.space.is_attempt_awaited = is_awaited;
            self.request_attended(Purpose::Rewrite);
        }
    }
}

//! Watching the room on the disk, so that deletes can still be logged when it is full, and a rewrite then frees it.

mod budget;

use std::time::Duration;

use budget::Budget;
use perdure_formats::aof::LogOffset;
use perdure_store::keyspace::Keyspace;

use crate::clock::Now;
use crate::context::PersistContext;
use crate::disk::Reserve;
use crate::log::{Log, LogState};
use crate::manifest::ManifestStore;
use crate::settings::Settings;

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

pub(super) struct DiskSpace {
    reserve: Reserve,
    /// How far the log may go with writes that add data, and with others.
    growth_until: LogOffset,
    removals_until: LogOffset,
    /// The log may have grown while the disk was measured, so the true limit of growth can be as late as this.
    growth_at_most: LogOffset,
    full_since: Option<Duration>,
    held: u64,
    is_measuring: bool,
    /// The next measurement is due at this time or this offset.
    due_at: Duration,
    due_offset: LogOffset,
    last_attempt: Option<Attempt>,
    /// A primary's stream waits for an attempt.
    is_attempt_awaited: bool,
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

impl DiskSpace {
    pub fn new(reserve: Reserve) -> Self {
        Self {
            reserve,
            growth_until: NEVER,
            removals_until: NEVER,
            growth_at_most: NEVER,
            full_since: None,
            held: 0,
            is_measuring: false,
            due_at: Duration::ZERO,
            due_offset: NEVER,
            last_attempt: None,
            is_attempt_awaited: false,
        }
    }

    /// The disk, as all of persistence uses it.
    pub fn disk(&self) -> &Reserve {
        &self.reserve
    }

    pub fn reserve_bytes(&self) -> u64 {
        self.held
    }

    pub fn is_full(&self, log: &Log) -> bool {
        self.full_since.is_some() && log.state() != LogState::Off
    }

    #[inline]
    pub fn growth_until(&self) -> LogOffset {
        self.growth_until
    }

    #[inline]
    pub fn removals_until(&self) -> LogOffset {
        self.removals_until
    }

    #[inline]
    pub fn is_attempt_awaited(&self) -> bool {
        self.is_attempt_awaited
    }

    /// Whether only another measurement can tell if the log may grow to here. If so, one is due at once.
    #[inline]
    pub fn is_unsure_of(&mut self, end: LogOffset) -> bool {
        let is_unsure = (self.growth_until..self.growth_at_most).contains(&end);
        if is_unsure {
            self.due_at = Duration::ZERO;
        }
        is_unsure
    }

    /// Returns whether a measurement must begin now that the log ends here.
    pub fn poll(&self, end: LogOffset, now: Now) -> bool {
        !self.is_measuring
            && (self.reserve.take_was_drawn_on() || now.monotonic >= self.due_at || end >= self.due_offset)
    }

    /// The reserve takes back what a snapshot has drawn, before another program does.
    pub fn record_snapshot_gone(&mut self) {
        if self.removals_until != NEVER {
            self.due_at = Duration::ZERO;
        }
    }

    /// Returns the job whose result goes to [`DiskSpace::report`].
    pub fn begin_measuring(
        &mut self,
        log: &Log,
        manifests: &ManifestStore,
        had_snapshot: bool,
        settings: &Settings,
    ) -> impl FnOnce() -> Measurement + Send + use<> {
        self.is_measuring = true;
        let (reserve, manifests) = (self.reserve.clone(), manifests.clone());
        let most = if settings.append_only || !settings.save_points.is_empty() { settings.max_reserve } else { 0 };
        let (log_bytes, written) = (log.size(), log.written());
        move || {
            let (layout, mut budget) = (manifests.layout(), None);
            let file_bytes = log_bytes + manifests.disk().size(&layout.rdb).ok().flatten().unwrap_or(0);
            let held = reserve.adjust(layout.reserve(), |held, volume| {
                budget = volume.filter(|_| most > 0).map(|volume| Budget::of(volume, held, file_bytes, most));
                budget.map_or((0, 0), |budget| (budget.to_hold(held), budget.kept_for_log()))
            });
            Measurement { budget, held, written, had_snapshot }
        }
    }

    pub fn report(&mut self, measurement: Measurement, log: &Log, has_snapshot: bool, context: &PersistContext) {
        let (end, now) = (log.end(context.keyspace.journal()), context.now);
        let Measurement { budget, held, written, had_snapshot } = measurement;
        let was_full = self.is_full(log);
        self.is_measuring = false;
        self.held = held;
        let [growth, mut removals] =
            budget.map_or([u64::MAX; 2], |budget| [budget.for_growth(), budget.for_removals()]);
        let after = |bytes: u64| LogOffset(written.0.saturating_add(bytes));
        // A snapshot that takes too much fails and gives it all back, so it is no reason to refuse a delete.
        if (had_snapshot || has_snapshot) && self.removals_until != NEVER {
            removals = removals.max(self.removals_until.0.saturating_sub(written.0));
        }
        self.growth_until = after(growth);
        self.growth_at_most = if growth > 0 { LogOffset(end.0.saturating_add(growth)) } else { written };
        self.removals_until = after(removals);
        // Offsets leave out the seals, which may be several times as long as small commands.
        let step = if growth > 0 { growth } else { removals } / 8;
        self.due_offset = if log.state() == LogState::Off { NEVER } else { after(log.unwritten() + step.max(1024)) };
        self.due_at = now.monotonic + if growth < TIGHT_BYTES { PERIOD / 10 } else { PERIOD };
        self.full_since = (growth == 0).then(|| self.full_since.unwrap_or(now.monotonic));
        self.last_attempt = self.last_attempt.filter(|_| growth == 0);
        match (was_full, self.is_full(log)) {
            (false, true) => log::error!("The disk is full. Refusing writes that add data; deletes are still accepted"),
            (true, false) => log::warn!("The disk has room again; accepting writes"),
            _ => {}
        }
    }

    /// A primary that has freed its own room sends new data, which would take the room that this rewrite needs.
    #[inline]
    pub fn expect_stream(&mut self, log: &Log, keyspace: &Keyspace, bytes: usize) {
        if self.full_since.is_some() && log.state() == LogState::On {
            let end = log.end(keyspace.journal()) + bytes as u64;
            let is_outdated = |last: Attempt| last.changes != keyspace.change_count() && end > last.good_until;
            self.is_attempt_awaited |= self.last_attempt.is_none_or(is_outdated);
        }
    }

    /// Returns whether to try a rewrite on a full disk, whatever holds others back: once, and again as data is deleted.
    ///
    /// Only trying shows whether the data fits. It costs no more writing than there is room, and is no failure if not.
    pub fn poll_attempt(&mut self, log: &Log, last_rewrite_ended_at: Duration, context: &PersistContext) -> bool {
        let is_awaited = std::mem::take(&mut self.is_attempt_awaited);
        let Some(since) = self.full_since else { return false };
        let (last, changes) = (self.last_attempt, context.keyspace.change_count());
        if log.state() != LogState::On || !log.can_cut() || last.is_some_and(|last| last.changes == changes) {
            return false;
        }
        let (keys, rested) = (context.keyspace.key_count(), context.now.since(last_rewrite_ended_at).as_secs());
        let is_due = last.is_none_or(|last| 2 * keys < last.keys || rested >= 1 << last.number.min(6));
        if is_awaited || is_due && context.now.since(since) >= FULL_TIMEOUT {
            let (number, end) = (last.map_or(0, |last| last.number + 1), log.end(context.keyspace.journal()));
            let good_until = end + (self.removals_until.0.saturating_sub(end.0) / 16).max(LEAST_STEP_BYTES);
            self.last_attempt = Some(Attempt { number, keys, changes, good_until });
            self.is_attempt_awaited = is_awaited;
            return true;
        }
        false
    }
}

//! Keeping the data set on disk: the log, snapshots, and recovery.
//!
//! [`Persistence`] lives on the keyspace's thread and never touches the disk. It hands jobs to the lanes, and learns
//! from their reports.

mod cleanup;
pub mod clock;
pub mod disk;
mod download;
mod frames;
mod histories;
mod info;
mod install;
mod layout;
mod log;
mod manifest;
mod policy;
mod position;
mod readers;
pub mod recovery;
mod settings;
mod snapshot;
mod space;
mod sync_times;
mod tasks;
pub mod workers;

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cleanup::PendingFrees;
pub use download::{Contents, Download};
use histories::HistoryIds;
pub use install::Installed;
pub use layout::{Layout, is_export_name};
use manifest::ManifestStore;
use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_store::keyspace::Keyspace;
use policy::Record;
pub use position::{LogPosition, chain};
use readers::Readers;
pub use readers::{Cursor, Piece};
use recovery::{Loaded, LogPlan, RecoveryError};
use snapshot::SnapshotReport;
pub use snapshot::{Spool, Stride};
use space::{Measurement, Space};
pub use tasks::{Done, Purpose, Ticket, Written};
use tasks::{Running, Task};

pub use self::log::State as LogState;
use self::log::{Log, LogReport, Pace, RewriteEvent};
use crate::clock::Now;
use crate::disk::{Disk, Reserve};
use crate::workers::{Job, Lane, Workers};
pub use settings::{Fsync, SavePoint, Settings};

/// The journal becomes a batch at this size, however busy the clients keep the thread.
const BATCH_BYTES: usize = 128 << 10;

/// What a job has done.
pub enum Report {
    Log(LogReport),
    Snapshot(SnapshotReport),
    Loaded(Box<Result<Loaded, RecoveryError>>),
    Piece(Piece),
    Installed(Installed),
    Space(Measurement),
}

fn report(job: impl FnOnce() -> Report + Send + 'static) -> Job {
    Box::new(move || Some(job()))
}

/// What persistence works on, lent for one call.
pub struct PersistContext<'a> {
    pub keyspace: &'a mut Keyspace,
    pub settings: &'a Settings,
    pub now: Now,
}

/// All that persistence needs from outside.
pub struct Environment {
    pub disk: Arc<dyn Disk>,
    pub workers: Box<dyn Workers>,
    pub stride: Stride,
    /// Gives the allocator's free pages back to the system.
    pub trim_heap: fn(),
}

pub struct Persistence {
    /// The disk, as all of persistence uses it.
    reserve: Reserve,
    space: Space,
    workers: Box<dyn Workers>,
    stride: Stride,
    trim_heap: fn(),
    manifests: ManifestStore,
    log: Log,
    names: HistoryIds,
    readers: Readers,
    /// For the next snapshot for replicas.
    next_spool: Arc<Spool>,
    /// The log position of a primary's snapshot that is being loaded.
    installed_at: Option<LogPosition>,
    rewrites_held_until: Duration,
    /// The data set continues the log on disk, so that a save without the log makes that stale.
    descends_from_log: bool,
    /// Writes are promised a log that does not exist yet.
    awaits_log: bool,
    running: Option<Running>,
    queue: VecDeque<Task>,
    last_ticket: Ticket,
    done: Vec<Done>,
    saves: Record,
    rewrites: Record,
    /// The keyspace's change count at the cut of the last save.
    saved_changes: u64,
    /// The log's size after the last rewrite.
    base_size: u64,
    last_load: recovery::Counts,
    /// How many things went to the cleanup lane, and how many of them it has dropped.
    discarded: Cell<u64>,
    freed: Arc<AtomicU64>,
    pending_frees: PendingFrees,
    /// Until then, writers wait for memory that the snapshot holds.
    hurried_until: Duration,
    /// The server is stopping or reloading: start nothing unasked, and hold nothing back.
    is_winding_down: bool,
}

impl Persistence {
    pub fn new(environment: Environment, history: HistoryId, context: PersistContext) -> Self {
        let Environment { disk, workers, stride, trim_heap } = environment;
        let record = Record { succeeded_at: context.now, ..Record::default() };
        let reserve = Reserve::new(disk, Layout::of(context.settings).reserve());
        Self {
            manifests: ManifestStore::new(Arc::new(reserve.clone()), Layout::of(context.settings)),
            reserve,
            space: Space::default(),
            workers,
            stride,
            trim_heap,
            log: Log::new(LogPosition::origin(history)),
            names: HistoryIds::new(history),
            readers: Readers::default(),
            next_spool: Arc::default(),
            installed_at: None,
            rewrites_held_until: Duration::ZERO,
            descends_from_log: false,
            awaits_log: false,
            running: None,
            queue: VecDeque::new(),
            last_ticket: Ticket::default(),
            done: Vec::new(),
            saves: record,
            rewrites: record,
            saved_changes: 0,
            base_size: 0,
            last_load: recovery::Counts::default(),
            discarded: Cell::new(0),
            freed: Arc::default(),
            pending_frees: PendingFrees::default(),
            hurried_until: Duration::ZERO,
            is_winding_down: false,
        }
    }

    pub fn disk(&self) -> &dyn Disk {
        &self.reserve
    }

    /// Starts loading. It ends in a [`Report::Loaded`], whose content goes to [`Persistence::loaded`].
    pub fn load(&mut self, request: recovery::Request) {
        let (manifests, history, trim_heap) = (self.manifests.clone(), self.names.next(), self.trim_heap);
        let job = move || {
            let loaded = recovery::load(&manifests, history, &request);
            trim_heap();
            Report::Loaded(Box::new(loaded))
        };
        self.workers.submit(Lane::Snapshot, report(job));
    }

    /// Puts the loaded keyspace in place of the context's, and takes up the log.
    pub fn loaded(&mut self, loaded: Loaded, context: &mut PersistContext) {
        self.log.collect(context.keyspace.journal_mut(), context.now);
        let old = std::mem::replace(context.keyspace, loaded.keyspace);
        self.discard(Box::new(old));
        (self.saved_changes, self.last_load) = (context.keyspace.change_count(), loaded.counts);
        let Some(position) = self.installed_at.take().or(loaded.position) else { return };
        self.log = Log::new(position.clone());
        match loaded.log_plan {
            LogPlan::Unchanged => {}
            LogPlan::Resume { appender, base_bytes, earlier_bytes } => {
                self.log = Log::resume(*appender, position, earlier_bytes);
                (self.descends_from_log, self.base_size) = (true, base_bytes);
            }
            LogPlan::Outdate => {
                self.descends_from_log = true;
                if !context.settings.save_points.is_empty() {
                    self.request(Purpose::Save);
                }
            }
            LogPlan::Begin => {
                self.log.switch_on();
                self.awaits_log = true;
            }
            LogPlan::Replace(cause) => {
                self.descends_from_log = true;
                self.log.switch_on();
                self.log.break_down(cause);
            }
        }
        self.measure_now(context);
    }

    /// Drops something large on the cleanup lane.
    pub fn discard(&self, garbage: Box<dyn Send>) {
        let freed = Arc::clone(&self.freed);
        self.discarded.set(self.discarded.get() + 1);
        let job = move || {
            drop(garbage);
            freed.fetch_add(1, Relaxed);
            None
        };
        self.workers.submit(Lane::Cleanup, Box::new(job));
    }

    /// Has the cleanup lane give free pages back to the system.
    pub fn trim_heap(&self) {
        let trim_heap = self.trim_heap;
        let job = move || {
            trim_heap();
            None
        };
        self.workers.submit(Lane::Cleanup, Box::new(job));
    }

    /// How many discarded things are still to be dropped, and how many have been.
    pub fn cleanup_counts(&self) -> (u64, u64) {
        let freed = self.freed.load(Relaxed);
        (self.discarded.get() - freed, freed)
    }

    /// Follows a change of the settings.
    pub fn reconfigure(&mut self, mut context: PersistContext) {
        let layout = Layout::of(context.settings);
        let is_on = self.log.state() != LogState::Off;
        let has_moved = layout.aof_dir != self.manifests.layout().aof_dir;
        if layout != *self.manifests.layout() {
            self.manifests = self.manifests.moved_to(layout);
            self.measure_now(&context);
        }
        if has_moved || is_on != context.settings.append_only {
            self.restart_log(&mut context);
            self.descends_from_log &= !has_moved;
            if is_on && !context.settings.append_only && !context.settings.save_points.is_empty() {
                // From here on only the RDB file keeps the data, and it may be far older than the log.
                self.request(Purpose::Save);
            }
            self.start_next(&mut context);
        }
    }

    /// Closes the log, and begins a new one if the settings ask for a log.
    pub fn restart_log(&mut self, context: &mut PersistContext) {
        let was_on = self.log.state() == LogState::On;
        self.cancel(&Purpose::Rewrite, context);
        if self.log.state() != LogState::Off {
            self.log.switch_off(context.keyspace.journal_mut(), context.now);
        }
        self.awaits_log = context.settings.append_only && (was_on || self.awaits_log);
        if context.settings.append_only {
            self.log.switch_on();
            self.request(Purpose::Rewrite);
        }
    }

    #[inline]
    pub fn log_state(&self) -> LogState {
        self.log.state()
    }

    /// The offset after the last effect.
    #[inline]
    pub fn end(&self, keyspace: &Keyspace) -> LogOffset {
        self.log.end(keyspace.journal())
    }

    /// Writes up to here may be acknowledged.
    #[inline]
    pub fn released(&self) -> LogOffset {
        self.log.released()
    }

    /// Writes up to here survive a power cut.
    pub fn durable(&self) -> Option<LogOffset> {
        self.log.durable()
    }

    pub fn want_sync(&mut self, offset: LogOffset) {
        self.log.want_sync(offset);
    }

    /// How long the last append took, with its sync.
    pub fn step_time(&self) -> Duration {
        self.log.step_time()
    }

    /// Why the log cannot take writes.
    #[inline]
    pub fn log_failure(&self) -> Option<&str> {
        self.log.failure()
    }

    #[inline]
    pub fn is_save_failing(&self) -> bool {
        self.saves.consecutive_failures > 0
    }

    /// Whether the last save failed for lack of room, which deleting data can mend.
    pub fn does_save_lack_room(&self) -> bool {
        self.saves.lacked_room
    }

    /// Whether a log that writes rely on is still being made.
    pub fn awaits_log(&self) -> bool {
        self.awaits_log
    }

    pub fn last_save(&self) -> Now {
        self.saves.succeeded_at
    }

    /// The sync mode in force.
    #[inline]
    pub fn fsync(&self, settings: &Settings) -> Fsync {
        if settings.no_fsync_on_rewrite && self.running.is_some() { Fsync::No } else { settings.fsync }
    }

    /// Whether writers must wait for the disk to catch up.
    #[inline]
    pub fn holds_writers(&self, keyspace: &Keyspace, settings: &Settings, now: Now) -> bool {
        self.awaits_log
            || self.space.is_attempt_awaited
            || self.log.is_behind(self.fsync(settings), now)
            || self.running.as_ref().is_some_and(|running| running.snapshot.is_backed_up(keyspace))
    }

    /// Roughly the memory of what is on its way to the disk.
    pub fn buffered_bytes(&self, keyspace: &Keyspace) -> usize {
        let snapshot = self.running.as_ref().map_or(0, |running| running.snapshot.buffered_bytes(keyspace));
        keyspace.journal().capacity() + self.log.buffered_bytes() + snapshot
    }

    /// Call between units of execution.
    #[inline]
    pub fn bound_batch(&mut self, keyspace: &mut Keyspace, now: Now) {
        if keyspace.journal().len() >= BATCH_BYTES {
            self.log.collect(keyspace.journal_mut(), now);
        }
    }

    /// Takes the journal into the log. Call it between units of execution.
    pub fn collect(&mut self, context: &mut PersistContext) {
        self.log.collect(context.keyspace.journal_mut(), context.now);
    }

    /// Hands the journal to the log lane, if that is free and no more writes are to gather first.
    pub fn drive_log(&mut self, context: &mut PersistContext, is_gathering: bool) {
        self.log.collect(context.keyspace.journal_mut(), context.now);
        let pace = Pace {
            fsync: self.fsync(context.settings),
            timestamps: context.settings.timestamps,
            hurry: self.is_winding_down,
            is_disk_shared: self.running.is_some(),
            holds_appends: is_gathering && !self.is_winding_down,
        };
        while let Some(Report::Log(report)) = self.log.drive(&*self.workers, pace, context.now) {
            self.log_report(report, context);
        }
    }

    /// Does one slice of all that is due. Returns whether more is due at once.
    pub fn drive(&mut self, mut context: PersistContext, is_gathering: bool) -> bool {
        self.poll_retained(&context);
        self.fail_blocked_rewrite(&context);
        self.drive_snapshot(&mut context);
        self.poll_space(&context);
        if !self.is_winding_down {
            self.request_due(&context);
        }
        let has_started = self.start_next(&mut context);
        self.drive_log(&mut context, is_gathering);
        self.hand_out_garbage(context.keyspace);
        has_started || self.running.as_ref().is_some_and(|running| running.snapshot.has_work(context.keyspace))
    }

    pub fn log_report(&mut self, report: LogReport, context: &mut PersistContext) {
        let event = self.log.report(report, context.now);
        let rewrite = self.running.as_mut().filter(|running| running.is_for(&Purpose::Rewrite));
        match (event, rewrite) {
            (Some(RewriteEvent::Rotated(after_base)), Some(rewrite)) => rewrite.snapshot.set_after_base(after_base),
            (Some(RewriteEvent::RewriteFailed(cause)), Some(_)) => self.conclude(Err(cause), context),
            _ => {}
        }
    }

    /// Starts or ends a wind-down, in which only what was asked for is finished, as fast as it can be.
    pub fn set_winding_down(&mut self, is_winding_down: bool) {
        self.is_winding_down = is_winding_down;
    }

    /// Whether no lane has, or is about to get, anything to do.
    pub fn is_idle(&self, keyspace: &Keyspace) -> bool {
        self.running.is_none() && self.queue.is_empty() && keyspace.journal().is_empty() && self.log.is_settled()
    }
}

//! Keeping the data set on disk: the log, snapshots, and recovery.
//!
//! [`Persistence`] lives on the keyspace's thread and never touches the disk. It hands jobs to the lanes, and learns
//! from their reports. Its methods are all in this file, and coordinate parts that each keep their own state.

mod cleanup;
pub mod clock;
mod context;
pub mod disk;
mod download;
mod frames;
mod histories;
mod info;
mod install;
mod lanes;
mod layout;
mod log;
mod manifest;
mod position;
mod readers;
pub mod recovery;
mod settings;
mod snapshot;
mod space;
mod sync_times;
pub mod workers;

use std::sync::Arc;
use std::time::Duration;

use cleanup::Cleanup;
use clock::Now;
pub use context::PersistContext;
use disk::{Disk, Reserve};
pub use download::{Contents, Download};
use histories::HistoryIds;
use info::Info;
pub use install::Installed;
use install::Tail;
use lanes::{Lane, Lanes};
pub use layout::{Layout, is_export_name};
use manifest::{Failure, IncrementFile, ManifestStore};
use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark};
use perdure_formats::info::Section;
use perdure_store::journal::Effects;
use perdure_store::keyspace::Keyspace;
use perdure_store::types::Limits;
pub use position::{LogPosition, chain};
use readers::Readers;
pub use readers::{Cursor, Piece};
use recovery::{Loaded, LogPlan, Progress};
pub use settings::{Fsync, SavePoint, Settings};
pub use snapshot::{Done, Purpose, Spool, Stride, Ticket, Written};
use snapshot::{Snapshot, SnapshotReport, Snapshots, Urgency};
use space::{DiskSpace, Measurement};
pub use workers::Report;
use workers::Workers;

pub use self::log::LogState;
use self::log::{Log, LogReport, Pace};

/// The journal becomes a batch at this size, however busy the clients keep the thread.
const BATCH_BYTES: usize = 128 << 10;
/// On a full disk, readers have this long to finish with the files that a rewrite has replaced.
const GRACE: Duration = Duration::from_secs(10);

/// All that persistence needs from outside.
pub struct Environment {
    pub disk: Arc<dyn Disk>,
    pub workers: Box<dyn Workers>,
    pub stride: Stride,
    /// Gives the allocator's free pages back to the system.
    pub trim_heap: fn(),
}

pub struct Persistence {
    log: Log,
    snapshots: Snapshots,
    manifests: ManifestStore,
    readers: Readers,
    history_ids: HistoryIds,
    space: DiskSpace,
    cleanup: Cleanup,
    workers: Box<dyn Workers>,
    trim_heap: fn(),
    /// The log position of a primary's snapshot that is being loaded.
    installed_at: Option<LogPosition>,
    last_load: recovery::Counts,
    /// The server is stopping or reloading: start nothing unasked, and hold nothing back.
    is_winding_down: bool,
}

impl Persistence {
    pub fn new(environment: Environment, history: HistoryId, context: PersistContext) -> Self {
        let Environment { disk, workers, stride, trim_heap } = environment;
        let reserve = Reserve::new(disk, Layout::of(context.settings).reserve());
        Self {
            log: Log::new(LogPosition::origin(history)),
            snapshots: Snapshots::new(stride, context.now),
            manifests: ManifestStore::new(Arc::new(reserve.clone()), Layout::of(context.settings)),
            readers: Readers::default(),
            history_ids: HistoryIds::new(history),
            space: DiskSpace::new(reserve),
            cleanup: Cleanup::default(),
            workers,
            trim_heap,
            installed_at: None,
            last_load: recovery::Counts::default(),
            is_winding_down: false,
        }
    }

    pub fn disk(&self) -> &dyn Disk {
        self.space.disk()
    }

    /// Starts loading. It ends in a [`Report::Loaded`], whose content goes to [`Persistence::loaded`].
    pub fn load(&mut self, request: recovery::Request) {
        let (manifests, history, trim_heap) = (self.manifests.clone(), self.history_ids.next(), self.trim_heap);
        let job = move || {
            let loaded = recovery::load(&manifests, history, &request);
            trim_heap();
            Report::Loaded(Box::new(loaded))
        };
        self.submit(Lane::Snapshot, job);
    }

    /// Puts the loaded keyspace in place of the context's, and takes up the log.
    pub fn loaded(&mut self, loaded: Loaded, context: &mut PersistContext) {
        self.log.collect(context.keyspace.journal_mut(), context.now);
        let old = std::mem::replace(context.keyspace, loaded.keyspace);
        self.discard(Box::new(old));
        self.snapshots.record_saved(context.keyspace.change_count());
        self.last_load = loaded.counts;
        let Some(position) = self.installed_at.take().or(loaded.position) else { return };
        self.log = Log::new(position.clone());
        match loaded.log_plan {
            LogPlan::Unchanged => {}
            LogPlan::Resume { appender, base_bytes, earlier_bytes } => {
                self.log = Log::resume(*appender, position, earlier_bytes);
                self.snapshots.set_descends_from_log(true);
                self.snapshots.set_base_size(base_bytes);
            }
            LogPlan::Outdate => {
                self.snapshots.set_descends_from_log(true);
                if !context.settings.save_points.is_empty() {
                    self.request(Purpose::Save);
                }
            }
            LogPlan::Begin => {
                self.log.switch_on();
                self.snapshots.set_awaits_log(true);
            }
            LogPlan::Replace(cause) => {
                self.snapshots.set_descends_from_log(true);
                self.log.switch_on();
                self.log.break_down(cause);
            }
        }
        self.measure_now(context);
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
            if has_moved {
                self.snapshots.set_descends_from_log(false);
            }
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
        self.snapshots.set_awaits_log(context.settings.append_only && (was_on || self.awaits_log()));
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
        self.snapshots.saves().consecutive_failures > 0
    }

    /// Whether the last save failed for lack of room, which deleting data can mend.
    pub fn does_save_lack_room(&self) -> bool {
        self.snapshots.saves().lacked_room
    }

    /// Whether a log that writes rely on is still being made.
    pub fn awaits_log(&self) -> bool {
        self.snapshots.awaits_log()
    }

    pub fn last_save(&self) -> Now {
        self.snapshots.saves().succeeded_at
    }

    /// The sync mode in force.
    #[inline]
    pub fn fsync(&self, settings: &Settings) -> Fsync {
        if settings.no_fsync_on_rewrite && self.has_snapshot() { Fsync::No } else { settings.fsync }
    }

    /// Whether writers must wait for the disk to catch up.
    #[inline]
    pub fn holds_writers(&self, keyspace: &Keyspace, settings: &Settings, now: Now) -> bool {
        self.snapshots.awaits_log()
            || self.space.is_attempt_awaited()
            || self.log.is_behind(self.fsync(settings), now)
            || self.snapshots.running().is_some_and(|snapshot| snapshot.is_backed_up(keyspace))
    }

    /// Roughly the memory of what is on its way to the disk.
    pub fn buffered_bytes(&self, keyspace: &Keyspace) -> usize {
        let snapshot = self.snapshots.running().map_or(0, |snapshot| snapshot.buffered_bytes(keyspace));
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

    /// Hands the journal to the log lane, if that is free and the next sync is not delayed.
    pub fn drive_log(&mut self, context: &mut PersistContext, is_delayed: bool) {
        self.log.collect(context.keyspace.journal_mut(), context.now);
        let pace = Pace {
            fsync: self.fsync(context.settings),
            timestamps: context.settings.timestamps,
            hurry: self.is_winding_down,
            is_disk_shared: self.has_snapshot(),
            holds_appends: is_delayed && !self.is_winding_down,
        };
        while let Some(report) = self.log.drive(&self.workers, pace, context.now) {
            self.log_report(report, context);
        }
    }

    /// Does one slice of all that is due. Returns whether more is due at once.
    pub fn drive(&mut self, mut context: PersistContext, is_delayed: bool) -> bool {
        self.poll_retained(&context);
        if let Some(cause) = self.rewrite_obstacle().map(str::to_owned) {
            self.snapshots.fail_blocked_rewrite(cause, context.now);
        }
        let urgency = Urgency { is_winding_down: self.is_winding_down, is_disk_full: self.is_disk_full() };
        if self.snapshots.drive(&self.workers, &self.log, urgency, &mut context) {
            self.space.record_snapshot_gone();
        }
        self.poll_space(&context);
        if !self.is_winding_down && self.snapshots.is_idle() {
            self.request_due(&context);
        }
        let has_started = self.start_next(&mut context);
        self.drive_log(&mut context, is_delayed);
        self.hand_out_garbage(context.keyspace);
        has_started || self.snapshots.running().is_some_and(|snapshot| snapshot.has_work(context.keyspace))
    }

    pub fn log_report(&mut self, report: LogReport, context: &mut PersistContext) {
        if let Some(event) = self.log.report(report, context.now) {
            self.snapshots.rewrite_event(event, &mut self.log, context);
        }
    }

    /// Starts or ends a wind-down, in which only what was asked for is finished, as fast as it can be.
    pub fn set_winding_down(&mut self, is_winding_down: bool) {
        self.is_winding_down = is_winding_down;
    }

    /// Whether no lane has, or is about to get, anything to do.
    pub fn is_idle(&self, keyspace: &Keyspace) -> bool {
        self.snapshots.is_idle() && keyspace.journal().is_empty() && self.log.is_settled()
    }

    /// Writes the persistence section of INFO.
    pub fn describe(
        &self,
        out: &mut Section,
        keyspace: &Keyspace,
        settings: &Settings,
        load: Option<&Progress>,
        now: Now,
    ) {
        let Self { log, snapshots, space, manifests, last_load, .. } = self;
        Info { log, snapshots, space, manifests, last_load: *last_load }.describe(out, keyspace, settings, load, now);
    }

    fn submit(&self, lane: Lane, job: impl FnOnce() -> Report + Send + 'static) {
        self.workers.submit(lane, Box::new(move || Some(job())));
    }

    fn submit_unreported(&self, lane: Lane, job: impl FnOnce() + Send + 'static) {
        let job = move || {
            job();
            None
        };
        self.workers.submit(lane, Box::new(job));
    }
}

/// Saves, rewrites and exports.
impl Persistence {
    /// Queues a snapshot whose cut is later than this call.
    pub fn request(&mut self, purpose: Purpose) -> Ticket {
        self.snapshots.request(purpose, false)
    }

    /// As [`Persistence::request`], for a caller who passes the result on.
    pub fn request_attended(&mut self, purpose: Purpose) -> Ticket {
        self.snapshots.request(purpose, true)
    }

    /// Queues a snapshot for replicas. All who ask before it begins share it.
    pub fn request_sync(&mut self) -> (Ticket, Arc<Spool>) {
        (self.request_attended(Purpose::Sync), self.snapshots.next_spool())
    }

    /// Starts no rewrite for the log's growth before this time.
    pub fn hold_rewrites(&mut self, until: Duration) {
        self.snapshots.hold_rewrites(until);
    }

    /// Lifts the cap on a rewrite for a moment.
    pub fn hurry(&mut self, now: Now) {
        self.snapshots.hurry(now);
    }

    pub fn has_done(&self) -> bool {
        self.snapshots.has_done()
    }

    pub fn take_done(&mut self) -> Vec<Done> {
        self.snapshots.take_done()
    }

    /// The task that is being worked on, or is about to be.
    pub fn current(&self) -> Option<&Purpose> {
        self.snapshots.current()
    }

    /// Gives up the running task if it has this purpose. Whoever waits for it gets the next such snapshot instead.
    pub fn start_over(&mut self, purpose: Purpose, context: &mut PersistContext) -> Ticket {
        self.snapshots.start_over(purpose, context.keyspace)
    }

    /// Gives up the running and queued tasks with this purpose. Returns whether there were any.
    pub fn cancel(&mut self, purpose: &Purpose, context: &mut PersistContext) -> bool {
        self.cancel_if(|other| other == purpose, context)
    }

    pub fn cancel_if(&mut self, is_meant: impl Fn(&Purpose) -> bool, context: &mut PersistContext) -> bool {
        self.snapshots.cancel_if(is_meant, &mut self.log, context.keyspace)
    }

    fn request_due(&mut self, context: &PersistContext) {
        if self.snapshots.is_rewrite_due(&self.log, context) {
            self.request(Purpose::Rewrite);
        }
        if self.space.poll_attempt(&self.log, self.snapshots.rewrites().ended_at, context) {
            self.request_attended(Purpose::Rewrite);
        }
        if self.snapshots.is_save_due(context) {
            self.request(Purpose::Save);
        }
    }

    /// Why no rewrite can start: its cut would have to come after an append that fails.
    pub fn rewrite_obstacle(&self) -> Option<&str> {
        self.log.write_error().filter(|_| self.log.state() == LogState::On)
    }

    /// Cuts the first task that can start, and returns whether there was one. Call it between units of execution.
    pub fn start_next(&mut self, context: &mut PersistContext) -> bool {
        self.snapshots.start_next(&mut self.log, &self.manifests, self.is_winding_down, context)
    }

    pub fn snapshot_report(&mut self, report: SnapshotReport, mut context: PersistContext) {
        self.snapshots.report(report, &mut self.log, &mut context);
    }

    #[inline]
    fn has_snapshot(&self) -> bool {
        self.snapshots.running().is_some()
    }
}

/// Beginning a history in the log, or going on with another server's.
impl Persistence {
    pub fn history(&self) -> HistoryId {
        self.lineage().current().history
    }

    pub fn lineage(&self) -> &Lineage {
        self.log.lineage()
    }

    /// The end of the log.
    pub fn position(&self, keyspace: &Keyspace) -> LogPosition {
        self.log.position(keyspace.journal())
    }

    /// Whether the history was begun by this run and is empty, so that no other server can have gone on with it.
    pub fn is_history_unused(&self, keyspace: &Keyspace) -> bool {
        self.history() == self.history_ids.latest() && self.lineage().current().offset == self.end(keyspace)
    }

    /// What is written from now on belongs to a new history, which continues the current one.
    pub fn branch(&mut self, term: u64, context: &mut PersistContext) {
        self.begin_history(term, Some(self.history()), context);
    }

    /// The data no longer follows from the log, so nobody may take it for a position in the old history.
    pub fn uproot(&mut self, context: &mut PersistContext) {
        self.begin_history(self.lineage().current().term, None, context);
    }

    fn begin_history(&mut self, term: u64, parent: Option<HistoryId>, context: &mut PersistContext) {
        self.log.collect(context.keyspace.journal_mut(), context.now);
        context.keyspace.journal_mut().restart();
        let mark = Mark { history: self.history_ids.next(), offset: self.end(context.keyspace), term, parent };
        self.enter(mark);
    }

    /// The stream from a primary has reached this mark.
    pub fn enter(&mut self, mark: Mark) {
        let mut lineage = self.lineage().clone();
        lineage.apply(mark);
        self.adopt(lineage);
    }

    /// Takes a primary's word for the histories that lead to the end of this log.
    pub fn adopt(&mut self, lineage: Lineage) {
        self.log.set_lineage(Arc::new(lineage));
    }

    pub fn blank_effects(&mut self) -> Effects {
        self.log.blank_effects()
    }

    /// Logs whole transactions from a primary, after which its stream has selected `db`.
    pub fn relay(&mut self, effects: Effects, db: usize, now: Now) {
        self.log.relay(effects, db, now);
    }
}

/// Those who read the log behind the writer.
impl Persistence {
    /// The increments that hold the log up to its end.
    pub fn parts(&self) -> Vec<IncrementFile> {
        if self.log.state() == LogState::On { self.manifests.retained().parts() } else { Vec::new() }
    }

    /// From now on, the latest bytes are also kept in memory.
    pub fn keep_backlog(&mut self) {
        self.log.keep_backlog();
    }

    /// Its first offset and its memory, if there is one.
    pub fn backlog(&self) -> Option<(LogOffset, usize)> {
        self.log.backlog().map(|backlog| (backlog.start(), backlog.memory()))
    }

    /// Whether the log can still be read from here on.
    pub fn reaches_back_to(&self, offset: LogOffset) -> bool {
        self.recent(offset).is_some() || self.parts().first().is_some_and(|part| part.offset <= offset)
    }

    /// The first of the released bytes from this offset on. None if they are no longer in memory.
    #[inline]
    pub fn recent(&self, from: LogOffset) -> Option<&[u8]> {
        self.log.recent(from)
    }

    /// Says how far the slowest replica is. With no files to read, memory keeps all that it needs.
    pub fn record_slowest_replica(&mut self, offset: Option<LogOffset>, backlog_bytes: u64, context: &PersistContext) {
        self.readers.set_slowest_replica(offset);
        self.poll_retained(context);
        self.log.trim_backlog(backlog_bytes, offset.filter(|_| self.log.state() != LogState::On));
    }

    /// Keeps the files from `offset` on until a time. Returns false if there are too many pins.
    pub fn pin(&mut self, name: &[u8], offset: LogOffset, until: Duration, context: &PersistContext) -> bool {
        let has_room = self.readers.pin(name, offset, until);
        self.poll_retained(context);
        has_room
    }

    /// Has the replaced files that no reader needs removed. Room for the log comes before all readers.
    fn poll_retained(&mut self, context: &PersistContext) {
        let (rewrites, is_rewriting) = (self.snapshots.rewrites(), self.snapshots.is_running_for(&Purpose::Rewrite));
        let is_failing = if self.is_disk_full() && self.log.failure().is_none() {
            !is_rewriting && context.now.since(rewrites.succeeded_at.monotonic) >= GRACE
        } else {
            self.log.failure().is_some() || self.is_save_failing() || rewrites.consecutive_failures > 0
        };
        let may_retain = !is_failing && self.log.state() == LogState::On;
        let has_surplus = self.readers.poll(self.manifests.retained(), may_retain, context);
        // A rewrite clears up after itself.
        if has_surplus && !context.settings.keep_old_parts && !is_rewriting {
            let manifests = self.manifests.clone();
            self.submit_unreported(Lane::Cleanup, move || manifests.tidy());
        }
    }

    /// Has the released bytes from this offset on read from the files. Returns false if they are not there.
    pub fn read_log(&self, reader: u64, from: LogOffset, cursor: &Cursor) -> bool {
        let Some(part) = self.parts().into_iter().rfind(|part| part.offset <= from) else { return false };
        let (manifests, cursor, to) = (self.manifests.clone(), cursor.in_file(part.name), self.log.released());
        self.submit(Lane::Feed, move || Report::Piece(Piece::of_log(reader, &manifests, cursor, from, to)));
        true
    }

    pub fn read_spool(&self, reader: u64, spool: Arc<Spool>, position: u64) {
        self.submit(Lane::Feed, move || Report::Piece(Piece::of_spool(reader, &spool, position)));
    }
}

/// Taking a primary's snapshot.
impl Persistence {
    /// A place for a snapshot, with no file until its first bytes come. `id` tells it from others.
    pub fn prepare_download(&self, id: u64, databases: usize, limits: Limits) -> Download {
        Download::new(Arc::new(self.space.disk().clone()), self.manifests.layout().temp_download(id), databases, limits)
    }

    /// Ends in a [`Report::Installed`]. `diverged` names a side file for the log from some offset on.
    /// Call it while all is idle.
    pub fn install(
        &self,
        download: Download,
        position: LogPosition,
        diverged: Option<(String, LogOffset)>,
        context: &PersistContext,
    ) {
        let (manifests, has_log, time_ms) =
            (self.manifests.clone(), context.settings.append_only, context.now.unix_ms());
        let tail = diverged.map(|(name, from)| (name, Tail::of(&self.log, self.parts(), from)));
        self.submit(Lane::Snapshot, move || {
            Report::Installed(install::install(&manifests, &download, position, tail, has_log, time_ms))
        });
    }

    /// After a success the keyspace is empty, and a load must follow.
    pub fn installed(&mut self, installed: Installed, context: &mut PersistContext) -> Result<(), String> {
        match installed.result {
            Ok(position) => self.installed_at = Some(position),
            Err(Failure::Undone(error)) => return Err(error.to_string()),
            Err(Failure::Uncertain(error)) => {
                self.log.break_down(error.to_string());
                return Err(error.to_string());
            }
        }
        // On the lane that loads, so that the two data sets are never in memory together.
        let old = std::mem::replace(context.keyspace, Keyspace::new(context.keyspace.database_count()));
        let trim_heap = self.trim_heap;
        self.submit_unreported(Lane::Snapshot, move || {
            drop(old);
            trim_heap();
        });
        self.snapshots.record_saved(0);
        self.snapshots.set_awaits_log(false);
        self.readers = Readers::default();
        Ok(())
    }
}

/// The room on the disk.
impl Persistence {
    /// Whether writes that add data are refused, to keep room for the log of deletes.
    pub fn is_disk_full(&self) -> bool {
        self.space.is_full(&self.log)
    }

    /// Whether the log has room for a request of this size that adds data.
    #[inline]
    pub fn has_room_to_grow(&self, keyspace: &Keyspace, bytes: usize) -> bool {
        self.end(keyspace) + (bytes as u64) < self.space.growth_until() || self.log.state() == LogState::Off
    }

    /// Whether such a request should wait for a new measurement, since the last cannot tell if it fits.
    #[inline]
    pub fn awaits_measurement(&mut self, keyspace: &Keyspace, bytes: usize) -> bool {
        let is_logging = self.log.state() != LogState::Off && self.log.failure().is_none();
        is_logging && self.space.is_unsure_of(self.end(keyspace) + bytes as u64)
    }

    /// Whether it has room for one that adds none. What is left after that is for a flush and its rewrite.
    #[inline]
    pub fn has_room_to_remove(&self, keyspace: &Keyspace, bytes: usize) -> bool {
        self.end(keyspace) + (bytes as u64) < self.space.removals_until() || self.log.state() == LogState::Off
    }

    fn poll_space(&mut self, context: &PersistContext) {
        if !self.is_winding_down && self.space.poll(self.end(context.keyspace), context.now) {
            let job = self.space.begin_measuring(&self.log, &self.manifests, self.has_snapshot(), context.settings);
            self.workers.run(Lane::Cleanup, job);
        }
    }

    /// After a load or a change of directory, so that no write comes before the first measurement.
    fn measure_now(&mut self, context: &PersistContext) {
        let job = self.space.begin_measuring(&self.log, &self.manifests, self.has_snapshot(), context.settings);
        if let Some(measurement) = self.workers.try_run_here(Lane::Cleanup, job) {
            self.space_report(measurement, context);
        }
    }

    pub fn space_report(&mut self, measurement: Measurement, context: &PersistContext) {
        self.space.report(measurement, &self.log, self.has_snapshot(), context);
    }

    /// Call before a replica logs so many more bytes. If its disk is full, it may have to wait for a rewrite first.
    #[inline]
    pub fn expect_stream(&mut self, keyspace: &Keyspace, bytes: usize) {
        self.space.expect_stream(&self.log, keyspace, bytes);
    }
}

/// Memory that a lane has yet to free.
impl Persistence {
    /// Drops something large on the cleanup lane.
    pub fn discard(&self, garbage: Box<dyn Send>) {
        self.submit_unreported(Lane::Cleanup, self.cleanup.discard(garbage));
    }

    /// Has the cleanup lane give free pages back to the system.
    pub fn trim_heap(&self) {
        self.submit_unreported(Lane::Cleanup, self.trim_heap);
    }

    /// How many discarded things are still to be dropped, and how many have been.
    pub fn cleanup_counts(&self) -> (u64, u64) {
        self.cleanup.counts()
    }

    /// About the most deleted data that the snapshot and the cleanup lane have yet to free.
    pub fn shed_bytes(&self, keyspace: &Keyspace) -> usize {
        let saving = self.snapshots.running().map(Snapshot::shed_bytes);
        let new = if saving.is_some() || keyspace.has_garbage() { keyspace.shed_bytes() } else { 0 };
        new.saturating_add(saving.unwrap_or(0)).saturating_add(self.cleanup.shed_bytes())
    }

    fn hand_out_garbage(&mut self, keyspace: &mut Keyspace) {
        let (bytes, garbage) = (keyspace.take_shed_bytes(), keyspace.take_garbage());
        if bytes > 0 {
            self.snapshots.record_shed(bytes, keyspace);
        }
        if !garbage.is_empty() {
            for garbage in garbage {
                self.discard(garbage);
            }
            self.cleanup.record_shed(bytes);
        }
    }

    /// The effects in memory that the log lane will write and then free.
    pub fn unwritten_bytes(&self, keyspace: &Keyspace) -> usize {
        if self.log.failure().is_some() { 0 } else { keyspace.journal().len() + self.log.unwritten() as usize }
    }

    /// Those that writers have replaced, and that the snapshot has yet to write.
    pub fn old_values(&self, keyspace: &Keyspace) -> usize {
        self.snapshots.running().map_or(0, |snapshot| snapshot.backlog(keyspace))
    }
}

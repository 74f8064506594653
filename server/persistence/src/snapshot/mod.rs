//! Saves, rewrites and exports: they queue for the one snapshot mechanism, and each ends in a result.

mod file;
mod flow;
mod policy;
mod queue;
mod spool;
mod walk;

use std::sync::Arc;
use std::time::Duration;

use file::{Destination, Plan};
use perdure_formats::manifest::BaseFormat;
use perdure_store::keyspace::Keyspace;
use perdure_store::save::{Format, Preamble, Writer};
use policy::Record;
pub use queue::{Done, Purpose, Ticket, Written};
use queue::{Task, TaskQueue};
pub use spool::Spool;
pub use walk::{Snapshot, SnapshotReport, Stride};

use crate::clock::Now;
use crate::context::PersistContext;
use crate::lanes::Lanes;
use crate::log::{Log, LogState, RewriteEvent};
use crate::manifest::{Failure, ManifestStore};
use crate::position::MARKS_LOG;
use crate::settings::Settings;

pub struct Snapshots {
    stride: Stride,
    queue: TaskQueue,
    running: Option<Running>,
    /// For the next snapshot for replicas.
    next_spool: Arc<Spool>,
    saves: Record,
    rewrites: Record,
    /// The keyspace's change count at the cut of the last save.
    saved_changes: u64,
    /// The log's size after the last rewrite.
    base_size: u64,
    rewrites_held_until: Duration,
    /// Until then, writers wait for memory that the snapshot holds.
    hurried_until: Duration,
    /// The data set continues the log on disk, so that a save without the log makes that stale.
    descends_from_log: bool,
    /// Writes are promised a log that does not exist yet.
    awaits_log: bool,
}

/// Reasons from outside to let a rewrite go as fast as it can.
pub struct Urgency {
    pub is_winding_down: bool,
    pub is_disk_full: bool,
}

struct Running {
    /// None once it has its result, while the snapshot is cleared away.
    task: Option<Task>,
    snapshot: Snapshot,
    cut: Written,
    started: Now,
    peak_backlog: usize,
    change_count: u64,
}

impl Running {
    fn is_for(&self, purpose: &Purpose) -> bool {
        self.task.as_ref().is_some_and(|task| task.purpose == *purpose)
    }
}

impl Snapshots {
    pub fn new(stride: Stride, now: Now) -> Self {
        let record = Record { succeeded_at: now, ..Record::default() };
        Self {
            stride,
            queue: TaskQueue::default(),
            running: None,
            next_spool: Arc::default(),
            saves: record,
            rewrites: record,
            saved_changes: 0,
            base_size: 0,
            rewrites_held_until: Duration::ZERO,
            hurried_until: Duration::ZERO,
            descends_from_log: false,
            awaits_log: false,
        }
    }

    #[inline]
    pub fn running(&self) -> Option<&Snapshot> {
        self.running.as_ref().map(|running| &running.snapshot)
    }

    pub fn is_running_for(&self, purpose: &Purpose) -> bool {
        self.running.as_ref().is_some_and(|running| running.is_for(purpose))
    }

    /// How long the running task has taken, if it has this purpose.
    pub fn age(&self, purpose: &Purpose, now: Now) -> Option<Duration> {
        self.running
            .as_ref()
            .filter(|running| running.is_for(purpose))
            .map(|running| now.since(running.started.monotonic))
    }

    /// How many keys the running snapshot has to write, and the most memory that its old values have taken.
    pub fn total_keys_and_peak_backlog(&self) -> (usize, usize) {
        self.running.as_ref().map_or((0, 0), |running| (running.cut.keys, running.peak_backlog))
    }

    pub fn unsaved_changes(&self, keyspace: &Keyspace) -> u64 {
        keyspace.change_count() - self.saved_changes
    }

    pub fn base_size(&self) -> u64 {
        self.base_size
    }

    pub fn rewrites_held_until(&self) -> Duration {
        self.rewrites_held_until
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_none() && self.queue.first().is_none()
    }

    #[inline]
    pub fn saves(&self) -> &Record {
        &self.saves
    }

    pub fn rewrites(&self) -> &Record {
        &self.rewrites
    }

    #[inline]
    pub fn awaits_log(&self) -> bool {
        self.awaits_log
    }

    pub fn set_awaits_log(&mut self, awaits_log: bool) {
        self.awaits_log = awaits_log;
    }

    pub fn set_descends_from_log(&mut self, descends_from_log: bool) {
        self.descends_from_log = descends_from_log;
    }

    pub fn set_base_size(&mut self, bytes: u64) {
        self.base_size = bytes;
    }

    pub fn record_saved(&mut self, change_count: u64) {
        self.saved_changes = change_count;
    }

    pub fn record_shed(&mut self, bytes: usize, keyspace: &Keyspace) {
        if let Some(running) = &mut self.running {
            running.snapshot.record_shed(bytes, keyspace);
        }
    }

    pub fn hold_rewrites(&mut self, until: Duration) {
        self.rewrites_held_until = until;
    }

    pub fn hurry(&mut self, now: Now) {
        self.hurried_until = now.monotonic + Duration::from_millis(100);
    }

    pub fn request(&mut self, purpose: Purpose, is_attended: bool) -> Ticket {
        self.queue.push(purpose, is_attended)
    }

    pub fn next_spool(&self) -> Arc<Spool> {
        Arc::clone(&self.next_spool)
    }

    pub fn has_done(&self) -> bool {
        self.queue.has_done()
    }

    pub fn take_done(&mut self) -> Vec<Done> {
        self.queue.take_done()
    }

    pub fn current(&self) -> Option<&Purpose> {
        let running = self.running.as_ref().and_then(|running| running.task.as_ref());
        running.or(self.queue.first()).map(|task| &task.purpose)
    }

    pub fn is_scheduled(&self, purpose: &Purpose) -> bool {
        self.current() != Some(purpose) && self.queue.contains(purpose)
    }

    pub fn start_over(&mut self, purpose: Purpose, keyspace: &mut Keyspace) -> Ticket {
        if !self.queue.contains(&purpose)
            && let Some(running) = &mut self.running
            && let Some(task) = running.task.take_if(|task| task.purpose == purpose)
        {
            running.snapshot.abandon(keyspace);
            self.queue.push_again(task);
        }
        self.request(purpose, false)
    }

    pub fn cancel_if(&mut self, is_meant: impl Fn(&Purpose) -> bool, log: &mut Log, keyspace: &mut Keyspace) -> bool {
        let mut cancelled: Vec<_> = std::iter::from_fn(|| self.queue.take_first(&is_meant)).collect();
        if let Some(running) = &mut self.running
            && let Some(task) = running.task.take_if(|task| is_meant(&task.purpose))
        {
            running.snapshot.abandon(keyspace);
            if task.purpose == Purpose::Rewrite {
                log.rewrite_failed();
            }
            cancelled.push(task);
        }
        let were_any = !cancelled.is_empty();
        for task in cancelled {
            self.queue.finish(task, Err("cancelled".into()));
        }
        were_any
    }

    pub fn is_rewrite_due(&self, log: &Log, context: &PersistContext) -> bool {
        let is_due = match log.state() {
            LogState::Wanted => self.rewrites.is_retry_due(context.now),
            LogState::On if context.now.monotonic < self.rewrites_held_until => false,
            LogState::On => self.rewrites.is_rewrite_due(context.settings, log.size(), self.base_size, context.now),
            LogState::Off | LogState::Building => false,
        };
        is_due && log.can_cut()
    }

    pub fn is_save_due(&self, context: &PersistContext) -> bool {
        self.saves.is_save_due(context.settings, self.unsaved_changes(context.keyspace), context.now)
    }

    /// A rewrite that cannot start must not pass for one in progress.
    pub fn fail_blocked_rewrite(&mut self, cause: String, now: Now) {
        let Some(task) = self.queue.take_first(|purpose| *purpose == Purpose::Rewrite) else { return };
        log::error!("{} failed: {cause}", task.purpose.title());
        self.rewrites.consecutive_failures += u32::from(!task.is_attended);
        self.rewrites.ended_at = now.monotonic;
        self.queue.finish(task, Err(cause));
    }

    pub fn start_next(
        &mut self,
        log: &mut Log,
        manifests: &ManifestStore,
        is_winding_down: bool,
        context: &mut PersistContext,
    ) -> bool {
        if self.running.is_some() {
            return false;
        }
        let can_start = |purpose: &Purpose| can_start(purpose, log, is_winding_down, context.keyspace);
        let Some(task) = self.queue.take_first(can_start) else { return false };
        let cut = Written {
            position: log.break_stream(context.keyspace.journal_mut(), context.now),
            time_ms: context.now.unix_ms(),
            keys: context.keyspace.key_count(),
            bytes: 0,
        };
        let (plan, format) = self.plan(&task.purpose, log, manifests, context.settings);
        match task.purpose {
            Purpose::Save => self.saves.started += 1,
            Purpose::Rewrite => {
                self.rewrites.started += u64::from(!self.awaits_log);
                let supersede = !std::mem::replace(&mut self.descends_from_log, true);
                log.cut(manifests, cut.position.clone(), supersede);
            }
            Purpose::Sync => _ = std::mem::take(&mut self.next_spool).position.set(cut.position.clone()),
            Purpose::Export(_) | Purpose::SetAside(_) => {}
        }
        log::info!("{} started", task.purpose.title());
        let aux = aux_fields(&cut, task.purpose == Purpose::Rewrite, log.backlog().is_some());
        let writer = Writer::new(format, Preamble::of(context.keyspace, aux));
        self.running = Some(Running {
            task: Some(task),
            snapshot: Snapshot::begin(context.keyspace, plan, writer, self.stride),
            cut,
            started: context.now,
            peak_backlog: 0,
            change_count: context.keyspace.change_count(),
        });
        true
    }

    fn plan(&self, purpose: &Purpose, log: &Log, manifests: &ManifestStore, settings: &Settings) -> (Plan, Format) {
        let rdb = Format::Rdb { compress: settings.rdb_compression, checksum: settings.rdb_checksum };
        let layout = manifests.layout();
        let (destination, format) = match purpose {
            Purpose::Save => {
                let supersede = self.descends_from_log && log.state() != LogState::On;
                (Destination::Rdb { path: layout.rdb.clone(), supersede }, rdb)
            }
            Purpose::Export(name) => (Destination::Export(layout.dir.join(name)), rdb),
            Purpose::SetAside(name) => (Destination::Rdb { path: layout.dir.join(name), supersede: false }, rdb),
            Purpose::Sync => (Destination::Spool(Arc::clone(&self.next_spool)), rdb),
            Purpose::Rewrite => {
                let (base, format) = if settings.rdb_preamble {
                    (BaseFormat::Rdb, rdb)
                } else {
                    (BaseFormat::Commands, Format::Commands)
                };
                (Destination::Base { format: base, keep_history: settings.keep_old_parts }, format)
            }
        };
        let sync_incrementally = if *purpose == Purpose::Rewrite {
            settings.rewrite_incremental_fsync
        } else {
            settings.rdb_incremental_fsync
        };
        (Plan { manifests: manifests.clone(), destination, sync_incrementally, flow: Arc::default() }, format)
    }

    /// Does a slice of the running snapshot. Returns whether it has now been cleared away.
    pub fn drive(
        &mut self,
        lanes: &impl Lanes<SnapshotReport>,
        log: &Log,
        urgency: Urgency,
        context: &mut PersistContext,
    ) -> bool {
        let Some(running) = &mut self.running else { return false };
        // The cap spares the clients' disk. While they wait for this very rewrite, it would only keep them waiting.
        let is_awaited = urgency.is_winding_down || self.awaits_log || log.failure().is_some();
        let holds_up_replica = self.queue.contains(&Purpose::Sync);
        let is_capped = running.is_for(&Purpose::Rewrite)
            && !is_awaited
            && !holds_up_replica
            && !urgency.is_disk_full
            && context.now.monotonic >= self.hurried_until;
        let bandwidth = if is_capped { context.settings.rewrite_max_bandwidth } else { 0 };
        running.snapshot.set_pace(bandwidth, if is_awaited { 0 } else { context.settings.key_save_delay });
        running.peak_backlog = running.peak_backlog.max(running.snapshot.backlog(context.keyspace));
        running.snapshot.drive(context.keyspace, lanes);
        if running.snapshot.is_over(context.keyspace) {
            self.running = None;
        }
        self.running.is_none()
    }

    pub fn report(&mut self, report: SnapshotReport, log: &mut Log, context: &mut PersistContext) {
        let Some(running) = &mut self.running else { return };
        let Some(result) = running.snapshot.report(report, context.keyspace) else { return };
        if running.is_for(&Purpose::Save) {
            self.saves.lacked_room = matches!(&result, Err(Failure::Undone(error)) if error.is_lack_of_room());
        }
        if let Err(Failure::Uncertain(error)) = &result {
            log.break_down(error.to_string());
        }
        self.finish(result.map_err(|failure| failure.to_string()), log, context);
    }

    /// Tells a running rewrite what has become of its cut in the log.
    pub fn rewrite_event(&mut self, event: RewriteEvent, log: &mut Log, context: &mut PersistContext) {
        let Some(rewrite) = self.running.as_mut().filter(|running| running.is_for(&Purpose::Rewrite)) else { return };
        match event {
            RewriteEvent::Rotated(after_base) => rewrite.snapshot.set_after_base(after_base),
            RewriteEvent::RewriteFailed(cause) => self.finish(Err(cause), log, context),
        }
    }

    /// Ends the running task, with its file's size or the cause of its failure.
    fn finish(&mut self, result: Result<u64, String>, log: &mut Log, context: &mut PersistContext) {
        let Some(running) = &mut self.running else { return };
        let Some(task) = running.task.take() else { return };
        running.snapshot.abandon(context.keyspace);
        match &result {
            Ok(_) => log::info!("{} finished successfully", task.purpose.title()),
            Err(cause) => log::error!("{} failed: {cause}", task.purpose.title()),
        }
        let record = match task.purpose {
            Purpose::Save => Some(&mut self.saves),
            Purpose::Rewrite => Some(&mut self.rewrites),
            _ => None,
        };
        if let Some(record) = record {
            (record.ended_at, record.peak_backlog) = (context.now.monotonic, running.peak_backlog);
            if !task.is_attended && !self.awaits_log {
                record.last_duration = Some(context.now.since(running.started.monotonic));
            }
            if result.is_ok() {
                (record.succeeded_at, record.consecutive_failures) = (context.now, 0);
            } else if !task.is_attended {
                record.consecutive_failures += 1;
            }
        }
        let (cut, change_count) = (running.cut.clone(), running.change_count);
        match task.purpose {
            Purpose::Save if result.is_ok() => self.saved_changes = change_count,
            Purpose::Rewrite => self.finish_rewrite(&result, log),
            _ => {}
        }
        self.queue.finish(task, result.map(|bytes| Written { bytes, ..cut }));
    }

    fn finish_rewrite(&mut self, result: &Result<u64, String>, log: &mut Log) {
        let was_awaited = std::mem::take(&mut self.awaits_log);
        match result {
            Ok(bytes) => {
                log.rewrite_succeeded(*bytes);
                self.base_size = log.size();
            }
            Err(cause) if was_awaited => log.break_down(cause.clone()),
            Err(_) => log.rewrite_failed(),
        }
    }
}

fn can_start(purpose: &Purpose, log: &Log, is_winding_down: bool, keyspace: &Keyspace) -> bool {
    match purpose {
        Purpose::Rewrite => log.can_cut(),
        // The last save must know whether the log's last sync has failed, since it then has to supersede the log.
        Purpose::Save if is_winding_down && log.state() == LogState::On => {
            keyspace.journal().is_empty() && log.is_settled()
        }
        _ => true,
    }
}

fn aux_fields(cut: &Written, is_base: bool, is_replicated: bool) -> Vec<(String, String)> {
    let fields = [
        ("redis-ver", perdure_formats::REDIS_VERSION.to_owned()),
        ("redis-bits", "64".to_owned()),
        ("ctime", (cut.time_ms / 1000).to_string()),
        ("used-mem", perdure_store::allocator::used_bytes().to_string()),
        ("aof-base", u8::from(is_base).to_string()),
        ("perdure-ver", env!("CARGO_PKG_VERSION").to_owned()),
        ("perdure-history", cut.position.history().to_string()),
        ("perdure-time-ms", cut.time_ms.to_string()),
        ("perdure-offset", cut.position.offset.to_string()),
        ("perdure-lineage", cut.position.lineage.to_string()),
        (MARKS_LOG, "1".to_owned()),
    ];
    let for_replicas = is_replicated.then(|| cut.position.aux_fields()).into_iter().flatten();
    fields.into_iter().chain(for_replicas).map(|(name, value)| (name.to_owned(), value)).collect()
}

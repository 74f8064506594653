//! Saves, rewrites and exports: they queue for the one snapshot mechanism, and each ends in a result.

use std::sync::Arc;
use std::time::Duration;

use perdure_formats::manifest::BaseFormat;
use perdure_store::UnixMs;
use perdure_store::save::{Format, Preamble, Writer};

use super::manifest::Failure;
use super::recovery::MARKS_LOG;
use super::snapshot::{Destination, Plan, Snapshot, SnapshotReport, Spool};
use super::{LogPosition, LogState, PersistContext, Persistence, Settings};
use crate::clock::Now;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Purpose {
    Save,
    Rewrite,
    /// To a file of this name in the data directory.
    Export(String),
    /// The same, for data that is about to be replaced, so the file is synced.
    SetAside(String),
    /// For replicas.
    Sync,
}

/// Names a task, for whoever waits for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket(u64);

/// A snapshot that is whole.
#[derive(Clone)]
pub struct Written {
    pub position: LogPosition,
    pub time_ms: UnixMs,
    pub keys: usize,
    pub bytes: u64,
}

pub struct Done {
    pub ticket: Ticket,
    pub result: Result<Written, String>,
}

pub(super) struct Task {
    purpose: Purpose,
    ticket: Ticket,
    /// Only a caller who is told the result waits for it, so a failure need not stop writes.
    is_attended: bool,
}

pub(super) struct Running {
    /// None once it has its result, while the snapshot is cleared away.
    task: Option<Task>,
    pub(super) snapshot: Snapshot,
    pub(super) cut: Written,
    pub(super) started: Now,
    pub(super) peak_backlog: usize,
    change_count: u64,
}

impl Running {
    pub(super) fn is_for(&self, purpose: &Purpose) -> bool {
        self.task.as_ref().is_some_and(|task| task.purpose == *purpose)
    }
}

impl Persistence {
    /// Queues a snapshot whose cut is later than this call.
    pub fn request(&mut self, purpose: Purpose) -> Ticket {
        self.enqueue(purpose, false)
    }

    /// As [`Persistence::request`], for a caller who passes the result on.
    pub fn request_attended(&mut self, purpose: Purpose) -> Ticket {
        self.enqueue(purpose, true)
    }

    /// Queues a snapshot for replicas. All who ask before it begins share it.
    pub fn request_sync(&mut self) -> (Ticket, Arc<Spool>) {
        (self.request_attended(Purpose::Sync), Arc::clone(&self.next_spool))
    }

    /// Starts no rewrite for the log's growth before this time.
    pub fn hold_rewrites(&mut self, until: Duration) {
        self.rewrites_held_until = until;
    }

    pub(super) fn is_rewriting(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.is_for(&Purpose::Rewrite))
    }

    fn enqueue(&mut self, purpose: Purpose, is_attended: bool) -> Ticket {
        if let Some(task) = self.queue.iter_mut().find(|task| task.purpose == purpose) {
            task.is_attended &= is_attended;
            return task.ticket;
        }
        self.last_ticket.0 += 1;
        self.queue.push_back(Task { purpose, ticket: self.last_ticket, is_attended });
        self.last_ticket
    }

    pub fn has_done(&self) -> bool {
        !self.done.is_empty()
    }

    pub fn take_done(&mut self) -> Vec<Done> {
        std::mem::take(&mut self.done)
    }

    /// The task that is being worked on, or is about to be.
    pub fn current(&self) -> Option<&Purpose> {
        let running = self.running.as_ref().and_then(|running| running.task.as_ref());
        running.or(self.queue.front()).map(|task| &task.purpose)
    }

    /// Whether such a task waits behind the current one.
    pub fn is_scheduled(&self, purpose: &Purpose) -> bool {
        self.current() != Some(purpose) && self.queue.iter().any(|task| task.purpose == *purpose)
    }

    /// Gives up the running task if it has this purpose. Whoever waits for it gets the next such snapshot instead.
    pub fn start_over(&mut self, purpose: Purpose, context: &mut PersistContext) -> Ticket {
        if let Some(running) = self.running.as_mut().filter(|running| running.is_for(&purpose))
            && !self.queue.iter().any(|task| task.purpose == purpose)
        {
            running.snapshot.abandon(context.keyspace);
            self.queue.extend(running.task.take());
        }
        self.request(purpose)
    }

    /// Gives up the running and queued tasks with this purpose. Returns whether there were any.
    pub fn cancel(&mut self, purpose: &Purpose, context: &mut PersistContext) -> bool {
        self.cancel_if(|other| other == purpose, context)
    }

    pub fn cancel_if(&mut self, is_meant: impl Fn(&Purpose) -> bool, context: &mut PersistContext) -> bool {
        let (mut cancelled, kept): (Vec<_>, Vec<_>) = self.queue.drain(..).partition(|task| is_meant(&task.purpose));
        self.queue = kept.into();
        if let Some(running) = &mut self.running
            && let Some(task) = running.task.take_if(|task| is_meant(&task.purpose))
        {
            running.snapshot.abandon(context.keyspace);
            if task.purpose == Purpose::Rewrite {
                self.log.rewrite_failed();
            }
            cancelled.push(task);
        }
        self.done.extend(cancelled.iter().map(|task| Done { ticket: task.ticket, result: Err("cancelled".into()) }));
        !cancelled.is_empty()
    }

    pub(super) fn request_due(&mut self, context: &PersistContext) {
        if self.running.is_some() || !self.queue.is_empty() {
            return;
        }
        let is_rewrite_due = match self.log.state() {
            LogState::Wanted => self.rewrites.is_retry_due(context.now),
            LogState::On if context.now.monotonic < self.rewrites_held_until => false,
            LogState::On => {
                self.rewrites.is_rewrite_due(context.settings, self.log.size(), self.base_size, context.now)
            }
            LogState::Off | LogState::Building => false,
        };
        if is_rewrite_due && self.log.can_cut() {
            self.request(Purpose::Rewrite);
        }
        self.request_room(context);
        if self.saves.is_save_due(context.settings, context.keyspace.change_count() - self.saved_changes, context.now) {
            self.request(Purpose::Save);
        }
    }

    /// Why no rewrite can start: its cut would have to come after an append that fails.
    pub fn rewrite_obstacle(&self) -> Option<&str> {
        self.log.write_error().filter(|_| self.log.state() == LogState::On)
    }

    /// A rewrite that cannot start must not pass for one in progress.
    pub(super) fn fail_blocked_rewrite(&mut self, context: &PersistContext) {
        let Some(cause) = self.rewrite_obstacle().map(str::to_owned) else { return };
        let index = self.queue.iter().position(|task| task.purpose == Purpose::Rewrite);
        let Some(task) = index.and_then(|index| self.queue.remove(index)) else { return };
        log::error!("{} failed: {cause}", task.purpose.title());
        self.rewrites.consecutive_failures += u32::from(!task.is_attended);
        self.rewrites.ended_at = context.now.monotonic;
        self.done.push(Done { ticket: task.ticket, result: Err(cause) });
    }

    fn can_start(&self, purpose: &Purpose, context: &PersistContext) -> bool {
        match purpose {
            Purpose::Rewrite => self.log.can_cut(),
            // The last save must know whether the log's last sync has failed, since it then has to supersede the log.
            Purpose::Save if self.is_winding_down && self.log.state() == LogState::On => {
                context.keyspace.journal().is_empty() && self.log.is_settled()
            }
            _ => true,
        }
    }

    /// Cuts the first task that can start, and returns whether there was one. Call it between units of execution.
    pub fn start_next(&mut self, context: &mut PersistContext) -> bool {
        let can_start = |task: &Task| self.can_start(&task.purpose, context);
        let index = self.queue.iter().position(can_start).filter(|_| self.running.is_none());
        let Some(task) = index.and_then(|index| self.queue.remove(index)) else { return false };
        let cut = Written {
            position: self.log.break_stream(context.keyspace.journal_mut(), context.now),
            time_ms: context.now.unix_ms(),
            keys: context.keyspace.key_count(),
            bytes: 0,
        };
        let (plan, format) = self.plan(&task.purpose, context.settings);
        match task.purpose {
            Purpose::Save => self.saves.started += 1,
            Purpose::Rewrite => {
                self.rewrites.started += u64::from(!self.awaits_log);
                let supersede = !std::mem::replace(&mut self.descends_from_log, true);
                self.log.cut(&self.manifests, cut.position.clone(), supersede);
            }
            Purpose::Sync => _ = std::mem::take(&mut self.next_spool).position.set(cut.position.clone()),
            Purpose::Export(_) | Purpose::SetAside(_) => {}
        }
        log::info!("{} started", task.purpose.title());
        let aux = aux_fields(&cut, task.purpose == Purpose::Rewrite, self.log.backlog().is_some());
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

    fn plan(&self, purpose: &Purpose, settings: &Settings) -> (Plan, Format) {
        let rdb = Format::Rdb { compress: settings.rdb_compression, checksum: settings.rdb_checksum };
        let layout = self.manifests.layout();
        let (destination, format) = match purpose {
            Purpose::Save => {
                let supersede = self.descends_from_log && self.log.state() != LogState::On;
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
        (Plan { manifests: self.manifests.clone(), destination, sync_incrementally, flow: Arc::default() }, format)
    }

    pub(super) fn drive_snapshot(&mut self, context: &mut PersistContext) {
        let is_disk_full = self.is_disk_full();
        let Some(running) = &mut self.running else { return };
        // The cap spares the clients' disk. While they wait for this very rewrite, it would only keep them waiting.
        let is_awaited = self.is_winding_down || self.awaits_log || self.log.failure().is_some();
        let holds_up_replica = self.queue.iter().any(|task| task.purpose == Purpose::Sync);
        let is_capped = running.is_for(&Purpose::Rewrite)
            && !is_awaited
            && !holds_up_replica
            && !is_disk_full
            && context.now.monotonic >= self.hurried_until;
        let bandwidth = if is_capped { context.settings.rewrite_max_bandwidth } else { 0 };
        running.snapshot.set_pace(bandwidth, if is_awaited { 0 } else { context.settings.key_save_delay });
        running.peak_backlog = running.peak_backlog.max(running.snapshot.backlog(context.keyspace));
        running.snapshot.drive(context.keyspace, &*self.workers);
        if running.snapshot.is_over(context.keyspace) {
            self.running = None;
            self.record_snapshot_gone();
        }
    }

    pub fn snapshot_report(&mut self, report: SnapshotReport, mut context: PersistContext) {
        let Some(running) = &mut self.running else { return };
        let Some(result) = running.snapshot.report(report, context.keyspace) else { return };
        if running.is_for(&Purpose::Save) {
            self.saves.lacked_room = matches!(&result, Err(Failure::Undone(error)) if error.is_lack_of_room());
        }
        if let Err(Failure::Uncertain(error)) = &result {
            self.log.break_down(error.to_string());
        }
        self.conclude(result.map_err(|failure| failure.to_string()), &mut context);
    }

    /// Ends the running task, with its file's size or the cause of its failure.
    pub(super) fn conclude(&mut self, result: Result<u64, String>, context: &mut PersistContext) {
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
            Purpose::Rewrite => self.conclude_rewrite(&result),
            _ => {}
        }
        self.done.push(Done { ticket: task.ticket, result: result.map(|bytes| Written { bytes, ..cut }) });
    }

    fn conclude_rewrite(&mut self, result: &Result<u64, String>) {
        let was_awaited = std::mem::take(&mut self.awaits_log);
        match result {
            Ok(bytes) => {
                self.log.rewrite_succeeded(*bytes);
                self.base_size = self.log.size();
            }
            Err(cause) if was_awaited => self.log.break_down(cause.clone()),
            Err(_) => self.log.rewrite_failed(),
        }
    }
}

impl Purpose {
    fn title(&self) -> &'static str {
        match self {
            Self::Save => "Background saving",
            Self::Rewrite => "Background AOF rewrite",
            Self::Export(_) => "Snapshot export",
            Self::SetAside(_) => "Setting the data aside",
            Self::Sync => "Snapshot for replicas",
        }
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

//! The persistence section of INFO.

use std::time::Duration;

use perdure_formats::info::Section;
use perdure_store::keyspace::Keyspace;

use crate::clock::Now;
use crate::log::{Log, LogState};
use crate::manifest::ManifestStore;
use crate::recovery::{Counts, Progress};
use crate::settings::Settings;
use crate::snapshot::{Purpose, Snapshot, Snapshots};
use crate::space::DiskSpace;

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

/// What the section is made from.
pub struct Info<'a> {
    pub log: &'a Log,
    pub snapshots: &'a Snapshots,
    pub space: &'a DiskSpace,
    pub manifests: &'a ManifestStore,
    pub last_load: Counts,
}

impl Info<'_> {
    /// The `cow` fields, which count copied pages in Redis, count the old values that a snapshot has yet to write.
    pub fn describe(
        &self,
        out: &mut Section,
        keyspace: &Keyspace,
        settings: &Settings,
        load: Option<&Progress>,
        now: Now,
    ) {
        let Self { log, snapshots, space, .. } = self;
        let (running, saves, rewrites) = (snapshots.running(), snapshots.saves(), snapshots.rewrites());
        let written = running.map_or(0, Snapshot::keys_written);
        let (total, peak_backlog) = snapshots.total_keys_and_peak_backlog();
        let age = |purpose| snapshots.age(&purpose, now);
        let is_scheduled = snapshots.is_scheduled(&Purpose::Rewrite)
            || log.state() == LogState::Wanted && snapshots.current() != Some(&Purpose::Rewrite);
        out.flag("loading", load.is_some());
        out.flag("async_loading", false);
        out.field("current_cow_peak", peak_backlog);
        out.field("current_cow_size", running.map_or(0, |running| running.backlog(keyspace)));
        out.field("current_cow_size_age", 0);
        out.ratio("current_fork_perc", written as f64 * 100.0 / total.max(1) as f64);
        out.field("current_save_keys_processed", written);
        out.field("current_save_keys_total", total);
        out.field("rdb_changes_since_last_save", snapshots.unsaved_changes(keyspace));
        out.flag("rdb_bgsave_in_progress", snapshots.current() == Some(&Purpose::Save));
        out.field("rdb_last_save_time", saves.succeeded_at.wall.as_secs());
        out.field("rdb_last_bgsave_status", status(saves.consecutive_failures == 0));
        out.field("rdb_last_bgsave_time_sec", seconds(saves.last_duration));
        out.field("rdb_current_bgsave_time_sec", seconds(age(Purpose::Save)));
        out.field("rdb_saves", saves.started);
        out.field("rdb_last_cow_size", saves.peak_backlog);
        out.field("rdb_last_load_keys_expired", self.last_load.expired);
        out.field("rdb_last_load_keys_loaded", self.last_load.loaded);
        out.field("last_load_keys_overdue", self.last_load.overdue);
        out.flag("aof_enabled", settings.append_only);
        out.flag("aof_rewrite_in_progress", snapshots.current() == Some(&Purpose::Rewrite));
        out.flag("aof_rewrite_scheduled", is_scheduled);
        out.field("aof_last_rewrite_time_sec", seconds(rewrites.last_duration));
        out.field("aof_current_rewrite_time_sec", seconds(age(Purpose::Rewrite)));
        out.field("aof_last_bgrewrite_status", status(rewrites.consecutive_failures == 0));
        out.field("aof_rewrites", rewrites.started);
        out.field("aof_rewrites_consecutive_failures", rewrites.consecutive_failures);
        out.field("aof_last_write_status", status(log.failure().is_none() && !space.is_full(log)));
        out.field("aof_last_cow_size", rewrites.peak_backlog);
        out.flag("module_fork_in_progress", false);
        out.field("module_fork_last_cow_size", 0);
        out.flag("slot_migration_fork_in_progress", false);
        out.flag("disk_full", space.is_full(log));
        out.field("disk_reserve_size", space.reserve_bytes());
        if settings.append_only {
            self.describe_log(out, is_scheduled, now);
        }
        if let Some(progress) = load {
            describe_load(out, progress, now);
        }
    }

    fn describe_log(&self, out: &mut Section, is_scheduled: bool, now: Now) {
        out.field("aof_current_size", self.log.size());
        out.field("aof_base_size", self.snapshots.base_size());
        out.flag("aof_pending_rewrite", is_scheduled);
        out.field("aof_buffer_length", self.log.unwritten());
        out.flag("aof_pending_bio_fsync", self.log.is_syncing());
        out.field("aof_delayed_fsync", self.log.delayed_syncs());
        out.field("aof_unsynced_ms", self.log.lag(now).as_millis());
        let (count, total) = self.manifests.sync_times().totals();
        out.field("aof_fsyncs", count);
        out.field("aof_fsync_total_us", total.as_micros());
        out.field("aof_fsync_latency_us", self.manifests.sync_times().latency().as_micros());
        out.field(
            "aof_rewrite_hold_ms",
            self.snapshots.rewrites_held_until().saturating_sub(now.monotonic).as_millis(),
        );
        out.field("aof_pinned_bytes", self.manifests.retained().kept_bytes());
    }
}

fn describe_load(out: &mut Section, progress: &Progress, now: Now) {
    let (loaded, total) = progress.bytes();
    let elapsed = now.since(progress.started().monotonic).as_secs_f64();
    out.field("loading_start_time", progress.started().wall.as_secs());
    out.field("loading_total_bytes", total);
    out.field("loading_rdb_used_mem", progress.used_memory());
    out.field("loading_loaded_bytes", loaded);
    out.ratio("loading_loaded_perc", loaded as f64 * 100.0 / total.max(1) as f64);
    let remaining = elapsed * total.saturating_sub(loaded) as f64 / loaded as f64;
    out.field("loading_eta_seconds", if loaded == 0 { 1 } else { remaining as u64 });
}

//! The metrics that come from the sidecar's own status, and so are there while the server is down.

use jiff::Timestamp;
use perdure_api::contract::control::{RewriteWait, Status, TargetState};

use super::{Page, flag};

const WAITS: [(RewriteWait, &str); 6] = [
    (RewriteWait::MinInterval, "minInterval"),
    (RewriteWait::Window, "window"),
    (RewriteWait::FsyncLatency, "fsyncLatency"),
    (RewriteWait::Turn, "turn"),
    (RewriteWait::Failed, "failed"),
    (RewriteWait::NoRoom, "noRoom"),
];

pub fn describe(page: &mut Page, status: &Status, now: Timestamp) {
    let is_applied = status.applied_generation.is_some() && status.settings_error.is_none();
    page.add("perdure_settings_applied", "Whether all settings are in force.", Some(flag(is_applied)));
    let has_failed = status.load_failure.is_some();
    page.add("perdure_load_failed", "Whether the server refuses to load its files.", Some(flag(has_failed)));

    let role = &status.role;
    page.add("perdure_primary", "Whether this is the primary.", Some(flag(role.is_primary())));
    page.add("perdure_failovers_total", "Promotions that no one asked for.", Some(role.failovers as f64));
    let lag = Some(role.lag_bytes as f64);
    page.add("perdure_replication_lag_bytes", "How far this replica, or the primary's slowest, is behind.", lag);

    let disk = status.disk;
    page.add("perdure_volume_size_bytes", "The size of the volume.", disk.map(|disk| disk.size_bytes as f64));
    page.add("perdure_volume_free_bytes", "Room left on the volume.", disk.map(|disk| disk.free_bytes as f64));
    page.add(
        "perdure_volume_full",
        "Whether writes fail for lack of room, or are about to.",
        disk.map(|disk| flag(disk.full)),
    );

    let waits = status.rewrite.iter().flat_map(|rewrite| {
        WAITS.map(|(reason, name)| (vec![("reason", name.to_owned())], flag(rewrite.waiting == Some(reason))))
    });
    page.add_all("perdure_rewrite_waiting", "Whether a rewrite is due and waits for this reason.", waits);
    targets(page, &status.targets, now);
}

fn targets(page: &mut Page, targets: &[TargetState], now: Timestamp) {
    let seconds = |time: Timestamp| time.as_millisecond() as f64 / 1e3;
    let mut each = |name, help, value: &dyn Fn(&TargetState) -> Option<f64>| {
        let sample = |target: &TargetState| Some((vec![("target", target.name.clone())], value(target)?));
        page.add_all(name, help, targets.iter().filter_map(sample));
    };
    each("perdure_target_up", "Whether the last attempts to back up and to ship the log succeeded.", &|target| {
        let has_failed = target.error.is_some() || target.shipping.as_ref().is_some_and(|it| it.error.is_some());
        let has_answered = target.backups.is_some() || target.last_backup.is_some();
        (has_failed || has_answered).then(|| flag(!has_failed))
    });
    each("perdure_archive_other_writers", "Other running caches that write to the same archive.", &|target| {
        Some(target.other_writers.len() as f64)
    });
    each("perdure_backup_last_success_timestamp_seconds", "The time of the data in the newest backup.", &|target| {
        Some(seconds(target.last_backup.as_ref()?.time))
    });
    each("perdure_backup_last_size_bytes", "The size of the newest backup on the target.", &|target| {
        Some(target.last_backup.as_ref()?.bytes as f64)
    });
    each("perdure_archive_lag_seconds", "The age of the latest moment that can be restored.", &|target| {
        Some((seconds(now) - seconds(target.shipping.as_ref()?.archived_until?)).max(0.0))
    });
    each("perdure_archive_pending_bytes", "Bytes of the log that the target lacks.", &|target| {
        Some(target.shipping.as_ref()?.pending_bytes as f64)
    });
    each("perdure_archive_shipped_bytes_total", "Bytes of the log that were shipped.", &|target| {
        Some(target.shipping.as_ref()?.shipped_bytes as f64)
    });
    each("perdure_drill_last_timestamp_seconds", "When this sidecar's last drill ended.", &|target| {
        Some(seconds(target.last_drill.as_ref()?.finished))
    });
    each("perdure_drill_passed", "Whether this sidecar's last drill passed.", &|target| {
        Some(flag(target.last_drill.as_ref()?.passed))
    });
    let attempts = targets.iter().flat_map(|target| {
        [("complete", target.backups_completed), ("failed", target.backups_failed)].map(|(outcome, count)| {
            (vec![("target", target.name.clone()), ("outcome", outcome.to_owned())], count as f64)
        })
    });
    page.add_all("perdure_backups_total", "Attempts at a backup.", attempts);
}

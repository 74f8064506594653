//! The backups that stay whatever the calendar says: those on demand, and the last before each flush.

use jiff::{SignedDuration, Timestamp};

use super::Retention;
use crate::{BackupId, Base, Catalog, Keep};

/// Of one cache's backups, given newest first. `horizon` is where the oldest period that keeps one begins.
pub(super) fn held<'a>(
    catalog: &Catalog,
    bases: &[&'a Base],
    retention: &Retention,
    horizon: Timestamp,
    now: Timestamp,
) -> Vec<&'a BackupId> {
    let is_kept = |base: &Base| keep(catalog, base).is_some_and(|keep| keep.until.is_none_or(|until| now < until));
    let is_recent = |flushed: Timestamp| flushed >= horizon || now.duration_since(flushed) < longest_period(retention);
    let before_a_flush =
        bases.windows(2).filter(|pair| flush_between(catalog, pair[1], pair[0]).is_some_and(is_recent));
    let held = bases.iter().copied().filter(|base| is_kept(base)).chain(before_a_flush.map(|pair| pair[1]));
    held.map(|base| &base.id).collect()
}

/// Whether a backup is of a kind that [`held`] keeps.
pub(crate) fn may_outlive_its_log(catalog: &Catalog, base: &Base, next: &Base) -> bool {
    keep(catalog, base).is_some() || flush_between(catalog, base, next).is_some()
}

fn keep(catalog: &Catalog, base: &Base) -> Option<Keep> {
    catalog.remarks.get(&base.id)?.keep
}

/// From when to count, if data may have been flushed between two backups. The loss of most keys counts as a flush too,
/// since no era is known of a stock server.
fn flush_between(catalog: &Catalog, earlier: &Base, later: &Base) -> Option<Timestamp> {
    let era = |base: &Base| catalog.remarks.get(&base.id)?.era.as_ref();
    match era(later).filter(|new| era(earlier).is_none_or(|old| old.id != new.id)) {
        _ if earlier.keys == 0 => None,
        Some(new) => Some(new.since.max(earlier.cut.time)),
        None => (later.keys.saturating_mul(2) < earlier.keys).then_some(earlier.cut.time),
    }
}

fn longest_period(retention: &Retention) -> SignedDuration {
    let Retention { hourly, daily, weekly, monthly, .. } = *retention;
    let hours =
        [(hourly, 1), (daily, 24), (weekly, 7 * 24), (monthly, 31 * 24)].map(|(count, each)| i64::from(count) * each);
    SignedDuration::from_hours(hours.into_iter().max().unwrap_or(0))
}

/// From when the log stays for backups that must be thawed first, whose place in it cannot be read until then.
pub(super) fn archived_since(catalog: &Catalog, retention: &Retention, now: Timestamp) -> Option<Timestamp> {
    let times = catalog.archived.iter().filter_map(BackupId::time);
    times.filter(|time| now.duration_since(*time) < longest_period(retention)).min()
}

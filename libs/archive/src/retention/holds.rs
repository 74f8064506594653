//! The backups that stay whatever the calendar says: those on demand, and the last before each flush.

use jiff::{SignedDuration, Timestamp};

use super::Retention;
use crate::holds::{flush_between, keep};
use crate::{BackupId, Base, Catalog};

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

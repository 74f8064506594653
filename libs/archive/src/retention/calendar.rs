//! Which backups the counts of hours, days, weeks and months keep.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp, ToSpan, Zoned};

use super::Retention;
use crate::{BackupId, Base};

/// By how much another pod's clock may be ahead.
const SKEW: SignedDuration = SignedDuration::from_mins(1);

pub(super) struct Calendar<'a> {
    pub kept: BTreeSet<&'a BackupId>,
    /// Where the oldest period that keeps a backup begins.
    pub horizon: Timestamp,
    /// Those whose time lies ahead, or does not fit the order in which they were taken.
    pub misdated: BTreeSet<&'a BackupId>,
}

impl<'a> Calendar<'a> {
    /// The backups are given newest first. Misdated ones are counted apart, so that they take no other's place, and go
    /// when the backups that were taken around them do.
    pub(super) fn new(bases: &[&'a Base], retention: &Retention, now: Timestamp) -> Option<Self> {
        let newest = bases.first()?;
        let orderly = in_order(bases.iter().rev().filter(|base| base.cut.time.duration_since(now) <= SKEW).copied());
        let (sound, misdated): (Vec<&Base>, Vec<&Base>) = bases.iter().partition(|base| orderly.contains(&base.id));
        let (sound, apart) = (Count::of(&sound, retention), Count::of(&misdated, retention));
        let oldest = sound.kept.first().copied().filter(|_| sound.is_full);
        let mut kept = sound.kept;
        kept.extend(apart.kept.into_iter().filter(|id| Some(*id) > oldest).chain([&newest.id]));
        let mut horizon = sound.horizon.or(apart.horizon).unwrap_or(newest.cut.time);
        if !retention.recent.is_zero() {
            let since = now.checked_sub(retention.recent).unwrap_or(Timestamp::MIN);
            kept.extend(bases.iter().filter(|base| base.cut.time > since).map(|base| &base.id));
            horizon = horizon.min(since);
        }
        Some(Self { kept, horizon, misdated: misdated.iter().map(|base| &base.id).collect() })
    }
}

/// The most backups, of these that are given oldest first, whose times never go back.
fn in_order<'a>(bases: impl Iterator<Item = &'a Base>) -> BTreeSet<&'a BackupId> {
    // Each backup, with the one before it in its longest chain; and for each length, the chain that ends earliest.
    let (mut links, mut ends): (Vec<(&Base, Option<usize>)>, Vec<usize>) = (Vec::new(), Vec::new());
    for base in bases {
        let length = ends.partition_point(|&end| links[end].0.cut.time <= base.cut.time);
        let previous = length.checked_sub(1).map(|shorter| ends[shorter]);
        match ends.get_mut(length) {
            Some(end) => *end = links.len(),
            None => ends.push(links.len()),
        }
        links.push((base, previous));
    }
    std::iter::successors(ends.last().copied(), |&link| links[link].1).map(|link| &links[link].0.id).collect()
}

struct Count<'a> {
    kept: BTreeSet<&'a BackupId>,
    horizon: Option<Timestamp>,
    /// Every count has as many periods as it may keep.
    is_full: bool,
}

impl<'a> Count<'a> {
    fn of(bases: &[&'a Base], retention: &Retention) -> Self {
        let Retention { hourly, daily, weekly, monthly, .. } = *retention;
        let mut counted = Self { kept: BTreeSet::new(), horizon: None, is_full: true };
        for (period, count) in
            [(Period::Hour, hourly), (Period::Day, daily), (Period::Week, weekly), (Period::Month, monthly)]
        {
            let mut starts = BTreeSet::new();
            for base in bases {
                let start = period.start(&base.cut.time.to_zoned(retention.time_zone.clone())).unwrap_or(base.cut.time);
                if starts.len() < count as usize && starts.insert(start) {
                    counted.kept.insert(&base.id);
                }
            }
            counted.horizon = counted.horizon.into_iter().chain(starts.first().copied()).min();
            counted.is_full &= starts.len() == count as usize;
        }
        counted
    }
}

#[derive(Clone, Copy)]
enum Period {
    Hour,
    Day,
    Week,
    Month,
}

impl Period {
    fn start(self, time: &Zoned) -> Result<Timestamp, jiff::Error> {
        let date = match self {
            Self::Hour => {
                let seconds = i64::from(time.minute()) * 60 + i64::from(time.second());
                return time.timestamp().checked_sub(SignedDuration::new(seconds, time.subsec_nanosecond()));
            }
            Self::Day => time.date(),
            Self::Week => time.date().checked_sub(time.weekday().to_monday_zero_offset().days())?,
            Self::Month => time.date().first_of_month(),
        };
        Ok(date.to_zoned(time.time_zone().clone())?.timestamp())
    }
}

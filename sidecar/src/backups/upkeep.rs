//! Looks after one target's archive: merges segments, prunes, clears away abandoned uploads, and reads the windows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use perdure_api::contract::settings::{self, Target};
use perdure_archive::{Error as ArchiveError, Repository, Retention, resume};
use perdure_control::client::Client;
use perdure_control::request::DescribeRole;
use tokio::time::sleep;
use tracing::{info, warn};

use super::clock::Watch;
use super::context::{Change, Link, TargetContext};
use crate::Error;
use crate::server::ServerClient;

const MERGE_PERIOD: Duration = Duration::from_secs(60);
/// Pruning and the windows each read every record. They also follow each backup.
const SURVEY_PERIOD: Duration = Duration::from_secs(900);
const CLEANING_PERIOD: Duration = Duration::from_secs(6 * 3600);
/// No upload takes this long, be it this pod's or another's.
const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);
/// So that a backup taken before a risky change is not replaced by the next one within minutes.
const RECENT_BY_DEFAULT: Duration = Duration::from_secs(3600);
/// After such a jump of the clock nothing is removed for its age, until the new time has lasted.
const LARGE_JUMP: SignedDuration = SignedDuration::from_mins(5);
const SETTLING: Duration = Duration::from_secs(3600);
const WINDOWS_IN_STATUS: usize = 5;

#[derive(Default)]
struct Done {
    merged: Chore,
    pruned: Chore,
    cleaned: Chore,
    surveyed: Chore,
    /// A long listing is not repeated before then, for a backup or for the period.
    resting_until: Option<Instant>,
}

#[derive(Default)]
struct Chore {
    /// When it was last carried out, as far as the target allows.
    at: Option<Instant>,
    /// What the target then refused to delete.
    refusal: Option<String>,
}

impl Chore {
    fn is_due(&self, period: Duration) -> bool {
        self.at.is_none_or(|last| last.elapsed() >= period)
    }

    /// A refusal is no reason to try again any sooner.
    fn note(&mut self, began: Instant, outcome: Result<(), Error>) -> Result<(), Error> {
        self.refusal = match outcome {
            Ok(()) => None,
            Err(Error::Archive(refusal @ ArchiveError::NotRemoved { .. })) => Some(refusal.to_string()),
            Err(error) => return Err(error),
        };
        self.at = Some(began);
        Ok(())
    }
}

pub async fn run(context: Arc<TargetContext>) {
    let (mut changes, mut backed_up, mut done) =
        (context.watch_changes(), context.backed_up.subscribe(), Done::default());
    let (mut newest, mut clock, mut jumped) = (None, Watch::start(), None::<Instant>);
    loop {
        if clock.look().is_some_and(|jump| jump.by.abs() >= LARGE_JUMP) {
            warn!("target {}: the clock has jumped, so nothing is pruned for an hour", context.name());
            (jumped, done.merged.at, done.surveyed.at) = (Some(Instant::now()), None, None);
        }
        // A peer's backup shows only here.
        let listed = context.state.borrow().last_backup.clone();
        if std::mem::replace(&mut newest, listed) != newest {
            (done.pruned.at, done.surveyed.at) = (None, None);
        }
        if context.source.is_fit() {
            let trusts_clock = jumped.is_none_or(|jumped| jumped.elapsed() >= SETTLING);
            let error = round(&context, &mut done, trusts_clock).await.err().map(|error| error.to_string());
            if let Some(error) = error.as_ref().filter(|_| error != context.state.borrow().upkeep_error) {
                warn!("target {}: cannot look after the archive: {error}", context.name());
            }
            let chores = [("pruning", &done.pruned), ("merging", &done.merged), ("cleaning up", &done.cleaned)];
            let refusal = chores.iter().find_map(|(name, chore)| Some(format!("{name}: {}", chore.refusal.as_ref()?)));
            let refusal = refusal.filter(|_| context.source.duty.borrow().primary);
            // Its count grows with each round.
            if let Some(refusal) = refusal.as_ref().filter(|_| context.state.borrow().upkeep_error.is_none()) {
                warn!("target {}: {refusal}", context.name());
            }
            context.state.send_modify(|state| state.upkeep_error = error.or(refusal));
        }
        tokio::select! {
            () = sleep(MERGE_PERIOD) => {}
            Ok(()) = backed_up.changed() => {}
            () = context.resurvey.notified() => (done.merged.at, done.surveyed.at, done.resting_until) = (None, None, None),
            change = changes.next() => {
                if change == Change::Edit {
                    (done.pruned.at, done.resting_until) = (None, None);
                }
            }
        }
    }
}

/// A chore that fails keeps no other from its turn.
async fn round(context: &TargetContext, done: &mut Done, trusts_clock: bool) -> Result<(), Error> {
    let Some(target) = context.target() else { return Ok(()) };
    let primary = context.source.duty.borrow().primary;
    let shipper = context.link.borrow().as_ref().map(|link| link.shipper.clone());
    let merging = primary && shipper.is_some() && done.merged.is_due(MERGE_PERIOD);
    let is_rested = done.resting_until.is_none_or(|until| Instant::now() >= until);
    let pruning = is_rested && primary && trusts_clock && done.pruned.is_due(SURVEY_PERIOD);
    let cleaning = primary && trusts_clock && done.cleaned.is_due(CLEANING_PERIOD);
    let surveying = pruning || (is_rested && done.surveyed.is_due(SURVEY_PERIOD));
    if !(merging || cleaning || surveying) {
        return Ok(());
    }

    let (repository, began, mut failure) = (context.open().await?, Instant::now(), None);
    let mut note = |chore: &mut Chore, outcome| failure = failure.take().or(chore.note(began, outcome).err());
    if let Some(shipper) = shipper.filter(|_| merging) {
        note(&mut done.merged, shipper.merge(&repository, Timestamp::now()).await.map(drop).map_err(Error::from));
    }
    if pruning {
        note(&mut done.pruned, prune(context, &repository, &target).await);
    }
    if surveying {
        let surveyed = survey(context, &repository).await;
        note(&mut done.surveyed, surveyed.map(|objects| done.resting_until = rest(objects).map(|rest| began + rest)));
    }
    if cleaning {
        note(&mut done.cleaned, clean_up(context, &repository).await);
    }
    failure.map_or(Ok(()), Err)
}

async fn prune(context: &TargetContext, repository: &Repository, target: &Target) -> Result<(), Error> {
    let role = ServerClient::new(context.source.access.clone()).request(DescribeRole).await?;
    let pruned =
        repository.prune(&context.source.timeline, Some(&role.lineage), &retention(target), Timestamp::now()).await?;
    for id in &pruned.backups {
        info!("target {}: removed backup {id}, which the retention does not keep", context.name());
    }
    if !pruned.backups.is_empty() {
        context.relist.notify_one();
    }
    if pruned.segments > 0 {
        info!("target {}: removed {} segments of the log that no kept backup needs", context.name(), pruned.segments);
    }
    Ok(ArchiveError::unless_all_gone(pruned.spared)?)
}

pub fn retention(target: &Target) -> Retention {
    let settings::Retention { hourly, daily, weekly, monthly } = target.retention;
    let recent = if target.retention == settings::Retention::default() { RECENT_BY_DEFAULT } else { Duration::ZERO };
    Retention { hourly, daily, weekly, monthly, time_zone: target.time_zone.time_zone().clone(), recent }
}

async fn clean_up(context: &TargetContext, repository: &Repository) -> Result<(), Error> {
    let removed = repository.clean_up(ABANDONED_AFTER).await?;
    if removed > 0 {
        info!("target {}: removed {removed} abandoned uploads", context.name());
    }
    Ok(())
}

/// A minute for each page of the listing, once that is more than the period. A target that refuses deletions gains 86
/// pages a day, and would otherwise cost more requests each day than the day before.
fn rest(log_objects: usize) -> Option<Duration> {
    Some(Duration::from_secs(60 * (log_objects as u64 / 1000))).filter(|rest| *rest > SURVEY_PERIOD)
}

/// Returns how many objects the log has.
async fn survey(context: &TargetContext, repository: &Repository) -> Result<usize, Error> {
    let link = context.link.borrow().clone();
    let catalog = repository.catalog().await?;
    let is_whole = |link: &Link| resume(&catalog, link.shipper.lineage(), link.offset).offset.is_some();
    if link.is_some_and(|link| !is_whole(&link)) {
        warn!("target {}: the archive has lost a backup or some of the log; mending it", context.name());
        context.link.send_replace(None);
        context.relist.notify_one();
    }
    let mut windows = perdure_restore::catalog::windows(&catalog);
    windows.drain(..windows.len().saturating_sub(WINDOWS_IN_STATUS));
    context.state.send_modify(|state| {
        // Shipping may have moved the end on while the archive was being read.
        if let (Some(known), Some(read)) = (state.windows.last(), windows.last_mut())
            && known.from == read.from
            && known.to <= Timestamp::now()
            && state.shipping.as_ref().is_some_and(|shipping| shipping.archived_until >= Some(known.to))
        {
            read.to = read.to.max(known.to);
        }
        state.windows = windows;
    });
    Ok(catalog.log_objects)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_log_that_has_piled_up_is_listed_less_often() {
        let (year_of_hours, day_of_seconds) = (365 * 24, 86_400);
        assert_eq!([year_of_hours, day_of_seconds].map(rest), [None, Some(Duration::from_secs(86 * 60))]);
    }
}

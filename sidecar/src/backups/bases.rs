//! Takes one target's base backups: on schedule, on demand, and when the log needs one to go on from.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use perdure_api::contract::backups::{BackupProgress, BackupSummary};
use perdure_api::contract::control::Outcome;
use perdure_api::contract::settings::Target;
use perdure_archive::{Base, Keep, Remarks};
use perdure_control::client::Client;
use perdure_restore::catalog;
use perdure_runtime::Backoff;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;
use tracing::{info, warn};

use super::clock::{LONGEST_SLEEP, time_until};
use super::context::{Change, TargetContext};
use super::remarks::era_id;
use super::{clock, remarks};
use crate::server::ServerClient;
use crate::{Error, bootstrap};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// A scheduled backup is tried until it succeeds; one on demand has a caller who waits for a verdict.
const TRIES_ON_DEMAND: usize = 3;
/// How often a pod looks for the backups that its peers took, and for those that have gone.
const SURVEY_PERIOD: Duration = Duration::from_secs(60);
/// A target without a schedule does not wait a day for its first backup.
const FIRST_BY_DEFAULT: SignedDuration = SignedDuration::from_mins(15);

pub struct Request {
    pub asked: Instant,
    /// `None` means until a person deletes it.
    pub keep_for: Option<Duration>,
    pub outcome: watch::Sender<Outcome>,
}

struct Task {
    context: Arc<TargetContext>,
    /// When the target last said what its newest backup is.
    surveyed: Option<Instant>,
    /// Its answer may have changed since.
    is_stale: bool,
    /// Why the last backup failed. A target that can be listed may still refuse uploads, so only a backup clears it.
    failure: Option<String>,
    memory: remarks::Memory,
    /// The schedule's next run after this is due. It comes from the target and the timeline, not from this process's
    /// start, so a run that fell into a restart is made up for, once.
    covered: Timestamp,
    /// The bootstrap restored something other than the latest, and the target has no backup since. Until it has, a
    /// lost volume would bring back what the bootstrap left behind.
    owed: bool,
    backoff: Backoff,
    not_before: Instant,
}

#[derive(Clone, Copy)]
enum Chore {
    Survey,
    BackUp(Instant),
}

pub async fn run(context: Arc<TargetContext>, mut queue: mpsc::UnboundedReceiver<Request>) {
    let (mut changes, mut wanted) = (context.watch_changes(), context.base_wanted.subscribe());
    let mut task = Task {
        covered: context.source.timeline.began.min(Timestamp::now()),
        context: context.clone(),
        surveyed: None,
        is_stale: false,
        failure: None,
        memory: remarks::Memory::default(),
        owed: false,
        backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
        not_before: Instant::now(),
    };
    loop {
        let wait = task.next_chore().map_or(LONGEST_SLEEP, |(_, wait)| wait.min(LONGEST_SLEEP));
        tokio::select! {
            biased;
            Some(request) = queue.recv() => task.serve(request).await,
            change = changes.next() => match change {
                // The edit may be the mend, so it is tried at once.
                Change::Edit => {
                    task.is_stale = true;
                    task.stop_pausing();
                }
                // Another pod may have taken the run that seems due.
                Change::Duty if task.context.has_peers() => task.surveyed = None,
                Change::Duty | Change::Server => {}
            },
            () = context.relist.notified() => task.is_stale = true,
            Ok(()) = wanted.changed() => {
                // Whoever asks has just heard from the target.
                if wanted.borrow().is_some() {
                    task.not_before = Instant::now();
                }
            }
            () = sleep(wait) => {
                if let Some((chore, Duration::ZERO)) = task.next_chore() {
                    task.do_chore(chore).await;
                }
            }
        }
    }
}

fn next_run(target: &Target, covered: Timestamp, has_backup: bool, now: Timestamp) -> Option<Timestamp> {
    let due = clock::next_run(covered, now, |last| target.next_backup_after(last))?;
    let first = covered.checked_add(FIRST_BY_DEFAULT).ok().filter(|_| !has_backup && target.schedule.is_none());
    Some(first.map_or(due, |first| first.min(due)))
}

impl Task {
    /// What comes next, and in how long.
    fn next_chore(&self) -> Option<(Chore, Duration)> {
        let (context, now) = (&self.context, Instant::now());
        let has_backup = context.state.borrow().last_backup.is_some();
        let due = next_run(&context.target()?, self.covered, has_backup, Timestamp::now())
            .filter(|_| self.surveyed.is_some());
        context.state.send_modify(|state| state.next_run = due);
        let pause = self.not_before.saturating_duration_since(now);
        let Some(surveyed) = self.surveyed else { return Some((Chore::Survey, pause)) };

        let wanted = context.base_wanted.borrow().or(self.owed.then_some(now));
        let backs_up = context.source.duty.borrow().backs_up;
        let scheduled = due.filter(|_| backs_up).map(|due| (Chore::BackUp(now), time_until(due)));
        let backup = wanted.map(|since| (Chore::BackUp(since), Duration::ZERO)).or(scheduled);
        let backup = backup.filter(|_| context.source.is_fit());
        let survey = if self.is_stale { Duration::ZERO } else { SURVEY_PERIOD.saturating_sub(surveyed.elapsed()) };
        let chores = backup.into_iter().chain([(Chore::Survey, survey)]);
        chores.min_by_key(|(_, wait)| *wait).map(|(chore, wait)| (chore, wait.max(pause)))
    }

    async fn do_chore(&mut self, chore: Chore) {
        let outcome = match chore {
            Chore::Survey => self.survey().await.inspect_err(|error| self.record_failure(error)),
            Chore::BackUp(since) => self.back_up(since, None).await.map(drop),
        };
        if outcome.is_err() {
            self.not_before = Instant::now() + self.backoff.pause();
        }
    }

    async fn serve(&mut self, request: Request) {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        let mut outcome = Outcome::Running;
        for attempt in 0..TRIES_ON_DEMAND {
            if attempt > 0 {
                sleep(backoff.pause()).await;
            }
            match self.back_up(request.asked, Some(&request)).await {
                Ok(backup) => {
                    outcome = Outcome::Complete { backup };
                    break;
                }
                Err(error) => outcome = Outcome::Failed { error: error.to_string() },
            }
        }
        request.outcome.send_replace(outcome);
    }

    async fn survey(&mut self) -> Result<(), Error> {
        let (repository, timeline) = (self.context.open().await?, &self.context.source.timeline);
        // Even a pod that takes no backups must tell the archive where its restore ended.
        match self.surveyed {
            None if timeline.parent.is_some() => repository.announce(timeline).await?,
            None => drop(repository.amend(timeline).await?),
            Some(_) => {}
        }
        let holdings = repository.holdings(timeline, self.context.has_peers()).await?;
        let (newest, known) = (holdings.newest, self.context.state.borrow().last_backup.clone());
        let summary = newest.as_ref().map(catalog::summary);
        if summary != known {
            // A lone cache owes a backup by its own schedule, however new the one that it was restored from.
            let counts = |base: &&Base| {
                base.timeline == timeline.id || base.cut.time >= timeline.began || self.context.has_peers()
            };
            self.covered =
                newest.as_ref().filter(counts).map_or(timeline.began.min(Timestamp::now()), |it| it.cut.time);
            if summary.as_ref().map(|backup| &backup.id) > known.as_ref().map(|backup| &backup.id) {
                self.failure = None;
            }
        }
        let is_first =
            newest.as_ref().is_none_or(|base| base.timeline != timeline.id && base.cut.time < timeline.began);
        // Shipping asks for that backup by itself.
        let ships = self.context.target().is_some_and(|target| target.continuous.is_some());
        self.owed = is_first && !ships && bootstrap::chose(timeline);
        (self.surveyed, self.is_stale) = (Some(Instant::now()), false);
        if self.failure.is_none() {
            self.stop_pausing();
        }
        let backups = Some(holdings.backups.into_iter().map(String::from).collect());
        self.context.state.send_modify(|state| {
            (state.last_backup, state.backups, state.error) = (summary, backups, self.failure.clone());
        });
        Ok(())
    }

    async fn back_up(&mut self, since: Instant, request: Option<&Request>) -> Result<BackupSummary, Error> {
        let began = Timestamp::now();
        let outcome = self.upload(since, request).await;
        self.context.state.send_modify(|state| {
            state.running = None;
            *if outcome.is_ok() { &mut state.backups_completed } else { &mut state.backups_failed } += 1;
        });
        self.failure = outcome.as_ref().err().map(ToString::to_string);
        let base = outcome.inspect_err(|error| self.record_failure(error))?;
        info!(
            "target {}: backup {} holds {} keys in {} bytes",
            self.context.name(),
            base.id,
            base.keys,
            base.rdb.bytes
        );
        (self.covered, self.owed) = (base.cut.time.max(began), false);
        self.stop_pausing();
        self.context.state.send_modify(|state| {
            (state.last_backup, state.error) = (Some(catalog::summary(&base)), None);
            if let Some(backups) = &mut state.backups {
                backups.push(base.id.to_string());
            }
        });
        self.context.base_wanted.send_if_modified(|wanted| wanted.take().is_some());
        self.context.backed_up.send_replace(());
        Ok(catalog::summary(&base))
    }

    async fn upload(&mut self, since: Instant, request: Option<&Request>) -> Result<Base, Error> {
        let (context, source) = (&self.context, &self.context.source);
        let report = |bytes_done, bytes_total| {
            context.state.send_modify(|state| state.running = Some(BackupProgress { bytes_done, bytes_total }));
        };
        let repository = context.open().await?;
        // It comes first, so that a dead target costs the server no snapshot.
        repository.announce(&source.timeline).await?;
        if !source.is_fit() {
            return Err(Error::OutOfReach("the server is not serving".to_owned()));
        }
        report(0, 0);
        let mut client = ServerClient::new(source.access.clone());
        let before = era_id(&client.info(&["server", "commandstats"]).await?);
        let export = source.snapshots.take(since).await?;
        let after = era_id(&client.info(&["server", "commandstats"]).await?);
        let (snapshot, total, time) = (export.snapshot.clone(), export.snapshot.bytes, export.snapshot.cut.time);
        let remarks = Remarks {
            keep: request.map(|request| Keep { until: request.keep_for.and_then(|span| time.checked_add(span).ok()) }),
            era: Some(self.memory.era(before, &after, time)),
            unwritten: self.memory.is_unwritten(context, &repository, &export).await?,
        };
        report(0, total);
        let progress = |done| report(done, total);
        Ok(repository.add_base_with(&source.timeline, snapshot, Some(export.anchor.clone()), remarks, progress).await?)
    }

    fn record_failure(&self, error: &Error) {
        warn!("target {}: {error}", self.context.name());
        self.context.state.send_modify(|state| state.error = Some(error.to_string()));
    }

    fn stop_pausing(&mut self) {
        self.backoff.reset();
        self.not_before = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::settings::Location;

    use super::*;

    #[test]
    fn a_target_gets_a_daily_backup_unless_it_has_a_schedule_or_is_told_never() {
        let covered: Timestamp = "2026-12-21T09:10:00Z".parse().unwrap();
        let next = |target: &Target| [false, true].map(|has_backup| next_run(target, covered, has_backup, covered));
        let mut target = Target::new("a", Location::Unsupported);
        assert_eq!(next(&target), ["2026-12-21T09:25:00Z", "2026-12-22T09:10:00Z"].map(|time| time.parse().ok()));
        assert_eq!(next(&Target { unscheduled: true, ..target.clone() }), [None, None]);
        target.schedule = "@weekly".parse().ok();
        assert_eq!(next(&target), ["2026-12-27T00:00:00Z".parse().ok(); 2]);
    }
}

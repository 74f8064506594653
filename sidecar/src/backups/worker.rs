//! The task that takes one target's backups, on schedule and on demand. It shares nothing that a target can hold up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use perdure_api::contract::control::{BackupSummary, Outcome, ServerState, TargetState};
use perdure_api::contract::settings::{Identity, Location, Target};
use perdure_archive::{Repository, Snapshot, Timeline};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tracing::{info, warn};

use crate::inputs::Inputs;
use crate::server::{Observed, Snapshots};
use crate::{Backoff, Error, targets};

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// A scheduled backup is tried until it succeeds; one on demand has a caller who waits for a verdict.
const TRIES_ON_DEMAND: usize = 3;
/// Sleeps are cut up, so that a schedule follows the wall clock through a suspend or a correction.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// Where backups come from.
pub struct Source {
    pub timeline: Timeline,
    pub snapshots: Snapshots,
    pub server: watch::Receiver<Observed>,
}

/// Dropping it stops the task.
pub struct Worker {
    place: Place,
    requests: mpsc::UnboundedSender<Request>,
    state: watch::Receiver<TargetState>,
    task: JoinHandle<()>,
}

#[derive(Clone, PartialEq)]
struct Place {
    name: String,
    cache: Identity,
    location: Location,
}

impl Place {
    fn of(cache: &Identity, target: &Target) -> Self {
        Self { name: target.name.clone(), cache: cache.clone(), location: target.location.clone() }
    }
}

struct Request {
    asked: Instant,
    outcome: watch::Sender<Outcome>,
}

impl Worker {
    pub fn spawn(cache: &Identity, target: &Target, source: Arc<Source>, inputs: watch::Receiver<Inputs>) -> Self {
        let place = Place::of(cache, target);
        // The roster of runs bounds it.
        let (requests, queue) = mpsc::unbounded_channel();
        let (report, state) = watch::channel(TargetState { name: target.name.clone(), ..TargetState::default() });
        let task = Task {
            place: place.clone(),
            covered: source.timeline.began.min(Timestamp::now()),
            source,
            inputs,
            report,
            surveyed: false,
            backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
            not_before: Instant::now(),
        };
        Self { place, requests, state, task: tokio::spawn(task.run(queue)) }
    }

    pub fn name(&self) -> &str {
        &self.place.name
    }

    pub fn serves(&self, cache: &Identity, target: &Target) -> bool {
        self.place == Place::of(cache, target)
    }

    pub fn state(&self) -> TargetState {
        self.state.borrow().clone()
    }

    /// Queues a backup of all that was acknowledged before `asked`.
    pub fn ask(&self, asked: Instant) -> watch::Receiver<Outcome> {
        let (outcome, receiver) = watch::channel(Outcome::Running);
        // If the task is gone, the receiver shows it.
        let _ = self.requests.send(Request { asked, outcome });
        receiver
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Task {
    place: Place,
    source: Arc<Source>,
    inputs: watch::Receiver<Inputs>,
    report: watch::Sender<TargetState>,
    /// Whether the target has said what its newest backup is.
    surveyed: bool,
    /// The schedule's next run after this is due. It comes from the target and the timeline, not from this process's
    /// start, so a run that fell into a restart is made up for, once.
    covered: Timestamp,
    backoff: Backoff,
    not_before: Instant,
}

impl Task {
    async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Request>) {
        let mut server = self.source.server.clone();
        loop {
            let serving = server.borrow_and_update().state == ServerState::Serving;
            let wait = self.time_to_next_chore(serving);
            tokio::select! {
                biased;
                Some(request) = queue.recv() => self.serve(request).await,
                // The edit may be the mend, so it is tried at once.
                Ok(()) = self.inputs.changed() => self.stop_pausing(),
                Ok(()) = server.changed() => {}
                () = sleep(wait.min(LONGEST_SLEEP)) => {
                    if self.time_to_next_chore(serving).is_zero() {
                        self.do_chore().await;
                    }
                }
            }
        }
    }

    fn time_to_next_chore(&self, serving: bool) -> Duration {
        let due = {
            let inputs = self.inputs.borrow();
            let schedule = inputs.settings.target(&self.place.name).and_then(|target| target.schedule.as_ref());
            schedule.and_then(|schedule| schedule.next_after(self.covered))
        };
        self.report.send_modify(|state| state.next_run = due.filter(|_| self.surveyed));
        let pause = self.not_before.saturating_duration_since(Instant::now());
        match due {
            _ if !self.surveyed => pause,
            Some(due) if serving => pause.max(Timestamp::now().duration_until(due).try_into().unwrap_or_default()),
            _ => Duration::MAX,
        }
    }

    async fn do_chore(&mut self) {
        let outcome = if self.surveyed { self.back_up(Instant::now()).await.map(drop) } else { self.survey().await };
        if let Err(error) = outcome {
            self.note_failure(&error);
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
            match self.back_up(request.asked).await {
                Ok(backup) => {
                    outcome = Outcome::Complete { backup };
                    break;
                }
                Err(error) => {
                    self.note_failure(&error);
                    outcome = Outcome::Failed { error: error.to_string() };
                }
            }
        }
        request.outcome.send_replace(outcome);
    }

    async fn survey(&mut self) -> Result<(), Error> {
        let newest = self.open().await?.newest().await?;
        if let Some(base) = newest.as_ref().filter(|base| base.timeline == self.source.timeline.id) {
            self.covered = base.cut.time.min(Timestamp::now());
        }
        self.note_success(newest.as_ref().map(targets::summary));
        Ok(())
    }

    async fn back_up(&mut self, since: Instant) -> Result<BackupSummary, Error> {
        let began = Timestamp::now();
        let repository = self.open().await?;
        let timeline = &self.source.timeline;
        repository.announce(timeline).await?;
        let snapshot = self.source.snapshots.take(since).await?;
        let base = repository.add_base(timeline, Snapshot::clone(&snapshot)).await?;
        info!("target {}: backup {} holds {} keys in {} bytes", self.place.name, base.id, base.keys, base.rdb.bytes);
        self.covered = base.cut.time.max(began);
        self.note_success(Some(targets::summary(&base)));
        Ok(targets::summary(&base))
    }

    async fn open(&self) -> Result<Repository, Error> {
        let resolver = self.inputs.borrow().resolver.clone();
        targets::open(&self.place.cache, &self.place.location, &*resolver).await
    }

    fn note_success(&mut self, newest: Option<BackupSummary>) {
        self.surveyed = true;
        self.stop_pausing();
        self.report.send_modify(|state| (state.last_backup, state.error) = (newest, None));
    }

    fn note_failure(&self, error: &Error) {
        warn!("target {}: {error}", self.place.name);
        self.report.send_modify(|state| state.error = Some(error.to_string()));
    }

    fn stop_pausing(&mut self) {
        self.backoff.reset();
        self.not_before = Instant::now();
    }
}

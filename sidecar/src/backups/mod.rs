//! Keeps one worker for each target, and hands them the backups that are asked for.

mod bases;
mod catalog;
mod clock;
mod context;
mod drills;
mod heartbeat;
mod log_reader;
mod pin;
mod remarks;
mod rivals;
mod shipping;
mod upkeep;
mod worker;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use futures::future::join_all;
use perdure_api::contract::backups::{RestoreReport, TargetCatalog, TargetState};
use perdure_api::contract::control::{BackupRequest, BackupRun, Outcome, TargetRun};
use perdure_api::contract::settings::Settings;
use perdure_archive::Timeline;
use tokio::sync::watch;
use tracing::warn;

use crate::bootstrap::report;
use crate::failover::Duty;
use crate::inputs::{Inputs, Site};
use crate::server::{Access, Observed, Snapshots};
pub use clock::{next_run, time_until};
use context::{Source, TargetContext, TargetKey};
pub use heartbeat::call as call_heartbeat;
pub use upkeep::retention;
use worker::Worker;

/// How long a stop waits for targets to take the last of the log.
const FINISH_TIMEOUT: Duration = Duration::from_secs(20);
/// How many backups on demand are remembered for callers that poll, and so how many may be waiting.
const MAX_RUNS: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the cache has no backup target")]
    NoTargets,
    #[error("the cache has no backup target named {0:?}")]
    NoSuchTarget(String),
    #[error("the server is not serving")]
    NotServing,
    #[error("{MAX_RUNS} backups are waiting already")]
    Busy,
}

impl Refusal {
    fn none_is(target: Option<&str>) -> Self {
        target.map_or(Self::NoTargets, |name| Self::NoSuchTarget(name.to_owned()))
    }
}

pub struct Backups {
    source: Arc<Source>,
    roster: Mutex<Roster>,
}

#[derive(Default)]
struct Roster {
    inputs: Option<watch::Receiver<Inputs>>,
    workers: Vec<Worker>,
    /// Oldest first.
    runs: VecDeque<RequestedBackup>,
}

struct RequestedBackup {
    id: String,
    targets: Vec<(String, watch::Receiver<Outcome>)>,
}

impl Backups {
    /// No target is served until [`Backups::configure`].
    pub fn start(
        site: Arc<Site>,
        access: Arc<Access>,
        timeline: Timeline,
        server: watch::Receiver<Observed>,
        duty: watch::Receiver<Duty>,
    ) -> Self {
        tokio::spawn(report::complete(site.data_dir.clone(), access.clone(), server.clone()));
        let snapshots = Snapshots::new(access.clone(), site.data_dir.clone());
        Self { source: Arc::new(Source { site, access, timeline, snapshots, server, duty }), roster: Mutex::default() }
    }

    /// Starts and stops workers. One whose place is unchanged goes on with whatever it is doing.
    pub fn configure(&self, settings: &Settings, inputs: &watch::Receiver<Inputs>) {
        let mut roster = self.roster();
        roster.inputs = Some(inputs.clone());
        let mut old = std::mem::take(&mut roster.workers);
        for place in settings.targets.iter().map(|target| TargetKey::of(&settings.cache, target)) {
            roster.workers.push(match old.iter().position(|worker| worker.serves(&place)) {
                Some(index) => old.swap_remove(index),
                None => Worker::spawn(TargetContext::new(place, self.source.clone(), inputs.clone())),
            });
        }
    }

    /// Reads what one target holds, or each.
    pub async fn catalog(&self, target: Option<&str>) -> Result<Vec<TargetCatalog>, Refusal> {
        let inputs = self.roster().inputs.clone().ok_or(Refusal::NoTargets)?.borrow().clone();
        let chosen = inputs.settings.targets.iter().filter(|found| target.is_none_or(|name| name == found.name));
        let readings: Vec<_> = chosen.map(|target| catalog::read(&inputs, target)).collect();
        if readings.is_empty() {
            return Err(Refusal::none_is(target));
        }
        Ok(join_all(readings).await)
    }

    /// Ships the last of the log: from the server's files, if the server has stopped.
    pub async fn finish(&self) {
        let endings: Vec<_> =
            self.roster().workers.iter().map(|worker| (worker.name().to_owned(), worker.finish())).collect();
        join_all(endings.into_iter().map(|(name, ending)| async move {
            if tokio::time::timeout(FINISH_TIMEOUT, ending).await.is_err() {
                warn!("target {name}: gave up shipping the last writes; the next start ships them");
            }
        }))
        .await;
    }

    pub fn states(&self) -> Vec<TargetState> {
        self.roster().workers.iter().map(Worker::state).collect()
    }

    /// What was last done about an empty volume.
    pub fn restore_report(&self) -> Option<RestoreReport> {
        report::read(&self.source.site.data_dir)
    }

    /// Starts a backup for a new id, and reports on it for a known one.
    pub fn request(&self, id: &str, request: &BackupRequest) -> Result<BackupRun, Refusal> {
        let target = request.target.as_deref();
        let mut roster = self.roster();
        let Roster { workers, runs, .. } = &mut *roster;
        if let Some(run) = runs.iter().find(|run| run.id == id) {
            return Ok(run.report());
        }
        let chosen: Vec<_> = workers.iter().filter(|worker| target.is_none_or(|name| name == worker.name())).collect();
        if chosen.is_empty() {
            return Err(Refusal::none_is(target));
        }
        if !self.source.is_fit() {
            return Err(Refusal::NotServing);
        }
        if runs.len() == MAX_RUNS {
            let oldest_finished = runs.iter().position(RequestedBackup::is_finished).ok_or(Refusal::Busy)?;
            runs.remove(oldest_finished);
        }
        let now = Instant::now();
        let targets =
            chosen.iter().map(|worker| (worker.name().to_owned(), worker.ask(now, request.keep_for))).collect();
        let run = RequestedBackup { id: id.to_owned(), targets };
        let report = run.report();
        runs.push_back(run);
        Ok(report)
    }

    fn roster(&self) -> MutexGuard<'_, Roster> {
        self.roster.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl RequestedBackup {
    fn report(&self) -> BackupRun {
        let report = |(name, outcome): &(String, watch::Receiver<Outcome>)| {
            let worker_is_gone = outcome.has_changed().is_err();
            let outcome = match outcome.borrow().clone() {
                Outcome::Running if worker_is_gone => {
                    Outcome::Failed { error: "the target was changed or removed during the backup".to_owned() }
                }
                outcome => outcome,
            };
            TargetRun { name: name.clone(), outcome }
        };
        BackupRun { targets: self.targets.iter().map(report).collect() }
    }

    fn is_finished(&self) -> bool {
        self.report().targets.iter().all(|target| target.outcome != Outcome::Running)
    }
}

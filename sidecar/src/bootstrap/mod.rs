//! Prepares the data directory before the server starts, by [the rule for starting](decision).

mod case;
mod decision;
mod notes;
mod offers;
pub mod report;
mod restoring;
pub mod running;

use std::time::Duration;

use perdure_api::contract::backups::{RestoreCause, RestoreState};
use perdure_api::contract::hold::Hold;
use perdure_archive::{Occupancy, Timeline, make_private_dir, occupancy};
use perdure_election::Member;
use perdure_restore::timeline::{continue_timeline, recorded_timeline};
use perdure_runtime::Backoff;
use perdure_runtime::file::FileError;
use tokio::net::UnixStream;
use tokio::sync::watch;
use tracing::{error, info, warn};

use self::case::Case;
use self::decision::{Source, Wish};
pub use self::notes::{applied_restore, chose};
use self::restoring::Restoring;
use crate::failover::{Role, Search};
use crate::inputs::{Inputs, Site};
use crate::{Error, consent};

type Report = watch::Sender<Option<RestoreState>>;
type Prepared = Result<(Timeline, Option<RestoreState>), Failure>;

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Sidecar(#[from] Error),
    #[error(transparent)]
    Archive(#[from] perdure_archive::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{}", .0.join("; "))]
    Targets(Vec<String>),
    /// With what was found of the volumes, if they were searched.
    #[error("{}", .0.reason)]
    Held(Box<Hold>, Option<Box<Search>>),
}

/// Tries until it succeeds, so the server never starts without the data that it should have. An edit of the settings
/// takes effect at once.
pub async fn prepare_as(role: &Role, site: &Site, inputs: &mut watch::Receiver<Inputs>, report: &Report) -> Timeline {
    let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(15));
    loop {
        let current = inputs.borrow_and_update().clone();
        let mut edits = inputs.clone();
        let start = Start { role, site, inputs: &current, report };
        let outcome = tokio::select! {
            outcome = start.prepare() => outcome,
            () = restore_is_edited(&current, &mut edits) => continue,
        };
        let (hold, search, state) = match outcome {
            Ok((timeline, state)) => {
                role.report_hold(None);
                report.send_replace(state);
                return timeline;
            }
            Err(Failure::Held(hold, search)) => (Some(*hold), search, None),
            Err(failure) => {
                error!("the server cannot start yet: {failure}");
                (None, None, Some(RestoreState::Failed { error: failure.to_string() }))
            }
        };
        role.report_hold(hold);
        report.send_replace(state);
        let volumes_change = async {
            role.volume().has_changed(search.as_ref()?).await;
            Some(())
        };
        tokio::select! {
            () = tokio::time::sleep(backoff.pause()) => {}
            Ok(()) = inputs.changed() => {}
            Some(()) = volumes_change => {}
        }
    }
}

async fn restore_is_edited(current: &Inputs, edits: &mut watch::Receiver<Inputs>) {
    let source = |Inputs { settings, .. }: &Inputs| {
        let places: Vec<_> = settings.targets.iter().map(|target| target.location.clone()).collect();
        (settings.restore.clone(), settings.has_held_data, places)
    };
    if edits.wait_for(|inputs| source(inputs) != source(current)).await.is_err() {
        std::future::pending().await
    }
}

/// One try at preparing the directory.
struct Start<'a> {
    role: &'a Role,
    site: &'a Site,
    inputs: &'a Inputs,
    report: &'a Report,
}

impl<'a> Start<'a> {
    async fn prepare(&self) -> Prepared {
        let dir = &self.site.data_dir;
        make_private_dir(dir)?;
        // A server that outlived its sidecar may hold data that it has not saved yet.
        if matches!(occupancy(dir)?, Occupancy::Data(_)) || UnixStream::connect(&self.site.socket_file).await.is_ok() {
            return self.go_on().await;
        }
        let Some(search) = self.role.volume().search_before_start(consent::wait_in(dir).is_some()).await else {
            info!("the volume is empty; the data will come from the primary");
            return self.restoring(RestoreCause::Bootstrap, None).start_empty();
        };
        let mut case = Case::of_search(self.site, self.inputs, &search).await;
        loop {
            let (source, overruled) = (case.rule(self.role, self.site, &self.inputs.settings)?)
                .map_err(|hold| Failure::Held(hold.into(), Some(search.clone().into())))?;
            self.role.report_hold(None);
            match self.fill(source, overruled, &case, &search).await? {
                Ok(prepared) => return Ok(prepared),
                Err((target, error)) => case.disprove(target, error),
            }
        }
    }

    /// With the data that is here.
    async fn go_on(&self) -> Prepared {
        let (dir, settings, volume) = (&self.site.data_dir, &self.inputs.settings, self.role.volume());
        let (owner, recorded) = (notes::owner(self.site, settings), recorded_timeline(dir));
        let former = recorded.as_ref().and_then(Timeline::owner);
        if self.site.pod.is_some() && !settings.has_held_data && former != Some(&owner) {
            if let Some(former) = former.filter(|_| volume.member() == Member::FIRST && volume.was_a_member()) {
                let case = Case::of_inheritance(self.role, self.inputs, former).await;
                case.rule(self.role, self.site, settings)?.map_err(|hold| Failure::Held(hold.into(), None))?;
            }
            // It was news to the cache that has been deleted.
            report::remove(dir);
        }
        let timeline = continue_timeline(dir, notes::of(&owner, None));
        let skipped = settings.chosen_restore().filter(|choice| applied_restore(&timeline) != Some(choice));
        if let Some(choice) = skipped.filter(|_| self.site.pod.is_none()) {
            warn!("bootstrap.restore ({choice}) is not applied, as {} has data; move that away first", dir.display());
        }
        Ok((timeline, None))
    }

    /// The inner error names a target that does not hold what it lists.
    async fn fill(
        &self,
        source: Source,
        overruled: String,
        case: &Case,
        search: &Search,
    ) -> Result<Result<(Timeline, Option<RestoreState>), (usize, String)>, Failure> {
        let (settings, evidence, volume) = (&self.inputs.settings, &case.evidence, self.role.volume());
        let is_asked_for = source == Source::Bootstrap || evidence.wish == Wish::Latest && !evidence.has_held_data;
        let mut restoring = match source {
            _ if is_asked_for => self.restoring(RestoreCause::Bootstrap, settings.chosen_restore()),
            _ => self.restoring(RestoreCause::VolumeLost, case.applied.clone()),
        };
        if !overruled.is_empty() {
            restoring.remarks.push(format!("{overruled} spec.acceptLoss has accepted that."));
        }
        let fetched = match (source, &settings.restore) {
            (Source::Volume(winner), _) => {
                volume.elect(search, winner);
                return self.restoring(RestoreCause::VolumeLost, None).start_empty().map(Ok);
            }
            (Source::Bootstrap, Some(wish)) => restoring.fetch_wish(wish).await?,
            (Source::Archive(index), _) => {
                let Some((repository, plan)) = case.latest(index) else { return Ok(Err((index, String::new()))) };
                if !is_asked_for {
                    restoring.remarks.push("The cache has held data, but no volume had its newest.".to_owned());
                    let once = |choice| format!("The bootstrap ({choice}) applies only once, and only to a new cache.");
                    restoring.remarks.extend(settings.chosen_restore().map(once));
                }
                match restoring.fetch(&settings.targets[index].name, repository, plan).await? {
                    Ok(fetched) => Some(fetched),
                    Err(error) => return Ok(Err((index, error))),
                }
            }
            (Source::Nothing, _) if evidence.has_held_data && overruled.is_empty() => {
                restoring.remarks.push("The cache has run before, but has saved nothing.".to_owned());
                None
            }
            _ => None,
        };
        volume.seed(search, source == Source::Import).await;
        match fetched {
            Some(fetched) => restoring.publish(fetched).map(Ok),
            None => restoring.start_empty().map(Ok),
        }
    }

    fn restoring(&self, cause: RestoreCause, applied: Option<String>) -> Restoring<'a> {
        let Self { site, inputs, report, .. } = *self;
        let notes = notes::of(&notes::owner(site, &inputs.settings), applied);
        Restoring { dir: &site.data_dir, inputs, report, notes, cause, remarks: Vec::new() }
    }
}

//! This pod's volume among the others: whether any has the cache's data, and what this one is to be taken for.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use perdure_archive::{Occupancy, occupancy};
use perdure_election::timing::Millis;
use perdure_election::{Member, Members, Node, Position, Standing, Survey};
use perdure_runtime::Backoff;
use perdure_runtime::file::FileError;
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::lease::{ApiError, LeaseClient};
use super::marker::{Import, Marker};
use super::{Shared, state, vote};
use crate::Error;

const POLL: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);
/// Pods that start together get this long to answer, before anyone is told that they do not.
const TIMEOUT: Duration = Duration::from_secs(10);

/// What was found where no volume is known to have the cache's data.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Search {
    /// The term that has ended, or 0 if the Lease names none.
    pub term: u64,
    pub unheard: Members,
    /// The pod with the most advanced data, if any has some.
    pub best: Option<(Member, Position)>,
    /// Why no pod can be elected.
    pub reason: String,
    /// The cache has no other pod, and needs no election.
    is_alone: bool,
}

pub struct Volume<'a>(pub(super) &'a Shared);

impl Volume<'_> {
    pub fn member(&self) -> Member {
        self.0.me
    }

    pub fn pod_name(&self, member: Member) -> String {
        self.0.pod_name(member)
    }

    /// Whether it was one of the last members that it knows of.
    pub fn was_a_member(&self) -> bool {
        let Marker { members, standing, .. } = self.0.marker.get();
        standing == Standing::Sole || members.is_empty() || members.contains(self.0.me)
    }

    /// For an empty volume, before its server starts. `None` if the data is to come from another pod.
    ///
    /// Of the pods that answer, only the first looks further, so a restore never competes with another. Any other waits
    /// here only if it `was_deciding` before it emptied its volume.
    pub async fn search_before_start(&self, was_deciding: bool) -> Option<Search> {
        let shared = self.0;
        if is_alone(shared).await {
            return Some(Search { is_alone: true, ..Search::default() });
        }
        mark(shared, |marker| (marker.standing, marker.import) = (Standing::Lost, None)).await;
        if shared.me != Member::FIRST && !was_deciding {
            return None;
        }
        let until = Instant::now() + TIMEOUT;
        loop {
            match self.search(true) {
                Err(Survey::Pending) => {}
                Ok(search) if !search.unheard.is_empty() && Instant::now() < until => {}
                outcome => return outcome.ok(),
            }
            sleep(POLL).await;
        }
    }

    /// `None` unless the election is blocked, and this is the first of the pods that answer.
    pub fn search_while_running(&self) -> Option<Search> {
        self.0.with_node(|node, _| node.blocked().copied())??;
        self.search(false).ok()
    }

    /// Returns once a search before the start would find something else.
    pub async fn has_changed(&self, known: &Search) {
        while known.is_alone || self.search(true).is_ok_and(|now| now == *known) {
            sleep(POLL).await;
        }
    }

    fn search(&self, is_empty: bool) -> Result<Search, Survey> {
        let shared = self.0;
        let survey = shared.with_node(|node, now| {
            let mut earlier = Members::first(shared.me.ordinal()).iter();
            if earlier.any(|pod| node.heard(pod, now).is_some()) { Survey::Safe } else { node.survey(is_empty, now) }
        });
        match survey.unwrap_or(Survey::Pending) {
            Survey::Blocked { term, blocked } => {
                let reason = state::reason(shared, &blocked);
                Ok(Search { term, unheard: blocked.unheard, best: blocked.best, reason, is_alone: false })
            }
            other => Err(other),
        }
    }

    /// Says that the data which is about to appear here is the cache's, or with `imports` that it is to be imported.
    pub async fn seed(&self, search: &Search, imports: bool) {
        let shared = self.0;
        if shared.site.pod.is_some() || imports || shared.marker.get().import.is_some() {
            let standing = if search.is_alone { Standing::Sole } else { Standing::Seed };
            let import = imports.then_some(Import::Begun);
            mark(shared, |it| (it.standing, it.seeded_after, it.import) = (standing, search.term, import)).await;
        }
    }

    /// Whether this volume was seeded to end that very election.
    pub fn is_seed_of(&self, search: &Search) -> bool {
        let marker = self.0.marker.get();
        marker.standing == Standing::Seed && marker.seeded_after == search.term
    }

    /// Ends the election with this pod. Whatever it lacks is lost.
    pub fn elect(&self, search: &Search, winner: Member) {
        self.0.tell(|node, _| node.choose(search.term, winner));
    }
}

async fn has_server(shared: &Shared) -> bool {
    UnixStream::connect(&shared.site.socket_file).await.is_ok()
}

/// A spec of one instance may be the end of a scale-down that has not happened yet, which only the Lease can tell.
async fn is_alone(shared: &Shared) -> bool {
    let Some(pod) = &shared.site.pod else { return true };
    let (mut lease, only_me) = (LeaseClient::new(pod, shared.cache_name()), Members::only(shared.me));
    let mut backoff = Backoff::new(RETRY, 10 * RETRY);
    while shared.me == Member::FIRST && shared.wanted().volumes() == only_me {
        if !shared.inputs.borrow().settings.has_held_data || shared.marker.get().standing == Standing::Sole {
            return true;
        }
        let outcome = lease.read().await;
        shared.note("reading the Lease", None);
        match outcome {
            Ok(lease) => return lease.record.is_none_or(|record| record.members == only_me),
            Err(ApiError::Refused(403 | 404, _)) => return true,
            Err(error) => shared.note("reading the Lease", Some(error.to_string())),
        }
        sleep(backoff.pause()).await;
    }
    false
}

/// The server must not start before the volume says what it is, so this tries until it succeeds.
async fn mark(shared: &Shared, edit: impl Fn(&mut Marker)) {
    loop {
        let outcome = shared.marker.change(&edit).await;
        shared.note("the volume", outcome.as_ref().err().map(Error::to_string));
        if outcome.is_ok() {
            return shared.poke.notify_one();
        }
        sleep(RETRY).await;
    }
}

/// Moves files that the server refuses out of its way, once another pod leads and can supply the data.
pub async fn replace_corrupt_files(shared: Arc<Shared>) {
    let mut observed = shared.observed.clone();
    let is_corrupt = |seen: &crate::server::Observed| seen.load_failure.as_ref().is_some_and(|failure| failure.corrupt);
    while observed.wait_for(is_corrupt).await.is_ok() {
        // However the files are mended, they will hold less.
        if let Err(error) = vote::forfeit(&shared).await {
            warn!("{error}");
        }
        let dir = &shared.site.data_dir;
        let is_due = shared.with_node(|node, now| another_leads(node, shared.me, now)) == Some(true)
            && matches!(occupancy(dir), Ok(Occupancy::Data(_)))
            && !has_server(&shared).await;
        if is_due {
            let outcome = set_aside(dir, "corrupt");
            shared.note("the corrupt files", outcome.as_ref().err().map(Error::to_string));
            if let Ok(place) = outcome {
                warn!("moved the corrupt files to {}; the data will come from the primary", place.display());
                mark(&shared, |marker| (marker.standing, marker.import) = (Standing::Lost, None)).await;
                // The failure is reported until the next good start, and by then the files are new ones.
                let _ = observed.wait_for(|seen| !is_corrupt(seen)).await;
            }
        }
        sleep(RETRY).await;
    }
}

fn another_leads(node: &Node, me: Member, now: Millis) -> bool {
    node.record().filter(|record| !record.vacant && record.primary != me).is_some_and(|record| {
        let holding = node.heard(record.primary, now).and_then(|report| report.holding);
        holding.is_some_and(|held| held.run == record.run && held.position.term == record.term)
    })
}

/// One rename, so a crash leaves the files where they were, or an empty volume.
pub fn set_aside(dir: &Path, label: &str) -> Result<PathBuf, Error> {
    let place = dir.with_file_name(format!("{label}-{}", Timestamp::now().strftime("%Y%m%dT%H%M%SZ")));
    fs::rename(dir, &place).map_err(FileError::of("move", dir))?;
    Ok(place)
}

//! A volume without usable data: where the data is to come from.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use perdure_archive::{Occupancy, occupancy};
use perdure_election::timing::Millis;
use perdure_election::{Member, Members, Node, Position, Standing};
use tokio::net::UnixStream;
use tokio::time::sleep;
use tracing::{info, warn};

use super::lease::{ApiError, LeaseClient};
use super::marker::Import;
use super::{EmptyVolume, Shared};
use crate::{Backoff, Error};

const POLL: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

/// Only pod 0 ever seeds, and only when no pod has data, so a restore never competes with a live copy.
pub async fn decide(shared: &Shared) -> EmptyVolume {
    // A server without persistence has outlived its sidecar, and what is known of its data still holds.
    if has_server(shared).await {
        return EmptyVolume::Join;
    }
    let is_alone = is_alone(shared).await;
    if !is_alone {
        mark(shared, Standing::Lost, None).await;
        if shared.me != Member::FIRST || peers_have_data(shared).await {
            info!("the volume is empty; the data will come from the primary");
            return EmptyVolume::Join;
        }
    }
    let settings = shared.inputs.borrow().settings.clone();
    // Past the cut-over, the source has nothing to do with this cache's data.
    if settings.import.is_some_and(|import| !import.cut_over || !settings.has_held_data) {
        mark(shared, Standing::Sole, Some(Import::Begun)).await;
        return EmptyVolume::Join;
    }
    if shared.site.pod.is_some() || shared.marker.get().import.is_some() {
        mark(shared, if is_alone { Standing::Sole } else { Standing::Seed }, None).await;
    }
    EmptyVolume::Seed
}

async fn has_server(shared: &Shared) -> bool {
    UnixStream::connect(&shared.site.socket_file).await.is_ok()
}

/// A spec of one instance may be the end of a scale-down that has not happened yet, which only the Lease can tell.
async fn is_alone(shared: &Shared) -> bool {
    let Some(pod) = &shared.site.pod else { return true };
    let (mut lease, only_me) = (LeaseClient::new(pod, shared.cache_name()), Members::only(shared.me));
    let mut backoff = Backoff::new(RETRY, 10 * RETRY);
    while shared.me == Member::FIRST && shared.wanted().instances == only_me {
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

async fn peers_have_data(shared: &Shared) -> bool {
    loop {
        let instances = shared.wanted().instances;
        if let Some(verdict) = shared.with_node(|node, now| survey(node, shared.me, instances, now)).flatten() {
            return verdict;
        }
        sleep(POLL).await;
    }
}

/// `None` until a peer has data, or all have told that they have none. A stopping pod's volume may be going too.
fn survey(node: &Node, me: Member, instances: Members, now: Millis) -> Option<bool> {
    let others = (node.record().map_or(Members::NONE, |record| record.members) | instances).without(me);
    let holdings: Vec<_> =
        others.iter().filter_map(|peer| node.heard(peer, now).filter(|it| !it.leaving)?.holding).collect();
    let has_data = holdings.iter().any(|held| held.standing != Standing::Lost || held.position != Position::default());
    (has_data || holdings.len() == others.len()).then_some(has_data)
}

/// The server must not start before the volume says what it is, so this tries until it succeeds.
async fn mark(shared: &Shared, standing: Standing, import: Option<Import>) {
    loop {
        let outcome = shared.marker.change(|marker| (marker.standing, marker.import) = (standing, import)).await;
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
        let dir = &shared.site.data_dir;
        let is_due = shared.with_node(|node, now| another_leads(node, shared.me, now)) == Some(true)
            && matches!(occupancy(dir), Ok(Occupancy::Data(_)))
            && !has_server(&shared).await;
        if is_due {
            let outcome = set_aside(dir, Timestamp::now());
            shared.note("the corrupt files", outcome.as_ref().err().map(Error::to_string));
            if let Ok(place) = outcome {
                warn!("moved the corrupt files to {}; the data will come from the primary", place.display());
                mark(&shared, Standing::Lost, None).await;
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
fn set_aside(dir: &Path, now: Timestamp) -> Result<PathBuf, Error> {
    let place = dir.with_file_name(format!("corrupt-{}", now.strftime("%Y%m%dT%H%M%SZ")));
    fs::rename(dir, &place).map_err(Error::file("move", dir))?;
    Ok(place)
}

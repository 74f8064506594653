//! The rule for starting, once this pod's server runs: volumes can be lost one after another, and then no pod is at its
//! start when the last has gone.

use std::fs;
use std::fs::File;
use std::time::Duration;

use perdure_api::contract::control::ServerState;
use perdure_archive::{Occupancy, occupancy};
use perdure_control::client::Client;
use perdure_runtime::file::FileError;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{error, warn};

use super::case::Case;
use super::decision::Source;
use crate::failover::{Role, Search, set_aside};
use crate::inputs::{Inputs, Site};
use crate::server::{Access, Observed};
use crate::{Error, consent, data_dir};

const POLL: Duration = Duration::from_millis(500);
/// Pods that do not answer get this long, and the targets are asked this often.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Returns once the cache's data is to come from elsewhere than its volumes, with what was found of those.
pub async fn watch(role: &Role, site: &Site, inputs: &watch::Receiver<Inputs>) -> Search {
    let volume = role.volume();
    // What was last found, under which generation of the settings, and when it is next weighed.
    let mut known: Option<(Search, i64, Instant)> = None;
    loop {
        sleep(POLL).await;
        let Some(search) = volume.search_while_running() else {
            if known.take().is_some() {
                role.report_hold(None);
                consent::end_wait(&site.data_dir);
            }
            continue;
        };
        if volume.is_seed_of(&search) {
            volume.elect(&search, volume.member());
            continue;
        }
        let (current, now) = (inputs.borrow().clone(), Instant::now());
        let due = match &known {
            None if !search.unheard.is_empty() => now + TIMEOUT,
            Some((same, generation, due)) if *same == search && *generation == current.settings.generation => *due,
            _ => now,
        };
        known = Some((search.clone(), current.settings.generation, if now < due { due } else { now + TIMEOUT }));
        if now < due {
            continue;
        }
        let ruling = Case::of_search(site, &current, &search).await.rule(role, site, &current.settings);
        // The targets may have taken long.
        if volume.search_while_running().as_ref() != Some(&search) {
            continue;
        }
        match ruling {
            Ok(Ok((Source::Volume(winner), _))) => volume.elect(&search, winner),
            Ok(Ok(_)) => return search,
            Ok(Err(hold)) => role.report_hold(Some(hold)),
            Err(error) => error!("{error}"),
        }
    }
}

/// Ends any wait once this pod serves, and notes on the volume that it has data to lose.
pub async fn record_service(role: Role, site: &Site, mut server: watch::Receiver<Observed>) {
    let (dir, mut duty) = (&site.data_dir, role.duty());
    loop {
        let is_up = server.borrow_and_update().state == ServerState::Serving;
        if duty.borrow_and_update().ready && is_up && !role.is_waiting() {
            consent::end_wait(dir);
            let has_data = matches!(occupancy(dir), Ok(Occupancy::Data(_)));
            if let Some(Err(error)) = has_data.then(|| data_dir::record_held_data(dir)) {
                warn!("{error}");
            }
        }
        let is_noted = data_dir::has_held_data(dir);
        tokio::select! {
            Ok(()) = duty.changed() => {}
            Ok(()) = server.changed() => {}
            () = sleep(TIMEOUT), if !is_noted => {}
            else => return,
        }
    }
}

/// Leaves this pod as on a new volume, so that the sidecar's next start decides again. Data is kept beside it.
///
/// 1. The config goes, without which no server starts. A sidecar that dies now writes it again, and nothing has changed.
/// 2. The server stops, and lets go of the directory.
/// 3. One rename empties the volume.
pub async fn start_over(site: &Site, access: &Access, search: &Search) -> Result<(), Error> {
    let (dir, wait) = (&site.data_dir, consent::wait_in(&site.data_dir));
    fs::remove_file(&site.config_file).map_err(FileError::of("remove", &site.config_file))?;
    let lock = File::open(dir).map_err(FileError::of("open", dir))?;
    while lock.try_lock().is_err() {
        if let Ok(mut connection) = access.connect().await {
            // It answers by closing the connection.
            let _ = connection.call(&["SHUTDOWN", "NOSAVE", "NOW"]).await;
        }
        sleep(POLL).await;
    }
    let place = set_aside(dir, "superseded")?;
    if search.best.is_some() || !search.unheard.is_empty() {
        warn!("moved this volume's files to {}", place.display());
    } else {
        fs::remove_dir_all(&place).map_err(FileError::of("remove", &place))?;
    }
    consent::carry_over(dir, &wait.unwrap_or_else(consent::draw))
}

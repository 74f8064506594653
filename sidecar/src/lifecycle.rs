//! The order of a sidecar's life: open the control port, prepare the data directory, then look after the server.

use std::fmt::Debug;
use std::sync::{Arc, OnceLock};

use axum::serve::Listener;
use perdure_api::contract::control::ServerState;
use tokio::sync::watch;

use crate::backups::Backups;
use crate::inputs::{Inputs, Site};
use crate::server::{Access, Observed, Snapshots, Steward};
use crate::{Error, bootstrap, control};

/// Returns only on an error.
pub async fn run<L>(site: Site, mut inputs: watch::Receiver<Inputs>, listener: L) -> Result<(), Error>
where
    L: Listener<Addr: Debug>,
{
    let site = Arc::new(site);
    let (restore_sender, restore) = watch::channel(None);
    let (observed_sender, observed) = watch::channel(Observed::default());
    let started = Arc::new(OnceLock::new());
    let view = control::View { inputs: inputs.clone(), restore, server: observed.clone(), backups: started.clone() };
    tokio::spawn(axum::serve(listener, control::routes(view)).into_future());

    let timeline = bootstrap::prepare(&site, &mut inputs, &restore_sender).await;
    let access = Arc::new(Access::new(&site));
    let snapshots = Snapshots::new(access.clone(), site.data_dir.clone());
    let backups = Arc::new(Backups::new(timeline, snapshots, observed));
    let mut steward = Steward::new(site, access);
    steward.write_config(&inputs.borrow().clone())?;

    loop {
        let current = inputs.borrow_and_update().clone();
        // Targets first, so that they are in force by the time that the steward reports these settings as applied.
        backups.configure(&current.settings, &inputs);
        started.get_or_init(|| backups.clone());
        let seen = steward.step(&current).await;
        let settled =
            seen.state == ServerState::Serving && seen.applied_generation == Some(current.settings.generation);
        observed_sender.send_if_modified(|known| std::mem::replace(known, seen) != *known);
        tokio::select! {
            () = steward.rest(settled) => {}
            Ok(()) = inputs.changed() => {}
        }
    }
}

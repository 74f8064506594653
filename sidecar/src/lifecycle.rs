//! The order of a sidecar's life: open the control port, prepare the data directory, look after the server, and stop.

use std::convert::Infallible;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use axum::serve::Listener;
use perdure_api::contract::control::{RestoreState, ServerState};
use perdure_archive::Timeline;
use perdure_runtime::{StopSignals, logging};
use tokio::net::{TcpListener, UnixStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{error, warn};

use crate::backups::Backups;
use crate::bootstrap::running;
use crate::config_sync::desired::DesiredConfig;
use crate::config_sync::{ConfigReconciler, desired};
use crate::http::View;
use crate::inputs::{Inputs, Site};
use crate::metrics::Scraper;
use crate::server::{Access, Observed, Vitals};
use crate::{Error, bootstrap, failover, hand_over, http, rewrites};

/// How long a server that was told to stop at the same time gets to do so, before its last bytes are shipped.
const SERVER_GRACE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(1);

pub struct Ports<L> {
    pub control: L,
    /// Serves the metrics alone.
    pub metrics: Option<TcpListener>,
}

/// The sending ends of a [`View`].
struct Reports {
    restore: watch::Sender<Option<RestoreState>>,
    server: watch::Sender<Observed>,
    vitals: watch::Sender<Vitals>,
}

/// Returns after a signal, or when it must be started anew to fill its volume.
pub async fn run<L>(
    site: Site,
    inputs: watch::Receiver<Inputs>,
    ports: Ports<L>,
    mut signals: StopSignals,
) -> Result<(), Error>
where
    L: Listener<Addr: Debug>,
{
    tokio::spawn(follow_log_format(inputs.clone()));
    let (site, reports) = (
        Arc::new(site),
        Reports { restore: Default::default(), server: Default::default(), vitals: Default::default() },
    );
    let access = Arc::new(Access::new(&site));
    let role = failover::start(site.clone(), access.clone(), inputs.clone(), reports.server.subscribe());
    let view = View {
        restore: reports.restore.subscribe(),
        server: reports.server.subscribe(),
        vitals: reports.vitals.subscribe(),
        throttle: rewrites::start(site.clone(), access.clone(), inputs.clone(), role.clone()),
        scraper: Arc::new(Scraper::new(access.clone())),
        backups: Arc::default(),
        applied_restore: Arc::default(),
        site,
        access,
        inputs,
        role,
    };
    tokio::spawn(axum::serve(ports.control, http::routes(view.clone())).into_future());
    if let Some(listener) = ports.metrics {
        tokio::spawn(axum::serve(listener, http::metrics_route(view.clone())).into_future());
    }
    if view.site.pod.is_some() {
        hand_over::serve(view.role.clone())?;
    }

    // The work goes on while the sidecar stops. All of it is safe to cut off at any point, as a second signal does.
    let stop = async {
        signals.next().await;
        tokio::select! {
            () = wind_down(&view) => {}
            () = signals.next() => {}
        }
    };
    tokio::select! {
        outcome = work(&view, &reports) => outcome,
        () = stop => Ok(()),
    }
}

async fn follow_log_format(mut inputs: watch::Receiver<Inputs>) {
    while inputs.changed().await.is_ok() {
        logging::set_format(inputs.borrow_and_update().settings.log_format);
    }
}

async fn work(view: &View, reports: &Reports) -> Result<(), Error> {
    let timeline = bootstrap::prepare_as(&view.role, &view.site, &mut view.inputs.clone(), &reports.restore).await;
    if let Some(choice) = bootstrap::applied_restore(&timeline) {
        view.applied_restore.get_or_init(|| choice.clone());
    }
    let serving = async {
        let noting = running::record_service(view.role.clone(), &view.site, view.server.clone());
        tokio::join!(look_after_server(view, reports, timeline), noting).0
    };
    let search = tokio::select! {
        never = serving => match never {},
        search = running::watch(&view.role, &view.site, &view.inputs) => search,
    };
    warn!("no volume has the cache's newest data; starting again, to restore it");
    running::start_over(&view.site, &view.access, &search).await
}

async fn look_after_server(view: &View, reports: &Reports, timeline: Timeline) -> Infallible {
    let inputs = view.inputs.clone();
    let mut desired = desired::follow(inputs.clone()).await;
    let mut reconciler = ConfigReconciler::new(view.site.clone(), view.access.clone(), view.role.clone());
    write_first_config(&mut reconciler, &desired, reports).await;
    let (site, access) = (view.site.clone(), view.access.clone());
    let backups = Arc::new(Backups::start(site, access, timeline, view.server.clone(), view.role.duty()));

    let mut throttle = view.throttle.clone();
    loop {
        let (current, uncapped) = (desired.borrow_and_update().clone(), throttle.borrow().uncapped);
        // Targets first, so that they are in force by the time that the reconciler reports these settings as applied.
        backups.configure(&current.inputs.settings, &inputs);
        view.backups.get_or_init(|| backups.clone());
        let seen = reconciler.step(&current, uncapped).await;
        reports.vitals.send_replace(reconciler.vitals());
        reports.server.send_if_modified(|known| std::mem::replace(known, seen) != *known);
        tokio::select! {
            () = reconciler.rest() => {}
            Ok(()) = desired.changed() => {}
            Ok(_) = throttle.wait_for(|throttle| throttle.uncapped != uncapped) => {}
        }
    }
}

/// Tries until it succeeds: a sidecar that exits could not say why.
async fn write_first_config(
    reconciler: &mut ConfigReconciler,
    desired: &watch::Receiver<DesiredConfig>,
    reports: &Reports,
) {
    loop {
        let current = desired.borrow().clone();
        let obstacle = reconciler.prepare(&current).await.err();
        let is_new =
            reports.server.send_if_modified(|seen| std::mem::replace(&mut seen.error, obstacle.clone()) != obstacle);
        let Some(obstacle) = obstacle else { return };
        if is_new {
            error!("the server cannot start yet: {obstacle}");
        }
        sleep(RETRY).await;
    }
}

/// 1. Another pod takes over.
/// 2. The server stops, unless the sidecar alone is being restarted.
/// 3. The log is synced, and its last bytes are shipped.
async fn wind_down(view: &View) {
    view.role.hand_over().await;
    let Some(backups) = view.backups.get() else { return };
    let mut server = view.server.clone();
    let stopped = timeout(SERVER_GRACE, server.wait_for(|server| server.state == ServerState::Down)).await.is_ok();
    // A server that only does not answer may still write.
    if stopped && UnixStream::connect(&view.site.socket_file).await.is_err() {
        view.role.settle_vote().await;
    }
    backups.finish().await;
}

//! `perdure run`: does for one cache on this machine what the kubelet does for its pod.

mod child;
mod dir_lock;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use perdure_api::contract::control::{READINESS_PATH, RestoreState, STARTUP_PATH};
use perdure_api::contract::local::CONFIG_FILE;
use perdure_api::contract::settings::Identity;
use perdure_archive::{Occupancy, occupancy};
use perdure_restore::ManifestFile;
use perdure_runtime::{StopSignals, logging};
use tracing::{info, warn};

use crate::cluster::Sidecar;
use crate::output::display::say;
use child::Child;
pub use child::{TETHER_COMMAND, TetherArgs, tether};
use dir_lock::DirLock;

const POLL: Duration = Duration::from_millis(25);

/// Run a PersistentCache on this machine, with no cluster
///
/// Starts the real server and the real sidecar, restarts either if it dies, and applies edits of the manifest as they
/// are saved. It listens on 127.0.0.1 only, with no password unless spec.auth.passwordSecret names one. It runs one
/// instance, whatever spec.instances says.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  perdure run cache.yaml --dir data --port 6379")]
pub struct Args {
    /// A PersistentCache, with its Secrets as further documents. A relative volume.path starts from its directory
    manifest: PathBuf,
    /// The data directory, which is created if it is missing
    #[arg(long)]
    dir: PathBuf,
    /// The port for clients
    #[arg(long, default_value_t = 6379, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Serve Prometheus metrics at /metrics on this address, such as 127.0.0.1:9379
    #[arg(long, value_name = "ADDRESS")]
    metrics_address: Option<SocketAddr>,
}

pub async fn run(args: Args) -> Result<()> {
    let is_stream = args.manifest.metadata().is_ok_and(|metadata| !metadata.is_file());
    ensure!(!is_stream, "{} must be a regular file, because it is watched for edits", args.manifest.display());
    let manifest = ManifestFile::load(&args.manifest)?;
    manifest.password()?;
    logging::set_format(manifest.settings().log_format);
    let dir = std::path::absolute(&args.dir).context("--dir")?;
    let port = args.port.to_string();
    let mut sidecar_args: Vec<OsString> =
        vec!["local".into(), manifest.path().into(), "--dir".into(), dir.clone().into(), "--port".into(), port.into()];
    sidecar_args.extend(args.metrics_address.map(|address| format!("--metrics-address={address}").into()));
    let mut cache = Cache {
        sidecar: Child::new("perdure-sidecar", &sidecar_args)?,
        server: Child::new("perdure-server", &[CONFIG_FILE.into()])?,
        identity: Identity { uid: None, ..manifest.settings().cache.clone() },
        greeting: format!("Cache {} is ready on 127.0.0.1:{}.", manifest.settings().cache.name, args.port),
        dir,
        lock: None,
    };
    let mut signals = StopSignals::listen()?;
    let outcome = tokio::select! {
        outcome = cache.keep_running() => outcome,
        () = signals.next() => Ok(()),
    };
    outcome.and(cache.stop(&mut signals).await)
}

struct Cache {
    sidecar: Child,
    server: Child,
    identity: Identity,
    greeting: String,
    dir: PathBuf,
    lock: Option<DirLock>,
}

impl Cache {
    /// Returns only on an error.
    async fn keep_running(&mut self) -> Result<()> {
        loop {
            self.start().await?;
            if logging::is_json() {
                info!("{}", self.greeting);
            } else if let Err(error) = say(&self.greeting) {
                warn!("cannot write to standard output: {error}");
            }
            self.supervise().await?;
            warn!("{} holds no data; starting as on a new volume", self.dir.display());
            self.sidecar.ask_to_stop();
            self.sidecar.exited().await?;
        }
    }

    /// What goes wrong before the cache is ready ends the command, as the user is there to mend it.
    async fn start(&mut self) -> Result<()> {
        self.lock = None;
        self.lock = Some(DirLock::acquire(&self.dir).await?);
        std::env::set_current_dir(&self.dir).with_context(|| format!("cannot enter {}", self.dir.display()))?;
        self.sidecar.start()?;
        self.wait_for(STARTUP_PATH).await?;
        self.server.start()?;
        self.wait_for(READINESS_PATH).await
    }

    async fn wait_for(&mut self, probe: &str) -> Result<()> {
        let sidecar = Sidecar::Local { dir: self.dir.clone() };
        while !sidecar.passes(probe).await {
            let status = sidecar.status().await.unwrap_or_default();
            if let Some(RestoreState::Failed { error }) = status.restore {
                bail!("{error}");
            }
            // An import's cut-over may wait too, but its server runs meanwhile.
            if let Some(hold) = status.role.hold.filter(|_| probe == STARTUP_PATH) {
                bail!("{}", hold.message(&self.identity));
            }
            // Once the config is written, a fault in the settings no longer holds the server up.
            if let Some(error) = status.settings_error
                && !sidecar.passes(STARTUP_PATH).await
            {
                bail!("{error}");
            }
            tokio::select! {
                status = self.sidecar.exited() => bail!("the sidecar did not start ({}); see above", status?),
                status = self.server.exited() => bail!("the server did not start ({}); see above", status?),
                () = tokio::time::sleep(POLL) => {}
            }
        }
        Ok(())
    }

    /// Restarts what dies. Returns when the server has died and left no data, so that a restore gets its chance.
    async fn supervise(&mut self) -> Result<()> {
        loop {
            tokio::select! {
                status = self.sidecar.exited() => self.sidecar.restart_after(status?).await?,
                status = self.server.exited() => {
                    if !matches!(occupancy(&self.dir)?, Occupancy::Data(_)) {
                        return Ok(());
                    }
                    self.server.restart_after(status?).await?;
                }
            }
        }
    }

    /// The server first, as in a pod. It may take its time, or refuse because it cannot save; a second signal kills it.
    async fn stop(&mut self, signals: &mut StopSignals) -> Result<()> {
        let server = self.server.stop(signals).await;
        server.and(self.sidecar.stop(signals).await)
    }
}

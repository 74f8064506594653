//! The `perdure-sidecar` program.

use std::io::{IsTerminal, stderr};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use perdure_sidecar::{local, pod};
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Manages the persistence of one Perdure server: its config, its backups and its restore.
#[derive(Parser)]
#[command(version)]
enum Mode {
    /// Run in a cache's pod, as the operator sets it up
    Pod,
    /// Run without Kubernetes, as `perdure run` does
    Local {
        /// A PersistentCache, with its Secrets as further documents
        manifest: PathBuf,
        /// The server's data directory
        #[arg(long)]
        dir: PathBuf,
        /// The port on loopback for the server
        #[arg(long)]
        port: u16,
    },
}

fn main() -> ExitCode {
    let mode = Mode::parse();
    let filter = EnvFilter::try_from_env("PERDURE_LOG").unwrap_or_else(|_| "info,object_store=warn".into());
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    logger.with_writer(stderr).with_ansi(stderr().is_terminal()).init();
    match run(mode) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run(mode: Mode) -> Result<(), Box<dyn std::error::Error>> {
    perdure_sidecar::install_tls_provider();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let work = async {
            match mode {
                Mode::Pod => pod::run().await,
                Mode::Local { manifest, dir, port } => local::run(&manifest, &dir, port).await,
            }
        };
        tokio::select! {
            Err(error) = work => Err(error.into()),
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
        }
    });
    // All that the sidecar does is safe to cut off at any point, so it does not wait for a slow disk or target.
    runtime.shutdown_timeout(std::time::Duration::from_millis(500));
    outcome
}

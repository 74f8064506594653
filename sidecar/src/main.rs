//! The `perdure-sidecar` program.

#[cfg(target_env = "gnu")]
mod memory;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use perdure_runtime::logging;
use perdure_sidecar::{console, drill_job, hand_over, local, pod};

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
        /// Serve Prometheus metrics at /metrics on this address
        #[arg(long, value_name = "ADDRESS")]
        metrics_address: Option<SocketAddr>,
    },
    /// Ask this pod's sidecar to make another pod primary, as the server's preStop hook does
    HandOver,
    /// Join the standard streams to this pod's server, as `kubectl perdure console` does
    Attach,
    /// Restore a target into a scratch server and report on it, as the operator's Job does
    Drill(drill_job::Args),
    /// Back up or restore a stock Redis or Valkey
    Stock(perdure_sidecar::stock::Arguments),
}

type Outcome = Result<(), Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let mode = Mode::parse();
    #[cfg(target_env = "gnu")]
    memory::keep_small();
    logging::init();
    match block_on(mode) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn block_on(mode: Mode) -> Outcome {
    perdure_runtime::install_tls_provider();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
    let outcome = runtime.block_on(run(mode));
    // All that is left is safe to cut off at any point, so it does not wait for a slow disk or target.
    runtime.shutdown_timeout(std::time::Duration::from_millis(500));
    outcome
}

async fn run(mode: Mode) -> Outcome {
    match mode {
        Mode::Pod => Ok(pod::run().await?),
        Mode::Local { manifest, dir, port, metrics_address } => {
            Ok(local::run(&manifest, &dir, port, metrics_address).await?)
        }
        Mode::Drill(args) => Ok(drill_job::run(args).await?),
        Mode::HandOver => Ok(hand_over::ask().await?),
        Mode::Attach => Ok(console::attach().await?),
        Mode::Stock(arguments) => Ok(perdure_sidecar::stock::run(arguments).await?),
    }
}

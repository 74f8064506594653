//! The `perdure-operator` program: keeps every `PersistentCache` and `CacheBackup` of a cluster as its spec says.

mod backup;
mod cache;
mod conditions;
mod context;
mod controllers;
mod crds;
mod names;
mod sidecar;
mod watched;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

#[derive(Parser)]
#[command(version, about = "The Kubernetes operator of Perdure")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Reconcile the caches and backups of every namespace
    Run {
        /// The image of new cache pods; running pods keep theirs
        #[arg(long)]
        image: String,
        /// Where to answer the readiness probe, /readyz
        #[arg(long, default_value = "0.0.0.0:8081")]
        probe_address: SocketAddr,
    },
    /// Print the CustomResourceDefinitions
    Crds {
        /// Write one file for each into this directory instead; may be repeated
        #[arg(long, value_name = "DIR")]
        out: Vec<PathBuf>,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    match Arguments::parse().command {
        Command::Crds { out } => crds::write(&out),
        Command::Run { image, probe_address } => {
            let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "info,kube_runtime=warn".into());
            tracing_subscriber::fmt().with_env_filter(filter).with_ansi(std::io::stdout().is_terminal()).init();
            controllers::run(image, probe_address).await
        }
    }
}

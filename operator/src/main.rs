//! The `perdure-operator` program: keeps every `PersistentCache` and `CacheBackup` of a cluster as its spec says.

mod backoff;
mod conditions;
mod context;
mod controllers;
mod crds;
mod informers;
mod leader;
mod metrics;
mod names;
mod sidecar;

use std::io::IsTerminal;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context as _, anyhow};
use clap::{Args, Parser, Subcommand, ValueEnum};
use kube::Client;
use perdure_runtime::StopSignals;
use tokio::net::TcpListener;
use tracing_subscriber::EnvFilter;

use crate::leader::LeaderElector;
use crate::metrics::Metrics;

const PROBE_PORT: u16 = 8081;

#[derive(Parser)]
#[command(version, about = "The Kubernetes operator of Perdure")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Reconcile caches and backups
    Run(Options),
    /// Print the CustomResourceDefinitions
    Crds {
        /// Write one file for each into this directory instead; may be repeated
        #[arg(long, value_name = "DIR")]
        out: Vec<PathBuf>,
    },
}

// The chart sets the variables and not the flags, so that it can still run an image that is older than they are.
#[derive(Args)]
struct Options {
    /// The image of new cache pods; running pods keep theirs
    #[arg(long)]
    image: String,
    /// Where to serve /readyz and /metrics [default: port 8081 of every IPv6 and IPv4 address]
    #[arg(long)]
    probe_address: Option<SocketAddr>,
    /// Work in this namespace only, and not in all
    #[arg(long, env = "PERDURE_WATCH_NAMESPACE", value_parser = dns_name)]
    namespace: Option<String>,
    /// Reconcile only while holding this Lease, in the operator's own namespace
    #[arg(long, env = "PERDURE_LEASE", value_parser = dns_name, requires = "identity")]
    lease: Option<String>,
    /// This replica's name in the Lease, which no other may share
    #[arg(long, env = "PERDURE_IDENTITY", value_parser = dns_name)]
    identity: Option<String>,
    /// The form of the log
    #[arg(long, env = "PERDURE_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// The least severe of the operator's own messages to log; RUST_LOG overrides it
    #[arg(long, env = "PERDURE_LOG_LEVEL", default_value = "info", value_parser = ["error", "warn", "info", "debug"])]
    log_level: String,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

fn dns_name(text: &str) -> Result<String, &'static str> {
    let allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '-' | '.');
    match text.len() {
        1..=253 if text.chars().all(allowed) => Ok(text.to_owned()),
        _ => Err("a name has 1 to 253 lower-case letters, digits, dots and hyphens"),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    match Arguments::parse().command {
        Command::Crds { out } => crds::write(&out),
        Command::Run(options) => {
            start_logging(&options);
            if let Err(error) = run(options).await {
                tracing::error!("{error:#}");
                std::process::exit(1);
            }
            Ok(())
        }
    }
}

fn start_logging(options: &Options) {
    // Libraries are never more talkative than `warn`: their requests hold Secrets.
    let libraries = if options.log_level == "error" { "error" } else { "warn" };
    let filter = EnvFilter::try_from_default_env()
        .unwrap_or_else(|_| format!("{libraries},perdure_operator={}", options.log_level).into());
    let log = tracing_subscriber::fmt().with_env_filter(filter);
    match options.log_format {
        LogFormat::Text => log.with_ansi(std::io::stdout().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}

/// Until a signal, or the loss of the Lease. Passes in progress are cut short, as they must bear in a crash anyway.
async fn run(options: Options) -> anyhow::Result<()> {
    let mut signals = StopSignals::listen()?;
    perdure_runtime::install_tls_provider();
    let client = Client::try_default().await.context("cannot find a cluster to work on")?;
    let metrics = Metrics::new();
    // The first takes IPv4 as well, and the second serves where the kernel has no IPv6.
    let everywhere = vec![(Ipv6Addr::UNSPECIFIED, PROBE_PORT).into(), (Ipv4Addr::UNSPECIFIED, PROBE_PORT).into()];
    let addresses = options.probe_address.map_or(everywhere, |address| vec![address]);
    let listener =
        TcpListener::bind(&addresses[..]).await.with_context(|| format!("cannot listen on {addresses:?}"))?;
    tokio::spawn(axum::serve(listener, metrics.routes()).into_future());

    let mut elector =
        options.lease.zip(options.identity).map(|(lease, id)| LeaderElector::new(client.clone(), lease, id));
    let reconcile = controllers::run(client, options.image, options.namespace, metrics.clone());
    let work = async {
        let Some(elector) = &mut elector else { return reconcile.await };
        elector.acquire(|| metrics.stand_by()).await;
        tokio::select! {
            biased;
            lost = elector.renew() => Err(anyhow!("{lost}, so this replica stops")),
            outcome = reconcile => outcome,
        }
    };
    tokio::select! {
        outcome = work => outcome?,
        () = signals.next() => {}
    }
    if let Some(elector) = elector {
        elector.release().await;
    }
    Ok(())
}

//! `perdure-sidecar stock`: backups and restores for a stock Redis 7+ or Valkey, with a manifest's targets.

mod backup;
mod capture;
mod error;
mod hold;
mod restore;
mod server;
mod verify;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand, ValueEnum};
use perdure_api::contract::settings::Target;
use perdure_restore::{ManifestFile, RestoreError};
use perdure_runtime::StopSignals;

pub use error::Error;

/// How long a process that is told to stop tries to end its hold.
const LAST_WORDS: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Take one backup to each target, and print their names
    Backup(Source),
    /// Take backups by each target's schedule, until it is stopped
    Run(Source),
    /// Restore a backup into an empty data directory, before the server starts
    Restore(restore::Request),
}

#[derive(Args)]
struct Source {
    /// A PersistentCache, with its Secrets as further documents. Only its name and its backup targets are used
    manifest: PathBuf,
    /// Only this target
    #[arg(long)]
    target: Option<String>,
    /// The server: HOST:PORT, or the path of its Unix socket
    #[arg(long)]
    server: String,
    /// The ACL user
    #[arg(long)]
    user: Option<String>,
    /// A file that holds the password [default: the variable REDISCLI_AUTH]
    #[arg(long)]
    password_file: Option<PathBuf>,
    /// Where the server's data directory is for this program [default: where the server says]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// What to copy
    #[arg(long, value_enum, default_value_t = Form::Auto)]
    form: Form,
    /// How many seconds to wait for the server to finish a load, a save or a rewrite
    #[arg(long, default_value_t = 3600, value_parser = clap::value_parser!(u32).range(1..))]
    wait: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Form {
    /// The AOF directory if the server has its log on, and else an RDB file
    Auto,
    /// A fresh RDB file, for which the server forks
    Rdb,
    /// The AOF directory as it is
    Aof,
}

/// Ends at SIGTERM or SIGINT. It may also be killed at any point: what that leaves, the next backup tidies.
pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let mut signals = StopSignals::listen().map_err(Error::Signals)?;
    let work = async {
        match &arguments.action {
            Action::Backup(source) => backup::once(source).await,
            Action::Run(source) => backup::on_schedule(source).await,
            Action::Restore(request) => restore::run(request).await,
        }
    };
    tokio::select! {
        outcome = work => return outcome,
        () = signals.next() => {}
    }
    if let Action::Backup(source) | Action::Run(source) = &arguments.action
        && hold::may_be_in_force()
    {
        let released = tokio::time::timeout(LAST_WORDS, capture::Capturer::take(source)).await;
        if !matches!(released, Ok(Ok(_))) {
            tracing::warn!("the server's automatic rewrites may stay off until the next backup");
        }
    }
    if matches!(arguments.action, Action::Run(_)) { Ok(()) } else { Err(Error::Stopped) }
}

/// The named target, or all of them.
fn chosen<'a>(manifest: &'a ManifestFile, name: Option<&str>) -> Result<Vec<&'a Target>, Error> {
    let all = manifest.settings().targets.iter();
    let targets: Vec<_> = all.filter(|target| name.is_none_or(|name| target.name == name)).collect();
    match name {
        _ if !targets.is_empty() => Ok(targets),
        Some(name) => Err(RestoreError::NoSuchTarget(name.to_owned()).into()),
        None => Err(Error::NoTargets),
    }
}

/// The outcome stands even if nobody reads it.
fn say(line: &str) {
    let _ = std::io::Write::write_all(&mut std::io::stdout(), format!("{line}\n").as_bytes());
}

//! `perdure backup`: has a running local cache take a backup now.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hyper::{Method, StatusCode};
use jiff::Timestamp;
use perdure_api::contract::control::{BackupRequest, BackupRun, Outcome, backup_path};

use crate::control;
use crate::display::{self, say};

const POLL: Duration = Duration::from_millis(50);
/// How long a cache that is starting or restarting is waited for.
const PATIENCE: Duration = Duration::from_secs(30);

/// Take a backup now, of a cache that `perdure run` is running
#[derive(clap::Args)]
#[command(after_help = "Example:\n  perdure backup --dir data")]
pub struct Args {
    /// The --dir that the cache runs with
    #[arg(long)]
    dir: PathBuf,
    /// Only to this one of spec.backup.targets
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let not_running = || format!("no cache is running in {}; start one with `perdure run`", args.dir.display());
    std::env::set_current_dir(&args.dir).with_context(not_running)?;
    let path = backup_path(&format!("cli-{}-{}", std::process::id(), Timestamp::now().as_nanosecond()));
    let request = serde_json::to_string(&BackupRequest { target: args.target.clone() })?;
    let mut last_accepted = Instant::now();
    loop {
        let (status, body) = control::call(Method::PUT, &path, request.clone()).await.with_context(not_running)?;
        match status {
            StatusCode::OK => {
                let run: BackupRun = serde_json::from_slice(&body)?;
                if run.targets.iter().all(|target| target.outcome != Outcome::Running) {
                    return report(run);
                }
                last_accepted = Instant::now();
            }
            StatusCode::SERVICE_UNAVAILABLE if last_accepted.elapsed() < PATIENCE => {}
            _ => bail!("{}", String::from_utf8_lossy(&body)),
        }
        tokio::time::sleep(POLL).await;
    }
}

fn report(run: BackupRun) -> Result<()> {
    let mut failures = Vec::new();
    for target in run.targets {
        match target.outcome {
            Outcome::Complete { backup } => {
                say(format!("Target {} holds backup {} ({}).", target.name, backup.id, display::size(backup.bytes)))?;
            }
            Outcome::Failed { error } => failures.push(format!("target {}: {error}", target.name)),
            Outcome::Running => {}
        }
    }
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

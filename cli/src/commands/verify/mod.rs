//! `perdure verify`: a drill on each target.

mod job;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use perdure_restore::ManifestFile;
use perdure_restore::drill::{self, Depth};
use serde::Serialize;

use crate::arguments::selection::Selection;
use crate::output::display::say;
use crate::output::progress::Timeout;
use crate::output::structured::Output;
use crate::scope::{Scope, misuse};

const EXAMPLES: &str = "Examples:
  kubectl perdure verify carts
  perdure verify cache.yaml --target offsite --all";

/// Prove that a cache's targets can be restored, by restoring them into a scratch server
///
/// It loads the latest state, and checks that a backup plus the log after it has the same content as the next backup.
/// The scratch server needs as much memory as the cache. It runs as a Job for a cache in a cluster, and on this machine
/// for a manifest. The targets are only read.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    output: Output,
    /// Check every other object's SHA-256 too, and not only the newest GiB of them
    #[arg(long, help_heading = "For a manifest")]
    all: bool,
    /// A directory with room for a backup and its log [default: the system's temporary directory]
    #[arg(long, value_name = "DIR", help_heading = "For a manifest")]
    scratch: Option<PathBuf>,
}

#[derive(Serialize)]
struct Verdict {
    target: String,
    passed: bool,
    message: String,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let mut verdicts = Vec::new();
    let mut record = |target: String, outcome: Result<String>| {
        if let (Ok(summary), None) = (&outcome, args.output.format) {
            say(format!("Target {target} passed. {summary}"))?;
        }
        verdicts.push(Verdict {
            target,
            passed: outcome.is_ok(),
            message: outcome.unwrap_or_else(|it| it.to_string()),
        });
        anyhow::Ok(())
    };
    match args.selection.file(scope) {
        Some(path) => {
            let (manifest, names) = args.selection.load(path, scope)?;
            for name in names {
                record(name.clone(), here(&manifest, &name, &args).await)?;
            }
        }
        None if args.all || args.scratch.is_some() => misuse("--all and --scratch need a manifest"),
        None => {
            let (cache, names) = args.selection.find(scope).await?;
            for name in names {
                record(name.clone(), job::run(&cache, &name, args.timeout).await)?;
            }
        }
    }
    args.output.print(&verdicts, [])?;
    let failed = verdicts.iter().filter(|verdict| !verdict.passed);
    let failures: Vec<_> = failed.map(|it| format!("target {} failed: {}", it.target, it.message)).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

async fn here(manifest: &ManifestFile, name: &str, args: &Args) -> Result<String> {
    let scratch = args.scratch.clone().unwrap_or_else(std::env::temp_dir);
    let depth = if args.all { Depth::All } else { Depth::Recent };
    let report = drill::run(&manifest.open(name).await?, name, &scratch, depth).await;
    ensure!(report.passed, "{}", report.error.unwrap_or_default());
    Ok(report.summary)
}

//! `perdure restore`: writes a data directory from a backup.

use std::cmp::Reverse;
use std::path::PathBuf;

use anyhow::{Result, bail};
use futures::future::join_all;
use perdure_archive::{Error as ArchiveError, LoadFrom, Plan, Repository, Wanted};
use perdure_sidecar::{Error, ManifestFile};
use tracing::warn;

use crate::display::{self, say};
use crate::selection::{NAMESPACE_HINT, Selection};

/// Write a data directory from the latest backup
///
/// perdure-server, Redis and Valkey all start from it, with the log on or off. Without --target, the newest backup of
/// all targets is taken, and a target that fails gives way to the next.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  perdure restore cache.yaml --dir data")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The directory to write. It must be empty or missing
    #[arg(long)]
    dir: PathBuf,
    /// A backup's name from `perdure backups`, in place of the latest
    #[arg(long, value_name = "NAME")]
    backup: Option<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let (manifest, names) = args.selection.load()?;
    perdure_archive::check_empty(&args.dir)?;
    let wanted = args.backup.as_deref().map_or(Wanted::Latest, Wanted::Named);
    let mut offers = Vec::new();
    let mut failures = Vec::new();
    for (name, offer) in names.iter().zip(join_all(names.iter().map(|name| offer(&manifest, name, wanted))).await) {
        match offer {
            Ok((repository, plan)) => offers.push((name, repository, plan)),
            Err(error) => failures.push(format!("target {name}: {error}")),
        }
    }
    offers.sort_by_key(|(_, _, plan)| (plan.blank, Reverse(plan.base.cut.time)));
    // An empty backup is no stand-in for one that holds data but cannot be read.
    if offers.iter().any(|(_, _, plan)| !plan.blank) {
        offers.retain(|(_, _, plan)| !plan.blank);
    }
    for (name, repository, plan) in offers {
        match perdure_sidecar::restore(&repository, &plan, &args.dir, LoadFrom::Rdb, |_| {}).await {
            Ok(_) => {
                failures.iter().for_each(|failure| warn!("{failure}"));
                return report(name, &plan, &args);
            }
            Err(Error::Archive(error @ (ArchiveError::Target(_) | ArchiveError::Damaged { .. }))) => {
                failures.push(format!("target {name}: {error}"));
            }
            Err(error) => return Err(error.into()),
        }
    }
    bail!("nothing was restored\n{}", failures.join("\n"))
}

async fn offer(manifest: &ManifestFile, target: &str, wanted: Wanted<'_>) -> Result<(Repository, Plan)> {
    let repository = manifest.open(target).await?;
    match repository.plan(wanted).await? {
        Some(plan) => Ok((repository, plan)),
        None => bail!("{} holds no backup; {NAMESPACE_HINT}", repository.location()),
    }
}

fn report(target: &str, plan: &Plan, args: &Args) -> Result<()> {
    let base = &plan.base;
    for id in &plan.passed_over {
        say(format!("Passed over backup {id}: its cache started empty and held no key."))?;
    }
    let (time, dir) = (display::time(base.cut.time), args.dir.display());
    Ok(say(format!("Restored backup {} from target {target} into {dir}: {} keys as of {time}.", base.id, base.keys))?)
}

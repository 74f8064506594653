//! Fills a stock server's data directory from the target that has the best backup.

use std::path::PathBuf;

use clap::Args;
use futures::future::join_all;
use perdure_archive::{LOG_DIR, LoadFrom, Occupancy, Plan, RDB_FILE, Wanted, check_empty, occupancy};
use perdure_restore::directory::write_as_archived;
use perdure_restore::{ManifestFile, RestoreError};
use perdure_runtime::file;
use tracing::warn;

use super::{Error, chosen, say};

/// In the place of `dump.rdb`. A server with its log off would otherwise come up empty; this makes it refuse to start.
const NO_SNAPSHOT: &str = "This is no snapshot. The restored data is in appendonlydir: start with `appendonly yes`.\n";

#[derive(Args)]
pub struct Request {
    /// A PersistentCache, with its Secrets as further documents
    manifest: PathBuf,
    /// The server's data directory
    #[arg(long)]
    dir: PathBuf,
    /// Only from this target [default: the one with the newest backup]
    #[arg(long)]
    target: Option<String>,
    /// The backup's name [default: the latest]
    #[arg(long)]
    backup: Option<String>,
    /// Succeed, and do nothing, if the directory holds data already
    #[arg(long)]
    if_empty: bool,
    /// Succeed, and do nothing, if every target answers that it holds no backup
    #[arg(long, conflicts_with = "backup")]
    if_exists: bool,
}

pub async fn run(request: &Request) -> Result<(), Error> {
    let dir = &request.dir;
    let manifest = ManifestFile::load(&request.manifest)?;
    let targets = chosen(&manifest, request.target.as_deref())?;
    if let Occupancy::Data(entry) = occupancy(dir)?
        && request.if_empty
    {
        say(&format!("{} holds {entry} already, so nothing was restored", dir.display()));
        return Ok(());
    }
    check_empty(dir)?;

    let ask = async |name: &str| {
        let repository = manifest.open(name).await?;
        let plan = repository.plan(request.backup.as_deref().map_or(Wanted::Latest, Wanted::Named)).await?;
        Ok::<_, Error>(plan.map(|plan| (repository, plan)))
    };
    let (mut offers, mut failures) = (Vec::new(), Vec::new());
    for (answer, target) in join_all(targets.iter().map(|target| ask(&target.name))).await.into_iter().zip(targets) {
        match answer {
            Ok(offer) => offers.extend(offer.map(|(repository, plan)| (&target.name, repository, plan))),
            Err(error) => failures.push(format!("target {}: {error}", target.name)),
        }
    }
    offers.sort_by_key(|(_, _, plan)| plan.rank());
    let newest = offers.first().map(|(_, _, plan)| plan.as_of);
    let is_unsure = request.backup.is_none() && !failures.is_empty();
    for (name, repository, plan) in offers {
        if is_unsure || Some(plan.as_of) < newest {
            return Err(Error::MayBeOlder { failures, target: name.clone(), as_of: plan.as_of });
        }
        match write_as_archived(&repository, &plan, dir, LoadFrom::Log, |_| {}).await {
            Ok(_) => {
                failures.iter().for_each(|failure| warn!("passed over {failure}"));
                if plan.has_log() {
                    file::replace(&dir.join(RDB_FILE), NO_SNAPSHOT.as_bytes())?;
                }
                report(name, &plan);
                return Ok(());
            }
            Err(RestoreError::Archive(error)) if error.is_of_target() => {
                failures.push(format!("target {name}: {error}"));
            }
            Err(error) => return Err(error.into()),
        }
    }
    match (failures.is_empty(), request.if_exists) {
        (false, _) => return Err(Error::Targets(failures)),
        (true, false) => return Err(Error::NothingToRestore),
        (true, true) => say("no target holds a backup, so nothing was restored"),
    }
    Ok(())
}

fn report(target: &str, plan: &Plan) {
    say(&format!("restored {} from target {target}, as of {:.3}", plan.base.id, plan.as_of));
    say(&match plan.has_log() {
        true => format!("it is in {LOG_DIR} only: start the server with `appendonly yes`, or it refuses to start"),
        false => format!("it is in {RDB_FILE} and in {LOG_DIR}, for a server with its log off or on"),
    });
}

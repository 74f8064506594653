//! Sends a stock server's files to its targets: once, or by their schedules.

use std::convert::Infallible;
use std::time::Duration;

use futures::future::{join_all, select_all};
use jiff::Timestamp;
use perdure_api::contract::settings::Target;
use perdure_archive::{Base, Repository};
use perdure_restore::ManifestFile;
use perdure_runtime::Backoff;
use tokio::time::sleep;
use tracing::{info, warn};

use super::capture::{Capture, Capturer, Files};
use super::{Error, Source, chosen, say};
use crate::backups;

const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);
/// The clock is looked at again this often, as it may be set.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// All targets get the same files, and one that fails keeps no other from getting them.
pub async fn once(source: &Source) -> Result<(), Error> {
    let manifest = ManifestFile::load(&source.manifest)?;
    let targets = chosen(&manifest, source.target.as_deref())?;
    let capture = Capturer::take(source).await?.capture(source.form).await?;
    let attempt = async |target: &Target| {
        let base = store(&manifest, target, &manifest.open(&target.name).await?, &capture).await?;
        say(&format!("{} {}", target.name, base.id));
        Ok::<_, Error>(())
    };
    let outcomes = join_all(targets.iter().map(|target| attempt(target))).await.into_iter().zip(targets);
    let failures = outcomes.filter_map(|(outcome, target)| Some(format!("target {}: {}", target.name, outcome.err()?)));
    match failures.collect::<Vec<_>>() {
        failures if failures.is_empty() => Ok(()),
        failures => Err(Error::Targets(failures)),
    }
}

pub async fn on_schedule(source: &Source) -> Result<(), Error> {
    let manifest = ManifestFile::load(&source.manifest)?;
    let mut loops = Vec::new();
    for target in chosen(&manifest, source.target.as_deref())? {
        if target.continuous.is_some() || target.drill.is_some() {
            warn!("target {}: `continuous` and `drill` have no effect beside a stock server", target.name);
        }
        loops.extend((!target.unscheduled).then(|| Box::pin(keep_up(source, target))));
    }
    if loops.is_empty() {
        return Err(Error::NoSchedule);
    }
    // A hold that a killed process left must not last until the next backup is due.
    let tidy = retry("the server", async || Capturer::take(source).await.map(drop));
    match tokio::join!(select_all(loops), tidy).0.0 {}
}

/// What is due follows from the newest backup, so a restart neither skips a backup nor repeats one.
async fn keep_up(source: &Source, target: &Target) -> Infallible {
    let name = &target.name;
    let subject = format!("target {name}");
    let newest = async || Ok(ManifestFile::load(&source.manifest)?.open(name).await?.newest().await?);
    let mut last = retry(&subject, newest).await.map(|base| base.cut.time);
    loop {
        if let Some(last) = last {
            let due = || {
                backups::next_run(last, Timestamp::now(), |last| target.next_backup_after(last))
                    .unwrap_or(Timestamp::MAX)
            };
            info!("{subject}: the next backup is due at {}", due());
            while let Some(left) = Some(backups::time_until(due())).filter(|left| !left.is_zero()) {
                sleep(left.min(LONGEST_SLEEP)).await;
            }
        }
        let base = retry(&subject, async || attempt(source, name).await).await;
        info!("{subject}: backup {} is verified", base.id);
        last = Some(Timestamp::now());
    }
}

/// Reads the manifest again, for its Secrets. The server is troubled only once the target has answered.
async fn attempt(source: &Source, name: &str) -> Result<Base, Error> {
    let manifest = ManifestFile::load(&source.manifest)?;
    let repository = manifest.open(name).await?;
    repository.newest().await?;
    let capture = Capturer::take(source).await?.capture(source.form).await?;
    store(&manifest, chosen(&manifest, Some(name))?[0], &repository, &capture).await
}

async fn store(
    manifest: &ManifestFile,
    target: &Target,
    repository: &Repository,
    capture: &Capture,
) -> Result<Base, Error> {
    let timeline = &capture.timeline;
    repository.announce(timeline).await?;
    let base = match &capture.files {
        Files::Rdb(snapshot) => repository.add_base(timeline, snapshot.clone()).await?,
        Files::Log(log) => repository.add_log_dir(timeline, log.clone()).await?,
    };
    // The backup counts, whatever becomes of the rest.
    if let Some(secret) = &target.heartbeat_secret
        && let Err(error) = backups::call_heartbeat(secret, manifest).await
    {
        warn!("target {}: {error}", target.name);
    }
    let upkeep = async {
        let pruned = repository.prune(timeline, None, &backups::retention(target), Timestamp::now()).await?;
        let cleaned = repository.clean_up(ABANDONED_AFTER).await;
        perdure_archive::Error::unless_all_gone(pruned.spared).and(cleaned)
    };
    if let Err(error) = upkeep.await {
        warn!("target {}: cannot remove old backups: {error}", target.name);
    }
    Ok(base)
}

async fn retry<T>(subject: &str, attempt: impl AsyncFn() -> Result<T, Error>) -> T {
    let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => {
                let pause = backoff.pause();
                warn!("{subject}: {error}; trying again in {pause:?}");
                sleep(pause).await;
            }
        }
    }
}

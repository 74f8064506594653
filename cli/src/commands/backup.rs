//! `perdure backup`: has a running cache take a backup now.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use hyper::{Method, StatusCode};
use jiff::{Span, SpanRelativeTo, Timestamp};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::api::PostParams;
use kube::{Resource, ResourceExt};
use perdure_api::CacheBackup;
use perdure_api::backup::{COMPLETE, CacheBackupSpec, FAILED, TargetResult};
use perdure_api::contract::control::{BackupRequest, BackupRun, Outcome, Status, TargetRun, backup_path};

use crate::arguments::cache::{CacheChoice, Found};
use crate::cluster::{Cache, Sidecar, condition, plainly, primary};
use crate::output::display;
use crate::output::progress::{Progress, Timeout, UNMEASURED};
use crate::output::structured::Output;
use crate::scope::Scope;

/// How long a local cache that is starting or restarting is waited for.
const TIMEOUT: Duration = Duration::from_secs(30);
const EXAMPLES: &str = "Examples:
  kubectl perdure backup carts --target offsite
  perdure backup --dir data --keep-for 30d";

/// Take a backup now, and wait until it is verified
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    place: CacheChoice,
    /// Only to this one of spec.backup.targets
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
    /// Leave it to the target's retention after this long, as in 12h or 30d [default: keep it until it is deleted]
    #[arg(long, value_name = "SPAN", value_parser = lifetime)]
    keep_for: Option<Duration>,
    #[command(flatten)]
    timeout: Timeout,
    #[command(flatten)]
    output: Output,
}

/// As much as a CacheBackup can say.
const LONGEST_LIFETIME: Duration = Duration::from_secs(99_999 * 3600);

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let span = text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
    let span = span.ok().and_then(|span| Duration::try_from(span).ok()).filter(|span| *span <= LONGEST_LIFETIME);
    span.ok_or("give weeks, days, hours, minutes or seconds, as in 30d or 1h30m, for up to 11 years")
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let progress = Progress::new(args.timeout);
    let request = BackupRequest { target: args.target, keep_for: args.keep_for };
    let results = match args.place.find(scope).await? {
        Found::Cluster(cache) => through_operator(&cache, request, progress).await?,
        Found::Local(sidecar) => through_sidecar(&sidecar, &request, progress).await?,
    };
    let held = results.iter().filter_map(|result| {
        let size = display::size(result.bytes?.unsigned_abs());
        Some(format!("Target {} holds backup {} ({size}).", result.name, result.backup.as_ref()?))
    });
    args.output.print(&results, held)?;
    let failure = |result: &TargetResult| Some(format!("target {}: {}", result.name, result.error.as_ref()?));
    let failures: Vec<_> = results.iter().filter_map(failure).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}

/// A CacheBackup, so that the backup outlasts this command and a failover.
async fn through_operator(cache: &Cache, request: BackupRequest, mut progress: Progress) -> Result<Vec<TargetResult>> {
    let BackupRequest { target, keep_for } = request;
    cache.choose_targets(target.as_deref())?;
    let keep_for = keep_for.map(|span| format!("{}h{}s", span.as_secs() / 3600, span.as_secs() % 3600).as_str().into());
    let mut request = CacheBackup::new("", CacheBackupSpec { cache: cache.name.clone(), target, keep_for });
    (request.metadata.name, request.metadata.generate_name) = (None, Some(format!("{}-", cache.name)));
    request.metadata.owner_references = cache.object.owner_ref(&()).map(|owner| vec![owner]);
    let api = cache.cluster.api::<CacheBackup>();
    let name = api.create(&PostParams::default(), &request).await.map_err(plainly)?.name_any();
    loop {
        let status = api.get(&name).await.map_err(plainly)?.status.unwrap_or_default();
        let holds = |kind| condition(&status.conditions, kind).is_some_and(|it| it.status == "True");
        let message = condition(&status.conditions, COMPLETE).map_or("waiting for the operator", |it| &it.message);
        if holds(COMPLETE) || holds(FAILED) {
            ensure!(!status.targets.is_empty(), "{message}");
            return Ok(status.targets);
        }
        // Progress is a courtesy: the backup needs no right to reach the pods.
        let instances = cache.instances().await.unwrap_or_default();
        let sidecar = primary(&instances).and_then(|primary| primary.sidecar.as_ref());
        progress.show(&format!("CacheBackup {name}: {message}"), sidecar.map_or(UNMEASURED, bytes));
        progress.pause().await?;
    }
}

async fn through_sidecar(
    sidecar: &Sidecar,
    request: &BackupRequest,
    mut progress: Progress,
) -> Result<Vec<TargetResult>> {
    let path = backup_path(&format!("cli-{}-{}", std::process::id(), Timestamp::now().as_nanosecond()));
    let request = serde_json::to_string(request)?;
    let (began, mut last_accepted) = (Instant::now(), Instant::now());
    loop {
        let (status, body) = sidecar.call(Method::PUT, &path, request.clone()).await?;
        match status {
            StatusCode::OK => {
                let run: BackupRun = serde_json::from_slice(&body)?;
                if let Some(results) = run.targets.into_iter().map(result).collect() {
                    return Ok(results);
                }
                last_accepted = Instant::now();
            }
            StatusCode::SERVICE_UNAVAILABLE if last_accepted.elapsed() < TIMEOUT => {}
            _ => bail!("{}", String::from_utf8_lossy(&body)),
        }
        // A small cache is done before a bar would be worth drawing.
        if began.elapsed() < Duration::from_secs(1) {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        }
        progress.show("Backing up", sidecar.status().await.as_ref().map_or(UNMEASURED, bytes));
        progress.pause().await?;
    }
}

fn bytes(status: &Status) -> (u64, u64) {
    let running = status.targets.iter().filter_map(|target| target.running);
    running.fold((0, 0), |(done, total), one| (done + one.bytes_done, total + one.bytes_total))
}

fn result(run: TargetRun) -> Option<TargetResult> {
    let named = TargetResult { name: run.name, ..TargetResult::default() };
    match run.outcome {
        Outcome::Running => None,
        Outcome::Failed { error } => Some(TargetResult { error: Some(error), ..named }),
        Outcome::Complete { backup } => {
            let (time, bytes) = (Some(Time(backup.time)), backup.bytes.try_into().ok());
            Some(TargetResult { backup: Some(backup.id), time, bytes, ..named })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_has_a_unit_of_fixed_length() {
        assert_eq!(["0s", "1h30m", "2w1d"].map(|text| lifetime(text).unwrap().as_secs()), [0, 5400, 15 * 86_400]);
        assert!(["", "7", "-1d", "1mo", "99999d"].iter().all(|text| lifetime(text).is_err()));
    }
}

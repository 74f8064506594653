//! Writes a data directory from a backup and the log after it.

use std::path::Path;

use anyhow::{Result, bail};
use futures::future::join_all;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use perdure_archive::{Plan, Repository, Wanted};
use perdure_restore::directory::{Form, Written, write_directory};
use perdure_restore::{ManifestFile, RestoreError};
use tracing::warn;

use super::Args;
use crate::arguments::selection::NAMESPACE_HINT;
use crate::output::display;
use crate::output::display::{counted, say};

/// The target with the newest data is taken, and one that fails gives way to the next.
pub async fn restore(args: &Args, (manifest, names): (ManifestFile, Vec<String>)) -> Result<()> {
    args.dir.as_deref().map_or(Ok(()), perdure_archive::check_empty)?;
    if let Some(time) = args.time {
        say(format!("The time to restore is {}.", display::time(time)))?;
    }
    let mut offers = Vec::new();
    let mut failures = Vec::new();
    let asked = join_all(names.iter().map(|name| offer(&manifest, name, args.wanted()))).await;
    for (name, offer) in names.iter().zip(asked) {
        match offer {
            Ok((repository, plan)) => offers.push((name, repository, plan)),
            Err(error) => failures.push(format!("target {name}: {error}")),
        }
    }
    offers.sort_by_key(|(_, _, plan)| plan.rank());
    // An empty backup is no stand-in for one that holds data but cannot be read.
    if offers.iter().any(|(_, _, plan)| !plan.blank) {
        offers.retain(|(_, _, plan)| !plan.blank);
    }
    for (name, repository, plan) in offers {
        let lines = match args.dir.as_deref().filter(|_| !args.dry_run) {
            None => describe(name, &plan),
            Some(dir) => match write(&repository, &plan, dir, args.keep_log).await {
                Ok(written) => report(name, &plan, dir, written),
                Err(RestoreError::Archive(error)) if error.is_of_target() => {
                    failures.push(format!("target {name}: {error}"));
                    continue;
                }
                Err(error) => return Err(error.into()),
            },
        };
        failures.iter().for_each(|failure| warn!("{failure}"));
        return Ok(passed_over(&plan).chain(lines).try_for_each(say)?);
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

/// The bar shows only on a terminal.
async fn write(repository: &Repository, plan: &Plan, dir: &Path, keep_log: bool) -> Result<Written, RestoreError> {
    let style = ProgressStyle::with_template("{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left");
    let bar = ProgressBar::new(plan.bytes()).with_finish(ProgressFinish::AndClear);
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let form = if keep_log { Form::Log } else { Form::Snapshot };
    write_directory(repository, plan, dir, form, |bytes| bar.set_position(bytes)).await
}

fn passed_over(plan: &Plan) -> impl Iterator<Item = String> {
    let blank = plan.passed_over.iter().map(|id| (id, "its cache started empty and held no key"));
    let dead = plan.dead.iter().map(|id| (id, "it holds writes that a failover dropped"));
    blank.chain(dead).map(|(id, reason)| format!("Passed over backup {id}: {reason}."))
}

fn moment(plan: &Plan) -> String {
    match plan.before {
        Some(command) => format!("just before the {command} of {}", display::time(plan.as_of)),
        None => display::time(plan.as_of),
    }
}

fn describe(target: &str, plan: &Plan) -> Vec<String> {
    let base = &plan.base;
    let (time, size) = (display::time(base.cut.time), display::size(base.rdb.bytes));
    let mut lines = vec![
        format!("Would restore the data as of {} from target {target}:", moment(plan)),
        format!("  backup {}: {} keys as of {time}, {size}", base.id, base.keys),
    ];
    let segments: Vec<_> = plan.segments().collect();
    for run in segments.chunk_by(|one, next| one.history == next.history) {
        let (first, last) = (run[0], run[run.len() - 1]);
        let (count, size) =
            (counted(run.len() as u64, "segment"), display::size(run.iter().map(|one| one.bytes).sum()));
        let (from, to) = (display::time(first.first), display::time(last.through));
        lines.push(format!("  log of history {}: {count} from {from} to {to}, {size}", first.history));
    }
    lines.push(format!("It would download {}. Nothing was written.", display::size(plan.bytes())));
    lines
}

fn report(target: &str, plan: &Plan, dir: &Path, written: Written) -> Vec<String> {
    let log = match plan.segments().count() as u64 {
        0 => String::new(),
        count => format!(" and {} of log", counted(count, "segment")),
    };
    let keys = written.keys.map_or("the data".to_owned(), |keys| format!("{keys} keys"));
    let (id, dir, moment) = (&plan.base.id, dir.display(), moment(plan));
    let mut lines = vec![format!("Restored backup {id}{log} from target {target} into {dir}: {keys} as of {moment}.")];
    lines.extend(written.expired_keys.map(|expired| match expired {
        0 => "No key has expired since.".to_owned(),
        1 => "1 key has expired since; a server will not serve it.".to_owned(),
        _ => format!("{expired} keys have expired since; a server will not serve them."),
    }));
    if written.form == Form::Log {
        lines.push("There is no dump.rdb: with Redis or Valkey, start the server with appendonly yes.".to_owned());
    }
    lines
}

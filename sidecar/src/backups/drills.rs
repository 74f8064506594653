//! Runs one target's scheduled drills, where there is no operator to make Jobs of them.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use perdure_api::contract::backups::DrillReport;
use perdure_archive::PRIVATE_DIR;
use perdure_restore::drill::{self, Depth};
use perdure_runtime::file::{self, FileError};
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::clock::{LONGEST_SLEEP, next_run, time_until};
use super::context::TargetContext;
use crate::Error;

pub async fn run(context: Arc<TargetContext>) {
    // The last report is kept, so that a restart neither hides a failure nor forgets a run that is due.
    let private = context.source.site.data_dir.join(PRIVATE_DIR);
    let (record, scratch) =
        (private.join(format!("drill-{}.json", context.name())), private.join(format!("drill-{}", context.name())));
    let mut last: Option<DrillReport> = fs::read(&record).ok().and_then(|json| serde_json::from_slice(&json).ok());
    // What a drill left when it was killed; there is seldom any.
    let _ = fs::remove_dir_all(&scratch);
    let (mut changes, mut backed_up) = (context.watch_changes(), context.backed_up.subscribe());
    loop {
        let schedule = context.target().and_then(|target| target.drill);
        context.state.send_modify(|state| state.last_drill = last.clone().filter(|_| schedule.is_some()));
        let covered = last.as_ref().map_or(context.source.timeline.began, |last| last.finished);
        let due = schedule.and_then(|schedule| next_run(covered, Timestamp::now(), |last| schedule.next_after(last)));
        let wait = due.map(time_until);
        // A first backup that is on its way is worth waiting for.
        let is_busy = context.state.borrow().running.is_some() || !context.source.is_fit();
        if wait.is_some_and(|wait| wait.is_zero()) && !is_busy {
            let report = drill_once(&context, &scratch).await;
            match &report.error {
                None => info!("target {}: the drill passed. {}", context.name(), report.summary),
                Some(cause) => error!("target {}: the drill failed: {cause}", context.name()),
            }
            let json = serde_json::to_vec_pretty(&report).expect("a report holds only text and numbers");
            if let Err(error) = file::replace(&record, &json) {
                warn!("{error}");
            }
            last = Some(report);
            continue;
        }
        tokio::select! {
            () = sleep(wait.filter(|wait| !wait.is_zero()).unwrap_or(LONGEST_SLEEP).min(LONGEST_SLEEP)) => {}
            Ok(()) = backed_up.changed() => {}
            _ = changes.next() => {}
        }
    }
}

async fn drill_once(context: &TargetContext, scratch: &Path) -> DrillReport {
    let started = Timestamp::now();
    let prepared = fs::create_dir_all(scratch).map_err(FileError::of("create", scratch));
    match prepared.map_err(Error::from).and(context.open().await) {
        Ok(repository) => drill::run(&repository, context.name(), scratch, Depth::Recent).await,
        Err(error) => drill::not_started(context.name(), started, error),
    }
}

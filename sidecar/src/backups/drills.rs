//! Runs one target's scheduled drills, where there is no operator to make Jobs of them.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use perdure_api::contract::backups::DrillReport;
use perdure_archive::PRIVATE_DIR;
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::clock::{LONGEST_SLEEP, next_run, time_until};
use super::post::Post;
use crate::drill::{self, Depth};
use crate::{Error, file};

pub async fn run(post: Arc<Post>) {
    // The last report is kept, so that a restart neither hides a failure nor forgets a run that is due.
    let private = post.source.site.data_dir.join(PRIVATE_DIR);
    let (record, scratch) =
        (private.join(format!("drill-{}.json", post.name())), private.join(format!("drill-{}", post.name())));
    let mut last: Option<DrillReport> = fs::read(&record).ok().and_then(|json| serde_json::from_slice(&json).ok());
    // What a drill left when it was killed; there is seldom any.
    let _ = fs::remove_dir_all(&scratch);
    let (mut news, mut backed_up) = (post.news(), post.backed_up.subscribe());
    loop {
        let schedule = post.target().and_then(|target| target.drill);
        post.state.send_modify(|state| state.last_drill = last.clone().filter(|_| schedule.is_some()));
        let covered = last.as_ref().map_or(post.source.timeline.began, |last| last.finished);
        let due = schedule.and_then(|schedule| next_run(covered, Timestamp::now(), |last| schedule.next_after(last)));
        let wait = due.map(time_until);
        // A first backup that is on its way is worth waiting for.
        let is_busy = post.state.borrow().running.is_some() || !post.source.is_fit();
        if wait.is_some_and(|wait| wait.is_zero()) && !is_busy {
            let report = drill_once(&post, &scratch).await;
            match &report.error {
                None => info!("target {}: the drill passed. {}", post.name(), report.summary),
                Some(cause) => error!("target {}: the drill failed: {cause}", post.name()),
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
            _ = news.next() => {}
        }
    }
}

async fn drill_once(post: &Post, scratch: &Path) -> DrillReport {
    let started = Timestamp::now();
    let prepared = fs::create_dir_all(scratch).map_err(Error::file("create", scratch));
    match prepared.and(post.open().await) {
        Ok(repository) => drill::run(&repository, post.name(), scratch, Depth::Recent).await,
        Err(error) => DrillReport {
            target: post.name().to_owned(),
            started,
            finished: Timestamp::now(),
            passed: false,
            summary: String::new(),
            error: Some(error.to_string()),
        },
    }
}

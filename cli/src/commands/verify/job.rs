//! Has the operator run a drill, so that its result reaches the status, the events and the metrics too.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use jiff::Timestamp;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use perdure_api::PersistentCache;
use perdure_api::contract::drill::{job_name, request_annotation};
use perdure_api::status::TargetStatus;
use serde_json::json;

use crate::cluster::{Cache, plainly};
use crate::output::progress::{Progress, Timeout, UNMEASURED};

/// How long the status may take to show a backup that was just made.
const STATUS_DELAY: Duration = Duration::from_secs(20);

/// Gives the summary of a drill that passed.
pub async fn run(cache: &Cache, target: &str, timeout: Timeout) -> Result<String> {
    ensure!(!cache.object.spec.paused, "the cache is paused, so the operator starts no drill");
    let (began, mut progress) = (Instant::now(), Progress::new(timeout));
    while state(cache.current().await?, target).last_backup.is_none() {
        ensure!(began.elapsed() < STATUS_DELAY, "it is not known to hold a backup; take one first");
        progress.pause().await?;
    }
    let (annotation, request) = (request_annotation(target), Timestamp::now().to_string());
    let patch = Patch::Merge(json!({"metadata": {"annotations": {&annotation: request}}}));
    let api = cache.cluster.api::<PersistentCache>();
    api.patch(&cache.name, &PatchParams::default(), &patch).await.map_err(plainly)?;
    let job = job_name(&cache.name, target, &request);
    loop {
        let object = cache.current().await?;
        let stands = object.annotations().get(&annotation) == Some(&request);
        let state = state(object, target);
        if let Some(drill) = state.last_drill.filter(|drill| drill.job == job) {
            ensure!(drill.passed, "{}", drill.message);
            return Ok(drill.message);
        }
        ensure!(stands, "someone else has changed the annotation {annotation}; `status` shows the last drill");
        let stage = if state.requested_drill.as_ref() == Some(&job) { "is running" } else { "waits to be started" };
        progress.show(&format!("Target {target}: the Job {job} {stage}"), UNMEASURED);
        progress.pause().await?;
    }
}

fn state(object: PersistentCache, target: &str) -> TargetStatus {
    object.status.into_iter().flat_map(|status| status.targets).find(|state| state.name == target).unwrap_or_default()
}

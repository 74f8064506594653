//! The Jobs of a cache's drills, and what became of each.

use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ContainerStateTerminated, Pod};
use kube::ResourceExt;
use perdure_api::contract::backups::DrillReport;
use perdure_api::status::DrillStatus;

use crate::conditions::shorten;
use crate::context::Context;
use crate::names;

/// One Job.
#[derive(Clone, Debug)]
pub struct Drill {
    pub job: String,
    pub target: String,
    /// `None` while it runs.
    pub result: Option<DrillStatus>,
}

pub fn drills(namespace: &str, cache: &str, context: &Context) -> Vec<Drill> {
    let jobs = context.informers().jobs.of_cache(namespace, cache);
    let pods = if jobs.is_empty() { Vec::new() } else { context.informers().pods.of_cache(namespace, cache) };
    let describe = |job: &Arc<Job>| {
        let target = job.labels().get(names::TARGET_LABEL)?.clone();
        let pod = pods.iter().find(|pod| pod.owner_references().iter().any(|by| Some(&by.uid) == job.uid().as_ref()));
        Some(Drill { job: job.name_any(), target, result: result(job, pod.map(|pod| &**pod)) })
    };
    jobs.iter().filter(|job| job.metadata.deletion_timestamp.is_none()).filter_map(describe).collect()
}

/// The container's exit decides, since a mesh's proxy can keep the Job running after it. A Job that ends with no
/// report, for want of memory or of a node, has failed: nothing was shown to be restorable.
pub fn result(job: &Job, pod: Option<&Pod>) -> Option<DrillStatus> {
    let containers = pod.and_then(|pod| pod.status.as_ref()?.container_statuses.as_ref());
    let exit = containers
        .and_then(|all| all.iter().find(|it| it.name == names::DRILL_CONTAINER)?.state.as_ref()?.terminated.as_ref());
    let (time, passed, message) = match exit.and_then(|exit| Some((exit, exit.finished_at.clone()?))) {
        Some((exit, time)) => (time, exit.exit_code == 0, exit_message(exit)),
        None => {
            let mut conditions = job.status.as_ref()?.conditions.iter().flatten();
            let end =
                conditions.find(|it| it.status == "True" && ["Complete", "Failed"].contains(&it.type_.as_str()))?;
            (end.last_transition_time.clone()?, end.type_ == "Complete", end.message.clone().unwrap_or_default())
        }
    };
    Some(DrillStatus { time, passed, message: shorten(message.trim_end()), job: job.name_any() })
}

fn exit_message(exit: &ContainerStateTerminated) -> String {
    let text = exit.message.as_deref().unwrap_or_default();
    match serde_json::from_str::<DrillReport>(text) {
        Ok(report) => report.error.unwrap_or(report.summary),
        Err(_) => {
            let (reason, line) = (exit.reason.as_deref().unwrap_or("Error"), text.lines().next_back());
            format!("it exited with code {} ({reason}) {}", exit.exit_code, line.unwrap_or_default())
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::at;

    #[test]
    fn a_job_is_quoted_whether_or_not_it_left_a_report() {
        let ended = |mut exit: serde_json::Value| {
            if exit.is_object() {
                exit["finishedAt"] = json!(at("09:59:59"));
            }
            let end = json!({"type": "Failed", "status": "True", "message": "too late", "lastTransitionTime": at("10:00:00")});
            let job = serde_json::from_value(json!({"status": {"conditions": [end]}})).unwrap();
            let pod = serde_json::from_value(
                json!({"status": {"containerStatuses": [{"name": "drill", "state": {"terminated": exit}}]}}),
            );
            let result = result(&job, Some(&pod.unwrap())).unwrap();
            assert!(!result.passed);
            result.message
        };
        let now = at("10:00:00");
        let report = json!({"target": "a", "started": now, "finished": now, "passed": false, "error": "b1 is damaged"});
        assert_eq!(ended(json!({"exitCode": 1, "message": report.to_string()})), "b1 is damaged");
        assert_eq!(ended(json!({"exitCode": 137, "reason": "OOMKilled"})), "it exited with code 137 (OOMKilled)");
        assert_eq!(ended(json!(null)), "too late");
    }
}

//! The Ready condition: the server answers, with the current spec in force. If not, the first thing in the way.

use k8s_openapi::api::core::v1::{Pod, PodCondition};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::ResourceExt;
use perdure_api::contract::control::{RestoreState, ServerState, Status};

use super::Observation;
use crate::cache::build::pod::is_current;
use crate::conditions::Verdict;

/// `was_ready` is the stored condition, if it is true of this generation.
pub fn verdict(seen: &Observation<'_>, was_ready: Option<&Condition>) -> Verdict {
    if let Some(blocked) = seen.blocked {
        return Verdict::no(blocked.reason(), blocked.to_string());
    }
    let (Some(cache), Some(pod)) = (seen.valid, seen.pod) else {
        return Verdict::no("Starting", "waiting for the StatefulSet to create the pod; its events say why it has not");
    };
    if pod.metadata.deletion_timestamp.is_some() || !is_current(&pod.metadata, cache) {
        return Verdict::no("Restarting", format!("the pod {} is being replaced", pod.name_any()));
    }
    if let Some(trouble) = seen.status().and_then(data_trouble).or_else(|| pod_trouble(pod)) {
        return trouble;
    }
    let pod_is_ready = condition(pod, "Ready").is_some_and(|ready| ready.status == "True");
    match (seen.sidecar, was_ready) {
        (Some(Ok(status)), _) if pod_is_ready => serving(status, cache.settings.generation),
        // The kubelet still vouches for the pod, so a call that we lost is no outage.
        (Some(Err(_)), Some(ready)) if pod_is_ready => Verdict::yes(&ready.reason, &ready.message),
        (Some(Err(error)), None) if pod_is_ready => Verdict::unknown("SidecarUnreachable", error.to_string()),
        _ => Verdict::no("Starting", format!("the pod {} is not ready yet", pod.name_any())),
    }
}

fn data_trouble(status: &Status) -> Option<Verdict> {
    Some(match (&status.restore, &status.settings_error, status.server) {
        (Some(RestoreState::Failed { error }), ..) => Verdict::no("RestoreFailed", error),
        (Some(RestoreState::Running { bytes_done, bytes_total }), ..) => {
            // In steps, because each new message is a write to the API server.
            let tenths = bytes_done.saturating_mul(10).checked_div(*bytes_total).unwrap_or(0);
            Verdict::no("Restoring", format!("restoring a backup: {}%", tenths.min(10) * 10))
        }
        (_, Some(error), _) => Verdict::no("SettingsRejected", error),
        (_, _, ServerState::Loading) => Verdict::no("Loading", "the server is loading its data"),
        _ => return None,
    })
}

fn pod_trouble(pod: &Pod) -> Option<Verdict> {
    if let Some(refusal) = condition(pod, "PodScheduled").filter(|scheduled| scheduled.status == "False") {
        return Some(Verdict::no("Unschedulable", refusal.message.as_deref().unwrap_or("no node fits the pod")));
    }
    let status = pod.status.as_ref()?;
    let mut containers = status.init_container_statuses.iter().chain(&status.container_statuses).flatten();
    containers.find_map(|container| {
        let state = container.state.as_ref()?;
        let waiting = state.waiting.as_ref().and_then(|waiting| waiting.reason.as_deref());
        if waiting.is_some_and(|reason| ["ContainerCreating", "PodInitializing"].contains(&reason)) {
            return None;
        }
        let last_exit = container.last_state.as_ref().and_then(|last| last.terminated.as_ref());
        let cause = match state.terminated.as_ref().or(last_exit.filter(|_| waiting == Some("CrashLoopBackOff"))) {
            Some(exit) => {
                let last_words = exit.message.as_deref().and_then(|log| log.lines().next_back()).unwrap_or_default();
                let reason = exit.reason.as_deref().unwrap_or("Error");
                format!("exited with code {} ({reason}) {last_words}", exit.exit_code)
            }
            None => format!("cannot start ({}) {}", waiting?, state.waiting.as_ref()?.message.as_deref().unwrap_or("")),
        };
        Some(Verdict::no("PodFailing", format!("the container {} {}", container.name, cause.trim_end())))
    })
}

fn serving(status: &Status, generation: i64) -> Verdict {
    if status.server != ServerState::Serving {
        return Verdict::no("Starting", "the server does not answer");
    }
    if status.applied_generation != Some(generation) {
        return Verdict::no("Applying", "the sidecar is applying the new settings");
    }
    let origin = match &status.restore {
        Some(RestoreState::Restored { backup }) => format!("; it was restored from the backup {}", backup.id),
        Some(RestoreState::StartedEmpty) => "; it started empty, because there was no backup to restore".to_owned(),
        _ => String::new(),
    };
    Verdict::yes("Serving", format!("the server accepts clients{origin}"))
}

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::cache::fixtures::{at, ready_pod, seen, serving, valid};
    use crate::sidecar::SidecarError;

    #[test]
    fn a_ready_pod_is_not_enough() {
        let cache = valid("{}");
        let pod = ready_pod(&cache);
        let restoring = RestoreState::Running { bytes_done: 1, bytes_total: 0 };
        for (status, reason) in [
            (serving(), "Serving"),
            (Status { applied_generation: Some(0), ..serving() }, "Applying"),
            (Status { settings_error: Some("bad".into()), ..serving() }, "SettingsRejected"),
            (Status { server: ServerState::Loading, ..serving() }, "Loading"),
            (Status { server: ServerState::Down, ..serving() }, "Starting"),
            (Status { restore: Some(restoring), ..serving() }, "Restoring"),
            (Status { restore: Some(RestoreState::Failed { error: "none".into() }), ..serving() }, "RestoreFailed"),
        ] {
            let verdict = verdict(&seen(&cache, &pod, &Ok(status)), None);
            assert_eq!((verdict.reason.as_str(), verdict.holds), (reason, Some(reason == "Serving")));
        }
        let larger = valid("{resources: {limits: {memory: 1Gi}}}");
        assert_eq!(verdict(&seen(&larger, &pod, &Ok(serving())), None).reason, "Restarting");
    }

    #[test]
    fn a_silent_sidecar_neither_ends_readiness_nor_grants_it() {
        let cache = valid("{}");
        let (pod, silence) = (ready_pod(&cache), Err(SidecarError::Unreachable("timed out".into())));
        let stored = Verdict::yes("Serving", "fine").into_condition("Ready", Some(1), &[], at("09:00:00"));
        assert_eq!(verdict(&seen(&cache, &pod, &silence), Some(&stored)).holds, Some(true));
        assert_eq!(verdict(&seen(&cache, &pod, &silence), None).holds, None);
    }

    #[test]
    fn a_crashing_server_is_quoted() {
        let cache = valid("{}");
        let mut pod = ready_pod(&cache);
        pod.status = serde_json::from_value(json!({"containerStatuses": [{
            "name": "server",
            "state": {"waiting": {"reason": "CrashLoopBackOff"}},
            "lastState": {"terminated": {"exitCode": 1, "reason": "Error", "message": "loading\nbad log at 7\n"}},
        }]}))
        .unwrap();
        let verdict = verdict(&seen(&cache, &pod, &Ok(Status::default())), None);
        assert_eq!(verdict, Verdict::no("PodFailing", "the container server exited with code 1 (Error) bad log at 7"));
    }
}

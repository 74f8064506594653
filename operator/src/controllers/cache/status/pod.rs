//! Why one pod does not serve, or does not exist.

use perdure_api::contract::control::{RestoreState, ServerState, Status};

use super::nodes;
use crate::conditions::Verdict;
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::Instance;

pub fn no_pod(seen: &Observation<'_>) -> Verdict {
    match seen.refusal {
        Some(cause) => Verdict::no("PodRefused", format!("the StatefulSet cannot create the pod: {cause}")),
        None => Verdict::no("Starting", "waiting for the StatefulSet to create the pod"),
    }
}

/// What keeps one pod from serving, by its sidecar's word or by Kubernetes's.
pub fn trouble(seen: &Observation<'_>, instance: &Instance) -> Option<Verdict> {
    if let Some(lost) = nodes::verdict(seen, instance) {
        return Some(lost);
    }
    if instance.is_terminating() {
        return Some(Verdict::no("Restarting", "the pod is ending"));
    }
    instance.status().and_then(data_trouble).or_else(|| pod_trouble(instance))
}

pub fn restore_trouble(status: &Status) -> Option<Verdict> {
    match status.restore.as_ref()? {
        RestoreState::Failed { error } => Some(Verdict::no("RestoreFailed", error)),
        RestoreState::Running { bytes_done, bytes_total } => {
            let tenths = bytes_done.saturating_mul(10).checked_div(*bytes_total).unwrap_or(0);
            Some(Verdict::no("Restoring", format!("restoring a backup: {}%", tenths.min(10) * 10)))
        }
        _ => None,
    }
}

fn data_trouble(status: &Status) -> Option<Verdict> {
    restore_trouble(status).or_else(|| match (&status.load_failure, &status.settings_error, status.server) {
        (Some(failure), ..) => {
            let reason = if failure.corrupt { "DataCorrupt" } else { "LoadFailed" };
            Some(Verdict::no(reason, format!("{}. {}", failure.message.trim_end_matches(['.', '\n']), failure.advice)))
        }
        (_, Some(error), _) => Some(Verdict::no("SettingsRejected", error)),
        (_, _, ServerState::Loading) => Some(Verdict::no("Loading", "the server is loading its data")),
        _ => None,
    })
}

fn pod_trouble(instance: &Instance) -> Option<Verdict> {
    if let Some(refusal) = instance.condition("PodScheduled").filter(|scheduled| scheduled.status == "False") {
        return Some(Verdict::no("Unschedulable", refusal.message.as_deref().unwrap_or("no node fits the pod")));
    }
    let status = instance.pod().status.as_ref()?;
    // An injected init container has done its work, and is no failure.
    let initial = status.init_container_statuses.iter().flatten().filter(|container| {
        container.state.as_ref().and_then(|state| state.terminated.as_ref()).is_none_or(|exit| exit.exit_code != 0)
    });
    let mut containers = initial.chain(status.container_statuses.iter().flatten());
    containers.find_map(|container| {
        let state = container.state.as_ref()?;
        let waiting = state.waiting.as_ref().and_then(|waiting| waiting.reason.as_deref());
        if waiting.is_some_and(|reason| ["ContainerCreating", "PodInitializing"].contains(&reason)) {
            return None;
        }
        let last_exit = container.last_state.as_ref().and_then(|last| last.terminated.as_ref());
        let cause = match state.terminated.as_ref().or(last_exit.filter(|_| waiting == Some("CrashLoopBackOff"))) {
            Some(exit) => {
                let last_line = exit.message.as_deref().and_then(|log| log.lines().next_back()).unwrap_or_default();
                let reason = exit.reason.as_deref().unwrap_or("Error");
                format!("exited with code {} ({reason}) {last_line}", exit.exit_code)
            }
            None => format!("cannot start ({}) {}", waiting?, state.waiting.as_ref()?.message.as_deref().unwrap_or("")),
        };
        Some(Verdict::no("PodFailing", format!("the container {} {}", container.name, cause.trim_end())))
    })
}

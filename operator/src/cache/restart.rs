//! Replaces a pod that was made for other resources or other volumes. The StatefulSet is `OnDelete`, so only we do.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::{DeleteParams, Preconditions};
use kube::runtime::events::EventType;
use perdure_api::PersistentCache;
use perdure_api::contract::control::{PersistenceHealth, ServerState, Status};

use super::build::pod::is_current;
use super::report::Observation;
use crate::context::Context;

pub async fn if_due(cache: &PersistentCache, seen: &Observation<'_>, context: &Context) -> kube::Result<()> {
    let namespace = cache.namespace().unwrap_or_default();
    let set = context.watched.stateful_sets.get(&namespace, &cache.name_any());
    let Some(pod) = set.and_then(|set| due(seen, &set)) else { return Ok(()) };
    // Our copy may be stale, and the pod of that name already the new one.
    let preconditions = Some(Preconditions { uid: pod.uid(), resource_version: pod.resource_version() });
    let params = DeleteParams { preconditions, ..DeleteParams::default() };
    context.api::<Pod>(&namespace).delete(&pod.name_any(), &params).await?;
    let note = format!("restarting the pod {} for new resources or backup volumes", pod.name_any());
    context.publish(cache, EventType::Normal, "PodRestarted", &note).await;
    Ok(())
}

/// The pod to delete now, if any.
fn due<'a>(seen: &Observation<'a>, set: &StatefulSet) -> Option<&'a Pod> {
    let (cache, pod) = (seen.valid?, seen.pod?);
    let outdated = pod.metadata.deletion_timestamp.is_none() && !is_current(&pod.metadata, cache);
    // Until its controller has seen the new template, the set would make the old pod again.
    let set_is_ready = is_current(set.spec.as_ref()?.template.metadata.as_ref()?, cache)
        && set.status.as_ref()?.observed_generation == set.metadata.generation;
    let busy = seen.status().is_some_and(|status| is_changing_mode(status, cache.settings.generation));
    (seen.blocked.is_none() && outdated && set_is_ready && !busy).then_some(pod)
}

/// One edit may both turn persistence on and need a restart. The data must reach the volume first.
fn is_changing_mode(status: &Status, generation: i64) -> bool {
    let applying = status.applied_generation != Some(generation) && status.settings_error.is_none();
    status.server == ServerState::Serving && (applying || status.persistence == Some(PersistenceHealth::Switching))
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::{ready_pod, seen, serving, stateful_set, valid};
    use super::*;

    const LARGER: &str = "{resources: {limits: {memory: 2Gi}}}";

    fn restarts(spec: &str, set: &StatefulSet, sidecar: Status) -> bool {
        due(&seen(&valid(spec), &ready_pod(&valid("{}")), &Ok(sidecar)), set).is_some()
    }

    #[test]
    fn resources_and_claims_restart_the_pod() {
        for spec in [LARGER, "{backup: {targets: [{name: near, volume: {claimName: backups}}]}}"] {
            assert!(restarts(spec, &stateful_set(&valid(spec), "perdure:1"), serving()), "{spec}");
        }
    }

    #[test]
    fn live_settings_and_a_new_image_do_not() {
        let spec = "{maxmemory: 1Gi, persistence: {aof: {appendfsync: always}}, auth: {passwordSecret: mine},
                     backup: {targets: [{name: far, s3: {bucket: bucket, credentialsSecret: s3}}]}}";
        assert!(!restarts(spec, &stateful_set(&valid(spec), "perdure:2"), serving()));
    }

    #[test]
    fn a_restart_waits_for_the_stateful_set_and_for_a_change_of_mode() {
        let mut set = stateful_set(&valid(LARGER), "perdure:1");
        assert!(!restarts(LARGER, &set, Status { persistence: Some(PersistenceHealth::Switching), ..serving() }));
        assert!(!restarts(LARGER, &set, Status { applied_generation: Some(0), ..serving() }));
        assert!(restarts(LARGER, &set, Status::default()), "a server that is down may need that very memory");
        assert!(!restarts(LARGER, &stateful_set(&valid("{}"), "perdure:1"), serving()));
        set.metadata.generation = Some(2);
        assert!(!restarts(LARGER, &set, serving()));
    }
}

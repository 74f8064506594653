//! Replaces the pods that were made for another spec: one at a time, and the primary last, after a switchover.
//!
//! Pods of another contract cannot be asked anything, and all go without waiting for their successors.
//!
//! The StatefulSet is `OnDelete`, so only we do. Each pass takes one step from what it sees, and remembers nothing.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Pod, PodSpec};
use kube::ResourceExt;
use kube::api::{DeleteParams, Preconditions};
use kube::runtime::events::EventType;
use perdure_api::contract::client::SidecarError;
use perdure_api::contract::control::{PersistenceHealth, ServerState};
use perdure_api::{PersistentCache, ValidCache};

use super::build::revision::{has_our_contract, is_current};
use super::observation::Observation;
use super::observe::Instance;
use crate::context::Context;
use crate::sidecar::endpoint_of;

enum Step<'a> {
    Replace(&'a Instance),
    SwitchOver { from: &'a Instance, to: Vec<String> },
}

pub async fn if_due(cache: &PersistentCache, seen: &Observation<'_>, context: &Context) -> kube::Result<()> {
    let namespace = cache.namespace().unwrap_or_default();
    let set = context.informers().stateful_sets.get(&namespace, &cache.name_any());
    match set.and_then(|set| next_step(seen, &set)) {
        None => {}
        Some(Step::Replace(instance)) => {
            // Our copy may be stale, and the pod of that name already the new one.
            let (uid, resource_version) = (instance.pod().uid(), instance.pod().resource_version());
            let preconditions = Some(Preconditions { uid, resource_version });
            let params = DeleteParams { preconditions, ..DeleteParams::default() };
            context.api::<Pod>(&namespace).delete(instance.name(), &params).await?;
            let cause = if has_our_contract(&instance.pod().metadata) { "a change of the spec" } else { "an upgrade" };
            let note = format!("restarting the pod {} for {cause}", instance.name());
            context.publish(cache, EventType::Normal, "PodRestarted", &note).await;
        }
        Some(Step::SwitchOver { from, to }) => {
            let Some(endpoint) = endpoint_of(context.informers(), from.pod()) else { return Ok(()) };
            if let Err(error) = context.sidecars().switch_over(&endpoint, to).await {
                let note = format!("{} stays primary, and its restart waits: {error}", from.name());
                context.publish(cache, EventType::Warning, "SwitchoverFailed", &note).await;
            }
        }
    }
    Ok(())
}

/// Whether only a restart can put the spec in force on this pod.
pub fn is_outdated(instance: &Instance, cache: &ValidCache) -> bool {
    !is_current(&instance.pod().metadata, cache) || instance.status().is_some_and(|it| !it.pending_restart.is_empty())
}

pub const UPGRADE_HELD: &str = "UpgradeHeld";

/// Whether it is of another contract: by its template, or by an image that the spec no longer pins.
fn is_old(seen: &Observation<'_>, instance: &Instance) -> bool {
    let is_unsigned = matches!(instance.sidecar_error(), Some(SidecarError::Unsigned));
    let was_pinned = is_unsigned && seen.valid.is_some_and(|cache| is_outdated(instance, cache));
    (was_pinned || !has_our_contract(&instance.pod().metadata)) && !instance.is_lost()
}

pub fn awaits_upgrade(seen: &Observation<'_>) -> bool {
    seen.instances.iter().any(|instance| is_old(seen, instance) && !instance.is_terminating())
}

/// A cache that keeps nothing on its volumes is restarted only by a person. That stays so when persistence is turned on,
/// since the old pods cannot tell when their data has been saved.
pub fn upgrade_is_held(seen: &Observation<'_>) -> bool {
    let persistence = seen.valid.map(|cache| &cache.settings.persistence);
    persistence.is_some_and(|it| !it.appendonly && it.save_points.is_empty())
        || seen.previous.conditions.iter().any(|condition| condition.reason == UPGRADE_HELD)
}

fn next_step<'a>(seen: &Observation<'a>, set: &StatefulSet) -> Option<Step<'a>> {
    let cache = seen.valid.filter(|_| seen.blocked.is_none() && !seen.paused)?;
    // Until its controller has seen the new template, the set would make the old pod again.
    let set_is_ready = is_current(set.spec.as_ref()?.template.metadata.as_ref()?, cache)
        && set.status.as_ref()?.observed_generation == set.metadata.generation
        && set.metadata.deletion_timestamp.is_none();
    let outdated = || {
        let candidates = seen.instances.iter().rev().filter(|instance| set_is_ready && !instance.is_terminating());
        candidates.filter(|instance| is_outdated(instance, cache))
    };
    if awaits_upgrade(seen) {
        let is_old = |instance: &&Instance| is_old(seen, instance);
        // The primary goes once the replicas have gone, so that none is promoted while it restarts.
        let has_replicas = seen.instances.iter().filter(is_old).any(|instance| !instance.is_labelled_primary());
        let next = outdated().filter(is_old).find(|instance| !has_replicas || !instance.is_labelled_primary());
        return next.filter(|_| !upgrade_is_held(seen)).map(Step::Replace);
    }
    // A pod with no server serves no one and has no vote, and may need that very memory or image.
    if let Some(down) = outdated().find(|instance| !instance.runs_a_server()) {
        return Some(Step::Replace(down));
    }
    // The template stops demanding separate nodes when two volumes turn out to share one.
    let rules =
        |spec: Option<&PodSpec>| spec.and_then(|spec| spec.topology_spread_constraints.as_ref()).map_or(0, Vec::len);
    let is_stuck = |instance: &&Instance| {
        let is_waiting = instance.node().is_none() && !instance.is_terminating();
        is_waiting
            && rules(instance.pod().spec.as_ref()) > rules(set.spec.as_ref().and_then(|it| it.template.spec.as_ref()))
    };
    if let Some(stuck) = seen.instances.iter().filter(|_| set_is_ready).find(is_stuck) {
        return Some(Step::Replace(stuck));
    }
    let settled = |instance: &&Instance| !is_changing_mode(instance, cache.settings.generation);
    if seen.replicas == 1 && seen.pod_count() == 1 {
        return outdated().filter(|instance| !instance.is_lost()).find(settled).map(Step::Replace);
    }

    let primary = seen.primary().filter(|primary| primary.is_ready() && !primary.is_terminating())?;
    let counts = [seen.pod_count(), primary.role()?.members.len(), seen.replicas as usize];
    if counts != [cache.settings.replication.instances as usize; 3] || !can_spare_a_pod(seen, primary) {
        return None;
    }
    let replicas = || replicas_left(seen, primary);
    let others_keep_up = |spared: &Instance| {
        replicas().all(|replica| replica.ordinal() == spared.ordinal() || replica.keeps_up_with(primary))
    };
    let next = outdated().filter(settled).filter(|instance| !instance.is_lost() && others_keep_up(instance));
    match next.min_by_key(|instance| instance.ordinal() == primary.ordinal())? {
        replica if replica.ordinal() != primary.ordinal() => Some(Step::Replace(replica)),
        _ if replicas().any(|replica| is_outdated(replica, cache)) => None,
        _ => Some(Step::SwitchOver { from: primary, to: replicas().map(|to| to.name().to_owned()).collect() }),
    }
}

fn replicas_left<'a>(seen: &Observation<'a>, primary: &Instance) -> impl Iterator<Item = &'a Instance> {
    seen.instances.iter().filter(move |instance| instance.ordinal() != primary.ordinal() && !instance.is_lost())
}

/// Whether writes go on while one more pod is away, beside those that have lost their nodes.
pub fn can_spare_a_pod(seen: &Observation<'_>, primary: &Instance) -> bool {
    let needs_a_majority = primary.role().filter(|role| role.quorum && role.members.len() > 2);
    let needed = needs_a_majority.map_or(1, |role| role.members.len() / 2 + 1);
    replicas_left(seen, primary).count() >= needed
}

/// One edit may both turn persistence on and need a restart. The data must reach the volume first.
fn is_changing_mode(instance: &Instance, generation: i64) -> bool {
    instance.status().is_some_and(|status| {
        let applying = status.applied_generation != Some(generation)
            && status.settings_error.is_none()
            && status.pending_restart.is_empty();
        status.server == ServerState::Serving && (applying || status.persistence == Some(PersistenceHealth::Switching))
    })
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::control::Status;
    use perdure_api::contract::role::PodRole;

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, stateful_set, valid};

    const LARGER: &str = "{resources: {limits: {memory: 2Gi}}}";
    const THREE_LARGER: &str = "{instances: 3, resources: {limits: {memory: 2Gi}}}";

    fn step(scene: &Scene) -> String {
        match next_step(&scene.seen(), &scene.set) {
            None => "wait".into(),
            Some(Step::Replace(instance)) => format!("replace {}", instance.name()),
            Some(Step::SwitchOver { from, to }) => format!("switch {} to {}", from.name(), to.join(" ")),
        }
    }

    #[test]
    fn what_a_pod_is_made_of_restarts_it() {
        for spec in [
            LARGER,
            "{backup: {targets: [{name: near, volume: {claimName: backups}}]}}",
            "{image: 'perdure:9'}",
            "{sidecar: {resources: {limits: {cpu: 1}}}}",
            "{auth: {enabled: false}}",
            "{pod: {env: [{name: HTTPS_PROXY, value: proxy}]}}",
            "{pod: {annotations: {restarted: today}}}",
        ] {
            assert_eq!(step(&Scene::running("{}").edited(spec)), "replace carts-0", "{spec}");
        }
        let mut scene = Scene::running("{config: {databases: 4}}");
        scene.status(0).pending_restart = vec!["databases".into()];
        assert_eq!(step(&scene), "replace carts-0");
        scene.paused = true;
        assert_eq!(step(&scene), "wait");
    }

    #[test]
    fn live_settings_and_a_new_operator_do_not() {
        let spec = "{maxmemory: 1Gi, persistence: {aof: {appendfsync: always}}, auth: {passwordSecret: mine},
                     storage: {size: 9Gi, labels: {a: b}}, service: {type: NodePort, port: 7000}, networkPolicy: {},
                     backup: {targets: [{name: far, s3: {bucket: bucket, credentialsSecret: s3}}]}}";
        let mut scene = Scene::running("{}").edited(spec);
        scene.set = stateful_set(&scene.valid, "perdure:2");
        assert_eq!(step(&scene), "wait");
    }

    #[test]
    fn pods_of_another_contract_all_go_and_the_primary_last() {
        let mut scene = Scene::running("{instances: 3}");
        scene.predate_contract();
        scene.pod(2).labels_mut().insert("perdure.dev/role".into(), "primary".into());
        assert_eq!(step(&scene), "replace carts-1");
        scene.instances.remove(1);
        assert_eq!(step(&scene), "replace carts-0");
        scene.instances.remove(0);
        assert_eq!(step(&scene), "replace carts-2");
    }

    #[test]
    fn pods_of_a_pinned_older_image_stay_until_the_pin_changes() {
        let mut scene = Scene::running("{instances: 3, image: old}");
        scene.instances.iter_mut().for_each(|instance| *instance.sidecar_mut() = Some(Err(SidecarError::Unsigned)));
        assert_eq!(step(&scene), "wait");
        assert_eq!(step(&scene.edited("{instances: 3}")), "replace carts-2");
    }

    #[test]
    fn a_pod_that_waits_for_a_node_of_its_own_is_replaced_once_the_template_lets_it_share() {
        let mut scene = Scene::running("{instances: 3}");
        scene.pod(2).spec.as_mut().unwrap().node_name = None;
        assert_eq!(step(&scene), "wait");
        let template = scene.set.spec.as_mut().unwrap().template.spec.as_mut().unwrap();
        template.topology_spread_constraints.as_mut().unwrap().pop();
        assert_eq!(step(&scene), "replace carts-2");
    }

    #[test]
    fn an_upgrade_never_restarts_a_cache_that_would_lose_its_data() {
        let mut scene = Scene::running("{persistence: {rdb: {savePoints: []}, aof: {enabled: false}}}");
        scene.predate_contract();
        assert_eq!(step(&scene), "wait");
        scene.report();
        assert_eq!(step(&scene.edited("{}")), "wait");
    }

    #[test]
    fn a_restart_waits_for_the_stateful_set_and_for_a_change_of_mode() {
        let after = |change: fn(&mut Scene)| {
            let mut scene = Scene::running("{}").edited(LARGER);
            change(&mut scene);
            step(&scene)
        };
        assert_eq!(after(|scene| scene.status(0).persistence = Some(PersistenceHealth::Switching)), "wait");
        assert_eq!(after(|scene| scene.status(0).applied_generation = Some(0)), "wait");
        assert_eq!(after(|scene| *scene.status(0) = Status::default()), "replace carts-0");
        assert_eq!(after(|scene| scene.set = stateful_set(&valid("{}"), "perdure:1")), "wait");
        assert_eq!(after(|scene| scene.set.metadata.generation = Some(2)), "wait");
    }

    #[test]
    fn replicas_go_one_at_a_time_and_the_primary_last() {
        let mut scene = Scene::running("{instances: 3}").edited(THREE_LARGER);
        assert_eq!(step(&scene), "replace carts-2");
        let gone = scene.instances.remove(2);
        assert_eq!(step(&scene), "wait");
        scene.instances.push(gone);
        scene.renew_pod(2);
        scene.role(2).role = PodRole::Syncing;
        assert_eq!(step(&scene), "wait", "the primary's view is of the old pod");
        scene.role(2).role = PodRole::Replica;
        scene.role(2).has_vote = false;
        assert_eq!(step(&scene), "wait");
        scene.role(2).has_vote = true;
        assert_eq!(step(&scene), "replace carts-1");
        scene.renew_pod(1);
        assert_eq!(step(&scene), "switch carts-0 to carts-1 carts-2");
        scene.lead(1);
        assert_eq!(step(&scene), "replace carts-0");
        scene.renew_pod(0);
        assert_eq!(step(&scene), "wait");
    }

    #[test]
    fn a_change_that_breaks_a_pod_stops_there_and_can_be_undone() {
        let mut scene = Scene::running("{instances: 3}").edited("{instances: 3, image: typo}");
        scene.renew_pod(2);
        scene.stop_server(2);
        assert_eq!(step(&scene), "wait");
        assert_eq!(step(&scene.edited("{instances: 3}")), "replace carts-2");
    }

    #[test]
    fn a_rollout_passes_over_a_lost_node_while_writes_can_go_on() {
        let without_last = |instances: usize, acknowledge| {
            let spec = format!("instances: {instances}, replication: {{acknowledge: {acknowledge}}}");
            let mut scene = Scene::running(&format!("{{{spec}}}")).edited(&format!("{{{spec}, image: next}}"));
            scene.lose_node(instances - 1);
            scene
        };
        assert_eq!(step(&without_last(2, "primary")), "wait");
        assert_eq!(step(&without_last(3, "quorum")), "wait");
        assert_eq!(step(&without_last(4, "quorum")), "wait");
        assert_eq!(step(&without_last(5, "quorum")), "replace carts-3");
        let mut scene = without_last(3, "primary");
        assert_eq!(step(&scene), "replace carts-1");
        scene.renew_pod(1);
        assert_eq!(step(&scene), "switch carts-0 to carts-1");
    }

    #[test]
    fn a_replica_that_lags_goes_first_and_one_that_is_silent_is_not_taken_for_dead() {
        let mut scene = Scene::running("{instances: 3}").edited(THREE_LARGER);
        scene.role(0).in_sync = vec!["carts-2".into()];
        assert_eq!(step(&scene), "replace carts-1");
        scene.instances.iter_mut().for_each(|instance| *instance.sidecar_mut() = None);
        assert_eq!(step(&scene), "wait");
    }
}

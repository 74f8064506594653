//! Reconciles a `PersistentCache`: validate, observe, read references, build, apply, report, and then take one step of
//! a restart and start the drills that are due.
//!
//! There is no finalizer. The objects go with the cache through their owner references; the claims have none, and stay.

mod apply;
mod blocked;
mod build;
mod drills;
#[cfg(test)]
mod fixtures;
mod last_applied;
mod memory;
mod observation;
pub mod observe;
mod references;
mod restart;
mod scale;
mod status;
mod storage;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use kube::runtime::controller::Action;
use perdure_api::status::{CacheStatus, READY, REPLICATED};
use perdure_api::{PersistentCache, Platform, ValidCache, validate};

use self::blocked::Blocked;
use self::build::ClusterState;
pub use self::last_applied::LastApplied;
use self::observation::Observation;
use self::observe::{Instance, claims};
use self::storage::PodClaims;
use crate::conditions::{find, is_true};
use crate::context::Context;

/// How often to look at what no watch tells us of: the sidecars' status, and the user's Secrets and claims.
const POLL_WHEN_READY: Duration = Duration::from_secs(10);
const POLL_UNTIL_READY: Duration = Duration::from_secs(1);
const POLL_WHEN_BLOCKED: Duration = Duration::from_secs(5);

pub async fn reconcile(
    object: Arc<DeserializeGuard<PersistentCache>>,
    context: Arc<Context>,
    last_applied: Arc<LastApplied>,
) -> kube::Result<Action> {
    let cache = match &object.0 {
        Ok(cache) if cache.metadata.deletion_timestamp.is_some() => return Ok(Action::await_change()),
        Ok(cache) => cache,
        Err(unreadable) => return Ok(context.skip_unreadable(&*object, &unreadable.error).await),
    };
    let (namespace, name) = (cache.namespace().unwrap_or_default(), cache.name_any());
    let mut valid = validate(cache, Platform::Cluster);
    let instances = observe::pods::instances(&namespace, &name, &context).await;
    if let Ok(valid) = &mut valid {
        memory::cap_during_rollout(valid, &instances);
    }
    let set = context.informers().stateful_sets.get(&namespace, &name);
    let replicas = valid.as_ref().map_or(0, |valid| scale::replicas(valid, set.as_deref(), &instances));
    let (blocked, resizes) = match &valid {
        Ok(_) if cache.spec.paused => (None, Vec::new()),
        Ok(valid) => {
            let claims = PodClaims::read(valid, replicas, &instances, &context).await;
            let blocked =
                converge(valid, set.as_deref(), replicas, &instances, &claims, &last_applied, &context).await.err();
            (blocked, claims.grow(replicas).await)
        }
        Err(invalid) => (Some(Blocked::InvalidSpec(invalid.clone())), Vec::new()),
    };

    let lacks_a_pod = (0..replicas).any(|ordinal| instances.iter().all(|instance| instance.ordinal() != ordinal));
    let refusal = match set.as_deref().filter(|_| lacks_a_pod) {
        Some(set) => observe::events::pod_refusal(set, &context).await,
        None => None,
    };

    let single_node_target = match &valid {
        Ok(valid) => claims::single_node_target(valid, &context).await,
        Err(_) => None,
    };

    let (previous, drills) =
        (cache.status.clone().unwrap_or_default(), observe::jobs::drills(&namespace, &name, &context));
    let seen = Observation {
        generation: cache.metadata.generation,
        annotations: cache.annotations(),
        valid: valid.as_ref().ok(),
        blocked: blocked.as_ref(),
        paused: cache.spec.paused,
        replicas,
        instances: &instances,
        refusal: refusal.as_deref(),
        single_node_target: single_node_target.as_deref(),
        resizes: &resizes,
        drills: &drills,
        previous: &previous,
        now: Timestamp::now(),
    };
    let status = status::build(&seen);
    if status != previous {
        context.write_status(cache, &status).await?;
        for event in status::events(&previous, &status) {
            context.publish(cache, event.type_, &event.reason, &event.note).await;
        }
    }
    drills::run(cache, &status, &seen, &context).await;
    restart::if_due(cache, &seen, &context).await?;

    Ok(Action::requeue(match blocked {
        Some(Blocked::Api { .. }) => return Ok(context.back_off(cache)),
        Some(Blocked::Leftover { .. }) => POLL_UNTIL_READY,
        Some(_) => POLL_WHEN_BLOCKED,
        None if refusal.is_some() => POLL_WHEN_BLOCKED,
        None if is_at_rest(&status) || cache.spec.paused => POLL_WHEN_READY,
        // A watch tells when a pod gets its address.
        None if !instances.is_empty() && instances.iter().all(|instance| !instance.has_endpoint()) => POLL_WHEN_READY,
        None => POLL_UNTIL_READY,
    }))
}

fn is_at_rest(status: &CacheStatus) -> bool {
    is_true(&status.conditions, READY) && find(&status.conditions, REPLICATED).is_none_or(|it| it.status == "True")
}

async fn converge(
    cache: &ValidCache,
    set: Option<&StatefulSet>,
    replicas: u32,
    instances: &[Instance],
    pod_claims: &PodClaims<'_>,
    last_applied: &LastApplied,
    context: &Context,
) -> Result<(), Blocked> {
    memory::check(cache, set, instances)?;
    let credentials = references::read(cache, context).await?;
    let claim_template = set.and_then(claims::template);
    let state = ClusterState {
        image: context.image(),
        replicas,
        instances,
        claims: &claims::data_claims(&cache.settings.cache, context),
        claim_template,
        assigned_group: references::assigned_group(cache, context).await?,
        has_lease: apply::lease(cache, context).await?,
    };
    apply::all(cache, &build::children(cache, &credentials, &state), last_applied, context).await?;
    if let Some(pod) = instances.iter().find(|instance| instance.is_leftover(set) && !instance.is_lost()) {
        return Err(Blocked::Leftover { kind: "Pod".into(), name: pod.name().to_owned() });
    }
    pod_claims.label(claim_template, instances).await?;
    match set {
        Some(set) if replicas == cache.settings.replication.instances => {
            storage::renew_template(cache, set, context).await
        }
        _ => Ok(()),
    }
}

/// Whether a pod is ending, or must be replaced before it can take the backups that the spec describes.
pub fn awaits_restart(cache: &PersistentCache, instance: &Instance) -> bool {
    // A restart of several pods can stall, and that is no time to be without backups: only a claim is waited for.
    let outdated = |valid: ValidCache| match cache.spec.instances {
        1 => restart::is_outdated(instance, &valid),
        _ => !build::revision::mounts_every_claim(instance.pod(), &valid),
    };
    instance.is_terminating() || !cache.spec.paused && validate(cache, Platform::Cluster).is_ok_and(outdated)
}

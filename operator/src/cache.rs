//! Reconciles a `PersistentCache`: validate, read references, build, apply, restart if need be, report.
//!
//! There is no finalizer. The objects go with the cache through their owner references; the claims have none, and stay.

mod apply;
mod blocked;
mod build;
#[cfg(test)]
mod fixtures;
mod references;
mod report;
mod restart;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use kube::runtime::controller::Action;
use perdure_api::status::READY;
use perdure_api::{PersistentCache, Platform, ValidCache, validate};

pub use self::apply::Ledger;
use self::blocked::Blocked;
use self::report::Observation;
use crate::conditions::is_true;
use crate::context::Context;
use crate::names;
use crate::sidecar::Endpoint;
use crate::watched::Watched;

/// How often to look at what no watch tells us of: the sidecar's status, and the user's Secrets and claims.
const POLL_WHEN_READY: Duration = Duration::from_secs(10);
const POLL_UNTIL_READY: Duration = Duration::from_secs(1);
const POLL_WHEN_BLOCKED: Duration = Duration::from_secs(5);

pub async fn reconcile(object: Arc<DeserializeGuard<PersistentCache>>, context: Arc<Context>) -> kube::Result<Action> {
    let cache = match &object.0 {
        Ok(cache) if cache.metadata.deletion_timestamp.is_some() => return Ok(Action::await_change()),
        Ok(cache) => cache,
        Err(unreadable) => return Ok(context.pass_over(&*object, &unreadable.error).await),
    };
    let (namespace, name) = (cache.namespace().unwrap_or_default(), cache.name_any());
    let valid = validate(cache, Platform::Cluster);
    let blocked = match &valid {
        Ok(valid) => converge(valid, &context).await.err(),
        Err(invalid) => Some(Blocked::InvalidSpec(invalid.clone())),
    };

    let pod = context.watched.pods.get(&namespace, &names::pod(&name));
    let sidecar = match Endpoint::of(&context.watched, &namespace, &name) {
        Some(endpoint) => Some(context.sidecars.status(&endpoint).await),
        None => None,
    };
    let seen = Observation {
        valid: valid.as_ref().ok(),
        blocked: blocked.as_ref(),
        pod: pod.as_deref(),
        sidecar: sidecar.as_ref(),
        now: Timestamp::now(),
    };
    let status = report::status(cache, &seen);
    if cache.status.as_ref() != Some(&status) {
        context.write_status(cache, &status).await?;
        for (severity, condition) in report::news(cache.status.as_ref(), &status) {
            context.publish(cache, severity, &condition.reason, &condition.message).await;
        }
    }
    restart::if_due(cache, &seen, &context).await?;

    Ok(Action::requeue(match blocked {
        Some(_) => POLL_WHEN_BLOCKED,
        None if is_true(&status.conditions, READY) => POLL_WHEN_READY,
        None => POLL_UNTIL_READY,
    }))
}

async fn converge(cache: &ValidCache, context: &Context) -> Result<(), Blocked> {
    let credentials = references::read(cache, context).await?;
    apply::all(cache, &build::children(cache, &credentials, &context.image), context).await
}

/// Whether the cache's pod is ending, or was made for another spec.
pub fn awaits_restart(cache: &PersistentCache, watched: &Watched) -> bool {
    let pod = watched.pods.get(&cache.namespace().unwrap_or_default(), &names::pod(&cache.name_any()));
    pod.zip(validate(cache, Platform::Cluster).ok()).is_some_and(|(pod, valid)| {
        pod.metadata.deletion_timestamp.is_some() || !build::pod::is_current(&pod.metadata, &valid)
    })
}

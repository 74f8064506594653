//! Reconciles a `CacheBackup`: asks the primary's sidecar until it has an outcome, and records that. From then on it
//! only checks that the targets still hold the backup.
//!
//! A replica could lack writes that were acknowledged before the request. After a failover, the new primary starts anew.

mod status;

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use kube::runtime::controller::Action;
use kube::runtime::events::EventType;
use perdure_api::backup::{COMPLETE, CacheBackupStatus, FAILED};
use perdure_api::contract::control::{BackupRequest, ServerState};
use perdure_api::{CacheBackup, PersistentCache};

use self::status::{Progress, has_ended, presence};
use super::cache::{awaits_restart, observe};
use crate::conditions::is_true;
use crate::context::Context;
use crate::sidecar::endpoint_of;

const POLL: Duration = Duration::from_secs(1);
const RECHECK: Duration = Duration::from_secs(120);

pub async fn reconcile(object: Arc<DeserializeGuard<CacheBackup>>, context: Arc<Context>) -> kube::Result<Action> {
    let backup = match &object.0 {
        Ok(backup) => backup,
        Err(unreadable) => return Ok(context.skip_unreadable(&*object, &unreadable.error).await),
    };
    match &backup.status {
        Some(status) if is_true(&status.conditions, FAILED) => return Ok(Action::await_change()),
        Some(status) if has_ended(status) => return recheck(backup, status, &context).await,
        _ => {}
    }
    let status = status::from_progress(backup, advance(backup, &context).await?, Timestamp::now());
    if backup.status.as_ref() != Some(&status) {
        context.write_status(backup, &status).await?;
    }
    let Some(end) = status.conditions.iter().find(|condition| has_ended(&status) && condition.status == "True") else {
        return Ok(Action::requeue(POLL));
    };
    let severity = if end.type_ == COMPLETE { EventType::Normal } else { EventType::Warning };
    context.publish(backup, severity, &end.reason, &end.message).await;
    Ok(Action::requeue(RECHECK))
}

async fn recheck(backup: &CacheBackup, status: &CacheBackupStatus, context: &Context) -> kube::Result<Action> {
    let (namespace, name) = (backup.namespace().unwrap_or_default(), &backup.spec.cache);
    let cache = context.api::<PersistentCache>(&namespace).get_opt(name).await?;
    let targets = cache.iter().flat_map(|cache| &cache.spec.backup).flat_map(|backup| &backup.targets);
    let declared: Vec<_> = targets.map(|target| target.name.as_str()).collect();
    let instances = observe::pods::instances(&namespace, name, context).await;
    // The primary took the backup, so its list is never older than that.
    let states = observe::primary(&instances).and_then(|primary| primary.status()).map(|status| &status.targets[..]);
    if let Some(verdict) = presence(&status.targets, &declared, states.unwrap_or_default()) {
        let complete =
            verdict.into_condition(COMPLETE, backup.metadata.generation, &status.conditions, Timestamp::now());
        let mut next = status.clone();
        next.conditions.iter_mut().filter(|it| it.type_ == COMPLETE).for_each(|it| it.clone_from(&complete));
        if next != *status {
            context.write_status(backup, &next).await?;
        }
    }
    Ok(Action::requeue(RECHECK))
}

async fn advance(backup: &CacheBackup, context: &Context) -> kube::Result<Progress> {
    let (namespace, name, target) = (backup.namespace().unwrap_or_default(), &backup.spec.cache, &backup.spec.target);
    let Some(cache) = context.api::<PersistentCache>(&namespace).get_opt(name).await? else {
        return Ok(Progress::Missing(format!("spec.cache: there is no PersistentCache {name} in this namespace")));
    };
    let mut targets = cache.spec.backup.iter().flat_map(|backup| &backup.targets);
    if !targets.any(|known| target.as_ref().is_none_or(|wanted| *wanted == known.name)) {
        let which = target.as_ref().map_or("targets".to_owned(), |target| format!("target {target}"));
        return Ok(Progress::Missing(format!("spec.target: the cache {name} has no backup {which}")));
    }
    let instances = observe::pods::instances(&namespace, name, context).await;
    let Some(primary) = observe::primary(&instances) else {
        let silence = instances.iter().find_map(|instance| instance.sidecar_error());
        return Ok(Progress::Waiting(silence.map_or("the cache has no primary".into(), |error| error.to_string())));
    };
    let (Some(endpoint), Some(status)) = (endpoint_of(context.informers(), primary.pod()), primary.status()) else {
        return Ok(Progress::Waiting("the cache's pod is not running".into()));
    };
    Ok(match status {
        _ if status.server != ServerState::Serving => Progress::Waiting("the server is not serving".into()),
        // Otherwise the backup could go to where a target pointed before the last edit.
        _ if status.applied_generation < cache.metadata.generation && !cache.spec.paused => {
            Progress::Waiting("the cache's spec is not in force yet; see its Ready condition".into())
        }
        _ if awaits_restart(&cache, primary) => Progress::Waiting("the cache's pod is about to restart".into()),
        _ => {
            let keep_for = backup.spec.keep_for.as_ref().and_then(|span| span.duration());
            let request = BackupRequest { target: target.clone(), keep_for };
            let run = context.sidecars().backup(&endpoint, &backup.uid().unwrap_or_default(), &request).await;
            run.map_or_else(|error| Progress::Waiting(error.to_string()), Progress::Started)
        }
    })
}

//! Starts the watches and the two controllers.

mod backup;
mod cache;

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::core::DeserializeGuard;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::watcher;
use kube::{Client, Resource, ResourceExt};
use perdure_api::{CacheBackup, PersistentCache};

use crate::context::Context;
use crate::informers::{Informers, within};
use crate::metrics::Metrics;

/// The delay gathers the burst of changes that one apply causes into one more pass.
const DEBOUNCE: Duration = Duration::from_millis(100);
const CONCURRENCY: u16 = 32;
const RETRY_WHEN_STALE: Duration = Duration::from_secs(3);

/// In `namespace`, or else in all. It runs until it is dropped.
pub async fn run(
    client: Client,
    image: String,
    namespace: Option<String>,
    metrics: Arc<Metrics>,
) -> anyhow::Result<()> {
    let namespace = namespace.as_deref();
    let (informers, touched) = Informers::start(&client, namespace).await?;

    let config = controller::Config::default().debounce(DEBOUNCE).concurrency(CONCURRENCY);
    let caches = within::<DeserializeGuard<PersistentCache>>(&client, namespace);
    let caches = Controller::new(caches, watcher::Config::default()).with_config(config.clone()).reconcile_on(touched);
    let backups = within::<DeserializeGuard<CacheBackup>>(&client, namespace);
    let backups = Controller::new(backups, watcher::Config::default()).with_config(config);
    let context = Arc::new(Context::new(client, image, informers));
    let last_applied = Arc::new(cache::LastApplied::new(caches.store()));

    metrics.lead(caches.store());
    let scope = namespace.unwrap_or("every namespace");
    tracing::info!(version = env!("CARGO_PKG_VERSION"), image = context.image(), "watching {scope}");
    let cache_pass = |cache, context| {
        metrics.clone().measure("PersistentCache", cache::reconcile(cache, context, last_applied.clone()))
    };
    let backup_pass = |backup, context| metrics.clone().measure("CacheBackup", backup::reconcile(backup, context));
    tokio::join!(
        caches.run(cache_pass, retry, context.clone()).for_each(log_watch_error),
        backups.run(backup_pass, retry, context).for_each(log_watch_error),
    );
    Ok(())
}

fn retry<K: Resource<DynamicType = ()>>(object: Arc<K>, error: &kube::Error, context: Arc<Context>) -> Action {
    // A conflict only means that our copy was stale; the newer one is on its way.
    if matches!(error, kube::Error::Api(status) if status.is_conflict() || status.is_not_found()) {
        return Action::requeue(RETRY_WHEN_STALE);
    }
    let (kind, namespace, name) = (K::kind(&()), object.namespace(), object.name_any());
    tracing::warn!(%kind, namespace, name, %error, "cannot reconcile, and will try again");
    context.back_off(&*object)
}

async fn log_watch_error<T>(result: Result<T, controller::Error<kube::Error, watcher::Error>>) {
    if let Err(controller::Error::QueueError(error)) = result {
        tracing::warn!(%error, "a watch failed, and will be retried; are the CRDs installed?");
    }
}

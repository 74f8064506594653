//! Starts the watches, the two controllers and the probe's port, and runs until a signal.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use axum::Router;
use axum::routing::get;
use futures::StreamExt;
use kube::core::DeserializeGuard;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, Client, Resource, ResourceExt};
use perdure_api::{CacheBackup, PersistentCache};
use tokio::net::TcpListener;

use crate::context::Context;
use crate::watched::Watched;
use crate::{backup, cache};

/// The delay gathers the burst of changes that one apply causes into one more pass.
const DEBOUNCE: Duration = Duration::from_millis(100);
const CONCURRENCY: u16 = 32;
const RETRY: Duration = Duration::from_secs(3);

pub async fn run(image: String, probe_address: SocketAddr) -> anyhow::Result<()> {
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    provider.install_default().map_err(|_| anyhow!("a TLS provider is already installed"))?;
    let client = Client::try_default().await.context("cannot find a cluster to work on")?;
    let (watched, touched) = Watched::start(&client).await?;

    let config = controller::Config::default().debounce(DEBOUNCE).concurrency(CONCURRENCY);
    let caches = Api::<DeserializeGuard<PersistentCache>>::all(client.clone());
    let caches = Controller::new(caches, watcher::Config::default())
        .with_config(config.clone())
        .reconcile_on(touched.map(|touched| ObjectRef::new(&touched.cache).within(&touched.namespace)))
        .shutdown_on_signal();
    let backups = Api::<DeserializeGuard<CacheBackup>>::all(client.clone());
    let backups = Controller::new(backups, watcher::Config::default()).with_config(config).shutdown_on_signal();
    let context = Arc::new(Context::new(client, image, watched, caches.store()));

    let listener =
        TcpListener::bind(probe_address).await.with_context(|| format!("cannot listen on {probe_address}"))?;
    tokio::spawn(axum::serve(listener, Router::new().route("/readyz", get(async || "ok"))).into_future());
    tracing::info!(version = env!("CARGO_PKG_VERSION"), image = context.image, "watching every namespace");
    tokio::join!(
        caches.run(cache::reconcile, retry, context.clone()).for_each(log_watch_error),
        backups.run(backup::reconcile, retry, context).for_each(log_watch_error),
    );
    Ok(())
}

fn retry<K: Resource<DynamicType = ()>>(object: Arc<K>, error: &kube::Error, _: Arc<Context>) -> Action {
    // A conflict only means that our copy was stale; the newer one is on its way.
    if !matches!(error, kube::Error::Api(status) if status.is_conflict() || status.is_not_found()) {
        let (kind, namespace, name) = (K::kind(&()), object.namespace(), object.name_any());
        tracing::warn!(%kind, namespace, name, %error, "cannot reconcile, and will try again");
    }
    Action::requeue(RETRY)
}

async fn log_watch_error<T>(result: Result<T, controller::Error<kube::Error, watcher::Error>>) {
    if let Err(controller::Error::QueueError(error)) = result {
        tracing::warn!(%error, "a watch failed, and will be retried; are the CRDs installed?");
    }
}

//! Copies in memory of the objects that we made. The watches select by label, so a large cluster costs nothing more.

use std::fmt::Debug;
use std::sync::Arc;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use k8s_openapi::NamespaceResourceScope as Scope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::core::DeserializeGuard;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use perdure_api::PersistentCache;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::names;

/// A kind of object that lives in a namespace.
pub trait Namespaced:
    Resource<DynamicType = (), Scope = Scope> + Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static
{
}

impl<K> Namespaced for K where
    K: Resource<DynamicType = (), Scope = Scope> + Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static
{
}

/// The objects of one namespace, or else of all.
pub fn within<K: Resource<DynamicType = (), Scope = Scope>>(client: &Client, namespace: Option<&str>) -> Api<K> {
    namespace.map_or_else(|| Api::all(client.clone()), |namespace| Api::namespaced(client.clone(), namespace))
}

pub type CacheRef = ObjectRef<DeserializeGuard<PersistentCache>>;

pub struct Informers {
    pub accounts: Informer<ServiceAccount>,
    pub budgets: Informer<PodDisruptionBudget>,
    pub claims: Informer<PersistentVolumeClaim>,
    pub config_maps: Informer<ConfigMap>,
    pub jobs: Informer<Job>,
    pub network_policies: Informer<NetworkPolicy>,
    pub pods: Informer<Pod>,
    pub role_bindings: Informer<RoleBinding>,
    pub roles: Informer<Role>,
    pub secrets: Informer<Secret>,
    pub services: Informer<Service>,
    pub stateful_sets: Informer<StatefulSet>,
}

impl Informers {
    /// Returns once every copy is complete. The receiver names a cache whenever one of its objects has changed or gone.
    pub async fn start(
        client: &Client,
        namespace: Option<&str>,
    ) -> anyhow::Result<(Self, UnboundedReceiver<CacheRef>)> {
        let (touched, changes) = unbounded();
        let ours = &format!("{}={},{}", names::MANAGED_BY_LABEL, names::MANAGER, names::CACHE_LABEL);
        let informers = Self {
            accounts: Informer::start(client, namespace, ours, &touched).await?,
            budgets: Informer::start(client, namespace, ours, &touched).await?,
            // A StatefulSet gives its claims only the labels of its selector.
            claims: Informer::start(client, namespace, names::CACHE_LABEL, &touched).await?,
            config_maps: Informer::start(client, namespace, ours, &touched).await?,
            jobs: Informer::start(client, namespace, ours, &touched).await?,
            network_policies: Informer::start(client, namespace, ours, &touched).await?,
            pods: Informer::start(client, namespace, ours, &touched).await?,
            role_bindings: Informer::start(client, namespace, ours, &touched).await?,
            roles: Informer::start(client, namespace, ours, &touched).await?,
            secrets: Informer::start(client, namespace, ours, &touched).await?,
            services: Informer::start(client, namespace, ours, &touched).await?,
            stateful_sets: Informer::start(client, namespace, ours, &touched).await?,
        };
        Ok((informers, changes))
    }
}

/// Our objects of one kind, as of a moment ago.
pub struct Informer<K: Namespaced>(Store<K>);

impl<K: Namespaced> Informer<K> {
    async fn start(
        client: &Client,
        namespace: Option<&str>,
        selector: &str,
        touched: &UnboundedSender<CacheRef>,
    ) -> anyhow::Result<Self> {
        let (store, writer) = reflector::store();
        let changes = watcher(within::<K>(client, namespace), watcher::Config::default().labels(selector))
            .default_backoff()
            .modify(|object| object.meta_mut().managed_fields = None)
            .reflect(writer)
            .touched_objects();
        let touched = touched.clone();
        tokio::spawn(changes.for_each(move |change| {
            match change {
                Ok(object) => announce(&object, &touched),
                Err(error) => tracing::warn!(kind = %K::kind(&()), %error, "a watch failed, and will be retried"),
            }
            std::future::ready(())
        }));
        store.wait_until_ready().await?;
        Ok(Self(store))
    }

    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<K>> {
        self.0.get(&ObjectRef::new(name).within(namespace))
    }

    /// It looks at every object of the kind.
    pub fn of_cache(&self, namespace: &str, cache: &str) -> Vec<Arc<K>> {
        let mut objects = self.0.state();
        objects.retain(|object| {
            object.meta().namespace.as_deref() == Some(namespace) && names::cache_of(object.meta()) == Some(cache)
        });
        objects
    }
}

fn announce(object: &impl Resource, touched: &UnboundedSender<CacheRef>) {
    if let (Some(namespace), Some(cache)) = (object.namespace(), object.labels().get(names::CACHE_LABEL)) {
        // The receiver goes only when the program is ending.
        touched.unbounded_send(CacheRef::new(cache).within(&namespace)).ok();
    }
}

//! Server-side apply of a cache's objects, with no request for one that is as we left it.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use kube::api::{DeleteParams, Patch, PatchParams};
use kube::core::DeserializeGuard;
use kube::runtime::reflector::{ObjectRef, Store};
use perdure_api::contract::settings::Identity;
use perdure_api::{PersistentCache, ValidCache};
use serde_json::{Value, json};

use super::blocked::Blocked;
use super::build::{self, Children};
use crate::context::Context;
use crate::names;
use crate::watched::{Mirror, Namespaced};

/// The order gives a sidecar the right to read a Secret before its settings name it, and a pod all that it mounts.
pub async fn all(cache: &ValidCache, children: &Children, context: &Context) -> Result<(), Blocked> {
    let identity = &cache.settings.cache;
    let applier = Applier { owner: ObjectRef::new(&identity.name).within(&identity.namespace), identity, context };
    let watched = &context.watched;
    for service in &children.services {
        applier.apply(service, &watched.services).await?;
    }
    for secret in &children.secrets {
        applier.apply(secret, &watched.secrets).await?;
    }
    applier.apply(&children.account, &watched.accounts).await?;
    applier.apply(&children.role, &watched.roles).await?;
    applier.apply(&children.role_binding, &watched.role_bindings).await?;
    applier.apply(&children.config_map, &watched.config_maps).await?;
    applier.apply_or_delete(children.network_policy.as_ref(), &watched.network_policies).await?;
    applier.apply(&children.stateful_set, &watched.stateful_sets).await?;
    applier.apply_or_delete(children.budget.as_ref(), &watched.budgets).await
}

/// Makes or adopts the Lease, and says whether the cache has one. The sidecars write to it all the time, so it is
/// neither watched nor applied again. A lone instance does without if a stranger's Lease has the name.
pub async fn lease(cache: &ValidCache, context: &Context) -> Result<bool, Blocked> {
    let identity = &cache.settings.cache;
    let (api, name) = (context.api::<Lease>(&identity.namespace), &identity.name);
    match api.get_metadata_opt(name).await.map_err(|error| Blocked::api::<Lease>("read", name, error))? {
        Some(live) if names::cache_of(&live.metadata) != Some(name) => match cache.settings.replication.instances {
            1 => Ok(false),
            _ => Err(Blocked::NameTaken { kind: "Lease".into(), name: name.clone() }),
        },
        Some(live) if live.owner_references().iter().any(|owner| Some(&owner.uid) == identity.uid.as_ref()) => Ok(true),
        orphan => {
            orphan.map(|live| Blocked::unless_leftover::<Lease>(&live.metadata, identity)).transpose()?;
            let (lease, params) = (build::lease(cache), PatchParams::apply(names::MANAGER).force());
            let applied = api.patch(name, &params, &Patch::Apply(lease)).await;
            applied.map(|_| true).map_err(|error| Blocked::api::<Lease>("apply", name, error))
        }
    }
}

type Owner = ObjectRef<DeserializeGuard<PersistentCache>>;

struct Applier<'a> {
    owner: Owner,
    identity: &'a Identity,
    context: &'a Context,
}

impl Applier<'_> {
    /// For the kinds that a cache may do without. Each is named after the cache.
    async fn apply_or_delete<K: Namespaced>(&self, child: Option<&K>, mirror: &Mirror<K>) -> Result<(), Blocked> {
        let (namespace, name) = (self.owner.namespace.as_deref().unwrap_or_default(), &self.owner.name);
        match (child, mirror.get(namespace, name)) {
            (Some(child), _) => self.apply(child, mirror).await,
            (None, None) => Ok(()),
            (None, Some(_)) => match self.context.api::<K>(namespace).delete(name, &DeleteParams::default()).await {
                Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
                outcome => outcome.map(drop).map_err(|error| Blocked::api::<K>("delete", name, error)),
            },
        }
    }

    async fn apply<K: Namespaced>(&self, child: &K, mirror: &Mirror<K>) -> Result<(), Blocked> {
        let (namespace, name) = (self.owner.namespace.as_deref().unwrap_or_default(), &child.name_any());
        let body = json!(child);
        let (api, ledger) = (self.context.api::<K>(namespace), &self.context.ledger);
        let live = match mirror.get(namespace, name) {
            Some(ours) => Some(ours.meta().clone()),
            None => {
                let found = api.get_metadata_opt(name).await.map_err(|error| Blocked::api::<K>("read", name, error))?;
                found.map(|found| found.metadata)
            }
        };
        let slot = format!("{}/{name}", K::kind(&()));
        if let Some(live) = live {
            if names::cache_of(&live) != Some(&self.owner.name) {
                return Err(Blocked::NameTaken { kind: K::kind(&()).into_owned(), name: name.to_owned() });
            }
            // One that is going is made again once it has gone.
            if live.deletion_timestamp.is_some() {
                return Ok(());
            }
            Blocked::unless_leftover::<K>(&live, self.identity)?;
            if ledger.holds(&self.owner, &slot, &body, live.resource_version) {
                return Ok(());
            }
        }
        let params = PatchParams::apply(names::MANAGER).force();
        let applied = api.patch(name, &params, &Patch::Apply(&body)).await;
        let applied = applied.map_err(|error| Blocked::api::<K>("apply", name, error))?;
        ledger.record(&self.owner, slot, &body, applied.resource_version());
        Ok(())
    }
}

/// For each object, a digest of what we last applied and of the version that resulted. While both stand, applying
/// again would change nothing. It starts empty, which costs one such apply for each object.
pub struct Ledger {
    digests: Mutex<HashMap<Owner, HashMap<String, u64>>>,
    hasher: RandomState,
    caches: Store<DeserializeGuard<PersistentCache>>,
}

impl Ledger {
    pub fn new(caches: Store<DeserializeGuard<PersistentCache>>) -> Self {
        Self { digests: Mutex::default(), hasher: RandomState::new(), caches }
    }

    fn holds(&self, owner: &Owner, slot: &str, body: &Value, version: Option<String>) -> bool {
        self.lock().get(owner).and_then(|slots| slots.get(slot)) == Some(&self.hasher.hash_one((body, version)))
    }

    fn record(&self, owner: &Owner, slot: String, body: &Value, version: Option<String>) {
        let mut digests = self.lock();
        if !digests.contains_key(owner) {
            // Deleted caches are forgotten whenever a new one comes, which bounds the ledger.
            digests.retain(|known, _| self.caches.get(known).is_some());
        }
        digests.entry(owner.clone()).or_default().insert(slot, self.hasher.hash_one((body, version)));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Owner, HashMap<String, u64>>> {
        self.digests.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

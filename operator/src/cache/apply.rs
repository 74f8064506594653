//! Server-side apply of a cache's objects, with no request for one that is as we left it.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use kube::core::DeserializeGuard;
use kube::runtime::reflector::{ObjectRef, Store};
use perdure_api::{PersistentCache, ValidCache};
use serde_json::Value;

use super::blocked::Blocked;
use super::build::{Child, Children};
use crate::context::Context;
use crate::names;
use crate::watched::{Mirror, Namespaced};

/// The order gives a sidecar the right to read a Secret before its settings name it, and a pod all that it mounts.
pub async fn all(cache: &ValidCache, children: &Children, context: &Context) -> Result<(), Blocked> {
    let identity = &cache.settings.cache;
    let applier = Applier { owner: ObjectRef::new(&identity.name).within(&identity.namespace), context };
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
    applier.apply(&children.stateful_set, &watched.stateful_sets).await
}

type Owner = ObjectRef<DeserializeGuard<PersistentCache>>;

struct Applier<'a> {
    owner: Owner,
    context: &'a Context,
}

impl Applier<'_> {
    async fn apply<K: Namespaced>(&self, child: &Child<K>, mirror: &Mirror<K>) -> Result<(), Blocked> {
        let (namespace, name) = (self.owner.namespace.as_deref().unwrap_or_default(), child.name());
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
            if ledger.holds(&self.owner, &slot, child.body(), live.resource_version) {
                return Ok(());
            }
        }
        let params = PatchParams::apply(names::MANAGER).force();
        let applied = api.patch(name, &params, &Patch::Apply(child.body())).await;
        let applied = applied.map_err(|error| Blocked::api::<K>("apply", name, error))?;
        ledger.record(&self.owner, slot, child.body(), applied.resource_version());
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

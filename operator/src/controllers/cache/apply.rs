//! Server-side apply of a cache's objects, with no request for one that is as we left it.

use k8s_openapi::api::coordination::v1::Lease;
use kube::ResourceExt;
use kube::api::{DeleteParams, Patch, PatchParams};
use perdure_api::ValidCache;
use perdure_api::contract::settings::Identity;
use serde_json::json;

use super::blocked::Blocked;
use super::build::{self, Children};
use super::last_applied::LastApplied;
use crate::context::Context;
use crate::informers::{Informer, Namespaced};
use crate::names;

/// The order gives a sidecar the right to read a Secret before its settings name it, and a pod all that it mounts.
pub async fn all(
    cache: &ValidCache,
    children: &Children,
    last_applied: &LastApplied,
    context: &Context,
) -> Result<(), Blocked> {
    let applier = Applier { owner: &cache.settings.cache, last_applied, context };
    let informers = context.informers();
    for service in &children.services {
        applier.apply(service, &informers.services).await?;
    }
    for secret in &children.secrets {
        applier.apply(secret, &informers.secrets).await?;
    }
    applier.apply(&children.account, &informers.accounts).await?;
    applier.apply(&children.role, &informers.roles).await?;
    applier.apply(&children.role_binding, &informers.role_bindings).await?;
    applier.apply(&children.config_map, &informers.config_maps).await?;
    applier.apply_or_delete(children.network_policy.as_ref(), &informers.network_policies).await?;
    applier.apply(&children.stateful_set, &informers.stateful_sets).await?;
    applier.apply_or_delete(children.budget.as_ref(), &informers.budgets).await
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

struct Applier<'a> {
    owner: &'a Identity,
    last_applied: &'a LastApplied,
    context: &'a Context,
}

impl Applier<'_> {
    /// For the kinds that a cache may do without. Each is named after the cache.
    async fn apply_or_delete<K: Namespaced>(&self, child: Option<&K>, informer: &Informer<K>) -> Result<(), Blocked> {
        let (namespace, name) = (&self.owner.namespace, &self.owner.name);
        match (child, informer.get(namespace, name)) {
            (Some(child), _) => self.apply(child, informer).await,
            (None, None) => Ok(()),
            (None, Some(_)) => match self.context.api::<K>(namespace).delete(name, &DeleteParams::default()).await {
                Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
                outcome => outcome.map(drop).map_err(|error| Blocked::api::<K>("delete", name, error)),
            },
        }
    }

    async fn apply<K: Namespaced>(&self, child: &K, informer: &Informer<K>) -> Result<(), Blocked> {
        let (namespace, name) = (&self.owner.namespace, &child.name_any());
        let body = json!(child);
        let api = self.context.api::<K>(namespace);
        let live = match informer.get(namespace, name) {
            Some(ours) => Some(ours.meta().clone()),
            None => {
                let found = api.get_metadata_opt(name).await.map_err(|error| Blocked::api::<K>("read", name, error))?;
                found.map(|found| found.metadata)
            }
        };
        let key = format!("{}/{name}", K::kind(&()));
        if let Some(live) = live {
            if names::cache_of(&live) != Some(&self.owner.name) {
                return Err(Blocked::NameTaken { kind: K::kind(&()).into_owned(), name: name.to_owned() });
            }
            // One that is going is made again once it has gone.
            if live.deletion_timestamp.is_some() {
                return Ok(());
            }
            Blocked::unless_leftover::<K>(&live, self.owner)?;
            if self.last_applied.is_current(self.owner, &key, &body, live.resource_version) {
                return Ok(());
            }
        }
        let params = PatchParams::apply(names::MANAGER).force();
        let applied = api.patch(name, &params, &Patch::Apply(&body)).await;
        let applied = applied.map_err(|error| Blocked::api::<K>("apply", name, error))?;
        self.last_applied.record(self.owner, key, &body, applied.resource_version());
        Ok(())
    }
}

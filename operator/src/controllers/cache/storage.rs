//! Keeps a cache's claims as `spec.storage` says: their size, and their labels and annotations with each pod's node.
//!
//! Growing needs no pod, so a full volume can be mended while its server is down.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use kube::{Api, ResourceExt};
use perdure_api::ValidCache;
use perdure_api::cache::Storage;
use perdure_api::contract::settings::Identity;
use perdure_api::quantity::Size;
use serde_json::{Value, json};

use super::blocked::Blocked;
use super::build::resources;
use super::observe::Instance;
use super::observe::claims::{self, bytes_of, requested};
use crate::context::Context;
use crate::names;

/// A claim that is smaller than the spec says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Resize {
    Underway(String),
    Refused(String),
}

/// The claims of the pods that run or are to run, read once in a pass.
pub struct PodClaims<'a> {
    cache: &'a ValidCache,
    api: Api<PersistentVolumeClaim>,
    by_ordinal: BTreeMap<u32, PersistentVolumeClaim>,
}

impl<'a> PodClaims<'a> {
    pub async fn read(cache: &'a ValidCache, replicas: u32, instances: &[Instance], context: &Context) -> Self {
        let Identity { namespace, name, .. } = &cache.settings.cache;
        let ordinals: BTreeSet<_> = (0..replicas).chain(instances.iter().map(Instance::ordinal)).collect();
        let mut by_ordinal = BTreeMap::new();
        for ordinal in ordinals {
            if let Some(claim) = claims::of_pod(namespace, &names::pod(name, ordinal), context).await {
                by_ordinal.insert(ordinal, claim);
            }
        }
        Self { cache, api: context.api(namespace), by_ordinal }
    }

    /// A refusal blocks nothing else: the size cannot be lowered again, so the cache could never be edited.
    pub async fn grow(&self, replicas: u32) -> Vec<Resize> {
        let size = &self.cache.volume_size;
        let mut resizes = Vec::new();
        for claim in (0..replicas).filter_map(|ordinal| self.by_ordinal.get(&ordinal)).filter(|claim| is_bound(claim)) {
            if is_below(requested(claim), size) {
                let (name, resources) = (claim.name_any(), Some(resources::storage(size.quantity())));
                let spec = PersistentVolumeClaimSpec { resources, ..Default::default() };
                if let Err(error) = self.merge(&name, json!({"spec": spec})).await {
                    // Nobody has asked for the default size. If the volume is far too small, the new limit waits and
                    // says so.
                    let refusal = Blocked::api::<PersistentVolumeClaim>("grow", &name, error).to_string();
                    resizes.extend(self.cache.storage.size.as_ref().map(|_| Resize::Refused(refusal)));
                    continue;
                }
            }
            resizes.extend(progress(claim, size));
        }
        resizes
    }

    /// `template` is the running StatefulSet's. It still has the entries that have just left the spec.
    pub async fn label(&self, template: Option<&PersistentVolumeClaim>, instances: &[Instance]) -> Result<(), Blocked> {
        let storage = &self.cache.storage;
        // A terminating pod's claim may already be its successor's.
        for instance in instances.iter().filter(|instance| !instance.is_terminating()) {
            let Some(claim) = self.by_ordinal.get(&instance.ordinal()) else { continue };
            let Some(patch) = metadata_patch(claim, storage, template, instance.node()) else { continue };
            let name = claim.name_any();
            match self.merge(&name, patch).await {
                Ok(()) => {}
                Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => {}
                // The node's name only improves a message.
                Err(error) if storage.labels.is_empty() && storage.annotations.is_empty() => {
                    tracing::debug!(name, %error, "cannot record a claim's node");
                }
                Err(error) => return Err(Blocked::api::<PersistentVolumeClaim>("label", &name, error)),
            }
        }
        Ok(())
    }

    async fn merge(&self, name: &str, patch: Value) -> kube::Result<()> {
        let params = PatchParams { field_manager: Some(names::MANAGER.into()), ..PatchParams::default() };
        self.api.patch(name, &params, &Patch::Merge(patch)).await.map(drop)
    }
}

fn progress(claim: &PersistentVolumeClaim, size: &Size) -> Option<Resize> {
    let status = claim.status.as_ref()?;
    let capacity = status.capacity.as_ref()?.get("storage").filter(|capacity| is_below(Some(capacity), size))?;
    let conditions = || status.conditions.iter().flatten().filter(|condition| condition.status == "True");
    let detail = conditions().find_map(|condition| condition.message.as_deref().filter(|text| !text.is_empty()));
    let detail = detail.map(|text| format!(": {text}")).unwrap_or_default();
    let message =
        format!("the claim {} is to grow from {} to {}{detail}", claim.name_any(), capacity.0, size.quantity().0);
    let failed = conditions().any(|condition| condition.type_.ends_with("ResizeError"));
    Some(if failed { Resize::Refused(message) } else { Resize::Underway(message) })
}

/// `None` if the claim is as it should be. What others have added stays.
fn metadata_patch(
    claim: &PersistentVolumeClaim,
    storage: &Storage,
    template: Option<&PersistentVolumeClaim>,
    node: Option<&str>,
) -> Option<Value> {
    let mut annotations = storage.annotations.clone();
    annotations.extend(node.map(|node| (names::NODE_ANNOTATION.to_owned(), node.to_owned())));
    let labels = changes(claim.labels(), &storage.labels, template.map(ResourceExt::labels));
    let annotations = changes(claim.annotations(), &annotations, template.map(ResourceExt::annotations));
    (!labels.is_empty() || !annotations.is_empty())
        .then(|| json!({"metadata": {"uid": claim.uid(), "labels": labels, "annotations": annotations}}))
}

type Entries = BTreeMap<String, String>;

/// `None` removes a key.
fn changes<'a>(
    live: &Entries,
    wanted: &'a Entries,
    former: Option<&'a Entries>,
) -> BTreeMap<&'a str, Option<&'a String>> {
    let keys = wanted.keys().chain(former.into_iter().flat_map(Entries::keys));
    keys.filter(|key| live.get(*key) != wanted.get(*key)).map(|key| (key.as_str(), wanted.get(key))).collect()
}

/// The template for claims cannot be edited. So the set is deleted without its pods, and the next pass makes one that
/// adopts them.
pub async fn renew_template(cache: &ValidCache, set: &StatefulSet, context: &Context) -> Result<(), Blocked> {
    let storage = &cache.storage;
    let is_outdated = claims::template(set).is_some_and(|claim| {
        is_below(requested(claim), &cache.volume_size)
            || (claim.labels(), claim.annotations()) != (&storage.labels, &storage.annotations)
    });
    if set.metadata.deletion_timestamp.is_some() || !is_outdated {
        return Ok(());
    }
    let preconditions = Some(Preconditions { uid: set.uid(), resource_version: None });
    let (api, name) = (context.api::<StatefulSet>(&cache.settings.cache.namespace), set.name_any());
    match api.delete(&name, &DeleteParams { preconditions, ..DeleteParams::orphan() }).await {
        // Our copy was stale.
        Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => Ok(()),
        outcome => outcome.map(drop).map_err(|error| Blocked::api::<StatefulSet>("replace", &name, error)),
    }
}

fn is_bound(claim: &PersistentVolumeClaim) -> bool {
    claim.metadata.deletion_timestamp.is_none()
        && claim.status.as_ref().is_some_and(|status| status.phase.as_deref() == Some("Bound"))
}

fn is_below(quantity: Option<&Quantity>, size: &Size) -> bool {
    quantity.and_then(bytes_of).is_some_and(|bytes| Some(bytes) < size.bytes())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controllers::cache::fixtures::valid;

    #[test]
    fn only_our_own_entries_are_set_and_removed() {
        let claim = |metadata| serde_json::from_value(json!({"metadata": metadata})).unwrap();
        let live = claim(json!({"uid": "c1", "labels": {"team": "a", "old": "x", "theirs": "y"}}));
        let template = claim(json!({"labels": {"team": "a", "old": "x"}}));
        let before = valid("{storage: {labels: {team: a, old: x}}}").storage;
        assert_eq!(metadata_patch(&live, &before, Some(&template), None), None);
        let after = valid("{storage: {labels: {team: b}, annotations: {tier: gold}}}").storage;
        let expected = json!({"metadata": {
            "uid": "c1",
            "labels": {"team": "b", "old": null},
            "annotations": {"tier": "gold", "perdure.dev/node": "node2"},
        }});
        assert_eq!(metadata_patch(&live, &after, Some(&template), Some("node2")), Some(expected));
    }

    #[test]
    fn sizes_are_compared_however_kubernetes_rewrote_them() {
        for (stored, wanted, below) in [
            ("1Gi", "2Gi", true),
            ("1536Mi", "1.5Gi", false),
            ("1181116006400m", "1.1Gi", false),
            ("1Pi", "9Gi", false),
        ] {
            assert_eq!(is_below(Some(&Quantity(stored.into())), &Size::from(wanted)), below, "{stored} {wanted}");
        }
    }

    #[test]
    fn a_claim_is_growing_until_it_has_the_capacity() {
        let state = |status| {
            let claim =
                serde_json::from_value(json!({"metadata": {"name": "data-carts-0"}, "status": status})).unwrap();
            progress(&claim, &Size::from("2Gi"))
        };
        assert_eq!(state(json!({"capacity": {"storage": "3Gi"}})), None);
        assert!(matches!(state(json!({"capacity": {"storage": "1Gi"}})), Some(Resize::Underway(_))));
        let error = json!([{"type": "ControllerResizeError", "status": "True", "message": "over quota"}]);
        assert_eq!(
            state(json!({"capacity": {"storage": "1Gi"}, "conditions": error})),
            Some(Resize::Refused("the claim data-carts-0 is to grow from 1Gi to 2Gi: over quota".into()))
        );
    }
}

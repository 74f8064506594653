//! A cache's claims, and their labels and annotations: the user's, and the name of each pod's node.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use perdure_api::ValidCache;
use perdure_api::cache::Storage;
use perdure_api::contract::role::MAX_INSTANCES;
use perdure_api::contract::settings::{Identity, Location};
use serde_json::{Value, json};

use super::blocked::Blocked;
use super::instances::Instance;
use crate::context::Context;
use crate::names;

/// The scheduler's word on where a volume was made.
const SELECTED_NODE: &str = "volume.kubernetes.io/selected-node";

/// The claim that holds the data of the pod with this ordinal, whether or not that pod exists.
pub struct DataClaim {
    pub ordinal: u32,
    pub object: Arc<PersistentVolumeClaim>,
}

impl DataClaim {
    /// Where it was last used.
    pub fn node(&self) -> Option<&str> {
        let annotations = self.object.annotations();
        annotations.get(names::NODE_ANNOTATION).or(annotations.get(SELECTED_NODE)).map(String::as_str)
    }
}

/// Without those that are being deleted.
pub fn observe(cache: &Identity, context: &Context) -> Vec<DataClaim> {
    let find = |ordinal| {
        let object =
            context.watched.claims.get(&cache.namespace, &names::data_claim(&names::pod(&cache.name, ordinal)))?;
        object.metadata.deletion_timestamp.is_none().then_some(DataClaim { ordinal, object })
    };
    (0..MAX_INSTANCES).filter_map(find).collect()
}

/// A target's claim that several instances share, and that only one node can mount.
pub async fn single_node_target(cache: &ValidCache, context: &Context) -> Option<String> {
    let (settings, mut found) = (&cache.settings, None);
    for target in settings.targets.iter().filter(|_| settings.replication.instances > 1) {
        let Location::Claim { claim_name } = &target.location else { continue };
        let Ok(claim) = context.api::<PersistentVolumeClaim>(&settings.cache.namespace).get(claim_name).await else {
            continue;
        };
        if !claim.spec.and_then(|spec| spec.access_modes).unwrap_or_default().iter().any(|it| it == "ReadWriteMany") {
            found.get_or_insert_with(|| claim_name.clone());
        }
    }
    found
}

pub async fn of_pod(namespace: &str, pod: &str, context: &Context) -> Option<PersistentVolumeClaim> {
    let name = names::data_claim(pod);
    match context.watched.claims.get(namespace, &name) {
        Some(ours) => Some(PersistentVolumeClaim::clone(&ours)),
        // One that the user made ahead has no label.
        None => context.api(namespace).get_opt(&name).await.ok().flatten(),
    }
}

/// `template` is the running StatefulSet's. It still has the entries that have just left the spec.
pub async fn label(
    cache: &ValidCache,
    template: Option<&PersistentVolumeClaim>,
    instances: &[Instance],
    context: &Context,
) -> Result<(), Blocked> {
    let (namespace, storage) = (&cache.settings.cache.namespace, &cache.storage);
    // An ending pod's claim may already be its successor's.
    for instance in instances.iter().filter(|instance| !instance.is_ending()) {
        let Some(claim) = of_pod(namespace, instance.name(), context).await else { continue };
        let Some(patch) = patch(&claim, storage, template, instance.node()) else { continue };
        let params = PatchParams { field_manager: Some(names::MANAGER.into()), ..PatchParams::default() };
        let (api, name) = (context.api::<PersistentVolumeClaim>(namespace), claim.name_any());
        match api.patch(&name, &params, &Patch::Merge(patch)).await {
            Ok(_) => {}
            Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => {}
            // The node's name only improves a message.
            Err(error) if storage.labels.is_empty() && storage.annotations.is_empty() => {
                tracing::debug!(name, %error, "cannot note a claim's node");
            }
            Err(error) => return Err(Blocked::api::<PersistentVolumeClaim>("label", &name, error)),
        }
    }
    Ok(())
}

/// `None` if the claim is as it should be. What others have added stays.
fn patch(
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

#[cfg(test)]
mod tests {
    use super::super::fixtures::valid;
    use super::*;

    #[test]
    fn only_our_own_entries_are_set_and_removed() {
        let claim = |metadata| serde_json::from_value(json!({"metadata": metadata})).unwrap();
        let live = claim(json!({"uid": "c1", "labels": {"team": "a", "old": "x", "theirs": "y"}}));
        let template = claim(json!({"labels": {"team": "a", "old": "x"}}));
        let before = valid("{storage: {labels: {team: a, old: x}}}").storage;
        assert_eq!(patch(&live, &before, Some(&template), None), None);
        let after = valid("{storage: {labels: {team: b}, annotations: {tier: gold}}}").storage;
        let expected = json!({"metadata": {
            "uid": "c1",
            "labels": {"team": "b", "old": null},
            "annotations": {"tier": "gold", "perdure.dev/node": "node2"},
        }});
        assert_eq!(patch(&live, &after, Some(&template), Some("node2")), Some(expected));
    }
}

//! Grows a cache's claims to `storage.size`. It needs no pod, so a full volume can be mended while its server is down.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimSpec};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use perdure_api::ValidCache;
use perdure_api::quantity::Size;
use serde_json::json;

use super::blocked::Blocked;
use super::build::resources;
use super::claims;
use crate::context::Context;
use crate::names;

/// A claim that is smaller than the spec says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Growth {
    Underway(String),
    Refused(String),
}

/// A refusal blocks nothing else: the size cannot be lowered again, so the cache could never be edited.
pub async fn grow_claims(cache: &ValidCache, replicas: u32, context: &Context) -> Vec<Growth> {
    let (identity, size) = (&cache.settings.cache, &cache.volume_size);
    let mut growths = Vec::new();
    let api = context.api::<PersistentVolumeClaim>(&identity.namespace);
    for pod in (0..replicas).map(|ordinal| names::pod(&identity.name, ordinal)) {
        let Some(claim) = claims::of_pod(&identity.namespace, &pod, context).await.filter(is_bound) else { continue };
        let name = claim.name_any();
        if is_below(requested(&claim), size) {
            let resources = Some(resources::storage(size.quantity()));
            let patch = json!({"spec": PersistentVolumeClaimSpec { resources, ..Default::default() }});
            let params = PatchParams { field_manager: Some(names::MANAGER.into()), ..PatchParams::default() };
            if let Err(error) = api.patch(&name, &params, &Patch::Merge(patch)).await {
                // Nobody has asked for the default size. If the volume is far too small, the new limit waits and says so.
                let refusal = Blocked::api::<PersistentVolumeClaim>("grow", &name, error).to_string();
                growths.extend(cache.storage.size.as_ref().map(|_| Growth::Refused(refusal)));
                continue;
            }
        }
        growths.extend(progress(&claim, size));
    }
    growths
}

fn progress(claim: &PersistentVolumeClaim, size: &Size) -> Option<Growth> {
    let status = claim.status.as_ref()?;
    let capacity = status.capacity.as_ref()?.get("storage").filter(|capacity| is_below(Some(capacity), size))?;
    let conditions = || status.conditions.iter().flatten().filter(|condition| condition.status == "True");
    let detail = conditions().find_map(|condition| condition.message.as_deref().filter(|text| !text.is_empty()));
    let detail = detail.map(|text| format!(": {text}")).unwrap_or_default();
    let message =
        format!("the claim {} is to grow from {} to {}{detail}", claim.name_any(), capacity.0, size.quantity().0);
    let failed = conditions().any(|condition| condition.type_.ends_with("ResizeError"));
    Some(if failed { Growth::Refused(message) } else { Growth::Underway(message) })
}

/// A StatefulSet's template for claims.
pub fn template(set: &StatefulSet) -> Option<&PersistentVolumeClaim> {
    set.spec.as_ref()?.volume_claim_templates.as_ref()?.first()
}

/// That template cannot be edited. So the set is deleted without its pods, and the next pass makes one that adopts them.
pub async fn renew_template(cache: &ValidCache, set: &StatefulSet, context: &Context) -> Result<(), Blocked> {
    let storage = &cache.storage;
    let is_outdated = template(set).is_some_and(|claim| {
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

pub fn requested(claim: &PersistentVolumeClaim) -> Option<&Quantity> {
    claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")
}

/// Kubernetes writes a size that is no whole number of bytes, such as 1.1Gi, in thousandths.
pub fn bytes_of(Quantity(text): &Quantity) -> Option<u64> {
    match text.strip_suffix('m') {
        Some(thousandths) => thousandths.parse::<u64>().ok().map(|number| number.div_ceil(1000)),
        None => Size::from(text.as_str()).bytes(),
    }
}

fn is_below(quantity: Option<&Quantity>, size: &Size) -> bool {
    quantity.and_then(bytes_of).is_some_and(|bytes| Some(bytes) < size.bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert!(matches!(state(json!({"capacity": {"storage": "1Gi"}})), Some(Growth::Underway(_))));
        let error = json!([{"type": "ControllerResizeError", "status": "True", "message": "over quota"}]);
        assert_eq!(
            state(json!({"capacity": {"storage": "1Gi"}, "conditions": error})),
            Some(Growth::Refused("the claim data-carts-0 is to grow from 1Gi to 2Gi: over quota".into()))
        );
    }
}

//! Whether a pod was made for the current spec, as its annotations record.

use k8s_openapi::api::core::v1::Pod;
use kube::api::ObjectMeta;
use perdure_api::ValidCache;
use perdure_api::cache::{PodSettings, Resources};
use perdure_api::contract::VERSION;
use serde_json::{Value, json};

use super::resources;
use super::volumes::target_claims;
use crate::names;

/// Whether a pod, or a template, was made for what the spec now says.
pub fn is_current(pod: &ObjectMeta, cache: &ValidCache) -> bool {
    let recorded = pod.annotations.as_ref().and_then(|all| all.get(names::RESTART_INPUTS_ANNOTATION));
    recorded.and_then(|text| serde_json::from_str::<Value>(text).ok()) == Some(restart_inputs(cache))
        && has_our_contract(pod)
}

/// Without it, a pod's sidecar understands neither this operator nor the pods that it makes.
pub fn has_our_contract(pod: &ObjectMeta) -> bool {
    pod.annotations.as_ref().and_then(|all| all.get(names::CONTRACT_ANNOTATION)).is_some_and(|it| it == VERSION)
}

pub fn mounts_every_claim(pod: &Pod, cache: &ValidCache) -> bool {
    let volumes = pod.spec.iter().flat_map(|spec| spec.volumes.iter().flatten());
    let mounted = volumes.filter_map(|volume| Some(volume.persistent_volume_claim.as_ref()?.claim_name.as_str()));
    target_claims(cache).is_subset(&mounted.collect())
}

/// What the user chose of the template, and nothing that we did: so an upgrade restarts no pod unless
/// the contract changes. For the same reason, an input that is not set must be left out.
pub(super) fn restart_inputs(cache: &ValidCache) -> Value {
    let mut inputs = json!(resources::written(&cache.resources));
    if cache.sidecar_resources != Resources::default() {
        inputs["sidecar"] = json!(resources::written(&cache.sidecar_resources));
    }
    // Only a restart closes the connections that came in without a password.
    if cache.settings.passwordless {
        inputs["passwordless"] = json!(true);
    }
    if !target_claims(cache).is_empty() {
        inputs["claims"] = json!(target_claims(cache));
    }
    if let Some(image) = &cache.image {
        inputs["image"] = json!(image);
    }
    if cache.pod != PodSettings::default() {
        inputs["pod"] = json!(cache.pod);
    }
    inputs
}

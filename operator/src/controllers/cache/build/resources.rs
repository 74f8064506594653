//! The CPU and memory of each container, and the size of a claim.

use k8s_openapi::api::core::v1::{ResourceRequirements, VolumeResourceRequirements};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use perdure_api::ValidCache;
use perdure_api::cache::{Amounts, Resources};

use super::metadata::non_empty;

const SIDECAR_MEMORY_MI: u64 = 256;

/// As the user wrote them.
pub fn written(resources: &Resources) -> ResourceRequirements {
    let list = |amounts: &Option<Amounts>| {
        let Amounts { cpu, memory } = amounts.as_ref()?;
        let cpu = cpu.iter().map(|cpu| ("cpu".to_owned(), cpu.quantity()));
        let memory = memory.iter().map(|memory| ("memory".to_owned(), memory.quantity()));
        non_empty(cpu.chain(memory).collect())
    };
    ResourceRequirements { requests: list(&resources.requests), limits: list(&resources.limits), claims: None }
}

/// A quota on `limits.cpu` wants a limit on every container, so the sidecar has one whenever the server does.
pub fn sidecar(cache: &ValidCache) -> ResourceRequirements {
    let has_cpu_limit = cache.resources.limits.as_ref().is_some_and(|limits| limits.cpu.is_some());
    let defaults = [
        ("cpu", "10m", has_cpu_limit.then(|| "500m".to_owned())),
        ("memory", "32Mi", Some(format!("{SIDECAR_MEMORY_MI}Mi"))),
    ];
    let mut resources = written(&cache.sidecar_resources);
    for (name, request, limit) in defaults {
        if !resources.requests.iter().chain(&resources.limits).any(|list| list.contains_key(name)) {
            resources.requests.get_or_insert_default().insert(name.into(), Quantity(request.into()));
            if let Some(limit) = limit {
                resources.limits.get_or_insert_default().insert(name.into(), Quantity(limit));
            }
        }
    }
    resources
}

/// The scratch server holds the whole data set, beside the work of a sidecar.
pub fn drill(cache: &ValidCache) -> ResourceRequirements {
    let mut resources = written(&cache.resources);
    if let Some(limit) = cache.resources.limits.as_ref().and_then(|limits| limits.memory.as_ref()?.bytes()) {
        let limit = Quantity(format!("{}Mi", limit.div_ceil(1 << 20) + SIDECAR_MEMORY_MI));
        resources.limits.get_or_insert_default().insert("memory".into(), limit);
    }
    resources
}

pub fn storage(size: Quantity) -> VolumeResourceRequirements {
    VolumeResourceRequirements { requests: Some([("storage".into(), size)].into()), limits: None }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::valid;

    #[test]
    fn the_sidecar_has_the_defaults_of_what_the_user_did_not_name() {
        let requests = json!({"cpu": "10m", "memory": "32Mi"});
        for (spec, expected) in [
            ("{}", json!({"requests": requests, "limits": {"memory": "256Mi"}})),
            (
                "{resources: {limits: {cpu: 2}}}",
                json!({"requests": requests, "limits": {"cpu": "500m", "memory": "256Mi"}}),
            ),
            ("{sidecar: {resources: {requests: {memory: 1Gi}}}}", json!({"requests": {"cpu": "10m", "memory": "1Gi"}})),
            (
                "{sidecar: {resources: {limits: {cpu: 1, memory: 64Mi}}}}",
                json!({"limits": {"cpu": "1", "memory": "64Mi"}}),
            ),
        ] {
            assert_eq!(json!(sidecar(&valid(spec))), expected, "{spec}");
        }
    }
}

//! The CPU and memory of each container.

use perdure_api::ValidCache;
use perdure_api::cache::Resources;
use serde_json::{Value, json};

const SIDECAR_MEMORY_MI: u64 = 256;

/// As the user wrote them.
pub fn written(resources: &Resources) -> Value {
    let mut written = json!({});
    for (section, amounts) in [("requests", &resources.requests), ("limits", &resources.limits)] {
        let Some(amounts) = amounts else { continue };
        if let Some(cpu) = &amounts.cpu {
            written[section]["cpu"] = json!(cpu.quantity());
        }
        if let Some(memory) = &amounts.memory {
            written[section]["memory"] = json!(memory.quantity());
        }
    }
    written
}

/// A quota on `limits.cpu` wants a limit on every container, so the sidecar has one whenever the server does.
pub fn sidecar(cache: &ValidCache) -> Value {
    let has_cpu_limit = cache.resources.limits.as_ref().is_some_and(|limits| limits.cpu.is_some());
    let defaults = [
        ("cpu", "10m", has_cpu_limit.then(|| "500m".to_owned())),
        ("memory", "32Mi", Some(format!("{SIDECAR_MEMORY_MI}Mi"))),
    ];
    let mut resources = written(&cache.sidecar_resources);
    for (name, request, limit) in defaults {
        if ["requests", "limits"].iter().all(|section| resources.get(section).and_then(|it| it.get(name)).is_none()) {
            resources["requests"][name] = json!(request);
            if let Some(limit) = limit {
                resources["limits"][name] = json!(limit);
            }
        }
    }
    resources
}

/// The scratch server holds the whole data set, beside the work of a sidecar.
pub fn drill(cache: &ValidCache) -> Value {
    let mut resources = written(&cache.resources);
    if let Some(limit) = cache.resources.limits.as_ref().and_then(|limits| limits.memory.as_ref()?.bytes()) {
        resources["limits"]["memory"] = json!(format!("{}Mi", limit.div_ceil(1 << 20) + SIDECAR_MEMORY_MI));
    }
    resources
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::fixtures::valid;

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
            assert_eq!(sidecar(&valid(spec)), expected, "{spec}");
        }
    }
}

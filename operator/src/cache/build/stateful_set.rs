//! The StatefulSet. All but its replicas, template and policies is immutable, and must stay so across our versions.

use k8s_openapi::api::apps::v1::StatefulSet;
use kube::ResourceExt;
use perdure_api::ValidCache;
use serde_json::{Value, json};

use super::{Child, Situation, instance_selector, pod};
use crate::cache::storage::requested;
use crate::names;

pub fn instances(cache: &ValidCache, situation: &Situation<'_>) -> Child<StatefulSet> {
    let name = &cache.settings.cache.name;
    let spec = json!({
        "replicas": situation.replicas,
        "serviceName": names::headless_service(name),
        "selector": {"matchLabels": instance_selector(cache)},
        "podManagementPolicy": "Parallel",
        "updateStrategy": {"type": "OnDelete"},
        "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
        "template": pod::template(cache, situation),
        "volumeClaimTemplates": [claim(cache, situation)],
    });
    Child::new(cache, name, json!({"spec": spec}))
}

/// The list is replaced as a whole, so it spells out the defaults; otherwise each apply would count as a change.
fn claim(cache: &ValidCache, situation: &Situation<'_>) -> Value {
    let (storage, running) = (&cache.storage, situation.claim_template);
    let size = running.and_then(requested).cloned().unwrap_or_else(|| cache.volume_size.quantity());
    let mut claim = json!({
        "apiVersion": "v1",
        "kind": "PersistentVolumeClaim",
        "metadata": {"name": pod::DATA_VOLUME},
        "spec": {
            "accessModes": ["ReadWriteOnce"],
            "volumeMode": "Filesystem",
            "resources": {"requests": {"storage": size}},
        },
        "status": {"phase": "Pending"},
    });
    let labels = running.map_or(&storage.labels, ResourceExt::labels);
    let annotations = running.map_or(&storage.annotations, ResourceExt::annotations);
    for (section, entries) in [("labels", labels), ("annotations", annotations)] {
        if !entries.is_empty() {
            claim["metadata"][section] = json!(entries);
        }
    }
    if let Some(class) = &storage.storage_class_name {
        claim["spec"]["storageClassName"] = json!(class);
    }
    claim
}

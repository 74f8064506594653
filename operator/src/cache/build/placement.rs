//! What `spec.pod` makes of a pod's template, and where the instances go if it does not say.

use perdure_api::ValidCache;
use serde_json::{Value, json};

use super::instance_selector;

/// For a cache's instances and for its drills.
pub fn apply_shared(cache: &ValidCache, template: &mut Value) {
    let written = json!(cache.pod);
    for section in ["labels", "annotations"] {
        for (key, value) in written[section].as_object().into_iter().flatten() {
            template["metadata"][section][key] = value.clone();
        }
    }
    for field in ["nodeSelector", "tolerations", "imagePullSecrets", "serviceAccountName"] {
        if let Some(value) = written.get(field) {
            template["spec"][field] = value.clone();
        }
    }
    for (field, value) in written["securityContext"].as_object().into_iter().flatten() {
        template["spec"]["securityContext"][field] = value.clone();
    }
    append(&mut template["spec"], &written, "volumes");
    for list in ["initContainers", "containers"] {
        for container in template["spec"].get_mut(list).and_then(Value::as_array_mut).into_iter().flatten() {
            append(container, &written, "env");
            append(container, &written, "volumeMounts");
        }
    }
    if let Some(nodes) = written["affinity"].get("nodeAffinity") {
        template["spec"]["affinity"]["nodeAffinity"] = nodes.clone();
    }
}

/// Adds the items of one of the user's lists to the list of that name in `object`.
fn append(object: &mut Value, written: &Value, list: &str) {
    let Some(added) = written[list].as_array() else { return };
    object[list] = object[list].as_array().into_iter().flatten().chain(added).cloned().collect();
}

/// Both defaults are wishes, so that a small cluster still runs every pod. Nodes are kept apart by affinity, because the
/// scheduler drops all of a pod's spread constraints on nodes that have no zone.
pub fn apply_to_instances(cache: &ValidCache, template: &mut Value) {
    apply_shared(cache, template);
    let (written, spec) = (json!(cache.pod), &mut template["spec"]);
    let peers = json!({"matchLabels": instance_selector(cache)});
    spec["topologySpreadConstraints"] = json!([{
        "topologyKey": "topology.kubernetes.io/zone",
        "maxSkew": 1,
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": peers,
    }]);
    let term = json!({"topologyKey": "kubernetes.io/hostname", "labelSelector": peers});
    spec["affinity"]["podAntiAffinity"] =
        json!({"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "podAffinityTerm": term}]});
    for field in ["topologySpreadConstraints", "priorityClassName"] {
        if let Some(value) = written.get(field) {
            spec[field] = value.clone();
        }
    }
    for (kind, value) in written["affinity"].as_object().into_iter().flatten() {
        spec["affinity"][kind] = value.clone();
    }
}

//! What `spec.pod` makes of a pod's template, and where the instances go if it does not say.

use perdure_api::ValidCache;
use serde_json::{Value, json};

use super::{Situation, instance_selector};

const NODE: &str = "kubernetes.io/hostname";
const PREFERRED: &str = "preferredDuringSchedulingIgnoredDuringExecution";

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

/// No node gets a second pod while another has none, which a cluster of one node meets too. Zones are a wish, and so are
/// nodes where volumes share one already: a volume may be tied to its node, and its pod would then never start again.
pub fn apply_to_instances(cache: &ValidCache, situation: &Situation<'_>, template: &mut Value) {
    apply_shared(cache, template);
    let (written, spec) = (json!(cache.pod), &mut template["spec"]);
    let peers = json!({"matchLabels": instance_selector(cache)});
    let spread = |key, otherwise| json!({"topologyKey": key, "maxSkew": 1, "whenUnsatisfiable": otherwise, "labelSelector": peers});
    let mut constraints = (written["topologySpreadConstraints"].as_array().cloned())
        .unwrap_or_else(|| vec![spread("topology.kubernetes.io/zone", "ScheduleAnyway")]);
    if !situation.volumes_share_a_node() && constraints.iter().all(|theirs| theirs["topologyKey"] != NODE) {
        let mut nodes = spread(NODE, "DoNotSchedule");
        // A control plane's node, which takes none of these pods, must not count as one that has too few.
        nodes["nodeTaintsPolicy"] = json!("Honor");
        constraints.push(nodes);
    }
    spec["topologySpreadConstraints"] = json!(constraints);
    // The scheduler drops all of a pod's wishes for a spread on nodes that have no zone.
    let term = json!({"topologyKey": NODE, "labelSelector": peers});
    spec["affinity"]["podAntiAffinity"] = json!({PREFERRED: [{"weight": 100, "podAffinityTerm": term}]});
    if let Some(class) = written.get("priorityClassName") {
        spec["priorityClassName"] = class.clone();
    }
    for (kind, value) in written["affinity"].as_object().into_iter().flatten() {
        spec["affinity"][kind] = value.clone();
    }
    let elsewhere = |node| json!({"key": "metadata.name", "operator": "NotIn", "values": [node]});
    let rules: Vec<_> = situation.nodes_to_keep_free().into_iter().map(elsewhere).collect();
    if !rules.is_empty() {
        let wish = json!({PREFERRED: [{"weight": 100, "preference": {"matchFields": rules}}]});
        let nodes = &mut spec["affinity"]["nodeAffinity"];
        append(nodes, &wish, PREFERRED);
    }
}

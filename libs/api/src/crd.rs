//! The CustomResourceDefinitions: the schemas and CEL rules derived from the types, with printer columns.

use kube::CustomResourceExt;
use kube::core::Rule;
use serde_json::{Value, json};

use crate::cache::rules::{
    MAX_NAME_LENGTH, MIN_SERVER_MEMORY_MI, MIN_SIDECAR_MEMORY_MI, NAME_PATTERN, NAME_RULE, TAKEN_VARIABLE,
    TAKEN_VARIABLE_RULE, at_least_mi, not_matching, rule_at,
};
use crate::{CacheBackup, PersistentCache};

/// Every definition, as JSON.
pub fn all() -> [Value; 2] {
    [persistent_cache(), cache_backup()]
}

/// The schema of a whole `PersistentCache`.
pub(crate) fn cache_schema() -> Value {
    node(&mut persistent_cache(), "").take()
}

fn cache_backup() -> Value {
    let mut crd = derived::<CacheBackup>();
    crd["spec"]["versions"][0]["additionalPrinterColumns"] = json!([
        {"name": "Cache", "type": "string", "jsonPath": ".spec.cache"},
        {"name": "Target", "type": "string", "jsonPath": ".spec.target"},
        {"name": "Status", "type": "string", "jsonPath": r#".status.conditions[?(@.type=="Complete")].reason"#},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
    ]);
    crd
}

fn persistent_cache() -> Value {
    let mut crd = derived::<PersistentCache>();
    crd["spec"]["versions"][0]["additionalPrinterColumns"] = json!([
        {"name": "Ready", "type": "string", "jsonPath": r#".status.conditions[?(@.type=="Ready")].status"#},
        {"name": "Status", "type": "string", "jsonPath": r#".status.conditions[?(@.type=="Ready")].reason"#},
        {"name": "Instances", "type": "integer", "jsonPath": ".status.readyInstances"},
        {"name": "Persistence", "type": "string", "jsonPath": ".status.persistence"},
        {"name": "Last backup", "type": "date", "jsonPath": ".status.lastBackupTime"},
        {"name": "Primary", "type": "string", "jsonPath": ".status.primary", "priority": 1},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
    ]);
    crd["spec"]["versions"][0]["subresources"]["scale"] =
        json!({"specReplicasPath": ".spec.instances", "statusReplicasPath": ".status.readyInstances"});
    let name = format!("size(self.metadata.name) <= {MAX_NAME_LENGTH} && self.metadata.name.matches('{NAME_PATTERN}')");
    add_rule(&mut crd, "", rule_at(".metadata", name, &format!("metadata.name {NAME_RULE}")));
    add_rule(&mut crd, "spec.resources.limits.memory", at_least_mi(MIN_SERVER_MEMORY_MI));
    add_rule(&mut crd, "spec.sidecar.resources.limits.memory", at_least_mi(MIN_SIDECAR_MEMORY_MI));
    add_rule(&mut crd, "spec.pod.env.*.name", not_matching(TAKEN_VARIABLE, TAKEN_VARIABLE_RULE));
    // A rule's cost is reckoned from the longest text that it may meet.
    node(&mut crd, "spec.pod.env.*.name")["maxLength"] = json!(253);
    crd
}

/// For the places that have no field of ours to carry a rule: a type of Kubernetes's, or one with two uses.
fn add_rule(crd: &mut Value, path: &str, rule: Rule) {
    node(crd, path)["x-kubernetes-validations"] = json!([rule]);
}

/// The schema at a dotted path, in which `*` stands for a list's items.
fn node<'a>(crd: &'a mut Value, path: &str) -> &'a mut Value {
    let root = &mut crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
    path.split_terminator('.').fold(root, |schema, step| match step {
        "*" => &mut schema["items"],
        field => &mut schema["properties"][field],
    })
}

fn derived<K: CustomResourceExt>() -> Value {
    let mut crd = json!(K::crd());
    node(&mut crd, "")["properties"]["metadata"] = json!({"type": "object"});
    // To Helm and Flux, a resource with no status at all is healthy.
    node(&mut crd, "status")["default"] = json!({"observedGeneration": -1});
    tidy(node(&mut crd, ""));
    crd
}

/// Joins the lines of doc comments, and drops `nullable`, so that a key with no value counts as absent.
fn tidy(schema: &mut Value) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.remove("nullable");
    if let Some(Value::Array(allowed)) = schema.get_mut("enum") {
        allowed.retain(|value| !value.is_null());
    }
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = description.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        properties.values_mut().for_each(tidy);
    }
    if let Some(items) = schema.get_mut("items") {
        tidy(items);
    }
}

//! The CustomResourceDefinitions: the schemas derived from the types, with printer columns and CEL rules.
//!
//! Each rule, but for those about changes, has its twin in `validate`, which serves where there is no API server.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::validate::labels::{OWNED_KEY_RULE, OWNED_KEYS, OWNED_PREFIX};
use crate::validate::options::{NO_PASSWORD_RULE, PASSWORD_RULE_WORD, TAKEN_USER, TAKEN_USER_RULE};
use crate::validate::pod::{
    TAKEN_VARIABLE, TAKEN_VARIABLE_RULE, TAKEN_VOLUME, TAKEN_VOLUME_RULE, VOLUME_SOURCE_RULE, VOLUME_SOURCES,
};
use crate::validate::targets::{
    CLASS_RULE, COLD_CLASSES, CREDENTIALS_RULE, INTERVAL_RULE, KIND_RULE, KMS_RULE, KNOWN_TARGET_RULE, NEEDS_LOG,
    PATH_RULE, POINT_RULE, SOURCE_RULE,
};
use crate::validate::{
    CIDR_RULE, MAX_NAME_LENGTH, MIN_SERVER_MEMORY_MI, MIN_SIDECAR_MEMORY_MI, NAME_PATTERN, NAME_RULE, NO_AUTH_RULE,
    QUORUM_RULE, RANGES_RULE, WINDOW_RULE,
};
use crate::{CacheBackup, PersistentCache, schedule};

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
    add_rule(&mut crd, "spec", "", "self == oldSelf", "cannot be changed; create another CacheBackup");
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
    add_rule(&mut crd, "", ".metadata", &name, &format!("metadata.name {NAME_RULE}"));
    add_memory_rules(&mut crd);
    add_storage_rules(&mut crd);
    add_target_rules(&mut crd);
    add_bootstrap_rules(&mut crd);
    add_replication_rules(&mut crd);
    add_access_rules(&mut crd);
    add_pod_rules(&mut crd);
    add_rule(&mut crd, "spec.persistence.aof.rewrite.window", ".end", "self.start != self.end", WINDOW_RULE);
    crd
}

fn add_replication_rules(crd: &mut Value) {
    let asynchronous =
        "!has(self.replication) || !has(self.replication.acknowledge) || self.replication.acknowledge != 'quorum'";
    let field = ".replication.acknowledge";
    add_rule(crd, "spec", field, &format!("{asynchronous} || self.instances >= 3"), QUORUM_RULE);
    add_rule(crd, "spec", field, &format!("{asynchronous} || self.persistence.aof.enabled"), NEEDS_LOG);
}

fn add_access_rules(crd: &mut Value) {
    add_rule(crd, "spec.auth.users.*.name", "", &format!("!self.matches('{TAKEN_USER}')"), TAKEN_USER_RULE);
    add_rule(crd, "spec.auth.users.*.rules", "", &format!("!self.matches('{PASSWORD_RULE_WORD}')"), NO_PASSWORD_RULE);
    let open = "has(self.enabled) && !self.enabled";
    let consistent = format!("!({open}) || !has(self.passwordSecret) && !has(self.passwordOverlap)");
    add_rule(crd, "spec.auth", ".enabled", &consistent, NO_AUTH_RULE);
    let balanced = "!has(self.loadBalancerSourceRanges) || size(self.loadBalancerSourceRanges) == 0 \
                    || self.type == 'LoadBalancer'";
    add_rule(crd, "spec.service", ".loadBalancerSourceRanges", balanced, RANGES_RULE);
    let networks = "self.all(r, isCIDR(r) && cidr(r) == cidr(r).masked())";
    add_rule(crd, "spec.service.loadBalancerSourceRanges", "", networks, CIDR_RULE);
    let free = format!("self.all(k, !k.startsWith('{OWNED_PREFIX}') && !(k in {OWNED_KEYS:?}))");
    for section in ["pod", "service", "storage"] {
        for map in ["labels", "annotations"] {
            add_rule(crd, &format!("spec.{section}.{map}"), "", &free, OWNED_KEY_RULE);
        }
    }
}

fn add_pod_rules(crd: &mut Value) {
    // A rule's cost is reckoned from the longest text that it may meet.
    node(crd, "spec.pod.env.*.name")["maxLength"] = json!(253);
    add_rule(crd, "spec.pod.env.*.name", "", &format!("!self.matches('{TAKEN_VARIABLE}')"), TAKEN_VARIABLE_RULE);
    add_rule(crd, "spec.pod.volumes.*.name", "", &format!("!self.matches('{TAKEN_VOLUME}')"), TAKEN_VOLUME_RULE);
    let sources = VOLUME_SOURCES.map(|source| format!("has(self.{source})"));
    let one_source = format!("{} == 1", count(&sources.each_ref().map(String::as_str)));
    add_rule(crd, "spec.pod.volumes.*", "", &one_source, VOLUME_SOURCE_RULE);
}

/// CEL for how many of `conditions` hold.
fn count(conditions: &[&str]) -> String {
    conditions.iter().map(|condition| format!("({condition} ? 1 : 0)")).collect::<Vec<_>>().join(" + ")
}

fn add_bootstrap_rules(crd: &mut Value) {
    let known = "!has(self.bootstrap) || !has(self.bootstrap.restore) || has(self.backup) && has(self.backup.targets) \
                 && self.backup.targets.exists(t, t.name == self.bootstrap.restore.target)";
    add_rule(crd, "spec", ".bootstrap.restore.target", known, KNOWN_TARGET_RULE);
    let points = count(&["has(self.backup)", "has(self.time)", "has(self.beforeLastFlush) && self.beforeLastFlush"]);
    add_rule(crd, "spec.bootstrap.restore", "", &format!("{points} <= 1"), POINT_RULE);
    // `import` is a reserved word of CEL.
    add_rule(crd, "spec.bootstrap", "", "!has(self.restore) || !has(self.__import__)", SOURCE_RULE);
    let undone = "cannot be undone: following the source again would discard the writes since";
    add_rule(crd, "spec.bootstrap.import.cutOver", "", "self || !oldSelf", undone);
    let following = |spec: &str| {
        format!("has({spec}.bootstrap) && has({spec}.bootstrap.__import__) && !{spec}.bootstrap.__import__.cutOver")
    };
    let late = "can only be given when the cache is created, because it replaces the content";
    add_rule(
        crd,
        "spec",
        ".bootstrap",
        &format!("!({}) || {}", following("self"), following("oldSelf")),
        &format!("import {late}"),
    );
}

/// CEL for the quantity at `path`, which may be written as an integer or as a string.
fn quantity(path: &str) -> String {
    format!("quantity(string({path}))")
}

fn add_resource_rules(crd: &mut Value, path: &str, min_memory_mi: u64) {
    for resource in ["cpu", "memory"] {
        let (request, limit) = (format!("self.requests.{resource}"), format!("self.limits.{resource}"));
        let rule = format!(
            "!has(self.requests) || !has({request}) || !has(self.limits) || !has({limit}) || !{}.isGreaterThan({})",
            quantity(&request),
            quantity(&limit)
        );
        add_rule(crd, path, &format!(".requests.{resource}"), &rule, "must not exceed the limit");
    }
    let floor = format!("!{}.isLessThan(quantity('{min_memory_mi}Mi'))", quantity("self"));
    add_rule(crd, &format!("{path}.limits.memory"), "", &floor, &format!("must be at least {min_memory_mi}Mi"));
}

fn add_memory_rules(crd: &mut Value) {
    add_resource_rules(crd, "spec.resources", MIN_SERVER_MEMORY_MI);
    add_resource_rules(crd, "spec.sidecar.resources", MIN_SIDECAR_MEMORY_MI);
    let rule = format!(
        "!has(self.maxmemory) || !has(self.resources) || !has(self.resources.limits) \
         || !has(self.resources.limits.memory) || {}.isLessThan({})",
        quantity("self.maxmemory"),
        quantity("self.resources.limits.memory")
    );
    add_rule(crd, "spec", ".maxmemory", &rule, "must be less than resources.limits.memory");
}

fn add_storage_rules(crd: &mut Value) {
    let floor = format!("!{}.isLessThan(quantity('1Mi'))", quantity("self"));
    add_rule(crd, "spec.storage.size", "", &floor, "must be at least 1Mi");
    let grows = format!("!{}.isLessThan({})", quantity("self"), quantity("oldSelf"));
    add_rule(crd, "spec.storage.size", "", &grows, "cannot be lowered, because a volume cannot shrink");
    let same = "has(self.storageClassName) == has(oldSelf.storageClassName) \
                && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)";
    add_rule(crd, "spec.storage", ".storageClassName", same, "cannot be changed");
}

fn add_target_rules(crd: &mut Value) {
    let target = "spec.backup.targets.*";
    let kinds = count(&["has(self.s3)", "has(self.gcs)", "has(self.azure)", "has(self.sftp)", "has(self.volume)"]);
    add_rule(crd, target, "", &format!("{kinds} == 1"), KIND_RULE);
    for cloud in ["s3", "gcs", "azure"] {
        let either = "has(self.credentialsSecret) != (has(self.workloadIdentity) && self.workloadIdentity)";
        add_rule(crd, &format!("{target}.{cloud}"), ".credentialsSecret", either, CREDENTIALS_RULE);
    }
    add_rule(crd, &format!("{target}.s3.storageClass"), "", &format!("!(self in {COLD_CLASSES:?})"), CLASS_RULE);
    let fits = "!has(self.kmsKeyId) || !has(self.serverSideEncryption) || self.serverSideEncryption != 'AES256'";
    add_rule(crd, &format!("{target}.s3"), ".kmsKeyId", fits, KMS_RULE);
    let within = "duration(self) >= duration('100ms') && duration(self) <= duration('1h')";
    add_rule(crd, &format!("{target}.continuous.interval"), "", within, INTERVAL_RULE);
    let logged = "self.persistence.aof.enabled || !has(self.backup) || !has(self.backup.targets) \
                  || !self.backup.targets.exists(t, has(t.continuous))";
    add_rule(crd, "spec", ".backup.targets", logged, &format!("continuous {NEEDS_LOG}"));

    let volume = format!("{target}.volume");
    add_rule(crd, &volume, ".path", "!has(self.path)", PATH_RULE);
    add_rule(crd, &volume, ".claimName", "has(self.claimName) || has(self.path)", "is required");

    let or_never = format!("self == '{}' || ", schedule::NEVER);
    for (cron, exception) in [(format!("{target}.schedule"), &*or_never), (format!("{target}.drill.schedule"), "")] {
        add_rule(crd, &cron, "", &format!("{exception}self.matches('{}')", schedule::grammar()), schedule::EXPECTED);
        let ascending = "self.findAll('[0-9]+-[0-9]+').all(r, int(r.find('^[0-9]+')) <= int(r.find('[0-9]+$')))";
        add_rule(crd, &cron, "", ascending, "has a range that runs backwards");
        let never = "!self.matches('(?i) (3[01] +(0?2|feb)|31 +(0?[469]|11|apr|jun|sep|nov)) +[*]$')";
        add_rule(crd, &cron, "", never, "names a date that never comes");
    }
}

/// Adds a rule to the schema at `path`. A refusal names `field`, which is relative to it.
fn add_rule(crd: &mut Value, path: &str, field: &str, rule: &str, message: &str) {
    let mut entry = json!({"rule": rule, "message": message});
    if !field.is_empty() {
        entry["fieldPath"] = field.into();
    }
    match &mut node(crd, path)["x-kubernetes-validations"] {
        Value::Array(rules) => rules.push(entry),
        absent => *absent = json!([entry]),
    }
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

//! The pod: the server, and the sidecar that starts before it and stops after it.

use std::collections::BTreeSet;
use std::path::Path;

use kube::api::ObjectMeta;
use perdure_api::contract::settings::Location;
use perdure_api::contract::{control, pod as layout};
use perdure_api::{ValidCache, password};
use serde_json::{Value, json};

use crate::names;

pub const DATA_VOLUME: &str = "data";

/// Time for the final snapshot of a large data set. A pod that is done sooner goes sooner.
const TERMINATION_GRACE_SECONDS: u32 = 900;

pub fn template(cache: &ValidCache, image: &str) -> Value {
    let name = &cache.settings.cache.name;
    let mut labels = names::labels(name);
    // A lone instance plays every role.
    let roles = [(names::COMPONENT_LABEL, "server"), (names::ROLE_LABEL, "primary"), (names::READS_LABEL, "true")];
    labels.extend(roles.map(|(key, value)| (key.to_owned(), value.to_owned())));
    json!({
        "metadata": {
            "labels": labels,
            "annotations": {
                names::RESTART_INPUTS_ANNOTATION: restart_inputs(cache).to_string(),
                "kubectl.kubernetes.io/default-container": layout::SERVER_CONTAINER,
            },
        },
        "spec": {
            "serviceAccountName": names::account(name),
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": TERMINATION_GRACE_SECONDS,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": layout::USER_ID,
                "runAsGroup": layout::USER_ID,
                "fsGroup": layout::USER_ID,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "initContainers": [sidecar(cache, image)],
            "containers": [server(cache, image)],
            "volumes": volumes(cache),
        },
    })
}

/// Whether a pod, or a template, was made for what the spec now says.
pub fn is_current(pod: &ObjectMeta, cache: &ValidCache) -> bool {
    let recorded = pod.annotations.as_ref().and_then(|all| all.get(names::RESTART_INPUTS_ANNOTATION));
    recorded.and_then(|text| serde_json::from_str::<Value>(text).ok()) == Some(restart_inputs(cache))
}

/// What the user chose of the template, and nothing that we did: so upgrading the operator restarts no pod.
/// For the same reason, an input that is not set must be left out.
fn restart_inputs(cache: &ValidCache) -> Value {
    let mut inputs = resources(cache);
    if !claims(cache).is_empty() {
        inputs["claims"] = json!(claims(cache));
    }
    inputs
}

fn resources(cache: &ValidCache) -> Value {
    let mut resources = json!({});
    for (section, amounts) in [("requests", &cache.resources.requests), ("limits", &cache.resources.limits)] {
        let Some(amounts) = amounts else { continue };
        if let Some(cpu) = &amounts.cpu {
            resources[section]["cpu"] = json!(cpu.quantity());
        }
        if let Some(memory) = &amounts.memory {
            resources[section]["memory"] = json!(memory.quantity());
        }
    }
    resources
}

fn claims(cache: &ValidCache) -> BTreeSet<&str> {
    (cache.settings.targets.iter())
        .filter_map(|target| match &target.location {
            Location::Claim { claim_name } => Some(claim_name.as_str()),
            _ => None,
        })
        .collect()
}

/// It has no liveness probe: a restart would only begin a long load again, or cut a long command short.
fn server(cache: &ValidCache, image: &str) -> Value {
    json!({
        "name": layout::SERVER_CONTAINER,
        "image": image,
        "command": layout::SERVER_COMMAND,
        "ports": [{"name": "redis", "protocol": "TCP", "containerPort": layout::SERVER_PORT}],
        "resources": resources(cache),
        "readinessProbe": probe(control::READINESS_PATH, 2, 5),
        "securityContext": restricted(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": shared_mounts(),
    })
}

fn sidecar(cache: &ValidCache, image: &str) -> Value {
    let mut mounts = shared_mounts();
    mounts.push(json!({"name": "inputs", "mountPath": layout::INPUT_DIR, "readOnly": true}));
    mounts.push(json!({"name": "api", "mountPath": "/var/run/secrets/kubernetes.io/serviceaccount", "readOnly": true}));
    for (index, claim) in claims(cache).into_iter().enumerate() {
        mounts.push(json!({"name": claim_volume(index), "mountPath": layout::claim_dir(claim)}));
    }
    json!({
        "name": layout::SIDECAR_CONTAINER,
        "image": image,
        "command": layout::SIDECAR_COMMAND,
        "restartPolicy": "Always",
        "env": [
            {"name": layout::NAMESPACE_VAR, "value": cache.settings.cache.namespace},
            {"name": layout::CONFIG_MAP_VAR, "value": names::config_map(&cache.settings.cache.name)},
        ],
        "ports": [{"name": "control", "protocol": "TCP", "containerPort": layout::CONTROL_PORT}],
        "resources": {"requests": {"cpu": "10m", "memory": "32Mi"}, "limits": {"memory": "256Mi"}},
        // A restore takes as long as it takes, and the liveness probe begins only after it.
        "startupProbe": probe(control::STARTUP_PATH, 1, i32::MAX),
        "livenessProbe": probe(control::LIVENESS_PATH, 10, 6),
        "securityContext": restricted(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": mounts,
    })
}

fn probe(path: &str, period_seconds: i32, failures: i32) -> Value {
    json!({
        "httpGet": {"path": path, "port": layout::CONTROL_PORT},
        "periodSeconds": period_seconds,
        "timeoutSeconds": 5,
        "failureThreshold": failures,
    })
}

fn restricted() -> Value {
    json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}})
}

fn shared_mounts() -> Vec<Value> {
    vec![
        json!({"name": DATA_VOLUME, "mountPath": layout::VOLUME_DIR}),
        json!({"name": "run", "mountPath": layout::RUN_DIR}),
    ]
}

/// A claim's own name may be too long for a volume's, and may hold dots.
fn claim_volume(index: usize) -> String {
    format!("backups-{index}")
}

fn volumes(cache: &ValidCache) -> Vec<Value> {
    let name = &cache.settings.cache.name;
    let item =
        |key: &str, file: &str| json!([{"key": key, "path": Path::new(file).file_name().and_then(|f| f.to_str())}]);
    let settings = item(layout::SETTINGS_KEY, layout::SETTINGS_FILE);
    let mut volumes = vec![
        // The rendered config holds the password, so it stays off the node's disk.
        json!({"name": "run", "emptyDir": {"medium": "Memory", "sizeLimit": "4Mi"}}),
        json!({"name": "inputs", "projected": {"defaultMode": 0o440, "sources": [
            {"configMap": {"name": names::config_map(name), "items": settings}},
            {"secret": {"name": names::auth_secret(name), "items": item(password::KEY, layout::PASSWORD_FILE)}},
            {"secret": {"name": names::control_secret(name), "items": item(names::TOKEN_KEY, layout::TOKEN_FILE)}},
        ]}}),
        // What Kubernetes would mount into every container; the server, which faces clients, is not to have it.
        json!({"name": "api", "projected": {"sources": [
            {"serviceAccountToken": {"path": "token", "expirationSeconds": 3607}},
            {"configMap": {"name": "kube-root-ca.crt", "items": item("ca.crt", "ca.crt")}},
            {"downwardAPI": {"items": [
                {"path": "namespace", "fieldRef": {"apiVersion": "v1", "fieldPath": "metadata.namespace"}},
            ]}},
        ]}}),
    ];
    for (index, claim) in claims(cache).into_iter().enumerate() {
        volumes.push(json!({"name": claim_volume(index), "persistentVolumeClaim": {"claimName": claim}}));
    }
    volumes
}

//! The pod: the server, and the sidecar that starts before it and stops after it.

use std::collections::BTreeSet;
use std::path::Path;

use k8s_openapi::api::core::v1::Pod;
use kube::api::ObjectMeta;
use perdure_api::cache::{PodSettings, Resources};
use perdure_api::contract::role::{PRIMARY, READS_LABEL, ROLE_LABEL};
use perdure_api::contract::settings::Location;
use perdure_api::contract::{VERSION, control, pod as layout};
use perdure_api::{ValidCache, password};
use serde_json::{Value, json};

use super::{Situation, placement, resources};
use crate::names;

pub const DATA_VOLUME: &str = "data";

/// Time for the final snapshot of a large data set. A pod that is done sooner goes sooner.
const TERMINATION_GRACE_SECONDS: u32 = 900;

pub fn template(cache: &ValidCache, situation: &Situation<'_>) -> Value {
    let image = cache.image.as_deref().unwrap_or(situation.image);
    let mut labels = json!(names::labels(&cache.settings.cache.name));
    labels[names::COMPONENT_LABEL] = json!("server");
    // A lone instance plays every role, and needs no API server to be found. Several label themselves.
    if situation.replicas == 1 {
        labels[ROLE_LABEL] = json!(PRIMARY);
        labels[READS_LABEL] = json!("true");
    }
    let annotations = json!({
        names::RESTART_INPUTS_ANNOTATION: restart_inputs(cache).to_string(),
        names::CONTRACT_ANNOTATION: VERSION,
        "kubectl.kubernetes.io/default-container": layout::SERVER_CONTAINER,
    });
    let mut spec = confined_spec(cache, situation.assigned_group);
    spec["terminationGracePeriodSeconds"] = json!(TERMINATION_GRACE_SECONDS);
    spec["initContainers"] = json!([sidecar(cache, image)]);
    spec["containers"] = json!([server(cache, image)]);
    spec["volumes"] = json!(volumes(cache));
    let mut template = json!({"metadata": {"labels": labels, "annotations": annotations}, "spec": spec});
    placement::apply_to_instances(cache, situation, &mut template);
    template
}

/// What every pod of ours begins with.
pub(super) fn confined_spec(cache: &ValidCache, assigned_group: Option<i64>) -> Value {
    let mut security = json!({
        "runAsNonRoot": true,
        "fsGroup": assigned_group.unwrap_or(layout::USER_ID),
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    if assigned_group.is_none() {
        security["runAsUser"] = json!(layout::USER_ID);
        security["runAsGroup"] = json!(layout::USER_ID);
    }
    json!({
        "serviceAccountName": names::account(&cache.settings.cache.name),
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "securityContext": security,
    })
}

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
    claims(cache).is_subset(&mounted.collect())
}

/// What the user chose of the template, and nothing that we did: so an upgrade restarts no pod unless
/// the contract changes. For the same reason, an input that is not set must be left out.
fn restart_inputs(cache: &ValidCache) -> Value {
    let mut inputs = resources::written(&cache.resources);
    if cache.sidecar_resources != Resources::default() {
        inputs["sidecar"] = resources::written(&cache.sidecar_resources);
    }
    // Only a restart closes the connections that came in without a password.
    if cache.settings.passwordless {
        inputs["passwordless"] = json!(true);
    }
    if !claims(cache).is_empty() {
        inputs["claims"] = json!(claims(cache));
    }
    if let Some(image) = &cache.image {
        inputs["image"] = json!(image);
    }
    if cache.pod != PodSettings::default() {
        inputs["pod"] = json!(cache.pod);
    }
    inputs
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
        "resources": resources::written(&cache.resources),
        // It passes once there is a config to start from. A restore takes as long as it takes.
        "startupProbe": probe(control::STARTUP_PATH, 1, i32::MAX),
        "readinessProbe": probe(control::READINESS_PATH, 2, 5),
        // Whatever ends the pod, a drain included, a primary hands over before its server is told to stop.
        "lifecycle": {"preStop": {"exec": {"command": control::HAND_OVER_COMMAND}}},
        "securityContext": restricted(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": shared_mounts(),
    })
}

fn sidecar(cache: &ValidCache, image: &str) -> Value {
    let mut mounts = shared_mounts();
    mounts.extend(input_mounts());
    for (index, claim) in claims(cache).into_iter().enumerate() {
        mounts.push(json!({"name": claim_volume(index), "mountPath": layout::claim_dir(claim)}));
    }
    json!({
        "name": layout::SIDECAR_CONTAINER,
        "image": image,
        "command": layout::SIDECAR_COMMAND,
        "restartPolicy": "Always",
        "env": environment(cache),
        "ports": [{"name": "control", "protocol": "TCP", "containerPort": layout::CONTROL_PORT}],
        "resources": resources::sidecar(cache),
        "livenessProbe": probe(control::LIVENESS_PATH, 10, 6),
        "securityContext": restricted(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": mounts,
    })
}

pub(super) fn environment(cache: &ValidCache) -> Value {
    let field = |path: &str| json!({"fieldRef": {"apiVersion": "v1", "fieldPath": path}});
    json!([
        {"name": layout::NAMESPACE_VAR, "value": cache.settings.cache.namespace},
        {"name": layout::CONFIG_MAP_VAR, "value": names::config_map(&cache.settings.cache.name)},
        {"name": layout::LOG_FORMAT_VAR, "value": cache.settings.log_format},
        {"name": layout::POD_UID_VAR, "valueFrom": field("metadata.uid")},
        {"name": layout::POD_IP_VAR, "valueFrom": field("status.podIP")},
        {"name": layout::NODE_VAR, "valueFrom": field("spec.nodeName")},
    ])
}

pub(super) fn input_mounts() -> Vec<Value> {
    vec![
        json!({"name": "inputs", "mountPath": layout::INPUT_DIR, "readOnly": true}),
        json!({"name": "api", "mountPath": layout::API_DIR, "readOnly": true}),
    ]
}

fn probe(path: &str, period_seconds: i32, failures: i32) -> Value {
    json!({
        "httpGet": {"path": path, "port": layout::CONTROL_PORT},
        "periodSeconds": period_seconds,
        "timeoutSeconds": 5,
        "failureThreshold": failures,
    })
}

pub(super) fn restricted() -> Value {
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

fn item(key: &str, file: &str) -> Value {
    json!([{"key": key, "path": Path::new(file).file_name().and_then(|name| name.to_str())}])
}

pub(super) fn settings_source(cache: &ValidCache) -> Value {
    let name = names::config_map(&cache.settings.cache.name);
    json!({"configMap": {"name": name, "items": item(layout::SETTINGS_KEY, layout::SETTINGS_FILE)}})
}

/// What Kubernetes would mount into every container; the server, which faces clients, is not to have it.
pub(super) fn api_volume() -> Value {
    json!({"name": "api", "projected": {"sources": [
        {"serviceAccountToken": {"path": "token", "expirationSeconds": 3607}},
        {"configMap": {"name": "kube-root-ca.crt", "items": item("ca.crt", "ca.crt")}},
        {"downwardAPI": {"items": [
            {"path": "namespace", "fieldRef": {"apiVersion": "v1", "fieldPath": "metadata.namespace"}},
        ]}},
    ]}})
}

fn volumes(cache: &ValidCache) -> Vec<Value> {
    let name = &cache.settings.cache.name;
    let mut volumes = vec![
        // The rendered config holds the password, so it stays off the node's disk.
        json!({"name": "run", "emptyDir": {"medium": "Memory", "sizeLimit": "4Mi"}}),
        json!({"name": "inputs", "projected": {"defaultMode": 0o440, "sources": [
            settings_source(cache),
            {"secret": {"name": names::auth_secret(name), "items": item(password::KEY, layout::PASSWORD_FILE)}},
            {"secret": {"name": names::control_secret(name), "items": item(names::TOKEN_KEY, layout::TOKEN_FILE)}},
        ]}}),
        api_volume(),
    ];
    for (index, claim) in claims(cache).into_iter().enumerate() {
        volumes.push(json!({"name": claim_volume(index), "persistentVolumeClaim": {"claimName": claim}}));
    }
    volumes
}

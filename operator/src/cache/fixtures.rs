//! Caches, pods and sidecar answers for the tests of the pure steps.

use jiff::Timestamp;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Pod;
use perdure_api::contract::control::{PersistenceHealth, ServerState, Status};
use perdure_api::{PersistentCache, Platform, ValidCache, validate};
use serde_json::json;

use super::build::{self, Children, Credentials};
use super::report::Observation;
use crate::sidecar::SidecarError;

pub fn at(time: &str) -> Timestamp {
    format!("2026-12-21T{time}Z").parse().expect("a time of day")
}

pub fn cache(spec: &str) -> PersistentCache {
    let text = format!("metadata: {{name: carts, namespace: shop, uid: u1, generation: 1}}\nspec: {spec}");
    serde_yaml::from_str(&text).expect("a readable cache")
}

pub fn valid(spec: &str) -> ValidCache {
    validate(&cache(spec), Platform::Cluster).expect("a valid cache")
}

pub fn children(cache: &ValidCache, image: &str) -> Children {
    build::children(cache, &Credentials { password: "p@ss word".into(), token: "t0ken".into() }, image)
}

/// As its controller leaves it.
pub fn stateful_set(cache: &ValidCache, image: &str) -> StatefulSet {
    let mut set = children(cache, image).stateful_set.body().clone();
    set["metadata"]["generation"] = json!(1);
    set["status"] = json!({"replicas": 1, "observedGeneration": 1});
    serde_json::from_value(set).expect("a StatefulSet")
}

pub fn ready_pod(cache: &ValidCache) -> Pod {
    let mut pod = build::pod::template(cache, "perdure:1");
    pod["metadata"]["name"] = json!("carts-0");
    pod["status"] = json!({"conditions": [{"type": "Ready", "status": "True"}]});
    serde_json::from_value(pod).expect("a Pod")
}

pub fn serving() -> Status {
    let persistence = Some(PersistenceHealth::Healthy);
    Status { applied_generation: Some(1), server: ServerState::Serving, persistence, ..Status::default() }
}

pub fn seen<'a>(cache: &'a ValidCache, pod: &'a Pod, sidecar: &'a Result<Status, SidecarError>) -> Observation<'a> {
    Observation { valid: Some(cache), blocked: None, pod: Some(pod), sidecar: Some(sidecar), now: at("09:30:00.5") }
}

//! The Services. Each selects by a label that says what a pod does, so moving a role never edits a selector.

use k8s_openapi::api::core::v1::Service;
use perdure_api::ValidCache;
use perdure_api::contract::pod::SERVER_PORT;
use serde_json::{Value, json};

use super::{Child, instance_selector};
use crate::names;

pub fn primary(cache: &ValidCache) -> Child<Service> {
    let mut body = every_instance(cache);
    body["spec"]["selector"][names::ROLE_LABEL] = json!("primary");
    Child::new(cache, &cache.settings.cache.name, body)
}

pub fn reads(cache: &ValidCache) -> Child<Service> {
    let mut body = every_instance(cache);
    body["spec"]["selector"][names::READS_LABEL] = json!("true");
    Child::new(cache, &names::read_service(&cache.settings.cache.name), body)
}

/// Gives each pod a DNS name, ready or not.
pub fn headless(cache: &ValidCache) -> Child<Service> {
    let mut body = every_instance(cache);
    body["spec"]["clusterIP"] = json!("None");
    body["spec"]["publishNotReadyAddresses"] = json!(true);
    Child::new(cache, &names::headless_service(&cache.settings.cache.name), body)
}

fn every_instance(cache: &ValidCache) -> Value {
    json!({"spec": {
        "selector": instance_selector(cache),
        "ports": [{"name": "redis", "protocol": "TCP", "port": SERVER_PORT, "targetPort": "redis"}],
    }})
}

//! The Services. Each selects by a label that says what a pod does, so moving a role never edits a selector.

use k8s_openapi::api::core::v1::Service;
use perdure_api::ValidCache;
use perdure_api::cache::ServiceType;
use perdure_api::contract::pod::{CONTROL_PORT, SERVER_PORT};
use perdure_api::contract::role::{PRIMARY, PRIMARY_PORT, READS_LABEL, ROLE_LABEL};
use serde_json::{Value, json};

use super::{Child, Situation, instance_selector};
use crate::names;

/// While a second pod exists, even one on its way out, a stale route must meet a closed port and not a fenced server.
pub fn primary(cache: &ValidCache, situation: &Situation<'_>) -> Child<Service> {
    let mut body = every_instance(cache);
    body["spec"]["selector"][ROLE_LABEL] = json!(PRIMARY);
    if situation.replicas > 1 || situation.instances.iter().any(|instance| instance.ordinal > 0) {
        body["spec"]["ports"][0]["targetPort"] = json!(PRIMARY_PORT);
    }
    for_clients(cache, &cache.settings.cache.name, body)
}

pub fn reads(cache: &ValidCache) -> Child<Service> {
    let mut body = every_instance(cache);
    body["spec"]["selector"][READS_LABEL] = json!("true");
    for_clients(cache, &names::read_service(&cache.settings.cache.name), body)
}

fn for_clients(cache: &ValidCache, name: &str, mut body: Value) -> Child<Service> {
    let spec = &mut body["spec"];
    spec["ports"][0]["port"] = json!(cache.service.client_port());
    // The default type is left out, so that one which the user has patched in stays. A Service that leads out of the
    // cluster is not opened to a second IP family unasked.
    match cache.service.type_ {
        ServiceType::ClusterIp => spec["ipFamilyPolicy"] = json!("PreferDualStack"),
        other => spec["type"] = json!(other),
    }
    if !cache.service.load_balancer_source_ranges.is_empty() {
        spec["loadBalancerSourceRanges"] = json!(cache.service.load_balancer_source_ranges);
    }
    Child::new(cache, name, body).with("labels", &cache.service.labels).with("annotations", &cache.service.annotations)
}

/// Gives each pod a DNS name, ready or not. A mesh carries traffic to a pod's own address only on the ports of such a
/// Service, and only as plain TCP does it take no interest in the Host header.
pub fn headless(cache: &ValidCache) -> Child<Service> {
    let mut body = every_instance(cache);
    let control = json!({"name": "control", "protocol": "TCP", "appProtocol": "tcp", "port": CONTROL_PORT, "targetPort": CONTROL_PORT});
    body["spec"]["ports"] = json!([body["spec"]["ports"][0], control]);
    body["spec"]["ipFamilyPolicy"] = json!("PreferDualStack");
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

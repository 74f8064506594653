//! The Services. Each selects by a label that says what a pod does, so moving a role never edits a selector.

use k8s_openapi::api::core::v1::{Service, ServicePort, ServiceSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use perdure_api::ValidCache;
use perdure_api::cache::ServiceType;
use perdure_api::contract::pod::{CONTROL_PORT, SERVER_PORT};
use perdure_api::contract::role::{PRIMARY, PRIMARY_PORT, READS_LABEL, ROLE_LABEL};

use super::inputs::ClusterState;
use super::metadata::{instance_labels, map, non_empty, owned};
use crate::names;

/// While a second pod exists, even one on its way out, a stale route must meet a closed port and not a fenced server.
pub fn primary(cache: &ValidCache, state: &ClusterState<'_>) -> Service {
    let has_peers = state.replicas > 1 || state.instances.iter().any(|instance| instance.ordinal() > 0);
    let target = if has_peers { IntOrString::Int(PRIMARY_PORT.into()) } else { server_port() };
    for_clients(cache, &cache.settings.cache.name, (ROLE_LABEL, PRIMARY), target)
}

pub fn reads(cache: &ValidCache) -> Service {
    for_clients(cache, &names::read_service(&cache.settings.cache.name), (READS_LABEL, "true"), server_port())
}

fn for_clients(cache: &ValidCache, name: &str, role_label: (&str, &str), target: IntOrString) -> Service {
    let user = cache.service.clone();
    let mut spec = ServiceSpec {
        selector: Some(instance_labels(cache).into_iter().chain(map([role_label])).collect()),
        ports: Some(vec![port("redis", user.client_port(), target)]),
        load_balancer_source_ranges: non_empty(user.load_balancer_source_ranges),
        ..Default::default()
    };
    // The default type is left out, so that one which the user has patched in stays. A Service that leads out of the
    // cluster is not opened to a second IP family unasked.
    match user.type_ {
        ServiceType::ClusterIp => spec.ip_family_policy = Some("PreferDualStack".into()),
        ServiceType::NodePort => spec.type_ = Some("NodePort".into()),
        ServiceType::LoadBalancer => spec.type_ = Some("LoadBalancer".into()),
    }
    let mut metadata = owned(cache, name);
    metadata.labels.get_or_insert_default().extend(user.labels);
    metadata.annotations = non_empty(user.annotations);
    Service { metadata, spec: Some(spec), status: None }
}

/// Gives each pod a DNS name, ready or not. A mesh carries traffic to a pod's own address only on the ports of such a
/// Service, and only as plain TCP does it take no interest in the Host header.
pub fn headless(cache: &ValidCache) -> Service {
    let mut control = port("control", CONTROL_PORT.into(), IntOrString::Int(CONTROL_PORT.into()));
    control.app_protocol = Some("tcp".into());
    let spec = ServiceSpec {
        selector: Some(instance_labels(cache)),
        ports: Some(vec![port("redis", SERVER_PORT.into(), server_port()), control]),
        ip_family_policy: Some("PreferDualStack".into()),
        cluster_ip: Some("None".into()),
        publish_not_ready_addresses: Some(true),
        ..Default::default()
    };
    let metadata = owned(cache, &names::headless_service(&cache.settings.cache.name));
    Service { metadata, spec: Some(spec), status: None }
}

fn port(name: &str, port: i32, target: IntOrString) -> ServicePort {
    let protocol = Some("TCP".into());
    ServicePort { name: Some(name.into()), protocol, port, target_port: Some(target), ..Default::default() }
}

fn server_port() -> IntOrString {
    IntOrString::String("redis".into())
}

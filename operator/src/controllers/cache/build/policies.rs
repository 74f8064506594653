//! The PodDisruptionBudget and the NetworkPolicy.

use k8s_openapi::api::networking::v1::{
    NetworkPolicy, NetworkPolicyIngressRule, NetworkPolicyPeer, NetworkPolicyPort, NetworkPolicySpec,
};
use k8s_openapi::api::policy::v1::{PodDisruptionBudget, PodDisruptionBudgetSpec};
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use perdure_api::ValidCache;
use perdure_api::contract::pod::{CONTROL_PORT, SERVER_PORT};
use perdure_api::contract::role::PRIMARY_PORT;

use super::metadata::{instance_selector, non_empty, owned};

/// A replica is ready only once it has synced, so a drain waits for that before it takes the next pod.
pub fn budget(cache: &ValidCache) -> PodDisruptionBudget {
    let spec = PodDisruptionBudgetSpec {
        selector: Some(instance_selector(cache)),
        max_unavailable: Some(IntOrString::Int(1)),
        min_available: None,
        unhealthy_pod_eviction_policy: Some("AlwaysAllow".into()),
    };
    PodDisruptionBudget { metadata: owned(cache, &cache.settings.cache.name), spec: Some(spec), status: None }
}

/// The control port stays open to every pod: the operator and Prometheus may be in any namespace, and it wants a token.
pub fn network(cache: &ValidCache) -> Option<NetworkPolicy> {
    let pods = |selector| vec![NetworkPolicyPeer { pod_selector: Some(selector), ..Default::default() }];
    let clients = non_empty(cache.network_policy.clone()?.from).unwrap_or_else(|| pods(Default::default()));
    let spec = NetworkPolicySpec {
        pod_selector: Some(instance_selector(cache)),
        policy_types: Some(vec!["Ingress".into()]),
        ingress: Some(vec![
            allow(Some(clients), &[SERVER_PORT, PRIMARY_PORT]),
            allow(Some(pods(instance_selector(cache))), &[SERVER_PORT, PRIMARY_PORT]),
            allow(None, &[CONTROL_PORT]),
        ]),
        egress: None,
    };
    Some(NetworkPolicy { metadata: owned(cache, &cache.settings.cache.name), spec: Some(spec) })
}

fn allow(from: Option<Vec<NetworkPolicyPeer>>, ports: &[u16]) -> NetworkPolicyIngressRule {
    let ports = ports.iter().map(|port| Some(IntOrString::Int((*port).into())));
    let ports = ports.map(|port| NetworkPolicyPort { protocol: Some("TCP".into()), port, end_port: None });
    NetworkPolicyIngressRule { from, ports: Some(ports.collect()) }
}

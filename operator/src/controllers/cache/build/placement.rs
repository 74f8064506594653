//! On which nodes the pods run: as `spec.pod` says, and otherwise apart.

use k8s_openapi::api::core::v1::{
    Affinity, NodeSelectorRequirement, NodeSelectorTerm, PodAffinity, PodAffinityTerm, PodAntiAffinity,
    PreferredSchedulingTerm, TopologySpreadConstraint, WeightedPodAffinityTerm,
};
use perdure_api::ValidCache;
use perdure_api::contract::settings::{Location, Target};

use super::inputs::ClusterState;
use super::metadata::{instance_selector, non_empty};

const NODE: &str = "kubernetes.io/hostname";

/// No node gets a second pod while another has none, which a cluster of one node meets too. Zones are only preferred,
/// and so are nodes where volumes share one already: a volume may be tied to its node, and its pod would never start.
pub fn spread_constraints(cache: &ValidCache, state: &ClusterState<'_>) -> Vec<TopologySpreadConstraint> {
    let spread = |key: &str, otherwise: &str| TopologySpreadConstraint {
        topology_key: key.into(),
        max_skew: 1,
        when_unsatisfiable: otherwise.into(),
        label_selector: Some(instance_selector(cache)),
        ..Default::default()
    };
    let mut constraints = cache.pod.topology_spread_constraints.clone();
    if constraints.is_empty() {
        constraints.push(spread("topology.kubernetes.io/zone", "ScheduleAnyway"));
    }
    if !state.volumes_share_a_node() && constraints.iter().all(|theirs| theirs.topology_key != NODE) {
        // A control plane's node, which takes none of these pods, must not count as one that has too few.
        let node_taints_policy = Some("Honor".into());
        constraints.push(TopologySpreadConstraint { node_taints_policy, ..spread(NODE, "DoNotSchedule") });
    }
    constraints
}

pub fn instance_affinity(cache: &ValidCache, state: &ClusterState<'_>) -> Affinity {
    let mut affinity = cache.pod.affinity.clone().unwrap_or_default();
    // The scheduler ignores all of a pod's preferred spread constraints on nodes that have no zone.
    let apart = WeightedPodAffinityTerm { weight: 100, pod_affinity_term: node_of_an_instance(cache) };
    affinity.pod_anti_affinity.get_or_insert(PodAntiAffinity {
        preferred_during_scheduling_ignored_during_execution: Some(vec![apart]),
        ..Default::default()
    });
    let not_on = |node: &str| NodeSelectorRequirement {
        key: "metadata.name".into(),
        operator: "NotIn".into(),
        values: Some(vec![node.into()]),
    };
    let rules: Vec<_> = state.nodes_to_keep_free().into_iter().map(not_on).collect();
    if !rules.is_empty() {
        let preference = NodeSelectorTerm { match_fields: Some(rules), match_expressions: None };
        let nodes = affinity.node_affinity.get_or_insert_default();
        let preferred = nodes.preferred_during_scheduling_ignored_during_execution.get_or_insert_default();
        preferred.push(PreferredSchedulingTerm { weight: 100, preference });
    }
    affinity
}

pub fn drill_affinity(cache: &ValidCache, target: &Target) -> Option<Affinity> {
    let node_affinity = cache.pod.affinity.clone().and_then(|affinity| affinity.node_affinity);
    // A lone instance's claim may be one that only one node can mount at a time.
    let shares_a_claim = matches!(target.location, Location::Claim { .. }) && cache.settings.replication.instances == 1;
    let pod_affinity = shares_a_claim.then(|| PodAffinity {
        required_during_scheduling_ignored_during_execution: Some(vec![node_of_an_instance(cache)]),
        ..Default::default()
    });
    non_empty(Affinity { node_affinity, pod_affinity, pod_anti_affinity: None })
}

fn node_of_an_instance(cache: &ValidCache) -> PodAffinityTerm {
    PodAffinityTerm { topology_key: NODE.into(), label_selector: Some(instance_selector(cache)), ..Default::default() }
}

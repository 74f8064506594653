//! What the objects depend on, beyond the spec.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1::PersistentVolumeClaim;

use crate::controllers::cache::observe::{DataClaim, Instance};

/// It has no `Debug`, so that it cannot reach a log.
pub struct Credentials {
    /// Empty if the cache has none.
    pub password: String,
    pub token: String,
}

#[derive(Default)]
pub struct ClusterState<'a> {
    /// The operator's own.
    pub image: &'a str,
    /// How many pods there are to be for now.
    pub replicas: u32,
    pub instances: &'a [Instance],
    /// Those of the instances, and those that earlier ones have left.
    pub claims: &'a [DataClaim],
    /// The running StatefulSet's, which cannot be edited.
    pub claim_template: Option<&'a PersistentVolumeClaim>,
    /// The group of the volumes, where the platform assigns the ids.
    pub assigned_group: Option<i64>,
    pub has_lease: bool,
}

impl ClusterState<'_> {
    /// Whether two of the pods that are to run last ran on one node.
    pub(super) fn volumes_share_a_node(&self) -> bool {
        let node_of = |claim: &DataClaim| {
            let instance = self.instances.iter().find(|instance| instance.ordinal() == claim.ordinal());
            claim.node().or_else(|| instance?.node()).map(str::to_owned)
        };
        let mut nodes = BTreeSet::new();
        let mut needed = self.claims.iter().filter(|claim| claim.ordinal() < self.replicas).filter_map(node_of);
        !needed.all(|node| nodes.insert(node))
    }

    /// While a pod is yet to get its volume: the nodes of the volumes whose pods have not been placed again.
    pub(super) fn nodes_to_keep_free(&self) -> Vec<&str> {
        let needed: Vec<_> = self.claims.iter().filter(|claim| claim.ordinal() < self.replicas).collect();
        let is_placed = |ordinal| self.instances.iter().any(|it| it.ordinal() == ordinal && it.node().is_some());
        let has_new_volume = needed.iter().filter_map(|claim| claim.node()).count() < self.replicas as usize;
        needed
            .into_iter()
            .filter(|claim| has_new_volume && !is_placed(claim.ordinal()))
            .filter_map(DataClaim::node)
            .collect()
    }
}

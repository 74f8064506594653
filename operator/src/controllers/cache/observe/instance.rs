//! One of a cache's pods, with what its sidecar says.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Pod, PodCondition};
use kube::ResourceExt;
use perdure_api::contract::client::SidecarError;
use perdure_api::contract::control::{ServerState, Status};
use perdure_api::contract::role::{PRIMARY, PodRole, ROLE_LABEL, RoleState};

#[derive(Clone)]
pub struct Instance {
    ordinal: u32,
    pod: Arc<Pod>,
    /// `None` if there was no address to ask.
    sidecar: Option<Result<Status, SidecarError>>,
    lost_node: Option<LostNode>,
}

/// It may yet come back. Only a person knows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LostNode {
    NotReady(String),
    Deleted(String),
}

impl LostNode {
    pub fn describe(&self) -> String {
        match self {
            Self::NotReady(node) => format!("its node {node} is not ready"),
            Self::Deleted(node) => format!("its node {node} no longer exists"),
        }
    }
}

/// The instance that says that it takes writes. The answers are moments apart, so two may; the later term is right.
pub fn primary(instances: &[Instance]) -> Option<&Instance> {
    instances.iter().filter(|instance| instance.is_primary()).max_by_key(|instance| instance.role().map(|r| r.term))
}

impl Instance {
    pub fn new(ordinal: u32, pod: Arc<Pod>, sidecar: Option<Result<Status, SidecarError>>) -> Self {
        Self { ordinal, pod, sidecar, lost_node: None }
    }

    pub fn ordinal(&self) -> u32 {
        self.ordinal
    }

    pub fn pod(&self) -> &Pod {
        &self.pod
    }

    pub fn name(&self) -> &str {
        self.pod.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn node(&self) -> Option<&str> {
        self.pod.spec.as_ref()?.node_name.as_deref()
    }

    pub fn lost_node(&self) -> Option<&LostNode> {
        self.lost_node.as_ref()
    }

    pub fn set_lost_node(&mut self, node: Option<LostNode>) {
        self.lost_node = node;
    }

    /// Nothing waits for such a pod, where going on without it is safe.
    pub fn is_lost(&self) -> bool {
        self.lost_node.is_some()
    }

    /// Whether its StatefulSet was deleted, so that it is about to go, and may not know the present token. Our copy of
    /// `set` can lag, but is then older than the pod.
    pub fn is_leftover(&self, set: Option<&StatefulSet>) -> bool {
        let Some(owner) = self.pod.owner_references().iter().find(|owner| owner.controller == Some(true)) else {
            return false;
        };
        set.is_none_or(|set| {
            set.uid().as_ref() != Some(&owner.uid) && self.pod.creation_timestamp() <= set.creation_timestamp()
        })
    }

    /// Whether its sidecar could be called, whatever came of it.
    pub fn has_endpoint(&self) -> bool {
        self.sidecar.is_some()
    }

    pub fn sidecar_error(&self) -> Option<&SidecarError> {
        self.sidecar.as_ref()?.as_ref().err()
    }

    pub fn status(&self) -> Option<&Status> {
        self.sidecar.as_ref()?.as_ref().ok()
    }

    pub fn role(&self) -> Option<&RoleState> {
        Some(&self.status()?.role)
    }

    pub fn is_primary(&self) -> bool {
        self.role().is_some_and(RoleState::is_primary)
    }

    /// By its sidecar's last word to the API server.
    pub fn is_labelled_primary(&self) -> bool {
        self.pod.labels().get(ROLE_LABEL).is_some_and(|role| role == PRIMARY)
    }

    pub fn is_serving(&self) -> bool {
        self.status().is_some_and(|status| status.server == ServerState::Serving)
    }

    pub fn is_terminating(&self) -> bool {
        self.pod.metadata.deletion_timestamp.is_some()
    }

    /// By the kubelet's word.
    pub fn is_ready(&self) -> bool {
        self.condition("Ready").is_some_and(|ready| ready.status == "True")
    }

    /// By the kubelet's word: to the sidecar, a server in a long command looks the same as none. A container that still
    /// waits for its config is running, but has not started.
    pub fn runs_a_server(&self) -> bool {
        let containers = self.pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten());
        let mut servers = containers.filter(|container| container.name == perdure_api::contract::pod::SERVER_CONTAINER);
        servers.any(|server| server.started == Some(true))
            || self.status().is_some_and(|status| status.server != ServerState::Down)
    }

    /// Whether it could take over from `primary`. Both are asked, because the primary's view of a pod that was just
    /// replaced may still be of the old one.
    pub fn keeps_up_with(&self, primary: &Instance) -> bool {
        let listed = primary.role().is_some_and(|role| role.in_sync.iter().any(|name| name == self.name()));
        let agrees = self.role().is_some_and(|role| role.role == PodRole::Replica && role.has_vote);
        listed && agrees && self.is_ready() && !self.is_terminating()
    }

    pub fn condition(&self, kind: &str) -> Option<&PodCondition> {
        self.pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
    }
}

#[cfg(test)]
impl Instance {
    pub fn pod_mut(&mut self) -> &mut Pod {
        Arc::make_mut(&mut self.pod)
    }

    pub fn sidecar_mut(&mut self) -> &mut Option<Result<Status, SidecarError>> {
        &mut self.sidecar
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::conditions::time;
    use crate::controllers::cache::fixtures::{Scene, at};

    #[test]
    fn a_pod_is_left_over_once_its_set_is_gone_but_not_while_it_is_an_orphan() {
        let mut scene = Scene::running("{}");
        (scene.set.metadata.uid, scene.set.metadata.creation_timestamp) =
            (Some("new".into()), Some(time(at("09:00:00"))));
        for (owner, created, is_leftover) in [
            (Some("old"), "08:00:00", true),
            (None, "08:00:00", false),
            (Some("new"), "08:00:00", false),
            (Some("newer"), "10:00:00", false),
        ] {
            let owners =
                owner.map(|uid| json!([{"apiVersion": "", "kind": "", "name": "", "uid": uid, "controller": true}]));
            scene.pod(0).metadata =
                serde_json::from_value(json!({"ownerReferences": owners, "creationTimestamp": at(created)})).unwrap();
            assert_eq!(scene.instances[0].is_leftover(Some(&scene.set)), is_leftover, "{owner:?}");
            assert_eq!(scene.instances[0].is_leftover(None), owner.is_some(), "{owner:?}");
        }
    }
}

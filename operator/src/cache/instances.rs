//! A cache's pods, each with what its sidecar says.

use std::sync::Arc;

use futures::future::join_all;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{Pod, PodCondition};
use kube::ResourceExt;
use perdure_api::contract::control::{ServerState, Status};
use perdure_api::contract::role::{MAX_INSTANCES, PRIMARY, PodRole, ROLE_LABEL, RoleState};

use super::nodes::{self, LostNode};
use crate::context::Context;
use crate::names;
use crate::sidecar::{Endpoint, SidecarError};

#[derive(Clone)]
pub struct Instance {
    pub ordinal: u32,
    pub pod: Arc<Pod>,
    /// `None` if there was no address to ask.
    pub sidecar: Option<Result<Status, SidecarError>>,
    pub lost_node: Option<LostNode>,
}

/// The pods that exist, by their ordinals.
pub async fn observe(namespace: &str, cache: &str, context: &Context) -> Vec<Instance> {
    let pods =
        (0..MAX_INSTANCES).filter_map(|n| Some((n, context.watched.pods.get(namespace, &names::pod(cache, n))?)));
    join_all(pods.map(|(ordinal, pod)| ask(ordinal, pod, context))).await
}

async fn ask(ordinal: u32, pod: Arc<Pod>, context: &Context) -> Instance {
    let sidecar = match Endpoint::of(&context.watched, &pod) {
        Some(endpoint) => Some(context.sidecars.status(&endpoint).await),
        None => None,
    };
    let mut instance = Instance { ordinal, pod, sidecar, lost_node: None };
    instance.lost_node = nodes::lost(&instance, context).await;
    instance
}

/// The instance that says that it takes writes. The answers are moments apart, so two may; the later term is right.
pub fn primary(instances: &[Instance]) -> Option<&Instance> {
    instances.iter().filter(|instance| instance.is_primary()).max_by_key(|instance| instance.role().map(|r| r.term))
}

impl Instance {
    pub fn name(&self) -> &str {
        self.pod.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn node(&self) -> Option<&str> {
        self.pod.spec.as_ref()?.node_name.as_deref()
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

    pub fn is_ending(&self) -> bool {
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
        listed && agrees && self.is_ready() && !self.is_ending()
    }

    pub fn condition(&self, kind: &str) -> Option<&PodCondition> {
        self.pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::fixtures::{Scene, at};
    use crate::conditions::time;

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

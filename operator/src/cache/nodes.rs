//! Finds out whether a pod that does not answer has lost its node.

use k8s_openapi::api::core::v1::Node;
use kube::{Api, ResourceExt};

use super::claims;
use super::instances::Instance;
use crate::context::Context;
use crate::names;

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

/// The node that the pod is on or, if no node will have it, the one on which it last used its volume.
pub async fn lost(instance: &Instance, context: &Context) -> Option<LostNode> {
    if instance.status().is_some() {
        return None;
    }
    let name = match instance.node() {
        Some(node) => node.to_owned(),
        None => {
            instance.condition("PodScheduled").filter(|scheduled| scheduled.status == "False")?;
            let claim = claims::of_pod(&instance.pod.namespace()?, instance.name(), context).await?;
            claim.annotations().get(names::NODE_ANNOTATION)?.clone()
        }
    };
    match Api::<Node>::all(context.client.clone()).get_opt(&name).await {
        Ok(Some(node)) => (!is_ready(&node)).then_some(LostNode::NotReady(name)),
        Ok(None) => Some(LostNode::Deleted(name)),
        // An operator for one namespace may not read nodes.
        Err(_) => is_abandoned(instance).then_some(LostNode::NotReady(name)),
    }
}

fn is_ready(node: &Node) -> bool {
    let mut conditions = node.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}

/// A kubelet takes both conditions back. The controller that finds a node silent takes only Ready.
fn is_abandoned(instance: &Instance) -> bool {
    let has_gates = instance.pod.spec.as_ref().is_some_and(|spec| spec.readiness_gates.is_some());
    !instance.is_ready() && !has_gates && instance.condition("ContainersReady").is_some_and(|it| it.status == "True")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::fixtures::Scene;
    use super::*;

    #[test]
    fn without_the_node_a_pod_tells_who_found_it_unready() {
        for (ready, containers, abandoned) in
            [("True", "True", false), ("False", "False", false), ("False", "True", true)]
        {
            let mut scene = Scene::running("{}");
            let conditions =
                json!([{"type": "Ready", "status": ready}, {"type": "ContainersReady", "status": containers}]);
            scene.pod(0).status = serde_json::from_value(json!({"conditions": conditions})).unwrap();
            assert_eq!(is_abandoned(&scene.instances[0]), abandoned, "{ready} {containers}");
        }
    }
}

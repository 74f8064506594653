//! Finds a cache's pods, asks their sidecars, and finds out whether one that does not answer has lost its node.

use std::sync::Arc;

use futures::future::join_all;
use k8s_openapi::api::core::v1::{Node, Pod};
use kube::ResourceExt;
use perdure_api::contract::role::MAX_INSTANCES;

use super::claims;
use super::instance::{Instance, LostNode};
use crate::context::Context;
use crate::names;
use crate::sidecar::endpoint_of;

/// The pods that exist, by their ordinals.
pub async fn instances(namespace: &str, cache: &str, context: &Context) -> Vec<Instance> {
    let pods =
        (0..MAX_INSTANCES).filter_map(|n| Some((n, context.informers().pods.get(namespace, &names::pod(cache, n))?)));
    join_all(pods.map(|(ordinal, pod)| ask(ordinal, pod, context))).await
}

async fn ask(ordinal: u32, pod: Arc<Pod>, context: &Context) -> Instance {
    let sidecar = match endpoint_of(context.informers(), &pod) {
        Some(endpoint) => Some(context.sidecars().status(&endpoint).await),
        None => None,
    };
    let mut instance = Instance::new(ordinal, pod, sidecar);
    instance.set_lost_node(lost_node(&instance, context).await);
    instance
}

/// The node that the pod is on or, if no node will have it, the one on which it last used its volume.
async fn lost_node(instance: &Instance, context: &Context) -> Option<LostNode> {
    if instance.status().is_some() {
        return None;
    }
    let name = match instance.node() {
        Some(node) => node.to_owned(),
        None => {
            instance.condition("PodScheduled").filter(|scheduled| scheduled.status == "False")?;
            let claim = claims::of_pod(&instance.pod().namespace()?, instance.name(), context).await?;
            claim.annotations().get(names::NODE_ANNOTATION)?.clone()
        }
    };
    match context.cluster_api::<Node>().get_opt(&name).await {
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
    let has_gates = instance.pod().spec.as_ref().is_some_and(|spec| spec.readiness_gates.is_some());
    !instance.is_ready() && !has_gates && instance.condition("ContainersReady").is_some_and(|it| it.status == "True")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::Scene;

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

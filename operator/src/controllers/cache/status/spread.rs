//! The Spread condition: the cache goes on without any one of its nodes.

use crate::conditions::Verdict;
use crate::controllers::cache::observation::Observation;

/// `None` for a lone instance.
pub fn verdict(seen: &Observation<'_>) -> Option<Verdict> {
    let wanted = seen.valid?.settings.replication.instances;
    if wanted == 1 {
        return None;
    }
    if let Some(claim) = seen.single_node_target {
        let message = format!(
            "every pod mounts the claim {claim}, which is not ReadWriteMany, so they can run only on one node; use a \
             claim that is, or a bucket"
        );
        return Some(Verdict::no("SharedClaim", message));
    }
    let pods = || seen.instances.iter().filter(|instance| instance.ordinal() < wanted);
    // One of two goes on without the other.
    let spare = ((wanted as usize - 1) / 2).max(1);
    for node in pods().filter_map(|instance| instance.node()) {
        let there: Vec<_> = pods().filter(|it| it.node() == Some(node)).map(|it| it.name()).collect();
        if there.len() > spare {
            let message = format!("{} share the node {node}, and the cache cannot do without them", there.join(", "));
            return Some(Verdict::no("SharedNode", message));
        }
    }
    Some(match pods().filter(|instance| instance.node().is_some()).count() == wanted as usize {
        true => Verdict::yes("SeparateNodes", "the cache goes on without any one of its nodes"),
        false => Verdict::unknown("Scheduling", "not every pod has a node"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controllers::cache::fixtures::Scene;

    fn reason(nodes: &[&str]) -> Option<String> {
        let mut scene = Scene::running(&format!("{{instances: {}}}", nodes.len()));
        for (index, node) in nodes.iter().enumerate() {
            scene.pod(index).spec.as_mut().unwrap().node_name = Some(node.to_string()).filter(|it| !it.is_empty());
        }
        verdict(&scene.seen()).map(|verdict| verdict.reason().to_owned())
    }

    #[test]
    fn no_node_may_hold_more_pods_than_the_cache_can_spare() {
        for (nodes, expected) in [
            (&["a"][..], None),
            (&["a", "b"], Some("SeparateNodes")),
            (&["a", "a"], Some("SharedNode")),
            (&["a", "b", "c"], Some("SeparateNodes")),
            (&["a", "b", "a"], Some("SharedNode")),
            (&["a", "b", ""], Some("Scheduling")),
            (&["a", "a", "b", "c"], Some("SharedNode")),
            (&["a", "a", "b", "b", "c"], Some("SeparateNodes")),
        ] {
            assert_eq!(reason(nodes).as_deref(), expected, "{nodes:?}");
        }
    }

    #[test]
    fn a_claim_for_one_node_is_named() {
        let mut scene = Scene::running("{instances: 3}");
        scene.single_node_target = Some("backups");
        let verdict = verdict(&scene.seen()).unwrap();
        assert!(verdict.holds() == Some(false) && verdict.message().contains("claim backups"), "{verdict:?}");
    }
}

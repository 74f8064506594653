//! What to say of a pod that has lost its node.

use perdure_api::contract::role::replace_command;

use crate::conditions::Verdict;
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::{Instance, LostNode};

pub const NODE_LOST: &str = "NodeLost";

/// The node, and the way out.
pub fn verdict(seen: &Observation<'_>, instance: &Instance) -> Option<Verdict> {
    let (node, cache) = (instance.lost_node()?.describe(), &seen.valid?.settings.cache);
    let command = replace_command(&cache.namespace, &cache.name, instance.name());
    let advice = if seen.primary().is_some() {
        format!("If the node is gone for good, run: {command}")
    } else {
        let moving =
            instance.node().map(|node| format!("If it is gone and the volume is not, delete the Node {node}. "));
        let moving = moving.filter(|_| matches!(instance.lost_node(), Some(LostNode::NotReady(_)))).unwrap_or_default();
        format!("{moving}If the volume is gone for good, give up the writes that only it has with: {command} --force")
    };
    Some(Verdict::no(NODE_LOST, format!("{node}. {advice}")))
}

/// Puts the lost nodes before a message that they explain.
pub fn explain(seen: &Observation<'_>, verdict: Verdict) -> Verdict {
    let lost = seen.instances.iter().filter_map(|it| Some(format!("{}: {}; ", it.name(), it.lost_node()?.describe())));
    Verdict::no(verdict.reason(), lost.collect::<String>() + verdict.message())
}

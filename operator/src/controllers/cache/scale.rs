//! How many pods the StatefulSet is to have now, which trails `spec.instances` while that is not safe yet.

use k8s_openapi::api::apps::v1::StatefulSet;
use perdure_api::ValidCache;
use perdure_api::contract::role::{PodRole, RoleState};

use super::observe::{Instance, primary};
use crate::names;

pub fn replicas(cache: &ValidCache, set: Option<&StatefulSet>, instances: &[Instance]) -> u32 {
    let wanted = cache.settings.replication.instances;
    // There is no set for a moment when it is made anew for a larger volume.
    let running =
        instances.iter().filter(|instance| !instance.is_terminating()).map(|instance| instance.ordinal() + 1).max();
    let current = set.and_then(|set| set.spec.as_ref()?.replicas).map(i32::unsigned_abs).or(running).unwrap_or(wanted);
    // Where no volume is known to have the newest data, those that earlier instances have left are looked at too.
    let waiting = instances.iter().filter_map(|instance| instance.role()?.waiting.as_ref());
    let awaited = waiting.flat_map(|waiting| &waiting.unheard).map(|ordinal| ordinal + 1).max().unwrap_or(0);
    if current > wanted && surplus_has_left(cache, instances) { wanted } else { wanted.max(current).max(awaited) }
}

/// The primary must have the current spec: under an older one, it might be about to admit the very pods that go. And
/// those must have heard of it, so that their volumes never pass for a member's.
fn surplus_has_left(cache: &ValidCache, instances: &[Instance]) -> bool {
    let settings = &cache.settings;
    let kept: Vec<_> = (0..settings.replication.instances).map(|n| names::pod(&settings.cache.name, n)).collect();
    let Some(primary) = primary(instances).filter(|primary| kept.iter().any(|name| name == primary.name())) else {
        return false;
    };
    let informed = primary.status().is_some_and(|status| status.applied_generation == Some(settings.generation));
    let names_only_kept = |role: &RoleState| role.members.iter().all(|name| kept.contains(name));
    informed
        && primary.role().is_some_and(|role| role.role == PodRole::Sole || !role.members.is_empty())
        && instances.iter().filter_map(Instance::role).all(names_only_kept)
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::role::Waiting;

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, valid};

    fn replicas_of(scene: &Scene) -> u32 {
        replicas(&scene.valid, Some(&scene.set), &scene.instances)
    }

    #[test]
    fn pods_go_only_once_they_have_left_the_voting_set() {
        let mut scene = Scene::running("{instances: 5}");
        scene.valid = valid("{instances: 3}");
        assert_eq!(replicas_of(&scene), 5);
        assert_eq!(replicas(&scene.valid, None, &scene.instances), 5, "the set is being made anew");
        scene.role(0).members.truncate(4);
        assert_eq!(replicas_of(&scene), 5);
        (0..4).for_each(|index| scene.role(index).members.truncate(3));
        assert_eq!(replicas_of(&scene), 5, "the last pod has not heard of it");
        scene.role(4).members.truncate(3);
        assert_eq!(replicas_of(&scene), 3);
        scene.status(0).applied_generation = Some(0);
        assert_eq!(replicas_of(&scene), 5);
        *scene.instances[0].sidecar_mut() = None;
        assert_eq!(replicas_of(&scene), 5);
    }

    #[test]
    fn retained_claims_get_their_pods_when_a_sidecar_waits_for_them() {
        let mut scene = Scene::running("{}");
        scene.stop_server(0);
        assert_eq!(replicas_of(&scene), 1);
        scene.role(0).waiting = Some(Waiting { unheard: vec![1, 2], ..Waiting::default() });
        assert_eq!(replicas_of(&scene), 3);
    }
}

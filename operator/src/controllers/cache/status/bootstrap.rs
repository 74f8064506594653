//! The Bootstrapped condition: the data comes from the backup, the time or the cache that the spec names.

use perdure_api::contract::pod::CACHE_LABEL;
use perdure_api::status::BOOTSTRAPPED;

use crate::conditions::{Verdict, find};
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::Instance;

/// `None` unless the spec names more than the cache's own latest.
pub fn verdict(seen: &Observation<'_>) -> Option<Verdict> {
    let settings = &seen.valid?.settings;
    let (choice, name) = (settings.chosen_restore()?, &settings.cache.name);
    let applied = format!("bootstrap.restore ({choice}) has been applied, and is not applied again");
    // Only the pod that restored knows of it, and the status remembers when that pod's volume has gone.
    let is_applied = seen.statuses().any(|status| status.applied_restore.as_ref() == Some(&choice))
        || find(&seen.previous.conditions, BOOTSTRAPPED).is_some_and(|stored| stored.message == applied);
    Some(if is_applied {
        Verdict::yes("Applied", applied)
    } else if seen.previous.has_held_data || seen.primary().is_some_and(Instance::is_serving) {
        let message = format!(
            "bootstrap.restore ({choice}) was not applied, because the cache has data. `kubectl perdure restore {name}` \
             restores into a new cache. To replace this one's data, delete the cache and its claims (-l \
             {CACHE_LABEL}={name}), and apply it again"
        );
        Verdict::no("NotApplied", message)
    } else {
        Verdict::unknown("Pending", "the cache has not started yet")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controllers::cache::fixtures::Scene;

    fn spec(restore: &str) -> String {
        let backup = "backup: {targets: [{name: a, continuous: {}, volume: {claimName: b}}]}";
        format!("{{{backup}, bootstrap: {{restore: {{target: a{restore}}}}}}}")
    }

    #[test]
    fn a_time_that_was_not_restored_is_never_passed_over_in_silence() {
        let holds = |scene: &mut Scene| find(&scene.report().conditions, BOOTSTRAPPED).map(|it| it.status.clone());
        let mut scene = Scene::running(&spec(""));
        assert_eq!(holds(&mut scene), None);
        let mut scene = scene.edited(&spec(", time: '2026-12-21T09:00:00Z'"));
        assert_eq!(holds(&mut scene).as_deref(), Some("False"));
        scene.status(0).applied_restore = scene.valid.settings.chosen_restore();
        assert_eq!(holds(&mut scene).as_deref(), Some("True"));
        scene.status(0).applied_restore = None;
        assert_eq!(holds(&mut scene).as_deref(), Some("True"));
        assert_eq!(holds(&mut scene.edited(&spec(", time: '2026-12-21T08:00:00Z'"))).as_deref(), Some("False"));
    }
}

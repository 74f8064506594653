//! A cache's status, as a pure function of what one pass saw.
//!
//! Every change of it is a write to the API server, so figures that drift are left out while all is well, and are
//! rounded coarsely otherwise.

mod backups;
mod bootstrap;
mod durable;
mod events;
mod history;
mod instances;
mod memory;
mod nodes;
mod pod;
mod ready;
mod spread;
mod volumes;

use perdure_api::status::{
    BACKUPS_CURRENT, BOOTSTRAPPED, CacheStatus, DURABLE, READY, RECONCILING, REPLICATED, SPREAD, STALLED,
    VOLUMES_READY, WITHIN_MEMORY,
};

pub use self::events::events;
use super::observation::Observation;
use super::observe::Instance;
use super::restart::UPGRADE_HELD;

/// The reasons for not being Ready that only a person can end. A missing Secret may be on its way.
const STALLS: [&str; 8] = [
    "DataCorrupt",
    "DataMissing",
    "InvalidPassword",
    "InvalidSpec",
    "MemoryLimitTooLow",
    "NameTaken",
    "SettingsRejected",
    UPGRADE_HELD,
];

pub fn build(seen: &Observation<'_>) -> CacheStatus {
    let previous = seen.previous;
    let targets = backups::targets(seen);
    let ready = ready::verdict(seen);
    let is_ready = ready.holds() == Some(true);
    let progress = if STALLS.contains(&ready.reason()) { STALLED } else { RECONCILING };
    let verdicts = [
        (READY, Some(ready.clone())),
        (DURABLE, Some(durable::verdict(seen))),
        (BACKUPS_CURRENT, Some(backups::verdict(seen, &targets))),
        (VOLUMES_READY, Some(volumes::verdict(seen))),
        (WITHIN_MEMORY, Some(memory::verdict(seen))),
        (REPLICATED, seen.is_replicated().then(|| instances::replicated(seen))),
        (SPREAD, spread::verdict(seen)),
        (BOOTSTRAPPED, bootstrap::verdict(seen)),
        (progress, (!is_ready).then_some(ready.into_true())),
    ];
    let conditions = verdicts.into_iter().filter_map(|(kind, verdict)| {
        Some(verdict?.into_condition(kind, seen.generation, &previous.conditions, seen.now))
    });
    let lone = seen.instances.first().filter(|_| !seen.is_replicated());
    let instances = instances::describe(seen);
    CacheStatus {
        observed_generation: seen.generation,
        conditions: conditions.collect(),
        primary: seen.primary().or(lone).or_else(|| ready::silent_primary(seen)).map(|it| it.name().to_owned()),
        rolled_out_generation: if is_ready && !seen.paused { seen.generation } else { previous.rolled_out_generation },
        ready_instances: instances.iter().filter(|instance| instance.ready).count().try_into().ok(),
        instances,
        last_promotion: history::last_promotion(seen),
        last_restore: history::last_restore(seen),
        import: history::import(seen),
        has_held_data: previous.has_held_data || seen.primary().is_some_and(Instance::is_serving),
        persistence: seen.valid.map(|valid| durable::mode(&valid.settings.persistence)),
        last_backup_time: targets.iter().filter_map(|target| target.last_backup_time.clone()).max(),
        targets,
    }
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::backups::{BackupSummary, Shipping, TargetState, Window};
    use serde_json::json;

    use super::*;
    use crate::conditions::find;
    use crate::controllers::cache::fixtures::{Scene, at};

    #[test]
    fn a_stored_status_is_reproduced_exactly_while_nothing_changes() {
        let target =
            "{name: near, schedule: '@hourly', continuous: {}, drill: {schedule: '@daily'}, volume: {claimName: b}}";
        let mut scene = Scene::running(&format!("{{instances: 3, backup: {{targets: [{target}]}}}}"));
        let mut pass = |now: &str, lag_bytes| {
            scene.now = at(now);
            scene.role(1).lag_bytes = lag_bytes;
            scene.status(0).targets = vec![TargetState {
                name: "near".into(),
                last_backup: Some(BackupSummary { id: "b1".into(), time: at("09:00:00.123"), bytes: 9 }),
                next_run: Some(at("10:00:00")),
                windows: vec![Window { from: at("09:00:00.123"), to: at(now) }],
                shipping: Some(Shipping { archived_until: Some(at(now)), ..Shipping::default() }),
                ..TargetState::default()
            }];
            let status = scene.report();
            scene.previous = serde_json::from_value(json!(status)).unwrap();
            (status, scene.previous.clone())
        };
        let (first, stored) = pass("09:30:00.5", 0);
        assert!(first.conditions.iter().all(|c| c.status == "True" && c.observed_generation == Some(1)), "{first:?}");
        assert_eq!(events(&CacheStatus::default(), &first).len(), 5);
        assert_eq!(
            (first.primary.as_deref(), first.ready_instances, first.has_held_data),
            (Some("carts-0"), Some(3), true)
        );
        let (later, _) = pass("09:45:00.7", 512);
        assert_eq!(later, stored);
        assert!(events(&stored, &later).is_empty());
    }

    #[test]
    fn kstatus_can_tell_progress_from_a_stall() {
        let mut scene = Scene::running("{}");
        let abnormal = |scene: &mut Scene| {
            let conditions = scene.report().conditions;
            [RECONCILING, STALLED].map(|kind| find(&conditions, kind).map(|condition| condition.status.clone()))
        };
        assert_eq!(abnormal(&mut scene), [None, None]);
        scene.status(0).applied_generation = None;
        assert_eq!(abnormal(&mut scene), [Some("True".into()), None]);
        scene.status(0).settings_error = Some("unknown option".into());
        assert_eq!(abnormal(&mut scene), [None, Some("True".into())]);
    }

    #[test]
    fn a_cache_has_held_data_from_when_it_first_serves_and_for_good() {
        let mut scene = Scene::running("{}");
        scene.stop_server(0);
        assert!(!scene.report().has_held_data);
        scene.instances = Scene::running("{}").instances;
        assert!(scene.report().has_held_data);
        scene.instances.clear();
        scene.report();
        assert!(scene.report().has_held_data);
    }
}

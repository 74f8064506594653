//! What the sidecars remember of promotions, restores and the import. The status keeps it when they are gone.

use perdure_api::contract::backups::RestoreCause;
use perdure_api::contract::role::{Cause, ImportPhase};
use perdure_api::status::{ImportStatus, PromotionStatus, RestoreStatus};

use crate::conditions::{shorten, time};
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::Instance;

pub fn last_promotion(seen: &Observation<'_>) -> Option<PromotionStatus> {
    let reported = seen.primary().and_then(Instance::role).and_then(|role| role.last_promotion.as_ref());
    let described = reported.and_then(|promotion| {
        let cause = match promotion.cause {
            Cause::Founding => return None,
            Cause::Switchover => "Switchover",
            Cause::Forced => "Forced",
            Cause::Failover | Cause::Unknown => "Failover",
        };
        Some(PromotionStatus {
            time: promotion.time.map(time),
            from: promotion.from.clone(),
            to: promotion.to.clone(),
            cause: cause.into(),
            lossless: promotion.lossless,
            lost_bytes: promotion.lost_bytes.try_into().ok().filter(|bytes| *bytes > 0),
        })
    });
    described.or_else(|| seen.previous.last_promotion.clone())
}

pub fn last_restore(seen: &Observation<'_>) -> Option<RestoreStatus> {
    let reported = seen.statuses().filter_map(|status| status.restore_report.as_ref()).map(|report| RestoreStatus {
        time: time(report.finished),
        cause: if report.cause == RestoreCause::Bootstrap { "Bootstrap" } else { "VolumeLost" }.into(),
        target: report.source.as_ref().map(|source| source.target.clone()),
        backup: report.source.as_ref().map(|source| source.backup.id.clone()),
        as_of: report.source.as_ref().map(|source| time(source.as_of)),
        message: shorten(&report.message),
    });
    seen.previous.last_restore.clone().into_iter().chain(reported).max_by_key(|restore| restore.time.0)
}

pub fn import(seen: &Observation<'_>) -> Option<ImportStatus> {
    let mut states = seen.instances.iter().filter_map(|instance| instance.role()?.import.as_ref());
    let reported = states.next().map(|state| ImportStatus {
        phase: match state.phase {
            ImportPhase::Connecting | ImportPhase::Unknown => "Connecting",
            ImportPhase::Syncing => "Syncing",
            ImportPhase::Following => "Following",
            ImportPhase::Done => "Done",
        }
        .into(),
        lag_bytes: state.lag_bytes.and_then(|bytes| bytes.try_into().ok()),
        error: state.error.as_deref().map(shorten),
    });
    // A lag that is no longer reported must not be taken for the present one.
    let done = seen.previous.import.clone().filter(|import| import.phase == "Done");
    reported.or(done).filter(|_| seen.valid.is_none_or(|cache| cache.settings.import.is_some()))
}

#[cfg(test)]
mod tests {
    use kube::runtime::events::EventType;
    use perdure_api::contract::backups::RestoreReport;
    use perdure_api::contract::role::{Promotion, SetAside};

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, at};
    use crate::controllers::cache::status::events;

    fn warnings(scene: &mut Scene) -> Vec<String> {
        let before = scene.previous.clone();
        let warnings = events(&before, &scene.report()).into_iter().filter(|event| event.type_ == EventType::Warning);
        warnings.map(|event| format!("{}: {}", event.reason, event.note)).collect()
    }

    #[test]
    fn what_a_failover_lost_is_told_once_and_kept() {
        let mut scene = Scene::running("{instances: 3}");
        assert!(warnings(&mut scene).is_empty());
        scene.lead(1);
        let (from, to, time) = (Some("carts-0".into()), "carts-1".into(), Some(at("09:29:00.5")));
        scene.role(1).last_promotion =
            Some(Promotion { from, to, time, cause: Cause::Failover, lossless: false, lost_bytes: 70 });
        scene.role(0).set_aside = Some(SetAside { bytes: 99, file: "diverged-1".into() });
        assert_eq!(
            warnings(&mut scene),
            [
                "Failover: carts-1 took over from carts-0; at least 70 bytes of acknowledged writes were lost",
                "WritesSetAside: carts-0: 99 bytes of writes that the primary lacked are in diverged-1",
            ]
        );
        assert!(warnings(&mut scene).is_empty());
        scene.instances.clear();
        assert_eq!(scene.report().last_promotion.unwrap().lost_bytes, Some(70));
    }

    #[test]
    fn a_lost_volume_is_a_warning() {
        let mut scene = Scene::running("{}");
        let (finished, message) = (at("09:29:00.5"), "there was no backup".into());
        scene.status(0).restore_report =
            Some(RestoreReport { finished, cause: RestoreCause::VolumeLost, source: None, message });
        assert_eq!(warnings(&mut scene), ["StartedEmpty: there was no backup"]);
        assert!(warnings(&mut scene).is_empty());
    }
}

//! The events that a change of status deserves.

use kube::runtime::events::EventType;
use perdure_api::status::{
    CacheStatus, PromotionStatus, RECONCILING, RestoreStatus, STALLED, VOLUMES_READY, WITHIN_MEMORY,
};

use crate::conditions::find;

/// The reasons of conditions that call for someone's attention.
const WARNINGS: &[&str] = &[
    "ApplyFailed",
    "ArchiveLagging",
    "BackupFailed",
    "BackupOverdue",
    "DataCorrupt",
    "DataMissing",
    "Degraded",
    "ElectionBlocked",
    "ImportFailed",
    "InvalidPassword",
    "InvalidSpec",
    "Killed",
    "LoadFailed",
    "MemoryLimitTooLow",
    "MissingReference",
    "NameTaken",
    "NodeLost",
    "NotApplied",
    "OOMKilled",
    "PersistenceFailing",
    "PersistenceOff",
    "PodFailing",
    "PodRefused",
    "ResizeFailed",
    "RestoreFailed",
    "SettingsRejected",
    "SharedClaim",
    "SharedNode",
    "SidecarUnreachable",
    "Unschedulable",
    "UpgradeHeld",
    "VolumeFull",
    "VolumeTooSmall",
];
/// The steps on the way that take long enough to be told.
const STEPS: [&str; 3] = ["Importing", "Resizing", "Restoring"];

#[derive(Debug)]
pub struct StatusEvent {
    pub type_: EventType,
    pub reason: String,
    pub note: String,
}

fn event(good: bool, reason: &str, note: String) -> StatusEvent {
    StatusEvent { type_: if good { EventType::Normal } else { EventType::Warning }, reason: reason.into(), note }
}

pub fn events(before: &CacheStatus, after: &CacheStatus) -> Vec<StatusEvent> {
    let mut events = of_conditions(before, after);
    events.extend(after.last_restore.as_ref().filter(|_| after.last_restore != before.last_restore).map(of_restore));
    events.extend(
        after.last_promotion.as_ref().filter(|_| after.last_promotion != before.last_promotion).map(of_promotion),
    );
    for target in &after.targets {
        let known = before.targets.iter().find(|old| old.name == target.name).and_then(|old| old.last_drill.as_ref());
        if let Some(drill) = target.last_drill.as_ref().filter(|drill| known.is_none_or(|old| old.job != drill.job)) {
            let reason = if drill.passed { "DrillPassed" } else { "DrillFailed" };
            events.push(event(drill.passed, reason, format!("{}: {}", target.name, drill.message)));
        }
    }
    for instance in &after.instances {
        let is_known =
            before.instances.iter().any(|old| old.name == instance.name && old.set_aside == instance.set_aside);
        if let Some(writes) = instance.set_aside.as_ref().filter(|_| !is_known) {
            events.push(event(false, "WritesSetAside", format!("{}: {writes}", instance.name)));
        }
    }
    events
}

/// For those whose new reason is good or is a warning. That there is room is reported only once there was none.
fn of_conditions(before: &CacheStatus, after: &CacheStatus) -> Vec<StatusEvent> {
    let own = after.conditions.iter().filter(|condition| ![RECONCILING, STALLED].contains(&condition.type_.as_str()));
    let events = own.filter_map(|condition| {
        let (old, reason) = (find(&before.conditions, &condition.type_), condition.reason.as_str());
        let recovered = ![VOLUMES_READY, WITHIN_MEMORY].contains(&condition.type_.as_str())
            || old.is_some_and(|old| old.status == "False");
        let good = STEPS.contains(&reason) || condition.status == "True" && recovered;
        let is_reported = old.is_none_or(|old| old.reason != reason) && (good || WARNINGS.contains(&reason));
        is_reported.then(|| event(good, reason, condition.message.clone()))
    });
    events.collect()
}

fn of_restore(restore: &RestoreStatus) -> StatusEvent {
    let reason = if restore.backup.is_some() { "Restored" } else { "StartedEmpty" };
    event(restore.cause == "Bootstrap", reason, restore.message.clone())
}

fn of_promotion(promotion: &PromotionStatus) -> StatusEvent {
    let from = promotion.from.as_ref().map(|from| format!(" from {from}")).unwrap_or_default();
    let loss = match (promotion.lossless, promotion.lost_bytes) {
        (true, _) => "no acknowledged write was lost".to_owned(),
        (false, Some(bytes)) => format!("at least {bytes} bytes of acknowledged writes were lost"),
        (false, None) => {
            "the last acknowledged writes may be lost; the old primary sets them aside if it returns".to_owned()
        }
    };
    let planned = promotion.cause == "Switchover" && promotion.lossless;
    event(planned, &promotion.cause, format!("{} took over{from}; {loss}", promotion.to))
}

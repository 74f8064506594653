//! All that `status` knows, from the operator's status and from the sidecars' answers, which are fresher.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::ResourceExt;
use perdure_api::PersistentCache;
use perdure_api::contract::control::{PersistenceHealth, RestoreState, Status, TargetState};
use perdure_api::status::{CacheStatus, RECONCILING, STALLED, TargetStatus};
use serde::Serialize;

use super::losses::Losses;
use crate::cluster::{Instance, primary};
use crate::output::display::size;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Overview {
    /// The name, the namespace and the mode are absent under `perdure run`.
    pub name: Option<String>,
    pub namespace: Option<String>,
    pub persistence: Option<String>,
    pub time: Timestamp,
    pub primary: Option<String>,
    pub conditions: Vec<Condition>,
    pub instances: Vec<Instance>,
    pub targets: Vec<Target>,
    pub would_lose: Losses,
    pub problems: Vec<String>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Target {
    pub name: String,
    /// It is a claim, which may go with the cluster.
    pub in_cluster: bool,
    /// Its last use failed, so what it was seen to hold may be gone.
    pub is_failing: bool,
    pub last_backup: Option<Timestamp>,
    pub next_backup: Option<Timestamp>,
    pub archived_until: Option<Timestamp>,
    pub last_drill: Option<Drill>,
    pub errors: Vec<String>,
    pub note: Option<String>,
}

#[derive(Serialize)]
pub struct Drill {
    pub time: Timestamp,
    pub passed: bool,
    pub message: String,
}

impl Overview {
    pub fn new(object: Option<&PersistentCache>, instances: Vec<Instance>, time: Timestamp) -> Self {
        let status = object.and_then(|object| object.status.clone()).unwrap_or_default();
        let targets = targets(object, &status, &instances);
        let mut problems = object.map(|object| problems_of_cache(object, &status)).unwrap_or_default();
        let of_targets =
            targets.iter().flat_map(|it| it.errors.iter().map(|error| (format!("Target {}", it.name), error.clone())));
        let of_pods =
            instances.iter().flat_map(|it| problems_of_pod(it).into_iter().map(|text| (it.name.clone(), text)));
        for (subject, text) in of_pods.chain(of_targets) {
            // A condition often quotes the sidecar.
            if !problems
                .iter()
                .any(|known| known.contains(&text) && known.contains(subject.trim_start_matches("Target ")))
            {
                problems.push(format!("{subject}: {text}"));
            }
        }
        Self {
            name: object.map(ResourceExt::name_any),
            namespace: object.and_then(ResourceExt::namespace),
            persistence: status.persistence,
            time,
            primary: primary(&instances).map(|primary| primary.name.clone()),
            conditions: status.conditions,
            would_lose: Losses::judge(&instances, &targets, time),
            instances,
            targets,
            problems,
        }
    }
}

fn targets(object: Option<&PersistentCache>, status: &CacheStatus, instances: &[Instance]) -> Vec<Target> {
    let states = || instances.iter().flat_map(|instance| &instance.sidecar).flat_map(|status| &status.targets);
    let declared: Vec<_> = match object {
        Some(object) => {
            let targets = object.spec.backup.iter().flat_map(|backup| &backup.targets);
            targets.map(|target| (target.name.clone(), target.volume.is_some())).collect()
        }
        None => states().map(|state| (state.name.clone(), false)).collect(),
    };
    let merge = |(name, in_cluster): (String, bool)| {
        let stored = status.targets.iter().find(|state| state.name == name).cloned().unwrap_or_default();
        let live: Vec<_> = states().filter(|state| state.name == name).collect();
        Target { name, in_cluster, ..target(stored, &live) }
    };
    declared.into_iter().map(merge).collect()
}

fn target(stored: TargetStatus, live: &[&TargetState]) -> Target {
    // What the operator remembers counts only if no pod answers. Names begin with a sequence number.
    let last_backup = match live.iter().filter_map(|state| state.last_backup.as_ref()).max_by_key(|it| &it.id) {
        None if live.is_empty() => stored.last_backup_time.map(|time| time.0),
        newest => newest.map(|backup| backup.time),
    };
    let shipping = || live.iter().filter_map(|state| state.shipping.as_ref());
    let of_job = stored.last_drill.map(|it| Drill { time: it.time.0, passed: it.passed, message: it.message });
    let last_drill = of_job.or_else(|| {
        let report = live.iter().find_map(|state| state.last_drill.clone())?;
        Some(Drill { time: report.finished, passed: report.passed, message: report.error.unwrap_or(report.summary) })
    });
    let failed_drill = last_drill.iter().filter(|drill| !drill.passed).map(|drill| drill.message.clone());
    let of_pods = live.iter().flat_map(|it| [&it.error, &it.upkeep_error, &it.heartbeat_error]).flatten().cloned();
    let is_failing = live.iter().any(|it| it.error.is_some())
        || shipping().any(|it| it.error.is_some())
        || (live.is_empty() && stored.error.is_some());
    let shipped = match live.is_empty() {
        true => stored.restorable.last().and_then(|window| Some(window.to.as_ref()?.0)),
        false => shipping().filter_map(|it| it.archived_until).max(),
    };
    let of_pods = of_pods.chain(live.iter().filter_map(|state| state.sharing()));
    let stale = [stored.error, stored.warning].into_iter().flatten().filter(|_| live.is_empty());
    Target {
        is_failing,
        last_backup,
        next_backup: live.iter().find_map(|state| state.next_run).or(stored.next_backup_time.map(|time| time.0)),
        // Log is of no use without a backup.
        archived_until: shipped.filter(|_| last_backup.is_some()),
        errors: of_pods.chain(shipping().filter_map(|it| it.error.clone())).chain(stale).chain(failed_drill).collect(),
        note: live.iter().find_map(|state| state.note()).map(str::to_owned).or(stored.note),
        last_drill,
        ..Target::default()
    }
}

fn problems_of_cache(object: &PersistentCache, status: &CacheStatus) -> Vec<String> {
    let is_seen = status.observed_generation == object.metadata.generation;
    let unseen = (!is_seen).then(|| "The operator has not seen the current spec; is it running?".to_owned());
    let unmet = (status.conditions.iter())
        .filter(|it| it.status != "True" && ![RECONCILING, STALLED].contains(&it.type_.as_str()))
        .map(|it| format!("{} is {} ({}): {}", it.type_, it.status.to_lowercase(), it.reason, it.message));
    unseen.into_iter().chain(unmet).collect()
}

fn problems_of_pod(instance: &Instance) -> Vec<String> {
    let Some(status @ Status { load_failure, settings_error, .. }) = &instance.sidecar else {
        return instance.error.iter().cloned().collect();
    };
    let role = status.role.clone();
    let problems = [
        load_failure.as_ref().map(|failure| format!("{} {}", failure.message, failure.advice)),
        settings_error.clone(),
        if let Some(PersistenceHealth::Failing { error }) = &status.persistence { Some(error.clone()) } else { None },
        if let Some(RestoreState::Failed { error }) = &status.restore { Some(error.clone()) } else { None },
        status.disk.filter(|disk| disk.full).map(|_| "its volume is full".to_owned()),
        status.rewrite.as_ref().filter(|state| state.waiting.is_some()).map(|state| state.message.clone()),
        role.waiting.map(|waiting| waiting.reason),
        role.set_aside.map(|it| format!("{} of writes that a failover dropped are in {}", size(it.bytes), it.file)),
        role.error,
    ];
    problems.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
    use perdure_api::contract::backups::{BackupSummary, Shipping};

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    /// How far the log is said to be shipped, and what is said to be lost with the cluster.
    fn judge(stored: TargetStatus, live: Option<TargetState>) -> (Option<Timestamp>, String) {
        let merged = Target { name: "o".into(), ..target(stored, &live.iter().collect::<Vec<_>>()) };
        (merged.archived_until, Losses::judge(&[], &[merged], at(1000)).cluster)
    }

    fn shipping(backup: Option<i64>, until: Option<i64>, error: Option<&str>) -> Option<TargetState> {
        Some(TargetState {
            last_backup: backup.map(|time| BackupSummary { id: "1".into(), time: at(time), bytes: 1 }),
            shipping: Some(Shipping {
                archived_until: until.map(at),
                error: error.map(Into::into),
                ..Default::default()
            }),
            ..TargetState::default()
        })
    }

    #[test]
    fn a_target_has_only_what_it_was_seen_to_hold() {
        let nothing = (None, "Everything: there is no backup.".to_owned());
        let behind = TargetStatus { archive_behind_since: Some(Time(at(987))), ..TargetStatus::default() };
        assert_eq!(judge(behind.clone(), shipping(None, None, Some("NoSuchBucket"))), nothing, "a misspelt bucket");
        assert_eq!(judge(behind.clone(), None), nothing, "the same, with no pod to ask");

        let remembered = TargetStatus { last_backup_time: Some(Time(at(400))), ..behind };
        assert_eq!(judge(remembered.clone(), shipping(None, Some(999), None)), nothing, "its backups were deleted");
        assert_eq!(judge(remembered, None), (None, "The writes of the last 10 min: target o has the rest.".into()));

        let (_, failing) = judge(TargetStatus::default(), shipping(Some(400), Some(990), Some("refused")));
        assert_eq!(failing, "The writes of the last 10 s, or more: target o had the rest, but is failing now.");
        let (_, misdated) = judge(TargetStatus::default(), shipping(Some(90_000), None, None));
        assert_eq!(misdated, "Not known: the newest data on target o is dated in the future.");
    }
}

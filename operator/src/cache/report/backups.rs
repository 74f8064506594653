//! The state of the targets, and the BackupsCurrent condition. It goes by our own clock, so it needs no live pod.

use jiff::{SignedDuration, Timestamp};
use perdure_api::Schedule;
use perdure_api::status::TargetStatus;

use super::Observation;
use crate::conditions::{Verdict, shorten, time};

/// How long a scheduled backup may take before it counts as missed, unless the next one is due sooner.
const ALLOWANCE: SignedDuration = SignedDuration::from_hours(1);

/// What the sidecar says of each target, or else what it last said.
pub fn targets(seen: &Observation<'_>, previous: &[TargetStatus]) -> Vec<TargetStatus> {
    let Some(cache) = seen.valid else { return previous.to_vec() };
    let describe = |name: &String| {
        let Some(state) = seen.status().and_then(|status| status.targets.iter().find(|state| state.name == *name))
        else {
            let known = previous.iter().find(|target| target.name == *name).cloned();
            return known.unwrap_or(TargetStatus { name: name.clone(), ..TargetStatus::default() });
        };
        TargetStatus {
            name: name.clone(),
            last_backup: state.last_backup.as_ref().map(|backup| backup.id.clone()),
            last_backup_time: state.last_backup.as_ref().map(|backup| time(backup.time)),
            next_backup_time: state.next_run.map(time),
            error: state.error.as_deref().map(shorten),
        }
    };
    cache.settings.targets.iter().map(|target| describe(&target.name)).collect()
}

/// `states` is what [`targets`] returned.
pub fn verdict(seen: &Observation<'_>, states: &[TargetStatus]) -> Verdict {
    let Some(cache) = seen.valid else { return Verdict::unknown("NoReport", "the spec is not valid") };
    if states.is_empty() {
        return Verdict::no("NoTargets", "spec.backup.targets is empty, so the data has no copy outside its volume");
    }
    let failed = states.iter().filter_map(|state| Some(format!("{}: {}", state.name, state.error.as_ref()?)));
    let overdue = cache.settings.targets.iter().zip(states).filter_map(|(target, state)| {
        let due = missed_run(target.schedule.as_ref()?, state.last_backup_time.as_ref()?.0, seen.now)?;
        Some(format!("{}: the backup due at {due} was not made", state.name))
    });
    let empty = states.iter().filter(|state| state.last_backup.is_none());
    let empty = empty.map(|state| format!("{}: it holds no backup yet", state.name));
    let faults: [(_, Vec<_>); 3] =
        [("BackupFailed", failed.collect()), ("BackupOverdue", overdue.collect()), ("NoBackupYet", empty.collect())];
    match faults.into_iter().find(|(_, messages)| !messages.is_empty()) {
        Some((reason, messages)) => Verdict::no(reason, messages.join("; ")),
        None => Verdict::yes("BackedUp", "every target holds a backup, and none has missed its schedule"),
    }
}

fn missed_run(schedule: &Schedule, last_backup: Timestamp, now: Timestamp) -> Option<Timestamp> {
    let due = schedule.next_after(last_backup)?;
    let deadline = schedule.next_after(due)?.min(due.checked_add(ALLOWANCE).ok()?);
    (now > deadline).then_some(due)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::fixtures::{at, valid};

    fn reason_with_no_pod(schedule: &str, stored: TargetStatus, now: &str) -> String {
        let cache = valid(&format!("{{backup: {{targets: [{{name: a, {schedule} volume: {{claimName: b}}}}]}}}}"));
        let seen = Observation { valid: Some(&cache), blocked: None, pod: None, sidecar: None, now: at(now) };
        verdict(&seen, &targets(&seen, &[TargetStatus { name: "a".into(), ..stored }])).reason
    }

    #[test]
    fn backups_become_overdue_by_the_operators_clock() {
        let last_backup_time = Some(time(at("01:00:02")));
        let stored = || TargetStatus {
            last_backup: Some("b1".into()),
            last_backup_time: last_backup_time.clone(),
            ..TargetStatus::default()
        };
        for (schedule, now, reason) in [
            ("schedule: '*/10 * * * *',", "01:19:00", "BackedUp"),
            ("schedule: '*/10 * * * *',", "01:21:00", "BackupOverdue"),
            ("schedule: '0 1,9 * * *',", "09:59:00", "BackedUp"),
            ("schedule: '0 1,9 * * *',", "10:01:00", "BackupOverdue"),
            ("", "23:00:00", "BackedUp"),
        ] {
            assert_eq!(reason_with_no_pod(schedule, stored(), now), reason, "{schedule} at {now}");
        }
        let failed = TargetStatus { error: Some("no bucket".into()), ..stored() };
        assert_eq!(reason_with_no_pod("", failed, "01:01:00"), "BackupFailed");
        assert_eq!(reason_with_no_pod("", TargetStatus::default(), "01:01:00"), "NoBackupYet");
    }
}

//! The state of the targets, and the BackupsCurrent condition. It goes by our own clock, so it needs no live pod.

use jiff::{SignedDuration, Timestamp};
use perdure_api::contract::backups::{TargetState, Window};
use perdure_api::contract::settings::Target;
use perdure_api::status::{RestorableWindow, TargetStatus};

use crate::conditions::{Verdict, coarse, shorten, time};
use crate::controllers::cache::drills;
use crate::controllers::cache::observation::Observation;

/// How long a scheduled backup may take before it counts as missed, unless the next one is due sooner.
const ALLOWANCE: SignedDuration = SignedDuration::from_hours(1);
/// What the archive may lag by, beyond two of its intervals, and still keep up; and before the condition turns false.
const LAG_IGNORED: SignedDuration = SignedDuration::from_secs(15);
const LAG_ALLOWED: SignedDuration = SignedDuration::from_mins(5);
/// By how much a pod's clock may be ahead of ours.
const SKEW: SignedDuration = SignedDuration::from_mins(5);

pub fn targets(seen: &Observation<'_>) -> Vec<TargetStatus> {
    let Some(cache) = seen.valid else { return seen.previous.targets.clone() };
    let describe = |target: &Target| {
        let stored = seen.previous.targets.iter().find(|stored| stored.name == target.name).cloned();
        let stored = stored.unwrap_or(TargetStatus { name: target.name.clone(), ..TargetStatus::default() });
        let states: Vec<_> = seen.statuses().flat_map(|it| &it.targets).filter(|it| it.name == target.name).collect();
        let behind_since = behind_since(target, &states, &stored, seen);
        let lag = behind_since.map_or(0, |since| seen.now.duration_since(since).as_secs().max(1).unsigned_abs());
        let known = match states.is_empty() {
            true => remembered(stored.clone()),
            false => reported(target, &states, behind_since.is_none()),
        };
        TargetStatus {
            archive_behind_since: behind_since.map(time),
            // A target without a backup lacks everything, which has no age.
            archive_lag_seconds: target.continuous.filter(|_| known.last_backup.is_some()).map(|_| coarse(lag)),
            last_drill: drills::last_result(target, stored.last_drill.as_ref(), seen),
            requested_drill: drills::served(cache, target, &stored, seen),
            next_drill_time: drills::next_time(cache, target, stored.next_drill_time.as_ref().map(|it| it.0), seen)
                .map(time),
            ..known
        }
    };
    cache.settings.targets.iter().map(describe).collect()
}

/// With no pod to ship the log, no window grows. It is known to have reached the last backup.
fn remembered(mut stored: TargetStatus) -> TargetStatus {
    for window in stored.restorable.iter_mut().filter(|window| window.to.is_none()) {
        window.to =
            Some(time(stored.last_backup_time.as_ref().map_or(window.from.0, |last| last.0.max(window.from.0))));
    }
    stored
}

/// Bases come from a replica and the log from the primary, so each pod knows a part first.
fn reported(target: &Target, states: &[&TargetState], keeps_up: bool) -> TargetStatus {
    // Names begin with a sequence number, which a wrong clock does not upset.
    let last_backup = states.iter().filter_map(|state| state.last_backup.as_ref()).max_by_key(|backup| &backup.id);
    let shipping = states.iter().find_map(|state| state.shipping.as_ref());
    let error = states.iter().find_map(|state| state.error.as_deref());
    let warning = states.iter().find_map(|state| state.upkeep_error.as_deref().or(state.heartbeat_error.as_deref()));
    let best_informed =
        states.iter().max_by_key(|state| (state.shipping.is_some(), state.windows.last().map(|it| it.to)));
    let mut restorable: Vec<_> = best_informed.iter().flat_map(|state| &state.windows).map(whole_seconds).collect();
    if let Some(newest) = restorable.last_mut().filter(|_| keeps_up && shipping.is_some_and(|it| it.error.is_none())) {
        newest.to = None;
    }
    TargetStatus {
        name: target.name.clone(),
        last_backup: last_backup.map(|backup| backup.id.clone()),
        last_backup_time: last_backup.map(|backup| time(backup.time)),
        next_backup_time: states.iter().filter_map(|state| state.next_run).min().map(time),
        error: error.or(shipping.and_then(|shipping| shipping.error.as_deref())).map(shorten),
        warning: warning.map(shorten),
        note: states.iter().find_map(|state| state.note()).map(str::to_owned),
        restorable: restorable.into_iter().filter(|it| it.to.as_ref().is_none_or(|to| it.from.0 <= to.0)).collect(),
        ..TargetStatus::default()
    }
}

/// Rounded inwards, so that both ends can be restored.
fn whole_seconds(window: &Window) -> RestorableWindow {
    let from = window.from.checked_add(SignedDuration::from_nanos(999_999_999)).unwrap_or(window.from);
    RestorableWindow { from: time(from), to: Some(time(window.to)) }
}

/// Without word from the pod that ships, the lag counts from when we first missed it.
fn behind_since(
    target: &Target,
    states: &[&TargetState],
    stored: &TargetStatus,
    seen: &Observation<'_>,
) -> Option<Timestamp> {
    let slack = slack(target)?;
    match states.iter().filter_map(|state| state.shipping.as_ref()?.archived_until).max() {
        Some(until) => (seen.now.duration_since(until) > slack + LAG_IGNORED).then_some(time(until).0),
        None => Some(stored.archive_behind_since.as_ref().map_or(time(seen.now).0, |since| since.0)),
    }
}

fn slack(target: &Target) -> Option<SignedDuration> {
    (target.continuous? * 2).try_into().ok()
}

/// `states` is what [`targets`] returned.
pub fn verdict(seen: &Observation<'_>, states: &[TargetStatus]) -> Verdict {
    let Some(cache) = seen.valid else { return Verdict::unknown("NoReport", "the spec is not valid") };
    if states.is_empty() {
        return Verdict::no("NoTargets", "spec.backup.targets is empty, so the data has no copy outside its volume");
    }
    let failed = states.iter().filter_map(|state| Some(format!("{}: {}", state.name, state.error.as_ref()?)));
    let overdue = cache.settings.targets.iter().zip(states).filter_map(|(target, state)| {
        let last = state.last_backup_time.as_ref()?.0;
        if last.duration_since(seen.now) > SKEW {
            return Some(format!("{}: its last backup is dated {last}, so a clock is or was wrong", state.name));
        }
        Some(format!("{}: the backup due at {} was not made", state.name, missed_run(target, last, seen.now)?))
    });
    let reports = seen.statuses().flat_map(|status| &status.targets);
    let shared = reports.filter_map(|state| Some(format!("{}: {}", state.name, state.sharing()?)));
    let empty = states.iter().filter(|state| state.last_backup.is_none());
    let empty = empty.map(|state| format!("{}: no backup has been seen there yet", state.name));
    let lagging = cache.settings.targets.iter().zip(states).filter_map(|(target, state)| {
        let since = state.archive_behind_since.as_ref()?.0;
        let message = format!("{}: the writes since {since} have not been shipped", state.name);
        (seen.now.duration_since(since) > slack(target)? + LAG_ALLOWED).then_some(message)
    });
    let unproven = states.iter().filter_map(|state| {
        let drill = state.last_drill.as_ref().filter(|drill| !drill.passed)?;
        Some(format!("{}: the last drill failed: {}", state.name, drill.message))
    });
    let faults: [(_, Vec<_>); 6] = [
        ("ArchiveShared", shared.collect()),
        ("BackupFailed", failed.collect()),
        ("BackupOverdue", overdue.collect()),
        ("NoBackupYet", empty.collect()),
        ("ArchiveLagging", lagging.collect()),
        ("DrillFailed", unproven.collect()),
    ];
    match faults.into_iter().find(|(_, messages)| !messages.is_empty()) {
        Some((reason, messages)) => Verdict::no(reason, messages.join("; ")),
        None => Verdict::yes("BackedUp", "every target holds a backup, and none has missed its schedule"),
    }
}

fn missed_run(target: &Target, last_backup: Timestamp, now: Timestamp) -> Option<Timestamp> {
    let due = target.next_backup_after(last_backup)?;
    let deadline = target.next_backup_after(due)?.min(due.checked_add(ALLOWANCE).ok()?);
    (now > deadline).then_some(due)
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::backups::{BackupSummary, Shipping};
    use perdure_api::status::BACKUPS_CURRENT;

    use super::*;
    use crate::conditions::find;
    use crate::controllers::cache::fixtures::{Scene, at};

    fn reason_with_no_pod(schedule: &str, stored: TargetStatus, now: &str) -> String {
        let mut scene =
            Scene::running(&format!("{{backup: {{targets: [{{name: a, {schedule} volume: {{claimName: b}}}}]}}}}"));
        (scene.instances, scene.now) = (Vec::new(), at(now));
        scene.previous.targets = vec![TargetStatus { name: "a".into(), ..stored }];
        verdict(&scene.seen(), &targets(&scene.seen())).reason().to_owned()
    }

    #[test]
    fn the_archive_lags_by_the_operators_clock() {
        let mut scene =
            Scene::running("{instances: 3, backup: {targets: [{name: a, continuous: {}, volume: {claimName: b}}]}}");
        let state = |id: &str, time| {
            let last_backup = Some(BackupSummary { id: id.into(), time: at(time), bytes: 9 });
            TargetState { name: "a".into(), last_backup, ..TargetState::default() }
        };
        let shipping = Some(Shipping { archived_until: Some(at("09:30:00")), ..Shipping::default() });
        let windows = vec![Window { from: at("08:00:00.2"), to: at("09:30:00") }];
        scene.status(0).targets = vec![TargetState { shipping, windows, ..state("1-older", "08:00:00.2") }];
        scene.status(1).targets = vec![state("2-newer", "09:00:00")];
        let pass = |scene: &mut Scene, now| {
            scene.now = at(now);
            let status = scene.report();
            let target = &status.targets[0];
            assert_eq!((target.last_backup.as_deref(), target.restorable[0].from.0), (Some("2-newer"), at("08:00:01")));
            let reason = find(&status.conditions, BACKUPS_CURRENT).unwrap().reason.clone();
            (target.archive_lag_seconds.unwrap(), target.restorable[0].to.is_some(), reason)
        };
        assert_eq!(pass(&mut scene, "09:30:05"), (0, false, "BackedUp".into()));
        assert_eq!(pass(&mut scene, "09:30:40"), (32, true, "BackedUp".into()));
        scene.instances.clear();
        assert_eq!(pass(&mut scene, "09:36:00"), (256, true, "ArchiveLagging".into()));
    }

    #[test]
    fn nothing_is_claimed_of_a_target_that_was_not_seen_to_hold_it() {
        let mut scene = Scene::running("{backup: {targets: [{name: a, continuous: {}, volume: {claimName: b}}]}}");
        let pass = |scene: &mut Scene, state: Option<TargetState>| {
            scene.now = at("09:30:01");
            scene.status(0).targets = state.into_iter().collect();
            let status = scene.report();
            let target = &status.targets[0];
            let reason = find(&status.conditions, BACKUPS_CURRENT).unwrap().reason.clone();
            (target.archive_lag_seconds, target.restorable.last().map(|it| it.to.as_ref().map(|to| to.0)), reason)
        };
        let shipping = |archived_until, error: Option<&str>| {
            Some(Shipping { archived_until, error: error.map(Into::into), ..Shipping::default() })
        };
        let misspelt =
            TargetState { name: "a".into(), shipping: shipping(None, Some("no bucket")), ..Default::default() };
        assert_eq!(pass(&mut scene, Some(misspelt.clone())), (None, None, "BackupFailed".into()));

        let well = TargetState {
            last_backup: Some(BackupSummary { id: "1".into(), time: at("09:00:00"), bytes: 9 }),
            windows: vec![Window { from: at("08:00:00"), to: at("09:30:00") }],
            shipping: shipping(Some(at("09:30:00")), None),
            ..misspelt
        };
        let failing = TargetState { shipping: shipping(Some(at("09:30:00")), Some("down")), ..well.clone() };
        assert_eq!(pass(&mut scene, Some(failing)).1, Some(Some(at("09:30:00"))));
        let shared = TargetState { other_writers: vec!["other".into()], ..well.clone() };
        assert_eq!(pass(&mut scene, Some(shared)).2, "ArchiveShared");
        assert_eq!(scene.report().targets[0].note, None);
        assert_eq!(pass(&mut scene, Some(TargetState { versioned: true, ..well.clone() })).2, "BackedUp");
        assert!(scene.report().targets[0].note.as_ref().is_some_and(|note| note.contains("the bucket is versioned")));
        assert_eq!(pass(&mut scene, Some(well)), (Some(0), Some(None), "BackedUp".into()));
        assert_eq!(pass(&mut scene, None).1, Some(Some(at("09:00:00"))), "no window grows without a pod");
    }

    #[test]
    fn a_target_without_a_schedule_owes_a_backup_a_day() {
        let last_backup_time = Some(time(at("01:00:00") - SignedDuration::from_hours(24)));
        let stored = TargetStatus { last_backup: Some("b1".into()), last_backup_time, ..TargetStatus::default() };
        assert_eq!(reason_with_no_pod("", stored.clone(), "01:59:00"), "BackedUp");
        assert_eq!(reason_with_no_pod("", stored.clone(), "02:01:00"), "BackupOverdue");
        assert_eq!(reason_with_no_pod("schedule: never,", stored, "02:01:00"), "BackedUp");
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
            ("", "00:30:00", "BackupOverdue"),
        ] {
            assert_eq!(reason_with_no_pod(schedule, stored(), now), reason, "{schedule} at {now}");
        }
        let failed = TargetStatus { error: Some("no bucket".into()), ..stored() };
        assert_eq!(reason_with_no_pod("", failed, "01:01:00"), "BackupFailed");
        assert_eq!(reason_with_no_pod("", TargetStatus::default(), "01:01:00"), "NoBackupYet");
    }
}

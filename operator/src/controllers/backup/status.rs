//! A `CacheBackup`'s status, as a pure function of what the primary's sidecar says.

use jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use perdure_api::CacheBackup;
use perdure_api::backup::{COMPLETE, CacheBackupStatus, FAILED, GONE, TargetResult, UNVERIFIED};
use perdure_api::contract::control::{BackupRun, Outcome, TargetRun, TargetState};
use perdure_api::status::{RECONCILING, STALLED};

use crate::conditions::{self, Verdict, is_true};

/// How long the cache or the target may be missing: the same `kubectl apply` may be about to create it.
const NOT_FOUND_GRACE: SignedDuration = SignedDuration::from_secs(10);

pub enum Progress {
    /// No such cache or target.
    Missing(String),
    Waiting(String),
    Started(BackupRun),
}

pub fn has_ended(status: &CacheBackupStatus) -> bool {
    let was_complete = conditions::find(&status.conditions, COMPLETE)
        .is_some_and(|it| it.status == "True" || [GONE, UNVERIFIED].contains(&it.reason.as_str()));
    was_complete || is_true(&status.conditions, FAILED)
}

/// Whether the targets still hold a backup. `None` while the primary cannot say, as when it restarts.
pub fn presence(results: &[TargetResult], declared: &[&str], states: &[TargetState]) -> Option<Verdict> {
    let holds = |result: &TargetResult| {
        let listed = states.iter().find(|state| state.name == result.name)?.backups.as_ref()?;
        Some(listed.contains(result.backup.as_ref()?))
    };
    let names = |is_meant: &dyn Fn(&TargetResult) -> bool| {
        let names: Vec<_> = results.iter().filter(|result| is_meant(result)).map(|it| it.name.as_str()).collect();
        Some(names.join(", ")).filter(|names| !names.is_empty())
    };
    if let Some(names) = names(&|result| holds(result) == Some(false)) {
        return Some(Verdict::no(GONE, format!("the backup is no longer on {names}")));
    }
    if let Some(names) = names(&|result| !declared.contains(&result.name.as_str())) {
        let message = format!("it was backed up to {names}, which cannot be checked: the cache or that target is gone");
        return Some(Verdict::unknown(UNVERIFIED, message));
    }
    let message = format!("backed up to {}", names(&|_| true)?);
    results.iter().all(|result| holds(result).is_some()).then(|| Verdict::yes("Complete", message))
}

pub fn from_progress(backup: &CacheBackup, progress: Progress, now: Timestamp) -> CacheBackupStatus {
    let overdue = backup.creation_timestamp().is_none_or(|created| now.duration_since(created.0) > NOT_FOUND_GRACE);
    let (mut complete, mut failed, mut targets) = (false, false, Vec::new());
    let (reason, message) = match progress {
        Progress::Missing(message) if overdue => {
            failed = true;
            ("NotFound", message)
        }
        Progress::Missing(message) | Progress::Waiting(message) => ("Pending", message),
        Progress::Started(run) => {
            targets = run.targets.iter().filter_map(result).collect();
            let errors: Vec<_> = targets
                .iter()
                .filter_map(|target| Some(format!("{}: {}", target.name, target.error.as_ref()?)))
                .collect();
            let names = run.targets.iter().map(|target| target.name.as_str()).collect::<Vec<_>>().join(", ");
            if targets.is_empty() || targets.len() < run.targets.len() {
                ("Running", format!("backing up to {names}"))
            } else if errors.is_empty() {
                complete = true;
                ("Complete", format!("backed up to {names}"))
            } else {
                failed = true;
                ("Failed", errors.join("; "))
            }
        }
    };
    let generation = backup.metadata.generation;
    let previous = backup.status.as_ref().map_or(&[][..], |status| &status.conditions);
    let conditions = [(COMPLETE, complete), (FAILED, failed)].map(|(kind, holds)| {
        let verdict = if holds { Verdict::yes(reason, &message) } else { Verdict::no(reason, &message) };
        verdict.into_condition(kind, generation, previous, now)
    });
    let mut conditions = Vec::from(conditions);
    if !complete {
        let kind = if failed { STALLED } else { RECONCILING };
        conditions.push(Verdict::yes(reason, &message).into_condition(kind, generation, previous, now));
    }
    CacheBackupStatus { observed_generation: generation, conditions, targets }
}

fn result(run: &TargetRun) -> Option<TargetResult> {
    let named = TargetResult { name: run.name.clone(), ..TargetResult::default() };
    match &run.outcome {
        Outcome::Running => None,
        Outcome::Failed { error } => Some(TargetResult { error: Some(conditions::shorten(error)), ..named }),
        Outcome::Complete { backup } => Some(TargetResult {
            backup: Some(backup.id.clone()),
            time: Some(conditions::time(backup.time)),
            bytes: backup.bytes.try_into().ok(),
            ..named
        }),
    }
}

#[cfg(test)]
mod tests {
    use perdure_api::backup::CacheBackupSpec;
    use perdure_api::contract::control::BackupSummary;

    use super::*;

    /// Whether it is complete, whether it has failed, and the message, at an age in seconds.
    fn judge(progress: Progress, age: i64) -> (bool, bool, String) {
        let mut backup =
            CacheBackup::new("once", CacheBackupSpec { cache: "carts".into(), target: None, keep_for: None });
        backup.metadata.creation_timestamp = Some(conditions::time(Timestamp::UNIX_EPOCH));
        let conditions =
            from_progress(&backup, progress, Timestamp::UNIX_EPOCH + SignedDuration::from_secs(age)).conditions;
        (is_true(&conditions, COMPLETE), is_true(&conditions, FAILED), conditions[0].message.clone())
    }

    fn run(near: Outcome, far: Outcome) -> Progress {
        let targets = [("near", near), ("far", far)].map(|(name, outcome)| TargetRun { name: name.into(), outcome });
        Progress::Started(BackupRun { targets: targets.into() })
    }

    #[test]
    fn a_backup_ends_only_when_every_target_has() {
        let done = || Outcome::Complete { backup: BackupSummary { id: "b".into(), time: Timestamp::MAX, bytes: 1 } };
        let broken = || Outcome::Failed { error: "no bucket".into() };
        assert!(matches!(judge(run(done(), Outcome::Running), 0), (false, false, _)));
        assert!(matches!(judge(run(broken(), Outcome::Running), 0), (false, false, _)));
        assert!(matches!(judge(run(done(), done()), 0), (true, false, _)));
        assert_eq!(judge(run(done(), broken()), 0), (false, true, "far: no bucket".into()));
        assert!(matches!(judge(Progress::Started(BackupRun::default()), 0), (false, false, _)));
    }

    #[test]
    fn a_backup_is_complete_only_while_every_target_holds_it() {
        let results = ["near", "far"].map(|name| TargetResult {
            name: name.into(),
            backup: Some("b".into()),
            ..TargetResult::default()
        });
        let judge = |declared: &[&str], far: Option<&str>| {
            let states = [("near", Some("b")), ("far", far)].map(|(name, held)| TargetState {
                name: name.into(),
                backups: held.map(|id| vec![id.to_owned()]),
                ..TargetState::default()
            });
            let verdict = presence(&results, declared, &states[..declared.len()])?;
            let conditions = vec![verdict.clone().into_condition(COMPLETE, None, &[], Timestamp::UNIX_EPOCH)];
            assert!(has_ended(&CacheBackupStatus { conditions, ..Default::default() }), "it is never taken again");
            Some((verdict.holds(), verdict.message().to_owned()))
        };
        assert_eq!(judge(&["near", "far"], Some("b")), Some((Some(true), "backed up to near, far".into())));
        assert_eq!(judge(&["near", "far"], Some("c")), Some((Some(false), "the backup is no longer on far".into())));
        assert_eq!(judge(&["near", "far"], None), None);
        assert!(matches!([judge(&["near"], None), judge(&[], None)], [Some((None, _)), Some((None, _))]));
    }

    #[test]
    fn a_missing_cache_fails_after_a_while_and_a_slow_one_never_does() {
        assert!(matches!(judge(Progress::Missing("typo".into()), 1), (false, false, _)));
        assert!(matches!(judge(Progress::Missing("typo".into()), 11), (false, true, _)));
        assert!(matches!(judge(Progress::Waiting("loading".into()), 9999), (false, false, _)));
    }
}

//! Drills: a Job for each target at the times of its `drill.schedule` and on request.
//!
//! The time of the next drill is kept in the status, and a Job's name is made from it. So no drill starts twice, and
//! one that falls due while the operator is down starts when it is back. The status remembers the last request likewise.

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::api::batch::v1::Job;
use kube::api::{DeleteParams, Patch, PatchParams};
use kube::runtime::events::EventType;
use perdure_api::contract::drill::{job_name, request_annotation};
use perdure_api::contract::settings::Target;
use perdure_api::status::{CacheStatus, DrillStatus, TargetStatus};
use perdure_api::{PersistentCache, ValidCache};

use super::blocked::Blocked;
use super::build::drill::job;
use super::observation::Observation;
use super::observe::Drill;
use super::references::assigned_group;
use crate::conditions::time;
use crate::context::Context;
use crate::names;

fn scheduled_job(cache: &ValidCache, target: &Target, due: Timestamp) -> String {
    job_name(&cache.settings.cache.name, &target.name, &due.to_string())
}

fn requested_job(cache: &ValidCache, target: &Target, seen: &Observation<'_>) -> Option<String> {
    let request = seen.annotations.get(&request_annotation(&target.name))?;
    Some(job_name(&cache.settings.cache.name, &target.name, request))
}

/// The Job of the last request that was served.
pub fn served(cache: &ValidCache, target: &Target, stored: &TargetStatus, seen: &Observation<'_>) -> Option<String> {
    let name = requested_job(cache, target, seen)?;
    if seen.drills.iter().any(|drill| drill.job == name) { Some(name) } else { stored.requested_drill.clone() }
}

/// The newest result, from the Jobs or from the status. Each is recorded once, because a Job's pod may go first.
pub fn last_result(target: &Target, stored: Option<&DrillStatus>, seen: &Observation<'_>) -> Option<DrillStatus> {
    if target.drill.is_none() && !seen.annotations.contains_key(&request_annotation(&target.name)) {
        return None;
    }
    let is_fresh = |drill: &&Drill| drill.target == target.name && stored.is_none_or(|stored| stored.job != drill.job);
    let fresh = seen.drills.iter().filter(is_fresh);
    fresh.filter_map(|drill| drill.result.as_ref()).chain(stored).max_by_key(|result| result.time.0).cloned()
}

/// The stored time stands until its Job exists, unless the schedule has changed.
pub fn next_time(
    cache: &ValidCache,
    target: &Target,
    stored: Option<Timestamp>,
    seen: &Observation<'_>,
) -> Option<Timestamp> {
    let schedule = target.drill.as_ref()?;
    let upcoming = schedule.next_after(seen.now)?;
    let stands = |due: &Timestamp| {
        let name = scheduled_job(cache, target, *due);
        let on_schedule = due.checked_sub(SignedDuration::from_secs(1)).ok().and_then(|t| schedule.next_after(t));
        on_schedule == Some(*due) && *due <= upcoming && !seen.drills.iter().any(|drill| drill.job == name)
    };
    Some(stored.filter(stands).unwrap_or(upcoming))
}

/// A drill waits for the target's first backup, and for the drill before it.
fn due<'a>(cache: &'a ValidCache, status: &CacheStatus, seen: &Observation<'_>) -> Vec<(&'a Target, String)> {
    let states = cache.settings.targets.iter().zip(&status.targets);
    let due = states.filter_map(|(target, state)| {
        let running = seen.drills.iter().any(|drill| drill.target == target.name && drill.result.is_none());
        let due = state.next_drill_time.as_ref().filter(|due| due.0 <= time(seen.now).0);
        let requested = requested_job(cache, target, seen).filter(|name| state.requested_drill.as_ref() != Some(name));
        let name = requested.or(due.map(|due| scheduled_job(cache, target, due.0)))?;
        (state.last_backup.is_some() && !running).then_some((target, name))
    });
    due.collect()
}

/// All but those that run, and each target's last, whose log may be wanted.
fn obsolete_jobs<'a>(status: &CacheStatus, drills: &'a [Drill]) -> Vec<&'a Drill> {
    let is_kept = |drill: &&Drill| {
        let is_drilled = |state: &&TargetStatus| state.next_drill_time.is_some() || state.requested_drill.is_some();
        let state = status.targets.iter().filter(is_drilled).find(|state| state.name == drill.target);
        state.is_some_and(|state| {
            drill.result.is_none() || state.last_drill.as_ref().is_some_and(|it| it.job == drill.job)
        })
    };
    drills.iter().filter(|drill| !is_kept(drill)).collect()
}

/// `status` has been stored.
pub async fn run(object: &PersistentCache, status: &CacheStatus, seen: &Observation<'_>, context: &Context) {
    let Some(cache) = seen.valid.filter(|_| !seen.paused) else { return };
    let api = context.api::<Job>(&cache.settings.cache.namespace);
    for (target, name) in due(cache, status, seen) {
        if let Err(blocked) = start(cache, target, &name, context).await {
            context.publish(object, EventType::Warning, "DrillNotStarted", &blocked.to_string()).await;
        }
    }
    for drill in obsolete_jobs(status, seen.drills) {
        if let Err(error) = api.delete(&drill.job, &DeleteParams::background()).await {
            tracing::debug!(job = drill.job, %error, "cannot delete a drill's Job");
        }
    }
}

async fn start(cache: &ValidCache, target: &Target, name: &str, context: &Context) -> Result<(), Blocked> {
    let job = job(cache, target, name, context.image(), assigned_group(cache, context).await?);
    let (api, params) = (context.api::<Job>(&cache.settings.cache.namespace), PatchParams::apply(names::MANAGER));
    let applied = api.patch(name, &params, &Patch::Apply(job)).await;
    applied.map(drop).map_err(|error| Blocked::api::<Job>("create", name, error))
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::control::{BackupSummary, TargetState};
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, at};
    use crate::controllers::cache::observe::jobs;

    fn spec(schedule: &str) -> String {
        format!("{{backup: {{targets: [{{name: a, drill: {{schedule: '{schedule}'}}, volume: {{claimName: b}}}}]}}}}")
    }

    /// One pass, which returns the Jobs to start.
    fn pass(scene: &mut Scene, now: &str) -> Vec<String> {
        scene.now = at(now);
        let status = scene.report();
        due(&scene.valid, &status, &scene.seen()).into_iter().map(|(_, name)| name).collect()
    }

    #[test]
    fn a_drill_starts_once_when_it_is_due_and_there_is_something_to_restore() {
        let mut scene = Scene::running(&spec("0 * * * *"));
        assert!(pass(&mut scene, "09:30:00").is_empty());
        assert!(pass(&mut scene, "10:00:01").is_empty(), "there is no backup");
        let last_backup = Some(BackupSummary { id: "b1".into(), time: at("10:05:00"), bytes: 9 });
        scene.status(0).targets = vec![TargetState { name: "a".into(), last_backup, ..TargetState::default() }];
        let [first] = pass(&mut scene, "10:06:00").try_into().unwrap();
        assert_eq!(pass(&mut scene, "10:06:01"), [first.as_str()], "our copy of the Jobs may lag");

        scene.drills.push(Drill { job: first.clone(), target: "a".into(), result: None });
        assert!(pass(&mut scene, "10:06:02").is_empty());
        assert!(pass(&mut scene, "11:00:01").is_empty(), "the first still runs");
        let result =
            |job: &str, end| DrillStatus { time: time(at(end)), passed: true, message: "".into(), job: job.into() };
        scene.drills[0].result = Some(result(&first, "11:10:00"));
        let [second] = pass(&mut scene, "11:10:01").try_into().unwrap();
        assert!(second != first && obsolete_jobs(&scene.previous, &scene.drills).is_empty());

        scene.drills.push(Drill { job: second.clone(), target: "a".into(), result: Some(result(&second, "11:20:00")) });
        assert!(pass(&mut scene, "11:20:01").is_empty());
        assert_eq!(
            obsolete_jobs(&scene.previous, &scene.drills).iter().map(|it| &it.job).collect::<Vec<_>>(),
            [&first]
        );

        let mut scene = scene.edited(&spec("*/5 * * * *"));
        pass(&mut scene, "11:21:00");
        assert_eq!(scene.previous.targets[0].next_drill_time, Some(time(at("11:25:00"))));
    }

    #[test]
    fn each_request_starts_one_drill_even_without_a_schedule() {
        let mut scene = Scene::running("{backup: {targets: [{name: a, volume: {claimName: b}}]}}");
        let last_backup = Some(BackupSummary { id: "b1".into(), time: at("09:00:00"), bytes: 9 });
        scene.status(0).targets = vec![TargetState { name: "a".into(), last_backup, ..TargetState::default() }];
        assert!(pass(&mut scene, "09:30:00").is_empty());
        scene.annotations.insert(request_annotation("a"), "first".into());
        let [job] = pass(&mut scene, "09:30:01").try_into().unwrap();
        let result = DrillStatus { time: time(at("09:31:00")), passed: false, message: "".into(), job: job.clone() };
        scene.drills.push(Drill { job, target: "a".into(), result: Some(result.clone()) });
        assert!(pass(&mut scene, "09:31:01").is_empty() && obsolete_jobs(&scene.previous, &scene.drills).is_empty());

        scene.drills.clear();
        assert!(pass(&mut scene, "09:32:00").is_empty(), "a request outlives its Job");
        assert_eq!(scene.previous.targets[0].last_drill, Some(result));
        scene.annotations.insert(request_annotation("a"), "second".into());
        assert_eq!(pass(&mut scene, "09:33:00"), [job_name("carts", "a", "second")]);
        scene.annotations.clear();
        assert!(pass(&mut scene, "09:34:00").is_empty() && scene.previous.targets[0].last_drill.is_none());
    }

    #[test]
    fn a_drill_ends_with_its_container_though_a_proxy_keeps_the_job_until_its_deadline() {
        let exit = json!({"terminated": {"exitCode": 0, "finishedAt": at("10:00:00")}});
        let containers = json!([{"name": "a-proxy", "state": {"running": {}}}, {"name": "drill", "state": exit}]);
        let pod = serde_json::from_value(json!({"status": {"containerStatuses": containers}})).unwrap();
        let passed = jobs::result(&Job::default(), Some(&pod)).unwrap();
        assert!(passed.passed);

        let mut scene = Scene::running(&spec("@daily"));
        let timed_out = DrillStatus { time: time(at("16:00:00")), passed: false, ..passed.clone() };
        scene.drills.push(Drill { job: passed.job.clone(), target: "a".into(), result: Some(timed_out) });
        assert_eq!(last_result(&scene.valid.settings.targets[0], Some(&passed), &scene.seen()), Some(passed));
    }
}

//! The Ready condition: the primary answers, and the current spec is in force. If not, the first thing in the way.
//!
//! A spec is in force once every instance has had it at the same time, but for those that have lost their nodes. Losing
//! a replica after that leaves the cache Ready, and shows in the Replicated condition.

use perdure_api::ValidCache;
use perdure_api::contract::control::RestoreState;
use perdure_api::contract::hold::HoldCause;
use perdure_api::contract::settings::Acknowledge;
use perdure_api::status::READY;

use super::nodes::{self, NODE_LOST};
use super::pod::{no_pod, restore_trouble, trouble};
use super::{history, instances};
use crate::conditions::{Verdict, find};
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::Instance;
use crate::controllers::cache::restart::{UPGRADE_HELD, awaits_upgrade, can_spare_a_pod, is_outdated, upgrade_is_held};

pub fn verdict(seen: &Observation<'_>) -> Verdict {
    if let Some(blocked) = seen.blocked {
        return Verdict::no(blocked.reason(), blocked.to_string());
    }
    let (Some(cache), Some(first)) = (seen.valid, seen.instances.first()) else {
        return if seen.paused {
            Verdict::no("Paused", "spec.paused is true, so no pod is made")
        } else {
            no_pod(seen)
        };
    };
    if awaits_upgrade(seen) {
        return upgrading(seen);
    }
    let outdated: Vec<_> =
        seen.instances.iter().filter(|it| !seen.paused && !it.is_lost() && is_outdated(it, cache)).collect();
    if !seen.is_replicated() && !first.is_lost() && (first.is_terminating() || !outdated.is_empty()) {
        return Verdict::no("Restarting", format!("the pod {} is being replaced", first.name()));
    }
    let Some(primary) = seen.primary().filter(|primary| primary.is_ready() && primary.is_serving()) else {
        return without_primary(seen);
    };
    if let Some(trouble) = trouble(seen, primary) {
        return seen.about(primary, trouble);
    }
    if seen.paused {
        return Verdict::yes("Paused", "the server accepts clients; edits wait for as long as spec.paused is true");
    }
    if !outdated.is_empty() {
        return rolling(seen, primary, &outdated);
    }
    let rolled_out = seen.is_replicated() && seen.previous.rolled_out_generation == seen.generation;
    let unfinished = if rolled_out { None } else { unfinished(seen, cache, primary) };
    unfinished.unwrap_or_else(|| serving(primary))
}

fn upgrading(seen: &Observation<'_>) -> Verdict {
    if upgrade_is_held(seen) {
        let message = "the pods serve on in an older version, since a restart without persistence would lose the data. \
                       Delete them when it may go, or turn persistence on and delete them once the data is saved";
        Verdict::no(UPGRADE_HELD, message)
    } else if seen.paused {
        Verdict::unknown("Paused", "the pods serve on in an older version, and are replaced when spec.paused is false")
    } else {
        Verdict::no("Restarting", "the pods are of an older version, and are being replaced")
    }
}

/// The pod that the kubelet and its own label vouch for, though our call to it was lost.
pub fn silent_primary<'a>(seen: &Observation<'a>) -> Option<&'a Instance> {
    seen.instances.iter().find(|instance| {
        // The others know better, if they have anything to say.
        let disowned = seen.instances.iter().filter_map(Instance::role).any(|other| {
            other.waiting.is_some() || other.primary.as_deref().is_some_and(|primary| primary != instance.name())
        });
        instance.sidecar_error().is_some()
            && instance.is_ready()
            && !instance.is_lost()
            && instance.is_labelled_primary()
            && !disowned
    })
}

fn without_primary(seen: &Observation<'_>) -> Verdict {
    if let Some(error) = silent_primary(seen).and_then(Instance::sidecar_error) {
        let stored = find(&seen.previous.conditions, READY);
        return match stored.filter(|ready| ready.status == "True" && ready.observed_generation == seen.generation) {
            Some(ready) => Verdict::yes(&ready.reason, &ready.message),
            None => Verdict::unknown("SidecarUnreachable", error.to_string()),
        };
    }
    let of_any = |find: &dyn Fn(&Instance) -> Option<Verdict>| {
        seen.instances.iter().find_map(|it| Some(seen.about(it, find(it)?)))
    };
    let restoring = of_any(&|instance| restore_trouble(instance.status()?));
    // While another pod answers, the election may yet end, and no volume need be given up.
    let is_electing = seen.is_replicated() && seen.statuses().next().is_some();
    let trouble = of_any(&|instance| trouble(seen, instance).filter(|_| !(is_electing && instance.is_lost())));
    let trouble = trouble.or_else(|| seen.refusal.map(|_| no_pod(seen)));
    let election = election(seen).map(|waiting| nodes::explain(seen, waiting));
    // Before the first election, pods that do not come up are the cause, and the wait only follows.
    let cause = if seen.previous.has_held_data { election.or(trouble) } else { trouble.or(election) };
    let held = hold(seen, |cause| cause != HoldCause::Election);
    held.or(restoring).or_else(|| importing(seen)).or(cause).unwrap_or_else(|| {
        match seen.primary().or(seen.instances.first()) {
            _ if seen.is_replicated() && seen.primary().is_none() && seen.previous.has_held_data => {
                nodes::explain(seen, Verdict::no("NoPrimary", "the pods are electing a primary"))
            }
            instance => {
                Verdict::no("Starting", format!("the pod {} is not ready yet", instance.map_or("", Instance::name)))
            }
        }
    })
}

/// Why the cache waits for a person, by the word of the first pod that says so.
fn hold(seen: &Observation<'_>, is_wanted: fn(HoldCause) -> bool) -> Option<Verdict> {
    let hold = seen.instances.iter().find_map(|it| it.role()?.hold.as_ref()).filter(|hold| is_wanted(hold.cause))?;
    let reason = match hold.cause {
        HoldCause::Election => "ElectionBlocked",
        HoldCause::Target => "RestoreFailed",
        HoldCause::Data => "DataMissing",
    };
    Some(Verdict::no(reason, hold.message(&seen.valid?.settings.cache)))
}

fn election(seen: &Observation<'_>) -> Option<Verdict> {
    let roles = seen.instances.iter().filter_map(Instance::role).filter(|role| role.waiting.is_some());
    let waiting = roles.max_by_key(|role| role.term).and_then(|role| role.waiting.as_ref());
    let reason = if seen.previous.has_held_data { "ElectionBlocked" } else { "Starting" };
    hold(seen, |cause| cause == HoldCause::Election).or(waiting.map(|waiting| Verdict::no(reason, &waiting.reason)))
}

fn importing(seen: &Observation<'_>) -> Option<Verdict> {
    let import = history::import(seen).filter(|import| import.phase != "Done")?;
    Some(match (import.error, import.phase.as_str()) {
        (Some(error), _) => Verdict::no("ImportFailed", error),
        (None, "Following") => Verdict::no(
            "Importing",
            "following the source; stop its writers, wait until status.import.lagBytes is 0, and set bootstrap.import.cutOver",
        ),
        (None, _) => Verdict::no("Importing", "copying the source's data"),
    })
}

fn rolling(seen: &Observation<'_>, primary: &Instance, outdated: &[&Instance]) -> Verdict {
    let mut lagging = instances::lagging_replicas(seen, primary);
    lagging.retain(|replica| replica.reason() != NODE_LOST || !can_spare_a_pod(seen, primary));
    let names = outdated.iter().map(|instance| instance.name()).collect::<Vec<_>>().join(", ");
    match lagging.into_iter().next() {
        Some(lost) if lost.reason() == NODE_LOST => Verdict::no(
            NODE_LOST,
            format!("restarting {names} now would stop the writes, so it waits. {}", lost.message()),
        ),
        Some(stuck) if ["PodFailing", "PodRefused", "Unschedulable"].contains(&stuck.reason()) => Verdict::no(
            stuck.reason(),
            format!("{}; until that is mended, {names} will not be restarted", stuck.message()),
        ),
        Some(awaited) => Verdict::no("Restarting", format!("{names} still to be replaced; {}", awaited.message())),
        None => Verdict::no("Restarting", format!("{names} still to be replaced, one at a time")),
    }
}

/// What the current spec still waits for.
fn unfinished(seen: &Observation<'_>, cache: &ValidCache, primary: &Instance) -> Option<Verdict> {
    let settings = &cache.settings;
    let wanted = settings.replication.instances;
    let unapplied = seen.instances.iter().filter(|instance| instance.ordinal() < wanted).find_map(|instance| {
        let status = instance.status().filter(|status| status.applied_generation != Some(settings.generation))?;
        Some(match &status.settings_error {
            Some(error) => seen.about(instance, Verdict::no("SettingsRejected", error)),
            None => Verdict::no("Applying", "the sidecar is applying the new settings"),
        })
    });
    let scaling = || {
        let role = primary.role();
        let members = role.map_or(1, |role| role.members.len().max(1));
        let waits = settings.replication.acknowledge == Acknowledge::Quorum && wanted > 1;
        let quorum = role.is_some_and(|role| role.quorum) == waits;
        let whole = [members, seen.pod_count(), seen.replicas as usize] == [wanted as usize; 3] && quorum;
        (!whole).then(|| Verdict::no("Scaling", format!("the voting set is changing to {wanted} instances")))
    };
    let (lost, lagging): (Vec<_>, Vec<_>) =
        instances::lagging_replicas(seen, primary).into_iter().partition(|replica| replica.reason() == NODE_LOST);
    // A pod that is to join the voting set cannot be done without, unless it is one of two, which is dropped when lost.
    let is_dropped = wanted == 2 && !lost.is_empty();
    let scaling = || scaling().filter(|_| !is_dropped).map(|scaling| lost.into_iter().next().unwrap_or(scaling));
    lagging.into_iter().next().or(unapplied).or_else(scaling)
}

fn serving(primary: &Instance) -> Verdict {
    let origin = match primary.status().and_then(|status| status.restore.as_ref()) {
        Some(RestoreState::Restored { backup }) => format!("; it was restored from the backup {}", backup.id),
        Some(RestoreState::StartedEmpty) => "; it started empty, because there was no backup to restore".to_owned(),
        _ => String::new(),
    };
    Verdict::yes("Serving", format!("the server accepts clients{origin}"))
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::client::SidecarError;
    use perdure_api::contract::control::{LoadFailure, ServerState, Status};
    use perdure_api::contract::hold::Hold;
    use perdure_api::contract::role::{ImportPhase, ImportState, PodRole, Waiting};
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, serving};

    /// The condition after one more pass.
    fn ready(scene: &mut Scene) -> Verdict {
        let verdict = verdict(&scene.seen());
        scene.report();
        verdict
    }

    #[test]
    fn a_ready_pod_is_not_enough() {
        let restoring = RestoreState::Running { bytes_done: 1, bytes_total: 0 };
        let load_failure = Some(LoadFailure { corrupt: true, ..LoadFailure::default() });
        for (status, reason) in [
            (serving(), "Serving"),
            (Status { applied_generation: Some(0), ..serving() }, "Applying"),
            (Status { settings_error: Some("bad".into()), ..serving() }, "SettingsRejected"),
            (Status { server: ServerState::Loading, ..serving() }, "Loading"),
            (Status { server: ServerState::Down, ..serving() }, "Starting"),
            (Status { server: ServerState::Down, load_failure, ..serving() }, "DataCorrupt"),
            (Status { restore: Some(restoring), ..serving() }, "Restoring"),
            (Status { restore: Some(RestoreState::Failed { error: "none".into() }), ..serving() }, "RestoreFailed"),
        ] {
            let mut scene = Scene::running("{}");
            *scene.status(0) = status;
            let verdict = ready(&mut scene);
            assert_eq!((verdict.reason(), verdict.holds()), (reason, Some(reason == "Serving")));
        }
        let mut larger = Scene::running("{}").edited("{resources: {limits: {memory: 1Gi}}}");
        assert_eq!(ready(&mut larger).reason(), "Restarting");
        larger.paused = true;
        assert_eq!(ready(&mut larger).holds(), Some(true));
    }

    #[test]
    fn a_silent_sidecar_neither_ends_readiness_nor_grants_it() {
        let mut scene = Scene::running("{}");
        scene.report();
        *scene.instances[0].sidecar_mut() = Some(Err(SidecarError::Unreachable("timed out".into())));
        assert_eq!(ready(&mut scene).holds(), Some(true));
        scene.previous.conditions.clear();
        assert_eq!(ready(&mut scene).holds(), None);
    }

    #[test]
    fn a_crashing_server_is_quoted() {
        let mut scene = Scene::running("{}");
        scene.stop_server(0);
        let injected = json!([{"name": "mesh-init", "state": {"terminated": {"exitCode": 0}}}]);
        scene.pod(0).status = serde_json::from_value(json!({"initContainerStatuses": injected, "containerStatuses": [{
            "name": "server",
            "state": {"waiting": {"reason": "CrashLoopBackOff"}},
            "lastState": {"terminated": {"exitCode": 1, "reason": "Error", "message": "loading\nbad log at 7\n"}},
        }]}))
        .unwrap();
        let expected = Verdict::no("PodFailing", "the container server exited with code 1 (Error) bad log at 7");
        assert_eq!(ready(&mut scene), expected);
    }

    #[test]
    fn a_new_spec_needs_every_instance_and_an_old_one_only_a_primary() {
        let mut scene = Scene::running("{instances: 3, replication: {acknowledge: quorum}}");
        scene.role(2).role = PodRole::Syncing;
        assert_eq!(ready(&mut scene), Verdict::no("Syncing", "carts-2: it is catching up with the primary"));
        scene.lead(0);
        scene.role(0).quorum = false;
        assert_eq!(ready(&mut scene).reason(), "Scaling");
        scene.role(0).quorum = true;
        assert_eq!(ready(&mut scene).reason(), "Serving");

        scene.stop_server(0);
        assert_eq!(ready(&mut scene).reason(), "NoPrimary");
        scene.role(1).role = PodRole::Primary;
        assert_eq!(ready(&mut scene).reason(), "Serving");
        assert_eq!(instances::replicated(&scene.seen()).reason(), "Degraded");
    }

    #[test]
    fn a_refused_pod_is_quoted() {
        for (spec, left) in [("{}", 0), ("{instances: 3}", 2)] {
            let mut scene = Scene::running(spec);
            scene.instances.truncate(left);
            assert_eq!(ready(&mut scene).reason(), "Starting");
            scene.refusal = Some("exceeded quota");
            let verdict = ready(&mut scene);
            assert!(verdict.reason() == "PodRefused" && verdict.message().ends_with("exceeded quota"), "{verdict:?}");
        }
    }

    #[test]
    fn a_lost_node_is_named_with_the_way_out_and_holds_up_only_what_it_must() {
        let quorum = "instances: 3, replication: {acknowledge: quorum}";
        let mut scene = Scene::running(&format!("{{{quorum}}}"));
        scene.lose_node(2);
        assert_eq!(ready(&mut scene).reason(), "Serving");
        let advice = "carts-2: its node node2 is not ready. If the node is gone for good, run: \
                      kubectl perdure -n shop replace carts --pod carts-2";
        assert_eq!(instances::replicated(&scene.seen()), Verdict::no(NODE_LOST, advice));
        let waiting = ready(&mut scene.edited(&format!("{{{quorum}, image: next}}")));
        assert!(waiting.reason() == NODE_LOST && waiting.message().ends_with(advice), "{waiting:?}");

        let mut lone = Scene::running("{}");
        lone.report();
        lone.lose_node(0);
        let down = ready(&mut lone);
        assert!(down.reason() == NODE_LOST && down.message().ends_with("--pod carts-0 --force"), "{down:?}");
    }

    #[test]
    fn a_cache_that_waits_says_why_and_how_to_accept_the_loss() {
        let mut scene = Scene::running("{instances: 3}");
        scene.report();
        scene.instances.drain(..2);
        scene.role(0).waiting = Some(Waiting { reason: "1 of 3 pods answer".into(), ..Waiting::default() });
        assert_eq!(ready(&mut scene), Verdict::no("ElectionBlocked", "1 of 3 pods answer"));
        let message = "It is gone. To accept the loss and start empty, set spec.acceptLoss to loss-1f, or run: \
                       kubectl perdure -n shop accept-loss carts";
        for (cause, reason) in [
            (HoldCause::Election, "ElectionBlocked"),
            (HoldCause::Target, "RestoreFailed"),
            (HoldCause::Data, "DataMissing"),
        ] {
            let (remedy, token) = ("start empty".into(), "loss-1f".into());
            scene.role(0).hold = Some(Hold { cause, reason: "It is gone.".into(), remedy, token });
            assert_eq!(ready(&mut scene), Verdict::no(reason, message));
        }
    }

    #[test]
    fn one_of_two_takes_an_edit_while_the_other_has_lost_its_node() {
        let mut scene = Scene::running("{instances: 2}");
        scene.lose_node(1);
        (scene.role(0).quorum, scene.role(0).members) = (false, vec!["carts-0".into()]);
        assert_eq!(ready(&mut scene).reason(), "Serving");
        assert_eq!(instances::replicated(&scene.seen()).reason(), NODE_LOST);
    }

    #[test]
    fn an_import_is_not_ready_until_it_is_cut_over() {
        let mut scene = Scene::running("{bootstrap: {import: {host: redis}}}");
        scene.role(0).role = PodRole::Importing;
        scene.role(0).import = Some(ImportState { phase: ImportPhase::Following, lag_bytes: Some(7), error: None });
        assert_eq!(ready(&mut scene).reason(), "Importing");
        assert!(scene.previous.import.as_ref().unwrap().lag_bytes == Some(7) && !scene.previous.has_held_data);
        scene.role(0).role = PodRole::Sole;
        scene.role(0).import = Some(ImportState { phase: ImportPhase::Done, ..ImportState::default() });
        assert_eq!(ready(&mut scene).reason(), "Serving");
    }
}

//! The WithinMemory condition: no container of a present pod was lately killed for passing its memory limit.

use jiff::{SignedDuration, Timestamp};
use perdure_api::contract::pod::SERVER_CONTAINER;

use crate::conditions::Verdict;
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::Instance;

const REMEMBERED: SignedDuration = SignedDuration::from_hours(1);

pub fn verdict(seen: &Observation<'_>) -> Verdict {
    let kills = seen.instances.iter().flat_map(|instance| kills(instance).map(move |kill| (kill, instance.name())));
    match kills.max().filter(|((time, _), _)| seen.now.duration_since(*time) < REMEMBERED) {
        None => Verdict::yes("NoKill", "no container was killed for its memory in the last hour"),
        Some(((time, container), pod)) => {
            let field = if container == SERVER_CONTAINER { "resources" } else { "sidecar.resources" };
            let message = format!(
                "the container {container} of {pod} was killed for its memory at {time}. Raise spec.{field}.limits.memory, \
                 unless its node ran out of memory"
            );
            Verdict::no("OOMKilled", message)
        }
    }
}

/// When, and which container.
fn kills(instance: &Instance) -> impl Iterator<Item = (Timestamp, &str)> {
    let lists =
        instance.pod().status.iter().flat_map(|status| [&status.init_container_statuses, &status.container_statuses]);
    lists.flatten().flatten().flat_map(|container| {
        let exits = [&container.state, &container.last_state].into_iter().flatten().flat_map(|state| &state.terminated);
        let kills = exits.filter(|exit| exit.reason.as_deref() == Some("OOMKilled"));
        kills.filter_map(|exit| Some((exit.finished_at.as_ref()?.0, container.name.as_str())))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::Scene;

    #[test]
    fn a_kill_is_told_for_an_hour_though_the_container_runs_again() {
        let after = |reason: &str, minutes| {
            let mut scene = Scene::running("{instances: 3}");
            let time = scene.seen().now - SignedDuration::from_mins(minutes);
            let exit = json!({"terminated": {"exitCode": 137, "reason": reason, "finishedAt": time}});
            let server = json!({"name": "server", "image": "", "imageID": "", "ready": true, "restartCount": 1, "lastState": exit});
            scene.pod(1).status.as_mut().unwrap().container_statuses = serde_json::from_value(json!([server])).unwrap();
            verdict(&scene.seen())
        };
        let killed = after("OOMKilled", 59);
        assert!(
            killed.reason() == "OOMKilled" && killed.message().contains("server of carts-1"),
            "{}",
            killed.message()
        );
        assert_eq!([after("OOMKilled", 61).holds(), after("Error", 1).holds()], [Some(true); 2]);
    }
}

//! The WithinMemory condition: no container of a present pod was lately killed for passing its memory limit.

use jiff::{SignedDuration, Timestamp};
use perdure_api::contract::pod::SERVER_CONTAINER;

use crate::conditions::Verdict;
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::Instance;

const REMEMBERED: SignedDuration = SignedDuration::from_hours(1);
const SIGKILL_EXIT: i32 = 137;

struct Kill<'a> {
    pod: &'a str,
    container: &'a str,
    time: Timestamp,
    /// Whether the container runtime blames memory. containerd can report such a kill as a plain `Error`.
    is_for_memory: bool,
}

pub fn verdict(seen: &Observation<'_>) -> Verdict {
    let recent = seen.instances.iter().flat_map(kills).filter(|kill| seen.now.duration_since(kill.time) < REMEMBERED);
    let Some(Kill { pod, container, time, is_for_memory }) = recent.max_by_key(|kill| (kill.is_for_memory, kill.time))
    else {
        return Verdict::yes("NoKill", "no container was killed for its memory in the last hour");
    };
    let field = if container == SERVER_CONTAINER { "resources" } else { "sidecar.resources" };
    let (killed, limit) =
        (format!("the container {container} of {pod} was killed"), format!("spec.{field}.limits.memory"));
    if is_for_memory {
        Verdict::no(
            "OOMKilled",
            format!("{killed} for its memory at {time}. Raise {limit}, unless its node ran out of memory"),
        )
    } else {
        let doubt = "perhaps for its memory, which its node does not always report";
        Verdict::unknown("Killed", format!("{killed} at {time}, {doubt}. If nothing else killed it, raise {limit}"))
    }
}

fn kills(instance: &Instance) -> impl Iterator<Item = Kill<'_>> {
    let lists =
        instance.pod().status.iter().flat_map(|status| [&status.init_container_statuses, &status.container_statuses]);
    lists.flatten().flatten().flat_map(|container| {
        let exits = [&container.state, &container.last_state].into_iter().flatten().flat_map(|state| &state.terminated);
        exits.filter_map(|exit| {
            let is_for_memory = match exit.reason.as_deref()? {
                "OOMKilled" => true,
                "Error" if exit.exit_code == SIGKILL_EXIT => false,
                _ => return None,
            };
            let time = exit.finished_at.as_ref()?.0;
            Some(Kill { pod: instance.name(), container: &container.name, time, is_for_memory })
        })
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controllers::cache::fixtures::Scene;

    #[test]
    fn a_kill_is_told_for_an_hour_though_the_container_runs_again() {
        let after = |reason: &str, code: i32, minutes| {
            let mut scene = Scene::running("{instances: 3}");
            let time = scene.seen().now - SignedDuration::from_mins(minutes);
            let exit = json!({"terminated": {"exitCode": code, "reason": reason, "finishedAt": time}});
            let server = json!({"name": "server", "image": "", "imageID": "", "ready": true, "restartCount": 1, "lastState": exit});
            scene.pod(1).status.as_mut().unwrap().container_statuses = serde_json::from_value(json!([server])).unwrap();
            verdict(&scene.seen())
        };
        let killed = after("OOMKilled", 137, 59);
        assert!(
            killed.reason() == "OOMKilled" && killed.message().contains("server of carts-1"),
            "{}",
            killed.message()
        );
        assert_eq!([after("OOMKilled", 137, 61).holds(), after("Error", 1, 1).holds()], [Some(true); 2]);
        let unexplained = after("Error", 137, 1);
        assert_eq!((unexplained.holds(), unexplained.reason()), (None, "Killed"));
    }
}

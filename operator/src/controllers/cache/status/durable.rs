//! The Durable condition: writes reach the volume as the spec asks.

use perdure_api::contract::control::PersistenceHealth;
use perdure_api::contract::settings::{Fsync, Persistence};
use perdure_api::status::DURABLE;

use crate::conditions::{Verdict, find};
use crate::controllers::cache::observation::Observation;

pub fn verdict(seen: &Observation<'_>) -> Verdict {
    let failing = seen.instances.iter().find_map(|instance| match &instance.status()?.persistence {
        Some(PersistenceHealth::Failing { error }) => {
            Some(seen.about(instance, Verdict::no("PersistenceFailing", error)))
        }
        _ => None,
    });
    failing.unwrap_or_else(|| of_primary(seen))
}

fn of_primary(seen: &Observation<'_>) -> Verdict {
    let status = seen.primary().or(seen.instances.first()).and_then(|instance| instance.status());
    let health = status.and_then(|status| status.persistence.as_ref());
    let applied = status.and_then(|status| status.applied_generation);
    // While paused, the settings in force are those that were last reported on.
    let stored = find(&seen.previous.conditions, DURABLE).filter(|stored| seen.paused && stored.reason == "Persisting");
    let in_force = seen.valid.map(|cache| &cache.settings).filter(|settings| Some(settings.generation) == applied);
    match (health, in_force) {
        (Some(PersistenceHealth::Switching), _) => Verdict::no("Switching", "the first log is being written"),
        (Some(PersistenceHealth::Healthy), Some(settings)) => promise(&settings.persistence),
        (Some(PersistenceHealth::Healthy), None) => match stored {
            Some(stored) => Verdict::yes(&stored.reason, &stored.message),
            None => Verdict::unknown("Applying", "the spec is not in force yet"),
        },
        _ => Verdict::unknown("NoReport", "the server has not reported on its persistence"),
    }
}

fn promise(persistence: &Persistence) -> Verdict {
    let message = match (persistence.appendonly, persistence.appendfsync) {
        (true, Fsync::Always) => "no acknowledged write is lost, even in a power cut",
        (true, Fsync::Everysec) => "a crash loses no acknowledged write, and a power cut at most one second",
        (true, Fsync::No) => "a crash loses no acknowledged write, and a power cut what the kernel had not written",
        (false, _) if persistence.save_points.is_empty() => {
            return Verdict::no("PersistenceOff", "snapshots and the log are both off, so a restart loses the data");
        }
        (false, _) => "a crash loses the writes since the last snapshot",
    };
    Verdict::yes("Persisting", message)
}

/// The mode in a word or two, for a printer column.
pub fn mode(persistence: &Persistence) -> String {
    match (persistence.save_points.is_empty(), persistence.appendonly) {
        (false, true) => format!("RDB+AOF ({})", persistence.appendfsync),
        (true, true) => format!("AOF ({})", persistence.appendfsync),
        (false, false) => "RDB".to_owned(),
        (true, false) => "none".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::control::Status;

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, serving};

    #[test]
    fn only_a_healthy_server_with_persistence_on_is_durable() {
        let holds = |spec, status| {
            let mut scene = Scene::running(spec);
            *scene.status(0) = status;
            verdict(&scene.seen()).holds()
        };
        let failing = Some(PersistenceHealth::Failing { error: "disk full".into() });
        assert_eq!(holds("{}", serving()), Some(true));
        assert_eq!(holds("{}", Status { persistence: failing, ..serving() }), Some(false));
        assert_eq!(holds("{}", Status { persistence: Some(PersistenceHealth::Switching), ..serving() }), Some(false));
        assert_eq!(holds("{}", Status { applied_generation: Some(0), ..serving() }), None);
        assert_eq!(holds("{}", Status::default()), None);
        assert_eq!(holds("{persistence: {rdb: {savePoints: []}, aof: {enabled: false}}}", serving()), Some(false));
    }
}

//! The state of each pod, and the Replicated condition.

use perdure_api::contract::control::RewriteWait;
use perdure_api::contract::role::PodRole;
use perdure_api::contract::settings::Acknowledge;
use perdure_api::status::InstanceStatus;

use super::nodes::NODE_LOST;
use super::pod;
use crate::conditions::{Verdict, coarse};
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::observe::Instance;
use crate::names;

pub fn describe(seen: &Observation<'_>) -> Vec<InstanceStatus> {
    let describe = |instance: &Instance| {
        let lags = seen.primary().is_some_and(|primary| !instance.is_primary() && !instance.keeps_up_with(primary));
        let set_aside = instance.role().and_then(|role| role.set_aside.as_ref());
        let waiting = instance.status().and_then(|status| status.rewrite.as_ref()?.waiting);
        InstanceStatus {
            name: instance.name().to_owned(),
            role: role(instance).to_owned(),
            ready: instance.is_ready() && !instance.is_terminating(),
            node: instance.node().map(str::to_owned),
            lag_bytes: instance.role().filter(|role| lags && role.lag_bytes > 0).map(|role| coarse(role.lag_bytes)),
            rewrite_waiting: waiting.map(|wait| rewrite_wait(wait).to_owned()),
            set_aside: set_aside
                .map(|it| format!("{} bytes of writes that the primary lacked are in {}", it.bytes, it.file)),
        }
    };
    seen.instances.iter().map(describe).collect()
}

fn role(instance: &Instance) -> &'static str {
    match instance.role().map(|role| role.role) {
        _ if instance.is_primary() => "primary",
        Some(PodRole::Replica) => "replica",
        Some(PodRole::Syncing) => "syncing",
        Some(PodRole::Fenced) => "fenced",
        Some(PodRole::Importing) => "importing",
        _ => "unknown",
    }
}

/// The sidecar's own sentence has figures that change with every write.
fn rewrite_wait(wait: RewriteWait) -> &'static str {
    match wait {
        RewriteWait::MinInterval => "rewrite.minInterval has not passed since the last one",
        RewriteWait::Window => "it is outside rewrite.window",
        RewriteWait::FsyncLatency => "syncing the log takes longer than rewrite.maxFsyncLatency",
        RewriteWait::Turn => "another pod of the cache is rewriting",
        RewriteWait::Failed => "the last one failed; see the server's log",
        RewriteWait::NoRoom => "the volume cannot hold a second copy of the data; raise storage.size",
        RewriteWait::Unknown => "see the sidecar's log",
    }
}

/// For each replica that is missing or does not keep up, why.
pub fn lagging_replicas(seen: &Observation<'_>, primary: &Instance) -> Vec<Verdict> {
    let Some(cache) = seen.valid else { return Vec::new() };
    let ordinals = (0..cache.settings.replication.instances).filter(|ordinal| *ordinal != primary.ordinal());
    let why = |ordinal| match seen.instances.iter().find(|instance| instance.ordinal() == ordinal) {
        None => {
            let (pod, missing) = (names::pod(&cache.settings.cache.name, ordinal), pod::no_pod(seen));
            Some(Verdict::no(missing.reason(), format!("{pod}: {}", missing.message())))
        }
        Some(replica) if replica.keeps_up_with(primary) => None,
        Some(replica) => Some(seen.about(replica, pod::trouble(seen, replica).unwrap_or_else(|| catching_up(replica)))),
    };
    ordinals.filter_map(why).collect()
}

fn catching_up(replica: &Instance) -> Verdict {
    match (replica.sidecar_error(), replica.role().and_then(|role| role.error.as_ref())) {
        (Some(error), _) if replica.is_ready() => Verdict::no("SidecarUnreachable", error.to_string()),
        (_, Some(error)) => Verdict::no("Syncing", error),
        _ if replica.is_serving() => Verdict::no("Syncing", "it is catching up with the primary"),
        _ => Verdict::no("Starting", "it is not ready yet"),
    }
}

pub fn replicated(seen: &Observation<'_>) -> Verdict {
    let Some(primary) = seen.primary() else {
        return Verdict::no("NoPrimary", "no pod reports that it is the primary");
    };
    let lagging = lagging_replicas(seen, primary);
    if !lagging.is_empty() {
        let reason = if lagging.iter().any(|replica| replica.reason() == NODE_LOST) {
            NODE_LOST
        } else if seen.previous.rolled_out_generation == seen.generation {
            "Degraded"
        } else {
            // While a change is on its way, that is to be expected.
            "Syncing"
        };
        return Verdict::no(reason, lagging.iter().map(Verdict::message).collect::<Vec<_>>().join("; "));
    }
    let waits = seen.valid.is_some_and(|cache| cache.settings.replication.acknowledge == Acknowledge::Quorum);
    let promise = match primary.role().map(|role| (role.quorum, role.members.len())) {
        Some((true, 2)) => "losing either pod loses no acknowledged write",
        Some((true, _)) => "losing any minority of the pods loses no acknowledged write",
        _ if waits => return Verdict::no("Syncing", "replies do not wait for the replicas yet"),
        _ => "a failover may lose the last acknowledged writes",
    };
    Verdict::yes("InSync", format!("every replica keeps up; {promise}"))
}

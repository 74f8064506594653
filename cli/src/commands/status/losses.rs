//! What would be lost if the primary's pod, its node or the whole cluster died now.

use jiff::{SignedDuration, Timestamp};
use perdure_api::contract::control::{PersistenceHealth, Status};
use perdure_api::contract::role::RoleState;
use serde::Serialize;

use super::overview::Target;
use crate::cluster::{Instance, primary};
use crate::output::display::{counted, size, span};

#[derive(Serialize)]
pub struct Losses {
    pub pod: String,
    pub node: String,
    pub cluster: String,
}

impl Losses {
    pub fn judge(instances: &[Instance], targets: &[Target], now: Timestamp) -> Self {
        let outside = unarchived(targets.iter().filter(|target| !target.in_cluster), now);
        let cluster =
            capital(&outside.unwrap_or(match targets.iter().any(|it| it.in_cluster && it.last_backup.is_some()) {
                true => "everything, unless the claim that holds the backups outlives it".into(),
                false => NO_BACKUP.into(),
            }));
        let serving =
            primary(instances).and_then(|it| Some((it, it.sidecar.as_ref().filter(|it| it.snapshot.is_some())?)));
        let Some((primary, status)) = serving else {
            let unknown = "Not known: no primary is serving.".to_owned();
            return Self { pod: unknown.clone(), node: unknown, cluster };
        };
        let role = status.role.clone();
        // A member that cannot be placed may well be on the same node.
        let is_elsewhere =
            |name: &str| instances.iter().any(|it| it.name == name && it.node.is_some() && it.node != primary.node);
        let pod = after_failover(&role, |name| name != primary.name).unwrap_or_else(|| unlogged(status, false, now));
        let node = after_failover(&role, is_elsewhere).unwrap_or_else(|| {
            let with_volume = unarchived(targets.iter(), now).unwrap_or(NO_BACKUP.into());
            format!("{}. With its volume, {with_volume}", unlogged(status, true, now))
        });
        Self { pod: capital(&pod), node: capital(&node), cluster }
    }
}

const NO_BACKUP: &str = "everything: there is no backup";

fn capital(text: &str) -> String {
    let (first, rest) = text.split_at(1);
    format!("{}{rest}.", first.to_uppercase())
}

/// `None` if no replica that survives is known to have the data.
fn after_failover(role: &RoleState, survives: impl Fn(&str) -> bool) -> Option<String> {
    let (majority, dying) = (role.members.len() / 2 + 1, role.members.iter().filter(|name| !survives(name)).count());
    let standing = role.in_sync.iter().filter(|name| survives(name)).count();
    if role.quorum && role.members.len() == 2 {
        return (standing > 0).then(|| "nothing: the other instance has every acknowledged write".to_owned());
    }
    if role.quorum && dying < majority {
        let pause = if standing < majority { ", but writes would stop until a majority is back" } else { "" };
        return Some(format!("nothing: a majority has every acknowledged write{pause}"));
    }
    (standing > 0).then(|| match role.lag_bytes {
        0 => "only writes on their way to a replica; the replicas lack none now".to_owned(),
        lag => format!("the last writes: a replica lacks {} of the log", size(lag)),
    })
}

/// What a server lacks when it starts again from its own volume.
fn unlogged(status: &Status, power_is_cut: bool, now: Timestamp) -> String {
    let snapshot = status.snapshot.unwrap_or_default();
    match (status.log, &status.persistence) {
        (Some(_), Some(PersistenceHealth::Failing { .. })) => "not known: persistence is failing".to_owned(),
        (Some(log), Some(PersistenceHealth::Healthy)) => match log.unsynced_ms {
            _ if !power_is_cut => "nothing: every acknowledged write is in the log".to_owned(),
            0 => "nothing: the log is synced".to_owned(),
            age => format!("the last {age} ms of writes, which are not synced yet"),
        },
        _ if snapshot.changes_since == 0 => {
            "nothing: no change has been made since it last saved or started".to_owned()
        }
        _ => {
            let age = snapshot.saved.map(|saved| format!(" of the last {}", span(saved, now))).unwrap_or_default();
            format!("the {}{age}: there is no log", counted(snapshot.changes_since, "change"))
        }
    }
}

/// By how much a pod's clock may be ahead of this machine's.
const SKEW: SignedDuration = SignedDuration::from_mins(5);

/// `None` if none of the targets holds anything.
fn unarchived<'a>(targets: impl Iterator<Item = &'a Target>, now: Timestamp) -> Option<String> {
    let is_past = |time: &Timestamp| time.duration_since(now) <= SKEW;
    let reach =
        |target: &Target| [target.last_backup, target.archived_until].into_iter().flatten().filter(is_past).max();
    let has_failed = |target: &Target| target.last_drill.as_ref().is_some_and(|drill| !drill.passed);
    let holders = targets.filter(|target| target.last_backup.is_some());
    let target = holders.max_by_key(|target| (!has_failed(target), !target.is_failing, reach(target)))?;
    let name = &target.name;
    let Some(age) = reach(target).map(|until| span(until, now)) else {
        return Some(format!("not known: the newest data on target {name} is dated in the future"));
    };
    Some(match (has_failed(target), target.is_failing) {
        (true, _) => {
            format!("the writes of the last {age}, or more: target {name} had the rest, but failed its last drill")
        }
        (false, true) => {
            format!("the writes of the last {age}, or more: target {name} had the rest, but is failing now")
        }
        (false, false) => format!("the writes of the last {age}: target {name} has the rest"),
    })
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::control::{LogState, SnapshotState};
    use perdure_api::contract::role::PodRole;

    use super::super::overview::Drill;
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    /// Pod `0` is the primary, and each letter is a pod's node.
    fn pods(nodes: &str, edit: impl FnOnce(&mut Status, &mut RoleState)) -> Vec<Instance> {
        let pod = |(index, node): (usize, char)| Instance {
            name: index.to_string(),
            node: Some(node.into()),
            ..Instance::default()
        };
        let mut instances: Vec<_> = nodes.chars().enumerate().map(pod).collect();
        let members: Vec<_> = instances.iter().map(|instance| instance.name.clone()).collect();
        let mut role =
            RoleState { role: PodRole::Primary, in_sync: members[1..].into(), members, ..RoleState::default() };
        let mut status = Status {
            persistence: Some(PersistenceHealth::Healthy),
            log: Some(LogState { unsynced_ms: 300, ..LogState::default() }),
            snapshot: Some(SnapshotState { saved: Some(at(400)), changes_since: 7 }),
            ..Status::default()
        };
        edit(&mut status, &mut role);
        instances[0].sidecar = Some(Status { role, ..status });
        instances
    }

    fn judge(nodes: &str, edit: impl FnOnce(&mut Status, &mut RoleState)) -> [String; 2] {
        let losses = Losses::judge(&pods(nodes, edit), &[], at(1000));
        [losses.pod, losses.node]
    }

    #[test]
    fn a_lone_pod_depends_on_its_log_and_its_volume() {
        let node =
            "The last 300 ms of writes, which are not synced yet. With its volume, everything: there is no backup.";
        assert_eq!(judge("a", |_, _| ()), ["Nothing: every acknowledged write is in the log.", node]);
        let without_log = "The 7 changes of the last 10 min: there is no log.";
        assert_eq!(judge("a", |status, _| status.log = None)[0], without_log);
        assert_eq!(judge("a", |status, _| status.persistence = Some(PersistenceHealth::Switching))[0], without_log);
        assert!(judge("a", |status, _| status.snapshot = None)[0].starts_with("Not known"));
    }

    #[test]
    fn replicas_count_only_if_they_survive() {
        let safe = "Nothing: a majority has every acknowledged write.";
        assert_eq!(judge("abc", |_, role| role.quorum = true), [safe, safe]);
        let [pod, node] = judge("aab", |_, role| (role.quorum, role.lag_bytes) = (true, 2048));
        assert_eq!([pod.as_str(), &node], [safe, "The last writes: a replica lacks 2.0 KiB of the log."]);
        assert!(judge("aaa", |_, role| role.quorum = true)[1].ends_with("everything: there is no backup."));
        assert!(judge("abc", |_, role| (role.quorum, _) = (true, role.in_sync.pop()))[0].contains("writes would stop"));
        assert!(judge("ab", |_, _| ())[1].starts_with("Only writes on their way"));
        assert!(judge("ab", |_, role| role.in_sync.clear())[1].starts_with("The last 300 ms"));
    }

    #[test]
    fn one_of_two_covers_the_other_until_it_is_dropped() {
        let safe = "Nothing: the other instance has every acknowledged write.";
        assert_eq!(judge("ab", |_, role| role.quorum = true), [safe, safe]);
        assert!(judge("aa", |_, role| role.quorum = true)[1].ends_with("everything: there is no backup."));
        let [pod, node] = judge("ab", |_, role| (role.quorum, ..) = (true, role.members.pop(), role.in_sync.pop()));
        assert_eq!(pod, "Nothing: every acknowledged write is in the log.");
        assert!(node.ends_with("everything: there is no backup."));
    }

    #[test]
    fn the_cluster_is_outlived_by_the_newest_sound_target_outside_it() {
        let target =
            |name: &str, backup| Target { name: name.into(), last_backup: Some(at(backup)), ..Target::default() };
        let cluster = |targets: &[Target]| Losses::judge(&[], targets, at(1000)).cluster;
        let claim = || Target { in_cluster: true, ..target("claim", 999) };
        assert!(cluster(&[claim()]).starts_with("Everything, unless"));
        let mut targets = [claim(), target("old", 400), Target { archived_until: Some(at(998)), ..target("log", 1) }];
        assert_eq!(cluster(&targets), "The writes of the last 2 s: target log has the rest.");
        targets[2].last_drill = Some(Drill { time: at(5), passed: false, message: String::new() });
        assert_eq!(cluster(&targets), "The writes of the last 10 min: target old has the rest.");
        assert!(cluster(&targets[2..]).ends_with("but failed its last drill."));
    }
}

//! What the election's state means for the status, for this pod's duties and for its labels.

use perdure_api::contract::role::{self, PodRole, RoleState, Waiting};
use perdure_election::timing::Millis;
use perdure_election::{Blocked, Cause, Lack, Member, Members, Node, Record, ServerRole, Standing, Wanted};

use super::labels::Labels;
use super::{Duty, Mode, Shared, lock};

/// Whether its server accepts writes.
fn serves(node: &Node) -> bool {
    node.view().is_some_and(|view| match view.role {
        ServerRole::Leader { serving } => serving,
        ServerRole::Unmanaged => view.standing == Standing::Sole,
        ServerRole::Replica { .. } | ServerRole::Fenced => false,
    })
}

fn is_linked(node: &Node) -> bool {
    node.view().is_some_and(|view| matches!(view.role, ServerRole::Replica { linked: true, .. }))
}

/// A replica stays ready through an election, so that the Service can turn to it without waiting for a probe.
pub fn duty(node: &Node, me: Member) -> Duty {
    let primary = serves(node);
    let is_named = node.record().map_or(primary, |record| record.backs_up == me);
    Duty { primary, backs_up: is_named && (primary || is_linked(node)), ready: primary || node.is_warm() }
}

pub fn labels(node: &Node, me: Member, wanted: Wanted, now: Millis) -> Option<Labels> {
    let record = node.record()?;
    if record.primary != me || record.vacant {
        return Some(Labels { primary: false, reads: is_linked(node), others: Members::NONE });
    }
    let others = record.members | wanted.instances | record.promotion.from.into_iter().collect();
    Some(Labels { primary: true, reads: node.keeping_up(now).is_empty(), others: others.without(me) })
}

pub fn describe(shared: &Shared) -> RoleState {
    let own = Some(shared.pod_name(shared.me));
    let mut state = match shared.mode() {
        Mode::Sole => RoleState { primary: own, has_vote: true, ..RoleState::default() },
        Mode::Importing => RoleState { role: PodRole::Importing, primary: own, ..RoleState::default() },
        Mode::Member => shared
            .with_node(|node, now| of_member(shared, node, now))
            .unwrap_or(RoleState { role: PodRole::Fenced, ..RoleState::default() }),
    };
    let notes = lock(&shared.notes);
    if state.role == PodRole::Primary {
        state.lag_bytes = notes.server.lag_bytes;
    }
    if let Some(promotion) = &mut state.last_promotion {
        promotion.time = notes.promoted_at;
    }
    RoleState {
        hold: notes.hold.clone(),
        set_aside: notes.server.set_aside.clone(),
        import: notes.import.clone().or_else(|| super::import::outcome(shared)),
        error: notes.errors.iter().next().map(|(party, error)| format!("{party}: {error}")),
        ..state
    }
}

fn of_member(shared: &Shared, node: &Node, now: Millis) -> RoleState {
    let name = |member| shared.pod_name(member);
    let names = |members: Members| members.iter().map(name).collect::<Vec<_>>();
    let (view, record) = (node.view(), node.record().copied().unwrap_or(Record { vacant: true, ..Record::default() }));
    let role = match view.map(|view| view.role) {
        _ if serves(node) => PodRole::Primary,
        Some(ServerRole::Replica { linked: true, .. }) => PodRole::Replica,
        Some(ServerRole::Replica { .. }) => PodRole::Syncing,
        _ => PodRole::Fenced,
    };
    let ahead = node.heard(record.primary, now).and_then(|report| report.holding).map(|held| held.position.offset);
    let waiting = node.blocked().map(|blocked| Waiting {
        reason: reason(shared, blocked),
        unheard: blocked.unheard.iter().map(|member| member.ordinal() as u32).collect(),
    });
    RoleState {
        role,
        primary: (!record.vacant || role == PodRole::Primary).then(|| name(record.primary)),
        term: record.term,
        members: names(record.members),
        quorum: record.quorum,
        in_sync: names(if record.primary == shared.me {
            node.keeping_up(now) & record.members
        } else {
            record.in_sync
        }),
        has_vote: view.is_some_and(|view| view.standing == Standing::Whole),
        lag_bytes: view.zip(ahead).map_or(0, |(view, ahead)| ahead.saturating_sub(view.end)),
        waiting,
        failovers: record.failovers,
        last_promotion: node.record().map(|record| promotion(record, &name)),
        ..RoleState::default()
    }
}

fn promotion(record: &Record, name: &impl Fn(Member) -> String) -> role::Promotion {
    let perdure_election::Promotion { from, cause, lossless, lost_bytes } = record.promotion;
    let cause = match cause {
        Cause::Founding => role::Cause::Founding,
        Cause::Switchover => role::Cause::Switchover,
        Cause::Failover => role::Cause::Failover,
        Cause::Forced => role::Cause::Forced,
    };
    role::Promotion { from: from.map(name), to: name(record.primary), time: None, cause, lossless, lost_bytes }
}

/// Why no pod can be elected, without a final stop.
pub fn reason(shared: &Shared, blocked: &Blocked) -> String {
    let rule = match blocked.lack {
        Lack::EveryInstance => "A first election needs every pod that has a volume, since any may have the newest data",
        Lack::Majority => "A majority of the members must vote, or acknowledged writes could be lost",
        Lack::RecentCopy => "No pod that answers is known to have the newest data",
    };
    let facts = [("No position from", blocked.unheard), ("No vote, after losing data, for", blocked.voteless)];
    let facts = facts.into_iter().filter(|(_, members)| !members.is_empty());
    let sentence = |(fact, members): (&str, Members)| {
        format!(". {fact} {}", members.iter().map(|member| shared.pod_name(member)).collect::<Vec<_>>().join(", "))
    };
    let wanted = shared.wanted();
    let advice = match wanted.needs_a_majority()
        && !(wanted.instances - blocked.unheard).is_majority_of(wanted.instances)
    {
        true => {
            ". No primary takes a write until a majority answers: replace the pods that are gone, or lower instances"
        }
        false => "",
    };
    rule.to_owned() + &facts.map(sentence).collect::<String>() + advice
}

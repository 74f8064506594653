//! The primary: renewing its permit, and changing the members.
//!
//! What the server waits for must at all times imply what the record says of acknowledged writes. So a change goes:
//!
//! 1. The server waits for a majority of the old members and one of the new.
//! 2. A majority of the new reaches the offset at which that began.
//! 3. The record names the new members.
//! 4. The server waits for the new members only.
//!
//! The primary of two members drops a lost replica in the same way, so the record says so before a reply does without.

use super::hand_over::HandOver;
use super::replicas::Replicas;
use super::{Node, Plan, is_due};
use crate::flaw::Flaw;
use crate::timing::{EXPIRY, KEEPING_UP, LEASE_INTERVAL, MAX_LAG, Millis, PERMIT, TICK};
use crate::{MAX_MEMBERS, Member, Members, Order, Position, Quorums, Record, RunId, ServerRole, ServerView, Standing};

/// For how long a new primary looks closely for the moment when it serves.
const EAGERNESS: Millis = 1_000;

pub(super) struct Reign {
    term: u64,
    run: RunId,
    began: Millis,
    /// When the last renewal that succeeded was sent, and likewise each member's last confirmation.
    renewed: Option<Millis>,
    confirmed: [Option<Millis>; MAX_MEMBERS],
    /// What the server was last told, and accepted.
    granted: Option<(Millis, Quorums)>,
    change: Option<Change>,
    had_majority_at: Millis,
    pub replicas: Replicas,
    pub hand_over: HandOver,
}

#[derive(Clone, Copy)]
struct Change {
    members: Members,
    quorum: bool,
    /// Every write past this offset waits for the new members too.
    barrier: Option<u64>,
    /// It was sent to the Lease and may yet be stored, so it cannot be dropped.
    sent: bool,
}

impl Reign {
    pub fn new(record: &Record, now: Millis) -> Self {
        Self {
            term: record.term,
            run: record.run,
            began: now,
            renewed: None,
            confirmed: Default::default(),
            granted: None,
            change: None,
            had_majority_at: now,
            replicas: Replicas::new(record, now),
            hand_over: HandOver::default(),
        }
    }

    pub fn is_of(&self, record: &Record) -> bool {
        (self.term, self.run) == (record.term, record.run)
    }

    pub fn has_renewed(&self) -> bool {
        self.renewed.is_some()
    }

    pub fn is_steady(&self) -> bool {
        self.change.is_none() && self.granted.is_some_and(|(_, quorums)| quorums == [None; 2])
    }

    pub fn on_write(&mut self, record: &Record) {
        if let Some(change) = &mut self.change {
            change.sent |= (change.members, change.quorum) == (record.members, record.quorum);
        }
    }

    /// The Lease has a new version, by this member's write if `sent_at` is given.
    pub fn on_version(&mut self, sent_at: Option<Millis>) {
        self.renewed = self.renewed.max(sent_at);
        if let Some(change) = &mut self.change {
            change.sent = false;
        }
    }

    pub fn on_confirmation(&mut self, member: Member, term: u64, sent_at: Millis) {
        if term == self.term {
            self.confirmed[member.ordinal()] = Some(sent_at);
        }
    }

    pub fn on_view(&mut self, view: &ServerView, obeyed: Option<Order>, call: u64, called_at: Millis) {
        if view.run != self.run || view.logged.term != self.term {
            return;
        }
        self.replicas.on_view(view.end, call, called_at);
        if let Some(Order::Lead { until, quorums, .. }) = obeyed {
            self.granted = Some((until, quorums));
            if let Some(change) = self.change.as_mut().filter(|change| quorums[1] == Some(change.members)) {
                change.barrier.get_or_insert(view.end);
            }
        }
    }
}

impl Node {
    pub(super) fn lead(&mut self, record: &Record, now: Millis) -> Plan {
        let vacant = Some(Record { vacant: true, ..*record });
        let view = match self.server.view {
            Some(view) if view.run == record.run => view,
            Some(view) if view.role == ServerRole::Fenced => return Plan { write: vacant, ..Plan::default() },
            Some(_) => return Plan { order: self.fence(), ..Plan::default() },
            None if self.server.gone => return Plan { write: vacant, ..Plan::default() },
            None => return Plan { write: self.expire(record, now), ..Plan::default() },
        };
        let greet = record.members | self.wanted.instances;
        if self.is_cut_off(record, now) {
            return Plan { order: self.fence(), write: vacant.filter(|_| self.is_still()), greet, ..Plan::default() };
        }
        if let Some(plan) = self.hand_over(record, &view, now) {
            return plan;
        }
        self.plan_change(record, &view, now);
        let starting = self.reign.as_ref().is_some_and(|reign| now < reign.began + EAGERNESS);
        Plan {
            order: self.leader_order(record, &view, now),
            write: self.renewal(record, &view, now),
            greet,
            leads: true,
            awaited: Members::NONE,
            hurry: starting && view.role == ServerRole::Leader { serving: false },
        }
    }

    /// Under quorum it can acknowledge nothing without a majority, and would only keep one from electing another.
    fn is_cut_off(&mut self, record: &Record, now: Millis) -> bool {
        let alive = record.members.filter(|member| self.heard(member, now).is_some_and(|it| it.holding.is_some()));
        let Some(reign) = &mut self.reign else { return false };
        if !record.quorum || alive.with(self.me).is_majority_of(record.members) {
            reign.had_majority_at = now;
        }
        now >= reign.had_majority_at + EXPIRY && self.lease.reachable
    }

    fn leader_order(&self, record: &Record, view: &ServerView, now: Millis) -> Option<Order> {
        let reign = self.reign.as_ref()?;
        if matches!(view.role, ServerRole::Replica { .. }) {
            return Some(Order::Fence);
        }
        let leading = matches!(view.role, ServerRole::Leader { .. });
        let next = reign.change.filter(|change| change.quorum).map(|change| change.members);
        let hasty = self.flaws.has(Flaw::DropsAReplicaWithoutTheLease) && reign.change.is_some_and(|it| !it.quorum);
        let quorums = [(record.quorum && !hasty).then_some(record.members), next];
        let is_news = |until: &Millis| {
            !leading || reign.granted.is_none_or(|(granted, told)| *until >= granted + TICK || told != quorums)
        };
        let lead = self.permit(record, reign).filter(|until| *until > now).filter(is_news);
        let vouch = (leading && view.standing != Standing::Whole).then_some(Order::Vouch(view.run));
        lead.map(|until| Order::Lead { term: record.term, until, quorums }).or(vouch)
    }

    /// Until when no member can have declared a vacancy.
    fn permit(&self, record: &Record, reign: &Reign) -> Option<Millis> {
        let joining = reign.change.filter(|change| change.sent).map_or(Members::NONE, |change| change.members);
        let others = (record.members | joining).without(self.me);
        let times = others.iter().map(|member| reign.confirmed[member.ordinal()]);
        let confirmed = if self.flaws.has(Flaw::OneConfirmationIsEnough) { times.max() } else { times.min() };
        let from = reign.renewed.max(confirmed.unwrap_or(self.server.called_at));
        let length = if self.flaws.has(Flaw::PermitOutlastsExpiry) { EXPIRY + PERMIT } else { PERMIT };
        from.filter(|_| self.lease.settled).map(|from| from + length)
    }

    fn renewal(&self, record: &Record, view: &ServerView, now: Millis) -> Option<Record> {
        let reign = self.reign.as_ref()?;
        let change = reign.change.filter(|change| change.sent || self.is_ripe(change, record, view, now));
        let wished = self.lease.known.is_some_and(|lease| lease.switch_to.is_some() || lease.force.is_some());
        let due = is_due(reign.renewed, LEASE_INTERVAL, now) || !self.lease.settled;
        if !due && change.is_none() && !wished {
            return None;
        }
        let (members, quorum) = change.map_or((record.members, record.quorum), |next| (next.members, next.quorum));
        let fit = self.keeping_up(now) & members & self.wanted.instances;
        let backs_up = if fit.contains(record.backs_up) { Some(record.backs_up) } else { fit.iter().last() };
        let in_sync = members.filter(|member| reign.replicas.was_within(member, MAX_LAG, now));
        Some(Record { members, quorum, in_sync, offset: view.end, backs_up: backs_up.unwrap_or(self.me), ..*record })
    }

    fn plan_change(&mut self, record: &Record, view: &ServerView, now: Millis) {
        let instances = self.wanted.instances;
        let steady = (record.members, record.quorum) == (instances, self.wanted.quorum_of(instances));
        let next = if steady && instances.len() != 2 { None } else { self.next_members(record, view, now) };
        let Some(reign) = &mut self.reign else { return };
        if reign.change.is_none_or(|change| !change.sent && Some((change.members, change.quorum)) != next) {
            reign.change = next.map(|(members, quorum)| Change { members, quorum, barrier: None, sent: false });
        }
    }

    fn next_members(&self, record: &Record, view: &ServerView, now: Millis) -> Option<(Members, bool)> {
        let is_leaving = |member| self.heard(member, now).is_some_and(|report| report.leaving);
        let (instances, fit) = (self.wanted.instances, self.keeping_up(now));
        // A primary that is to go hands over first.
        let staying = if instances.contains(self.me) { record.members & instances } else { record.members };
        let members =
            (staying | (fit & instances).filter(|member| !is_leaving(member))) - self.lost_partner(record, now);
        let quorum = self.wanted.quorum_of(members);
        let weakens = self.wanted.needs_a_majority() && record.quorum && record.members.len() >= 3 && members.len() < 3;
        let would_stall = quorum && !fit.with(self.me).is_majority_of(members);
        let differs = (members, quorum) != (record.members, record.quorum);
        (differs && !weakens && !would_stall && view.standing == Standing::Whole).then_some((members, quorum))
    }

    /// The other member of a quorum of two, if replies can wait for it no longer. A replica also falls behind a
    /// primary whose server hangs, and is then the one to keep.
    fn lost_partner(&self, record: &Record, now: Millis) -> Members {
        let answers = self.server.calling.is_none() || !is_due(self.server.called_at, TICK, now);
        let Some(reign) = self.reign.as_ref().filter(|_| record.quorum && record.members.len() == 2 && answers) else {
            return Members::NONE;
        };
        record.members.without(self.me).filter(|partner| {
            self.heard(partner, now).is_some_and(|report| report.leaving || report.holding.is_none())
                || now >= reign.began + KEEPING_UP && !reign.replicas.is_within(partner, KEEPING_UP, now)
        })
    }

    fn is_ripe(&self, change: &Change, record: &Record, view: &ServerView, now: Millis) -> bool {
        if !change.quorum || self.flaws.has(Flaw::ChangesMembersAtOnce) {
            return true;
        }
        let Some(offset) = change.barrier else { return false };
        let has = |position: Position| position.term == record.term && position.offset >= offset;
        let past = self.keeping_up(now).filter(|member| {
            self.heard(member, now).and_then(|report| report.holding).is_some_and(|held| has(held.position))
        });
        (if has(view.logged) { past.with(self.me) } else { past }).is_majority_of(change.members)
    }

    /// On the primary: the replicas, members or not, that have a vote, are linked, and are not far behind.
    pub fn keeping_up(&self, now: Millis) -> Members {
        let Some(reign) = &self.reign else { return Members::NONE };
        Members::ALL.filter(|member| {
            reign.replicas.is_within(member, KEEPING_UP, now)
                && self.heard(member, now).is_some_and(|report| {
                    report.term == reign.term
                        && report.holding.is_some_and(|held| held.linked && held.standing == Standing::Whole)
                })
        })
    }
}

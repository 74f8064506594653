//! One member's state, how outcomes change it, and which calls are due.

mod elect;
mod follow;
mod hand_over;
mod lead;
mod replicas;

pub use elect::Survey;
pub use hand_over::Refusal;
use lead::Reign;

use crate::flaw::{Flaw, Flaws};
use crate::timing::{HELLO_INTERVAL, HURRIED_TICK, LEASE_INTERVAL, LONGEST_LEASE_PAUSE, Millis, REPORT_LIFE, TICK};
use crate::{
    Blocked, Hello, Holding, Lease, MAX_MEMBERS, Member, Members, Order, Record, Reply, Report, RunId, ServerOutcome,
    ServerRole, ServerView, Standing, Version, Wanted,
};

/// A call to make. Each must get its outcome, and until then there is no other call to the same party.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A linearizable read. The outcome goes to [`Node::on_lease`].
    ReadLease,
    /// Stores the record if the Lease is still at that version. Unless it is vacant, the users' wishes are removed.
    WriteLease(Version, Record),
    /// The outcome goes to [`Node::on_server`].
    Server(Order),
    /// For the peer's [`Node::answer`]. The outcome goes to [`Node::on_reply`].
    Greet(Member, Hello),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseOutcome {
    /// As read, or as written.
    Current(Lease),
    /// The write was refused, because the Lease has changed.
    Conflict,
    /// A write may still take effect, at any time, for as long as the Lease is at its version.
    Failed,
}

pub struct Node {
    me: Member,
    wanted: Wanted,
    flaws: Flaws,
    lease: LeaseState,
    server: ServerState,
    peers: [Peer; MAX_MEMBERS],
    /// When it last helped a permit along, by confirming or by granting it. For all it knows, just before it started.
    backed_at: Millis,
    reign: Option<Reign>,
    blocked: Option<Blocked>,
    /// Who is to lead if the election after this term cannot end safely.
    chosen: Option<(u64, Member)>,
    leaving_until: Millis,
    refusal: Option<Refusal>,
}

#[derive(Default)]
struct LeaseState {
    known: Option<Lease>,
    /// When its version was first seen.
    since: Millis,
    /// No write by which this pod ends a term can still take effect. That may be an earlier sidecar's, so it is false
    /// until the version has changed once.
    settled: bool,
    /// The last call got an answer.
    reachable: bool,
    /// It is known to have changed.
    outdated: bool,
    called_at: Option<Millis>,
    calling: Option<LeaseCall>,
    /// The last pause after a failure. Only a new version ends the doubling, since reads may work while writes do not.
    pause: Millis,
    paused_until: Millis,
}

impl LeaseState {
    /// The jitter is drawn from the time, so that a simulation can be replayed.
    fn back_off(&mut self, me: Member, now: Millis) {
        self.pause = (2 * self.pause).clamp(TICK, LONGEST_LEASE_PAUSE);
        let mut random = fastrand::Rng::with_seed(now << 8 | me.ordinal() as u64);
        self.paused_until = now + random.u64(self.pause / 2..=self.pause);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum LeaseCall {
    Read,
    Write,
}

#[derive(Default)]
struct ServerState {
    view: Option<ServerView>,
    gone: bool,
    calling: Option<Order>,
    called_at: Option<Millis>,
    calls: u64,
    /// The last order failed, so the next waits for a tick.
    balked: bool,
    look_now: bool,
    warm: Option<RunId>,
    /// The process that was told to follow, and in which term.
    follows: Option<(RunId, u64)>,
    /// The process that the primary found caught up, and in which term.
    caught_up: Option<(RunId, u64)>,
}

#[derive(Clone, Copy, Default)]
struct Peer {
    report: Option<(Report, Millis)>,
    called_at: Option<Millis>,
    /// The term in which the call under way asks for a confirmation, if it does.
    calling: Option<Option<u64>>,
    told: Summary,
}

/// The part of a report that peers should hear of at once: term, vacancy, ballot, and the log's term.
type Summary = (u64, bool, Option<Version>, Option<u64>);

fn is_due(last: Option<Millis>, interval: Millis, now: Millis) -> bool {
    last.is_none_or(|last| now >= last + interval)
}

impl Node {
    pub fn new(me: Member, wanted: Wanted, now: Millis) -> Self {
        Self {
            me,
            wanted,
            flaws: Flaws::default(),
            lease: LeaseState::default(),
            server: ServerState::default(),
            peers: Default::default(),
            backed_at: now,
            reign: None,
            blocked: None,
            chosen: None,
            leaving_until: 0,
            refusal: None,
        }
    }

    #[cfg(test)]
    pub(crate) fn with_flaw(self, broken: Option<Flaw>) -> Self {
        Self { flaws: Flaws { broken }, ..self }
    }

    pub fn want(&mut self, wanted: Wanted) {
        self.wanted = wanted;
    }

    /// Adds the calls that are due. Call it after every outcome, and again within the time that it returns.
    pub fn step(&mut self, now: Millis, actions: &mut Vec<Action>) -> Millis {
        self.blocked = None;
        let plan = match self.lease.known {
            None => Plan::default(),
            Some(lease) => self.plan(&lease, now),
        };
        let tick = if plan.hurry { HURRIED_TICK } else { TICK };
        self.call_server(plan.order, tick, now, actions);
        self.call_lease(plan.write, now, actions);
        self.call_peers(&plan, now, actions);
        tick
    }

    fn plan(&mut self, lease: &Lease, now: Millis) -> Plan {
        if let Some(plan) = self.found_alone(lease) {
            return plan;
        }
        match &lease.record {
            Some(record) if !record.vacant && record.primary == self.me => self.lead(record, now),
            Some(record) if !record.vacant => self.follow(record, now),
            _ => self.elect(lease, now),
        }
    }

    fn call_server(&mut self, order: Option<Order>, tick: Millis, now: Millis, actions: &mut Vec<Action>) {
        let server = &mut self.server;
        let due = is_due(server.called_at, tick, now);
        let order = order.filter(|_| due || !server.balked).or((due || server.look_now).then_some(Order::Look));
        let Some(order) = order.filter(|_| server.calling.is_none()) else { return };
        (server.calling, server.called_at, server.look_now) = (Some(order), Some(now), false);
        server.calls += 1;
        if matches!(order, Order::Lead { .. }) {
            self.backed_at = now;
        }
        actions.push(Action::Server(order));
    }

    fn call_lease(&mut self, write: Option<Record>, now: Millis, actions: &mut Vec<Action>) {
        let state = &mut self.lease;
        if state.calling.is_some() || now < state.paused_until {
            return;
        }
        let call = match (write, state.known) {
            (Some(record), Some(lease)) if !state.outdated => {
                let renews = lease.record.is_some_and(|old| old.term == record.term) && !record.vacant;
                state.settled &= renews;
                if let Some(reign) = &mut self.reign {
                    reign.on_write(&record);
                }
                actions.push(Action::WriteLease(lease.version, record));
                LeaseCall::Write
            }
            _ if state.outdated || is_due(state.called_at, LEASE_INTERVAL, now) => {
                actions.push(Action::ReadLease);
                LeaseCall::Read
            }
            _ => return,
        };
        (state.calling, state.called_at, state.outdated) = (Some(call), Some(now), false);
    }

    fn call_peers(&mut self, plan: &Plan, now: Millis, actions: &mut Vec<Action>) {
        if plan.greet.is_empty() {
            return;
        }
        let report = self.report(now);
        let news = (report.term, report.vacant, report.ballot, report.holding.map(|held| held.position.term));
        for member in plan.greet.without(self.me).iter() {
            let hurry = plan.awaited.contains(member);
            let peer = &mut self.peers[member.ordinal()];
            let due = is_due(peer.called_at, if hurry { HURRIED_TICK } else { HELLO_INTERVAL }, now);
            if peer.calling.is_some() || !due && peer.told == news {
                continue;
            }
            (peer.calling, peer.called_at, peer.told) = (Some(plan.leads.then_some(report.term)), Some(now), news);
            let has_permit = matches!(self.role(), Some(ServerRole::Leader { .. }));
            let caught_up = self.reign.as_ref().and_then(|reign| reign.replicas.caught_up(member));
            actions.push(Action::Greet(member, Hello { report, leads: plan.leads, has_permit, caught_up, hurry }));
        }
    }

    pub fn on_lease(&mut self, outcome: LeaseOutcome, now: Millis) {
        let call = self.lease.calling.take();
        self.lease.reachable = outcome != LeaseOutcome::Failed;
        if !self.lease.reachable {
            self.lease.back_off(self.me, now);
        }
        let LeaseOutcome::Current(lease) = outcome else {
            self.lease.outdated = true;
            return;
        };
        let before = self.lease.known.replace(lease);
        if before.is_some_and(|before| before.version == lease.version) {
            return;
        }
        (self.lease.since, self.lease.settled, self.lease.pause) = (now, before.is_some(), 0);
        let own = lease.record.filter(|record| record.primary == self.me && !record.vacant);
        self.reign = own.map(|record| {
            let kept = self.reign.take().filter(|reign| reign.is_of(&record));
            let mut reign = kept.unwrap_or_else(|| Reign::new(&record, now));
            reign.on_version(self.lease.called_at.filter(|_| call == Some(LeaseCall::Write)));
            reign
        });
        if let Some(heirs) = lease.switch_to {
            self.switch_over(heirs, now);
        }
    }

    pub fn on_server(&mut self, outcome: ServerOutcome) {
        let server = &mut self.server;
        let order = server.calling.take();
        let ServerOutcome::Seen { view, obeyed } = outcome else {
            (server.view, server.gone, server.balked) = (None, outcome == ServerOutcome::Gone, true);
            return;
        };
        (server.view, server.gone, server.balked) = (Some(view), false, !obeyed);
        if matches!(view.role, ServerRole::Leader { .. } | ServerRole::Replica { linked: true, .. }) {
            server.warm = Some(view.run);
        }
        if let (Some(Order::Follow { term, .. }), true) = (order, obeyed) {
            server.follows = Some((view.run, term));
        }
        if let (Some(reign), Some(called_at)) = (&mut self.reign, server.called_at) {
            reign.on_view(&view, order.filter(|_| obeyed), server.calls, called_at);
        }
    }

    /// `None` if the call failed.
    pub fn on_reply(&mut self, member: Member, reply: Option<&Reply>, now: Millis) {
        let peer = &mut self.peers[member.ordinal()];
        let (asked_in, called_at) = (peer.calling.take().flatten(), peer.called_at);
        let Some(reply) = reply.filter(|reply| reply.report.member == member) else { return };
        self.hear(&reply.report, now);
        if let (Some(reign), Some(term), Some(called_at), true) = (&mut self.reign, asked_in, called_at, reply.confirms)
        {
            reign.on_confirmation(member, term, called_at);
        }
    }

    fn hear(&mut self, report: &Report, now: Millis) {
        let peer = &mut self.peers[report.member.ordinal()];
        let before = peer.report.replace((*report, now)).map(|(before, _)| before.ballot);
        let own = self.record().map_or((0, true), |record| (record.term, record.vacant));
        let version = self.lease.known.map(|lease| lease.version);
        let new_ballot = report.ballot.is_some() && report.ballot != version && before != Some(report.ballot);
        self.lease.outdated |= (report.term, report.vacant) > own || new_ballot;
        if let Some(reign) = &mut self.reign {
            reign.replicas.on_report(report, self.server.calls);
        }
    }

    pub fn report(&self, now: Millis) -> Report {
        let record = self.record();
        let (term, vacant) = record.map_or((0, true), |record| (record.term, record.vacant));
        let holding = self.server.view.map(|view| Holding {
            run: view.run,
            position: view.logged,
            standing: view.standing,
            members: view.members,
            linked: view.role == ServerRole::Replica { of: record.map(|record| record.primary), linked: true }
                && self.server.follows == Some((view.run, term)),
            warm: self.is_warm(),
        });
        let votes = vacant && (self.is_still() || self.flaws.has(Flaw::VotesWithoutFencing) && holding.is_some());
        let ballot = self.lease.known.filter(|_| votes).map(|lease| lease.version);
        Report { member: self.me, term, vacant, holding, ballot, leaving: now < self.leaving_until }
    }

    /// The server is fenced, all of its log is logged, and no order is under way that would change that.
    fn is_still(&self) -> bool {
        self.server.view.is_some_and(|view| view.role == ServerRole::Fenced && view.logged.offset == view.end)
            && !matches!(self.server.calling, Some(Order::Lead { .. } | Order::Follow { .. }))
    }

    fn role(&self) -> Option<ServerRole> {
        self.server.view.map(|view| view.role)
    }

    fn fence(&self) -> Option<Order> {
        self.role().filter(|role| *role != ServerRole::Fenced).map(|_| Order::Fence)
    }

    /// What a peer has said lately.
    pub fn heard(&self, member: Member, now: Millis) -> Option<&Report> {
        let (report, at) = self.peers[member.ordinal()].report.as_ref()?;
        (now < at + REPORT_LIFE).then_some(report)
    }

    pub fn record(&self) -> Option<&Record> {
        self.lease.known.as_ref()?.record.as_ref()
    }

    pub fn view(&self) -> Option<&ServerView> {
        self.server.view.as_ref()
    }

    /// Whether the server process has led, or been linked to a primary.
    pub fn is_warm(&self) -> bool {
        self.server.view.is_some_and(|view| self.server.warm == Some(view.run))
    }

    /// As of the last step.
    pub fn blocked(&self) -> Option<&Blocked> {
        self.blocked.as_ref()
    }

    /// It leads a cache that has, and should have, no other member, and no write to the Lease can change that. So it
    /// may stop taking part, and let its server do without permits.
    pub fn is_alone(&self) -> bool {
        let only_me = Members::only(self.me);
        self.wanted.instances == only_me
            && self.record().is_some_and(|record| record.members == only_me)
            && self.lease.settled
            && self.reign.as_ref().is_some_and(Reign::is_steady)
            && self.server.view.is_some_and(|view| {
                view.role == ServerRole::Leader { serving: true } && view.standing == Standing::Whole
            })
    }
}

/// What a member would like to do now. A party that is being called already has to wait for a later step.
#[derive(Default)]
struct Plan {
    order: Option<Order>,
    write: Option<Record>,
    greet: Members,
    /// Its greetings ask for confirmations.
    leads: bool,
    /// The peers for whom writes are being held.
    awaited: Members,
    hurry: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When a member calls a Lease that always fails, over a minute.
    fn calls_of(me: Member) -> Vec<Millis> {
        let wanted = Wanted { instances: Members::first(3), quorum: true, retained: Members::NONE };
        let (mut node, mut actions) = (Node::new(me, wanted, 0), vec![]);
        let calls = |now: &Millis| {
            node.step(*now, &mut actions);
            let called = actions.drain(..).any(|action| action == Action::ReadLease);
            if called {
                node.on_lease(LeaseOutcome::Failed, *now);
            }
            called
        };
        (0..60_000).filter(calls).collect()
    }

    #[test]
    fn failed_calls_to_the_lease_back_off_and_members_fall_out_of_step() {
        let calls = calls_of(Member::FIRST);
        let pauses: Vec<_> = calls.windows(2).map(|pair| pair[1] - pair[0]).collect();
        assert!(pauses[0] <= TICK, "{pauses:?}");
        assert!(pauses.len() > 10 && pauses[4..].iter().all(|pause| (2_000..=4_000).contains(pause)), "{pauses:?}");
        assert_ne!(calls, calls_of(Member::try_from(1).unwrap()));
    }
}

//! The model of a pod: its clock, its volume, its server and its sidecar.

use super::logs::{Histories, Log};
use crate::{MAX_MEMBERS, Member, Members, Node, Order, Position, Quorums, RunId, ServerRole, ServerView, Standing};

pub struct Pod {
    /// Local milliseconds in 100 real ones.
    pub rate: u64,
    pub log: Log,
    pub standing: Standing,
    /// As its volume remembers them.
    pub members: Members,
    /// As a sole instance, which has no one to get them back from.
    pub has_lost_writes: bool,
    pub server: Option<Server>,
    pub sidecar: Option<Sidecar>,
    /// Until these real times, the process is not started again, or does not run.
    pub server_down_until: u64,
    pub server_paused_until: u64,
    pub sidecar_down_until: u64,
    pub sidecar_paused_until: u64,
}

pub struct Sidecar {
    /// Tells this process's outcomes from those of earlier ones.
    pub id: u64,
    /// `None` in a sole instance.
    pub node: Option<Node>,
    /// The server's epoch in the last view.
    pub epoch: u64,
    pub next_tick: u64,
}

pub struct Server {
    pub run: RunId,
    pub epoch: u64,
    pub state: State,
    /// The term that it has led since it last followed anyone.
    pub led: Option<u64>,
    /// Orders that came while it was paused, each with its epoch.
    pub backlog: Vec<(Order, u64)>,
    /// How far each replica has reported its present history as logged. A replica's loss does not take that back.
    pub logged_by: [Option<u64>; MAX_MEMBERS],
    pub acknowledged: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Unmanaged,
    Leader { until: u64, quorums: Quorums, serving: bool },
    Replica { of: Member, term: u64, linked: bool },
    Fenced,
}

impl Pod {
    pub fn new(rate: u64) -> Self {
        Self {
            rate,
            log: Log::default(),
            standing: Standing::Lost,
            members: Members::NONE,
            has_lost_writes: false,
            server: None,
            sidecar: None,
            server_down_until: 0,
            server_paused_until: 0,
            sidecar_down_until: 0,
            sidecar_paused_until: 0,
        }
    }

    pub fn clock(&self, now: u64) -> u64 {
        now * self.rate / 100
    }

    pub fn node(&mut self) -> Option<&mut Node> {
        self.sidecar.as_mut()?.node.as_mut()
    }

    pub fn state(&self) -> Option<State> {
        self.server.as_ref().map(|server| server.state)
    }

    /// Whether it would accept a write now, if it ran and had its quorums.
    pub fn has_permit(&self, now: u64) -> bool {
        match self.state() {
            Some(State::Leader { until, .. }) => self.clock(now) < until,
            state => state == Some(State::Unmanaged),
        }
    }

    pub fn lapse(&mut self, now: u64) {
        let lapsed = matches!(self.state(), Some(State::Leader { .. })) && !self.has_permit(now);
        if let Some(server) = self.server.as_mut().filter(|_| lapsed) {
            (server.state, server.epoch) = (State::Fenced, server.epoch + 1);
        }
    }

    /// As `PERDURE FENCE`, `LEAD` and `FOLLOW` do. False is a refusal.
    pub fn obey(&mut self, order: Order, epoch: u64, now: u64, histories: &mut Histories) -> bool {
        self.lapse(now);
        let clock = self.clock(now);
        let Some(server) = &mut self.server else { return false };
        match order {
            Order::Look => {}
            Order::Vouch(run) if run == server.run => self.standing = Standing::Whole,
            Order::Vouch(_) => return false,
            Order::Fence => (server.state, server.epoch) = (State::Fenced, server.epoch + 1),
            Order::Follow { primary, term } => {
                server.state = State::Replica { of: primary, term, linked: false };
                (server.epoch, server.led) = (server.epoch + 1, None);
            }
            Order::Lead { term, until, quorums } => {
                let renews = server.led == Some(term);
                if epoch != server.epoch || until <= clock || !renews && term <= histories.term(self.log) {
                    return false;
                }
                if !renews {
                    self.log = histories.begin(self.log, term);
                    (server.led, server.logged_by) = (Some(term), Default::default());
                }
                if !matches!(server.state, State::Leader { .. }) {
                    server.acknowledged = self.log.end;
                }
                let served = renews && matches!(server.state, State::Leader { serving: true, .. });
                server.state = State::Leader { until, quorums, serving: served || quorums == [None; 2] };
            }
        }
        true
    }

    pub fn view(&self, histories: &Histories) -> Option<ServerView> {
        let server = self.server.as_ref()?;
        let role = match server.state {
            State::Unmanaged => ServerRole::Unmanaged,
            State::Leader { serving, .. } => ServerRole::Leader { serving },
            State::Replica { of, linked, .. } => ServerRole::Replica { of: Some(of), linked },
            State::Fenced => ServerRole::Fenced,
        };
        let logged = Position { term: histories.term(self.log), offset: self.log.end };
        let (standing, members) = (self.standing, self.members);
        Some(ServerView { run: server.run, role, logged, end: self.log.end, standing, members })
    }
}

impl Server {
    pub fn new(id: u64, state: State) -> Self {
        let logged_by = Default::default();
        Self { run: RunId(id), epoch: id << 32, state, led: None, backlog: Vec::new(), logged_by, acknowledged: 0 }
    }

    /// How far a majority of `members` has logged its history, if one has begun to.
    pub fn committed(&self, me: Member, end: u64, members: Members) -> Option<u64> {
        let of = |member: Member| if member == me { Some(end) } else { self.logged_by[member.ordinal()] };
        let reached = |offset: &u64| members.filter(|member| of(member) >= Some(*offset)).is_majority_of(members);
        members.iter().filter_map(of).filter(reached).max()
    }
}

//! One schedule: the order of events, the flow of writes, and the checks.
//!
//! - At no time do two servers have a permit, if clocks are within 10% of real time.
//! - A new primary has every write acknowledged under quorum, whatever the clocks do, unless half of the members or
//!   more had lost data at once, or a user forced it. And it has every acknowledged write if the record says so.
//! - While the spec has always asked for a quorum of three or more, no write is acknowledged by fewer than two pods,
//!   from the first write after a restore or a cut-over on, and also after a user has forced a primary.
//! - Once faults stop, the cache comes to be what its spec says, and acknowledges writes. A user may force an election
//!   only if half of the members or more have lost their volumes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::calls::{Caller, Outcome, Request};
use super::faults::Fault;
use super::logs::{Histories, Log};
use super::pod::{Pod, Server, Sidecar, State};
use super::random::Random;
use crate::flaw::Flaw;
use crate::{Action, Cause, Lease, Member, Members, Node, Order, Record, Standing, Version, Wanted};

pub const PODS: usize = 5;
/// Between rounds of writes and replication.
const ROUND: u64 = 100;
/// After the last fault has ended.
const RECOVERY: u64 = 90_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    TwoPrimaries,
    LostWrite,
    OneCopy,
    NoRecovery,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub faults: u64,
    pub failovers: u64,
    pub switchovers: u64,
    pub changes: u64,
    pub returns_to_one: u64,
    pub overrides: u64,
    pub drops: u64,
    pub quorum_writes: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.faults += other.faults;
        self.failovers += other.failovers;
        self.switchovers += other.switchovers;
        self.changes += other.changes;
        self.returns_to_one += other.returns_to_one;
        self.overrides += other.overrides;
        self.drops += other.drops;
        self.quorum_writes += other.quorum_writes;
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Round,
    Fault,
    Tick(usize),
    Arrive(Caller, Request),
    Done(Caller, Outcome),
}

pub struct World {
    pub now: u64,
    pub random: Random,
    pub verbose: bool,
    pub pods: Vec<Pod>,
    pub histories: Histories,
    pub lease: Lease,
    pub wanted: Wanted,
    pub has_always_needed_a_majority: bool,
    pub actions: Vec<Action>,
    pub fsync_always: bool,
    pub wild_clocks: bool,
    /// The percentage of messages that are held up, until `calm_from`.
    pub slowness: u64,
    pub calm_from: u64,
    pub cut_until: [[u64; PODS]; PODS],
    pub api_cut_until: [u64; PODS],
    pub api_read_only_until: u64,
    pub stalled_until: [u64; PODS],
    flaw: Option<Flaw>,
    /// Each entry is a time and a place in `events`.
    queue: BinaryHeap<Reverse<(u64, usize)>>,
    events: Vec<Event>,
    free: Vec<usize>,
    ids: u64,
    /// The last acknowledged write that must not be lost, and when any was last acknowledged.
    owed: Log,
    acknowledged_at: u64,
    /// Writes acknowledged in an earlier term than this were given up, as the rules allow.
    owed_from_term: u64,
    /// The log with which the newest history began.
    newest: Log,
    violation: Option<Violation>,
    tally: Tally,
}

pub fn member(index: usize) -> Member {
    Member::try_from(index).unwrap()
}

impl World {
    pub fn new(seed: u64, flaw: Option<Flaw>, verbose: bool) -> Self {
        let mut random = Random(seed);
        let wild_clocks = random.percent(15);
        let pods = (0..PODS).map(|_| Pod::new(random.within(if wild_clocks { 30..300 } else { 90..111 }))).collect();
        let mut world = Self {
            now: 0,
            verbose,
            pods,
            histories: Histories::new(),
            lease: Lease::default(),
            wanted: Wanted { instances: Members::NONE, quorum: false, retained: Members::NONE },
            has_always_needed_a_majority: true,
            actions: Vec::new(),
            fsync_always: random.percent(50),
            wild_clocks,
            slowness: random.pick(&[0, 0, 1, 5]),
            calm_from: random.within(10_000..30_000),
            cut_until: Default::default(),
            api_cut_until: Default::default(),
            api_read_only_until: 0,
            stalled_until: Default::default(),
            flaw,
            queue: BinaryHeap::new(),
            events: Vec::new(),
            free: Vec::new(),
            ids: 0,
            owed: Log::default(),
            acknowledged_at: 0,
            owed_from_term: 0,
            newest: Log::default(),
            violation: None,
            tally: Tally::default(),
            random,
        };
        let wanted = world.random_spec();
        world.respec(wanted);
        world.pods[0].standing = wanted.first_standing();
        world.at(0, Event::Round);
        world
    }

    /// Instances that have settled, with true clocks and no faults to come.
    pub fn calm(seed: u64, instances: usize) -> Self {
        let mut world = Self::new(seed, None, false);
        world.respec(Wanted { instances: Members::first(instances), quorum: seed.is_multiple_of(2), ..world.wanted });
        (world.calm_from, world.wild_clocks, world.pods[0].standing) = (0, false, Standing::Seed);
        world.pods.iter_mut().for_each(|pod| pod.rate = 100);
        let until = world.random.within(6_000..7_000);
        while world.now < until {
            world.advance();
        }
        world
    }

    /// The longest time without an acknowledged write, in the 40 s after the fault.
    pub fn longest_pause_under(mut self, fault: Fault) -> u64 {
        let (until, mut longest) = (self.now + 40_000, 0);
        self.inject(fault);
        while self.now < until {
            self.advance();
            longest = longest.max(self.now - self.acknowledged_at);
        }
        assert_eq!(self.violation, None);
        longest
    }

    pub fn run(mut self) -> Result<Tally, Violation> {
        let first = self.random.within(0..5_000);
        self.at(first, Event::Fault);
        while self.now < self.calm_from && self.violation.is_none() {
            self.advance();
        }
        let deadline = self.now + 30_000 + RECOVERY;
        while self.violation.is_none() {
            if !matches!(self.advance(), Event::Round) {
                continue;
            }
            if self.has_recovered() {
                return Ok(self.tally);
            }
            self.override_if_due();
            // Clocks this far apart promise no progress.
            match self.now >= deadline {
                true if self.wild_clocks => return Ok(self.tally),
                true => self.fail(Violation::NoRecovery),
                false => {}
            }
        }
        Err(self.violation.unwrap())
    }

    pub fn at(&mut self, time: u64, event: Event) {
        let place = self.free.pop().unwrap_or(self.events.len());
        match self.events.get_mut(place) {
            Some(slot) => *slot = event,
            None => self.events.push(event),
        }
        self.queue.push(Reverse((time, place)));
    }

    fn advance(&mut self) -> Event {
        let Reverse((time, place)) = self.queue.pop().unwrap();
        let event = self.events[place];
        self.free.push(place);
        self.now = time;
        match event {
            Event::Round => {
                self.round();
                self.at(time + ROUND, Event::Round);
            }
            Event::Fault if time < self.calm_from => {
                let fault = self.random_fault();
                self.inject(fault);
                self.tally.faults += 1;
                let longest = self.random.pick(&[100, 1_500, 4_000, 9_000]);
                let next = time + self.random.within(0..longest);
                self.at(next, Event::Fault);
            }
            Event::Fault => {}
            Event::Tick(index) => {
                let pod = &mut self.pods[index];
                match pod.sidecar.as_mut().filter(|sidecar| sidecar.next_tick == time) {
                    Some(sidecar) if time < pod.sidecar_paused_until => {
                        sidecar.next_tick = pod.sidecar_paused_until;
                        self.at(self.pods[index].sidecar_paused_until, event);
                    }
                    Some(_) => self.step(index),
                    None => {}
                }
            }
            Event::Arrive(caller, request) => self.arrive(caller, request),
            Event::Done(caller, outcome) => self.done(caller, outcome),
        }
        event
    }

    fn fail(&mut self, violation: Violation) {
        if self.verbose {
            println!("{:>6} {violation:?}: owed {:?}, {:?}, {:?}", self.now, self.owed, self.wanted, self.lease);
            for pod in &self.pods {
                println!("  {:?} {:?} {:?} rate {}", pod.log, pod.standing, pod.state(), pod.rate);
            }
        }
        self.violation.get_or_insert(violation);
    }

    pub fn primary(&self) -> usize {
        self.lease.record.map_or(0, |record| record.primary.ordinal())
    }

    /// The operator keeps a pod until it is no longer a member.
    pub fn running(&self) -> Members {
        let needed = self.lease.record.map_or(Members::NONE, |record| record.members) | self.wanted.instances;
        Members::first(needed.iter().last().map_or(0, |last| last.ordinal() + 1))
    }

    /// The API server accepts a write.
    pub fn store(&mut self, record: Record) {
        let old = self.lease.record.unwrap_or_default();
        if record.term != old.term {
            let cause = record.promotion.cause;
            self.tally.failovers += u64::from(cause == Cause::Failover);
            self.tally.switchovers += u64::from(cause == Cause::Switchover);
            self.tally.overrides += u64::from(cause == Cause::Forced);
            let whole = self.with_data(&old, &[Standing::Whole]);
            let enough = whole.is_majority_of(old.members) || old.members.len() == 2 && !whole.is_empty();
            let bound = old.quorum && enough && cause != Cause::Forced;
            if !record.promotion.lossless && !bound {
                (self.owed, self.owed_from_term) = (Log::default(), record.term);
            }
        } else if (record.members, record.quorum) != (old.members, old.quorum) {
            self.tally.changes += 1;
            self.tally.drops += u64::from(old.quorum && old.members.len() == 2 && record.members.len() == 1);
        }
        if self.verbose {
            println!("{:>6} stored {record:?}", self.now);
        }
        self.lease = Lease { version: Version(self.lease.version.0 + 1), record: Some(record), ..self.lease };
        self.lease.force = self.lease.force.filter(|_| record.vacant);
    }

    /// The members of one of these standings, but for those whose logs are from before the members were put together.
    fn with_data(&self, record: &Record, standings: &[Standing]) -> Members {
        record.members.filter(|member| {
            let pod = &self.pods[member.ordinal()];
            standings.contains(&pod.standing)
                && (member == record.primary || self.histories.term(pod.log) >= record.first_term)
        })
    }

    pub fn obey(&mut self, index: usize, order: Order, epoch: u64) -> bool {
        let before = self.pods[index].log;
        let obeyed = self.pods[index].obey(order, epoch, self.now, &mut self.histories);
        if let (Order::Lead { term, .. }, true) = (order, obeyed) {
            self.check_permits();
            let log = self.pods[index].log;
            if log != before && self.lease.record.is_some_and(|record| record.term == term) {
                self.newest = log;
                if !self.histories.holds(log, self.owed) {
                    self.fail(Violation::LostWrite);
                }
            }
        }
        obeyed
    }

    fn check_permits(&mut self) {
        if !self.wild_clocks && self.pods.iter().filter(|pod| pod.has_permit(self.now)).count() > 1 {
            self.fail(Violation::TwoPrimaries);
        }
    }

    fn round(&mut self) {
        let running = self.running();
        for index in 0..PODS {
            if running.contains(member(index)) {
                self.supervise(index);
            } else {
                (self.pods[index].server, self.pods[index].sidecar) = (None, None);
            }
        }
        for index in running.iter().map(Member::ordinal) {
            if self.now >= self.pods[index].server_paused_until {
                self.wake_server(index);
                self.pods[index].lapse(self.now);
                self.replicate(index);
                self.write(index);
            }
        }
    }

    /// What the kubelet does, and the part of the sidecar that decides whether an election is needed at all.
    fn supervise(&mut self, index: usize) {
        let (now, wanted) = (self.now, self.wanted);
        let hears = now >= self.api_cut_until[index] && self.random.percent(30);
        let pod = &mut self.pods[index];
        let (clock, sole) = (pod.clock(now), pod.standing == Standing::Sole && wanted.instances.len() == 1);
        self.ids += 1;
        if pod.server.is_none() && now >= pod.server_down_until && pod.sidecar.is_some() {
            let sole = sole && pod.node().is_none();
            pod.server = Some(Server::new(self.ids, if sole { State::Unmanaged } else { State::Fenced }));
            if std::mem::take(&mut pod.has_lost_writes) {
                self.owed = Log::default();
            }
            if sole {
                pod.log = self.histories.begin(pod.log, 0);
                self.newest = pod.log;
            }
            return self.check_permits();
        }
        if now < pod.sidecar_down_until.max(pod.sidecar_paused_until) {
            return;
        }
        let sidecar = pod.sidecar.get_or_insert(Sidecar { id: self.ids, node: None, epoch: 0, next_tick: 0 });
        if let Some(record) = sidecar.node.as_ref().and_then(Node::record) {
            pod.members = record.members;
        }
        let server = pod.server.as_mut().filter(|_| now >= pod.server_paused_until);
        match (&mut sidecar.node, server) {
            (None, None) if sole => {}
            (None, Some(server)) if sole && server.state == State::Unmanaged => {}
            (None, _) => {
                (sidecar.id, sidecar.next_tick) = (self.ids, 0);
                sidecar.node = Some(Node::new(member(index), wanted, clock).with_flaw(self.flaw));
                self.step(index);
            }
            (Some(node), Some(server)) if node.is_alone() && node.view().is_some_and(|view| view.run == server.run) => {
                (sidecar.node, server.state, pod.standing) = (None, State::Unmanaged, Standing::Sole);
                self.tally.returns_to_one += 1;
                self.check_permits();
            }
            (Some(node), _) if hears => node.want(wanted),
            (Some(_), _) => {}
        }
    }

    fn replicate(&mut self, index: usize) {
        let Some(State::Replica { of, term, linked }) = self.pods[index].state() else { return };
        let (now, from, own) = (self.now, of.ordinal(), self.pods[index].log);
        let source = &self.pods[from];
        let reachable = now >= self.cut_until[from][index].max(source.server_paused_until);
        let offers = source.server.as_ref().is_some_and(|server| match server.state {
            State::Leader { .. } => true,
            State::Fenced => server.led.is_some() && self.histories.holds(source.log, own),
            State::Unmanaged | State::Replica { .. } => false,
        });
        let (log, offers) = (source.log, offers && reachable && self.histories.term(source.log) >= term);
        let unhurried = now < self.calm_from && self.random.percent(if linked { 30 } else { 60 });
        let takes = offers && !unhurried && now >= self.stalled_until[index];
        self.pods[index].server.as_mut().unwrap().state =
            State::Replica { of, term, linked: takes || linked && offers };
        if takes {
            self.pods[index].log = log;
            if now >= self.cut_until[index][from] {
                self.pods[from].server.as_mut().unwrap().logged_by[index] = Some(log.end);
            }
        }
    }

    fn write(&mut self, index: usize) {
        let pod = &mut self.pods[index];
        let Some(server) = &mut pod.server else { return };
        let quorums = match server.state {
            State::Unmanaged => [None; 2],
            State::Leader { quorums, .. } => quorums,
            State::Replica { .. } | State::Fenced => return,
        };
        let reached = quorums.iter().flatten().map(|members| server.committed(member(index), pod.log.end, *members));
        let committed = reached.min().unwrap_or(Some(pod.log.end));
        if let State::Leader { serving, .. } = &mut server.state {
            *serving |= committed.is_some();
            if !*serving {
                return;
            }
        }
        let acknowledged = committed.filter(|end| *end > server.acknowledged).map(|end| Log { end, ..pod.log });
        server.acknowledged = server.acknowledged.max(committed.unwrap_or(0));
        // An idle cache has its own dangers: a term without a write in it.
        pod.log.end += u64::from(self.now >= self.calm_from || self.random.percent(70));
        if let Some(write) = acknowledged {
            if self.has_always_needed_a_majority && quorums.iter().flatten().all(|members| members.len() < 3) {
                self.fail(Violation::OneCopy);
            }
            self.tally.quorum_writes += u64::from(quorums != [None; 2]);
            self.acknowledge(self.histories.cut(write, write.end), write);
        }
    }

    fn acknowledge(&mut self, write: Log, by: Log) {
        self.acknowledged_at = self.now;
        if self.histories.term(by) < self.owed_from_term && by.history != self.newest.history {
            return;
        }
        if by.history < self.newest.history && !self.histories.holds(self.newest, write) {
            self.fail(Violation::LostWrite);
        } else if self.histories.holds(write, self.owed) {
            self.owed = write;
        } else if !self.histories.holds(self.owed, write) {
            self.fail(Violation::LostWrite);
        }
    }

    fn has_recovered(&self) -> bool {
        let instances = self.wanted.instances;
        let serves = self.acknowledged_at == self.now;
        if instances.len() == 1 && self.pods[0].state() == Some(State::Unmanaged) {
            return serves;
        }
        let follows = |pod: &Pod| match pod.state() {
            Some(State::Leader { serving, .. }) => serving,
            Some(State::Replica { linked, .. }) => linked,
            _ => false,
        };
        let is_well = |pod: &Pod| pod.standing == Standing::Whole && follows(pod);
        serves
            && instances.len() > 1
            && instances.iter().all(|member| is_well(&self.pods[member.ordinal()]))
            && self
                .lease
                .record
                .is_some_and(|record| (record.members, record.quorum) == (instances, self.wanted.quorum))
    }

    /// Does as the cache's status says: forces the most advanced pod, or lets the first pod choose it.
    fn override_if_due(&mut self) {
        let founding = Record { members: self.wanted.instances, vacant: true, ..Record::default() };
        let record = self.lease.record.unwrap_or(founding);
        let has_majority =
            self.with_data(&record, &[Standing::Whole, Standing::Unsynced]).is_majority_of(record.members);
        if !record.vacant || has_majority || self.lease.force.is_some_and(|pod| self.running().contains(pod)) {
            return;
        }
        let mut blocked = self.pods.iter_mut().filter_map(|pod| pod.node()?.blocked().copied());
        let Some(blocked) = blocked.find(|blocked| blocked.unheard.is_empty()) else { return };
        let best = blocked.best.map_or(Member::FIRST, |(best, _)| best);
        match self.pods[0].node().filter(|_| self.random.percent(50)) {
            Some(first) => first.choose(record.term, best),
            None => {
                self.lease.force = Some(best);
                self.inject(Fault::TouchLease);
            }
        }
    }
}

//! One schedule: shards, clients, an operator, a coordinator of restore points, and a network between them.
//!
//! The invariants:
//!
//! 1. At most one shard serves a slot.
//! 2. A shard that serves a slot has all of its acknowledged writes. A restore may take only what was sent to that shard
//!    after its archive's end, and a forced primary only what was in the slots that the shard has had.
//! 3. A restore point has each slot once, and is causally closed.
//! 4. Once the faults stop, every move ends, the slots are spread evenly, and no shard has keys of another.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::shard::{Data, Shard, State, WITNESSES, Writes, witness};
use crate::flaw::Flaw;
use crate::{Action, Answer, Ask, Open, Plan, Route, SLOT_COUNT, ShardId, Token, point};

const SHARDS: usize = 3;
const TICK: Duration = Duration::from_millis(10);
const TICKS_WITH_FAULTS: usize = 150;
const TICKS_TO_END: usize = 3000;
/// The most slots in a move.
const STEP: usize = 6000;

#[derive(Debug, Default)]
pub struct Tally {
    pub writes: u64,
    pub moved: u64,
    pub cancelled: u64,
    pub points_in_a_move: u64,
    /// By their kind, and the stage of the shard that they hit.
    pub faults: BTreeMap<(&'static str, &'static str), u64>,
}

#[derive(Clone, Debug)]
enum Message {
    Ask(Ask),
    Answer(Answer),
    /// Of an attempt's stream, with its number.
    Piece {
        attempt: Token,
        number: usize,
        data: Data,
        is_last: bool,
    },
}

/// A restore point that is being made.
struct Round {
    id: Token,
    states: Vec<State>,
    lowered: usize,
}

pub struct World {
    random: Rng,
    flaw: Option<Flaw>,
    is_tracing: bool,
    now: Duration,
    /// One in so many ticks has a fault of each kind, and one in so many messages is held up. Zero is none.
    odds: [u32; 5],
    shards: Vec<Shard>,
    /// With when it arrives, from whom and for whom.
    network: Vec<(Duration, usize, usize, Message)>,
    /// Every version of the plan.
    plans: Vec<Plan>,
    wanted_shards: u16,
    /// The version that the operator has read, and what it is making of it.
    edit: Option<(usize, Plan)>,
    operator_returns_at: Duration,
    round: Option<Round>,
    has_rewound: bool,
    /// For each write: those that had been acknowledged when it was sent.
    causes: Vec<Writes>,
    sent: Data,
    acknowledged: Writes,
    /// Those that a restore or a forced primary may have taken.
    forfeited: Writes,
}

impl World {
    pub fn new(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut random = Rng::with_seed(seed);
        Self {
            odds: [(); 5].map(|()| [0, 0, 8, 25, 80][random.usize(..5)]),
            plans: vec![Plan::even(random.u16(1..=3))],
            wanted_shards: random.u16(1..=3),
            random,
            flaw,
            is_tracing: std::env::var_os("PERDURE_TRACE").is_some(),
            now: Duration::ZERO,
            shards: (0..SHARDS as u16).map(|id| Shard::new(ShardId(id))).collect(),
            network: Vec::new(),
            edit: None,
            operator_returns_at: Duration::ZERO,
            round: None,
            has_rewound: false,
            causes: Vec::new(),
            sent: Data::default(),
            acknowledged: 0,
            forfeited: 0,
        }
    }

    pub fn run(mut self, tally: &mut Tally) -> Result<(), String> {
        for _ in 0..TICKS_WITH_FAULTS {
            self.cause_faults(tally);
            self.write();
            self.make_point(tally)?;
            self.tick(tally)?;
        }
        self.odds = [0; 5];
        self.shards.iter_mut().for_each(|shard| shard.is_cut_off = false);
        for _ in 0..TICKS_TO_END {
            self.tick(tally)?;
            if self.is_at_rest() {
                tally.writes += u64::from(self.acknowledged.count_ones());
                return Ok(());
            }
        }
        Err(format!("the moves do not end: {:?}", self.plan()))
    }

    fn plan(&self) -> &Plan {
        &self.plans[self.plans.len() - 1]
    }

    fn chance(&mut self, odds: u32) -> bool {
        odds > 0 && self.random.u32(..odds) == 0
    }

    fn trace(&self, shard: usize, event: impl std::fmt::Debug) {
        if self.is_tracing {
            println!("{:?} shard {shard}: {event:?}", self.now);
        }
    }

    fn cause_faults(&mut self, tally: &mut Tally) {
        let index = self.random.usize(..SHARDS);
        let [fails, is_restored, is_forced, is_cut] = [0, 1, 2, 3].map(|kind| self.chance(self.odds[kind]));
        let shard = &mut self.shards[index];
        let is_holding =
            |it: usize| shard.primary.as_ref().is_some_and(|p| p.participant.route(witness(it)) == Route::Hold);
        let stage = match shard.state().record.open {
            None if (0..WITNESSES).any(is_holding) && !shard.state().record.is_rewound => "holding",
            None => "none",
            Some((_, Open::Importing(_))) => "importing",
            Some((_, Open::Ready(_))) => "ready",
            Some((_, Open::Unconfirmed)) => "unconfirmed",
            Some((_, Open::Released(_))) => "released",
            Some((_, Open::InDoubt)) => "in doubt",
        };
        shard.is_cut_off ^= is_cut;
        let kind = if fails {
            // A crash, a failover and the loss of a minority's volumes all come to this.
            shard.fail(self.random.usize(shard.durable..=shard.log.len()));
            "failover"
        } else if is_restored {
            let state = shard.log[shard.archived - 1].clone();
            self.forfeited |= shard.state().own & !state.own;
            shard.rewind(state);
            "restore"
        } else if is_forced {
            let has_had = |it: &usize| shard.past.iter().any(|state| state.record.kept().contains(witness(*it)));
            self.forfeited |= (0..WITNESSES).filter(has_had).fold(0, |all, it| all | self.sent[it]);
            shard.rewind(shard.past[self.random.usize(..shard.past.len())].clone());
            "forced primary"
        } else {
            if self.chance(60) {
                self.wanted_shards = self.random.u16(1..=3);
            } else if self.chance(self.odds[3]) {
                self.operator_returns_at = self.now + TICK * self.random.u32(..40);
            }
            return;
        };
        self.has_rewound |= kind != "failover";
        *tally.faults.entry((kind, stage)).or_default() += 1;
        self.trace(index, kind);
    }

    fn write(&mut self) {
        let slot = self.random.usize(..WITNESSES);
        let Some(index) = (0..SHARDS).find(|&it| self.serves(it, slot)) else { return };
        let Some(write) = Writes::checked_shl(1, self.causes.len() as u32) else { return };
        self.causes.push(self.acknowledged);
        self.sent[slot] |= write;
        let shard = &mut self.shards[index];
        shard.append(|state| {
            state.data[slot] |= write;
            state.own |= write;
        });
        if let Some(primary) = &mut shard.primary {
            primary.replies.push((write, shard.log.len()));
        }
    }

    fn serves(&self, shard: usize, slot: usize) -> bool {
        self.shards[shard].primary.as_ref().is_some_and(|it| it.participant.route(witness(slot)) == Route::Serve)
    }

    fn tick(&mut self, tally: &mut Tally) -> Result<(), String> {
        self.now += TICK;
        self.operate(tally);
        let now = self.now;
        for (_, from, to, message) in self.network.extract_if(.., |(due, ..)| *due <= now).collect::<Vec<_>>() {
            self.deliver(from, to, message);
        }
        (0..SHARDS).for_each(|index| self.work(index));
        for slot in 0..WITNESSES {
            let mut serving = (0..SHARDS).filter(|&it| self.serves(it, slot));
            let Some(first) = serving.next() else { continue };
            if let Some(second) = serving.next() {
                return Err(format!("shards {first} and {second} both serve {:?}", witness(slot)));
            }
            if self.sent[slot] & self.acknowledged & !self.forfeited & !self.shards[first].state().data[slot] != 0 {
                return Err(format!("shard {first} serves {:?} without an acknowledged write", witness(slot)));
            }
        }
        Ok(())
    }

    fn is_barred(&self, shard: usize) -> bool {
        self.shards[shard].primary.as_ref().is_some_and(|primary| primary.barrier.is_up(self.now))
    }

    /// The operator reads the plan and asks the sources in one tick, and writes in a later one.
    fn operate(&mut self, tally: &mut Tally) {
        if self.now < self.operator_returns_at || self.random.bool() {
            return;
        }
        if let Some((version, plan)) = self.edit.take() {
            if version == self.plans.len() {
                for ended in self.plan().moves().iter().filter(|open| !plan.moves().contains(open)) {
                    *if plan.owners().owners().contains(&ended.owner()) {
                        &mut tally.moved
                    } else {
                        &mut tally.cancelled
                    } += 1;
                }
                self.trace(SHARDS, &plan);
                self.plans.push(plan);
            }
            return;
        }
        let mut plan = self.plan().clone();
        for open in self.plan().moves() {
            let source = &self.shards[usize::from(open.from.0)];
            let primary = source.primary.as_ref().filter(|_| !source.is_cut_off && !self.is_barred(open.from.0.into()));
            if let Some(outcome) = primary.and_then(|primary| primary.participant.outcome(open.epoch)) {
                plan.settle(open.epoch, outcome);
            }
        }
        plan.rebalance(self.wanted_shards, STEP);
        self.edit = (plan != *self.plan()).then_some((self.plans.len(), plan));
    }

    fn send(&mut self, from: usize, to: usize, message: Message) {
        let is_piece = matches!(message, Message::Piece { .. });
        if self.shards[from].is_cut_off
            || self.is_barred(from) && !is_piece && self.flaw != Some(Flaw::MovesPassTheBarrier)
        {
            return;
        }
        if self.chance(self.odds[4]) {
            self.network.push((self.now + TICK * self.random.u32(..60), from, to, message.clone()));
            if self.random.bool() {
                return;
            }
        }
        self.network.push((self.now, from, to, message));
    }

    fn deliver(&mut self, from: usize, to: usize, message: Message) {
        self.trace(to, &message);
        let shard = &mut self.shards[to];
        let Some(primary) = shard.primary.as_mut().filter(|_| !shard.is_cut_off) else { return };
        match message {
            Message::Ask(ask) => primary.participant.hear_ask(ShardId(from as u16), ask, self.now),
            Message::Answer(answer) => primary.participant.hear_answer(answer),
            Message::Piece { attempt, .. } if !primary.participant.is_importing(attempt) => {}
            Message::Piece { attempt, number, data, is_last } => {
                let is_next = number == primary.import.filter(|(id, _)| *id == attempt).map_or(0, |(_, count)| count);
                primary.import = Some((attempt, number + 1));
                if is_last || !is_next {
                    primary.participant.import_has_ended(attempt, is_next);
                }
                shard.append(|state| (0..WITNESSES).for_each(|slot| state.data[slot] |= data[slot]));
            }
        }
        self.carry_out(to);
    }

    fn carry_out(&mut self, index: usize) {
        while let Some(action) = self.shards[index].primary.as_mut().and_then(|it| it.participant.next_action()) {
            let shard = &mut self.shards[index];
            match action {
                Action::Log(record, deleted) => {
                    shard.append(|state| {
                        state.record = Rc::new(record);
                        (0..WITNESSES).filter(|&it| deleted.contains(witness(it))).for_each(|it| state.data[it] = 0);
                    });
                    if let Some(primary) = &mut shard.primary {
                        primary.record_end = shard.log.len();
                    }
                    self.trace(index, &self.shards[index].state().record);
                }
                Action::Ask(to, ask) => self.send(index, to.0.into(), Message::Ask(ask)),
                Action::Answer(to, answer) => self.send(index, to.0.into(), Message::Answer(answer)),
                Action::Copy(attempt, open) => {
                    if let Some(primary) = &mut shard.primary {
                        primary.copy = Some((attempt, open.to, open.slots, 0));
                    }
                }
            }
        }
    }

    /// A tick of one shard: its disks, its archive, its sidecar and its server.
    fn work(&mut self, index: usize) {
        let (random, shard) = (&mut self.random, &mut self.shards[index]);
        if shard.primary.is_none() && random.bool() {
            shard.elect(random.u64(..)).flaw = self.flaw;
            return self.carry_out(index);
        }
        let Some(primary) = &mut shard.primary else { return };
        if random.u8(..4) > 0 {
            shard.durable = shard.log.len();
        }
        if random.u8(..6) == 0 {
            shard.archived = shard.durable;
        }
        let is_barred = primary.barrier.is_up(self.now) && self.flaw != Some(Flaw::RepliesPassTheBarrier);
        let released = if is_barred { shard.durable.min(primary.mark) } else { shard.durable };
        self.acknowledged |=
            primary.replies.extract_if(.., |(_, end)| *end <= released).fold(0, |all, (it, _)| all | it);
        if shard.archived >= primary.record_end {
            primary.participant.record_archived();
        }
        if shard.durable >= primary.record_end {
            primary.participant.record_durable(self.now);
        }
        if !shard.is_cut_off && random.u8(..3) == 0 {
            let newest = self.plans.len() - 1;
            if primary.participant.is_rewound() {
                if self.flaw != Some(Flaw::RewoundShardLeavesThePlanAlone) {
                    self.plans.push(self.plans[newest].clone());
                }
                primary.participant.recover(self.plans[newest].clone());
            } else {
                let is_stale = self.odds[4] > 0 && random.u8(..4) == 0;
                primary
                    .participant
                    .see_plan(self.plans[if is_stale { random.usize(..=newest) } else { newest }].clone());
            }
        }
        primary.participant.poll(self.now);
        self.carry_out(index);
        self.copy(index);
    }

    fn copy(&mut self, index: usize) {
        let (all, is_last) = (self.shards[index].state().data, self.random.bool());
        let Some(primary) = &mut self.shards[index].primary else { return };
        let Some((attempt, to, slots, number)) =
            primary.copy.take().filter(|it| primary.participant.attempt() == Some(it.0))
        else {
            return;
        };
        let data = std::array::from_fn(|slot| if slots.contains(witness(slot)) { all[slot] } else { 0 });
        if is_last {
            primary.participant.copy_has_caught_up(self.now);
        } else {
            primary.copy = Some((attempt, to, slots, number + 1));
        }
        self.send(index, to.0.into(), Message::Piece { attempt, number, data, is_last });
    }

    /// The coordinator reaches some shards in each tick: first to raise the barriers, and then to lower them.
    fn make_point(&mut self, tally: &mut Tally) -> Result<(), String> {
        let begun = self.chance(15).then(|| Round { id: Token(self.random.u64(..)), states: Vec::new(), lowered: 0 });
        let Some(mut round) = self.round.take().or(begun) else { return Ok(()) };
        while round.lowered < SHARDS {
            let is_raising = round.states.len() < SHARDS;
            if self.chance(3) {
                self.round = Some(round);
                return Ok(());
            }
            let shard = &mut self.shards[if is_raising { round.states.len() } else { round.lowered }];
            let Some(primary) = &mut shard.primary else { return Ok(()) };
            if is_raising && primary.barrier.raise(round.id, self.now) {
                primary.mark = shard.log.len();
                round.states.push(shard.state().clone());
            } else if !is_raising && primary.barrier.lower(round.id, self.now) {
                round.lowered += 1;
            } else {
                return Ok(());
            }
        }
        self.check_point(&round.states, tally)
    }

    fn check_point(&self, states: &[State], tally: &mut Tally) -> Result<(), String> {
        let records: Vec<_> = states.iter().map(|state| &*state.record).collect();
        let Some(sources) = point::sources(&records) else {
            let has_begun =
                self.plans[0].owners().owners().iter().all(|it| records[usize::from(it.shard.0)].finished.0 > 0);
            return if self.has_rewound || !has_begun {
                Ok(())
            } else {
                Err(format!("no point is made of {records:?}"))
            };
        };
        tally.points_in_a_move += u64::from(records.iter().any(|record| record.open.is_some()));
        let restored =
            |slot| sources.owner_of(witness(slot)).map_or(0, |shard| states[usize::from(shard.0)].data[slot]);
        let writes = (0..WITNESSES).fold(0, |all, slot| all | restored(slot));
        let needed =
            self.causes.iter().enumerate().filter(|(it, _)| writes >> it & 1 == 1).fold(0, |all, (_, it)| all | it);
        if needed & !self.forfeited & !writes == 0 {
            Ok(())
        } else {
            Err("a restore point lacks the cause of a write".into())
        }
    }

    fn is_at_rest(&self) -> bool {
        let (plan, least) = (self.plan(), usize::from(SLOT_COUNT / self.wanted_shards));
        let is_done = |(index, shard): (usize, &Shard)| {
            let (State { record, data, .. }, slots) = (shard.state(), plan.owners().slots_of(ShardId(index as u16)));
            let has_share = if index < self.wanted_shards.into() { slots.len() >= least } else { slots.is_empty() };
            let is_right = |it| if slots.contains(witness(it)) { self.serves(index, it) } else { data[it] == 0 };
            has_share
                && record.open.is_none()
                && !record.is_rewound
                && record.kept() == slots
                && (0..WITNESSES).all(is_right)
        };
        plan.moves().is_empty() && self.shards.iter().enumerate().all(is_done)
    }
}

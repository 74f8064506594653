//! A primary's part in moves, as their source or their target.
//!
//! 1. The source offers an attempt, the target logs that it imports, and the source copies while it serves on.
//! 2. When the copy has nearly caught up, the source holds the slots' requests, and sends the rest.
//! 3. The target logs that it is ready.
//! 4. The source logs the release. This is the commit.
//! 5. The target logs that it owns the slots, and serves them.
//! 6. When both logs are archived that far, the source deletes its copy.
//!
//! A shard speaks only while its last record is durable. A new primary forgets any attempt, so a failover before step 4
//! starts the move again.

use std::collections::VecDeque;
use std::time::Duration;

use crate::flaw::Flaw;
use crate::{
    Answer, Ask, Epoch, Holding, Move, Open, Outcome, Plan, Record, Route, ShardId, Slot, Slots, Token, Verdict,
};

/// How long the target waits for an answer, or after one that changed nothing.
const ASK_PERIOD: Duration = Duration::from_millis(40);
/// An attempt is given up if the target does not speak of it for this long.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(1);
/// Or if the slots' requests have been held for this long.
const HOLD_TIMEOUT: Duration = Duration::from_millis(80);

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Log the record. In the same unit, delete the keys of these slots.
    Log(Record, Slots),
    Ask(ShardId, Ask),
    /// To the last [`Ask`].
    Answer(ShardId, Answer),
    /// Send the slots' keys and then their changes, for as long as [`Participant::attempt`] is this one.
    Copy(Token, Move),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Offered,
    Copying,
    Holding,
}

struct Attempt {
    id: Token,
    of: Move,
    stage: Stage,
    deadline: Duration,
}

/// It lives for as long as one server is its shard's primary. All times are those of a monotonic clock.
pub struct Participant {
    record: Record,
    is_durable: bool,
    is_archived: bool,
    plan: Option<Plan>,
    last_token: u64,
    actions: VecDeque<Action>,
    // As a source:
    attempt: Option<Attempt>,
    challenge: Token,
    /// Its answer waits until the record is durable.
    unanswered: Option<(ShardId, Ask)>,
    // As a target:
    question: Option<(Token, Move)>,
    echo: Option<Token>,
    ask_at: Duration,
    #[cfg(test)]
    pub(crate) flaw: Option<Flaw>,
}

impl Participant {
    /// `record` is the last one in the log. `seed` is random.
    pub fn new(record: Record, seed: u64) -> Self {
        let mut participant = Self {
            record,
            is_durable: false,
            is_archived: false,
            plan: None,
            last_token: seed,
            actions: VecDeque::new(),
            attempt: None,
            challenge: Token(seed),
            unanswered: None,
            question: None,
            echo: None,
            ask_at: Duration::ZERO,
            #[cfg(test)]
            flaw: None,
        };
        // The rest of that attempt's data went to another server.
        if !participant.record.is_rewound && matches!(participant.stage(), Some(Open::Importing(_))) {
            participant.change(|record| record.open = None);
        }
        participant
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn route(&self, slot: Slot) -> Route {
        let is_held = self.attempt.as_ref().is_some_and(|it| it.stage == Stage::Holding && it.of.slots.contains(slot));
        match self.record.route(slot) {
            Route::Serve if is_held && !self.breaks(Flaw::SourceServesWhileHolding) => Route::Hold,
            // A failover could still take the release back.
            Route::Redirect(Some(_)) if !self.is_durable && self.is_released() => Route::Hold,
            route => route,
        }
    }

    /// The last record would survive any failover. Call it only once all [`Action::Log`]s are carried out.
    pub fn record_durable(&mut self, now: Duration) {
        self.is_durable = true;
        if let Some((target, ask)) = self.unanswered.take() {
            self.hear_ask(target, ask, now);
        }
    }

    /// It would also survive a restore of the latest state. Without a continuous archive, that is when it is durable.
    pub fn record_archived(&mut self) {
        self.is_archived = true;
    }

    /// The copy may be of any age.
    pub fn see_plan(&mut self, plan: Plan) {
        if let Some(next) = self.record.following(&plan) {
            self.change(|record| *record = next);
        }
        self.plan = Some(plan);
    }

    /// If so, make a new version of the plan, and give that to [`Participant::recover`].
    pub fn is_rewound(&self) -> bool {
        self.record.is_rewound
    }

    pub fn recover(&mut self, plan: Plan) {
        if self.record.is_rewound {
            let trusted = Record { is_rewound: false, ..self.record.clone() };
            let next = if self.breaks(Flaw::RewoundShardTrustsItsLog) { trusted } else { self.record.recovered(&plan) };
            self.change(|record| *record = next);
        }
        self.see_plan(plan);
    }

    /// What the plan may settle a move by.
    pub fn outcome(&self, epoch: Epoch) -> Option<Outcome> {
        self.record.outcome.filter(|_| self.may_speak() && self.record.finished == epoch)
    }

    pub fn poll(&mut self, now: Duration) {
        self.attempt.take_if(|attempt| now >= attempt.deadline);
        let is_unwanted = |open: &&Move| self.plan.as_ref().is_some_and(|plan| plan.is_unwanted(open.epoch));
        if let Some(&Move { epoch, .. }) = self.move_to_begin().filter(is_unwanted) {
            self.attempt = None;
            self.change(|record| record.finish(epoch, Some(Outcome::Cancelled)));
        }
        if now >= self.ask_at && self.may_speak() {
            self.ask(now);
        }
    }

    fn stage(&self) -> Option<Open> {
        self.record.open.as_ref().map(|(_, stage)| *stage)
    }

    fn is_released(&self) -> bool {
        matches!(self.stage(), Some(Open::Released(_)))
    }

    fn may_speak(&self) -> bool {
        !self.record.is_rewound
            && (self.is_durable || self.breaks(Flaw::SourceTellsBeforeItIsDurable) && self.is_released())
    }

    fn planned(&self) -> Option<&Move> {
        self.plan.as_ref()?.move_of(self.record.shard)
    }

    fn new_token(&mut self) -> Token {
        self.last_token = self.last_token.wrapping_add(1);
        Token(self.last_token)
    }

    /// Keys go when the record stops speaking for them.
    fn change(&mut self, change: impl FnOnce(&mut Record)) {
        let kept = self.record.kept();
        change(&mut self.record);
        self.actions.push_back(Action::Log(self.record.clone(), kept.minus(&self.record.kept())));
        self.is_durable = false;
        self.is_archived = false;
        self.question = None;
        self.ask_at = Duration::ZERO;
    }

    #[cfg(test)]
    fn breaks(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    #[cfg(not(test))]
    fn breaks(&self, _: Flaw) -> bool {
        false
    }
}

// As a source.
impl Participant {
    pub fn attempt(&self) -> Option<Token> {
        self.attempt.as_ref().map(|attempt| attempt.id)
    }

    /// Little is left to send. From here on the slots do not change, so the rest can follow with the count of their keys.
    pub fn copy_has_caught_up(&mut self, now: Duration) {
        if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.stage == Stage::Copying) {
            attempt.stage = Stage::Holding;
            attempt.deadline = now + HOLD_TIMEOUT;
        }
    }

    pub fn copy_has_failed(&mut self) {
        self.attempt = None;
    }

    pub fn hear_ask(&mut self, target: ShardId, ask: Ask, now: Duration) {
        let verdict = if self.may_speak() { self.judge(ask, now) } else { Verdict::Wait };
        if self.may_speak() {
            self.actions.push_back(Action::Answer(target, Answer { question: ask.question, verdict }));
        } else {
            self.unanswered = Some((target, ask));
        }
    }

    /// The planned move, if this shard is its source and free for it.
    fn move_to_begin(&self) -> Option<&Move> {
        let record = &self.record;
        self.planned().filter(|it| {
            it.from == record.shard && it.epoch > record.finished && record.open.is_none() && !record.is_rewound
        })
    }

    fn judge(&mut self, ask: Ask, now: Duration) -> Verdict {
        if let Some(outcome) = self.outcome(ask.epoch) {
            return if outcome == Outcome::Moved { Verdict::Own } else { Verdict::Abort };
        }
        let open = self.record.open.as_ref().map(|(open, _)| open).or(self.move_to_begin());
        let Some(open) = open.filter(|open| open.epoch == ask.epoch).cloned() else { return Verdict::Wait };
        match (self.stage(), ask.holding) {
            (Some(Open::InDoubt), _)
                if ask.echo != Some(self.challenge) && !self.breaks(Flaw::RewoundSourceSkipsItsChallenge) =>
            {
                Verdict::Challenge(self.challenge)
            }
            (Some(Open::InDoubt), Holding::Unconfirmed | Holding::Owned { .. }) => self.release(open, None),
            (Some(Open::InDoubt), _) if self.breaks(Flaw::RewoundSourceResumesTheMove) => {
                self.change(|record| record.open = None);
                Verdict::Wait
            }
            // It holds on until the plan has settled that, since the target could still go back to a log in which it owns.
            (Some(Open::InDoubt), _) => {
                self.change(|record| record.finish(open.epoch, Some(Outcome::Cancelled)));
                Verdict::Abort
            }
            (Some(Open::Released(_)), Holding::Owned { is_archived }) => {
                if is_archived && self.is_archived || self.breaks(Flaw::SourceDeletesBeforeItIsArchived) {
                    self.attempt = None;
                    self.change(|record| {
                        record.open = None;
                        record.finish(open.epoch, Some(Outcome::Moved));
                    });
                }
                Verdict::Own
            }
            (Some(Open::Released(_)), Holding::Unconfirmed) => Verdict::Own,
            (Some(Open::Released(released)), Holding::All(id))
                if released == Some(id) || self.breaks(Flaw::AnyAttemptWillDo) =>
            {
                Verdict::Own
            }
            // After the release too, since a target that was restored may need the copy again.
            _ => self.advance_attempt(open, ask.holding, now),
        }
    }

    fn advance_attempt(&mut self, open: Move, holding: Holding, now: Duration) -> Verdict {
        if self.attempt.is_none() && holding == Holding::Nothing {
            let id = self.new_token();
            self.attempt =
                Some(Attempt { id, of: open.clone(), stage: Stage::Offered, deadline: now + SILENCE_TIMEOUT });
        }
        let is_any_fine = self.breaks(Flaw::AnyAttemptWillDo);
        let Some(attempt) = &mut self.attempt else { return Verdict::Abort };
        match (attempt.stage, holding) {
            (Stage::Offered, Holding::Nothing) => Verdict::Begin(attempt.id),
            (_, Holding::Nothing) => Verdict::Wait,
            (Stage::Holding, Holding::Part(id)) if id == attempt.id => Verdict::Wait,
            (stage, Holding::Part(id)) if id == attempt.id => {
                if stage == Stage::Offered {
                    self.actions.push_back(Action::Copy(id, open));
                }
                attempt.stage = Stage::Copying;
                attempt.deadline = now + SILENCE_TIMEOUT;
                Verdict::Wait
            }
            (Stage::Holding, Holding::All(id)) if id == attempt.id || is_any_fine => self.release(open, Some(id)),
            _ => Verdict::Abort,
        }
    }

    fn release(&mut self, open: Move, attempt: Option<Token>) -> Verdict {
        self.attempt = None;
        self.change(|record| {
            record.owned.remove(&open.slots);
            record.open = Some((open, Open::Released(attempt)));
        });
        Verdict::Own
    }
}

// As a target.
impl Participant {
    /// Whether to log what comes for this attempt.
    pub fn is_importing(&self, attempt: Token) -> bool {
        !self.record.is_rewound && self.stage() == Some(Open::Importing(attempt))
    }

    /// The attempt's stream has ended. It `is_whole` if it had no gap, and its count of keys is right.
    pub fn import_has_ended(&mut self, attempt: Token, is_whole: bool) {
        if self.is_importing(attempt) {
            self.change(|record| {
                record.open = record.open.take().filter(|_| is_whole).map(|(it, _)| (it, Open::Ready(attempt)))
            });
        }
    }

    pub fn hear_answer(&mut self, Answer { question, verdict }: Answer) {
        let is_any_fine = self.breaks(Flaw::LateAnswersCount);
        let Some((_, open)) = self.question.take_if(|(asked, _)| *asked == question || is_any_fine) else { return };
        match verdict {
            _ if open.epoch <= self.record.finished && !matches!(verdict, Verdict::Challenge(_)) => {}
            Verdict::Wait => {}
            Verdict::Challenge(token) => {
                self.echo = Some(token);
                self.ask_at = Duration::ZERO;
            }
            Verdict::Begin(_) if self.record.open.is_some() => {}
            Verdict::Begin(attempt) => self.change(|record| record.open = Some((open, Open::Importing(attempt)))),
            Verdict::Abort if self.record.open.is_none() => {}
            Verdict::Abort => self.change(|record| record.open = None),
            Verdict::Own => self.change(|record| {
                record.open = None;
                record.owned.assign(open.owner());
                record.finish(open.epoch, None);
            }),
        }
    }

    fn ask(&mut self, now: Duration) {
        let record = &self.record;
        let open = record.open.as_ref().map(|(open, _)| open).or(self.planned());
        let Some(open) = open.filter(|open| open.to == record.shard && open.epoch >= record.finished).cloned() else {
            return;
        };
        let holding = match self.stage() {
            Some(Open::Importing(attempt)) => Holding::Part(attempt),
            Some(Open::Ready(attempt)) => Holding::All(attempt),
            Some(_) => Holding::Unconfirmed,
            None if record.owned.owners().contains(&open.owner()) => Holding::Owned { is_archived: self.is_archived },
            None if open.epoch == record.finished => return,
            None => Holding::Nothing,
        };
        // A new question voids the answers to all earlier ones.
        let question = self.new_token();
        self.actions.push_back(Action::Ask(open.from, Ask { question, epoch: open.epoch, holding, echo: self.echo }));
        self.question = Some((question, open));
        self.ask_at = now + ASK_PERIOD;
    }
}

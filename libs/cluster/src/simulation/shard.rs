//! A shard as its replicated group shows it: one log with at most one primary, which the election sees to.

use std::rc::Rc;

use crate::point::Barrier;
use crate::{Participant, Record, ShardId, Slot, Slots, Token};

/// The slots that are written to.
pub const WITNESSES: usize = 6;

pub fn witness(index: usize) -> Slot {
    Slot::new(index as i64 * 2731 + 700).expect("it is in range")
}

/// A set of writes, each of which is a bit.
pub type Writes = u128;
pub type Data = [Writes; WITNESSES];

/// What the log has led to.
#[derive(Clone, Debug)]
pub struct State {
    pub record: Rc<Record>,
    pub data: Data,
    /// The writes that clients have sent to this very shard.
    pub own: Writes,
}

/// What is lost with a server.
pub struct Primary {
    pub participant: Participant,
    /// The log's length with its last record.
    pub record_end: usize,
    /// The writes whose replies wait, with the length of the log that each needs.
    pub replies: Vec<(Writes, usize)>,
    /// The attempt that it sends, to whom, of which slots, and how many pieces of it have gone.
    pub copy: Option<(Token, ShardId, Slots, usize)>,
    /// The attempt that it receives, and how many pieces of it have come.
    pub import: Option<(Token, usize)>,
    pub barrier: Barrier,
    /// The log's length when that was raised.
    pub mark: usize,
}

pub struct Shard {
    /// The state after each entry.
    pub log: Vec<State>,
    /// How much of the log survives a failover, and how much a restore.
    pub durable: usize,
    pub archived: usize,
    /// What a forced primary may have: any state that this shard has ever been in.
    pub past: Vec<State>,
    pub primary: Option<Primary>,
    pub is_cut_off: bool,
}

impl Shard {
    pub fn new(id: ShardId) -> Self {
        let log = vec![State { record: Rc::new(Record::new(id)), data: Data::default(), own: 0 }];
        Self { past: log.clone(), log, durable: 1, archived: 1, primary: None, is_cut_off: false }
    }

    pub fn state(&self) -> &State {
        &self.log[self.log.len() - 1]
    }

    pub fn append(&mut self, change: impl FnOnce(&mut State)) {
        let mut state = self.state().clone();
        change(&mut state);
        self.past.push(state.clone());
        self.log.push(state);
    }

    /// A new primary serves only once all of its log is committed.
    pub fn elect(&mut self, seed: u64) -> &mut Participant {
        self.durable = self.log.len();
        let primary = Primary {
            participant: Participant::new(Record::clone(&self.state().record), seed),
            record_end: self.log.len(),
            replies: Vec::new(),
            copy: None,
            import: None,
            barrier: Barrier::default(),
            mark: 0,
        };
        &mut self.primary.insert(primary).participant
    }

    /// The primary is gone, and the next one has this much of the log.
    pub fn fail(&mut self, len: usize) {
        self.primary = None;
        self.log.truncate(len);
    }

    /// The shard starts over from a state, and knows that it does.
    pub fn rewind(&mut self, mut state: State) {
        Rc::make_mut(&mut state.record).is_rewound = true;
        self.primary = None;
        self.log = vec![state];
        self.durable = 1;
        self.archived = 1;
    }
}

//! Beginning a history in the log, or going on with another server's.

use std::sync::Arc;

use perdure_formats::aof::{HistoryId, Lineage, Mark};
use perdure_store::Random;
use perdure_store::journal::Effects;
use perdure_store::keyspace::Keyspace;

use super::{LogPosition, PersistContext, Persistence};
use crate::clock::Now;

/// Makes the names of this run's histories.
pub(super) struct HistoryIds {
    first: HistoryId,
    latest: HistoryId,
    random: Random,
}

impl HistoryIds {
    /// `first` is random.
    pub fn new(first: HistoryId) -> Self {
        let seed = u64::from_le_bytes(std::array::from_fn(|index| first.0[index]));
        Self { first, latest: first, random: Random::with_seed(seed) }
    }

    pub fn next(&mut self) -> HistoryId {
        self.latest = HistoryId(self.first.0.map(|byte| byte ^ self.random.u8(..)));
        self.latest
    }
}

impl Persistence {
    pub fn history(&self) -> HistoryId {
        self.lineage().current().history
    }

    pub fn lineage(&self) -> &Lineage {
        self.log.lineage()
    }

    /// The end of the log.
    pub fn position(&self, keyspace: &Keyspace) -> LogPosition {
        self.log.position(keyspace.journal())
    }

    /// Whether the history was begun by this run and is empty, so that no other server can have gone on with it.
    pub fn is_history_unused(&self, keyspace: &Keyspace) -> bool {
        self.history() == self.names.latest && self.lineage().current().offset == self.end(keyspace)
    }

    /// What is written from now on belongs to a new history, which continues the current one.
    pub fn branch(&mut self, term: u64, context: &mut PersistContext) {
        self.begin_history(term, Some(self.history()), context);
    }

    /// The data no longer follows from the log, so nobody may take it for a position in the old history.
    pub fn uproot(&mut self, context: &mut PersistContext) {
        self.begin_history(self.lineage().current().term, None, context);
    }

    fn begin_history(&mut self, term: u64, parent: Option<HistoryId>, context: &mut PersistContext) {
        self.log.collect(context.keyspace.journal_mut(), context.now);
        context.keyspace.journal_mut().restart();
        let mark = Mark { history: self.names.next(), offset: self.end(context.keyspace), term, parent };
        self.enter(mark);
    }

    /// The stream from a primary has reached this mark.
    pub fn enter(&mut self, mark: Mark) {
        let mut lineage = self.lineage().clone();
        lineage.apply(mark);
        self.adopt(lineage);
    }

    /// Takes a primary's word for the histories that lead to the end of this log.
    pub fn adopt(&mut self, lineage: Lineage) {
        self.log.set_lineage(Arc::new(lineage));
    }

    pub fn blank_effects(&mut self) -> Effects {
        self.log.blank_effects()
    }

    /// Logs whole transactions from a primary, after which its stream has selected `db`.
    pub fn relay(&mut self, effects: Effects, db: usize, now: Now) {
        self.log.relay(effects, db, now);
    }
}

//! The history of a log that is being written anew.
//!
//! Replicas and archives take two logs of one history to have the same commands at the same offsets. So from its first
//! change on, a log belongs to a new root history. The mark stands before the change, where no cut can part the two,
//! and no later line names an old history.

use perdure_formats::aof::{HistoryId, LogOffset, Mark};

/// A copy goes on to choose the same histories.
#[derive(Clone)]
pub(super) struct Fork {
    random: fastrand::Rng,
    has_happened: bool,
    root: Option<Mark>,
    /// The highest so far. A root keeps it, since a server refuses to lead in a term that its log has seen.
    term: u64,
}

impl Default for Fork {
    fn default() -> Self {
        let random = fastrand::Rng::with_seed(getrandom::u64().expect("the system has a random source"));
        Self { random, has_happened: false, root: None, term: 0 }
    }
}

impl Fork {
    pub fn has_happened(&self) -> bool {
        self.has_happened
    }

    /// Notes a change, and returns whether it is the first.
    pub fn happen(&mut self) -> bool {
        !std::mem::replace(&mut self.has_happened, true)
    }

    /// Notes the term of an old mark. Returns whether it is higher than the root's, which then gives way to another.
    pub fn raise_term(&mut self, term: u64) -> bool {
        let is_higher = term > self.term;
        if is_higher {
            (self.term, self.root) = (term, None);
        }
        is_higher
    }

    /// A base counts its offsets by itself, so a root that began in it does not carry over.
    pub fn leave_base(&mut self) {
        self.root = None;
    }

    /// The new history, which begins at `offset` unless it has begun.
    pub fn root(&mut self, offset: LogOffset) -> Mark {
        *self.root.get_or_insert_with(|| {
            let history = HistoryId(std::array::from_fn(|_| self.random.u8(..)));
            Mark { history, offset, term: self.term, parent: None }
        })
    }

    pub fn has_root(&self) -> bool {
        self.root.is_some()
    }
}

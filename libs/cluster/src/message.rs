//! What the two shards of a move say. The target asks, over and over, and the source only answers.
//!
//! Either message may be lost, late or repeated.

use serde::{Deserialize, Serialize};

use crate::Epoch;

/// Names a question, a challenge, or one attempt at copying. No primary of a shard uses one that another has used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Token(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ask {
    pub question: Token,
    pub epoch: Epoch,
    pub holding: Holding,
    /// From the last [`Verdict::Challenge`].
    pub echo: Option<Token>,
}

/// What the target durably has of the move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    Nothing,
    Part(Token),
    All(Token),
    /// It had taken the slots over, by a log that has gone back in time since.
    Unconfirmed,
    Owned {
        is_archived: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    pub question: Token,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Wait,
    /// Make ready for this attempt's data.
    Begin(Token),
    /// Drop what you have.
    Abort,
    Own,
    /// The source's log has gone back in time. Ask again with this, so that no answer of its former self counts any more.
    Challenge(Token),
}

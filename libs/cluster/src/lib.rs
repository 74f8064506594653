//! Which shard owns which slot, and how slots move, with no I/O, clock or threads.
//!
//! The [`Plan`] is the one object that all shards see, perhaps late. Each shard's own [`Record`] is in its log, and
//! decides what it serves. A [`Participant`] takes a shard's primary through a move. `docs/internals/shards.md` says why
//! the rules are safe.

#![forbid(unsafe_code)]

mod flaw;
mod message;
mod participant;
mod plan;
pub mod point;
mod record;
#[cfg(test)]
mod simulation;
mod slots;

pub use message::{Answer, Ask, Holding, Token, Verdict};
pub use participant::{Action, Participant};
pub use plan::{Epoch, Move, Outcome, Owner, Plan, ShardId, SlotMap};
pub use record::{Open, Record, Route};
pub use slots::{InvalidSlots, SLOT_COUNT, Slot, Slots};

//! Who is primary, as a state machine with no I/O.
//!
//! Each sidecar runs one [`Node`]. It is told the time and the outcome of its calls, and answers with [`Action`]s on
//! three things: the Lease, which holds a [`Record`] and changes only by compare-and-swap; its own server; its peers.
//!
//! 1. The primary's server accepts writes only under a permit of [`timing::PERMIT`], counted from the sending of a
//!    renewal of the Lease, or of a request that every other member confirmed.
//! 2. A member marks the record vacant once it has seen no renewal, and given no confirmation, for the longer
//!    [`timing::EXPIRY`]. The primary does so at once when its server is gone.
//! 3. Whoever sees a vacant record fences its server, and only then tells its position. That ballot names one version
//!    of the Lease, and holds until the Lease changes. A server starts fenced and follows no one before the Lease has
//!    been read, so the promise outlives a crash.
//! 4. Anyone who has enough ballots writes the most advanced member into that version.
//! 5. A quorum of two waits for both, so either may lead. The primary goes on alone only once the record says so.
//!
//! Steps 1 and 2 need clocks that run at about the same rate. That a quorum write is never lost needs no clock.

#![forbid(unsafe_code)]

mod ballots;
mod flaw;
mod members;
mod message;
mod node;
mod record;
mod server;
#[cfg(test)]
mod simulation;
pub mod timing;
mod wanted;

pub use ballots::{Blocked, Lack};
pub use members::{MAX_MEMBERS, Member, Members};
pub use message::{Hello, Holding, Reply, Report};
pub use node::{Action, LeaseOutcome, Node, Refusal, Survey};
pub use record::{Cause, Lease, Promotion, Record, Version};
pub use server::{Order, Position, Quorums, RunId, ServerOutcome, ServerRole, ServerView, Standing};
pub use wanted::Wanted;

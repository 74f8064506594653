//! The server's part in replication, as a state machine with no I/O, clock or threads.
//!
//! The log is the replication stream, and its offsets are the replication offsets. A replica logs its primary's bytes
//! as they are, so either can resume from its files, and each change of primary begins a history.
//!
//! [`Replication`] is told what has happened, and reads the log through [`Log`]. After each call, its owner carries out
//! the [`LogAction`]s and then the [`Action`]s that it has queued.

#![forbid(unsafe_code)]

mod action;
mod failover;
mod full_sync;
mod link;
mod machine;
mod permit;
mod replica;
mod replicas;
mod report;
mod settings;
mod stream;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use action::{Action, ConnId, Log, LogAction};
pub use failover::Failover;
pub use full_sync::{Arrival, FullSync};
pub use link::{Activity, DialProgress, DialRequest};
pub use machine::Replication;
pub use replica::{Connection, Credentials, ReplConf, SnapshotProgress, WINDOW};
pub use replicas::{Applicant, Attached, Replicas, SyncRequest};
pub use report::Report;
pub use settings::{Address, Settings, word};
pub use stream::StreamApplier;

/// Between two Perdure servers, each speaks at least this often.
const HEARTBEAT: Duration = Duration::from_millis(250);

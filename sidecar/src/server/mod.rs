//! Reaching the sidecar's server, over RESP on a Unix socket.

mod access;
mod client;
mod observed;
pub mod snapshots;

pub use access::Access;
pub use client::ServerClient;
pub use observed::{Observed, Vitals};
pub use snapshots::Snapshots;

/// Replicas log in as this user, so no change of a client's password reaches them.
pub const REPLICATION_USER: &str = "perdure-replication";

//! The sidecar's dealings with its server, over RESP on a Unix socket.

mod access;
mod config;
mod connection;
mod info;
mod snapshots;
mod steward;
mod transition;

pub use access::Access;
pub use snapshots::Snapshots;
pub use steward::{Observed, Steward};

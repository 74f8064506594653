//! The sidecar's dealings with its server, over RESP on a Unix socket.

mod access;
mod config;
mod connection;
mod fields;
mod info;
mod line;
mod load_failure;
mod passwords;
pub mod program;
mod session;
mod setup;
pub mod snapshots;
mod steward;
mod tls;
mod transition;
mod vetting;
mod vitals;

pub use access::Access;
pub use config::REPLICATION_USER;
pub use connection::{Connection, Stream, entries};
pub use fields::Fields;
pub use line::Line;
pub use snapshots::Snapshots;
pub use steward::{Observed, Steward};
pub use vitals::Vitals;

//! Caches in a cluster, reached with the user's own rights.

mod cache;
mod connection;
mod exec;
mod sidecar;

pub use cache::{Cache, Instance, condition, primary};
pub use connection::{Cluster, plainly};
pub use exec::Exec;
pub use sidecar::Sidecar;

//! Reads what exists of a cache: its pods with what their sidecars say, its claims, its Jobs and its events.

pub mod claims;
pub mod events;
mod instance;
pub mod jobs;
pub mod pods;

pub use self::claims::DataClaim;
pub use self::instance::{Instance, LostNode, primary};
pub use self::jobs::Drill;

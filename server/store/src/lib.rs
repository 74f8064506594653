//! The keyspace, its data types and their commands. There is no I/O: time and randomness are arguments.

pub mod allocator;
pub mod command;
pub mod commands;
pub mod context;
pub mod digest;
pub mod error;
pub mod glob;
pub mod journal;
pub mod keyspace;
pub mod load;
pub mod mover;
mod prefetch;
pub mod reply;
pub mod room;
pub mod save;
pub mod shared;
pub mod slab;
pub mod table;
pub mod types;

/// Milliseconds since the Unix epoch.
pub type UnixMs = i64;

/// The source of random choices, seeded by the caller.
pub type Random = fastrand::Rng;

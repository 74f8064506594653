//! A Redis-compatible server that does not lose data.
//!
//! [`engine::Engine`] is the whole server without its sockets, threads, clock and disk. [`process::run`] gives it the
//! real ones; the tests give it simulated ones.

mod cgroup;
pub mod clock;
pub mod commands;
pub mod config;
pub mod disk;
pub mod engine;
pub mod gauge;
pub mod heap;
mod info;
mod logging;
mod net;
pub mod persistence;
pub mod process;
pub mod workers;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The Redis version that clients are told, so that they use the right commands. Valkey tells the same.
pub const REDIS_VERSION: &str = "7.2.4";

//! A Redis-compatible server that does not lose data.
//!
//! [`server::Server`] is the whole server without its sockets, threads, clock and disk. [`process::run`] gives it the
//! real ones; the tests give it simulated ones.

mod access;
pub mod check;
pub mod clients;
pub mod commands;
pub mod config;
pub mod heap;
mod logging;
pub mod memory;
mod net;
pub mod process;
mod scripts;
pub mod server;
pub mod shard;
mod stats;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

//! A Redis-compatible server that does not lose data.
//!
//! [`engine::Engine`] is the whole server without its sockets, threads, clock and disk. [`process::run`] gives it the
//! real ones; the tests give it simulated ones.

mod cgroup;
pub mod check;
pub mod commands;
pub mod config;
pub mod engine;
pub mod gauge;
pub mod heap;
mod info;
mod logging;
mod net;
pub mod process;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

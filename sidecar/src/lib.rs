//! The persistence manager that runs beside a server.
//!
//! [`pod`] and [`local`] each turn their surroundings into a stream of inputs. The rest is the same for both: restore
//! into an empty data directory, write the server's config, keep the running server in line with it, time its rewrites,
//! take backups, and report on all that over HTTP.

#![forbid(unsafe_code)]

mod backups;
mod bootstrap;
mod config_sync;
mod consent;
pub mod console;
mod data_dir;
pub mod drill_job;
mod error;
mod failover;
pub mod hand_over;
mod http;
mod inputs;
mod lifecycle;
pub mod local;
mod metrics;
pub mod pod;
mod rewrites;
mod server;
pub mod stock;
mod volume;

pub use error::Error;

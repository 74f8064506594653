//! The persistence manager that runs beside a server.
//!
//! [`pod`] and [`local`] each turn their surroundings into a stream of inputs. The rest is the same for both: restore
//! into an empty data directory, write the server's config, keep the running server in line with it, time its rewrites,
//! take backups, and report on all that over HTTP.

#![forbid(unsafe_code)]

mod backoff;
mod backups;
mod bootstrap;
mod consent;
pub mod console;
mod control;
mod data_dir;
pub mod drill;
mod error;
mod file;
pub mod hand_over;
mod inputs;
mod lifecycle;
pub mod local;
pub mod logging;
mod manifest_file;
mod metrics;
pub mod pod;
pub mod programs;
mod rewrites;
mod role;
mod secrets;
mod server;
pub mod stock;
mod stop;
mod targets;
pub mod units;
mod volume;

pub use backoff::Backoff;
pub use backups::list_catalog;
pub use bootstrap::restore;
pub use error::Error;
pub use manifest_file::ManifestFile;
pub use server::program as server_program;
pub use stop::StopSignals;

/// Chooses the process's TLS implementation. A program calls it once, before it opens a target.
pub fn install_tls_provider() {
    // It fails only if one has been chosen already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
}

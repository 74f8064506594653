//! What the programs share as processes: logging, signals, the TLS provider, back-off, atomic files, and running each other.

#![forbid(unsafe_code)]

mod backoff;
pub mod file;
pub mod logging;
pub mod programs;
pub mod server_options;
mod signals;
pub mod units;

pub use backoff::Backoff;
pub use signals::StopSignals;

/// Chooses the process's TLS implementation. A program calls it once, before it opens a target.
pub fn install_tls_provider() {
    // It fails only if one has been chosen already.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
}

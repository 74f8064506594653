//! Keeping the server's config file, options and users equal to the manifest.

mod config;
pub mod desired;
mod info;
mod load_failure;
mod passwords;
mod reconciler;
mod session;
mod setup;
mod tls;
mod transition;
mod validator;

pub use reconciler::ConfigReconciler;

//! Everything that the operator and the sidecar agree on.
//!
//! An operator works only with pods of its own [`VERSION`], and replaces all others at once. Raise it with any change
//! that an older sidecar would not understand. Under one version, a new field has a default, unknown fields are ignored,
//! and enums that may grow have a catch-all.
//!
//! - [`settings`]: the document that tells a sidecar what its cache should be.
//! - [`pod`]: where things are inside a pod.
//! - [`control`]: the sidecar's HTTP port.

pub mod backups;
pub mod client;
pub mod control;
pub mod drill;
pub mod hold;
pub mod local;
pub mod pod;
pub mod role;
pub mod settings;
pub mod signature;

pub const VERSION: &str = "3";

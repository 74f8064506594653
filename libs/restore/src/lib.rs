//! Gets a cache's data back from its backup targets, for the sidecar and the CLI.

#![forbid(unsafe_code)]

pub mod catalog;
pub mod directory;
pub mod drill;
mod error;
mod manifest_file;
mod scratch;
pub mod targets;
pub mod timeline;

pub use error::RestoreError;
pub use manifest_file::ManifestFile;

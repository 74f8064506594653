//! Perdure's Kubernetes resources, their validation, and the contract between the operator and the sidecar.
//!
//! Nothing here does I/O. The operator calls [`validate()`] on what the API server holds, and `perdure run` calls
//! [`Manifest::parse`] on a file. Both get a [`ValidCache`], whose [`contract::settings::Settings`] drive the sidecar.

pub mod backup;
pub mod cache;
pub mod contract;
pub mod crd;
mod invalid;
mod manifest;
pub mod password;
pub mod quantity;
mod schedule;
mod schema;
pub mod status;
mod validate;
mod zone;

pub use backup::CacheBackup;
pub use cache::PersistentCache;
pub use invalid::{FieldError, Invalid};
pub use manifest::{Manifest, ManifestError, SecretData};
pub use schedule::{Schedule, ScheduleError};
pub use validate::{Platform, ValidCache, validate};
pub use zone::{UnknownZone, Zone};

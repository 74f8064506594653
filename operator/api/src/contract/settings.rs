//! The resolved settings of a cache: one JSON document, with defaults filled in and units converted.
//!
//! The operator keeps it in a ConfigMap. The sidecar starts from the mounted copy, so a pod starts while the API server
//! is down, and watches the ConfigMap through the API for changes. It holds the names of Secrets, never their content.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

pub use crate::cache::{Fsync, Restore, SavePoint};
pub use crate::schedule::Schedule;

/// The keys of an S3 target's Secret.
pub const ACCESS_KEY_ID_KEY: &str = "AWS_ACCESS_KEY_ID";
pub const SECRET_ACCESS_KEY_KEY: &str = "AWS_SECRET_ACCESS_KEY";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub cache: Identity,
    /// The resource's `metadata.generation`, which the sidecar reports back once these settings are in force.
    pub generation: i64,
    pub persistence: Persistence,
    /// 0 means no limit.
    pub maxmemory_bytes: u64,
    #[serde(default)]
    pub targets: Vec<Target>,
    /// What to do about an empty volume. It names one of `targets`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,
}

impl Settings {
    pub fn target(&self, name: &str) -> Option<&Target> {
        self.targets.iter().find(|target| target.name == name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// `default` for a manifest that names none.
    pub namespace: String,
    /// A DNS label, so it is safe in paths and object keys.
    pub name: String,
    /// Absent without a cluster. It changes when the resource is deleted and applied again, while the volume and the
    /// backups stay, so neither may be looked up by it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Persistence {
    /// Empty means no snapshots.
    pub save_points: Vec<SavePoint>,
    pub appendonly: bool,
    pub appendfsync: Fsync,
    pub rewrite: Rewrite,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rewrite {
    /// 0 means no automatic rewrites.
    pub percentage: u32,
    pub min_size_bytes: u64,
    /// 0 means no cap.
    pub max_bytes_per_second: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Target {
    /// A DNS label, unique in the cache.
    pub name: String,
    /// `None` means on demand only.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Schedule>,
    pub location: Location,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Location {
    S3(S3),
    /// A claim, mounted at [`super::pod::claim_dir`]. The settings name a new claim before the pod is restarted with
    /// it, so a missing mount point is that target's error and is never created. It is out of reach without a cluster.
    Claim {
        claim_name: String,
    },
    /// A directory as the manifest spells it, which may be relative. Never in a cluster.
    Directory {
        path: PathBuf,
    },
    /// A kind from a newer operator: that target fails, and the others carry on.
    #[serde(other)]
    Unsupported,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct S3 {
    pub bucket: String,
    /// Empty, or segments joined by `/` with none at either end.
    pub prefix: String,
    /// An http or https URL; `None` means Amazon.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    pub region: String,
    /// The Secret with [`ACCESS_KEY_ID_KEY`] and [`SECRET_ACCESS_KEY_KEY`]. The pod's Role may `get` it.
    pub credentials_secret: String,
}

//! The `CacheBackup` resource: one backup on demand.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::cache::TARGET_NAME;
use crate::quantity::Span;

/// Every requested target holds the backup.
pub const COMPLETE: &str = "Complete";
/// The backup has ended, and at least one requested target does not hold it.
pub const FAILED: &str = "Failed";
/// Why a backup that was complete no longer is: a target does not hold it any more, or cannot be asked.
pub const GONE: &str = "Gone";
pub const UNVERIFIED: &str = "Unverified";

/// What to back up, and where to. It cannot be changed.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "perdure.dev",
    version = "v1",
    kind = "CacheBackup",
    namespaced,
    status = "CacheBackupStatus",
    category = "perdure",
    doc = "One backup of a PersistentCache, taken now. Deleting it leaves the backup on its target."
)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = ("self == oldSelf", "cannot be changed; create another CacheBackup"))]
pub struct CacheBackupSpec {
    /// The name of a PersistentCache in this namespace.
    #[schemars(length(max = 52), pattern(r"^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    pub cache: String,
    /// The name of one of the cache's backup.targets; all of them unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(TARGET_NAME))]
    pub target: Option<String>,
    /// For how long the target's retention leaves the backup alone, as in 720h. Unless set, it stays until it is
    /// deleted from the target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_for: Option<Span>,
}

/// How the backup went.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheBackupStatus {
    /// The metadata.generation that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Complete: every requested target still holds the backup. Failed: at least one never did, and no more is tried.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The outcome on each target that has finished.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub targets: Vec<TargetResult>,
}

/// The outcome on one target.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TargetResult {
    /// The target's name.
    pub name: String,
    /// The backup's name on the target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<String>,
    /// The time of the data in the backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<Time>,
    /// The backup's size on the target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes: Option<i64>,
    /// Why there is no backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

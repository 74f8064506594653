//! What the operator reports about a `PersistentCache`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The server answers clients, with the current spec in force.
pub const READY: &str = "Ready";
/// Writes reach the volume as `spec.persistence` asks.
pub const DURABLE: &str = "Durable";
/// Every target has the backup that its schedule calls for.
pub const BACKUPS_CURRENT: &str = "BackupsCurrent";
/// Every replica keeps up with the primary. Only a cache of several instances has it.
pub const REPLICATED: &str = "Replicated";
/// No one node holds so much that the cache would stop without it. Only a cache of several instances has it.
pub const WITHIN_MEMORY: &str = "WithinMemory";
pub const SPREAD: &str = "Spread";
/// The data comes from the backup, the time or the cache that `bootstrap.restore` names. Only such a spec has it.
pub const BOOTSTRAPPED: &str = "Bootstrapped";
/// Every volume has room, and the size that the spec asks for.
pub const VOLUMES_READY: &str = "VolumesReady";
/// The conditions of kstatus, each present only while true: on the way to Ready, and not without a change.
pub const RECONCILING: &str = "Reconciling";
pub const STALLED: &str = "Stalled";

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CacheStatus {
    /// The metadata.generation that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: the server answers, with the current spec in force. Durable: writes reach the volume.
    /// BackupsCurrent: every target has the backup that its schedule calls for. Replicated: every replica keeps up.
    /// Spread: the cache outlives any one node. Bootstrapped: the restore that the spec names was applied.
    /// WithinMemory: no container was killed for its memory in the last hour.
    /// VolumesReady: every volume has room and its size. Reconciling and Stalled: why Ready is not true.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The pod that takes writes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,
    /// The newest generation that has been in force on every instance at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rolled_out_generation: Option<i64>,
    /// How many pods are ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready_instances: Option<i32>,
    /// The state of each pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub instances: Vec<InstanceStatus>,
    /// The last change of the primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_promotion: Option<PromotionStatus>,
    /// What was last done about an empty volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_restore: Option<RestoreStatus>,
    /// How far bootstrap.import has come.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<ImportStatus>,
    /// Whether the cache has ever served. If so, it never starts empty unless acceptLoss says so.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_held_data: bool,
    /// The persistence mode, as in "RDB+AOF (always)".
    #[serde(skip_serializing_if = "Option::is_none")]
    pub persistence: Option<String>,
    /// The time of the data in the newest backup on any target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_backup_time: Option<Time>,
    /// The state of each backup target.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub targets: Vec<TargetStatus>,
}

/// The state of one backup target.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TargetStatus {
    /// The target's name.
    pub name: String,
    /// The name of its newest backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_backup: Option<String>,
    /// The time of the data in its newest backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_backup_time: Option<Time>,
    /// When the next scheduled backup starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_backup_time: Option<Time>,
    /// Why the last attempt failed, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The spans in which every moment can be restored, oldest first; only the newest few.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub restorable: Vec<RestorableWindow>,
    /// With continuous: 0 while the target keeps up, else the age of what it lacks, rounded down to a power of two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive_lag_seconds: Option<i64>,
    /// While the target does not keep up: since when it may lack writes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub archive_behind_since: Option<Time>,
    /// Why pruning or the heartbeat failed, or what the target refuses to delete. Backups go on regardless.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// What is worth knowing about the target and is no fault, such as that its bucket is versioned.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// The result of the last drill.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_drill: Option<DrillStatus>,
    /// When the next drill starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next_drill_time: Option<Time>,
    /// The Job that was started for the annotation drill.perdure.dev/TARGET, while that is there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requested_drill: Option<String>,
}

/// A span of time, with both ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestorableWindow {
    /// Its first moment.
    pub from: Time,
    /// Its last moment. Absent while it grows with the clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Time>,
}

/// The result of restoring from a target into a scratch server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DrillStatus {
    /// When it ended.
    pub time: Time,
    /// Whether the backups could be restored, and agreed with each other.
    pub passed: bool,
    /// What was compared, or what is wrong.
    pub message: String,
    /// The Job that ran it, which is kept until the next has ended.
    #[serde(default)]
    pub job: String,
}

/// The state of one pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct InstanceStatus {
    /// The pod's name.
    pub name: String,
    /// primary, replica, syncing, fenced, importing or unknown.
    pub role: String,
    /// Whether the pod is ready.
    pub ready: bool,
    /// The node that it runs on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    /// How far a replica is behind while it does not keep up, rounded down to a power of two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag_bytes: Option<i64>,
    /// Why a rewrite of its log is due and has not started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rewrite_waiting: Option<String>,
    /// Writes that this pod had and a new primary lacked, and the file in which it keeps them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub set_aside: Option<String>,
}

/// A change of the primary.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PromotionStatus {
    /// When it happened.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<Time>,
    /// The pod that was primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The pod that became primary.
    pub to: String,
    /// Switchover, Failover or Forced.
    pub cause: String,
    /// False if the new primary may lack writes that the old one had acknowledged.
    pub lossless: bool,
    /// How much of the old primary's log the new one is known to lack.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost_bytes: Option<i64>,
}

/// What was done about an empty volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestoreStatus {
    /// When it ended.
    pub time: Time,
    /// Bootstrap, or VolumeLost if the cache had held data.
    pub cause: String,
    /// The target that was restored from. Absent if the cache started empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// The backup that the restore began with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<String>,
    /// The moment whose content was restored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub as_of: Option<Time>,
    /// All of it in words.
    pub message: String,
}

/// How far an import has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImportStatus {
    /// Connecting, Syncing, Following or Done.
    pub phase: String,
    /// How far the cache is behind its source, while following.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag_bytes: Option<i64>,
    /// Why the source cannot be followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

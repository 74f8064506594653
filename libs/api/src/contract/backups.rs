//! What a sidecar reports about its targets, restores and drills.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// One target, as one pod sees it. Every pod reads the archive now and then; the pod that does the work knows first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TargetState {
    pub name: String,
    /// The newest backup of this cache's own data that the target is known to hold, scheduled or on demand.
    pub last_backup: Option<BackupSummary>,
    /// The names of all its backups. Absent until it has been listed.
    pub backups: Option<Vec<String>>,
    /// The other running caches that write to the same archive. Only the primary looks for them.
    pub other_writers: Vec<String>,
    /// Why this pod's last attempt at a backup, or at reading the archive, failed; cleared by a success.
    pub error: Option<String>,
    pub next_run: Option<Timestamp>,
    /// The backup that this pod is taking now.
    pub running: Option<BackupProgress>,
    /// The spans of time in which every moment can be restored, oldest first. Only the newest few are listed.
    pub windows: Vec<Window>,
    /// Present on the primary, for a target with `continuous`.
    pub shipping: Option<Shipping>,
    /// Why the last round of pruning, merging and cleaning up failed, or what it could not remove. Backups go on
    /// regardless.
    pub upkeep_error: Option<String>,
    /// The bucket keeps what is deleted as older versions.
    pub versioned: bool,
    /// Why the last call of the heartbeat URL failed. It never holds the URL.
    pub heartbeat_error: Option<String>,
    /// The last scheduled drill under `perdure run`. In a cluster, drills are Jobs and report to the operator.
    pub last_drill: Option<DrillReport>,
    /// How many backups this process has completed, and how many attempts at one have failed.
    pub backups_completed: u64,
    pub backups_failed: u64,
}

impl TargetState {
    /// What to tell a person about `versioned`. It is no fault: a bucket with Object Lock must be so.
    pub fn note(&self) -> Option<&'static str> {
        self.versioned.then_some(
            "the bucket is versioned, so retention frees nothing unless a lifecycle rule expires noncurrent versions \
             and delete markers; see docs/reference/buckets.md#lifecycle-rules",
        )
    }

    /// What to tell a person about `other_writers`.
    pub fn sharing(&self) -> Option<String> {
        let names = self.other_writers.join(", ");
        let advice = "stop it, or give one of the two another name or prefix";
        (!names.is_empty()).then(|| format!("another running cache ({names}) writes to the same archive; {advice}"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupSummary {
    /// Its name on the target.
    pub id: String,
    /// The time of the data in it.
    pub time: Timestamp,
    /// Its size on the target.
    pub bytes: u64,
}

/// Both counts are of the snapshot before compression, and 0 while the server is writing it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct BackupProgress {
    pub bytes_done: u64,
    pub bytes_total: u64,
}

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    pub from: Timestamp,
    pub to: Timestamp,
}

/// How far the log has been shipped to a target.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Shipping {
    /// Every write up to this time can be restored from the target. It keeps up with the clock while the cache is idle,
    /// so its age is the archive's lag. Absent until the archive is known to join up with this server's log.
    pub archived_until: Option<Timestamp>,
    /// How many bytes of the log the target lacks.
    pub pending_bytes: u64,
    /// How many bytes of the log this process has shipped.
    pub shipped_bytes: u64,
    /// Why the log is not being shipped; cleared by a success.
    pub error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum RestoreState {
    /// Both counts are 0 until a backup is chosen.
    Running {
        bytes_done: u64,
        bytes_total: u64,
    },
    /// The last attempt failed. It stays so during a retry, until bytes move again.
    Failed {
        error: String,
    },
    Restored {
        backup: BackupSummary,
    },
    /// No target holds a backup, and the cache was allowed to start empty.
    StartedEmpty,
    #[serde(other)]
    Unknown,
}

/// What the sidecar last did about an empty volume. It is kept on the volume, so it outlives the sidecar that made it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoreReport {
    /// It tells one report from the next, so that each becomes one event.
    pub finished: Timestamp,
    pub cause: RestoreCause,
    /// Absent if the cache started empty.
    #[serde(default)]
    pub source: Option<RestoreSource>,
    /// All of it in a sentence or two, for an event.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RestoreCause {
    /// `bootstrap.restore` asked for it.
    Bootstrap,
    /// The cache had held data, and found its volume empty.
    VolumeLost,
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RestoreSource {
    pub target: String,
    pub backup: BackupSummary,
    /// The moment whose content was restored.
    pub as_of: Timestamp,
}

/// The result of restoring from a target into a scratch server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct DrillReport {
    pub target: String,
    pub started: Timestamp,
    pub finished: Timestamp,
    pub passed: bool,
    /// What was restored and compared, in a sentence or two.
    #[serde(default)]
    pub summary: String,
    /// Why it did not pass. It names the object at fault, if there is one.
    #[serde(default)]
    pub error: Option<String>,
}

/// What one target holds of a cache, read when it was asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TargetCatalog {
    pub name: String,
    /// Where the archive is, for people.
    pub location: String,
    /// Those that can be restored, oldest first.
    pub backups: Vec<ListedBackup>,
    /// For each backup that cannot be restored, a text that names it and the cause.
    pub unusable: Vec<String>,
    /// Oldest first.
    pub windows: Vec<Window>,
    /// Why the target could not be read. The lists are then empty.
    pub error: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListedBackup {
    #[serde(flatten)]
    pub summary: BackupSummary,
    pub keys: u64,
    pub timeline: String,
    /// Present if a person asked for it, so that retention leaves it alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept: Option<Kept>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    /// `None` means until it is deleted.
    pub until: Option<Timestamp>,
}

//! The sidecar's HTTP routes, and the JSON that they carry.
//!
//! The port is open from the sidecar's start, so the status can be read while a restore runs or fails. A failed restore
//! is retried; the sidecar does not exit. Probes and metrics answer anyone. Routes under `/v1` answer 401 without
//! a [signature](super::signature), or `Authorization: Bearer TOKEN` from one who has reached the pod through the API
//! server. The body of any refusal is a message in plain text.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::backups::RestoreReport;
pub use super::backups::{BackupSummary, RestoreState, TargetState};
use super::role::RoleState;

/// GET: the data directory is in place and the config is written, so the server may start. It has no deadline.
pub const STARTUP_PATH: &str = "/startupz";
/// GET: the sidecar runs. It says nothing of the server, which no probe ever restarts.
pub const LIVENESS_PATH: &str = "/livez";
/// GET: the server has loaded its data and answers commands; in a replicated cache, as the primary or a synced replica.
pub const READINESS_PATH: &str = "/readyz";
/// GET: Prometheus metrics.
pub const METRICS_PATH: &str = "/metrics";

/// The `preStop` hook of the server's container. It returns once another pod is primary, or none can be.
pub const HAND_OVER_COMMAND: [&str; 2] = ["perdure-sidecar", "hand-over"];

/// Run in the sidecar's container, it joins its standard streams to the server, logged in.
pub const ATTACH_COMMAND: [&str; 2] = ["perdure-sidecar", "attach"];

/// GET: a [`Status`].
pub const STATUS_PATH: &str = "/v1/status";

/// GET, with an optional `?target=NAME`: a list of [`super::backups::TargetCatalog`], read from the targets now.
pub const CATALOG_PATH: &str = "/v1/catalog";

/// POST: starts a rewrite of this pod's log, whatever would make it wait. 409 if the log is off.
pub const REWRITE_PATH: &str = "/v1/rewrite";

/// PUT a [`BackupRequest`]: answers 200 with a [`BackupRun`] at once. The first PUT of an id starts the backup, and
/// later ones only report on it, so the caller polls by repeating it. A sidecar that has restarted takes the backup
/// anew. 404 means that there is no such target, or none at all; any other refusal means "try again".
pub const BACKUP_ROUTE: &str = "/v1/backups/{id}";

/// The path of [`BACKUP_ROUTE`] for an id of letters, digits and hyphens.
pub fn backup_path(id: &str) -> String {
    BACKUP_ROUTE.replace("{id}", id)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Status {
    /// The generation of the newest settings that are wholly in force, in the server and for the targets.
    pub applied_generation: Option<i64>,
    /// Why newer settings cannot be read or applied.
    pub settings_error: Option<String>,
    pub server: ServerState,
    pub role: RoleState,
    /// Known while the server is serving.
    pub persistence: Option<PersistenceHealth>,
    /// Absent if this sidecar had no restore to make.
    pub restore: Option<RestoreState>,
    /// What was last done about an empty volume, by this sidecar or an earlier one.
    pub restore_report: Option<RestoreReport>,
    /// The [chosen restore](super::settings::Settings::chosen_restore) that this pod's data is known to come from.
    pub applied_restore: Option<String>,
    pub targets: Vec<TargetState>,
    /// The options of `spec.config` that take effect only when the server next starts.
    pub pending_restart: Vec<String>,
    /// Present while the server refuses to load its files.
    pub load_failure: Option<LoadFailure>,
    /// Present while the server is loading.
    pub loading: Option<Loading>,
    /// Known while the server answers.
    pub memory: Option<Memory>,
    pub disk: Option<Disk>,
    /// Known while the server is serving.
    pub snapshot: Option<SnapshotState>,
    /// Both are known while the server is serving with its log on.
    pub log: Option<LogState>,
    pub rewrite: Option<RewriteState>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LoadFailure {
    /// Whether the files are damaged, so that starting again will not help.
    pub corrupt: bool,
    /// The server's own words, with file and offset.
    pub message: String,
    /// What the user can do.
    pub advice: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Loading {
    pub bytes_done: u64,
    pub bytes_total: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Memory {
    pub used_bytes: u64,
    /// The part of it that `maxmemory` counts.
    pub data_bytes: u64,
    pub resident_bytes: u64,
    /// 0 means no limit.
    pub max_bytes: u64,
    pub keys: u64,
}

/// The filesystem of the data directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Disk {
    pub size_bytes: u64,
    pub free_bytes: u64,
    /// So little is free that writes fail, or are about to.
    pub full: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SnapshotState {
    /// When the last snapshot was saved, or else when the server started.
    pub saved: Option<Timestamp>,
    pub changes_since: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct LogState {
    pub size_bytes: u64,
    /// Its size after the last rewrite.
    pub base_bytes: u64,
    /// The age of the oldest write that a power cut would lose.
    pub unsynced_ms: u64,
    /// How long syncs have taken lately.
    pub fsync_latency_us: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RewriteState {
    pub running: bool,
    /// Present while a rewrite is due and has not started.
    pub waiting: Option<RewriteWait>,
    /// The state in a sentence, with the figures behind it.
    pub message: String,
    /// When the last rewrite that this sidecar knows of ended.
    pub last_finished: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum RewriteWait {
    MinInterval,
    Window,
    FsyncLatency,
    /// Another pod of the cache is rewriting.
    Turn,
    /// The last one failed a moment ago.
    Failed,
    /// The volume cannot hold a second copy of the data.
    NoRoom,
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ServerState {
    /// Not started yet, or not answering.
    #[default]
    Down,
    Loading,
    Serving,
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "camelCase")]
pub enum PersistenceHealth {
    /// Whatever is turned on works.
    Healthy,
    /// The log was turned on, and its first rewrite has not finished.
    Switching,
    /// The last save, log write or rewrite failed.
    Failing { error: String },
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct BackupRequest {
    /// `None` means every target.
    pub target: Option<String>,
    /// For how long retention leaves the backup alone. `None` means until a person deletes it.
    pub keep_for: Option<std::time::Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct BackupRun {
    /// One entry for each requested target, from the first answer on.
    pub targets: Vec<TargetRun>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TargetRun {
    pub name: String,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "camelCase")]
pub enum Outcome {
    Complete {
        backup: BackupSummary,
    },
    Failed {
        error: String,
    },
    #[serde(other)]
    Running,
}

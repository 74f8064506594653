//! What is known of the server: its state, and the figures that the status repeats.

use jiff::Timestamp;
use perdure_api::contract::control::{
    LoadFailure, Loading, LogState, Memory, PersistenceHealth, ServerState, SnapshotState,
};
use perdure_control::InfoFields;

/// The server as it was last seen.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    pub state: ServerState,
    pub persistence: Option<PersistenceHealth>,
    pub applied_generation: Option<i64>,
    /// Why the settings, or some of them, cannot be applied.
    pub error: Option<String>,
    /// Present while the server refuses to load its files.
    pub load_failure: Option<LoadFailure>,
    /// The options that take effect at the server's next start.
    pub pending_restart: Vec<String>,
}

/// Apart from [`Observed`], because they change all the time and nothing should wake for that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Vitals {
    pub loading: Option<Loading>,
    pub memory: Option<Memory>,
    pub snapshot: Option<SnapshotState>,
    pub log: Option<LogState>,
}

impl Vitals {
    /// From the sections persistence, memory and keyspace.
    pub fn of(info: &InfoFields) -> Self {
        let is_loading = info.flag("loading");
        Self {
            loading: is_loading.then(|| Loading {
                bytes_done: info.count("loading_loaded_bytes"),
                bytes_total: info.count("loading_total_bytes"),
            }),
            memory: Some(Memory {
                used_bytes: info.count("used_memory"),
                data_bytes: info.count("used_memory").saturating_sub(info.count("mem_not_counted_for_evict")),
                resident_bytes: info.count("used_memory_rss"),
                max_bytes: info.count("maxmemory"),
                keys: info.with_prefix("db").map(|(_, parts)| parts.count("keys")).sum(),
            }),
            snapshot: (!is_loading).then(|| SnapshotState {
                saved: info.number("rdb_last_save_time").and_then(|second| Timestamp::from_second(second).ok()),
                changes_since: info.count("rdb_changes_since_last_save"),
            }),
            log: (!is_loading && info.flag("aof_enabled")).then(|| LogState {
                size_bytes: info.count("aof_current_size"),
                base_bytes: info.count("aof_base_size"),
                unsynced_ms: info.count("aof_unsynced_ms"),
                fsync_latency_us: info.count("aof_fsync_latency_us"),
            }),
        }
    }
}

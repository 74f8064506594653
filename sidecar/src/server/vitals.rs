//! The figures of a server that the status repeats.

use jiff::Timestamp;
use perdure_api::contract::control::{Loading, LogState, Memory, SnapshotState};

use super::Fields;

/// Apart from [`super::Observed`], because they change all the time and nothing should wake for that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Vitals {
    pub loading: Option<Loading>,
    pub memory: Option<Memory>,
    pub snapshot: Option<SnapshotState>,
    pub log: Option<LogState>,
}

impl Vitals {
    /// From the sections persistence, memory and keyspace.
    pub fn of(info: &Fields) -> Self {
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

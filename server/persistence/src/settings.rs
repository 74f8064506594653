//! The options of persistence.

use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone)]
pub struct Settings {
    pub dir: PathBuf,
    pub save_points: Vec<SavePoint>,
    pub rdb_name: String,
    pub rdb_compression: bool,
    pub rdb_checksum: bool,
    pub rdb_incremental_fsync: bool,
    pub stop_writes_on_save_error: bool,
    pub append_only: bool,
    /// The log is on because the settings of the start had neither `appendonly` nor `save`.
    pub is_log_implied: bool,
    pub aof_name: String,
    pub aof_dir_name: String,
    pub fsync: Fsync,
    pub no_fsync_on_rewrite: bool,
    pub rewrite_percentage: u64,
    pub rewrite_min_size: u64,
    /// Bytes a second; zero is no cap.
    pub rewrite_max_bandwidth: u64,
    pub rewrite_incremental_fsync: bool,
    pub load_truncated: bool,
    pub rdb_preamble: bool,
    pub timestamps: bool,
    pub keep_old_parts: bool,
    /// How much of the log that rewrites have replaced may stay for replicas and pins.
    pub kept_log_size: u64,
    /// The most room that is put by for deletes on a full disk.
    pub max_reserve: u64,
    /// Microseconds for each key, to make saving and loading slow in tests.
    pub key_save_delay: u64,
    pub key_load_delay: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fsync {
    Always,
    EverySecond,
    No,
}

/// Save once this much time has passed and this many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub after: Duration,
    pub changes: u64,
}

impl Default for Settings {
    fn default() -> Self {
        let point = |(seconds, changes)| SavePoint { after: Duration::from_secs(seconds), changes };
        Self {
            dir: PathBuf::from("."),
            save_points: [(3600, 1), (300, 100), (60, 10_000)].map(point).into(),
            rdb_name: "dump.rdb".into(),
            rdb_compression: true,
            rdb_checksum: true,
            rdb_incremental_fsync: true,
            stop_writes_on_save_error: true,
            append_only: true,
            is_log_implied: false,
            aof_name: "appendonly.aof".into(),
            aof_dir_name: "appendonlydir".into(),
            fsync: Fsync::Always,
            no_fsync_on_rewrite: false,
            rewrite_percentage: 100,
            rewrite_min_size: 64 << 20,
            rewrite_max_bandwidth: 0,
            rewrite_incremental_fsync: true,
            load_truncated: true,
            rdb_preamble: true,
            timestamps: false,
            keep_old_parts: false,
            kept_log_size: 4 << 30,
            max_reserve: 1 << 30,
            key_save_delay: 0,
            key_load_delay: 0,
        }
    }
}

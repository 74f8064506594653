//! The metrics that come from INFO. Those named `redis_` are as in redis_exporter, so its dashboards work.

use perdure_control::InfoFields;

use super::{Page, flag};

/// The metric, the field of INFO, and the help.
#[rustfmt::skip]
const PLAIN: &[(&str, &str, &str)] = &[
    ("redis_uptime_in_seconds", "uptime_in_seconds", "Time since the server started."),
    ("redis_connected_clients", "connected_clients", "Open client connections."),
    ("redis_blocked_clients", "blocked_clients", "Clients that wait in a blocking command."),
    ("redis_config_maxclients", "maxclients", "The most client connections allowed."),
    ("redis_connections_received_total", "total_connections_received", "Connections accepted."),
    ("redis_rejected_connections_total", "rejected_connections", "Connections refused by maxclients."),
    ("redis_commands_processed_total", "total_commands_processed", "Commands run."),
    ("redis_net_input_bytes_total", "total_net_input_bytes", "Bytes received."),
    ("redis_net_output_bytes_total", "total_net_output_bytes", "Bytes sent."),
    ("redis_cpu_sys_seconds_total", "used_cpu_sys", "CPU time in the kernel."),
    ("redis_cpu_user_seconds_total", "used_cpu_user", "CPU time in the server's own code."),
    ("redis_memory_used_bytes", "used_memory", "Memory allocated."),
    ("redis_memory_used_rss_bytes", "used_memory_rss", "Memory resident."),
    ("redis_memory_used_peak_bytes", "used_memory_peak", "The most memory allocated."),
    ("redis_memory_used_dataset_bytes", "used_memory_dataset", "Memory that holds data."),
    ("redis_memory_max_bytes", "maxmemory", "The memory limit, or 0 for none."),
    ("redis_mem_fragmentation_ratio", "mem_fragmentation_ratio", "Resident memory over allocated memory."),
    ("redis_keyspace_hits_total", "keyspace_hits", "Lookups that found their key."),
    ("redis_keyspace_misses_total", "keyspace_misses", "Lookups that did not."),
    ("redis_evicted_keys_total", "evicted_keys", "Keys removed by maxmemory."),
    ("redis_expired_keys_total", "expired_keys", "Keys removed at their deadline."),
    ("redis_pubsub_channels", "pubsub_channels", "Channels with a subscriber."),
    ("redis_pubsub_patterns", "pubsub_patterns", "Patterns with a subscriber."),
    ("redis_loading_dump_file", "loading", "Whether the server is loading its data."),
    ("redis_rdb_changes_since_last_save", "rdb_changes_since_last_save", "Changes since the last snapshot."),
    ("redis_rdb_bgsave_in_progress", "rdb_bgsave_in_progress", "Whether a snapshot is being saved."),
    ("redis_rdb_last_save_timestamp_seconds", "rdb_last_save_time", "When the last snapshot was saved."),
    ("redis_rdb_last_bgsave_duration_sec", "rdb_last_bgsave_time_sec", "How long the last snapshot took."),
    ("redis_aof_enabled", "aof_enabled", "Whether the log is on."),
    ("redis_aof_rewrite_in_progress", "aof_rewrite_in_progress", "Whether the log is being rewritten."),
    ("redis_aof_rewrite_scheduled", "aof_rewrite_scheduled", "Whether a rewrite is about to start."),
    ("redis_aof_last_rewrite_duration_sec", "aof_last_rewrite_time_sec", "How long the last rewrite took."),
    ("redis_aof_current_size_bytes", "aof_current_size", "The size of the log."),
    ("redis_aof_base_size_bytes", "aof_base_size", "The size of the log after the last rewrite."),
    ("redis_aof_buffer_length", "aof_buffer_length", "Bytes of the log that are not written yet."),
    ("redis_aof_delayed_fsync", "aof_delayed_fsync", "Times that writers waited for a late sync."),
    ("redis_connected_slaves", "connected_slaves", "Replicas that follow this server."),
    ("redis_master_repl_offset", "master_repl_offset", "The end of the log, in bytes of its history."),
    ("redis_slave_repl_offset", "slave_repl_offset", "How far a replica has followed."),
    ("redis_master_sync_in_progress", "master_sync_in_progress", "Whether a replica is taking a full copy."),
    ("redis_master_last_io_seconds_ago", "master_last_io_seconds_ago", "Time since a replica heard its primary."),
    ("redis_replica_resyncs_full", "sync_full", "Full copies served."),
    ("redis_replica_partial_resync_accepted", "sync_partial_ok", "Partial resyncs served."),
    ("redis_replica_partial_resync_denied", "sync_partial_err", "Partial resyncs refused."),
    ("perdure_fsyncs_total", "aof_fsyncs", "Syncs of the log."),
    ("perdure_rewrites_total", "aof_rewrites", "Rewrites of the log that were started."),
    ("perdure_log_pinned_bytes", "aof_pinned_bytes", "Replaced log that is kept for targets and replicas."),
];

/// As [`PLAIN`], for fields in so many parts of a second.
#[rustfmt::skip]
const TIMES: &[(&str, &str, f64, &str)] = &[
    ("perdure_unsynced_seconds", "aof_unsynced_ms", 1e3, "The age of the oldest write that a power cut would lose."),
    ("perdure_fsync_latency_seconds", "aof_fsync_latency_us", 1e6, "How long syncs of the log have taken lately."),
    ("perdure_fsync_seconds_total", "aof_fsync_total_us", 1e6, "Time spent in syncs of the log."),
];

/// As [`PLAIN`], for fields that say `ok` or `up`.
const STATES: &[(&str, &str, &str)] = &[
    ("redis_rdb_last_bgsave_status", "rdb_last_bgsave_status", "Whether the last snapshot was saved."),
    ("redis_aof_last_bgrewrite_status", "aof_last_bgrewrite_status", "Whether the last rewrite succeeded."),
    ("redis_aof_last_write_status", "aof_last_write_status", "Whether the log can be written."),
    ("redis_master_link_up", "master_link_status", "Whether a replica is following its primary."),
];

/// The metric, the fields' prefix, the label, the part of each field, its divisor, and the help.
#[rustfmt::skip]
const LABELLED: &[(&str, &str, &str, &str, f64, &str)] = &[
    ("redis_commands_total", "cmdstat_", "cmd", "calls", 1.0, "Calls of a command."),
    ("redis_commands_duration_seconds_total", "cmdstat_", "cmd", "usec", 1e6, "Time spent in a command."),
    ("redis_commands_rejected_calls_total", "cmdstat_", "cmd", "rejected_calls", 1.0, "Calls refused before they ran."),
    ("redis_commands_failed_calls_total", "cmdstat_", "cmd", "failed_calls", 1.0, "Calls that ended in an error."),
    ("redis_errors_total", "errorstat_", "err", "count", 1.0, "Error replies, by their first word."),
];

pub fn describe(page: &mut Page, info: &InfoFields) {
    let identity = [("redis_version", "redis_version"), ("perdure_version", "perdure_version"), ("role", "role")];
    let identity = identity.map(|(label, field)| (label, info.text(field).unwrap_or_default().to_owned()));
    page.add_all("redis_instance_info", "The server's version and role.", [(identity.to_vec(), 1.0)]);
    for (name, field, help) in PLAIN {
        page.add(name, help, info.number(field));
    }
    for (name, field, parts, help) in TIMES {
        page.add(name, help, info.number(field).map(|count: f64| count / parts));
    }
    for (name, field, help) in STATES {
        page.add(name, help, info.text(field).map(|state| flag(matches!(state, "ok" | "up"))));
    }
    for (name, prefix, label, part, divisor, help) in LABELLED {
        let sample = |(value, parts): (&str, InfoFields)| {
            Some((vec![(*label, value.to_owned())], parts.number::<f64>(part)? / divisor))
        };
        page.add_all(name, help, info.with_prefix(prefix).filter_map(sample));
    }
    if !info.flag("loading") {
        page.add_all("redis_db_keys", "Keys in a database.", databases(info, "keys"));
        page.add_all("redis_db_keys_expiring", "Keys with a deadline.", databases(info, "expires"));
    }
}

/// INFO leaves out empty databases. The first is always given, so that an emptied cache shows as 0.
fn databases(info: &InfoFields, part: &str) -> Vec<(super::Labels, f64)> {
    let held = info.with_prefix("db").map(|(index, parts)| (index, parts.count(part) as f64));
    let first = info.text("db0").is_none().then_some(("0", 0.0));
    first.into_iter().chain(held).map(|(index, count)| (vec![("db", format!("db{index}"))], count)).collect()
}

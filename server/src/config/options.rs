//! The table of options: each name, the field behind it, and when it may change.

use log::LevelFilter;
use perdure_store::keyspace::{Policy, Victim};

use super::foreign::{self, Foreign};
use super::notifications::Letters;
use super::replication::{HostAndPort, Word};
use super::tls::ClientCertificates;
use super::values::{
    BufferLimits, Choice, Directory, FileMode, FileName, Form, Integer, Memory, MemoryOrPercent, Parsed, Percentiles,
    SavePoints, Text, Words, YesNo,
};
use super::{Allowed, Config, LogFormat};
use perdure_persistence::Fsync;

/// When an option may change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Live,
    /// Live, if `enable-protected-configs` allows it.
    Protected,
    Startup,
}

pub struct Native {
    name: &'static str,
    alias: Option<&'static str>,
    access: Access,
    /// In a file, it takes several arguments.
    is_list: bool,
    get: fn(&Config) -> Vec<u8>,
    set: fn(&mut Config, &[u8]) -> Parsed<()>,
}

impl Native {
    const fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    const fn at_startup(self) -> Self {
        Self { access: Access::Startup, ..self }
    }

    const fn protected(self) -> Self {
        Self { access: Access::Protected, ..self }
    }

    const fn list(self) -> Self {
        Self { is_list: true, ..self }
    }
}

macro_rules! option {
    ($name:literal, $($field:ident $([$index:literal])?).+, $form:expr) => {
        Native {
            name: $name,
            alias: None,
            access: Access::Live,
            is_list: false,
            get: |config| $form.show(&config.$($field $([$index])?).+),
            set: |config, text| $form.parse(text, &config.$($field $([$index])?).+).map(|value| config.$($field $([$index])?).+ = value),
        }
    };
}

const INT_MAX: i64 = i32::MAX as i64;
const COUNT: Integer = Integer(0, i64::MAX);
const THRESHOLD: Integer = Integer(-1, i64::MAX);
const CHANNELS: Choice<bool> = Choice(&[("allchannels", true), ("resetchannels", false)]);
const CLIENT_CERTIFICATES: Choice<ClientCertificates> = Choice(&[
    ("no", ClientCertificates::Ignored),
    ("yes", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
]);
const POLICY: Choice<Policy> = Choice(&[
    ("volatile-lru", Policy::Volatile(Victim::LeastRecent)),
    ("volatile-lfu", Policy::Volatile(Victim::LeastFrequent)),
    ("volatile-random", Policy::Volatile(Victim::Any)),
    ("volatile-ttl", Policy::Volatile(Victim::Soonest)),
    ("allkeys-lru", Policy::AllKeys(Victim::LeastRecent)),
    ("allkeys-lfu", Policy::AllKeys(Victim::LeastFrequent)),
    ("allkeys-random", Policy::AllKeys(Victim::Any)),
    ("noeviction", Policy::NoEviction),
]);
const ALLOWED: Choice<Allowed> = Choice(&[("no", Allowed::No), ("yes", Allowed::Yes), ("local", Allowed::Local)]);
const FSYNC: Choice<Fsync> = Choice(&[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::No)]);
const SHUTDOWN_FLAGS: Words = Words(&["default", "save", "nosave", "now", "force", "safe", "failover"]);
const LOG_FORMAT: Choice<LogFormat> =
    Choice(&[("legacy", LogFormat::Legacy), ("logfmt", LogFormat::Logfmt), ("json", LogFormat::Json)]);
const LOG_LEVEL: Choice<LevelFilter> = Choice(&[
    ("debug", LevelFilter::Trace),
    ("verbose", LevelFilter::Debug),
    ("notice", LevelFilter::Info),
    ("warning", LevelFilter::Warn),
    ("nothing", LevelFilter::Off),
]);

static OPTIONS: &[Native] = &[
    option!("port", network.port, Integer(0, 65535)),
    option!("bind", network.bind, Words(&[])).list(),
    option!("unixsocket", network.unix_socket, Text).at_startup(),
    option!("unixsocketperm", network.unix_socket_mode, FileMode).at_startup(),
    option!("tcp-backlog", network.backlog, Integer(0, INT_MAX)).at_startup(),
    option!("tcp-keepalive", network.keepalive_seconds, Integer(0, INT_MAX)),
    option!("io-threads", network.io_threads, Integer(0, INT_MAX)),
    option!("timeout", network.idle_timeout_seconds, Integer(0, INT_MAX)),
    option!("maxclients", network.max_clients, Integer(1, u32::MAX as i64)),
    option!("client-query-buffer-limit", network.query_buffer_limit, Memory(1 << 20)),
    option!("client-output-buffer-limit", network.output_limits, BufferLimits).list(),
    option!("daemonize", process.daemonize, YesNo).at_startup(),
    option!("pidfile", process.pid_file, Text).at_startup(),
    option!("logfile", process.log_file, Text).at_startup(),
    option!("loglevel", process.log_level, LOG_LEVEL),
    option!("log-format", process.log_format, LOG_FORMAT),
    option!("fatal-error-file", process.fatal_error_file, Text).at_startup(),
    option!("shutdown-timeout", replication.shutdown_seconds, Integer(0, INT_MAX)),
    option!("shutdown-on-sigint", process.on_sigint, SHUTDOWN_FLAGS).list(),
    option!("shutdown-on-sigterm", process.on_sigterm, SHUTDOWN_FLAGS).list(),
    option!("requirepass", security.password, Text),
    option!("protected-mode", security.protected_mode, YesNo),
    option!("enable-debug-command", security.debug_command, ALLOWED).at_startup(),
    option!("enable-protected-configs", security.protected_configs, ALLOWED).at_startup(),
    option!("databases", databases, Integer(1, 65536)).at_startup(),
    option!("aclfile", security.acl_file, Text).at_startup(),
    option!("acllog-max-len", security.acl_log_max_len, COUNT),
    option!("acl-pubsub-default", security.new_users_have_all_channels, CHANNELS),
    option!("tls-port", tls.port, Integer(0, 65535)),
    option!("tls-cert-file", tls.cert_file, Text),
    option!("tls-key-file", tls.key_file, Text),
    option!("tls-ca-cert-file", tls.ca_file, Text),
    option!("tls-ca-cert-dir", tls.ca_dir, Text),
    option!("tls-auth-clients", tls.client_certificates, CLIENT_CERTIFICATES),
    option!("tls-protocols", tls.protocols, Words(&["tlsv1", "tlsv1.1", "tlsv1.2", "tlsv1.3"])),
    option!("tls-auto-reload-interval", tls.reload_seconds, Integer(0, INT_MAX)),
    option!("tls-replication", tls.is_for_replication, YesNo),
    option!("tls-client-cert-file", tls.client_cert_file, Text),
    option!("tls-client-key-file", tls.client_key_file, Text),
    option!("replica-tls-server-name", tls.primary_name, Word),
    option!("replicaof", replication.primary, HostAndPort).alias("slaveof").list(),
    option!("masteruser", replication.user, Text).alias("primaryuser"),
    option!("masterauth", replication.password, Text).alias("primaryauth"),
    option!("replica-read-only", replication.is_read_only, YesNo).alias("slave-read-only"),
    option!("replica-serve-stale-data", replication.serves_stale_data, YesNo).alias("slave-serve-stale-data"),
    option!("replica-announce-ip", replication.announced_ip, Word).alias("slave-announce-ip"),
    option!("replica-announce-port", replication.announced_port, Integer(0, 65535)).alias("slave-announce-port"),
    option!("replica-priority", replication.priority, Integer(0, INT_MAX)).alias("slave-priority"),
    option!("repl-backlog-size", replication.backlog_bytes, Memory(1)),
    option!("repl-kept-log-size", persistence.kept_log_size, Memory(0)),
    option!("repl-timeout", replication.timeout_seconds, Integer(1, INT_MAX)),
    option!("repl-ping-replica-period", replication.ping_seconds, Integer(1, INT_MAX)).alias("repl-ping-slave-period"),
    option!("replication-managed", replication.is_managed, YesNo),
    option!("replication-member", replication.member, Word),
    option!("replication-group", replication.group, Word),
    option!("primary-port", replication.primary_port, Integer(0, 65535)),
    option!("maxmemory", memory.max, Memory(0)),
    option!("maxmemory-clients", memory.for_clients, MemoryOrPercent),
    option!("min-replicas-to-write", replication.min_replicas, Integer(0, INT_MAX)).alias("min-slaves-to-write"),
    option!("min-replicas-max-lag", replication.min_replicas_lag_seconds, Integer(0, INT_MAX))
        .alias("min-slaves-max-lag"),
    option!("maxmemory-policy", memory.policy, POLICY),
    option!("maxmemory-samples", memory.samples, Integer(1, 64)),
    option!("lfu-log-factor", memory.counting.log_factor, Integer(0, INT_MAX)),
    option!("lfu-decay-time", memory.counting.decay_minutes, Integer(0, INT_MAX)),
    option!("notify-keyspace-events", notifications, Letters),
    option!("tracking-table-max-keys", tracking_max_keys, COUNT),
    option!("busy-reply-threshold", busy_threshold_ms, COUNT).alias("lua-time-limit"),
    option!("commandlog-execution-slower-than", observing.command_logs[0].threshold, THRESHOLD)
        .alias("slowlog-log-slower-than"),
    option!("commandlog-slow-execution-max-len", observing.command_logs[0].max_len, COUNT).alias("slowlog-max-len"),
    option!("commandlog-request-larger-than", observing.command_logs[1].threshold, THRESHOLD),
    option!("commandlog-large-request-max-len", observing.command_logs[1].max_len, COUNT),
    option!("commandlog-reply-larger-than", observing.command_logs[2].threshold, THRESHOLD),
    option!("commandlog-large-reply-max-len", observing.command_logs[2].max_len, COUNT),
    option!("latency-monitor-threshold", observing.latency_threshold_ms, COUNT),
    option!("latency-tracking", observing.tracks_latency, YesNo),
    option!("latency-tracking-info-percentiles", observing.percentiles, Percentiles).list(),
    option!("proto-max-bulk-len", limits.string_bytes, Memory(1 << 20)),
    option!("list-max-listpack-size", limits.list_listpack_size, Integer(-INT_MAX - 1, INT_MAX))
        .alias("list-max-ziplist-size"),
    option!("hash-max-listpack-entries", limits.hash_listpack_entries, COUNT).alias("hash-max-ziplist-entries"),
    option!("hash-max-listpack-value", limits.hash_listpack_value, Memory(0)).alias("hash-max-ziplist-value"),
    option!("set-max-intset-entries", limits.set_intset_entries, COUNT),
    option!("set-max-listpack-entries", limits.set_listpack_entries, COUNT),
    option!("set-max-listpack-value", limits.set_listpack_value, Memory(0)),
    option!("zset-max-listpack-entries", limits.zset_listpack_entries, COUNT).alias("zset-max-ziplist-entries"),
    option!("zset-max-listpack-value", limits.zset_listpack_value, Memory(0)).alias("zset-max-ziplist-value"),
    option!("stream-node-max-bytes", limits.stream_node_bytes, Memory(0)),
    option!("stream-node-max-entries", limits.stream_node_entries, COUNT),
    option!("hll-sparse-max-bytes", limits.hll_sparse_bytes, Memory(0)),
    option!("dir", persistence.dir, Directory).protected(),
    option!("save", persistence.save_points, SavePoints).list(),
    option!("dbfilename", persistence.rdb_name, FileName("dbfilename")).protected(),
    option!("rdbcompression", persistence.rdb_compression, YesNo),
    option!("rdbchecksum", persistence.rdb_checksum, YesNo).at_startup(),
    option!("rdb-save-incremental-fsync", persistence.rdb_incremental_fsync, YesNo),
    option!("stop-writes-on-bgsave-error", persistence.stop_writes_on_save_error, YesNo),
    option!("appendonly", persistence.append_only, YesNo),
    option!("appendfilename", persistence.aof_name, FileName("appendfilename")).at_startup(),
    option!("appenddirname", persistence.aof_dir_name, FileName("appenddirname")).at_startup(),
    option!("appendfsync", persistence.fsync, FSYNC),
    option!("no-appendfsync-on-rewrite", persistence.no_fsync_on_rewrite, YesNo),
    option!("auto-aof-rewrite-percentage", persistence.rewrite_percentage, Integer(0, INT_MAX)),
    option!("auto-aof-rewrite-min-size", persistence.rewrite_min_size, Memory(0)),
    option!("aof-rewrite-max-bandwidth", persistence.rewrite_max_bandwidth, Memory(0)),
    option!("aof-rewrite-incremental-fsync", persistence.rewrite_incremental_fsync, YesNo),
    option!("aof-load-truncated", persistence.load_truncated, YesNo),
    option!("aof-use-rdb-preamble", persistence.rdb_preamble, YesNo),
    option!("aof-timestamp-enabled", persistence.timestamps, YesNo),
    option!("disk-reserve-max-size", persistence.max_reserve, Memory(0)),
    option!("aof-disable-auto-gc", persistence.keep_old_parts, YesNo),
    option!("rdb-key-save-delay", persistence.key_save_delay, Integer(0, INT_MAX)),
    option!("key-load-delay", persistence.key_load_delay, Integer(0, INT_MAX)),
];

/// An option under one of its names.
#[derive(Clone, Copy)]
pub struct Setting {
    name: &'static str,
    kind: Kind,
}

#[derive(Clone, Copy)]
enum Kind {
    Native(&'static Native),
    Foreign(Foreign),
}

impl Setting {
    pub fn all() -> impl Iterator<Item = Self> {
        let native = OPTIONS.iter().flat_map(|option| {
            [option.name].into_iter().chain(option.alias).map(move |name| Self { name, kind: Kind::Native(option) })
        });
        native.chain(foreign::all().map(|(name, foreign)| Self { name, kind: Kind::Foreign(foreign) }))
    }

    pub fn find(name: &[u8]) -> Option<Self> {
        Self::all().find(|setting| name.eq_ignore_ascii_case(setting.name.as_bytes()))
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// The option's main name and its other one.
    pub fn names(self) -> (&'static str, Option<&'static str>) {
        match self.kind {
            Kind::Native(option) => (option.name, option.alias),
            Kind::Foreign(_) => (self.name, None),
        }
    }

    pub fn access(self) -> Access {
        match self.kind {
            Kind::Native(option) => option.access,
            Kind::Foreign(_) => Access::Live,
        }
    }

    pub fn is_list(self) -> bool {
        !matches!(self.kind, Kind::Native(Native { is_list: false, .. }))
    }

    /// Whether it is for tests, and shown only when asked for by name.
    pub fn is_hidden(self) -> bool {
        matches!(self.name, "key-load-delay" | "rdb-key-save-delay" | "aof-disable-auto-gc")
    }

    /// Whether its value must stay out of logs.
    pub fn is_secret(self) -> bool {
        ["pass", "masterauth", "primaryauth", "masteruser", "primaryuser"].iter().any(|end| self.name.ends_with(end))
    }

    /// Whether it is accepted and has no effect.
    pub fn is_ignored(self) -> bool {
        matches!(self.kind, Kind::Foreign(_))
    }

    /// None for an option of another server that has no value to show.
    pub fn get(self, config: &Config) -> Option<Vec<u8>> {
        match self.kind {
            Kind::Native(option) => Some((option.get)(config)),
            Kind::Foreign(foreign) => config.ignored.get(self.name).cloned().or(foreign.default.map(Vec::from)),
        }
    }

    pub fn set(self, config: &mut Config, value: &[u8]) -> Parsed<()> {
        match self.kind {
            Kind::Native(option) => (option.set)(config, value),
            Kind::Foreign(foreign) => {
                foreign.check(value)?;
                config.ignored.insert(self.name, value.to_vec());
                Ok(())
            }
        }
    }
}

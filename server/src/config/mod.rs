//! The server's settings, under Redis's names.

mod foreign;
mod load;
mod notifications;
mod options;
mod replication;
mod save;
mod tls;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub use foreign::ignored_options;
pub use load::{ConfigError, load};
use log::LevelFilter;
pub use notifications::Notifications;
pub use options::{Access, Setting};
use perdure_store::keyspace::{Counting, Policy};
use perdure_store::types::Limits;
pub use save::{replace_file, save};
pub use tls::Tls;

#[derive(Clone)]
pub struct Config {
    /// The file that the settings came from, and that CONFIG REWRITE writes.
    pub file: Option<PathBuf>,
    /// Where relative paths in the settings start.
    start_dir: PathBuf,
    pub network: Network,
    pub process: Process,
    pub security: Security,
    pub databases: usize,
    pub tls: Tls,
    pub memory: Memory,
    pub observing: Observing,
    pub notifications: Notifications,
    pub tracking_max_keys: usize,
    pub replication: perdure_replication::Settings,
    /// After this many milliseconds of a script, other clients are told BUSY. Zero is never.
    pub busy_threshold_ms: u64,
    pub limits: Limits,
    pub persistence: perdure_persistence::Settings,
    /// The values given for options that mean nothing here.
    ignored: BTreeMap<&'static str, Vec<u8>>,
}

#[derive(Clone, PartialEq)]
pub struct Network {
    pub port: u16,
    pub bind: Vec<String>,
    pub unix_socket: String,
    pub unix_socket_mode: u32,
    pub backlog: i32,
    pub io_threads: usize,
    pub keepalive_seconds: u64,
    pub idle_timeout_seconds: u64,
    pub max_clients: usize,
    pub query_buffer_limit: usize,
    pub output_limits: OutputLimits,
}

/// For normal clients, replicas and subscribers.
pub type OutputLimits = [OutputLimit; 3];

/// A client is closed at `hard` bytes of unsent replies, or after `soft_seconds` above `soft`. Zero is no limit.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

#[derive(Clone)]
pub struct Memory {
    /// Zero is no limit.
    pub max: usize,
    /// For all clients' buffers together. Zero is no limit.
    pub for_clients: Share,
    pub policy: Policy,
    pub samples: usize,
    pub counting: Counting,
}

#[derive(Clone, Copy)]
pub enum Share {
    Bytes(usize),
    /// Of `maxmemory`.
    Percent(usize),
}

#[derive(Clone)]
pub struct Observing {
    /// For slow commands, large requests and large replies.
    pub command_logs: [CommandLog; 3],
    pub latency_threshold_ms: u64,
    pub tracks_latency: bool,
    pub percentiles: Vec<f64>,
}

#[derive(Clone, Copy)]
pub struct CommandLog {
    /// Microseconds or bytes. Negative is off.
    pub threshold: i64,
    pub max_len: usize,
}

#[derive(Clone)]
pub struct Process {
    pub daemonize: bool,
    pub pid_file: String,
    pub log_file: String,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    /// Where to say why the data could not be loaded.
    pub fatal_error_file: String,
    pub on_sigint: Vec<String>,
    pub on_sigterm: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Legacy,
    Logfmt,
    Json,
}

#[derive(Clone)]
pub struct Security {
    pub password: Vec<u8>,
    /// The number and the arguments of each `user` line.
    pub users: Vec<(usize, Vec<Vec<u8>>)>,
    pub acl_file: String,
    pub acl_log_max_len: usize,
    pub new_users_have_all_channels: bool,
    pub protected_mode: bool,
    pub debug_command: Allowed,
    pub protected_configs: Allowed,
}

/// Who may use something dangerous.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allowed {
    No,
    Yes,
    Local,
}

impl Allowed {
    pub fn admits(self, is_local: bool) -> bool {
        self == Self::Yes || self == Self::Local && is_local
    }
}

impl Default for Config {
    fn default() -> Self {
        let limit = |hard: usize, soft: usize| OutputLimit { hard: hard << 20, soft: soft << 20, soft_seconds: 60 };
        Self {
            file: None,
            start_dir: PathBuf::from("."),
            network: Network {
                port: 6379,
                bind: vec!["*".into(), "-::*".into()],
                unix_socket: String::new(),
                unix_socket_mode: 0,
                backlog: 511,
                io_threads: 1,
                keepalive_seconds: 300,
                idle_timeout_seconds: 0,
                max_clients: 10_000,
                query_buffer_limit: 1 << 30,
                output_limits: [OutputLimit::default(), limit(256, 64), limit(32, 8)],
            },
            process: Process {
                daemonize: false,
                pid_file: String::new(),
                log_file: String::new(),
                log_level: LevelFilter::Info,
                log_format: LogFormat::Legacy,
                fatal_error_file: String::new(),
                on_sigint: vec!["default".into()],
                on_sigterm: vec!["default".into()],
            },
            security: Security {
                password: Vec::new(),
                users: Vec::new(),
                acl_file: String::new(),
                acl_log_max_len: 128,
                new_users_have_all_channels: false,
                protected_mode: true,
                debug_command: Allowed::No,
                protected_configs: Allowed::No,
            },
            databases: 16,
            tls: Tls::default(),
            memory: Memory {
                max: 0,
                for_clients: Share::Bytes(0),
                policy: Policy::NoEviction,
                samples: 5,
                counting: Counting { log_factor: 10, decay_minutes: 1 },
            },
            observing: Observing {
                command_logs: [10_000, 1 << 20, 1 << 20].map(|threshold| CommandLog { threshold, max_len: 128 }),
                latency_threshold_ms: 0,
                tracks_latency: true,
                percentiles: vec![50.0, 99.0, 99.9],
            },
            notifications: Notifications::default(),
            tracking_max_keys: 1_000_000,
            replication: Default::default(),
            busy_threshold_ms: 5000,
            limits: Limits::default(),
            persistence: Default::default(),
            ignored: BTreeMap::new(),
        }
    }
}

//! The resolved settings of a cache: one JSON document, with defaults filled in and units converted.
//!
//! The operator keeps it in a ConfigMap. The sidecar starts from the mounted copy, so a pod starts while the API server
//! is down, and watches the ConfigMap through the API for changes. It holds the names of Secrets, never their content.
//! What is at its default is left out, so that a newer operator writes the same document for the same manifest.

mod target;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::Time;
use serde::{Deserialize, Serialize};

pub use self::target::*;
pub use crate::cache::{Acknowledge, Fsync, LogFormat, Restore, SavePoint, Tls, User};
pub use crate::schedule::Schedule;
pub use crate::zone::Zone;

/// The keys of the Secret of [`Settings::tls`]. The last is also the key of every `ca_secret`.
pub const CERTIFICATE_KEY: &str = "tls.crt";
pub const PRIVATE_KEY_KEY: &str = "tls.key";
pub const CA_KEY: &str = "ca.crt";

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    pub cache: Identity,
    /// The resource's `metadata.generation`, which the sidecar reports back once these settings are in force.
    pub generation: i64,
    pub persistence: Persistence,
    /// 0 means no limit. Read it through [`Settings::maxmemory_within`].
    pub maxmemory_bytes: u64,
    /// The spec names no maxmemory, so the figure above only stands in until the server has told its real limit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub maxmemory_follows_limit: bool,
    #[serde(default)]
    pub targets: Vec<Target>,
    /// What to do about an empty volume. It names one of `targets`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,
    /// A server to follow. It is never given together with `restore`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub import: Option<Import>,
    /// The operator's memory that this cache has served: an empty volume then means loss, not a first start. It turns
    /// true with no change of `generation`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_held_data: bool,
    /// The token of the one [hold](super::hold::Hold) that a person has overruled.
    #[serde(default, skip_serializing_if = "is_default")]
    pub accept_loss: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub replication: Replication,
    #[serde(default, skip_serializing_if = "is_default")]
    pub log_format: LogFormat,
    /// Further server options: lower-case names, none of [`crate::cache::OWNED_OPTIONS`], and values on one line.
    /// Whether the server knows them has not been checked.
    #[serde(default, skip_serializing_if = "is_default")]
    pub config: BTreeMap<String, String>,
    /// The default user has no password, by the spec's explicit word.
    #[serde(default, skip_serializing_if = "is_default")]
    pub passwordless: bool,
    /// The Secret with the default user's password: the user's own, or in a cluster the generated one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub password_secret: Option<String>,
    /// How long a replaced password still works.
    #[serde(default, skip_serializing_if = "is_default")]
    pub password_overlap: Duration,
    /// Their rules hold no password, but have not been checked otherwise.
    #[serde(default, skip_serializing_if = "is_default")]
    pub users: Vec<User>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub tls: Option<Tls>,
}

/// A quarter of a memory limit is left for client buffers, snapshots and the allocator's slack.
pub fn default_maxmemory(limit: u64) -> u64 {
    limit / 4 * 3
}

impl Settings {
    /// The maxmemory of a server whose container has this memory limit. That may not be the spec's: a LimitRange or an
    /// autoscaler can have set it, and a pod keeps its own until it is replaced.
    pub fn maxmemory_within(&self, limit: Option<u64>) -> u64 {
        let binding = limit.filter(|limit| self.maxmemory_follows_limit || self.maxmemory_bytes >= *limit);
        binding.map_or(self.maxmemory_bytes, default_maxmemory)
    }

    /// What the bootstrap asks for, in words, unless that is the cache's own latest. Which target it names plays no
    /// part. Archives hold these words, so they never change.
    pub fn chosen_restore(&self) -> Option<String> {
        let wish = self.restore.as_ref()?;
        let from = self.cache.origin_of(wish);
        let what = match (&wish.backup, wish.time) {
            (Some(name), _) => format!("backup {name}"),
            (None, Some(time)) => format!("{time:.3}"),
            (None, None) if wish.before_last_flush => "the moment before the last flush".to_owned(),
            (None, None) if from == self.cache => return None,
            (None, None) => "the latest".to_owned(),
        };
        Some(format!("{what} of {}/{}", from.namespace, from.name))
    }

    pub fn target(&self, name: &str) -> Option<&Target> {
        self.targets.iter().find(|target| target.name == name)
    }

    /// Every Secret that these settings name. The pod's Role may `get` each.
    pub fn secrets(&self) -> BTreeSet<&str> {
        let of_import = self.import.iter().flat_map(|import| import.password_secret.iter().chain(&import.ca_secret));
        let of_users = self.users.iter().map(|user| &user.password_secret).chain(&self.password_secret);
        let others = of_import.chain(of_users).chain(self.tls.iter().map(|tls| &tls.secret));
        self.targets.iter().flat_map(Target::secrets).chain(others.map(String::as_str)).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// `default` for a manifest that names none.
    pub namespace: String,
    /// A DNS label, so it is safe in paths and object keys.
    pub name: String,
    /// Absent without a cluster. It changes when the resource is deleted and applied again, while the volume and the
    /// backups stay, so neither may be looked up by it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
}

impl Identity {
    /// Whose archive a bootstrap of this cache reads.
    pub fn origin_of(&self, wish: &Restore) -> Self {
        Self {
            namespace: wish.namespace.as_ref().unwrap_or(&self.namespace).clone(),
            name: wish.cache.as_ref().unwrap_or(&self.name).clone(),
            uid: self.uid.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Persistence {
    /// Empty means no snapshots.
    pub save_points: Vec<SavePoint>,
    pub appendonly: bool,
    pub appendfsync: Fsync,
    pub rewrite: Rewrite,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rewrite {
    /// 0 means no automatic rewrites.
    pub percentage: u32,
    pub min_size_bytes: u64,
    /// 0 means no cap.
    pub max_bytes_per_second: u64,
    /// Zero means no least interval.
    #[serde(default, skip_serializing_if = "is_default")]
    pub min_interval: Duration,
    /// `None` means [`DEFAULT_MAX_FSYNC_LATENCY`]; read it through [`Rewrite::fsync_latency_limit`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_fsync_latency: Option<Duration>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub window: Option<Window>,
}

pub const DEFAULT_MAX_FSYNC_LATENCY: Duration = Duration::from_millis(100);

impl Rewrite {
    /// `None` if a rewrite need not wait for fsync, however slow.
    pub fn fsync_latency_limit(&self) -> Option<Duration> {
        Some(self.max_fsync_latency.unwrap_or(DEFAULT_MAX_FSYNC_LATENCY)).filter(|limit| !limit.is_zero())
    }
}

/// A part of each day. `start` and `end` differ; an end before the start is on the next day.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Window {
    pub start: Time,
    pub end: Time,
    pub time_zone: Zone,
}

impl Window {
    pub fn contains(&self, time: Timestamp) -> bool {
        let time = self.time_zone.time_zone().to_datetime(time).time();
        let (opened, not_closed) = (self.start <= time, time < self.end);
        if self.start < self.end { opened && not_closed } else { opened || not_closed }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Replication {
    /// The members are to be the pods with the ordinals below this. When it is lowered, the others run on until they
    /// have left the voting set.
    pub instances: u32,
    /// It counts once there are two members.
    pub acknowledge: Acknowledge,
    /// If claims are left from more instances than these, one more than their highest ordinal.
    #[serde(skip_serializing_if = "is_default")]
    pub retained: u32,
}

impl Default for Replication {
    fn default() -> Self {
        Self { instances: 1, acknowledge: Acknowledge::Quorum, retained: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Import {
    pub host: String,
    pub port: u16,
    #[serde(default, skip_serializing_if = "is_default")]
    pub username: Option<String>,
    /// It holds [`crate::password::KEY`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub password_secret: Option<String>,
    /// True whenever there is a `ca_secret`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tls: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ca_secret: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub cut_over: bool,
}

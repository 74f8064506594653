//! The `PersistentCache` resource as users write it. Doc comments here are what `kubectl explain` prints.

mod access;
mod bootstrap;
mod config;
mod persistence;
mod pod;
pub(crate) mod rules;
mod targets;

use std::collections::BTreeMap;

use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::access::{Auth, NetworkPolicy, Service, ServiceType, Tls, User};
pub use self::bootstrap::{Bootstrap, Import, Restore};
pub use self::config::{Config, OWNED_OPTIONS};
pub use self::persistence::{Aof, Fsync, Persistence, Rdb, Rewrite, SavePoint, Window};
pub use self::pod::{PodSettings, Volume};
use self::rules::{
    KNOWN_TARGET_RULE, MAXMEMORY_RULE, NEEDS_LOG, QUORUM_RULE, at_least_mi, import_only_at_creation, no_owned_keys,
    quorum_needs, request_within_limit, rule, rule_at,
};
pub use self::targets::{
    AzureTarget, Backup, BackupTarget, Continuous, Drill, Encryption, GcsTarget, Heartbeat, Retention, S3Target,
    SftpTarget, VolumeTarget,
};
use crate::quantity::{Cpu, Size};
use crate::status::CacheStatus;

pub const SERVER_PORT: u16 = 6379;

/// The name of a Secret, a claim or a storage class.
pub(crate) const OBJECT_NAME: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
pub(crate) const TARGET_NAME: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
/// A DNS name or an IP address.
const HOST: &str = r"^[A-Za-z0-9:][A-Za-z0-9._:-]*$";
/// The name of a time zone, as in Europe/Paris.
const TIME_ZONE: &str = r"^[A-Za-z][A-Za-z0-9_+-]*(/[A-Za-z0-9_+-]+)*$";

/// What the cache should be. Every field has a default: `spec: {}` is a durable cache with a generated password.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[kube(
    group = "perdure.dev",
    version = "v1",
    kind = "PersistentCache",
    namespaced,
    status = "CacheStatus",
    shortname = "pcache",
    category = "perdure",
    doc = "A Redis-compatible store with its volume, its password and its backups."
)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = rule_at(
    ".maxmemory",
    "!has(self.maxmemory) || !has(self.resources) || !has(self.resources.limits) || !has(self.resources.limits.memory) \
     || quantity(string(self.maxmemory)).isLessThan(quantity(string(self.resources.limits.memory)))",
    MAXMEMORY_RULE,
))]
#[x_kube(validation = rule_at(
    ".backup.targets",
    "self.persistence.aof.enabled || !has(self.backup) || !has(self.backup.targets) \
     || !self.backup.targets.exists(t, has(t.continuous))",
    &format!("continuous {NEEDS_LOG}"),
))]
#[x_kube(validation = rule_at(
    ".bootstrap.restore.target",
    "!has(self.bootstrap) || !has(self.bootstrap.restore) || has(self.backup) && has(self.backup.targets) \
     && self.backup.targets.exists(t, t.name == self.bootstrap.restore.target)",
    KNOWN_TARGET_RULE,
))]
#[x_kube(validation = import_only_at_creation())]
#[x_kube(validation = quorum_needs("self.instances >= 3", QUORUM_RULE))]
#[x_kube(validation = quorum_needs("self.persistence.aof.enabled", NEEDS_LOG))]
pub struct PersistentCacheSpec {
    /// How many pods hold the data: one primary, and replicas that take over from it. 3 survives the loss of any one.
    #[serde(default = "default_instances")]
    #[schemars(range(min = 1, max = 9))]
    pub instances: i32,
    /// When a write is acknowledged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    /// The image of the cache's pods; the operator's own unless set. A change restarts the pods, one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^[A-Za-z0-9][A-Za-z0-9._:/@-]*$"))]
    pub image: Option<String>,
    /// While true, the operator changes nothing and only reports status. Failover and backups go on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
    /// The form of the pods' logs: text (the default) or json. Applied without a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub log_format: Option<LogFormat>,
    /// Further options of the server, by their names in redis.conf, as in `maxmemory-policy: allkeys-lru`. Those that
    /// the operator sets are refused. One that the server reads only at its start restarts the pods, one at a time.
    #[serde(default, skip_serializing_if = "Config::is_empty")]
    pub config: Config,
    /// CPU and memory of the server's container. A change restarts the pods, one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// The container that takes the backups and holds the elections. A change restarts the pods, one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sidecar: Option<Sidecar>,
    /// How much memory the data may take, as in 1536Mi; 0 means no limit. Unless set, it is three quarters of the
    /// memory limit of the server's container, whoever set that, or unlimited without one. Applied without a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub maxmemory: Option<Size>,
    /// The volume that holds the data. It is kept when the cache is deleted.
    #[serde(default)]
    pub storage: Storage,
    /// How clients authenticate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth: Option<Auth>,
    /// Serve TLS, and nothing else, to clients and between the pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// The Services NAME and NAME-ro.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<Service>,
    /// If set, a NetworkPolicy admits only the clients that it lists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,
    /// Where and as whom the pods run. A change restarts them, one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,
    /// How the data is kept on the volume: RDB snapshots, the append-only file, both (the default) or neither.
    /// Applied without a restart.
    #[serde(default)]
    pub persistence: Persistence,
    /// Copies of the data outside its volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// Where the first content comes from. It acts only on an empty volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<Bootstrap>,
    /// Lets a cache go on that waits because it would lose data. The Ready condition gives the value, and says what
    /// would be lost. A value accepts that one loss, and does nothing if it stays.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), pattern(r"^loss-[0-9a-f]+$"))]
    pub accept_loss: Option<String>,
}

impl PersistentCacheSpec {
    /// What `replication.acknowledge` says, or its default.
    pub fn acknowledge(&self) -> Acknowledge {
        let default = if self.persistence.aof.enabled { Acknowledge::Quorum } else { Acknowledge::Primary };
        self.replication.as_ref().and_then(|replication| replication.acknowledge).unwrap_or(default)
    }
}

fn default_instances() -> i32 {
    1
}

impl Default for PersistentCacheSpec {
    fn default() -> Self {
        Self {
            instances: default_instances(),
            replication: None,
            image: None,
            paused: false,
            log_format: None,
            config: Config::default(),
            resources: None,
            sidecar: None,
            maxmemory: None,
            storage: Storage::default(),
            auth: None,
            tls: None,
            service: None,
            network_policy: None,
            pod: None,
            persistence: Persistence::default(),
            backup: None,
            bootstrap: None,
            accept_loss: None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Replication {
    /// quorum: once a majority of the instances has logged it, so losing any minority loses none; it needs 3 instances
    /// or more. primary: once the primary has, so a failover may lose the last writes. Unless set, no failover loses a
    /// write: it is quorum, and 2 instances wait for both until one is dropped as lost. Without the log it is primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub acknowledge: Option<Acknowledge>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Acknowledge {
    Primary,
    Quorum,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Sidecar {
    /// Its CPU and memory. One that is named under neither requests nor limits has its default: 32Mi of memory with a
    /// limit of 256Mi, and 10m of CPU with a limit of 500m if the server has a CPU limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[x_kube(validation = request_within_limit("cpu"), validation = request_within_limit("memory"))]
pub struct Resources {
    /// What the scheduler reserves for the container.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requests: Option<Amounts>,
    /// The most that the container may use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Amounts>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Amounts {
    /// Cores, as in 2 or 500m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<Cpu>,
    /// Bytes, as in 2Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<Size>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = rule_at(
    ".storageClassName",
    "has(self.storageClassName) == has(oldSelf.storageClassName) \
     && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
    "cannot be changed",
))]
pub struct Storage {
    /// The size of the volume, as in 10Gi. Allow four times the size of the data: a snapshot, the log, and a second
    /// copy of each while it is rewritten. Raising it grows the claims, if their class allows; it cannot be lowered.
    /// Unless set, it is three times the memory limit, and at least 1Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = at_least_mi(1))]
    #[x_kube(validation = rule(
        "!quantity(string(self)).isLessThan(quantity(string(oldSelf)))",
        "cannot be lowered, because a volume cannot shrink",
    ))]
    pub size: Option<Size>,
    /// The volume's StorageClass; the cluster's default unless set. It cannot be changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub storage_class_name: Option<String>,
    /// Further labels of the claims. Applied without a restart.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    #[x_kube(validation = no_owned_keys())]
    pub labels: BTreeMap<String, String>,
    /// Annotations of the claims, such as a backup tool's or a storage driver's. Applied without a restart.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(extend("maxProperties" = 64))]
    #[x_kube(validation = no_owned_keys())]
    pub annotations: BTreeMap<String, String>,
}

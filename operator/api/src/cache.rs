//! The `PersistentCache` resource as users write it. Doc comments here are what `kubectl explain` prints.

use std::borrow::Cow;
use std::fmt;

use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::quantity::{Cpu, Size};
use crate::status::CacheStatus;

/// The name of a Secret, a claim or a storage class.
pub(crate) const OBJECT_NAME: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
pub(crate) const TARGET_NAME: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";

/// What the cache should be. Every field has a default: `spec: {}` is a durable cache with a generated password.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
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
#[serde(default, rename_all = "camelCase")]
pub struct PersistentCacheSpec {
    /// How many pods hold the data. Only 1 is supported.
    #[schemars(range(min = 1, max = 1))]
    pub instances: i32,
    /// CPU and memory of the server's container. A change restarts the pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// How much memory the data may take, as in 1536Mi; 0 means no limit. Unless set, it is three quarters of
    /// resources.limits.memory, or unlimited without one. Applied without a restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub maxmemory: Option<Size>,
    /// The volume that holds the data. It is kept when the cache is deleted.
    pub storage: Storage,
    /// How clients authenticate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth: Option<Auth>,
    /// How the data is kept on the volume: RDB snapshots, the append-only file, both (the default) or neither.
    /// Applied without a restart.
    pub persistence: Persistence,
    /// Copies of the data outside its volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// Where the first content comes from. It acts only on an empty volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bootstrap: Option<Bootstrap>,
}

impl Default for PersistentCacheSpec {
    fn default() -> Self {
        Self {
            instances: 1,
            resources: None,
            maxmemory: None,
            storage: Storage::default(),
            auth: None,
            persistence: Persistence::default(),
            backup: None,
            bootstrap: None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// What the scheduler reserves for the server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requests: Option<Amounts>,
    /// The most that the server may use.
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Storage {
    /// The size of the volume, as in 10Gi. Allow four times the size of the data: a snapshot, the log, and a second
    /// copy of each while it is rewritten. It cannot be changed.
    pub size: Size,
    /// The volume's StorageClass; the cluster's default unless set. It cannot be changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub storage_class_name: Option<String>,
}

impl Default for Storage {
    fn default() -> Self {
        Self { size: Size::from("1Gi"), storage_class_name: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Auth {
    /// A Secret in the cache's namespace whose key `password` holds the password. Unless set, one is generated.
    /// Either way, clients find it in the Secret NAME-auth.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub password_secret: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Persistence {
    /// Snapshots of the whole data set.
    pub rdb: Rdb,
    /// The append-only file: a log of every write.
    pub aof: Aof,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Rdb {
    /// A snapshot is saved when any of these is met, and at shutdown. An empty list turns snapshots off.
    #[schemars(length(max = 16))]
    pub save_points: Vec<SavePoint>,
}

impl Default for Rdb {
    fn default() -> Self {
        let points = [(3600, 1), (300, 100), (60, 10_000)];
        Self { save_points: points.map(|(seconds, changes)| SavePoint { seconds, changes }).to_vec() }
    }
}

/// Save once this much time has passed and this many changes were made since the last snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SavePoint {
    /// Seconds since the last snapshot.
    #[schemars(range(min = 1, max = 2_147_483_647))]
    pub seconds: i32,
    /// Changes since the last snapshot.
    #[schemars(range(min = 1, max = 2_147_483_647))]
    pub changes: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Aof {
    /// Whether writes are logged. Without the log, a crash loses the writes since the last snapshot.
    pub enabled: bool,
    /// When the log is synced to disk: always (before each reply), everysec (a power cut loses at most a second) or
    /// no (left to the kernel). A killed process loses no acknowledged write in any of them.
    pub appendfsync: Fsync,
    /// When and how fast the log is compacted.
    pub rewrite: Rewrite,
}

impl Default for Aof {
    fn default() -> Self {
        Self { enabled: true, appendfsync: Fsync::default(), rewrite: Rewrite::default() }
    }
}

/// The values of `appendfsync`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Fsync {
    Always,
    #[default]
    Everysec,
    No,
}

impl Fsync {
    /// The spelling of redis.conf and CONFIG SET.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Always => "always",
            Self::Everysec => "everysec",
            Self::No => "no",
        }
    }
}

impl fmt::Display for Fsync {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for Fsync {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        // kubectl sends an unquoted `no` as false.
        let word = if value == false { Some("no") } else { value.as_str() };
        [Self::Always, Self::Everysec, Self::No]
            .into_iter()
            .find(|mode| Some(mode.as_str()) == word)
            .ok_or_else(|| serde::de::Error::custom("expected always, everysec or no"))
    }
}

impl JsonSchema for Fsync {
    fn schema_name() -> Cow<'static, str> {
        "Fsync".into()
    }

    /// A schema with no type is the only kind that takes both a string and `false`.
    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"x-kubernetes-preserve-unknown-fields": true, "enum": ["always", "everysec", "no", false]})
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Rewrite {
    /// Rewrite when the log has grown by this percentage since the last rewrite. 0 turns automatic rewrites off.
    #[schemars(range(min = 0, max = 2_147_483_647))]
    pub percentage: i32,
    /// Do not rewrite a log smaller than this, as in 64Mi.
    pub min_size: Size,
    /// The most that a rewrite writes in a second, as in 50Mi. Unset or 0 means no cap.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_bandwidth: Option<Size>,
}

impl Default for Rewrite {
    fn default() -> Self {
        Self { percentage: 100, min_size: Size::from("64Mi"), max_bandwidth: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Backup {
    /// Where backups go. Targets are independent: one that fails does not delay another.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub targets: Vec<BackupTarget>,
}

/// One place for backups. Give exactly one of s3 and volume.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BackupTarget {
    /// The name that a CacheBackup, bootstrap.restore and the status use for this target.
    #[schemars(length(max = 63), pattern(TARGET_NAME))]
    pub name: String,
    /// When to back up: five cron fields in UTC, as in "0 * * * *", or @hourly, @daily, @weekly, @monthly or @yearly.
    /// Without it, the target takes only backups on demand.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 200))]
    pub schedule: Option<String>,
    /// A bucket of Amazon S3 or of a compatible server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Target>,
    /// A volume other than the cache's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume: Option<VolumeTarget>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct S3Target {
    /// The name of a bucket that exists.
    #[schemars(length(min = 3, max = 255), pattern(r"^[A-Za-z0-9][A-Za-z0-9._-]*$"))]
    pub bucket: String,
    /// The folder in the bucket to keep backups under, as in prod/eu.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^([A-Za-z0-9_=-][A-Za-z0-9_=.-]*(/|$))*$"))]
    pub prefix: Option<String>,
    /// The URL of an S3-compatible server, as in https://s3.example.com. Amazon's unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(
        length(max = 512),
        pattern(r"^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9._~/-]*)?$")
    )]
    pub endpoint: Option<String>,
    /// The bucket's region; us-east-1 unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9_-]+$"))]
    pub region: Option<String>,
    /// A Secret in the cache's namespace with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub credentials_secret: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VolumeTarget {
    /// A PersistentVolumeClaim in the cache's namespace. Adding or removing a claim restarts the pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub claim_name: Option<String>,
    /// A directory, for `perdure run` only. A cluster refuses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 4096))]
    pub path: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Bootstrap {
    /// Restore the latest backup before the server starts, if the volume holds no data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Restore {
    /// The name of one of backup.targets.
    #[schemars(length(max = 63), pattern(TARGET_NAME))]
    pub target: String,
    /// Start empty if the target holds no backup, so that one manifest serves the first start and a recovery.
    /// A target that cannot be read is still an error.
    #[serde(default)]
    pub if_exists: bool,
}

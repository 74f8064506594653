//! `spec.backup`: where copies of the data go.

use kube::KubeSchema;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules::{
    CLASS_RULE, COLD_CLASSES, INTERVAL_RULE, KIND_RULE, KMS_RULE, PATH_RULE, cron, cron_date_exists, cron_or_never,
    cron_ranges_ascend, exactly_one_of, rule, rule_at, secret_or_workload_identity,
};
use super::{HOST, OBJECT_NAME, TARGET_NAME, TIME_ZONE};
use crate::quantity::Span;

const BUCKET: &str = r"^[A-Za-z0-9][A-Za-z0-9._-]*$";
const PREFIX: &str = r"^([A-Za-z0-9_=-][A-Za-z0-9_=.-]*(/|$))*$";
const CLASS: &str = r"^[A-Za-z0-9_-]+$";
const KEY_NAME: &str = r"^[A-Za-z0-9:/_.-]+$";
const URL: &str = r"^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9._~/-]*)?$";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Backup {
    /// Where backups go. Targets are independent: one that fails does not delay another.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub targets: Vec<BackupTarget>,
}

/// One place for backups. Give exactly one of s3, gcs, azure, sftp and volume.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = exactly_one_of(&["s3", "gcs", "azure", "sftp", "volume"], KIND_RULE))]
pub struct BackupTarget {
    /// The name that a CacheBackup, bootstrap.restore and the status use for this target.
    #[schemars(length(max = 63), pattern(TARGET_NAME))]
    pub name: String,
    /// When to back up: five cron fields, as in "0 * * * *", or @hourly, @daily, @weekly, @monthly or @yearly.
    /// Without it, the target gets a backup every 24 hours; with `never`, none by the clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 200))]
    #[x_kube(validation = cron_or_never(), validation = cron_ranges_ascend(), validation = cron_date_exists())]
    pub schedule: Option<String>,
    /// The time zone of this target's schedules and of its retention's days, as in Europe/Paris; UTC unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), pattern(TIME_ZONE))]
    pub time_zone: Option<String>,
    /// Which backups are kept: 48 hourly and 30 daily unless a count is given. The last good one is never removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention: Option<Retention>,
    /// Ship the log as it is written, so that any moment can be restored. It needs persistence.aof.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continuous: Option<Continuous>,
    /// Encrypt with age. Without the key, the backups cannot be restored: keep a copy outside the cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption: Option<Encryption>,
    /// Call a URL after each verified backup, for an alarm outside the cluster.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat: Option<Heartbeat>,
    /// Restore from this target into a scratch server on a schedule, and report the result.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drill: Option<Drill>,
    /// A bucket of Amazon S3 or of a compatible server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Target>,
    /// A bucket of Google Cloud Storage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gcs: Option<GcsTarget>,
    /// A container of Azure Blob Storage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub azure: Option<AzureTarget>,
    /// A directory on an SSH server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sftp: Option<SftpTarget>,
    /// A volume other than the cache's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volume: Option<VolumeTarget>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Retention {
    /// Keep the newest backup of each of this many hours.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 100_000))]
    pub hourly: Option<i32>,
    /// Keep the newest backup of each of this many days.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 100_000))]
    pub daily: Option<i32>,
    /// Keep the newest backup of each of this many weeks.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 100_000))]
    pub weekly: Option<i32>,
    /// Keep the newest backup of each of this many months.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 100_000))]
    pub monthly: Option<i32>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct Continuous {
    /// How often new writes are shipped, from 100ms to 1h; 1s unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[x_kube(validation = rule(
        "duration(self) >= duration('100ms') && duration(self) <= duration('1h')",
        INTERVAL_RULE,
    ))]
    pub interval: Option<Span>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Encryption {
    /// A Secret in the cache's namespace with the key `identity` (age keys: the first encrypts, all decrypt), or with
    /// `passphrase` and perhaps `previous-passphrases`, one a line.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Heartbeat {
    /// A Secret in the cache's namespace whose key `url` holds the URL.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub url_secret: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
pub struct Drill {
    /// When to drill, written like the target's schedule.
    #[schemars(length(max = 200))]
    #[x_kube(validation = cron(), validation = cron_ranges_ascend(), validation = cron_date_exists())]
    pub schedule: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = secret_or_workload_identity())]
#[x_kube(validation = rule_at(
    ".kmsKeyId",
    "!has(self.kmsKeyId) || !has(self.serverSideEncryption) || self.serverSideEncryption != 'AES256'",
    KMS_RULE,
))]
pub struct S3Target {
    /// The name of a bucket that exists.
    #[schemars(length(min = 3, max = 255), pattern(BUCKET))]
    pub bucket: String,
    /// The folder in the bucket to keep backups under, as in prod/eu.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(PREFIX))]
    pub prefix: Option<String>,
    /// The URL of an S3-compatible server, as in https://s3.example.com. Amazon's unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,
    /// The bucket's region. Unless set, or if the bucket is elsewhere, it is found by asking us-east-1 or this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9_-]+$"))]
    pub region: Option<String>,
    /// Whether the bucket is named in the URL's path and not in its host. Unless set, it is so with an endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_style: Option<bool>,
    /// A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust for the endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub ca_secret: Option<String>,
    /// The class of every object, as in STANDARD_IA; the bucket's default unless set. Not one that needs thawing.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(CLASS))]
    #[x_kube(validation = rule(format!("!(self in {COLD_CLASSES:?})"), CLASS_RULE))]
    pub storage_class: Option<String>,
    /// The encryption that every upload asks for: AES256, aws:kms or aws:kms:dsse. The bucket's default unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), extend("enum" = ["AES256", "aws:kms", "aws:kms:dsse"]))]
    pub server_side_encryption: Option<String>,
    /// The id, alias or ARN of the KMS key. It implies aws:kms, unless serverSideEncryption is aws:kms:dsse.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), pattern(KEY_NAME))]
    pub kms_key_id: Option<String>,
    /// A Secret in the cache's namespace with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub credentials_secret: String,
    /// Use the identity of the pod's service account (see pod.serviceAccountName) in place of credentialsSecret.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub workload_identity: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = secret_or_workload_identity())]
pub struct GcsTarget {
    /// The name of a bucket that exists.
    #[schemars(length(min = 3, max = 255), pattern(BUCKET))]
    pub bucket: String,
    /// The folder in the bucket to keep backups under, as in prod/eu.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(PREFIX))]
    pub prefix: Option<String>,
    /// The URL of a server of the XML API; Google's unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,
    /// A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust for the endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub ca_secret: Option<String>,
    /// The class of every object, as in NEARLINE; the bucket's default unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(CLASS))]
    pub storage_class: Option<String>,
    /// The Cloud KMS key of every object, as in projects/P/locations/L/keyRings/R/cryptoKeys/K.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2048), pattern(KEY_NAME))]
    pub kms_key_name: Option<String>,
    /// A Secret in the cache's namespace whose key `credentials.json` holds a service account's key.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub credentials_secret: Option<String>,
    /// Use the identity of the pod's service account (see pod.serviceAccountName) in place of credentialsSecret.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub workload_identity: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = secret_or_workload_identity())]
pub struct AzureTarget {
    /// The name of the storage account.
    #[schemars(length(min = 3, max = 24), pattern(r"^[a-z0-9]+$"))]
    pub account: String,
    /// The name of a container that exists.
    #[schemars(length(min = 3, max = 63), pattern(TARGET_NAME))]
    pub container: String,
    /// The folder in the container to keep backups under, as in prod/eu.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(PREFIX))]
    pub prefix: Option<String>,
    /// The URL of the account's blob service; Azure's unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(URL))]
    pub endpoint: Option<String>,
    /// A Secret in the cache's namespace whose key `ca.crt` holds the certificates to trust for the endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub ca_secret: Option<String>,
    /// The tier of every blob: Hot, Cool or Cold. The account's default unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), extend("enum" = ["Hot", "Cool", "Cold"]))]
    pub access_tier: Option<String>,
    /// The encryption scope of every blob; the container's default unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(CLASS))]
    pub encryption_scope: Option<String>,
    /// A Secret in the cache's namespace with the key AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub credentials_secret: Option<String>,
    /// Use the identity of the pod's service account (see pod.serviceAccountName) in place of credentialsSecret.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub workload_identity: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SftpTarget {
    /// The server's name or address.
    #[schemars(length(max = 253), pattern(HOST))]
    pub host: String,
    /// The server's port; 22 unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65_535))]
    pub port: Option<i32>,
    /// The user to log in as.
    #[schemars(length(max = 255), pattern(r"^[A-Za-z0-9_][A-Za-z0-9_.@+-]*$"))]
    pub user: String,
    /// A directory on the server; if relative, under the user's home.
    #[schemars(length(max = 1024), pattern(r"^[^\x00-\x1f]+$"))]
    pub path: String,
    /// A Secret in the cache's namespace whose key `ssh-privatekey` holds the user's key.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub key_secret: String,
    /// The server's public key, as in "ssh-ed25519 AAAA...". A server with another key is refused.
    #[schemars(length(min = 1, max = 8192))]
    pub host_key: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = rule_at(".path", "!has(self.path)", PATH_RULE))]
#[x_kube(validation = rule_at(".claimName", "has(self.claimName) || has(self.path)", "is required"))]
pub struct VolumeTarget {
    /// A PersistentVolumeClaim in the cache's namespace, which every pod mounts: with several instances it must be
    /// ReadWriteMany. Adding or removing a claim restarts the pods.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub claim_name: Option<String>,
    /// A directory, for `perdure run` only. A cluster refuses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 4096))]
    pub path: Option<String>,
}

//! The settings of one backup target.

use std::path::PathBuf;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::{Value, json};

use super::{Schedule, Zone, is_default};

/// The keys of an S3 target's Secret.
pub const ACCESS_KEY_ID_KEY: &str = "AWS_ACCESS_KEY_ID";
pub const SECRET_ACCESS_KEY_KEY: &str = "AWS_SECRET_ACCESS_KEY";
/// The key of a GCS target's Secret.
pub const GCS_CREDENTIALS_KEY: &str = "credentials.json";
/// An Azure target's Secret has one of these.
pub const AZURE_ACCOUNT_KEY_KEY: &str = "AZURE_STORAGE_ACCOUNT_KEY";
pub const AZURE_SAS_TOKEN_KEY: &str = "AZURE_STORAGE_SAS_TOKEN";
/// The key of an SFTP target's Secret.
pub const SSH_PRIVATE_KEY_KEY: &str = "ssh-privatekey";
/// An encryption Secret has the first, or the second and perhaps the third.
pub const IDENTITY_KEY: &str = "identity";
pub const PASSPHRASE_KEY: &str = "passphrase";
pub const PREVIOUS_PASSPHRASES_KEY: &str = "previous-passphrases";
/// The key of a heartbeat's Secret.
pub const URL_KEY: &str = "url";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self", rename_all = "camelCase")]
pub struct Target {
    /// A DNS label, unique in the cache.
    pub name: String,
    /// `None` means every 24 hours, unless `unscheduled`. It is in `time_zone` already, as is `drill`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub schedule: Option<Schedule>,
    /// It takes no backups by the clock.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unscheduled: bool,
    pub location: Location,
    #[serde(default, skip_serializing_if = "is_default")]
    pub time_zone: Zone,
    #[serde(default, skip_serializing_if = "is_default")]
    pub retention: Retention,
    /// How often the log is shipped; `None` means never.
    #[serde(default, skip_serializing_if = "is_default")]
    pub continuous: Option<Duration>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub encryption_secret: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub heartbeat_secret: Option<String>,
    /// When the operator starts a drill.
    #[serde(default, skip_serializing_if = "is_default")]
    pub drill: Option<Schedule>,
}

impl Target {
    /// A target with every default.
    pub fn new(name: impl Into<String>, location: Location) -> Self {
        Self {
            name: name.into(),
            schedule: None,
            unscheduled: false,
            location,
            time_zone: Zone::default(),
            retention: Retention::default(),
            continuous: None,
            encryption_secret: None,
            heartbeat_secret: None,
            drill: None,
        }
    }

    /// When the backup after one at this time is due.
    pub fn next_backup_after(&self, time: Timestamp) -> Option<Timestamp> {
        match &self.schedule {
            Some(schedule) => schedule.next_after(time),
            None if self.unscheduled => None,
            None => time.checked_add(SignedDuration::from_hours(24)).ok(),
        }
    }

    /// The names of its Secrets.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let of_location = match &self.location {
            Location::S3(s3) => [(!s3.workload_identity).then_some(&s3.credentials_secret), s3.ca_secret.as_ref()],
            Location::Gcs(gcs) => [gcs.credentials_secret.as_ref(), gcs.ca_secret.as_ref()],
            Location::Azure(azure) => [azure.credentials_secret.as_ref(), azure.ca_secret.as_ref()],
            Location::Sftp(sftp) => [Some(&sftp.key_secret), None],
            Location::Claim { .. } | Location::Directory { .. } | Location::Unsupported => [None, None],
        };
        let own = [self.encryption_secret.as_ref(), self.heartbeat_secret.as_ref()];
        of_location.into_iter().chain(own).flatten().map(String::as_str)
    }
}

/// A sidecar from before encryption would ignore `encryptionSecret` and upload plain text. So the location of an
/// encrypted target is wrapped in a kind of its own, which such a sidecar takes for [`Location::Unsupported`].
const ENCRYPTED: &str = "encrypted";

impl Serialize for Target {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut document = Self::serialize(self, serde_json::value::Serializer).map_err(ser::Error::custom)?;
        if self.encryption_secret.is_some() {
            document["location"] = json!({"kind": ENCRYPTED, "at": self.location});
        }
        document.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Target {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut document = Value::deserialize(deserializer)?;
        if document["location"]["kind"] == ENCRYPTED {
            document["location"] = document["location"]["at"].take();
        }
        let mut target = Self::deserialize(document).map_err(de::Error::custom)?;
        for schedule in [&mut target.schedule, &mut target.drill] {
            *schedule = schedule.take().map(|schedule| schedule.in_zone(target.time_zone.clone()));
        }
        Ok(target)
    }
}

/// Of how many hours, days, weeks and months the newest backup is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
}

impl Default for Retention {
    fn default() -> Self {
        Self { hourly: 48, daily: 30, weekly: 0, monthly: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Location {
    S3(S3),
    Gcs(Gcs),
    Azure(Azure),
    Sftp(Sftp),
    /// A claim, mounted at [`crate::contract::pod::claim_dir`]. The settings name a new claim before the pod is
    /// restarted with it, so a missing mount point is that target's error and is never created. It is out of reach
    /// without a cluster.
    Claim {
        claim_name: String,
    },
    /// A directory as the manifest spells it, which may be relative. Never in a cluster.
    Directory {
        path: PathBuf,
    },
    /// A kind from a newer operator: that target fails, and the others carry on.
    #[serde(other)]
    Unsupported,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct S3 {
    pub bucket: String,
    /// Empty, or segments joined by `/` with none at either end. So are the other kinds' prefixes.
    pub prefix: String,
    /// An http or https URL; `None` means Amazon.
    #[serde(default, skip_serializing_if = "is_default")]
    pub endpoint: Option<String>,
    /// Where to ask first.
    pub region: String,
    /// The Secret with [`ACCESS_KEY_ID_KEY`] and [`SECRET_ACCESS_KEY_KEY`]; empty with `workload_identity`.
    pub credentials_secret: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub workload_identity: bool,
    /// `None` means path style if there is an endpoint.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path_style: Option<bool>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ca_secret: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub storage_class: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub server_side_encryption: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub kms_key_id: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Gcs {
    pub bucket: String,
    pub prefix: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub endpoint: Option<String>,
    /// `None` means that the manifest asks for workload identity.
    #[serde(default, skip_serializing_if = "is_default")]
    pub credentials_secret: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ca_secret: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub storage_class: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub kms_key_name: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Azure {
    pub account: String,
    pub container: String,
    pub prefix: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub endpoint: Option<String>,
    /// `None` means that the manifest asks for workload identity.
    #[serde(default, skip_serializing_if = "is_default")]
    pub credentials_secret: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ca_secret: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub access_tier: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub encryption_scope: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Sftp {
    pub host: String,
    pub port: u16,
    pub user: String,
    pub path: String,
    pub key_secret: String,
    /// As the manifest has it, trimmed.
    pub host_key: String,
}

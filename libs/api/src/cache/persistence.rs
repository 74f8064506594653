//! `spec.persistence`: how the data is kept on the volume.

use std::borrow::Cow;
use std::fmt;

use kube::KubeSchema;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::TIME_ZONE;
use super::rules::{WINDOW_RULE, rule_at};
use crate::quantity::{Size, Span};

const TIME_OF_DAY: &str = "^([01][0-9]|2[0-3]):[0-5][0-9]$";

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
    #[default]
    Always,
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
    /// The least time between two rewrites of one pod, as in 5m; none unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_interval: Option<Span>,
    /// A rewrite waits while syncing the log takes longer than this: 100ms unless set. 0s turns that off.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_fsync_latency: Option<Span>,
    /// The time of day in which rewrites start. A volume that is filling overrides this and the other limits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub window: Option<Window>,
}

impl Default for Rewrite {
    fn default() -> Self {
        Self {
            percentage: 100,
            min_size: Size::from("64Mi"),
            max_bandwidth: None,
            min_interval: None,
            max_fsync_latency: None,
            window: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase")]
#[x_kube(validation = rule_at(".end", "self.start != self.end", WINDOW_RULE))]
pub struct Window {
    /// When it opens, as in "02:00".
    #[schemars(length(max = 5), pattern(TIME_OF_DAY))]
    pub start: String,
    /// When it closes, as in "05:00". A time before the start is on the next day.
    #[schemars(length(max = 5), pattern(TIME_OF_DAY))]
    pub end: String,
    /// The time zone of both, as in Europe/Paris; UTC unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), pattern(TIME_ZONE))]
    pub time_zone: Option<String>,
}

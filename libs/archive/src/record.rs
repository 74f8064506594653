//! The JSON records that describe timelines and histories, and commit backups.
//!
//! Within a format, fields are only ever added, and only such as an older reader may ignore.

use std::collections::BTreeMap;
use std::ops::Not;

use bytes::Bytes;
use jiff::Timestamp;
use perdure_formats::aof::{HistoryId, Lineage, LogOffset};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::layout::{COMMANDS_BASE, RECORD_SUFFIX};
use crate::{BackupId, CacheId, Error, TimelineId};

const FORMAT: u32 = 1;
/// For a backup that is more than one RDB file, which a reader of format 1 would restore in part.
const FORMAT_WITH_INCREMENTS: u32 = 2;

/// The note of a timeline that says whose it is. It is the same in all pods of a cache, and differs between caches.
pub const OWNER_NOTE: &str = "owner";

/// Present on a timeline that began with a restore of anything but the cache's own latest.
pub const CHOSEN_NOTE: &str = "chosen";

/// One line of history. Each restore and each start from nothing begins a new one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Timeline {
    pub id: TimelineId,
    pub began: Timestamp,
    /// Absent when the data did not come from an archive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<Branch>,
    /// What the sidecar wants to know about it even after the volume is gone.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub notes: BTreeMap<String, String>,
}

/// The point at which a timeline left its parent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Branch {
    pub cache: CacheId,
    pub timeline: TimelineId,
    pub cut: Cut,
    /// The backup that was restored, if that is how the timeline began.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupId>,
    /// A person chose this point over the latest.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub chosen: bool,
}

impl Timeline {
    pub fn from_nothing(now: Timestamp) -> Self {
        Self { id: TimelineId::new(now), began: now, parent: None, notes: BTreeMap::new() }
    }

    pub fn restored_from(base: &Base, now: Timestamp) -> Self {
        let parent = Branch {
            cache: base.cache.clone(),
            timeline: base.timeline.clone(),
            cut: base.cut.clone(),
            backup: Some(base.id.clone()),
            chosen: false,
        };
        Self { parent: Some(parent), ..Self::from_nothing(now) }
    }

    /// Absent from the timelines of earlier releases.
    pub fn owner(&self) -> Option<&str> {
        self.notes.get(OWNER_NOTE).map(String::as_str)
    }

    /// Whether it began with a restore that is meant to replace the latest.
    pub(crate) fn is_chosen(&self) -> bool {
        self.notes.contains_key(CHOSEN_NOTE) || self.parent.as_ref().is_some_and(|parent| parent.chosen)
    }

    /// The place in the log at which its restore ended.
    pub(crate) fn branch_point(&self) -> Option<(HistoryId, LogOffset)> {
        let position = self.parent.as_ref()?.cut.position.as_ref()?;
        Some((position.history.parse().ok()?, LogOffset(position.offset)))
    }

    /// Whether its restore ended in this history, which is thus its parent's.
    pub(crate) fn left(&self, history: HistoryId) -> bool {
        self.branch_point().is_some_and(|(left, _)| left == history)
    }
}

/// A moment in a cache's history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cut {
    pub time: Timestamp,
    /// Absent when the server cannot tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<Position>,
}

/// A place in the server's log, from which log segments can go on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Position {
    pub history: String,
    pub offset: u64,
}

/// A base backup: the whole content at one cut.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Base {
    pub id: BackupId,
    pub cache: CacheId,
    pub timeline: TimelineId,
    pub cut: Cut,
    pub keys: u64,
    pub rdb: Stored,
}

impl Base {
    /// Whether its first file holds commands, as a stock Redis's may, and no RDB.
    pub(crate) fn is_commands(&self) -> bool {
        self.rdb.object.contains(COMMANDS_BASE)
    }
}

/// What the log needs to go on from a backup's position.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    /// It ends with the position's history.
    #[serde(with = "lineage_text")]
    pub lineage: Lineage,
    /// The database that the log has selected there, unless its next command is a SELECT.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub db: Option<u32>,
}

/// What retention and the choice of the latest need to know of a backup, beyond its content.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Remarks {
    /// Present on a backup that a person asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<Keep>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub era: Option<Era>,
    /// No client has written since the cache was restored.
    #[serde(skip_serializing_if = "Not::not")]
    pub unwritten: bool,
}

/// Retention leaves the backup alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keep {
    /// `None` means until a person deletes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<Timestamp>,
}

/// A stretch of one server's life without a flush. Between two backups of different eras there may have been one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era {
    pub id: String,
    /// The time of its first backup.
    pub since: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BaseRecord {
    #[serde(flatten)]
    pub base: Base,
    #[serde(flatten)]
    pub remarks: Remarks,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<Anchor>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub increments: Vec<Stored>,
}

impl BaseRecord {
    pub(crate) fn encode(&self) -> Bytes {
        let is_one_rdb = self.increments.is_empty() && !self.base.is_commands();
        encode_as(if is_one_rdb { FORMAT } else { FORMAT_WITH_INCREMENTS }, self)
    }
}

/// A primary's word that it ships a history. The last one tells which of an archive's lines is the live one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LineageRecord {
    /// One more than any in the archive, or 0 from a primary that knew that it had a successor.
    pub sequence: u64,
    /// The sequence number of the last backup before it.
    pub after_backup: u64,
    pub time: Timestamp,
    pub timeline: TimelineId,
    #[serde(with = "lineage_text")]
    pub lineage: Lineage,
    /// No client has written since the cache began or was restored. It is replaced before such a write is shipped.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub unwritten: bool,
}

impl LineageRecord {
    pub fn history(&self) -> HistoryId {
        self.lineage.current().history
    }

    pub(crate) fn name(&self) -> String {
        format!("{:08}-{}{RECORD_SUFFIX}", self.sequence, self.history())
    }

    pub(crate) fn sequence_in(name: &str) -> Option<u64> {
        name.split_once('-')?.0.parse().ok()
    }

    /// Of two primaries that wrote theirs at once, the successor comes last.
    pub(crate) fn order(&self) -> (u64, u64, LogOffset) {
        (self.sequence, self.lineage.current().term, self.lineage.current().offset)
    }
}

mod lineage_text {
    use perdure_formats::aof::Lineage;
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub fn serialize<S: Serializer>(lineage: &Lineage, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(lineage)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Lineage, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

/// A file as the target holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stored {
    /// The object's name, in the record's folder.
    pub object: String,
    /// What was done to the file, in order.
    pub encodings: Vec<String>,
    /// The size and the digest are the object's, so it can be checked without being decoded.
    pub bytes: u64,
    pub sha256: String,
    pub plain_bytes: u64,
}

#[derive(Serialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    record: T,
}

pub(crate) fn encode(record: &impl Serialize) -> Bytes {
    encode_as(FORMAT, record)
}

fn encode_as(format: u32, record: &impl Serialize) -> Bytes {
    let json = serde_json::to_string_pretty(&Versioned { format, record });
    (json.expect("records hold only text and numbers") + "\n").into()
}

pub(crate) fn decode<T: DeserializeOwned>(object: &str, json: &[u8]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }
    let damaged = |error: serde_json::Error| Error::Damaged { object: object.to_owned(), reason: error.to_string() };
    match serde_json::from_slice::<Header>(json).map_err(damaged)?.format {
        FORMAT | FORMAT_WITH_INCREMENTS => serde_json::from_slice(json).map_err(damaged),
        other => Err(Error::TooNew { object: object.to_owned(), feature: format!("archive format {other}") }),
    }
}

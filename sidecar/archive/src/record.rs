//! The JSON records that describe timelines and commit backups.
//!
//! Within a format, fields are only ever added, and only such as an older reader may ignore.

use bytes::Bytes;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{BackupId, CacheId, Error, TimelineId};

const FORMAT: u32 = 1;

/// One line of history. Each restore and each start from nothing begins a new one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Timeline {
    pub id: TimelineId,
    pub began: Timestamp,
    /// Absent when the data did not come from an archive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<Branch>,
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
}

impl Timeline {
    pub fn from_nothing(now: Timestamp) -> Self {
        Self { id: TimelineId::new(now), began: now, parent: None }
    }

    pub fn restored_from(base: &Base, now: Timestamp) -> Self {
        let parent = Branch {
            cache: base.cache.clone(),
            timeline: base.timeline.clone(),
            cut: base.cut.clone(),
            backup: Some(base.id.clone()),
        };
        Self { parent: Some(parent), ..Self::from_nothing(now) }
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
    let json = serde_json::to_string_pretty(&Versioned { format: FORMAT, record });
    (json.expect("records hold only text and numbers") + "\n").into()
}

pub(crate) fn decode<T: DeserializeOwned>(object: &str, json: &[u8]) -> Result<T, Error> {
    #[derive(Deserialize)]
    struct Header {
        format: u32,
    }
    let damaged = |error: serde_json::Error| Error::Damaged { object: object.to_owned(), reason: error.to_string() };
    match serde_json::from_slice::<Header>(json).map_err(damaged)?.format {
        FORMAT => serde_json::from_slice(json).map_err(damaged),
        other => Err(Error::TooNew { object: object.to_owned(), feature: format!("archive format {other}") }),
    }
}

//! The names of things in an archive.

use std::fmt;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

pub(crate) const BASES: &str = "bases";
pub(crate) const HISTORIES: &str = "histories";
pub(crate) const LOG: &str = "log";
pub(crate) const TIMELINES: &str = "timelines";
pub(crate) const WRITERS: &str = "writers";
pub(crate) const RECORD_SUFFIX: &str = ".json";
/// In the name of a backup's first file, if that holds commands and no RDB.
pub(crate) const COMMANDS_BASE: &str = ".base.aof";
const TIME_FORMAT: &str = "%Y%m%dT%H%M%SZ";

/// Whose archive it is. Both parts are in the path, so caches that share a prefix do not mix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CacheId {
    pub namespace: String,
    pub name: String,
}

impl fmt::Display for CacheId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.namespace, self.name)
    }
}

/// `<time>-<random>`. It is made without asking a target, so a dead target cannot keep a cache from starting.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct TimelineId(String);

impl TimelineId {
    pub(crate) fn new(time: Timestamp) -> Self {
        Self(unique_name(time))
    }
}

impl TryFrom<String> for TimelineId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if is_plain(&text) { Ok(Self(text)) } else { Err(format!("{text:?} is not a timeline's name")) }
    }
}

impl fmt::Display for TimelineId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.0)
    }
}

/// `<sequence>-<time>-<random>`. The sequence is one more than any in the archive, and it orders backups, so a wrong
/// clock cannot make an old backup the latest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct BackupId {
    sequence: u64,
    name: String,
}

impl BackupId {
    pub(crate) fn after(last: Option<&Self>, time: Timestamp) -> Self {
        let sequence = last.map_or(1, |last| last.sequence.saturating_add(1));
        Self { sequence, name: format!("{sequence:08}-{}", unique_name(time)) }
    }

    /// Splits the name of an object in `bases/` into its backup and its suffix.
    pub(crate) fn of_object(name: &str) -> Option<(Self, &str)> {
        let (id, suffix) = name.split_at(name.find('.')?);
        Some((Self::try_from(id.to_owned()).ok()?, suffix))
    }

    pub fn as_str(&self) -> &str {
        &self.name
    }

    pub(crate) fn sequence(&self) -> u64 {
        self.sequence
    }

    /// When it was taken, to the second.
    pub(crate) fn time(&self) -> Option<Timestamp> {
        let time = DateTime::strptime(TIME_FORMAT, self.name.split('-').nth(1)?).ok()?;
        Offset::UTC.to_timestamp(time).ok()
    }
}

impl TryFrom<String> for BackupId {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        match name.split_once('-').and_then(|(sequence, _)| sequence.parse().ok()) {
            Some(sequence) if is_plain(&name) => Ok(Self { sequence, name }),
            _ => Err(format!("{name:?} is not a backup's name")),
        }
    }
}

impl From<BackupId> for String {
    fn from(id: BackupId) -> Self {
        id.name
    }
}

impl fmt::Display for BackupId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.name)
    }
}

fn unique_name(time: Timestamp) -> String {
    // The standard hasher is keyed from the system's random source.
    let random = random_id() as u32;
    format!("{}-{random:08x}", time.strftime(TIME_FORMAT))
}

fn is_plain(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

/// For names that no other writer may choose.
pub(crate) fn random_id() -> u64 {
    getrandom::u64().expect("the system has a random source")
}

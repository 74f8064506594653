//! The record, in a data directory, of the timeline that its data is on.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use perdure_archive::{PRIVATE_DIR, Timeline};
use perdure_runtime::file::{self, FileError};
use tracing::warn;

pub fn record_timeline(dir: &Path, timeline: &Timeline) -> Result<(), FileError> {
    let json = serde_json::to_vec_pretty(timeline).expect("a timeline holds only text and numbers");
    file::replace(&timeline_file(dir), &json)
}

pub fn recorded_timeline(dir: &Path) -> Option<Timeline> {
    serde_json::from_slice(&fs::read(timeline_file(dir)).ok()?).ok()
}

/// The timeline of the data that is here. Data from elsewhere, or whose record is lost, begins a new one;
/// nothing about the record keeps data from being served.
pub fn continue_timeline(dir: &Path, notes: BTreeMap<String, String>) -> Timeline {
    let mut timeline = recorded_timeline(dir).unwrap_or_else(|| Timeline::from_nothing(Timestamp::now()));
    timeline.notes.extend(notes);
    if let Err(error) = record_timeline(dir, &timeline) {
        warn!("{error}");
    }
    timeline
}

fn timeline_file(dir: &Path) -> PathBuf {
    dir.join(PRIVATE_DIR).join("timeline.json")
}

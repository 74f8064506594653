//! What the sidecar reads from and keeps in a data directory: the state of the log, the timeline, and that it has held data.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use perdure_archive::{LOG_DIR, LOG_NAME, PRIVATE_DIR, Timeline};
use perdure_formats::manifest::{Manifest, manifest_name};
use tracing::warn;

use crate::{Error, file};

/// Whether the newest data is in the log. A manifest that cannot be read counts, so that the server gets to judge it.
pub fn log_is_current(dir: &Path) -> bool {
    match fs::read(dir.join(LOG_DIR).join(manifest_name(LOG_NAME))) {
        Ok(bytes) => !Manifest::parse(&bytes).is_ok_and(|manifest| manifest.superseded),
        Err(error) if error.kind() == ErrorKind::NotFound => dir.join(LOG_NAME).exists(),
        Err(_) => true,
    }
}

pub fn record_timeline(dir: &Path, timeline: &Timeline) -> Result<(), Error> {
    let json = serde_json::to_vec_pretty(timeline).expect("a timeline holds only text and numbers");
    file::replace(&timeline_file(dir), &json)
}

pub fn recorded_timeline(dir: &Path) -> Option<Timeline> {
    serde_json::from_slice(&fs::read(timeline_file(dir)).ok()?).ok()
}

/// The timeline of the data that is here. Data from elsewhere, or whose record is lost, begins a new one;
/// nothing about the record keeps data from being served.
pub fn continue_timeline(dir: &Path) -> Timeline {
    continue_timeline_noting(dir, BTreeMap::new())
}

pub fn continue_timeline_noting(dir: &Path, notes: BTreeMap<String, String>) -> Timeline {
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

/// Whether a server has served data from this directory, even if its files are gone.
pub fn has_held_data(dir: &Path) -> bool {
    held_data_file(dir).exists()
}

pub fn note_held_data(dir: &Path) -> Result<(), Error> {
    file::replace(&held_data_file(dir), b"")
}

fn held_data_file(dir: &Path) -> PathBuf {
    dir.join(PRIVATE_DIR).join("held-data")
}

//! What the sidecar reads from and keeps in a data directory: the state of the log, and that it has held data.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use perdure_archive::{LOG_DIR, LOG_NAME, PRIVATE_DIR};
use perdure_formats::manifest::{Manifest, manifest_name};
use perdure_runtime::file::{self, FileError};

/// Whether the newest data is in the log. A manifest that cannot be read counts, so that the server gets to judge it.
pub fn log_is_current(dir: &Path) -> bool {
    match fs::read(dir.join(LOG_DIR).join(manifest_name(LOG_NAME))) {
        Ok(bytes) => !Manifest::parse(&bytes).is_ok_and(|manifest| manifest.superseded),
        Err(error) if error.kind() == ErrorKind::NotFound => dir.join(LOG_NAME).exists(),
        Err(_) => true,
    }
}

/// Whether a server has served data from this directory, even if its files are gone.
pub fn has_held_data(dir: &Path) -> bool {
    held_data_file(dir).exists()
}

pub fn record_held_data(dir: &Path) -> Result<(), FileError> {
    file::replace(&held_data_file(dir), b"")
}

fn held_data_file(dir: &Path) -> PathBuf {
    dir.join(PRIVATE_DIR).join("held-data")
}

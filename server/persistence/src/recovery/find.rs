//! Finding the files of the log to load.

use std::path::PathBuf;

use perdure_formats::manifest::{self, Manifest};

use super::{RecoveryError, Result};
use crate::disk::Doing;
use crate::layout::Layout;
use crate::manifest::ManifestStore;

pub struct LogFiles {
    /// In load order; never empty.
    pub parts: Vec<LogFile>,
    /// The one part is an old Redis's single file, not yet moved into the log's directory.
    pub is_legacy: bool,
    /// The manifest says that the RDB file is newer, but that is gone.
    pub is_superseded: bool,
}

impl LogFiles {
    /// The one file, or the directory.
    pub fn path(&self, layout: &Layout) -> PathBuf {
        if self.is_legacy { layout.legacy_log() } else { layout.aof_dir.clone() }
    }
}

pub struct LogFile {
    pub path: PathBuf,
    pub len: u64,
    pub is_base: bool,
}

/// None if there is no log, or it is marked as superseded. If the RDB file is gone, a start that `wants_log` takes that
/// log too.
pub fn log_files(manifests: &ManifestStore, wants_log: bool) -> Result<Option<LogFiles>> {
    let (disk, layout) = (manifests.disk(), manifests.layout());
    let path = layout.manifest();
    let Some(bytes) = disk.read(&path)? else {
        refuse_unlisted_parts(manifests)?;
        return legacy_log(manifests);
    };
    let manifest = Manifest::parse(&bytes).map_err(|source| RecoveryError::Manifest { path: path.clone(), source })?;
    if manifest.superseded {
        if disk.exists(&layout.rdb)? {
            log::info!("Loading {}, which was saved after the log was switched off", layout.rdb.display());
            return Ok(None);
        }
        if !wants_log {
            return Ok(None);
        }
        log::warn!("Loading a log that was switched off, since the newer {} is gone", layout.rdb.display());
    }
    let mut parts = Vec::new();
    for entry in manifest.files() {
        let (part, is_base) = (layout.part(&entry.name), manifest.base.as_ref() == Some(entry));
        let Some(len) = disk.size(&part).doing("look for", &part)? else {
            let is_half_upgraded = entry.name == layout.prefix && manifest.files().count() == 1;
            let legacy = if is_half_upgraded { legacy_log(manifests)? } else { None };
            return legacy.map(Some).ok_or(RecoveryError::MissingPart { manifest: path, path: part });
        };
        parts.push(LogFile { path: part, len, is_base });
    }
    Ok(Some(LogFiles { parts, is_legacy: false, is_superseded: manifest.superseded }))
}

/// Data files with no manifest are somebody's data, unless a first rewrite was cut short.
fn refuse_unlisted_parts(manifests: &ManifestStore) -> Result<()> {
    let (layout, leftovers) = (manifests.layout(), manifests.leftovers()?);
    let names = manifests.disk().list(&layout.aof_dir).doing("list", &layout.aof_dir)?;
    let is_part = |name: &String| *name == layout.prefix || manifest::is_part_name(&layout.prefix, name);
    match names.into_iter().filter(|name| is_part(name) && !leftovers.contains(name)).min() {
        Some(found) => Err(RecoveryError::NoManifest { manifest: layout.manifest(), found }),
        None => Ok(()),
    }
}

fn legacy_log(manifests: &ManifestStore) -> Result<Option<LogFiles>> {
    let path = manifests.layout().legacy_log();
    let len = manifests.disk().size(&path).doing("look for", &path)?;
    // With `appenddirname` equal to `appendfilename`, that name is the directory.
    let len = len.filter(|_| path != manifests.layout().aof_dir);
    let parts = len.map(|len| vec![LogFile { path, len, is_base: true }]);
    Ok(parts.map(|parts| LogFiles { parts, is_legacy: true, is_superseded: false }))
}

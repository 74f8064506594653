//! Finds the snapshots and the log that a path stands for.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use perdure_formats::manifest::{self, Manifest, ManifestError};
use perdure_formats::rdb;

use crate::error::{At, Error};

const MANIFEST_SUFFIX: &str = ".manifest";
const DEFAULT_MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
/// More than any real manifest takes.
const MAX_MANIFEST_LEN: u64 = 16 << 20;

#[derive(Debug, Default)]
pub(crate) struct Layout {
    pub snapshots: Vec<PathBuf>,
    pub log: Option<Log>,
}

#[derive(Debug)]
pub(crate) enum Log {
    /// One file that no manifest lists.
    Single(PathBuf),
    Listed {
        path: PathBuf,
        manifest: Manifest,
    },
    /// The manifest at `path` is absent (`None`) or cannot be parsed.
    Unlisted {
        path: PathBuf,
        error: Option<ManifestError>,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub path: PathBuf,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Base,
    Increment,
    Single,
}

/// What a file that a manifest lists stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    WholeLog,
    FileAlone,
}

impl Layout {
    pub fn find(path: &Path, scope: Scope) -> Result<Self, Error> {
        let path = std::path::absolute(path).at("resolve", path)?;
        if fs::metadata(&path).at("read", &path)?.is_dir() {
            return Self::in_directory(&path);
        }
        let log = if name_of(&path).ends_with(MANIFEST_SUFFIX) {
            Log::from_manifest(path)?
        } else if let Some(log) = (scope == Scope::WholeLog).then(|| log_listing(&path)).transpose()?.flatten() {
            log
        } else if is_snapshot(&path)? {
            return Ok(Self { snapshots: vec![path], log: None });
        } else {
            Log::Single(path)
        };
        Ok(Self { snapshots: Vec::new(), log: Some(log) })
    }

    fn in_directory(dir: &Path) -> Result<Self, Error> {
        let entries = entries(dir)?;
        let mut logs = manifests_in(dir)?;
        // Folders that are not ours to read, such as lost+found, hold no log of ours.
        logs.extend(
            entries
                .iter()
                .filter(|path| path.is_dir() && !is_set_aside(path))
                .flat_map(|dir| manifests_in(dir).unwrap_or_default()),
        );
        if logs.contains(&dir.join(DEFAULT_MANIFEST)) {
            logs = vec![dir.join(DEFAULT_MANIFEST)];
        }
        let has_manifest = !logs.is_empty();
        if !has_manifest {
            logs.extend(
                entries.into_iter().filter(|path| path.is_file() && is_stored_as(path, ".aof") && !is_set_aside(path)),
            );
        }
        if logs.len() > 1 {
            let names: Vec<_> = logs.iter().map(|path| path.display().to_string()).collect();
            return Err(Error::SeveralLogs(names.join(", ")));
        }
        let log = logs.pop().map(|path| if has_manifest { Log::from_manifest(path) } else { Ok(Log::Single(path)) });
        let layout = Self { snapshots: snapshots_in(dir)?, log: log.transpose()? };
        if layout.log.is_none() && layout.snapshots.is_empty() {
            return Err(Error::NothingFound(dir.to_owned()));
        }
        Ok(layout)
    }
}

impl Log {
    fn from_manifest(path: PathBuf) -> Result<Self, Error> {
        if !path.exists() {
            return Ok(Self::Unlisted { path, error: None });
        }
        Ok(match Manifest::parse(&read_start(&path, MAX_MANIFEST_LEN)?) {
            Ok(manifest) => Self::Listed { path, manifest },
            Err(error) => Self::Unlisted { path, error: Some(error) },
        })
    }

    /// The manifest, or the one file.
    pub fn path(&self) -> &Path {
        let (Self::Single(path) | Self::Listed { path, .. } | Self::Unlisted { path, .. }) = self;
        path
    }

    /// The files to load, in order.
    pub fn parts(&self) -> Vec<Part> {
        match self {
            Self::Single(path) => vec![Part { path: path.clone(), role: Role::Single }],
            Self::Unlisted { .. } => Vec::new(),
            Self::Listed { path, manifest } => {
                let base = manifest.base.iter().map(|entry| {
                    let listed = path.with_file_name(&entry.name);
                    // An upgrade from a single file lists it before it moves it.
                    let unmoved = parent_of(path).with_file_name(&entry.name);
                    let is_upgrading = manifest.increments.is_empty() && !listed.exists() && unmoved.exists();
                    Part { path: if is_upgrading { unmoved } else { listed }, role: Role::Base }
                });
                let increments = manifest.increments.iter().map(|entry| path.with_file_name(&entry.name));
                base.chain(increments.map(|path| Part { path, role: Role::Increment })).collect()
            }
        }
    }

    /// The server's `dir`.
    pub fn data_directory(&self) -> &Path {
        match self {
            Self::Single(path) if part_prefix(name_of(path)).is_none() => parent_of(path),
            _ => parent_of(parent_of(self.path())),
        }
    }
}

pub(crate) fn snapshots_in(dir: &Path) -> Result<Vec<PathBuf>, Error> {
    Ok(entries(dir)?
        .into_iter()
        .filter(|path| path.is_file() && is_stored_as(path, ".rdb") && !is_set_aside(path))
        .collect())
}

/// The `appendfilename` that a manifest belongs to.
pub(crate) fn prefix_of(manifest_path: &Path) -> &str {
    name_of(manifest_path).strip_suffix(MANIFEST_SUFFIX).unwrap_or_default()
}

/// A directory's entries, sorted.
pub(crate) fn entries(dir: &Path) -> Result<Vec<PathBuf>, Error> {
    let paths = fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<_> = paths.at("list", dir)?;
    paths.sort();
    Ok(paths)
}

pub(crate) fn name_of(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

pub(crate) fn parent_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Whether a file is, or by its name was meant to be, an RDB file, perhaps with commands after it.
pub(crate) fn starts_as_rdb(path: &Path) -> Result<bool, Error> {
    let start = read_start(path, rdb::HEADER_LEN as u64)?;
    Ok(rdb::has_magic(&start) || (name_of(path).ends_with(".rdb") && !matches!(start.first(), Some(b'*' | b'#'))))
}

pub(crate) fn is_snapshot(path: &Path) -> Result<bool, Error> {
    Ok(name_of(path).ends_with(".rdb") && starts_as_rdb(path)?)
}

fn read_start(path: &Path, len: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(len).read_to_end(&mut bytes)).at("read", path)?;
    Ok(bytes)
}

/// Whether the name has this suffix, and is that of neither a temporary file nor a part of a log.
fn is_stored_as(path: &Path, suffix: &str) -> bool {
    let name = name_of(path);
    name.ends_with(suffix) && !name.starts_with("temp-") && !name.starts_with("export-") && part_prefix(name).is_none()
}

/// No server loads such a file or folder, so it is checked only if it is named.
fn is_set_aside(path: &Path) -> bool {
    name_of(path).starts_with("diverged-")
}

fn part_prefix(name: &str) -> Option<&str> {
    name.rsplitn(4, '.').nth(3).filter(|prefix| manifest::is_part_name(prefix, name))
}

/// The manifests that a directory has, or that the parts in it should have.
fn manifests_in(dir: &Path) -> Result<Vec<PathBuf>, Error> {
    let entries = entries(dir)?;
    let mut manifests: Vec<_> = entries.iter().filter(|path| is_stored_as(path, MANIFEST_SUFFIX)).cloned().collect();
    if manifests.is_empty() {
        let prefixes = entries.iter().filter_map(|path| part_prefix(name_of(path)));
        manifests.extend(prefixes.map(|prefix| dir.join(manifest::manifest_name(prefix))));
        manifests.dedup();
    }
    Ok(manifests)
}

/// The log beside a file that loads it.
fn log_listing(file: &Path) -> Result<Option<Log>, Error> {
    for path in manifests_in(parent_of(file))? {
        let log = Log::from_manifest(path)?;
        if log.parts().iter().any(|part| part.path == file) {
            return Ok(Some(log));
        }
    }
    Ok(None)
}

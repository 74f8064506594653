//! Why a start is refused. Each message names the file, the place and the way out.

use std::path::PathBuf;

use perdure_formats::manifest::ManifestError;

use super::Fault;
use crate::disk::DiskError;

#[derive(Debug, thiserror::Error)]
pub enum RecoveryError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("cannot load {path}: {source}. Correct it or restore a backup; `perdure check {path}` shows what is there")]
    Manifest { path: PathBuf, source: ManifestError },
    #[error(
        "cannot load the log: its manifest {manifest} is missing, but {found} is there. Put the manifest back, or \
         move the directory away to start without this data"
    )]
    NoManifest { manifest: PathBuf, found: String },
    #[error("there is no log to load at {0}")]
    NoLog(PathBuf),
    #[error("cannot load the log: {manifest} lists {path}, which does not exist. Put it back, or restore a backup")]
    MissingPart { manifest: PathBuf, path: PathBuf },
    #[error("{0}")]
    Corrupt(String),
    #[error(
        "cannot load {path}: {damage}, and it is not the last file of the log. Restore a backup, or run \
         `perdure check --fix` on the directory to discard the log from that point on"
    )]
    TornMiddle { path: PathBuf, damage: String },
    #[error(
        "cannot load {path}: {damage}. This is a torn tail: set `aof-load-truncated yes`, or run \
         `perdure check --fix {path}`"
    )]
    TornTail { path: PathBuf, damage: String },
    #[error("cannot load {path}: {problem}. Restore a backup; `perdure check {path}` shows what is there")]
    Rdb { path: PathBuf, problem: String },
    #[error(
        "cannot load {path}: at byte offset {position} it uses a database beyond the {databases} that this server \
         has. Raise `databases`"
    )]
    Database { path: PathBuf, position: u64, databases: usize },
    #[error(
        "cannot load {path}: at byte offset {position} it has the command {name}, which cannot be replayed ({cause}). \
         Rewrite the log with the server that wrote it; or edit the command, and run `perdure check --reseal {path}`"
    )]
    Command { path: PathBuf, position: u64, name: String, cause: Fault },
    #[error("{0}")]
    Library(String),
    #[error(
        "cannot choose between {snapshot} and the log at {log}: they hold different data, and {doubt}. Move the one \
         that you do not want out of the directory"
    )]
    Rivals { snapshot: PathBuf, log: PathBuf, doubt: &'static str },
    #[error("the data does not fit into memory")]
    NoRoom,
}

impl RecoveryError {
    /// Whether the files are at fault, and not the disk or the settings.
    pub fn is_corruption(&self) -> bool {
        !matches!(self, Self::Disk(_) | Self::Database { .. } | Self::TornTail { .. } | Self::Rivals { .. })
    }
}

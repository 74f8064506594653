//! What can go wrong with an archive, by what the reader should do about it.

use std::io;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use perdure_formats::aof::LogOffset;

use crate::target::{Spared, TargetError};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing is known about what the target holds. Trying again may help.
    #[error(transparent)]
    Target(#[from] TargetError),
    /// All else was done, and trying again soon would not help.
    #[error("the target refuses to delete what is no longer needed, {count} in all, as in: {cause}")]
    NotRemoved { count: usize, cause: TargetError },
    #[error("{object} is damaged: {reason}")]
    Damaged { object: String, reason: String },
    #[error("{object} uses {feature}, which this version of Perdure cannot read; use a newer one")]
    TooNew { object: String, feature: String },
    #[error("backup {name} cannot be restored: {reason}")]
    Unusable { name: String, reason: String },
    #[error("{location} holds no backup named {name:?}")]
    NoSuchBackup { location: String, name: String },
    #[error("cannot decrypt {object}: {reason}")]
    NoKey { object: String, reason: String },
    #[error("{location} cannot restore {time:.3}; {covered}")]
    NotCovered { location: String, time: Timestamp, covered: String },
    #[error(
        "{location} cannot restore {time:.3}: its clock was set back from {from:.3} to {to:.3}, so the times around \
         and between those are in doubt; {covered}"
    )]
    Doubtful { location: String, time: Timestamp, from: Timestamp, to: Timestamp, covered: String },
    #[error("backup {name} is needed to restore the latest state of {location}; take another backup first")]
    Needed { location: String, name: String },
    #[error("a segment is missing from {location}: nothing holds the log from offset {from} to {to}; {covered}")]
    Gap { location: String, from: LogOffset, to: LogOffset, covered: String },
    #[error("the log in {location} holds no FLUSHALL or FLUSHDB; {covered}")]
    NoFlush { location: String, covered: String },
    /// The server's files do not go on from there, so the archive needs a new backup.
    #[error("the log cannot be shipped from offset {offset}: {reason}")]
    Unshippable { offset: LogOffset, reason: String },
    #[error("{} is not empty (it holds {entry:?}); a restore never overwrites, so choose an empty directory", dir.display())]
    NotEmpty { dir: PathBuf, entry: String },
    #[error("{} is in use by a server or by another restore", dir.display())]
    InUse { dir: PathBuf },
    #[error("cannot {action} {}: {cause}", path.display())]
    File { action: &'static str, path: PathBuf, cause: io::Error },
}

impl Error {
    /// Whether the fault lies with the target or with what it holds, so that another target may do better.
    pub fn is_of_target(&self) -> bool {
        !matches!(self, Self::Unshippable { .. } | Self::NotEmpty { .. } | Self::InUse { .. } | Self::File { .. })
    }

    /// Whether the service itself has said that the bucket or the container does not exist.
    pub fn is_no_bucket(&self) -> bool {
        let Self::Target(TargetError::Failed { reason, .. }) = self else { return false };
        ["NoSuchBucket", "ContainerNotFound"].iter().any(|code| reason.contains(code))
    }

    /// Whether a lifecycle rule has put an object out of reach.
    pub fn is_archived(&self) -> bool {
        matches!(self, Self::Target(TargetError::Archived { .. }))
    }

    pub fn unless_all_gone(spared: Spared) -> Result<(), Self> {
        spared.cause.map_or(Ok(()), |cause| Err(Self::NotRemoved { count: spared.count, cause }))
    }

    pub(crate) fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |cause| Self::File { action, path, cause }
    }
}

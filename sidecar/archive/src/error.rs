//! What can go wrong with an archive, by what the reader should do about it.

use std::io;
use std::path::{Path, PathBuf};

use crate::target::TargetError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing is known about what the target holds. Trying again may help.
    #[error(transparent)]
    Target(#[from] TargetError),
    #[error("{object} is damaged: {reason}")]
    Damaged { object: String, reason: String },
    #[error("{object} uses {feature}, which this version of Perdure cannot read; use a newer one")]
    TooNew { object: String, feature: String },
    #[error("backup {name} cannot be restored: {reason}")]
    Unusable { name: String, reason: String },
    #[error("{location} holds no backup named {name:?}")]
    NoSuchBackup { location: String, name: String },
    #[error("{} is not empty (it holds {entry:?}); a restore never overwrites, so choose an empty directory", dir.display())]
    NotEmpty { dir: PathBuf, entry: String },
    #[error("{} is in use by a server or by another restore", dir.display())]
    InUse { dir: PathBuf },
    #[error("cannot {action} {}: {cause}", path.display())]
    File { action: &'static str, path: PathBuf, cause: io::Error },
}

impl Error {
    pub(crate) fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |cause| Self::File { action, path, cause }
    }
}

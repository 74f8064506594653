//! What can go wrong with a target, a restore or a drill. The texts go to a cache's status, so none holds a secret.

use std::path::{Path, PathBuf};

use perdure_control::client::ClientError;
use perdure_runtime::file::FileError;
use perdure_runtime::programs::ProgramError;

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error(transparent)]
    Archive(#[from] perdure_archive::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Server(#[from] ClientError),
    #[error(transparent)]
    Program(#[from] ProgramError),
    /// A manifest, or a file that the operator provides.
    #[error("{}: {reason}", path.display())]
    Input { path: PathBuf, reason: String },
    #[error("Secret {name} {problem}")]
    Secret { name: String, problem: String },
    /// A target that cannot be used from here.
    #[error("{0}")]
    OutOfReach(String),
    #[error("there is no backup target named {0:?}")]
    NoSuchTarget(String),
    #[error("{0} holds no backup")]
    Empty(String),
    #[error("the scratch server ended ({status}): {log}")]
    ServerEnded { status: String, log: String },
    #[error("{what} does not load: {cause}")]
    Unloadable { what: String, cause: Box<Self> },
    #[error("backup {name} holds {found} keys, but its record says {recorded}")]
    KeyCount { name: String, found: u64, recorded: u64 },
    #[error(
        "backup {earlier} and the log after it give {replayed}, but the next backup, {later}, holds {direct}; a restore \
         to a time between the two cannot be trusted"
    )]
    Differs { earlier: String, later: String, replayed: String, direct: String },
}

impl RestoreError {
    pub fn input(path: &Path, reason: impl ToString) -> Self {
        Self::Input { path: path.to_owned(), reason: reason.to_string() }
    }
}

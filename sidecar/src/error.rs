//! The sidecar's errors. Their texts go to logs and to the cache's status, so none holds a secret.

use std::io;
use std::path::PathBuf;

use perdure_api::contract::settings::Identity;
use perdure_control::client::ClientError;
use perdure_restore::RestoreError;
use perdure_runtime::file::FileError;
use perdure_runtime::programs::ProgramError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Archive(#[from] perdure_archive::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Server(#[from] ClientError),
    #[error(transparent)]
    Program(#[from] ProgramError),
    /// Never [`RestoreError::Archive`], which becomes [`Error::Archive`].
    #[error(transparent)]
    Restore(RestoreError),
    #[error("{0}")]
    OutOfReach(String),
    #[error("the drill failed: {0}")]
    DrillFailed(String),
    #[error(
        "nothing to restore: {location} holds no backup of cache {} in namespace {}. Check the target, or set \
         bootstrap.restore.ifExists to true to start empty",
        cache.name, cache.namespace
    )]
    NothingToRestore { location: String, cache: Identity },
    #[error("cannot turn the log off, because the snapshot that must replace it failed; see the server's log")]
    SaveFailed,
    #[error("appendonlydir holds a log that the server did not load; move it away, or the next start loads it instead")]
    ForeignLog,
    #[error("another sidecar is managing {}", .0.display())]
    AlreadyManaged(PathBuf),
    #[error("cannot listen for signals: {0}")]
    Signals(io::Error),
    #[error("cannot serve metrics on {0}: {1}")]
    Metrics(std::net::SocketAddr, io::Error),
    #[error("cannot serve the control routes: {0}")]
    Control(io::Error),
}

impl From<RestoreError> for Error {
    fn from(error: RestoreError) -> Self {
        match error {
            RestoreError::Archive(error) => Self::Archive(error),
            other => Self::Restore(other),
        }
    }
}

impl Error {
    pub(crate) fn is_server_down(&self) -> bool {
        matches!(self, Self::Server(ClientError::Down(_)))
    }
}

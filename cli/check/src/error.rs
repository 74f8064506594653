//! Why a check or a repair could not be carried out.

use std::io;
use std::path::{Path, PathBuf};

use perdure_persistence::disk::DiskError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {}: {source}", path.display())]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error(transparent)]
    Load(#[from] DiskError),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
    #[error("{} holds no RDB file, manifest or AOF file", .0.display())]
    NothingFound(PathBuf),
    #[error("there are several logs ({0}); name the one that you mean")]
    SeveralLogs(String),
    #[error("there is no log in {}", .0.display())]
    NoLog(PathBuf),
    #[error("a running server or another repair holds {}; stop it first. Nothing was changed", .0.display())]
    InUse(PathBuf),
    /// A repair that would not do what the user wants.
    #[error("{0}. Nothing was changed")]
    Refused(String),
}

/// Adds the action and the path to an I/O error.
pub(crate) trait At<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, Error>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|source| Error::File { action, path: path.to_owned(), source })
    }
}

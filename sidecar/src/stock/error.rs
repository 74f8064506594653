//! What can go wrong beside a stock server.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Sidecar(crate::Error),
    #[error("the manifest has no target in spec.backup.targets")]
    NoTargets,
    #[error("no target has a schedule; `stock backup` takes one backup now")]
    NoSchedule,
    #[error("the server is version {0}, and 7.0 or later is needed")]
    TooOld(String),
    #[error("the server has its log off, so there is no AOF directory to copy; use --form rdb")]
    LogOff,
    #[error("the server cannot write its log, which is thus behind; see its own log")]
    LogFailing,
    #[error("the server is a replica with no link to its primary, so its data may be stale or missing")]
    Unlinked,
    #[error("gave up after {seconds} s of waiting until {what}; --wait allows more")]
    Waited { what: &'static str, seconds: u32 },
    #[error("the server's BGSAVE failed; see its log")]
    SaveFailed,
    #[error("the server's BGSAVE left no new {}; is that the server's directory (--dir)?", .0.display())]
    NotSaved(PathBuf),
    #[error("the server began a rewrite each time that its files were about to be linked")]
    Restless,
    #[error("{} is damaged, and was not backed up: {reason}", path.display())]
    Damaged { path: PathBuf, reason: String },
    #[error("no target holds a backup of this cache; --if-exists allows that")]
    NothingToRestore,
    #[error("it was told to stop before it had finished")]
    Stopped,
    #[error("cannot listen for signals: {0}")]
    Signals(io::Error),
    #[error(
        "{}. That may be the newest backup, so nothing was restored; `--target {target}` settles for the data of {as_of:.3}",
        failures.join("; ")
    )]
    MayBeOlder { failures: Vec<String>, target: String, as_of: jiff::Timestamp },
    /// One line for each target that failed.
    #[error("{}", .0.join("; "))]
    Targets(Vec<String>),
}

impl<E: Into<crate::Error>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Sidecar(error.into())
    }
}

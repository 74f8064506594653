//! Replaces a small private file so that a reader, or a crash, sees the old content or the new.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct FileError {
    action: &'static str,
    path: PathBuf,
    cause: io::Error,
}

impl FileError {
    /// For `map_err`.
    pub fn of(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |cause| Self { action, path, cause }
    }
}

/// Does nothing if the file has this content already, so it succeeds on a full disk when there is nothing to change.
pub fn replace(path: &Path, content: &[u8]) -> Result<(), FileError> {
    if fs::read(path).is_ok_and(|present| present == content) {
        return Ok(());
    }
    let write = || {
        let (dir, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        let open = |path: &Path| OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path);
        // The name has no random part, so the next call reuses what a killed process has left.
        let temporary = tempfile::Builder::new().prefix(name).rand_bytes(0).suffix(".new").make_in(dir, open)?;
        temporary.as_file().write_all(content)?;
        temporary.as_file().sync_all()?;
        temporary.persist(path)?;
        File::open(dir)?.sync_all()
    };
    write().map_err(FileError::of("write", path))
}

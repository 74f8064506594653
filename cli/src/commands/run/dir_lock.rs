//! Makes sure that one `perdure run`, and nothing else, has a data directory.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// How long the children of a `perdure run` that was killed get to stop.
const TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(50);

pub struct DirLock {
    _file: File,
}

impl DirLock {
    pub async fn acquire(dir: &Path) -> Result<Self> {
        let private = perdure_archive::make_private_dir(dir)?;
        let path = private.join("run.lock");
        let file = File::create(&path).with_context(|| format!("cannot create {}", path.display()))?;
        ensure!(try_lock(&file, &path)?, "another `perdure run` is using {}", dir.display());
        // A server locks the directory, and a sidecar its private folder.
        let started = Instant::now();
        while !(is_free(dir)? && is_free(&private)?) {
            ensure!(started.elapsed() < TIMEOUT, "a server or a restore is using {}", dir.display());
            tokio::time::sleep(POLL).await;
        }
        Ok(Self { _file: file })
    }
}

fn is_free(dir: &Path) -> Result<bool> {
    try_lock(&File::open(dir).with_context(|| format!("cannot open {}", dir.display()))?, dir)
}

fn try_lock(file: &File, path: &Path) -> Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
    }
}

//! The data directory that a restore writes.
//!
//! Everything is built and verified in `.perdure/restore/`, where no server looks, and then moved up:
//!
//! ```text
//! dump.rdb                                   for a server with the log off
//! appendonlydir/appendonly.aof.1.base.rdb    the same bytes, for a server with the log on
//! appendonlydir/appendonly.aof.manifest
//! ```

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use perdure_formats::manifest::{BaseFormat, Manifest, manifest_name};

use crate::Error;

/// The folder in a data directory for what is Perdure's but not the server's.
pub const PRIVATE_DIR: &str = ".perdure";
/// The server's default names, which the sidecar never changes.
pub const RDB_FILE: &str = "dump.rdb";
pub const LOG_DIR: &str = "appendonlydir";
pub const LOG_NAME: &str = "appendonly.aof";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Occupancy {
    /// Missing, or with nothing but `lost+found`, [`PRIVATE_DIR`] and a server's temporary files.
    Empty,
    /// A file that a server would load, by name.
    Data(String),
    /// No data, but something else, by name.
    Foreign(String),
}

pub fn occupancy(dir: &Path) -> Result<Occupancy, Error> {
    let names = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Occupancy::Empty),
        entries => entries.and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect()),
    };
    let names: Vec<_> = names.map_err(Error::file("read", dir))?;
    let mut found = Occupancy::Empty;
    for name in names.iter().map(|name| name.to_string_lossy().into_owned()) {
        let temporary = (name.starts_with("temp-") || name.starts_with("export-")) && name.ends_with(".rdb");
        match name.as_str() {
            RDB_FILE | LOG_DIR | LOG_NAME => return Ok(Occupancy::Data(name)),
            "lost+found" | PRIVATE_DIR => {}
            _ if temporary => {}
            _ => found = Occupancy::Foreign(name),
        }
    }
    Ok(found)
}

/// Creates a data directory and its [`PRIVATE_DIR`] as far as they are missing, and returns the latter.
pub fn make_private_dir(dir: &Path) -> Result<PathBuf, Error> {
    let private = dir.join(PRIVATE_DIR);
    if !private.is_dir() {
        let create = || {
            let dir = std::path::absolute(dir)?;
            let new_dirs = dir.ancestors().take_while(|path| !path.exists()).count();
            fs::create_dir_all(&dir)?;
            fs::DirBuilder::new().recursive(true).mode(0o700).create(&private)?;
            dir.ancestors().take(new_dirs + 1).try_for_each(sync)
        };
        create().map_err(Error::file("create", &private))?;
    }
    Ok(private)
}

/// Which of a restored directory's two copies perdure-server loads when its log is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadFrom {
    /// The quicker start, for when the next server is known to have its log on.
    Log,
    /// The log is marked as superseded, so it cannot undo what a server with the log off saves in the meantime.
    Rdb,
}

/// An empty data directory, under the lock that a server takes. Dropping it removes what was not published.
pub struct Destination {
    dir: PathBuf,
    staging: PathBuf,
    load_from: LoadFrom,
    _lock: File,
}

impl Destination {
    pub fn claim(dir: &Path, load_from: LoadFrom) -> Result<Self, Error> {
        check_empty(dir)?;
        let staging = make_private_dir(dir)?.join("restore");
        let lock = File::open(dir).map_err(Error::file("open", dir))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::InUse { dir: dir.to_owned() },
            TryLockError::Error(cause) => Error::file("lock", dir)(cause),
        })?;
        if staging.exists() {
            fs::remove_dir_all(&staging).map_err(Error::file("remove", &staging))?;
        }
        fs::create_dir(&staging).map_err(Error::file("create", &staging))?;
        Ok(Self { dir: dir.to_owned(), staging, load_from, _lock: lock })
    }

    pub(crate) fn create_rdb(&self) -> Result<(File, PathBuf), Error> {
        let path = self.staging.join(RDB_FILE);
        Ok((File::create_new(&path).map_err(Error::file("create", &path))?, path))
    }

    /// Builds the log around an RDB that is whole and synced.
    pub(crate) fn stage(self) -> Result<Staged, Error> {
        let log_dir = self.staging.join(LOG_DIR);
        write_log(&self.staging.join(RDB_FILE), &log_dir, self.load_from).map_err(Error::file("write", &log_dir))?;
        Ok(Staged(self))
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.staging) {
            tracing::warn!("cannot remove {}: {error}", self.staging.display());
        }
    }
}

/// Verified data that no server sees yet.
pub struct Staged(Destination);

impl Staged {
    /// Each of the two renames brings the whole content, so a crash between them leaves a `dump.rdb` with all the data.
    pub fn publish(self) -> Result<(), Error> {
        let Destination { dir, staging, .. } = &self.0;
        // A stock Redis takes no lock, and may have been started here meanwhile.
        check_empty(dir)?;
        for name in [RDB_FILE, LOG_DIR] {
            let path = dir.join(name);
            fs::rename(staging.join(name), &path).and_then(|()| sync(dir)).map_err(Error::file("create", &path))?;
        }
        Ok(())
    }
}

/// Refuses a directory that a restore may not write.
pub fn check_empty(dir: &Path) -> Result<(), Error> {
    match occupancy(dir)? {
        Occupancy::Empty => Ok(()),
        Occupancy::Data(entry) | Occupancy::Foreign(entry) => Err(Error::NotEmpty { dir: dir.to_owned(), entry }),
    }
}

fn write_log(rdb: &Path, log_dir: &Path, load_from: LoadFrom) -> io::Result<()> {
    fs::create_dir(log_dir)?;
    let entry = Manifest::default().next_base(LOG_NAME, BaseFormat::Rdb);
    let base = log_dir.join(&entry.name);
    // Servers replace both files and never write into them, so the two can share their bytes.
    if fs::hard_link(rdb, &base).is_err() {
        fs::copy(rdb, &base)?;
    }
    sync(&base)?;
    let mut file = File::create_new(log_dir.join(manifest_name(LOG_NAME)))?;
    let manifest = Manifest { base: Some(entry), superseded: load_from == LoadFrom::Rdb, ..Manifest::default() };
    file.write_all(&manifest.render())?;
    file.sync_all()?;
    sync(log_dir)
}

fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

//! The data directory that a restore writes.
//!
//! Everything is built and verified in `.perdure/restore/`, where no server looks, and then moved up:
//!
//! ```text
//! dump.rdb                                   for a server with the log off
//! appendonlydir/appendonly.aof.1.base.rdb    the same bytes, for a server with the log on
//! appendonlydir/appendonly.aof.manifest
//! ```
//!
//! With log to replay there is no `dump.rdb`, as it would hold only the base, and `appendonlydir` has increments too.

mod output;

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use perdure_formats::manifest::{BaseFormat, Manifest, increment_name, manifest_name};

pub(crate) use output::Output;

use crate::{Branch, Error, Timeline};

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
    pub fn lock(dir: &Path, load_from: LoadFrom) -> Result<Self, Error> {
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

    pub(crate) fn create_base(&self) -> Result<Output, Error> {
        Output::create(self.staging.join(RDB_FILE))
    }

    /// Increments count from 1.
    pub(crate) fn create_increment(&self, number: u64) -> Result<Output, Error> {
        Output::create(self.staging.join(increment_name(LOG_NAME, number)))
    }

    /// Builds the log around files that are whole and synced. `log` has the base's format and the number of increments,
    /// unless the base is an RDB file with all the data.
    pub(crate) fn stage(self, log: Option<(BaseFormat, u64)>, origin: Origin) -> Result<Staged, Error> {
        let written = match log {
            Some((format, increments)) => write_whole_log(&self.staging, format, increments),
            None => write_log(&self.staging.join(RDB_FILE), &self.staging.join(LOG_DIR), self.load_from),
        };
        written.map_err(Error::file("write", &self.staging.join(LOG_DIR)))?;
        Ok(Staged { destination: self, has_log: log.is_some(), origin })
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.staging) {
            tracing::warn!("cannot remove {}: {error}", self.staging.display());
        }
    }
}

/// What a restore learned about its data.
pub(crate) struct Origin {
    pub branch: Branch,
    pub expired_keys: Option<u64>,
}

/// Verified data that no server sees yet.
pub struct Staged {
    destination: Destination,
    has_log: bool,
    origin: Origin,
}

impl Staged {
    /// The timeline of a cache that starts from this data.
    pub fn begin_timeline(&self, now: Timestamp) -> Timeline {
        Timeline { parent: Some(self.origin.branch.clone()), ..Timeline::from_nothing(now) }
    }

    /// How many keys were past their deadline at the time of the restore. `None` if that takes a server to tell: when
    /// there is log to replay, or a key too large to look past in bounded memory.
    pub fn expired_keys(&self) -> Option<u64> {
        self.origin.expired_keys
    }

    /// Where the data is for now, laid out as a data directory.
    pub fn path(&self) -> &Path {
        &self.destination.staging
    }

    /// Replaces a log by a synced RDB file of its content, which a server without a log can start from too. The file is
    /// moved, so it must be in [`Staged::path`].
    pub fn replace_log(&mut self, rdb: &Path) -> Result<(), Error> {
        let (file, log_dir) = (self.path().join(RDB_FILE), self.path().join(LOG_DIR));
        fs::rename(rdb, &file).map_err(Error::file("create", &file))?;
        let rebuilt =
            fs::remove_dir_all(&log_dir).and_then(|()| write_log(&file, &log_dir, self.destination.load_from));
        self.has_log = false;
        rebuilt.map_err(Error::file("write", &log_dir))
    }

    /// Each rename brings the whole content, so a crash between two leaves a `dump.rdb` with all the data.
    pub fn publish(self) -> Result<(), Error> {
        let Destination { dir, staging, .. } = &self.destination;
        // A stock Redis takes no lock, and may have been started here meanwhile.
        check_empty(dir)?;
        for name in [RDB_FILE, LOG_DIR].into_iter().skip(self.has_log.into()) {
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
    write_manifest(
        log_dir,
        &Manifest { base: Some(entry), superseded: load_from == LoadFrom::Rdb, ..Manifest::default() },
    )
}

fn write_whole_log(staging: &Path, format: BaseFormat, increments: u64) -> io::Result<()> {
    let log_dir = staging.join(LOG_DIR);
    fs::create_dir(&log_dir)?;
    let base = Manifest::default().next_base(LOG_NAME, format);
    fs::rename(staging.join(RDB_FILE), log_dir.join(&base.name))?;
    let mut manifest = Manifest { base: Some(base), ..Manifest::default() };
    for number in 1..=increments {
        let entry = manifest.next_increment(LOG_NAME);
        fs::rename(staging.join(increment_name(LOG_NAME, number)), log_dir.join(&entry.name))?;
        manifest.increments.push(entry);
    }
    write_manifest(&log_dir, &manifest)
}

fn write_manifest(log_dir: &Path, manifest: &Manifest) -> io::Result<()> {
    let mut file = File::create_new(log_dir.join(manifest_name(LOG_NAME)))?;
    file.write_all(&manifest.render())?;
    file.sync_all()?;
    sync(log_dir)
}

fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

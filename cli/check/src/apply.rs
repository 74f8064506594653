//! Carries out the steps of a repair. Each is on the disk before the next begins.

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use crate::error::{At, Error};
use crate::layout::{Log, parent_of};
use crate::plan::Step;

/// The folder in which a sidecar keeps its files, and the one of them that tells it of a repair.
const SIDECAR_DIR: &str = ".perdure";
const REPAIRED: &str = "repaired";

/// Keeps servers and other repairs away from a log until it is dropped.
pub(crate) struct Lock {
    directories: Vec<File>,
}

impl Lock {
    /// A server holds an exclusive `flock` on its data directory, so a shared one is enough to exclude it.
    pub fn take(log: &Log) -> Result<Self, Error> {
        let own = parent_of(log.path());
        let mut directories = vec![lock(own, File::try_lock)?];
        if log.data_directory() != own {
            directories.push(lock(log.data_directory(), File::try_lock_shared)?);
            // Where the path leads through a link or `..`, the directory above is another than it spells.
            directories.push(lock(&own.join(".."), File::try_lock_shared)?);
        }
        Ok(Self { directories })
    }
}

/// Closing alone would leave the locks held while a child that another thread has just forked shares the files.
impl Drop for Lock {
    fn drop(&mut self) {
        self.directories.iter().for_each(|directory| drop(directory.unlock()));
    }
}

fn lock(dir: &Path, try_lock: fn(&File) -> Result<(), TryLockError>) -> Result<File, Error> {
    let file = File::open(dir).at("open", dir)?;
    match try_lock(&file) {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::InUse(dir.to_owned())),
        Err(TryLockError::Error(error)) => Err(error).at("lock", dir),
    }
}

/// Tells the directory's sidecar, if it has one, that the log may no longer hold all that its server acknowledged.
pub(crate) fn mark_repaired(log: &Log) -> Result<(), Error> {
    let own = parent_of(log.path());
    let above = (log.data_directory() != own).then(|| own.join(".."));
    let folders = [log.data_directory()].into_iter().chain(above.as_deref()).map(|dir| dir.join(SIDECAR_DIR));
    for folder in folders {
        if folder.try_exists().at("read", &folder)? {
            let path = folder.join(REPAIRED);
            write_atomically(&path, &path, |_| Ok(()))?;
        }
    }
    Ok(())
}

pub(crate) fn apply(step: &Step) -> Result<(), Error> {
    match step {
        Step::Keep { path, side } => {
            File::open(path).and_then(|file| file.sync_all()).at("sync", path)?;
            match fs::canonicalize(path).and_then(|target| fs::hard_link(target, side)) {
                Ok(()) => sync_directory(side),
                // Not every file system has links.
                Err(_) => copy_from(path, 0, side),
            }
        }
        Step::Cut { path, position, side } => {
            let file = File::options().write(true).open(path).at("open", path)?;
            copy_from(path, *position, side)?;
            if file.metadata().at("read", path)?.nlink() > 1 {
                // Another name for the file, such as a side file or a backup, must keep its bytes.
                return write_atomically(path, path, |out| {
                    io::copy(&mut io::Read::take(File::open(path)?, *position), out).map(drop)
                });
            }
            file.set_len(*position).and_then(|()| file.sync_all()).at("cut", path)
        }
        Step::Replace { path, content } => write_atomically(path, path, |out| content(out)),
        Step::Remove { path } => {
            fs::remove_file(path).at("remove", path)?;
            sync_directory(path)
        }
    }
}

fn copy_from(source: &Path, position: u64, target: &Path) -> Result<(), Error> {
    let mut file = File::open(source).at("read", source)?;
    file.seek(SeekFrom::Start(position)).at("read", source)?;
    write_atomically(target, source, |out| io::copy(&mut file, out).map(drop))
}

/// Writes a temporary file with the owner and mode of `model`, syncs it, and renames it.
fn write_atomically(path: &Path, model: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<(), Error> {
    let (dir, name) = (path.parent().unwrap_or(path), path.file_name().unwrap_or_default());
    // The name has no random part, so the next repair reuses what a killed one has left.
    let temporary = tempfile::Builder::new()
        .prefix(name)
        .rand_bytes(0)
        .suffix(".repairing")
        .make_in(dir, |path| File::create(path));
    let written = temporary.and_then(|mut temporary| {
        inherit(temporary.as_file(), model)?;
        write(temporary.as_file_mut())?;
        temporary.as_file().sync_all()?;
        Ok(temporary.persist(path)?)
    });
    written.at("write", path)?;
    sync_directory(path)
}

/// Makes sure that a repair by root leaves files that the server can write, and that nobody else can newly read.
fn inherit(file: &File, model: &Path) -> io::Result<()> {
    let owner = match model.metadata() {
        Ok(metadata) => file.set_permissions(metadata.permissions()).map(|()| metadata)?,
        Err(_) => parent_of(model).metadata()?,
    };
    match fchown(file, Some(owner.uid()), Some(owner.gid())) {
        // Only root can give a file away.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        result => result,
    }
}

fn sync_directory(entry: &Path) -> Result<(), Error> {
    let dir = parent_of(entry);
    File::open(dir).and_then(|dir| dir.sync_all()).at("sync", dir)
}

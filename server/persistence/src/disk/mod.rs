//! The one interface through which data files are touched, so that the same code runs on a simulated disk.
//!
//! Nothing is durable until it is synced: a file's bytes by [`File::sync`], and its name by [`Disk::sync_dir`].

mod real;
mod reserve;

use std::io::{self, Read};
use std::path::{Path, PathBuf};

pub use real::RealDisk;
pub use reserve::Reserve;

pub trait Disk: Send + Sync {
    /// Makes an empty file, in place of any with that name.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>>;
    /// None if there is no such file.
    fn size(&self, path: &Path) -> io::Result<Option<u64>>;
    /// The Unix time in milliseconds of a file's last change, if that is known.
    fn modified_ms(&self, _path: &Path) -> Option<u64> {
        None
    }
    /// The size of the volume that a directory is on, if that is known.
    fn volume(&self, _dir: &Path) -> Option<Volume> {
        None
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Succeeds if the directory exists.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory; none if it does not exist.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;
    #[track_caller]
    fn sync_dir(&self, path: &Path) -> io::Result<()>;
    /// Keeps other processes out of a directory until the result is dropped. Fails with `WouldBlock` if one is in.
    fn lock(&self, path: &Path) -> io::Result<Lock>;
}

pub type Lock = Box<dyn Send>;

#[derive(Clone, Copy, Debug)]
pub struct Volume {
    pub size_bytes: u64,
    pub free_bytes: u64,
}

fn is_lack_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    ReadWrite,
}

pub trait File: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize>;
    /// After an error, any part of the bytes may have been written.
    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    /// Makes the file at least this long, and takes the room for all of it.
    fn allocate(&self, _len: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// After an error, whatever was unsynced may be lost even though later calls succeed.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// A hint that these bytes should start on their way to the disk.
    fn start_writeback(&self, _position: u64, _len: u64) {}
}

/// A failed file operation, with what was tried and where.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {source}", path.display())]
pub struct DiskError {
    action: &'static str,
    path: PathBuf,
    source: io::Error,
}

impl DiskError {
    pub fn is_lack_of_room(&self) -> bool {
        is_lack_of_room(&self.source)
    }
}

pub type Result<T = ()> = std::result::Result<T, DiskError>;

/// Names the operation in an I/O error.
pub trait Doing<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| DiskError { action, path: path.to_owned(), source })
    }
}

/// Reads a file from some position on.
pub struct FileReader {
    file: Box<dyn File>,
    position: u64,
}

impl Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_at(buffer, self.position)?;
        self.position += len as u64;
        Ok(len)
    }
}

impl dyn Disk + '_ {
    pub fn reader(&self, path: &Path, position: u64) -> Result<FileReader> {
        Ok(FileReader { file: self.open(path, Access::Read).doing("open", path)?, position })
    }

    pub fn exists(&self, path: &Path) -> Result<bool> {
        Ok(self.size(path).doing("look for", path)?.is_some())
    }

    /// `path`, or that with the first number after it which no file has.
    pub fn unused_name(&self, path: &Path) -> Result<PathBuf> {
        let (mut name, mut count) = (path.to_owned(), 1);
        while self.exists(&name)? {
            count += 1;
            name = path.with_added_extension(count.to_string());
        }
        Ok(name)
    }

    /// A small file's content, if it exists.
    pub fn read(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        if !self.exists(path)? {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        self.reader(path, 0)?.read_to_end(&mut bytes).doing("read", path)?;
        Ok(Some(bytes))
    }

    /// Makes a file with this content, and syncs the content but not the name.
    #[track_caller]
    pub fn write_synced(&self, path: &Path, bytes: &[u8]) -> Result<Box<dyn File>> {
        let file = self.create(path).doing("create", path)?;
        file.write_at(bytes, 0).doing("write", path)?;
        file.sync().doing("sync", path)?;
        Ok(file)
    }

    pub fn remove_if_present(&self, path: &Path) -> Result {
        match self.remove(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.doing("remove", path),
        }
    }

    /// Removes a file that nothing needs. If that fails, the next start tries again.
    pub fn discard(&self, path: &Path) {
        if let Err(error) = self.remove_if_present(path) {
            log::warn!("Leaving a file behind: {error}");
        }
    }
}

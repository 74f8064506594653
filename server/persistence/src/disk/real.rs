//! The operating system's files.

use std::fs::{self, OpenOptions};
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use super::{Access, Disk, File, Lock, Volume};

pub struct RealDisk;

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

impl Disk for RealDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        // Truncating instead would also empty any hard link that a backup has made to the old file.
        unless_absent(fs::remove_file(path))?;
        Ok(Box::new(fs::File::create_new(path)?))
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        Ok(Box::new(OpenOptions::new().read(true).write(access == Access::ReadWrite).open(path)?))
    }

    fn size(&self, path: &Path) -> io::Result<Option<u64>> {
        Ok(unless_absent(fs::metadata(path))?.map(|metadata| metadata.len()))
    }

    fn modified_ms(&self, path: &Path) -> Option<u64> {
        let modified = fs::metadata(path).and_then(|metadata| metadata.modified()).ok()?;
        modified.duration_since(UNIX_EPOCH).ok()?.as_millis().try_into().ok()
    }

    fn volume(&self, dir: &Path) -> Option<Volume> {
        // Some filesystems have no size.
        let stats = rustix::fs::statvfs(dir).ok().filter(|stats| stats.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
        Some(Volume { size_bytes: bytes(stats.f_blocks), free_bytes: bytes(stats.f_bavail) })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path).or_else(|error| if path.is_dir() { Ok(()) } else { Err(error) })
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let entries = unless_absent(fs::read_dir(path))?.into_iter().flatten();
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        match fs::File::open(path)?.sync_all() {
            // Some network filesystems cannot sync a directory, and make its changes durable at once.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            result => result,
        }
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        let directory = fs::File::open(path)?;
        match directory.try_lock() {
            Ok(()) => {}
            Err(fs::TryLockError::WouldBlock) => return Err(io::ErrorKind::WouldBlock.into()),
            Err(fs::TryLockError::Error(error)) => {
                log::warn!("The filesystem cannot lock {} ({error}): never run two servers on it", path.display());
            }
        }
        Ok(Box::new(directory))
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, position)
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        self.write_all_at(bytes, position)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        fs::File::set_len(self, len)
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        Ok(rustix::fs::fallocate(self, rustix::fs::FallocateFlags::empty(), 0, len)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn start_writeback(&self, position: u64, len: u64) {
        // Linux answers this advice by starting to write dirty pages; it drops only those that are already clean.
        let _ = rustix::fs::fadvise(self, position, NonZeroU64::new(len), rustix::fs::Advice::DontNeed);
    }
}

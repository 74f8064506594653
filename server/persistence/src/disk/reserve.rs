//! A disk with room put by in a file, which is given up piece by piece to changes that find the disk full.
//!
//! The file has no content and is never synced. Its length is the only state, so a start finds the room where the last
//! run left it, and losing the file loses no data.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Access, Disk, File, Lock, Volume, is_lack_of_room};

/// A change is given this much more than its bytes, for the filesystem's own blocks. A file up to this size is small.
const EXTRA_BYTES: u64 = 32 << 10;

#[derive(Clone)]
pub struct Reserve(Arc<Shared>);

struct Shared {
    disk: Arc<dyn Disk>,
    stock: Mutex<Stock>,
    was_drawn_on: AtomicBool,
}

struct Stock {
    path: PathBuf,
    /// Only the log and small files get the last of it. So a snapshot that does not fit stops no delete.
    last_bytes: u64,
    /// This process has allocated the file. One that was copied here may have a length and take no room.
    is_allocated: bool,
    can_allocate: bool,
}

impl Stock {
    fn at(path: PathBuf) -> Self {
        Self { path, last_bytes: 0, is_allocated: false, can_allocate: true }
    }
}

impl Reserve {
    pub fn new(disk: Arc<dyn Disk>, path: PathBuf) -> Self {
        let stock = Mutex::new(Stock::at(path));
        Self(Arc::new(Shared { disk, stock, was_drawn_on: AtomicBool::new(false) }))
    }

    fn stock(&self) -> MutexGuard<'_, Stock> {
        self.0.stock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether a change has found the disk full since the last call.
    pub fn take_was_drawn_on(&self) -> bool {
        self.0.was_drawn_on.swap(false, Relaxed)
    }

    fn len(&self, path: &Path) -> u64 {
        self.0.disk.size(path).ok().flatten().unwrap_or(0)
    }

    /// Has `decide` choose the file's length, and the part of it that is for the log, from its length and the volume.
    ///
    /// Returns the length that it then has.
    pub fn adjust(&self, path: PathBuf, decide: impl FnOnce(u64, Option<Volume>) -> (u64, u64)) -> u64 {
        let (mut stock, disk) = (self.stock(), &*self.0.disk);
        if stock.path != path {
            disk.discard(&stock.path);
            *stock = Stock::at(path);
        }
        let held = self.len(&stock.path);
        let (wanted, last_bytes) = decide(held, stock.path.parent().and_then(|dir| disk.volume(dir)));
        stock.last_bytes = last_bytes;
        if wanted > 0 && stock.can_allocate && (wanted != held || !stock.is_allocated) {
            let file = if held > 0 { disk.open(&stock.path, Access::ReadWrite) } else { disk.create(&stock.path) };
            let resize = |file: Box<dyn File>| file.set_len(held.min(wanted)).and_then(|()| file.allocate(wanted));
            match file.and_then(resize) {
                Ok(()) => stock.is_allocated = true,
                Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                    log::warn!("The filesystem cannot hold room in {}: {error}", stock.path.display());
                    stock.can_allocate = false;
                }
                Err(error) => log::debug!("Cannot hold room in {}: {error}", stock.path.display()),
            }
        }
        let held = if wanted > 0 { self.len(&stock.path) } else { 0 };
        if held == 0 && disk.exists(&stock.path).unwrap_or(false) {
            disk.discard(&stock.path);
        }
        held
    }

    /// Gives up room for this many bytes, or what there is. Returns whether there was any.
    fn draw(&self, bytes: u64, gets_the_last: bool) -> bool {
        let stock = self.stock();
        self.0.was_drawn_on.store(true, Relaxed);
        let held = self.len(&stock.path);
        let left = held.saturating_sub(bytes + EXTRA_BYTES).max(if gets_the_last { 0 } else { stock.last_bytes });
        left < held && self.0.disk.open(&stock.path, Access::ReadWrite).and_then(|file| file.set_len(left)).is_ok()
    }

    /// Makes a change, which must be one that can be repeated, and draws on the reserve for as long as it lacks room.
    #[inline]
    fn afford<T>(&self, bytes: u64, gets_the_last: bool, change: impl Fn() -> io::Result<T>) -> io::Result<T> {
        loop {
            match change() {
                Err(error) if is_lack_of_room(&error) && self.draw(bytes, gets_the_last) => {}
                result => return result,
            }
        }
    }

    fn wrap(&self, file: Box<dyn File>, path: &Path) -> Box<dyn File> {
        let is_increment = path.to_str().is_some_and(|path| path.ends_with(".incr") || path.ends_with(".incr.aof"));
        Box::new(Drawing { file, reserve: self.clone(), is_increment })
    }
}

impl Disk for Reserve {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.afford(0, true, || self.0.disk.create(path)).map(|file| self.wrap(file, path))
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        self.0.disk.open(path, access).map(|file| self.wrap(file, path))
    }

    fn size(&self, path: &Path) -> io::Result<Option<u64>> {
        self.0.disk.size(path)
    }

    fn modified_ms(&self, path: &Path) -> Option<u64> {
        self.0.disk.modified_ms(path)
    }

    fn volume(&self, dir: &Path) -> Option<Volume> {
        self.0.disk.volume(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.afford(0, true, || self.0.disk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.disk.remove(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.afford(0, true, || self.0.disk.create_dir(path))
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        self.0.disk.list(path)
    }

    #[track_caller]
    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.0.disk.sync_dir(path)
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        self.0.disk.lock(path)
    }
}

/// A file whose writes draw on the reserve.
struct Drawing {
    file: Box<dyn File>,
    reserve: Reserve,
    is_increment: bool,
}

impl File for Drawing {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.file.read_at(buffer, position)
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        let len = bytes.len() as u64;
        let gets_the_last = self.is_increment || position + len <= EXTRA_BYTES;
        self.reserve.afford(len, gets_the_last, || self.file.write_at(bytes, position))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    /// A sync that has failed is never repeated: it may have dropped what it was to write.
    #[track_caller]
    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn start_writeback(&self, position: u64, len: u64) {
        self.file.start_writeback(position, len);
    }
}

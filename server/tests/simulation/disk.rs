//! The server's `Disk` on simulated storage. It injects errors, records each step, and can skip one call site's syncs.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::panic::Location;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use perdure_persistence::disk::{Access, Disk, File, Lock, Volume};
use perdure_store::Random;

use crate::storage::{Node, Storage};

/// The file and line of a call.
pub type Site = (&'static str, u32);

/// The calls that change something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Call {
    CreateDir,
    Create,
    Write,
    Resize,
    Sync,
    Rename,
    Remove,
    SyncDir,
}

/// A call, and the storage just before it.
pub struct Step {
    pub call: Call,
    pub path: String,
    pub before: Storage,
    pub has_failed: bool,
}

/// Says which calls fail, and how.
pub type Trouble = Box<dyn FnMut(Call) -> Option<ErrorKind> + Send>;

#[derive(Default)]
pub struct State {
    pub storage: Storage,
    pub trouble: Option<Trouble>,
    /// The bytes that all files may take together, each in whole blocks. None is no limit, and no known size.
    pub capacity: Option<usize>,
    /// Makes a failed sync drop only some of its pages, and a failed write keep some of its bytes.
    pub chance: Option<Random>,
    pub failures: usize,
    /// Recorded while this is Some.
    pub steps: Option<Vec<Step>>,
    pub is_recovering: bool,
    pub syncs: usize,
    pub sites: BTreeSet<Site>,
    /// Syncs from here succeed and do nothing.
    pub skipped_site: Option<Site>,
}

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

struct Handle {
    disk: SimulatedDisk,
    node: Node,
    path: String,
}

fn text(path: &Path) -> &str {
    path.to_str().expect("simulated paths are text")
}

fn found<T>(result: Option<T>) -> io::Result<T> {
    result.ok_or(ErrorKind::NotFound.into())
}

const BLOCK: usize = 4096;

impl State {
    pub fn free_bytes(&self) -> Option<usize> {
        let used = || self.storage.files().map(|(_, bytes)| bytes.len().next_multiple_of(BLOCK)).sum();
        self.capacity.map(|capacity| capacity.saturating_sub(used()) / BLOCK * BLOCK)
    }

    /// How long this file can become.
    fn max_len(&self, node: Node) -> usize {
        self.free_bytes().map_or(usize::MAX, |free| self.storage.bytes(node).len().next_multiple_of(BLOCK) + free)
    }

    fn begin(&mut self, call: Call, path: &str) -> io::Result<()> {
        let error = self.trouble.as_mut().and_then(|trouble| trouble(call));
        if let Some(steps) = &mut self.steps {
            steps.push(Step { call, path: path.to_owned(), before: self.storage.clone(), has_failed: error.is_some() });
        }
        self.failures += usize::from(error.is_some());
        error.map_or(Ok(()), |kind| Err(kind.into()))
    }

    /// Returns whether the sync is to be done.
    fn begin_sync(&mut self, call: Call, path: &str, caller: &'static Location) -> io::Result<bool> {
        let site = (caller.file(), caller.line());
        self.sites.insert(site);
        self.syncs += 1;
        self.begin(call, path).map(|()| self.skipped_site != Some(site))
    }
}

impl SimulatedDisk {
    pub fn new(storage: Storage) -> Self {
        Self(Arc::new(Mutex::new(State { storage, ..State::default() })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no panic has left the disk half changed")
    }

    fn change<T>(&self, call: Call, path: &Path, change: impl FnOnce(&mut Storage) -> Option<T>) -> io::Result<T> {
        let mut state = self.state();
        state.begin(call, text(path))?;
        found(change(&mut state.storage))
    }

    fn handle(&self, node: Node, path: &Path) -> Box<dyn File> {
        Box::new(Handle { disk: self.clone(), node, path: text(path).to_owned() })
    }
}

impl Disk for SimulatedDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        self.change(Call::Create, path, |storage| storage.create(text(path))).map(|node| self.handle(node, path))
    }

    fn open(&self, path: &Path, _: Access) -> io::Result<Box<dyn File>> {
        found(self.state().storage.find(text(path))).map(|node| self.handle(node, path))
    }

    fn size(&self, path: &Path) -> io::Result<Option<u64>> {
        let storage = &self.state().storage;
        let size = storage.find(text(path)).map(|node| storage.bytes(node).len() as u64);
        Ok(size.or(storage.has_dir(text(path)).then_some(0)))
    }

    fn volume(&self, _: &Path) -> Option<Volume> {
        let state = self.state();
        Some(Volume { size_bytes: state.capacity? as u64, free_bytes: state.free_bytes()? as u64 })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change(Call::Rename, from, |storage| storage.rename(text(from), text(to)))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        found(self.state().storage.find(text(path)))?;
        self.change(Call::Remove, path, |storage| storage.remove(text(path)))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        if !state.storage.has_dir(text(path)) {
            state.begin(Call::CreateDir, text(path))?;
            state.storage.create_dir(text(path));
        }
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        Ok(self.state().storage.list(text(path)))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        found(state.storage.has_dir(text(path)).then_some(()))?;
        if state.begin_sync(Call::SyncDir, text(path), Location::caller())? {
            state.storage.sync_dir(text(path));
        }
        Ok(())
    }

    fn lock(&self, _: &Path) -> io::Result<Lock> {
        Ok(Box::new(()))
    }
}

impl File for Handle {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        let state = self.disk.state();
        io::Read::read(&mut state.storage.bytes(self.node).get(position as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        let mut state = self.disk.state();
        let result = state.begin(Call::Write, &self.path);
        let len = match (&result, &mut state.chance) {
            (Ok(()), _) => bytes.len(),
            (Err(_), Some(chance)) => chance.usize(..=bytes.len()),
            (Err(_), None) => bytes.len() / 2,
        };
        let fitting = len.min(state.max_len(self.node).saturating_sub(position as usize));
        state.storage.write(self.node, position as usize, &bytes[..fitting]);
        if fitting < len { Err(ErrorKind::StorageFull.into()) } else { result }
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        let mut state = self.disk.state();
        state.begin(Call::Resize, &self.path)?;
        if len as usize > state.max_len(self.node) {
            return Err(ErrorKind::StorageFull.into());
        }
        let len = state.storage.bytes(self.node).len().max(len as usize);
        state.storage.resize(self.node, len);
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        let mut state = self.disk.state();
        state.begin(Call::Resize, &self.path)?;
        let tail: Arc<[u8]> = state.storage.bytes(self.node)[len as usize..].trim_ascii_start().into();
        if state.is_recovering && !tail.is_empty() {
            state.storage.cut_tails.push(tail);
        }
        state.storage.resize(self.node, len as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.state();
        let result = state.begin_sync(Call::Sync, &self.path, Location::caller());
        let State { storage, chance, .. } = &mut *state;
        match result {
            Ok(true) => storage.sync(self.node),
            Ok(false) => {}
            Err(_) => storage.drop_pages(self.node, || chance.as_mut().is_none_or(Random::bool)),
        }
        result.map(drop)
    }
}

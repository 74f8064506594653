//! What is in the kernel's cache, what is on the medium, and what a power cut makes of the difference.
//!
//! # The fault model
//!
//! - Until a file is synced, each write to it may be lost, torn, or kept in some of its sectors only, whatever becomes
//!   of earlier and later writes. Bytes overwritten in place are then old or new. Where the file has grown, the bytes
//!   that were not kept are zeros or garbage. A change of length may be lost.
//! - Until a directory is synced, each change to it (create, rename, remove, mkdir) may be lost, whatever becomes of the
//!   others. Syncing a file does not keep its name, nor does syncing a directory keep the directory's own.
//! - A rename is atomic, and is a change to the directory that it moves the file to.
//! - Any change may fail with ENOSPC or EIO. A failed write may have written some of its bytes.
//! - A sync that fails may drop the pages that it was to write. They are still read from the cache and the next sync
//!   succeeds, but they reach the medium only if they are written again.
//! - Killing the process loses nothing of the cache.
//! - Any call may take any time, which the scheduler models by holding a lane back.
//!
//! What was synced stays as it is. Damage to it is the business of the tests that edit real files.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use perdure_store::Random;

/// The data directory, which always exists.
pub const ROOT: &str = "/data";

/// A file, whatever its name.
pub type Node = usize;
const DIRECTORY: Node = Node::MAX;

type Names = BTreeMap<Arc<str>, Node>;

#[derive(Clone, Default)]
pub struct Storage {
    files: Vec<Arc<Content>>,
    names: Names,
    durable_names: Names,
    unsynced: VecDeque<NameChange>,
    /// What starts have cut from the ends of files, and so must have kept in side files.
    pub cut_tails: Vec<Arc<[u8]>>,
}

#[derive(Clone, Default)]
struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Edit>,
}

#[derive(Clone)]
enum Edit {
    Write(usize, Arc<[u8]>),
    Resize(usize),
}

#[derive(Clone)]
struct NameChange {
    node: Node,
    unlink: Option<Arc<str>>,
    link: Option<Arc<str>>,
    is_synced: bool,
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn overwrite(bytes: &mut Vec<u8>, at: usize, new: &[u8]) {
    bytes.resize(bytes.len().max(at + new.len()), 0);
    bytes[at..at + new.len()].copy_from_slice(new);
}

impl NameChange {
    fn apply(&self, names: &mut Names) {
        if let Some(path) = self.unlink.as_ref().filter(|path| names.get(*path) == Some(&self.node)) {
            names.remove(path);
        }
        names.extend(self.link.clone().map(|path| (path, self.node)));
    }
}

impl Content {
    fn after_power_cut(&self, random: &mut Random) -> Self {
        let mut bytes = self.durable.clone();
        let (luck, sector, has_garbage) = (random.u8(..=4), 16 << random.u8(..6), random.bool());
        for edit in &self.unsynced {
            let is_kept = random.u8(..4) < luck;
            match edit {
                Edit::Resize(len) if is_kept => bytes.resize(*len, 0),
                Edit::Write(at, new) if is_kept => overwrite(&mut bytes, *at, new),
                Edit::Write(at, new) if random.u8(..3) > 0 => {
                    let end = at + if random.bool() { new.len() } else { random.usize(..=new.len()) };
                    bytes.resize_with(bytes.len().max(end), || if has_garbage { random.u8(..) } else { 0 });
                    for start in (at / sector * sector..end).step_by(sector).filter(|_| random.bool()) {
                        let (from, to) = (start.max(*at), end.min(start + sector));
                        overwrite(&mut bytes, from, &new[from - at..to - at]);
                    }
                }
                Edit::Resize(_) | Edit::Write(..) => {}
            }
        }
        Self { cached: bytes.clone(), durable: bytes, unsynced: Vec::new() }
    }
}

impl Storage {
    /// A data directory with these files, all on the medium.
    pub fn with_files(files: &[(&str, &[u8])]) -> Self {
        let mut storage = Self::default();
        for (name, bytes) in files {
            let path = format!("{ROOT}/{name}");
            storage.create_dir(parent(&path));
            let node = storage.create(&path).expect("its directory exists");
            storage.write(node, 0, bytes);
            storage.sync(node);
            storage.sync_dir(parent(&path));
        }
        storage.sync_dir(ROOT);
        storage
    }

    pub fn find(&self, path: &str) -> Option<Node> {
        self.names.get(path).copied().filter(|&node| node != DIRECTORY)
    }

    pub fn has_dir(&self, path: &str) -> bool {
        path == ROOT || self.names.get(path) == Some(&DIRECTORY)
    }

    pub fn bytes(&self, node: Node) -> &[u8] {
        &self.files[node].cached
    }

    /// The content of the file with this name in the data directory.
    pub fn read(&self, name: &str) -> Option<&[u8]> {
        self.find(&format!("{ROOT}/{name}")).map(|node| self.bytes(node))
    }

    /// All files, by their names in the data directory.
    pub fn files(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let files = self.names.iter().filter(|(_, node)| **node != DIRECTORY);
        files.map(|(path, node)| (&path[ROOT.len() + 1..], self.bytes(*node)))
    }

    pub fn list(&self, dir: &str) -> Vec<String> {
        self.names.keys().filter(|path| parent(path) == dir).map(|path| path[dir.len() + 1..].to_owned()).collect()
    }

    fn change_name(&mut self, node: Node, unlink: Option<&str>, link: Option<&str>) {
        let change = NameChange { node, unlink: unlink.map(Arc::from), link: link.map(Arc::from), is_synced: false };
        change.apply(&mut self.names);
        self.unsynced.push_back(change);
    }

    pub fn create_dir(&mut self, path: &str) {
        if !self.has_dir(path) {
            self.change_name(DIRECTORY, None, Some(path));
        }
    }

    pub fn create(&mut self, path: &str) -> Option<Node> {
        let node = self.has_dir(parent(path)).then_some(self.files.len())?;
        self.remove(path);
        self.files.push(Arc::default());
        self.change_name(node, None, Some(path));
        Some(node)
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Option<()> {
        let node = self.find(from).filter(|_| self.has_dir(parent(to)))?;
        self.change_name(node, Some(from), Some(to));
        Some(())
    }

    pub fn remove(&mut self, path: &str) -> Option<()> {
        self.find(path).map(|node| self.change_name(node, Some(path), None))
    }

    pub fn sync_dir(&mut self, dir: &str) {
        for change in &mut self.unsynced {
            change.is_synced |= change.link.as_deref().or(change.unlink.as_deref()).map(parent) == Some(dir);
        }
        while let Some(change) = self.unsynced.pop_front_if(|change| change.is_synced) {
            change.apply(&mut self.durable_names);
        }
    }

    pub fn write(&mut self, node: Node, at: usize, bytes: &[u8]) {
        let content = Arc::make_mut(&mut self.files[node]);
        overwrite(&mut content.cached, at, bytes);
        content.unsynced.push(Edit::Write(at, bytes.into()));
    }

    pub fn resize(&mut self, node: Node, len: usize) {
        let content = Arc::make_mut(&mut self.files[node]);
        content.cached.resize(len, 0);
        content.unsynced.push(Edit::Resize(len));
    }

    pub fn sync(&mut self, node: Node) {
        let content = Arc::make_mut(&mut self.files[node]);
        for edit in content.unsynced.drain(..) {
            match edit {
                Edit::Write(at, bytes) => overwrite(&mut content.durable, at, &bytes),
                Edit::Resize(len) => content.durable.resize(len, 0),
            }
        }
        content.durable.resize(content.cached.len(), 0);
    }

    /// What a failed sync does.
    pub fn drop_pages(&mut self, node: Node, mut is_dropped: impl FnMut() -> bool) {
        Arc::make_mut(&mut self.files[node]).unsynced.retain(|edit| matches!(edit, Edit::Resize(_)) || !is_dropped());
    }

    /// One of the states that the medium may be in if the power fails now.
    pub fn after_power_cut(&self, random: &mut Random) -> Self {
        let mut names = self.durable_names.clone();
        let kept = self.unsynced.iter().filter(|change| change.is_synced || random.bool());
        kept.for_each(|change| change.apply(&mut names));
        let mut image = Self { cut_tails: self.cut_tails.clone(), ..Self::default() };
        // A directory sorts before its files.
        for (path, node) in names {
            if node == DIRECTORY {
                image.names.insert(path, node);
            } else if image.has_dir(parent(&path)) {
                let content = &self.files[node];
                let is_clean = content.unsynced.is_empty() && content.cached == content.durable;
                image.names.insert(path, image.files.len());
                image.files.push(if is_clean { Arc::clone(content) } else { content.after_power_cut(random).into() });
            }
        }
        image.durable_names = image.names.clone();
        image
    }
}

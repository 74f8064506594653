//! Changes to the set of files that make up the log, each safe against a crash at any step.
//!
//! The manifest on disk is the only state. A change goes:
//!
//! 1. Write the new manifest under its temporary name. From now on it says which files are leftovers.
//! 2. Give the new files, which are already synced, their names. A crash up to here is rolled back.
//! 3. Rename the manifest. This is the commit.
//!
//! The directory is synced before and after each step, so that no step is on disk without those before it.

mod retained;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use perdure_formats::aof::LogOffset;
use perdure_formats::manifest::{self, BaseFormat, Entry, Manifest};
pub use retained::{IncrementFile, RetainedFiles};

use crate::disk::{self, Disk, DiskError, Doing};
use crate::layout::Layout;
use crate::sync_times::SyncTimes;

/// Why a change failed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The log is as it was.
    #[error(transparent)]
    Undone(#[from] DiskError),
    /// What a crash would leave of the log is unknown, so it must be replaced.
    #[error(transparent)]
    Uncertain(DiskError),
}

/// What a new base is followed by.
#[derive(Clone, Copy, Debug)]
pub enum AfterBase {
    /// The listed increments from this sequence number on.
    Listed(u64),
    /// The temporary increment, which starts at this offset, and nothing of the old log.
    Fresh(LogOffset),
}

#[derive(Clone)]
pub struct ManifestStore {
    disk: Arc<dyn Disk>,
    layout: Arc<Layout>,
    /// Held during a change, as two lanes make them.
    change_lock: Arc<Mutex<()>>,
    retained: Arc<RetainedFiles>,
    sync_times: Arc<SyncTimes>,
}

impl ManifestStore {
    pub fn new(disk: Arc<dyn Disk>, layout: Layout) -> Self {
        Self {
            disk,
            layout: Arc::new(layout),
            change_lock: Arc::default(),
            retained: Arc::default(),
            sync_times: Arc::default(),
        }
    }

    /// The store of other files, whose changes still take turns with this one's.
    pub fn moved_to(&self, layout: Layout) -> Self {
        Self { layout: Arc::new(layout), ..self.clone() }
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn retained(&self) -> &RetainedFiles {
        &self.retained
    }

    pub fn sync_times(&self) -> &Arc<SyncTimes> {
        &self.sync_times
    }

    fn lock_changes(&self) -> MutexGuard<'_, ()> {
        self.change_lock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// None if the file is absent or is no manifest.
    fn read(&self, path: PathBuf) -> disk::Result<Option<Manifest>> {
        Ok(self.disk.read(&path)?.and_then(|bytes| Manifest::parse(&bytes).ok()))
    }

    /// The manifest of a log that is in use.
    fn current(&self) -> Result<Manifest, Failure> {
        let lost = || Err(std::io::Error::other("it is gone or damaged")).doing("use", &self.layout.manifest());
        self.read(self.layout.manifest())?.map_or_else(|| lost().map_err(Failure::Uncertain), Ok)
    }

    #[track_caller]
    fn sync_names(&self) -> disk::Result {
        self.disk.sync_dir(&self.layout.aof_dir).doing("sync", &self.layout.aof_dir)
    }

    pub fn create_dir(&self) -> disk::Result {
        self.disk.create_dir(&self.layout.aof_dir).doing("create", &self.layout.aof_dir)?;
        self.disk.sync_dir(&self.layout.dir).doing("sync", &self.layout.dir)
    }

    /// The files that an interrupted change has left under their final names.
    pub fn leftovers(&self) -> disk::Result<Vec<String>> {
        let Some(intended) = self.read(self.layout.temp_manifest())? else { return Ok(Vec::new()) };
        let is_first = intended.files().map(|entry| entry.seq).eq([1, 1]) && !intended.superseded;
        let current = match self.read(self.layout.manifest())? {
            Some(current) => current,
            None if is_first && !self.disk.exists(&self.layout.manifest())? => Manifest::default(),
            // The manifest was lost, and these files may be all that there is.
            None => return Ok(Vec::new()),
        };
        let names = intended.files().map(|entry| entry.name.clone());
        Ok(names.filter(|name| !current.lists(name) && manifest::is_part_name(&self.layout.prefix, name)).collect())
    }

    fn roll_back(&self) -> disk::Result {
        if self.disk.exists(&self.layout.temp_manifest())? {
            self.leftovers()?.iter().try_for_each(|name| self.disk.remove_if_present(&self.layout.part(name)))?;
            self.sync_names()?;
            self.disk.remove_if_present(&self.layout.temp_manifest())?;
        }
        Ok(())
    }

    fn install(&self, manifest: &Manifest, new_files: &[(PathBuf, &Entry)]) -> Result<(), Failure> {
        let temp = self.layout.temp_manifest();
        self.roll_back()?;
        // The last commit may be unsynced, and if it is undone its temporary manifest must not have been replaced.
        self.sync_names()?;
        let commit = || {
            self.disk.write_synced(&temp, &manifest.render())?;
            if !new_files.is_empty() {
                self.sync_names()?;
                for (path, entry) in new_files {
                    self.disk.rename(path, &self.layout.part(&entry.name)).doing("rename", path)?;
                }
                self.sync_names()?;
            }
            self.disk.rename(&temp, &self.layout.manifest()).doing("rename", &temp)
        };
        if let Err(error) = commit() {
            if let Err(error) = self.roll_back() {
                log::warn!("Leaving files for the next change of the log to remove: {error}");
            }
            return Err(error.into());
        }
        self.sync_names().map_err(Failure::Uncertain)
    }

    /// The first sequence number from `seq` on that no file has, so that nothing unlisted is overwritten.
    fn unused(&self, seq: u64, name: impl Fn(&str, u64) -> String) -> disk::Result<Entry> {
        let mut entry = Entry { name: name(&self.layout.prefix, seq), seq };
        while self.disk.exists(&self.layout.part(&entry.name))? {
            entry = Entry { name: name(&self.layout.prefix, entry.seq + 1), seq: entry.seq + 1 };
        }
        Ok(entry)
    }

    /// The last increment, if a rewrite that did not finish has added it.
    pub fn spare_increment(&self) -> Result<Option<Entry>, Failure> {
        let mut increments = self.current()?.increments;
        Ok(increments.pop().filter(|_| !increments.is_empty()))
    }

    /// Lists the temporary increment, which starts at this offset, as the last file.
    pub fn add_increment(&self, offset: LogOffset) -> Result<Entry, Failure> {
        let _lock = self.lock_changes();
        let mut manifest = self.current()?;
        let entry = self.unused(manifest.next_increment_seq(), manifest::increment_name)?;
        manifest.increments.push(entry.clone());
        self.install(&manifest, &[(self.layout.temp_increment(), &entry)])?;
        self.retained.add(IncrementFile { name: entry.name.clone(), offset });
        Ok(entry)
    }

    /// Lists the temporary base in place of all that it holds. The old files become history.
    pub fn replace_base(&self, format: BaseFormat, after_base: AfterBase) -> Result<(), Failure> {
        let _lock = self.lock_changes();
        self.roll_back()?;
        let mut manifest = match after_base {
            AfterBase::Listed(_) => self.current()?,
            AfterBase::Fresh(_) => self.read(self.layout.manifest())?.unwrap_or_default(),
        };
        let base = self.unused(manifest.next_base_seq(), |prefix, seq| manifest::base_name(prefix, seq, format))?;
        let increment = self.unused(manifest.next_increment_seq(), manifest::increment_name)?;
        let mut new_files = vec![(self.layout.temp_base(), &base)];
        match after_base {
            AfterBase::Listed(first_kept) => manifest.replace_base(base.clone(), first_kept),
            AfterBase::Fresh(_) => {
                manifest.replace_base(base.clone(), u64::MAX);
                manifest.increments.push(increment.clone());
                new_files.push((self.layout.temp_increment(), &increment));
            }
        }
        self.install(&manifest, &new_files)?;
        match after_base {
            AfterBase::Listed(_) => {
                manifest.increments.iter().take(1).for_each(|first| self.retained.replace_before(&first.name))
            }
            AfterBase::Fresh(offset) => self.retained.restart(vec![IncrementFile { name: increment.name, offset }]),
        }
        Ok(())
    }

    /// Removes the files that a rewrite has replaced and that no reader needs.
    pub fn tidy(&self) {
        if let Err(error) = self.remove_history() {
            log::warn!("Leaving replaced files for the next rewrite to remove: {error}");
        }
    }

    /// The files go first, and then their lines.
    fn remove_history(&self) -> Result<(), Failure> {
        let _lock = self.lock_changes();
        let needed = self.retained.clear_surplus();
        let mut manifest = self.current()?;
        let is_surplus = |entry: &mut Entry| needed.iter().all(|part| part.name != entry.name);
        let surplus: Vec<_> = manifest.history.extract_if(.., is_surplus).collect();
        if surplus.is_empty() {
            return Ok(());
        }
        surplus.iter().try_for_each(|entry| self.disk.remove_if_present(&self.layout.part(&entry.name)))?;
        self.install(&manifest, &[])
    }

    /// Records whether the RDB file holds newer data than the log, if there is a log.
    pub fn set_superseded(&self, superseded: bool) -> Result<(), Failure> {
        let _lock = self.lock_changes();
        match self.read(self.layout.manifest())? {
            Some(manifest) => self.install(&Manifest { superseded, ..manifest }, &[]),
            None if self.has_legacy_log()? => {
                self.create_dir()?;
                self.install(&Manifest { base: Some(self.legacy_base()), superseded, ..Manifest::default() }, &[])
            }
            None => Ok(()),
        }
    }

    /// Whether the log is the single file of an old Redis, which has no manifest yet.
    fn has_legacy_log(&self) -> disk::Result<bool> {
        let path = self.layout.legacy_log();
        Ok(path != self.layout.aof_dir && self.disk.exists(&path)? && !self.disk.exists(&self.layout.manifest())?)
    }

    fn legacy_base(&self) -> Entry {
        Entry { name: self.layout.prefix.clone(), seq: 1 }
    }

    /// Makes the single file of an old Redis the base. The manifest goes first; a start finishes the move.
    ///
    /// The move becomes durable in [`ManifestStore::add_increment`], before anything relies on it.
    pub fn adopt_legacy_log(&self) -> Result<(), Failure> {
        let _lock = self.lock_changes();
        self.create_dir()?;
        let base = self.legacy_base();
        let (from, to) = (self.layout.legacy_log(), self.layout.part(&base.name));
        self.install(&Manifest { base: Some(base), ..Manifest::default() }, &[])?;
        self.disk.rename(&from, &to).doing("move", &from)?;
        Ok(())
    }

    /// Undoes an interrupted change, and makes sure that what a killed process left is on disk.
    pub fn recover(&self) -> disk::Result {
        let _lock = self.lock_changes();
        if self.disk.exists(&self.layout.manifest())? {
            self.sync_names()?;
        }
        self.disk.sync_dir(&self.layout.dir).doing("sync", &self.layout.dir)?;
        self.roll_back()
    }
}

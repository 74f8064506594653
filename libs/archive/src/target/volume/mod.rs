//! A directory as a target.
//!
//! object_store's local back end is not used: its listing passes over entries that it cannot examine, which would make
//! an unreadable archive look like an empty one.

mod errand;

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, future, stream};

use super::retry::Pulse;
use super::{
    Download, Limits, Object, Receipt, Target, TargetError, UPLOAD_PREFIX, Upload, check_key, is_older, upload_name,
};
use errand::Errand;

const READ_BYTES: u64 = 1 << 20;
/// Dirty pages count against a container's memory, and one huge flush would stall a server on the same disk.
const SYNC_EVERY_BYTES: usize = 32 << 20;

/// The last folder whose whole path was synced. Its time of birth tells it from one that was made anew.
type Durable = Mutex<Option<(PathBuf, SystemTime)>>;

pub struct Volume {
    root: PathBuf,
    /// How long one system call may take. A sync shows no progress, so this is the longer of the two limits.
    silence: Duration,
    durable: Arc<Durable>,
}

/// An upload under its hidden name. Dropping it removes what is still there.
struct Temporary {
    file: File,
    path: Option<PathBuf>,
    unsynced: usize,
}

impl Volume {
    /// The directory must exist by the time it is used: a missing one may be a disk that is not mounted.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self::with_limits(root, Limits::default())
    }

    pub fn with_limits(root: impl Into<PathBuf>, limits: Limits) -> Self {
        Self { root: root.into(), silence: limits.retry_for, durable: Arc::default() }
    }

    async fn errand<T: Send + 'static>(&self) -> io::Result<Errand<Option<T>>> {
        Errand::begin(&self.root, self.silence, None).await
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Path, &Pulse) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let root = self.root.clone();
        self.errand::<()>().await?.run(move |_, pulse| work(&root, pulse)).await
    }

    /// Writes under a hidden name, syncs, renames, then syncs the folder: a crash leaves the whole object or none.
    async fn write(&self, key: &str, mut upload: Upload<'_>) -> io::Result<()> {
        let (root, durable, path) = (self.root.clone(), self.durable.clone(), self.root.join(key));
        let folders = key.rsplit_once('/').map_or("", |(folders, _)| folders).to_owned();
        let mut errand = self.errand().await?;
        let create = move |slot: &mut Option<Temporary>, _: &Pulse| {
            *slot = Some(Temporary::create(&durable_folder(&root, &folders, &durable)?)?);
            Ok(())
        };
        errand.run(create).await?;
        let mut next = upload.chunks.try_next().await;
        while let Ok(Some(chunk)) = next {
            let write = errand.run(move |slot, _| slot.iter_mut().try_for_each(|file| file.write(&chunk)));
            let (written, following) = future::join(write, upload.chunks.try_next()).await;
            next = written.and(following);
        }
        let finish = move |slot: &mut Option<Temporary>, _: &Pulse| {
            let temporary = slot.take();
            next?;
            temporary.map_or(Ok(()), |temporary| temporary.persist(&path))
        };
        errand.run(finish).await
    }

    /// `None` if the directory is there and the object is not.
    async fn open(&self, key: &str) -> io::Result<Option<Errand<Option<File>>>> {
        let (root, key, mut errand) = (self.root.clone(), key.to_owned(), self.errand().await?);
        let open = move |slot: &mut Option<File>, _: &Pulse| {
            match File::open(root.join(&key)) {
                Err(error) if error.kind() == ErrorKind::NotFound => check_absent(&root, &key)?,
                opened => *slot = Some(opened?),
            }
            Ok(slot.is_some())
        };
        Ok(errand.run(open).await?.then_some(errand))
    }

    async fn objects(&self, folder: &str, after: &str) -> Result<Vec<Object>, TargetError> {
        check_key(folder)?;
        let (top, after) = (folder.to_owned(), after.to_owned());
        let listed = self.blocking(move |root, pulse| {
            let mut objects = Vec::new();
            let wanted = |key: &str| key > after.as_str() && check_key(key).is_ok();
            walk(root, top, pulse, wanted, |key, found| objects.push(Object { key, bytes: found.len() }))?;
            Ok(super::sorted(objects))
        });
        listed.await.map_err(|error| TargetError::failed("list", self.locate(folder), error))
    }

    fn unchanged(&self, action: &'static str, key: &str, error: &io::Error) -> TargetError {
        let (location, reason) = (self.locate(key), error.to_string());
        match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                TargetError::Refused { action, location, reason }
            }
            _ => TargetError::Failed { action, location, reason },
        }
    }
}

impl Temporary {
    fn create(folder: &Path) -> io::Result<Self> {
        let path = folder.join(upload_name());
        let file = File::options().write(true).create_new(true).mode(0o660).open(&path)?;
        Ok(Self { file, path: Some(path), unsynced: 0 })
    }

    fn write(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.file.write_all(chunk)?;
        self.unsynced += chunk.len();
        if self.unsynced >= SYNC_EVERY_BYTES {
            self.file.sync_data()?;
            self.unsynced = 0;
        }
        Ok(())
    }

    fn persist(mut self, path: &Path) -> io::Result<()> {
        self.file.sync_all()?;
        self.path.iter().try_for_each(|hidden| fs::rename(hidden, path))?;
        self.path = None;
        path.parent().map_or(Ok(()), sync_folder)
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        // What stays is left to the next clean-up.
        let _ = self.path.as_ref().map(fs::remove_file);
    }
}

/// A log's segments all go to one folder, and each needless sync would hold up the server's own.
fn durable_folder(root: &Path, folders: &str, durable: &Durable) -> io::Result<PathBuf> {
    let (path, known) = (root.join(folders), || durable.lock().unwrap_or_else(PoisonError::into_inner));
    let found = fs::metadata(&path).and_then(|found| found.created()).ok().map(|born| (path.clone(), born));
    if found.is_none() || found != *known() {
        make_folders(root, folders)?;
        *known() = found;
    }
    Ok(path)
}

fn make_folders(root: &Path, folders: &str) -> io::Result<()> {
    let mut path = root.to_owned();
    if !path.try_exists()? {
        return Err(io::Error::other(format!("the directory {} does not exist", path.display())));
    }
    for name in folders.split_terminator('/') {
        let child = path.join(name);
        match fs::create_dir(&child) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => sync_folder(&path)?,
        }
        path = child;
    }
    Ok(())
}

/// Visits the wanted files below a folder. Of hidden ones, only unfinished uploads are offered.
fn walk(
    root: &Path,
    top: String,
    pulse: &Pulse,
    wanted: impl Fn(&str) -> bool,
    mut visit: impl FnMut(String, Metadata),
) -> io::Result<()> {
    let mut folders = vec![top];
    while let Some(folder) = folders.pop() {
        let entries = match fs::read_dir(root.join(&folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                check_absent(root, &folder)?;
                continue;
            }
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            pulse.beat();
            let ours = |name: &String| !name.starts_with('.') || name.starts_with(UPLOAD_PREFIX);
            let Some(name) = entry.file_name().into_string().ok().filter(ours) else { continue };
            let key = format!("{folder}/{name}");
            if !wanted(&key) && entry.file_type().is_ok_and(|kind| kind.is_file()) {
                continue;
            }
            match fs::metadata(entry.path()) {
                Ok(found) if found.is_dir() => folders.push(key),
                Ok(found) if wanted(&key) => visit(key, found),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::NotFound => check_absent(root, &key)?,
                Err(error) => return Err(error),
            }
        }
    }
    Ok(())
}

/// Tells a key that is not there from one behind a missing root or a broken link.
fn check_absent(root: &Path, key: &str) -> io::Result<()> {
    let mut path = root.to_owned();
    if !path.try_exists()? {
        return Err(io::Error::other(format!("the directory {} does not exist", path.display())));
    }
    for name in key.split('/') {
        path.push(name);
        if path.is_symlink() && !path.try_exists()? {
            return Err(io::Error::other(format!("{} is a broken link", path.display())));
        }
    }
    Ok(())
}

fn remove_abandoned(root: &Path, folder: String, pulse: &Pulse, older_than: Duration) -> io::Result<u64> {
    let mut uploads = Vec::new();
    let is_upload = |key: &str| key.rsplit('/').next().is_some_and(|name| name.starts_with(UPLOAD_PREFIX));
    walk(root, folder, pulse, is_upload, |key, found| uploads.push((key, found)))?;
    let mut removed = 0;
    for (key, found) in uploads {
        if is_older(found.modified()?, older_than) {
            match fs::remove_file(root.join(key)) {
                Ok(()) => removed += 1,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(removed)
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

#[async_trait]
impl Target for Volume {
    fn locate(&self, key: &str) -> String {
        self.root.join(key).display().to_string()
    }

    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<Receipt, TargetError> {
        check_key(key)?;
        self.write(key, upload).await.map_err(|error| self.unchanged("write", key, &error))?;
        Ok(Receipt::Unverified)
    }

    async fn get(&self, key: &str) -> Result<Download, TargetError> {
        check_key(key)?;
        let location = self.locate(key);
        let failed = move |error| TargetError::failed("read", location.clone(), error);
        let Some(errand) = self.open(key).await.map_err(&failed)? else {
            return Err(TargetError::Missing { location: self.locate(key) });
        };
        let read = |slot: &mut Option<File>, _: &Pulse| {
            let mut chunk = Vec::with_capacity(READ_BYTES as usize);
            slot.iter().try_for_each(|file| file.take(READ_BYTES).read_to_end(&mut chunk).map(drop))?;
            Ok(chunk)
        };
        let chunks = stream::try_unfold(errand, move |mut errand| async move {
            let chunk = errand.run(read).await?;
            io::Result::Ok((!chunk.is_empty()).then(|| (chunk.into(), errand)))
        });
        Ok(chunks.map_err(failed).boxed())
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        self.objects(folder, "").await
    }

    async fn list_after(&self, folder: &str, after: &str) -> Result<Vec<Object>, TargetError> {
        self.objects(folder, after).await
    }

    async fn clean_up(&self, folder: &str, older_than: Duration) -> Result<u64, TargetError> {
        check_key(folder)?;
        let top = folder.to_owned();
        let removed = self.blocking(move |root, pulse| remove_abandoned(root, top, pulse, older_than)).await;
        removed.map_err(|error| self.unchanged("clean up", folder, &error))
    }

    async fn delete(&self, key: &str) -> Result<(), TargetError> {
        check_key(key)?;
        let path = self.root.join(key);
        match self.blocking(move |_, _| fs::remove_file(path)).await {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.unchanged("delete", key, &error)),
            _ => Ok(()),
        }
    }
}

//! A directory as a target.
//!
//! object_store's local back end is not used: its listing passes over entries that it cannot examine, which would make
//! an unreadable archive look like an empty one.

use std::fs::Metadata;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::BytesMut;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::fs::{self, File};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Mutex;

use super::{Download, Object, Target, TargetError, UPLOAD_PREFIX, Upload, check_key, is_older};

const READ_BYTES: usize = 1 << 20;
/// Dirty pages count against a container's memory, and one huge flush would stall a server on the same disk.
const SYNC_EVERY_BYTES: usize = 32 << 20;

pub struct Volume {
    root: PathBuf,
    /// The last folder whose whole path was synced. Its time of birth tells it from one that was made anew.
    durable: Mutex<Option<(PathBuf, SystemTime)>>,
}

impl Volume {
    /// The directory must exist by the time it is used: a missing one may be a disk that is not mounted.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into(), durable: Mutex::default() }
    }

    fn path(&self, key: &str) -> Result<PathBuf, TargetError> {
        check_key(key)?;
        Ok(self.root.join(key))
    }

    /// Writes under a hidden name, syncs, renames, then syncs the folder: a crash leaves the whole object or none.
    async fn write(&self, key: &str, mut upload: Upload<'_>) -> io::Result<()> {
        let (folders, name) = key.rsplit_once('/').unwrap_or(("", key));
        let folder = self.durable_folder(folders).await?;
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o660);
        let temporary = tempfile::Builder::new().prefix(UPLOAD_PREFIX).permissions(permissions).tempfile_in(&folder)?;
        let (file, temporary) = temporary.into_parts();
        let mut file = File::from_std(file);
        let mut unsynced = 0;
        while let Some(chunk) = upload.chunks.try_next().await? {
            file.write_all(&chunk).await?;
            unsynced += chunk.len();
            if unsynced >= SYNC_EVERY_BYTES {
                file.flush().await?;
                file.sync_data().await?;
                unsynced = 0;
            }
        }
        // Only `flush` reports the failure of a write that tokio finished in the background.
        file.flush().await?;
        file.sync_all().await?;
        temporary.persist(folder.join(name))?;
        sync_folder(&folder).await
    }

    /// A log's segments all go to one folder, and each needless sync would hold up the server's own.
    async fn durable_folder(&self, folders: &str) -> io::Result<PathBuf> {
        let path = self.root.join(folders);
        let found = fs::metadata(&path).await.and_then(|found| found.created()).ok().map(|born| (path.clone(), born));
        if found.is_none() || found != *self.durable.lock().await {
            self.make_folders(folders).await?;
            *self.durable.lock().await = found;
        }
        Ok(path)
    }

    async fn make_folders(&self, folders: &str) -> io::Result<()> {
        let mut path = self.root.clone();
        if !fs::try_exists(&path).await? {
            return Err(io::Error::other(format!("the directory {} does not exist", path.display())));
        }
        for name in folders.split_terminator('/') {
            let child = path.join(name);
            match fs::create_dir(&child).await {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => sync_folder(&path).await?,
            }
            path = child;
        }
        Ok(())
    }

    async fn objects(&self, folder: &str, after: &str) -> Result<Vec<Object>, TargetError> {
        check_key(folder)?;
        let (root, top, after) = (self.root.clone(), folder.to_owned(), after.to_owned());
        let listed = blocking(move || {
            let mut objects = Vec::new();
            let wanted = |key: &str| key > after.as_str() && check_key(key).is_ok();
            walk(&root, top, wanted, |key, found| objects.push(Object { key, bytes: found.len() }))?;
            Ok(super::sorted(objects))
        });
        listed.await.map_err(|error| TargetError::failed("list", self.locate(folder), error))
    }
}

/// Visits the wanted files below a folder. Of hidden ones, only unfinished uploads are offered.
fn walk(
    root: &Path,
    top: String,
    wanted: impl Fn(&str) -> bool,
    mut visit: impl FnMut(String, Metadata),
) -> io::Result<()> {
    let mut folders = vec![top];
    while let Some(folder) = folders.pop() {
        let entries = match std::fs::read_dir(root.join(&folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                check_absent(root, &folder)?;
                continue;
            }
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            let ours = |name: &String| !name.starts_with('.') || name.starts_with(UPLOAD_PREFIX);
            let Some(name) = entry.file_name().into_string().ok().filter(ours) else { continue };
            let key = format!("{folder}/{name}");
            if !wanted(&key) && entry.file_type().is_ok_and(|kind| kind.is_file()) {
                continue;
            }
            match std::fs::metadata(entry.path()) {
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

fn remove_abandoned(root: &Path, folder: String, older_than: Duration) -> io::Result<u64> {
    let mut uploads = Vec::new();
    let is_upload = |key: &str| key.rsplit('/').next().is_some_and(|name| name.starts_with(UPLOAD_PREFIX));
    walk(root, folder, is_upload, |key, found| uploads.push((key, found)))?;
    let mut removed = 0;
    for (key, found) in uploads {
        if is_older(found.modified()?, older_than) {
            match std::fs::remove_file(root.join(key)) {
                Ok(()) => removed += 1,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(removed)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

async fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path).await?.sync_all().await
}

#[async_trait]
impl Target for Volume {
    fn locate(&self, key: &str) -> String {
        self.root.join(key).display().to_string()
    }

    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<(), TargetError> {
        check_key(key)?;
        self.write(key, upload).await.map_err(|error| TargetError::failed("write", self.locate(key), error))
    }

    async fn get(&self, key: &str) -> Result<Download, TargetError> {
        let location = self.locate(key);
        let file = match File::open(self.path(key)?).await {
            Ok(file) => file,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let (root, key) = (self.root.clone(), key.to_owned());
                return Err(match blocking(move || check_absent(&root, &key)).await {
                    Ok(()) => TargetError::Missing { location },
                    Err(error) => TargetError::failed("read", location, error),
                });
            }
            Err(error) => return Err(TargetError::failed("read", location, error)),
        };
        let chunks = stream::try_unfold(file, |mut file| async move {
            let mut chunk = BytesMut::with_capacity(READ_BYTES);
            io::Result::Ok((file.read_buf(&mut chunk).await? > 0).then(|| (chunk.freeze(), file)))
        });
        Ok(chunks.map_err(move |error| TargetError::failed("read", location.clone(), error)).boxed())
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        self.objects(folder, "").await
    }

    async fn list_after(&self, folder: &str, after: &str) -> Result<Vec<Object>, TargetError> {
        self.objects(folder, after).await
    }

    async fn clean_up(&self, folder: &str, older_than: Duration) -> Result<u64, TargetError> {
        check_key(folder)?;
        let (root, top) = (self.root.clone(), folder.to_owned());
        let removed = blocking(move || remove_abandoned(&root, top, older_than)).await;
        removed.map_err(|error| TargetError::failed("clean up", self.locate(folder), error))
    }

    async fn delete(&self, key: &str) -> Result<(), TargetError> {
        match fs::remove_file(self.path(key)?).await {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(TargetError::failed("delete", self.locate(key), error))
            }
            _ => Ok(()),
        }
    }
}

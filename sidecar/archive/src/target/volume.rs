//! A directory as a target.
//!
//! object_store's local back end is not used: its listing passes over entries that it cannot examine, which would make
//! an unreadable archive look like an empty one.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use bytes::BytesMut;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::fs::{self, File};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Download, Object, Target, TargetError, Upload, check_key};

const READ_BYTES: usize = 1 << 20;
/// Dirty pages count against a container's memory, and one huge flush would stall a server on the same disk.
const SYNC_EVERY_BYTES: usize = 32 << 20;

pub struct Volume {
    root: PathBuf,
}

impl Volume {
    /// The directory must exist by the time it is used: a missing one may be a disk that is not mounted.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    fn path(&self, key: &str) -> Result<PathBuf, TargetError> {
        check_key(key)?;
        Ok(self.root.join(key))
    }

    /// Writes under a hidden name, syncs, renames, then syncs the folder: a crash leaves the whole object or none.
    async fn write(&self, key: &str, mut upload: Upload<'_>) -> io::Result<()> {
        let (folders, name) = key.rsplit_once('/').unwrap_or(("", key));
        let folder = self.make_folders(folders).await?;
        let permissions = std::os::unix::fs::PermissionsExt::from_mode(0o660);
        let temporary = tempfile::Builder::new().prefix(".upload-").permissions(permissions).tempfile_in(&folder)?;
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

    async fn make_folders(&self, folders: &str) -> io::Result<PathBuf> {
        let mut path = self.root.clone();
        for name in folders.split_terminator('/') {
            let child = path.join(name);
            match fs::create_dir(&child).await {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => sync_folder(&path).await?,
            }
            path = child;
        }
        Ok(path)
    }

    async fn walk(&self, top: &str) -> io::Result<Vec<Object>> {
        let mut objects = Vec::new();
        let mut folders = vec![top.to_owned()];
        while let Some(folder) = folders.pop() {
            let mut entries = match fs::read_dir(self.root.join(&folder)).await {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.check_absent(&folder).await?;
                    continue;
                }
                entries => entries?,
            };
            while let Some(entry) = entries.next_entry().await? {
                let Some(name) = entry.file_name().into_string().ok().filter(|name| !name.starts_with('.')) else {
                    continue;
                };
                let key = format!("{folder}/{name}");
                match fs::metadata(entry.path()).await {
                    Ok(metadata) if metadata.is_dir() => folders.push(key),
                    Ok(metadata) => objects.push(Object { key, bytes: metadata.len() }),
                    Err(error) if error.kind() == ErrorKind::NotFound => self.check_absent(&key).await?,
                    Err(error) => return Err(error),
                }
            }
        }
        objects.sort();
        Ok(objects)
    }

    /// Tells a key that is not there from one behind a missing root or a broken link.
    async fn check_absent(&self, key: &str) -> io::Result<()> {
        let mut path = self.root.clone();
        if !fs::try_exists(&path).await? {
            return Err(io::Error::other(format!("the directory {} does not exist", path.display())));
        }
        for name in key.split('/') {
            path.push(name);
            if fs::symlink_metadata(&path).await.is_ok() && !fs::try_exists(&path).await? {
                return Err(io::Error::other(format!("{} is a broken link", path.display())));
            }
        }
        Ok(())
    }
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
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(TargetError::Missing { location }),
            Err(error) => return Err(TargetError::failed("read", location, error)),
        };
        let chunks = stream::try_unfold(file, |mut file| async move {
            let mut chunk = BytesMut::with_capacity(READ_BYTES);
            io::Result::Ok((file.read_buf(&mut chunk).await? > 0).then(|| (chunk.freeze(), file)))
        });
        Ok(chunks.map_err(move |error| TargetError::failed("read", location.clone(), error)).boxed())
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        check_key(folder)?;
        self.walk(folder).await.map_err(|error| TargetError::failed("list", self.locate(folder), error))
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

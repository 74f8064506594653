//! A directory on an SFTP server as a target.

mod host_keys;
mod session;
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use russh::keys::decode_secret_key;
use russh_sftp::protocol::{FileAttributes, StatusCode};

use super::retry::Stake;
use super::{
    Cause, Download, Limits, Object, Receipt, Target, TargetError, UPLOAD_PREFIX, Upload, check_key, is_older,
    upload_name,
};
use host_keys::HostKeys;
use session::{Link, Login, Session};

/// No `Debug`: it holds a secret.
#[derive(Clone)]
pub struct SftpSettings {
    pub host: String,
    pub port: u16,
    pub user: String,
    /// A directory that exists: absolute, or relative to where the user logs in.
    pub path: String,
    /// In OpenSSH's form or in PEM, with no passphrase.
    pub private_key: String,
    /// The keys that the server may show, one a line: public keys, `known_hosts` lines or SHA-256 fingerprints.
    pub host_keys: String,
    pub limits: Limits,
}

pub struct Sftp {
    link: Arc<Link>,
    /// Ends in a slash.
    root: String,
}

impl Sftp {
    pub fn new(settings: SftpSettings) -> Result<Self, TargetError> {
        let SftpSettings { host, port, user, path, private_key, host_keys, limits } = settings;
        let refuse = |reason: &str| TargetError::failed("use", format!("sftp://{user}@{host}:{port}"), reason);
        let host_keys = HostKeys::parse(&host_keys).map_err(|reason| refuse(&reason))?;
        let key = decode_secret_key(private_key.trim(), None)
            .map_err(|_| refuse("the key is not an Ed25519, ECDSA or RSA private key without a passphrase"))?;
        let root = if path.is_empty() { "./".to_owned() } else { format!("{}/", path.trim_end_matches('/')) };
        let login = Login { host, port, user, key: Arc::new(key), host_keys, silence: limits.silence };
        Ok(Self { link: Arc::new(Link::new(login, limits)), root })
    }

    fn path(&self, key: &str) -> String {
        format!("{}{key}", self.root)
    }

    fn failed(&self, action: &'static str, key: &str) -> impl Fn(Cause) -> TargetError + use<> {
        let location = self.locate(key);
        move |error| TargetError::of(action, location.clone(), &error)
    }

    /// Writes under a hidden name, syncs, renames, then syncs the folder: a crash leaves the whole object or none.
    async fn write(&self, key: &str, upload: Upload<'_>) -> Result<(), Cause> {
        let folders = key.rsplit_once('/').map_or("", |(folders, _)| folders);
        let make = |session| async move { self.make_folders(&session, folders).await };
        let folder = &self.link.ask(Stake::Request, make).await?;
        let temporary = format!("{folder}{}", upload_name());
        let stake = match transfer::upload(&self.link, &temporary, &self.path(key), upload).await {
            Ok(stake) => stake,
            Err(error) => {
                if !self.link.remove_if_connected(&temporary).await {
                    tracing::warn!("the upload of {} leaves a file for the next clean-up", self.locate(key));
                }
                return Err(error);
            }
        };
        self.link.ask(stake, |session| async move { session.sync_folder(folder).await }).await
    }

    /// Returns the innermost, with a slash at its end.
    async fn make_folders(&self, session: &Arc<Session>, folders: &str) -> Result<String, Cause> {
        let mut path = self.root.clone();
        if !folders.is_empty() && session.stat(&self.path(folders)).await?.is_some() {
            return Ok(format!("{path}{folders}/"));
        }
        self.check_absent(session, folders).await?;
        for name in folders.split_terminator('/') {
            let child = format!("{path}{name}");
            match session.sftp.mkdir(&child, FileAttributes::empty()).await {
                Ok(_) => session.sync_folder(&path).await?,
                // SFTP has no status for "it exists".
                Err(error) => drop(session.stat(&child).await?.ok_or_else(|| session.fault(error))?),
            }
            path = child + "/";
        }
        Ok(path)
    }

    /// The keys and attributes of the files below a folder, hidden ones included.
    async fn walk(&self, session: &Arc<Session>, top: &str) -> Result<Vec<(String, FileAttributes)>, Cause> {
        let mut files = Vec::new();
        let mut folders = vec![top.to_owned()];
        while let Some(folder) = folders.pop() {
            let opened = session.sftp.opendir(self.path(&folder)).await;
            let Some(opened) = session.unless(StatusCode::NoSuchFile, opened)? else {
                self.check_absent(session, &folder).await?;
                continue;
            };
            let opened = session.own(opened.handle);
            for number in 0.. {
                let page = session.sftp.readdir(opened.handle()).await;
                // Some servers open any folder, and look for it only when it is read.
                if number == 0 && session::is_status(StatusCode::NoSuchFile, &page) {
                    self.check_absent(session, &folder).await?;
                    break;
                }
                let Some(page) = session.unless(StatusCode::Eof, page)? else { break };
                for entry in page.files {
                    let key = format!("{folder}/{}", entry.filename);
                    let ours = check_key(&entry.filename).is_ok() || entry.filename.starts_with(UPLOAD_PREFIX);
                    if !ours || entry.filename.contains('/') {
                        continue;
                    }
                    let is_link = entry.attrs.file_type().is_symlink();
                    match if is_link { session.stat(&self.path(&key)).await? } else { Some(entry.attrs) } {
                        Some(found) if found.file_type().is_dir() => folders.push(key),
                        Some(found) => files.push((key, found)),
                        None => self.check_absent(session, &key).await?,
                    }
                }
            }
        }
        Ok(files)
    }

    /// Tells a key that is not there from one behind a missing root, a broken link or a file: SFTP has one status for
    /// them all.
    async fn check_absent(&self, session: &Session, key: &str) -> Result<(), Cause> {
        if session.stat(&self.root).await?.is_none() {
            return Err(format!("the directory {} does not exist", self.root).into());
        }
        let ends = key.match_indices('/').map(|(end, _)| end).chain([key.len()]);
        let paths: Vec<_> = ends.map(|end| self.path(&key[..end])).collect();
        for path in paths {
            match session.stat(&path).await? {
                Some(found) if found.file_type().is_dir() => {}
                Some(_) => return Err(format!("{path} is not a directory").into()),
                None => {
                    let link = session.unless(StatusCode::NoSuchFile, session.sftp.lstat(&path).await)?;
                    let is_link = link.is_some_and(|link| link.attrs.file_type().is_symlink());
                    return if is_link { Err(format!("{path} is a broken link").into()) } else { Ok(()) };
                }
            }
        }
        Ok(())
    }

    async fn remove_abandoned(&self, session: Arc<Session>, folder: &str, older_than: Duration) -> Result<u64, Cause> {
        let mut removed = 0;
        for (key, found) in self.walk(&session, folder).await? {
            let is_upload = key.rsplit('/').next().is_some_and(|name| name.starts_with(UPLOAD_PREFIX));
            if is_upload && is_older(found.modified()?, older_than) {
                removed += u64::from(session.remove(&self.path(&key)).await?);
            }
        }
        Ok(removed)
    }
}

#[async_trait]
impl Target for Sftp {
    fn locate(&self, key: &str) -> String {
        let Login { user, host, port, .. } = self.link.login();
        let home = if self.root.starts_with('/') { "" } else { "/~/" };
        format!("sftp://{user}@{host}:{port}{home}{}", self.path(key))
    }

    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<Receipt, TargetError> {
        check_key(key)?;
        self.write(key, upload).await.map(|()| Receipt::Unverified).map_err(self.failed("write", key))
    }

    async fn get(&self, key: &str) -> Result<Download, TargetError> {
        check_key(key)?;
        if let Some(blocks) = transfer::download(&self.link, self.path(key)).await.map_err(self.failed("read", key))? {
            return Ok(blocks.map_err(self.failed("read", key)).boxed());
        }
        let check = |session: Arc<Session>| async move { self.check_absent(&session, key).await };
        self.link.ask(Stake::Request, check).await.map_err(self.failed("read", key))?;
        Err(TargetError::Missing { location: self.locate(key) })
    }

    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError> {
        check_key(folder)?;
        let files = self.link.ask(Stake::Request, |session| async move { self.walk(&session, folder).await });
        let files = files.await.map_err(self.failed("list", folder))?;
        let objects = files.into_iter().map(|(key, found)| Object { key, bytes: found.len() });
        Ok(super::sorted(objects.filter(|object| check_key(&object.key).is_ok()).collect()))
    }

    async fn delete(&self, key: &str) -> Result<(), TargetError> {
        check_key(key)?;
        let remove = |session: Arc<Session>| async move { session.remove(&self.path(key)).await };
        self.link.ask(Stake::Request, remove).await.map(drop).map_err(self.failed("delete", key))
    }

    async fn clean_up(&self, folder: &str, older_than: Duration) -> Result<u64, TargetError> {
        check_key(folder)?;
        let remove = |session| self.remove_abandoned(session, folder, older_than);
        self.link.ask(Stake::Request, remove).await.map_err(self.failed("clean up", folder))
    }
}

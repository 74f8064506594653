//! The narrow interface that every back end gives the archive.

mod azure;
mod bucket;
mod gcs;
mod http;
mod listing;
mod s3;
mod sftp;
mod store;
mod volume;

use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;

pub use self::http::Environment;
pub use azure::{Azure, AzureCredentials, AzureSettings};
pub use gcs::{Gcs, GcsCredentials, GcsSettings};
pub use s3::{S3, S3Options, S3Settings};
pub use sftp::{Sftp, SftpSettings};
pub use volume::Volume;

/// Begins the name of whatever a back end keeps beside an unfinished upload. No key begins with a dot.
const UPLOAD_PREFIX: &str = ".upload-";

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// What a back end on the network holds to.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How long a request may go unanswered.
    pub silence: Duration,
    /// How many keys to ask for at a time.
    pub page_keys: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { silence: Duration::from_secs(120), page_keys: 1_000 }
    }
}

/// An object's bytes on their way in.
pub struct Upload<'a> {
    pub chunks: BoxStream<'a, io::Result<Bytes>>,
    /// About how many bytes there are at most, for back ends that must choose a part size first.
    pub size_hint: u64,
}

impl From<Bytes> for Upload<'_> {
    fn from(bytes: Bytes) -> Self {
        Self { size_hint: bytes.len() as u64, chunks: Box::pin(futures::stream::iter([Ok(bytes)])) }
    }
}

/// An object's bytes on their way out.
pub type Download = BoxStream<'static, Result<Bytes, TargetError>>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object {
    pub key: String,
    pub bytes: u64,
}

/// A place that stores objects. Keys are relative paths with `/` between their parts.
#[async_trait]
pub trait Target: Send + Sync {
    /// Where a key is, for messages. It holds no secret.
    fn locate(&self, key: &str) -> String;

    /// Stores an object. It appears whole or not at all, and is durable once this returns.
    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<(), TargetError>;

    async fn get(&self, key: &str) -> Result<Download, TargetError>;

    /// Every object below a folder, at any depth, sorted by key. An empty answer is a promise that there is none: a
    /// place that cannot be read is an error.
    async fn list(&self, folder: &str) -> Result<Vec<Object>, TargetError>;

    /// The part of [`Target::list`] whose keys sort after `after`, which is a whole key and need not exist.
    async fn list_after(&self, folder: &str, after: &str) -> Result<Vec<Object>, TargetError> {
        let mut objects = self.list(folder).await?;
        objects.retain(|object| object.key.as_str() > after);
        Ok(objects)
    }

    /// Removes an object; one that is already gone is no error.
    async fn delete(&self, key: &str) -> Result<(), TargetError>;

    /// Removes what uploads below a folder left behind when they were cut off, and counts them. Objects are never
    /// touched. An upload that has been running for more than `older_than` may be taken for abandoned, and then fails.
    async fn clean_up(&self, _folder: &str, _older_than: Duration) -> Result<u64, TargetError> {
        Ok(0)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum TargetError {
    #[error("{location} is missing")]
    Missing { location: String },
    #[error("cannot {action} {location}: {reason}")]
    Failed { action: &'static str, location: String, reason: String },
}

impl TargetError {
    fn failed(action: &'static str, location: String, reason: impl Display) -> Self {
        Self::Failed { action, location, reason: reason.to_string() }
    }
}

/// Refuses a key that could leave the target, or that back ends would read in different ways.
fn check_key(key: &str) -> Result<(), TargetError> {
    if key.split('/').any(|part| part.is_empty() || part.starts_with('.') || part.contains(char::is_control)) {
        let reason = "a part of it is empty, starts with a dot or holds a control character";
        return Err(TargetError::failed("use the key", format!("{key:?}"), reason));
    }
    Ok(())
}

/// A directory may give an entry twice.
fn sorted(mut objects: Vec<Object>) -> Vec<Object> {
    objects.sort();
    objects.dedup_by(|one, other| one.key == other.key);
    objects
}

fn upload_name() -> String {
    format!("{UPLOAD_PREFIX}{:016x}", RandomState::new().hash_one(SystemTime::now()))
}

fn is_older(modified: SystemTime, than: Duration) -> bool {
    modified.elapsed().is_ok_and(|age| age >= than)
}

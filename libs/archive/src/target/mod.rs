//! The narrow interface that every back end gives the archive.

mod azure;
mod bucket;
mod connection;
mod exchange;
mod fault;
mod gcs;
mod listing;
mod parts;
mod retry;
mod s3;
mod sftp;
mod store;
mod volume;
mod wire;

use std::fmt::Display;
use std::io;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use futures::stream::BoxStream;

use crate::layout::random_id;
pub use azure::{AzureCredentials, AzureSettings};
pub use bucket::Bucket;
pub use connection::{Connection, Environment, Findings, Limits};
use fault::{Fault, Reply};
pub use gcs::{GcsCredentials, GcsSettings};
pub use s3::S3Settings;
pub use sftp::{Sftp, SftpSettings};
pub use volume::Volume;

/// Begins the name of whatever a back end keeps beside an unfinished upload. No key begins with a dot.
const UPLOAD_PREFIX: &str = ".upload-";

const DELETIONS_AT_ONCE: usize = 8;
/// After so many, the rest of a round of deletions is not tried.
const MAX_REFUSALS: usize = 16;

type Cause = Box<dyn std::error::Error + Send + Sync>;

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

/// What a target says of an object that it has stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    /// The service has checked every byte against a checksum that was computed here, and has named that checksum.
    Verified,
    /// Only reading it back shows what it holds.
    Unverified,
}

/// The objects that a target would not delete, as under a lock or without the right.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spared {
    /// With those that were not tried, after many refusals.
    pub count: usize,
    /// The first refusal.
    pub cause: Option<TargetError>,
}

impl Spared {
    pub fn and(self, more: Self) -> Self {
        Self { count: self.count + more.count, cause: self.cause.or(more.cause) }
    }

    pub(crate) fn is_hopeless(&self) -> bool {
        self.count >= MAX_REFUSALS
    }

    /// Counts a refusal, and gives any other error back. Returns whether the object is gone.
    pub(crate) fn note(&mut self, outcome: Result<(), TargetError>) -> Result<bool, TargetError> {
        match outcome {
            Err(refusal @ TargetError::Refused { .. }) => {
                self.count += 1;
                self.cause.get_or_insert(refusal);
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }
}

/// A place that stores objects. Keys are relative paths with `/` between their parts.
#[async_trait]
pub trait Target: Send + Sync {
    /// Where a key is, for messages. It holds no secret.
    fn locate(&self, key: &str) -> String;

    /// Stores an object. It appears whole or not at all, and is durable once this returns.
    async fn put(&self, key: &str, upload: Upload<'_>) -> Result<Receipt, TargetError>;

    /// A download that breaks goes on where it was, for as long as it makes progress.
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

    /// [`Target::list`] for a folder whose names may not fit in memory. One may come twice.
    async fn scan(&self, folder: &str, visit: &mut (dyn FnMut(Object) + Send)) -> Result<(), TargetError> {
        self.list(folder).await?.into_iter().for_each(visit);
        Ok(())
    }

    /// Removes an object; one that is already gone is no error.
    async fn delete(&self, key: &str) -> Result<(), TargetError>;

    /// Removes objects, in as few requests as it can. A refusal is no error.
    async fn delete_all(&self, keys: &[String]) -> Result<Spared, TargetError> {
        delete_each(self, keys).await
    }

    /// Removes what uploads below a folder left behind when they were cut off, and counts them. Objects are never
    /// touched. An upload that has been at a stand for more than `older_than` may be taken for abandoned, and then fails.
    async fn clean_up(&self, _folder: &str, _older_than: Duration) -> Result<u64, TargetError> {
        Ok(0)
    }
}

async fn delete_each(target: &(impl Target + ?Sized), keys: &[String]) -> Result<Spared, TargetError> {
    let mut spared = Spared::default();
    for some in keys.chunks(DELETIONS_AT_ONCE) {
        if spared.is_hopeless() {
            spared.count += some.len();
            continue;
        }
        let deletions: Vec<_> = some.iter().map(|key| target.delete(key)).collect();
        for outcome in join_all(deletions).await {
            spared.note(outcome)?;
        }
    }
    Ok(spared)
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TargetError {
    #[error("{location} is missing")]
    Missing { location: String },
    #[error("cannot {action} {location}: {reason}")]
    Failed { action: &'static str, location: String, reason: String },
    /// The target works, and will not write or delete this.
    #[error("cannot {action} {location}: {reason}")]
    Refused { action: &'static str, location: String, reason: String },
    /// The target works, and a lifecycle rule has put this object out of reach.
    #[error("{location} is in an archive class of storage; {advice}, and try again when that is done")]
    Archived { location: String, advice: &'static str },
}

impl TargetError {
    fn of(action: &'static str, location: String, error: &Cause) -> Self {
        if let Some(advice) = Reply::within(&**error).and_then(Reply::thaw) {
            return Self::Archived { location, advice };
        }
        let reason = fault::explain(&**error);
        match Fault::within(&**error) {
            Some(fault) if fault.is_refusal() && !matches!(action, "read" | "list") => {
                Self::Refused { action, location, reason }
            }
            _ => Self::Failed { action, location, reason },
        }
    }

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
    format!("{UPLOAD_PREFIX}{:016x}", random_id())
}

fn is_older(modified: SystemTime, than: Duration) -> bool {
    modified.elapsed().is_ok_and(|age| age >= than)
}

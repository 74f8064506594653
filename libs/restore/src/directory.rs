//! Restores into a data directory that any server starts from, with a scratch server to replay the log.

use std::fs::File;
use std::path::Path;

use jiff::Timestamp;
use perdure_archive::{Destination, LoadFrom, Plan, RDB_FILE, Repository, Staged, Timeline, count_expired};
use perdure_runtime::programs::ProgramError;
use tokio::task::spawn_blocking;
use tracing::warn;

use crate::RestoreError;
use crate::drill::name;
use crate::scratch::Scratch;
use crate::timeline::record_timeline;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// An RDB file with all the data, for a server with its log on or off.
    Snapshot,
    /// A base and the log after it. Only a server with its log on loads it.
    Log,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Written {
    pub form: Form,
    /// How many keys it holds, if that is known.
    pub keys: Option<u64>,
    /// How many of them are past their deadline.
    pub expired_keys: Option<u64>,
}

/// Carries out a plan in an empty directory, and begins the timeline that follows from it. A plan without log always
/// gives a snapshot, and one with log gives a log if perdure-server is not to be found.
pub async fn write_directory(
    repository: &Repository,
    plan: &Plan,
    dir: &Path,
    form: Form,
    progress: impl FnMut(u64),
) -> Result<Written, RestoreError> {
    let mut staged = repository.fetch(plan, Destination::lock(dir, LoadFrom::Rdb)?, progress).await?;
    let keys = match (plan.has_log(), form) {
        (false, _) => Some(plan.base.keys),
        (true, Form::Snapshot) => replay(&mut staged, plan).await?,
        (true, Form::Log) => None,
    };
    let mut written = Written { form: Form::Log, keys, expired_keys: staged.expired_keys() };
    if keys.is_some() {
        written.form = Form::Snapshot;
        if written.expired_keys.is_none() {
            let rdb = staged.path().join(RDB_FILE);
            let count = spawn_blocking(move || count_expired(File::open(rdb).ok()?, Timestamp::now()));
            written.expired_keys = count.await.ok().flatten();
        }
    }
    record_timeline(dir, &staged.begin_timeline(Timestamp::now()))?;
    staged.publish()?;
    Ok(written)
}

/// Puts an RDB file in the log's place, and returns how many keys it holds. Expired keys stay in it.
async fn replay(staged: &mut Staged, plan: &Plan) -> Result<Option<u64>, RestoreError> {
    let mut server = match Scratch::start(staged.path()).await {
        Err(RestoreError::Program(error @ ProgramError::NotFound { .. })) => {
            warn!("the log is not replayed: {error}");
            return Ok(None);
        }
        server => server?,
    };
    server
        .load(staged.path())
        .await
        .map_err(|cause| RestoreError::Unloadable { what: name(plan), cause: Box::new(cause) })?;
    let keys = server.keys().await?;
    staged.replace_log(&server.save().await?)?;
    Ok(Some(keys))
}

/// As [`write_directory`], but with no scratch server: the log stays a log.
///
/// The timeline is recorded before the data appears. A crash in between leaves an empty directory, whose record the
/// next start replaces.
pub async fn write_as_archived(
    repository: &Repository,
    plan: &Plan,
    dir: &Path,
    load_from: LoadFrom,
    progress: impl FnMut(u64),
) -> Result<Timeline, RestoreError> {
    let staged = repository.fetch(plan, Destination::lock(dir, load_from)?, progress).await?;
    let timeline = staged.begin_timeline(Timestamp::now());
    record_timeline(dir, &timeline)?;
    staged.publish()?;
    Ok(timeline)
}

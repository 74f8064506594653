//! Keeps this member's vote true: it has one only while it holds every write that it has reported as logged.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::{fs, io};

use perdure_api::contract::control::PersistenceHealth;
use perdure_api::contract::settings::{Fsync, Settings};
use perdure_archive::{LOG_DIR, PRIVATE_DIR};
use perdure_election::{RunId, Standing};
use perdure_runtime::file::FileError;

use super::marker::Whole;
use super::{Shared, lock};
use crate::{Error, data_dir};

/// Whether the server reports a write as logged only once it is synced.
fn syncs_every_write(settings: &Settings) -> bool {
    let pauses = settings.config.get("no-appendfsync-on-rewrite").is_some_and(|it| !it.eq_ignore_ascii_case("no"));
    settings.persistence.appendonly && settings.persistence.appendfsync == Fsync::Always && !pauses
}

/// For how long what this server logs from now on is sure to be kept. The server takes up new settings only after they
/// are known here, so a weaker promise counts at once, and a stronger one when it has.
fn tenure(shared: &Shared, run: RunId) -> Whole {
    let settings = shared.inputs.borrow().settings.clone();
    let is_in_force = shared.marker.get().whole != Whole::DuringRun(run)
        || shared.observed.borrow().applied_generation == Some(settings.generation);
    let is_synced = syncs_every_write(&settings) && is_in_force && data_dir::log_is_current(&shared.site.data_dir);
    if is_synced { Whole::Always } else { Whole::DuringRun(run) }
}

/// Records that this server's data is whole. False if that cannot be written.
pub async fn vouch(shared: &Shared, run: RunId) -> bool {
    let whole = tenure(shared, run);
    let outcome = async {
        if whole == Whole::Always {
            sync_log(shared).await?;
        }
        shared.marker.change(|marker| (marker.standing, marker.whole) = (Standing::Whole, whole)).await
    };
    noting(shared, outcome.await)
}

/// Follows the settings, for a server that has a vote. False while the volume promises more than that server keeps.
pub async fn keep(shared: &Shared, run: RunId) -> bool {
    let known = shared.marker.get().whole;
    let is_true = known == tenure(shared, run) || vouch(shared, run).await || known == Whole::DuringRun(run);
    // A sync that has failed tells its error only once, so no later one can show that the log is whole.
    let is_healthy = !matches!(shared.observed.borrow().persistence, Some(PersistenceHealth::Failing { .. }));
    lock(&shared.notes).healthy_run = is_healthy.then_some(run);
    is_true
}

/// For when a server has ended, before the next one is believed.
///
/// If this sidecar has watched that server to its end, and the log can be synced now, nothing was lost.
pub async fn settle(shared: &Shared, next: Option<RunId>) {
    let Some(ended) = lock(&shared.notes).healthy_run.take_if(|run| Some(*run) != next) else { return };
    let has_log = data_dir::log_is_current(&shared.site.data_dir);
    if has_log && shared.marker.get().whole == Whole::DuringRun(ended) {
        let outcome = async {
            sync_log(shared).await?;
            shared.marker.change(|marker| marker.whole = Whole::Always).await
        };
        noting(shared, outcome.await);
    }
}

/// Takes the vote of a member whose files `perdure check` has changed.
pub async fn notice_repair(shared: &Shared) -> Result<(), Error> {
    let sign = shared.site.data_dir.join(PRIVATE_DIR).join("repaired");
    if sign.exists() {
        forfeit(shared).await?;
        fs::remove_file(&sign).map_err(FileError::of("remove", &sign))?;
    }
    Ok(())
}

pub async fn forfeit(shared: &Shared) -> Result<(), Error> {
    if shared.marker.get().standing == Standing::Whole {
        shared.marker.change(|marker| marker.standing = Standing::Unsynced).await?;
    }
    Ok(())
}

fn noting(shared: &Shared, outcome: Result<(), Error>) -> bool {
    shared.note("this member's vote", outcome.as_ref().err().map(Error::to_string));
    outcome.is_ok()
}

async fn sync_log(shared: &Shared) -> Result<(), FileError> {
    let dir: PathBuf = shared.site.data_dir.join(LOG_DIR);
    let failed = FileError::of("sync", &dir);
    tokio::task::spawn_blocking(move || sync_increments(&dir)).await.unwrap_or_else(|it| Err(it.into())).map_err(failed)
}

/// A base is synced before it counts.
fn sync_increments(dir: &Path) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().ends_with(b".incr.aof") {
            match File::open(entry.path()) {
                // A rewrite has just replaced it.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => file?.sync_data()?,
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use perdure_api::Manifest;

    use super::*;

    #[test]
    fn only_a_log_that_is_always_synced_keeps_its_vote_through_anything() {
        for (spec, expected) in [
            ("{}", true),
            ("{config: {no-appendfsync-on-rewrite: 'no'}}", true),
            ("{config: {no-appendfsync-on-rewrite: 'yes'}}", false),
            ("{persistence: {aof: {appendfsync: everysec}}}", false),
            ("{persistence: {aof: {enabled: false}}}", false),
        ] {
            let yaml =
                format!("{{apiVersion: perdure.dev/v1, kind: PersistentCache, metadata: {{name: c}}, spec: {spec}}}");
            assert_eq!(syncs_every_write(&Manifest::parse(&yaml).unwrap().cache.settings), expected, "{spec}");
        }
    }
}

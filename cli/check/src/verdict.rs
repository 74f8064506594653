//! Has the server's own loader judge the files, and puts its answer into words.

use std::io::Write;
use std::path::Path;

use perdure_persistence::Layout as Directory;
use perdure_persistence::recovery::{RecoveryError, Subject};

use crate::Status;
use crate::error::Error;
use crate::layout::{Layout, Log, name_of, parent_of, prefix_of};

const DEFAULT_SNAPSHOT: &str = "dump.rdb";
const DEFAULT_LOG_DIR: &str = "appendonlydir";

pub(crate) fn judge(layout: &Layout, memory_bytes: Option<u64>, out: &mut dyn Write) -> Result<Status, Error> {
    let mut status = Status::Sound;
    for subject in subjects(layout) {
        let acceptance = match perdure_server::check::verdict(&subject, memory_bytes) {
            Ok(acceptance) => acceptance,
            Err(RecoveryError::Disk(error)) => return Err(error.into()),
            Err(refusal) => {
                writeln!(out, "The server refuses these files: {refusal}")?;
                return Ok(Status::Damaged);
            }
        };
        if acceptance.needs_more_databases {
            writeln!(out, "The server needs more `databases` than its default.")?;
        }
        if acceptance.is_partial {
            writeln!(
                out,
                "The data does not fit into the memory here, so each key and command was tried by itself. That does \
                 not find a command which fails only on the data before it. Run the check with more memory for that."
            )?;
        }
        if acceptance.has_torn_tail {
            writeln!(out, "The server cuts off a torn tail by itself, unless aof-load-truncated is no.")?;
            status = Status::TornTail;
        }
    }
    Ok(status)
}

fn subjects(layout: &Layout) -> Vec<Subject> {
    let Some(log) = &layout.log else {
        let chosen = only_snapshot(layout).map_or(layout.snapshots.clone(), |path| vec![path.to_owned()]);
        return chosen.into_iter().map(Subject::Snapshot).collect();
    };
    let dir = log.data_directory().to_owned();
    let (aof_dir, prefix) = match log {
        Log::Single(path) if layout.snapshots.is_empty() => return vec![Subject::File(path.clone())],
        Log::Single(path) => (dir.join(DEFAULT_LOG_DIR), name_of(path)),
        Log::Listed { path, .. } | Log::Unlisted { path, .. } => (parent_of(path).to_owned(), prefix_of(path)),
    };
    let rdb = only_snapshot(layout).map_or_else(|| dir.join(DEFAULT_SNAPSHOT), Path::to_owned);
    vec![Subject::Directory(Directory { dir, rdb, aof_dir, prefix: prefix.to_owned() })]
}

/// The RDB file that a server is taken to use, if one stands out.
fn only_snapshot(layout: &Layout) -> Option<&Path> {
    match &layout.snapshots[..] {
        [only] => Some(only),
        several => several.iter().map(AsRef::as_ref).find(|path| name_of(path) == DEFAULT_SNAPSHOT),
    }
}

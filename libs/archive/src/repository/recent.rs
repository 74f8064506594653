//! Copies of the segments that were shipped in the last two minutes, so that their merge downloads nothing.
//!
//! They only save requests: what is not here is read from the target, and what is here is checked like a download.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use tokio::task::spawn_blocking;

use crate::chunks::read_file;
use crate::target::{Download, TargetError};

const MAX_ROUND_BYTES: u64 = 32 << 20;

/// The current round, and the one before it.
#[derive(Default)]
pub(crate) struct Recent(Mutex<[Round; 2]>);

/// What was shipped between two passes of the merge, end to end in a nameless file.
#[derive(Default)]
struct Round {
    file: Option<Arc<File>>,
    bytes: u64,
    by_sha256: BTreeMap<String, (Arc<File>, Range<u64>)>,
}

impl Recent {
    pub(super) async fn keep(&self, sha256: &str, chunks: Vec<Bytes>, scratch: &Path) {
        let bytes: u64 = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        let (file, start) = {
            let round = &mut self.rounds()[0];
            if round.bytes + bytes > MAX_ROUND_BYTES {
                return;
            }
            round.bytes += bytes;
            (round.file.clone(), round.bytes - bytes)
        };
        let scratch = scratch.to_owned();
        let write = move || {
            let file = file.map_or_else(|| tempfile::tempfile_in(scratch).map(Arc::new), Ok)?;
            let add = |at: u64, chunk: &Bytes| file.write_all_at(chunk, at).map(|()| at + chunk.len() as u64);
            chunks.iter().try_fold(start, add)?;
            io::Result::Ok(file)
        };
        if let Ok(Ok(file)) = spawn_blocking(write).await {
            let round = &mut self.rounds()[0];
            // Unless a new round has begun meanwhile.
            if round.bytes >= start + bytes {
                round.file.get_or_insert(file.clone());
            }
            round.by_sha256.insert(sha256.to_owned(), (file, start..start + bytes));
        }
    }

    /// A copy is given once, so a bad one spoils one pass.
    pub(super) fn take(&self, sha256: &str) -> Option<Download> {
        let (file, range) = self.rounds().iter_mut().find_map(|round| round.by_sha256.remove(sha256))?;
        let failed = |error: io::Error| TargetError::Failed {
            action: "read",
            location: "the local copy of a segment".to_owned(),
            reason: error.to_string(),
        };
        Some(read_file(file, range).map_err(failed).boxed())
    }

    /// Lets go of what has been here for two passes.
    pub(crate) fn begin_round(&self) {
        let mut rounds = self.rounds();
        rounds[1] = std::mem::take(&mut rounds[0]);
    }

    fn rounds(&self) -> MutexGuard<'_, [Round; 2]> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

//! Finds out what a backup's record must say beyond its content: its era, and whether any client has written.

use jiff::Timestamp;
use perdure_archive::{Batches, Era, Repository, unwritten_until};
use perdure_control::InfoFields;
use perdure_formats::aof::LogOffset;

use super::context::TargetContext;
use super::log_reader::{Bookmark, Ended};
use super::pin::Log;
use super::{log_reader, pin};
use crate::Error;
use crate::server::snapshots::Export;

/// The first primary logs a PING, which a replica's log may begin after.
const PING_BYTES: u64 = 14;

/// What one target's earlier backups have shown.
#[derive(Default)]
pub struct Memory {
    era: Option<Era>,
    is_written: bool,
}

impl Memory {
    /// `before` and `after` are the [`era_id`]s on either side of the snapshot.
    pub fn era(&mut self, before: String, after: &str, time: Timestamp) -> Era {
        // A flush during the snapshot may be on either side of its cut.
        let id = if before == after { before } else { format!("{before}-{after}") };
        let era = self.era.take().filter(|era| era.id == id).unwrap_or(Era { id, since: time });
        self.era.insert(era).clone()
    }

    /// Whether the cache was restored, and no client had written to it by the time of a snapshot. If the server no
    /// longer has the log that would show this, the answer is no.
    pub async fn is_unwritten(
        &mut self,
        context: &TargetContext,
        repository: &Repository,
        export: &Export,
    ) -> Result<bool, Error> {
        let anchor = &export.anchor;
        let Some(position) = export.snapshot.cut.position.as_ref().filter(|_| !self.is_written) else {
            return Ok(false);
        };
        let end = LogOffset(position.offset);
        self.is_written =
            match unwritten_until(&repository.catalog().await?, &context.source.timeline.id, &anchor.lineage) {
                Some(known) if end <= known + PING_BYTES => false,
                Some(known) => match pin::describe(context).await {
                    Ok(log) if log.start <= known + PING_BYTES => has_write(known.max(log.start), end, log).await,
                    _ => true,
                },
                None => true,
            };
        Ok(!self.is_written)
    }
}

async fn has_write(mut offset: LogOffset, end: LogOffset, log: Log) -> bool {
    let (log, mut bookmark) = (Log { end: Some(end), ..log }, Bookmark::default());
    loop {
        match log_reader::read(&log, Batches::new(log.lineage.clone(), offset), bookmark).await {
            Ok(read) if !read.batches.has_write() && read.ended == Ended::Full => {
                (offset, bookmark) = (read.batches.end(), read.bookmark);
            }
            Ok(read) => return read.batches.has_write() || read.batches.end() < end,
            Err(_) => return true,
        }
    }
}

/// It changes with each flush, and with each restart, which loses the count of them. `info` needs the sections `server`
/// and `commandstats`.
pub fn era_id(info: &InfoFields) -> String {
    let flushes = info.with_prefix("cmdstat_").filter(|(command, _)| matches!(*command, "flushall" | "flushdb"));
    let count: u64 = flushes.map(|(_, parts)| parts.count("calls")).sum();
    format!("{}.{count}", info.text("run_id").unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_or_a_restart_begins_an_era_and_one_during_a_snapshot_sets_that_apart() {
        let id = |text: &str| era_id(&InfoFields::parse(text));
        let (first, flushed) = (id("run_id:a\ncmdstat_set:calls=9"), id("run_id:a\ncmdstat_flushdb:calls=1,usec=3"));
        assert!(first == id("run_id:a") && first != flushed && first != id("run_id:b"));

        let mut memory = Memory::default();
        let steps = [(&first, &first), (&first, &first), (&first, &flushed), (&flushed, &flushed)];
        let since = (0..).zip(steps).map(|(second, (before, after))| {
            memory.era(before.clone(), after, Timestamp::from_second(second).unwrap()).since.as_second()
        });
        assert_eq!(since.collect::<Vec<_>>(), [0, 0, 2, 3]);
    }
}

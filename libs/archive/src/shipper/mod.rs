//! Ships one primary's log to one archive.

mod batches;
mod draft;
mod flushes;
mod leftovers;
mod merge;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use jiff::Timestamp;
use perdure_formats::aof::{Lineage, LogOffset};
use tokio::sync::Mutex;

pub use batches::Batches;
pub use merge::Merged;

use crate::ancestry::Ancestries;
use crate::plan::is_unwritten;
use crate::repository::Recent;
use crate::{Catalog, Error, Leap, LineageRecord, Repository, Segment, Timeline, is_set_back};

/// It serves one history, so a new lineage needs a new one. Its clones share their state, and a merge never holds up
/// shipping.
#[derive(Clone)]
pub struct Shipper(Arc<Shared>);

struct Shared {
    timeline: Timeline,
    lineage: Lineage,
    scratch: PathBuf,
    /// Set once the archive is known to hold a lineage record of the history, and once that lineage record admits to a
    /// client's write.
    recorded: AtomicBool,
    written: AtomicBool,
    /// The last idle marker, which the next one replaces.
    idle: Mutex<Option<Segment>>,
    merging: Mutex<merge::Memory>,
    /// Set by each segment, and cleared by each pass of the merge.
    has_shipped: AtomicBool,
    recent: Recent,
}

impl Shipper {
    /// Nameless files in `scratch` hold a segment that is too large for memory, and those that wait for their merge.
    pub fn new(timeline: Timeline, lineage: Lineage, scratch: impl Into<PathBuf>) -> Self {
        let (recorded, written, idle, merging, has_shipped, recent) = Default::default();
        Self(Arc::new(Shared {
            timeline,
            lineage,
            scratch: scratch.into(),
            recorded,
            written,
            idle,
            merging,
            has_shipped,
            recent,
        }))
    }

    pub fn lineage(&self) -> &Lineage {
        &self.0.lineage
    }

    /// For gathering the log from an offset on.
    pub fn batches(&self, start: LogOffset) -> Batches {
        Batches::new(self.0.lineage.clone(), start)
    }

    /// Stores the batches, as one segment for each history among them, and returns how many bytes that took. After an
    /// error it can be repeated, with the same batches or with more.
    ///
    /// `through` says that no batch sealed up to then is left to ship. With no batches, an idle marker records that.
    pub async fn ship(
        &self,
        repository: &Repository,
        batches: &Batches,
        through: Option<Timestamp>,
    ) -> Result<u64, Error> {
        if !self.0.recorded.load(SeqCst) || (batches.has_write() && !self.0.written.load(SeqCst)) {
            self.introduce(repository, batches.has_write()).await?;
        }
        let through = through.and_then(|through| Timestamp::from_millisecond(through.as_millisecond()).ok());
        if batches.is_empty() {
            if let Some(through) = through {
                self.mark_idle(repository, batches.end(), through).await?;
            }
            return Ok(0);
        }
        let mut stored = 0;
        for (index, draft) in batches.drafts().iter().enumerate() {
            let segment = draft.segment(through.filter(|_| index + 1 == batches.drafts().len()));
            stored +=
                repository.add_segment(segment, draft.compressed(), &self.0.scratch, Some(&self.0.recent)).await?.bytes;
            self.0.has_shipped.store(true, SeqCst);
        }
        let is_corrected =
            |through: &Timestamp| batches.drafts().last().is_some_and(|it| is_set_back(it.sealed(), *through));
        if let Some(through) = through.filter(is_corrected) {
            self.mark_idle(repository, batches.end(), through).await?;
        }
        Ok(stored)
    }

    /// Records that the clock jumped forward over the times between these two.
    pub async fn record_leap(&self, repository: &Repository, from: Timestamp, to: Timestamp) -> Result<(), Error> {
        repository.add_leap(&Leap { history: self.0.lineage.current().history, from, to }).await
    }

    async fn mark_idle(&self, repository: &Repository, offset: LogOffset, through: Timestamp) -> Result<(), Error> {
        let marker = Segment::idle(batches::history_at(&self.0.lineage, offset), offset, through);
        let mut last = self.0.idle.lock().await;
        let says_as_much = |last: &Segment| (last.end, last.through) >= (offset, through);
        if last.as_ref().is_some_and(|last| says_as_much(last) && !is_set_back(last.through, through)) {
            return Ok(());
        }
        repository.add_idle_marker(&marker).await?;
        if let Some(replaced) = last.replace(marker)
            && let Err(error) = repository.remove_segment(&replaced).await
        {
            // The merge removes it, or says why not.
            tracing::debug!("{error}");
        }
        Ok(())
    }

    /// Makes sure that the archive knows the history before it holds any of its log, and that a client has written
    /// before it holds that write.
    async fn introduce(&self, repository: &Repository, has_write: bool) -> Result<(), Error> {
        repository.announce(&self.0.timeline).await?;
        let catalog = repository.catalog().await?;
        let mut lineage_record = self.next_lineage_record(&catalog, Timestamp::now());
        lineage_record.unwritten &= !has_write;
        let known: Vec<_> =
            catalog.lineage_records.iter().filter(|known| known.history() == lineage_record.history()).collect();
        if !known.iter().any(|known| lineage_record.unwritten || !known.unwritten) {
            if self.is_deposed(&catalog) {
                // It ships its last bytes late, and must not become the latest by that.
                (lineage_record.sequence, lineage_record.after_backup) = (0, 0);
            }
            repository.add_lineage_record(&lineage_record).await?;
            for replaced in known.into_iter().filter(|known| known.name() != lineage_record.name()) {
                repository.remove_lineage_record(replaced).await?;
            }
        }
        self.0.written.store(!lineage_record.unwritten, SeqCst);
        self.0.recorded.store(true, SeqCst);
        Ok(())
    }

    fn next_lineage_record(&self, catalog: &Catalog, time: Timestamp) -> LineageRecord {
        let backups = catalog.backups.iter().filter(|(_, entry)| **entry != crate::Entry::Uncommitted);
        let seen = backups
            .map(|(id, _)| id.sequence())
            .chain(catalog.lineage_records.iter().map(|lineage_record| lineage_record.after_backup));
        let mut lines = Ancestries::new(catalog);
        lines.learn(&self.0.lineage);
        LineageRecord {
            unwritten: !self.0.written.load(SeqCst)
                && is_unwritten(&lines, &lines.line(self.0.lineage.current().history)),
            sequence: catalog.last_lineage_record_sequence.saturating_add(1),
            after_backup: seen.max().unwrap_or(0),
            time,
            timeline: self.0.timeline.id.clone(),
            lineage: self.0.lineage.clone(),
        }
    }

    /// Whether the archive has heard of a primary that took over from this one.
    fn is_deposed(&self, catalog: &Catalog) -> bool {
        let mut lines = Ancestries::new(catalog);
        let newest = crate::plan::newest_line(&lines).map(|line| line.tip().history);
        lines.learn(&self.0.lineage);
        let own = lines.line(self.0.lineage.current().history);
        newest.is_some_and(|tip| lines.outranks(&lines.line(tip), &own, LogOffset(u64::MAX)))
    }
}

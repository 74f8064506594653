//! Ships one primary's log to one archive.

mod batches;
mod draft;
mod flushes;
mod merge;

use std::path::PathBuf;
use std::sync::Arc;

use jiff::Timestamp;
use perdure_formats::aof::{Lineage, LogOffset};
use tokio::sync::{Mutex, OnceCell};

pub use batches::Batches;
pub use merge::Merged;

use crate::line::Lines;
use crate::{Catalog, Claim, Error, Repository, Segment, Timeline};

/// It serves one history, so a new lineage needs a new one. Its clones share their state, and a merge never holds up
/// shipping.
#[derive(Clone)]
pub struct Shipper(Arc<Shared>);

struct Shared {
    timeline: Timeline,
    lineage: Lineage,
    scratch: PathBuf,
    /// Set once the archive is known to hold a claim of the history.
    claimed: OnceCell<()>,
    /// The last idle marker, which the next one replaces.
    idle: Mutex<Option<Segment>>,
    merging: Mutex<merge::Memory>,
}

impl Shipper {
    /// A segment that is too large for memory passes through a nameless file in `scratch`.
    pub fn new(timeline: Timeline, lineage: Lineage, scratch: impl Into<PathBuf>) -> Self {
        let (scratch, claimed, idle, merging) = (scratch.into(), OnceCell::new(), Mutex::default(), Mutex::default());
        Self(Arc::new(Shared { timeline, lineage, scratch, claimed, idle, merging }))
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
        self.0.claimed.get_or_try_init(|| self.introduce(repository)).await?;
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
            stored += repository.add_segment(segment, draft.compressed(), &self.0.scratch).await?.bytes;
        }
        Ok(stored)
    }

    async fn mark_idle(&self, repository: &Repository, offset: LogOffset, through: Timestamp) -> Result<(), Error> {
        let marker = Segment::idle(batches::history_at(&self.0.lineage, offset), offset, through);
        let mut last = self.0.idle.lock().await;
        if last.as_ref().is_some_and(|last| (last.end, last.through) >= (offset, through)) {
            return Ok(());
        }
        repository.add_idle_marker(&marker).await?;
        match last.replace(marker) {
            Some(replaced) => repository.remove_segment(&replaced).await,
            None => Ok(()),
        }
    }

    /// Makes sure that the archive knows the history before it holds any of its log.
    async fn introduce(&self, repository: &Repository) -> Result<(), Error> {
        repository.announce(&self.0.timeline).await?;
        let catalog = repository.catalog().await?;
        if catalog.claims.iter().any(|claim| claim.history() == self.0.lineage.current().history) {
            return Ok(());
        }
        let mut claim = self.next_claim(&catalog, Timestamp::now());
        if self.is_deposed(&catalog) {
            // It ships its last bytes late, and must not become the latest by that.
            (claim.sequence, claim.after_backup) = (0, 0);
        }
        repository.add_claim(&claim).await
    }

    fn next_claim(&self, catalog: &Catalog, time: Timestamp) -> Claim {
        let backups = catalog.backups.iter().filter(|(_, entry)| **entry != crate::Entry::Uncommitted);
        let seen = backups.map(|(id, _)| id.sequence()).chain(catalog.claims.iter().map(|claim| claim.after_backup));
        Claim {
            sequence: catalog.last_claim_sequence.saturating_add(1),
            after_backup: seen.max().unwrap_or(0),
            time,
            timeline: self.0.timeline.id.clone(),
            lineage: self.0.lineage.clone(),
        }
    }

    /// Whether the archive has heard of a primary that took over from this one.
    fn is_deposed(&self, catalog: &Catalog) -> bool {
        let mut lines = Lines::new(catalog);
        let newest = crate::plan::newest_line(&lines).map(|line| line.tip().history);
        lines.learn(&self.0.lineage);
        let own = lines.line(self.0.lineage.current().history);
        newest.is_some_and(|tip| lines.outranks(&lines.line(tip), &own, LogOffset(u64::MAX)))
    }
}

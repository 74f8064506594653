//! Where a server's log must be shipped from, so that the archive has no gap.

use jiff::Timestamp;
use perdure_formats::aof::{Lineage, LogOffset};

use super::stretches;
use crate::ancestry::Ancestries;
use crate::{Catalog, Segment};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resume {
    /// `None` if no backup, with the log after it, reaches the server's files. A backup must come first then.
    pub offset: Option<LogOffset>,
    /// The last time that can be restored up to that offset.
    pub through: Option<Timestamp>,
    /// Whether the cache has no backup of its own: none at all, or only those from before a restore.
    pub wants_base: bool,
}

/// `on_disk_from` is the oldest offset that the server still has.
pub fn resume(catalog: &Catalog, lineage: &Lineage, on_disk_from: LogOffset) -> Resume {
    resume_point(catalog, lineage, on_disk_from).0
}

/// What lies just before the place to resume at.
pub(crate) enum Before {
    Nothing,
    Segment(Segment),
    /// A gap, which this marker would explain.
    Gap(Segment),
}

pub(crate) fn resume_point(catalog: &Catalog, lineage: &Lineage, on_disk_from: LogOffset) -> (Resume, Before) {
    let mut lines = Ancestries::new(catalog);
    lines.learn(lineage);
    let line = lines.line(lineage.current().history);
    let own = lines.since_restore(&line);
    // The log from before a restore is another cache's to ship.
    let floor = if lines.is_restored(&own[0]) { on_disk_from.max(own[0].offset) } else { on_disk_from };
    let stretches = stretches(&lines, &line);
    let is_own = |history| own.iter().any(|mark| mark.history == history);
    let wants_base = !stretches.iter().flat_map(|stretch| &stretch.bases).any(|base| is_own(base.history()));

    // The last run is continued even if a later backup would do, so that its window stays whole.
    let shipped = stretches.iter().rposition(|stretch| stretch.run.through.is_some()).unwrap_or(0);
    match stretches.iter().enumerate().skip(shipped).find(|(_, stretch)| stretch.run.end >= floor) {
        Some((index, stretch)) => {
            let through = stretch.run.through.max(stretch.bases.last().map(|base| base.base.cut.time));
            let first = stretch.bases[0];
            let last = match stretch.run.pieces.last() {
                Some(piece) => Before::Segment(piece.segment.clone()),
                None if stretch.run.through.is_none() && index > 0 => {
                    Before::Gap(Segment::anew(first.history(), first.offset))
                }
                None => Before::Nothing,
            };
            (Resume { offset: Some(stretch.run.end), through, wants_base }, last)
        }
        None => (Resume { offset: None, through: None, wants_base: true }, Before::Nothing),
    }
}

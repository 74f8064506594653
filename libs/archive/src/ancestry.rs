//! The lines of descent in an archive: which backups and which log lead up to a history.
//!
//! Histories form trees. A failover, a restart and a restore each begin a child at an offset of its parent, and
//! whatever the parent logged past that offset is not on the child's line.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark};

use crate::{Anchor, Base, Catalog, Segment, Timeline, TimelineId, is_set_back};

/// A history and its ancestors, oldest first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Ancestry(Vec<Mark>);

impl Ancestry {
    pub(crate) fn marks(&self) -> &[Mark] {
        &self.0
    }

    pub(crate) fn tip(&self) -> &Mark {
        self.0.last().expect("a line is never empty")
    }

    /// Each history, with the offset at which the next one takes over.
    pub(crate) fn spans(&self) -> impl Iterator<Item = (&Mark, LogOffset)> {
        self.0.iter().zip(self.0.iter().skip(1).map(|next| next.offset).chain([LogOffset(u64::MAX)]))
    }

    pub(crate) fn has(&self, history: HistoryId) -> bool {
        self.0.iter().any(|mark| mark.history == history)
    }

    pub(crate) fn holds(&self, history: HistoryId, offset: LogOffset) -> bool {
        self.spans().any(|(mark, end)| mark.history == history && offset <= end)
    }

    /// The parts of these segments that are on the line, by their start.
    pub(crate) fn pieces<'a>(&self, log: &'a BTreeMap<HistoryId, Vec<Segment>>) -> Vec<Piece<'a>> {
        let mut pieces = Vec::new();
        for (mark, end) in self.spans() {
            let on_line = |segment: &&Segment| segment.start < end || segment.end <= end;
            let segments = log.get(&mark.history).into_iter().flatten().filter(on_line);
            pieces.extend(segments.map(|segment| Piece { segment, end: segment.end.min(end) }));
        }
        pieces.sort_by_key(|piece| piece.segment.start);
        pieces
    }
}

/// A segment, as far as it is on a line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece<'a> {
    pub segment: &'a Segment,
    pub end: LogOffset,
}

impl Piece<'_> {
    /// The name does not tell when a segment passed the point at which it is cut.
    pub(crate) fn through(&self) -> Timestamp {
        if self.end == self.segment.end { self.segment.through } else { self.segment.first }
    }
}

/// The log that goes on from an offset without a gap.
#[derive(Debug)]
pub(crate) struct SegmentRun<'a> {
    /// Each takes up where the one before it ends, or earlier.
    pub pieces: Vec<Piece<'a>>,
    pub end: LogOffset,
    /// The last time whose content it is known to hold. `None` if nothing was shipped from the offset on.
    pub through: Option<Timestamp>,
    /// Where the log resumes after the gap that ends the run.
    pub resumes: Option<LogOffset>,
}

impl<'a> SegmentRun<'a> {
    pub(crate) fn from(offset: LogOffset, pieces: &[Piece<'a>]) -> Self {
        let mut run = Self { pieces: Vec::new(), end: offset, through: None, resumes: None };
        let mut rest = pieces.iter().filter(|piece| piece.end >= offset).peekable();
        // Those that end where the run has got to, and so only add time.
        let mut level: Vec<&Piece> = Vec::new();
        loop {
            let mut furthest: Option<Piece> = None;
            while let Some(piece) = rest.next_if(|piece| piece.segment.start <= run.end) {
                if piece.end > furthest.map_or(run.end, |furthest| furthest.end) {
                    furthest = Some(*piece);
                } else {
                    level.push(piece);
                }
            }
            let Some(piece) = furthest else { break };
            run.end = piece.end;
            run.pass(piece.segment.through, piece.through());
            run.pieces.push(piece);
            level.retain(|piece| piece.end == run.end);
        }
        level.retain(|piece| piece.end == run.end);
        let (markers, others): (Vec<&Piece>, _) =
            level.into_iter().partition(|piece| piece.segment.is_idle() && !piece.segment.is_anew());
        run.through = run.through.max(others.iter().map(|piece| piece.through()).max());
        if let Some(marked) = markers.iter().map(|marker| marker.through()).max() {
            run.pass(marked, marked);
        }
        run.resumes = rest.next().map(|piece| piece.segment.start);
        run
    }

    /// Moves `through` on to `reached`, or back to it if the clock's `reading` shows that it was set back.
    fn pass(&mut self, reading: Timestamp, reached: Timestamp) {
        self.through = self.through.filter(|&known| !is_set_back(known, reading)).max(Some(reached));
    }
}

/// A backup from which the log can go on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Anchored<'a> {
    pub base: &'a Base,
    pub anchor: &'a Anchor,
    pub offset: LogOffset,
}

impl Anchored<'_> {
    pub(crate) fn history(&self) -> HistoryId {
        self.anchor.lineage.current().history
    }
}

/// A catalog, with what its records say about descent.
pub(crate) struct Ancestries<'a> {
    pub catalog: &'a Catalog,
    marks: BTreeMap<HistoryId, Mark>,
    /// In the order in which they were taken.
    anchored: Vec<Anchored<'a>>,
    /// The timelines that restores began: by where each ended, and by the history that went on from there if their
    /// records tell.
    restores: BTreeMap<((HistoryId, LogOffset), Option<HistoryId>), &'a Timeline>,
}

impl<'a> Ancestries<'a> {
    pub(crate) fn new(catalog: &'a Catalog) -> Self {
        let anchor = |base: &'a Base| {
            let offset = LogOffset(base.cut.position.as_ref()?.offset);
            Some(Anchored { base, anchor: catalog.anchors.get(&base.id)?, offset })
        };
        let anchored = catalog.committed().filter_map(anchor).collect();
        let mut lines = Self { catalog, marks: BTreeMap::new(), anchored, restores: BTreeMap::new() };
        catalog.anchors.values().for_each(|anchor| lines.learn(&anchor.lineage));
        catalog.lineage_records.iter().for_each(|lineage_record| lines.learn(&lineage_record.lineage));
        for timeline in catalog.timelines.values() {
            let Some(point) = timeline.branch_point() else { continue };
            let used = lines.uses().find(|&(id, history)| *id == timeline.id && !timeline.left(history));
            let marks = used.map(|(_, history)| lines.line(history).0).unwrap_or_default();
            let child = marks.iter().find(|mark| (mark.parent, mark.offset) == (Some(point.0), point.1));
            lines.restores.insert((point, child.map(|mark| mark.history)), timeline);
        }
        lines
    }

    /// Takes in the lineage of a server, which the archive may not have heard of.
    pub(crate) fn learn(&mut self, lineage: &Lineage) {
        for mark in lineage.marks() {
            let known = self.marks.entry(mark.history).or_insert(*mark);
            if known.parent.is_none() {
                *known = *mark;
            }
        }
    }

    pub(crate) fn knows(&self, history: HistoryId) -> bool {
        self.marks.values().any(|mark| mark.history == history || mark.parent == Some(history))
    }

    pub(crate) fn line(&self, tip: HistoryId) -> Ancestry {
        let (mut marks, mut seen, mut next) = (Vec::new(), BTreeSet::new(), Some(tip));
        while let Some(history) = next.filter(|&history| seen.insert(history)) {
            let mark = self.marks.get(&history).copied().unwrap_or_else(|| *Lineage::root(history).current());
            next = mark.parent;
            marks.push(mark);
        }
        marks.reverse();
        Ancestry(marks)
    }

    pub(crate) fn anchored(&self, base: &Base) -> Option<Anchored<'a>> {
        self.anchored.iter().find(|anchored| anchored.base.id == base.id).copied()
    }

    /// The backups on a line, in the order of the log.
    pub(crate) fn bases(&self, line: &Ancestry) -> Vec<Anchored<'a>> {
        let mut bases: Vec<_> =
            self.anchored.iter().filter(|base| line.holds(base.history(), base.offset)).copied().collect();
        bases.sort_by_key(|base| base.offset);
        bases
    }

    /// Which timeline has backed up or shipped which history.
    pub(crate) fn uses(&self) -> impl Iterator<Item = (&'a TimelineId, HistoryId)> {
        let bases = self.anchored.iter().map(|anchored| (&anchored.base.timeline, anchored.history()));
        bases.chain(
            self.catalog
                .lineage_records
                .iter()
                .map(|lineage_record| (&lineage_record.timeline, lineage_record.history())),
        )
    }

    /// Whether a history began where a restore ended. Its parent may then belong to a cache that lives on.
    pub(crate) fn is_restored(&self, mark: &Mark) -> bool {
        self.restore_of(mark).is_some()
    }

    /// The timeline that began with such a history.
    pub(crate) fn restore_of(&self, mark: &Mark) -> Option<&'a Timeline> {
        let point = (mark.parent?, mark.offset);
        [Some(mark.history), None].into_iter().find_map(|child| self.restores.get(&(point, child)).copied())
    }

    /// The histories of a line since its last restore.
    pub(crate) fn since_restore<'l>(&self, line: &'l Ancestry) -> &'l [Mark] {
        &line.0[line.0.iter().rposition(|mark| self.is_restored(mark)).unwrap_or(0)..]
    }

    /// Whether `winner` took over from `loser` by a failover or a restart, and left the place `offset` behind.
    pub(crate) fn outranks(&self, winner: &Ancestry, loser: &Ancestry, offset: LogOffset) -> bool {
        let shared = winner.0.iter().zip(&loser.0).take_while(|(one, other)| one.history == other.history).count();
        let (won, lost) = (&winner.0[shared..], &loser.0[shared..]);
        if shared == 0 || won.iter().chain(lost).any(|mark| self.is_restored(mark)) {
            return false;
        }
        match (won.first(), lost.first()) {
            (None, _) => false,
            (Some(successor), None) => offset > successor.offset,
            (Some(_), Some(_)) => winner.tip().term > loser.tip().term,
        }
    }
}

//! Chooses what to remove, as a function of a catalog.

mod calendar;
mod holds;

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use perdure_formats::aof::{HistoryId, Lineage, LogOffset};

use self::calendar::Calendar;
use crate::ancestry::{Ancestries, Ancestry, Anchored, SegmentRun};
use crate::plan::{all_ancestries, stretches};
use crate::{BackupId, Base, Catalog, LineageRecord, Segment, Timeline, TimelineId};

/// For how many hours, days, weeks and months the newest backup stays. Periods without a backup do not count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Retention {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    /// Where days begin. Weeks begin on Monday.
    pub time_zone: TimeZone,
    /// All backups that are younger than this stay.
    pub recent: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        Self { hourly: 48, daily: 30, weekly: 0, monthly: 0, time_zone: TimeZone::UTC, recent: Duration::ZERO }
    }
}

/// What is no longer needed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Surplus {
    pub backups: Vec<BackupId>,
    pub segments: Vec<Segment>,
    pub lineage_records: Vec<LineageRecord>,
}

/// What the cache with this timeline and lineage may remove.
///
/// The log stays from the oldest backup that stays, and one further backup stays if the oldest period needs it to be
/// restorable from its start. Backups on demand, and those from before a flush, stay without any log.
pub fn surplus(
    catalog: &Catalog,
    timeline: &Timeline,
    lineage: Option<&Lineage>,
    retention: &Retention,
    now: Timestamp,
) -> Surplus {
    let mut lines = Ancestries::new(catalog);
    lineage.inspect(|lineage| lines.learn(lineage));
    let own = Own::new(&lines, timeline, lineage);
    let bases: Vec<_> = catalog.committed().rev().filter(|base| own.has_base(base)).collect();
    let Some(Calendar { mut kept, horizon, misdated }) = Calendar::new(&bases, retention, now) else {
        return Surplus::default();
    };
    let is_before_horizon = |base: &&Anchored| base.base.cut.time <= horizon && !misdated.contains(&base.base.id);
    kept.extend(catalog.committed().next_back().map(|base| &base.id));
    // A cache that was restored from this one and has added nothing shows only by its timeline, which outlasts it.
    let has_backup = |timeline: &Timeline| catalog.committed().any(|base| base.timeline == timeline.id);
    let dependants = catalog.timelines.values().filter(|other| other.began >= horizon && !has_backup(other));
    kept.extend(dependants.filter_map(|other| other.parent.as_ref()?.backup.as_ref()));

    let (own_lines, other_lines): (Vec<_>, Vec<_>) = all_ancestries(&lines)
        .into_iter()
        .chain(own.line.clone())
        .partition(|line| own.has_log(line.tip().history, None));
    let is_ancestor = |line: &Ancestry, of: &Ancestry| line != of && of.has(line.tip().history);
    let tips = own_lines.iter().filter(|line| !own_lines.iter().any(|other| is_ancestor(line, other)));
    let mut needed = BTreeSet::new();
    let mut linking = BTreeSet::new();
    for line in tips {
        for stretch in stretches(&lines, line).iter().filter(|stretch| stretch.run.through >= Some(horizon)) {
            let opening = stretch.bases.iter().rfind(is_before_horizon);
            kept.insert(&opening.unwrap_or(&stretch.bases[0]).base.id);
        }
        let (on_line, pieces) = (lines.bases(line), line.pieces(&catalog.log));
        if own.line.as_ref() == Some(line) {
            kept.extend(on_line.last().map(|base| &base.base.id));
            // Shipping may be behind the backups. Until it leaves a gap, it may yet open the window.
            let is_shipped =
                catalog.lineage_records.iter().any(|lineage_record| lineage_record.history() == line.tip().history);
            let may_open = |base: &&Anchored| is_shipped && SegmentRun::from(base.offset, &pieces).resumes.is_none();
            let opening = on_line.iter().rfind(is_before_horizon).filter(may_open);
            kept.extend(opening.map(|base| &base.base.id));
        }
        let Some(floor) = on_line.iter().find(|base| kept.contains(&base.base.id)) else { continue };
        let after = pieces.iter().filter(|piece| piece.end > floor.offset || piece.segment.start >= floor.offset);
        needed.extend(after.map(|piece| (piece.segment.history, piece.segment.name())));
        linking.extend(line.spans().filter(|(_, end)| *end >= floor.offset).map(|(mark, _)| mark.history));
    }
    // A cache that was restored from this one depends on it until it has a backup of its own.
    let others = other_lines.iter().filter(|line| !own.histories.contains(&line.tip().history));
    for line in others.filter(|line| !other_lines.iter().any(|other| is_ancestor(line, other))) {
        let Some(base) = lines.bases(line).pop() else { continue };
        kept.insert(&base.base.id);
        let run = SegmentRun::from(base.offset, &line.pieces(&catalog.log));
        needed.extend(run.pieces.iter().map(|piece| (piece.segment.history, piece.segment.name())));
        linking.extend(line.spans().filter(|(_, end)| *end >= base.offset).map(|(mark, _)| mark.history));
    }
    kept.extend(holds::held(catalog, &bases, retention, horizon, now));

    let log_horizon = holds::archived_since(catalog, retention, now).map_or(horizon, |since| since.min(horizon));
    let is_surplus = |segment: &Segment| {
        segment.through < log_horizon
            && own.has_log(segment.history, Some(segment.end))
            && !needed.contains(&(segment.history, segment.name()))
    };
    let is_spent = |lineage_record: &&LineageRecord| {
        let history = lineage_record.history();
        lineage_record.time < log_horizon
            && own.has_log(history, Some(lineage_record.lineage.current().offset))
            && !linking.contains(&history)
            && lineage.is_some_and(|lineage| lineage.current().history != history)
            && catalog.log.get(&history).into_iter().flatten().all(is_surplus)
    };
    Surplus {
        backups: bases.iter().rev().map(|base| &base.id).filter(|id| !kept.contains(id)).cloned().collect(),
        segments: catalog.log.values().flatten().filter(|segment| is_surplus(segment)).cloned().collect(),
        lineage_records: catalog.lineage_records.iter().filter(is_spent).cloned().collect(),
    }
}

/// What one cache has added to an archive since it was last restored. Each of its pods has its own timeline, and the
/// histories that they share join them.
struct Own<'a> {
    lines: &'a Ancestries<'a>,
    line: Option<Ancestry>,
    timelines: BTreeSet<&'a TimelineId>,
    histories: BTreeSet<HistoryId>,
}

impl<'a> Own<'a> {
    fn new(lines: &'a Ancestries<'a>, timeline: &'a Timeline, lineage: Option<&Lineage>) -> Self {
        let tip = lineage.map(|lineage| lineage.current().history);
        let left = |id: &TimelineId, history| {
            let record = if *id == timeline.id { Some(timeline) } else { lines.catalog.timelines.get(id) };
            record.is_some_and(|record| record.left(history))
        };
        let uses = lines.uses().chain(tip.map(|tip| (&timeline.id, tip)));
        let uses: BTreeSet<_> = uses.filter(|&(id, history)| !left(id, history)).collect();
        let mut own = Self {
            lines,
            line: tip.map(|tip| lines.line(tip)),
            timelines: BTreeSet::from([&timeline.id]),
            histories: BTreeSet::new(),
        };
        loop {
            let known = (own.timelines.len(), own.histories.len());
            for &(id, history) in &uses {
                if own.histories.contains(&history) {
                    own.timelines.insert(id);
                } else if own.timelines.contains(id) {
                    let line = lines.line(history);
                    let since = lines.since_restore(&line).iter().rev().map(|mark| mark.history);
                    // The archive may not have this timeline's record yet.
                    own.histories.extend(since.take_while(|&history| !timeline.left(history)));
                }
            }
            if known == (own.timelines.len(), own.histories.len()) {
                return own;
            }
        }
    }

    fn has_base(&self, base: &Base) -> bool {
        self.timelines.contains(&base.timeline)
            && self.lines.anchored(base).is_none_or(|base| !self.is_branch(base.history(), base.offset))
    }

    /// Without an offset, whether that goes for all that the history will ever hold.
    fn has_log(&self, history: HistoryId, offset: Option<LogOffset>) -> bool {
        self.histories.contains(&history) && !self.is_branch(history, offset.unwrap_or(LogOffset(u64::MAX)))
    }

    /// Whether a place has branched off this cache's line. It is what a failover dropped, or what a copy of the volume
    /// went on to write; the two look alike, so neither is removed.
    fn is_branch(&self, history: HistoryId, offset: LogOffset) -> bool {
        let root = |line: &Ancestry| line.marks()[0].history;
        self.line
            .as_ref()
            .is_some_and(|line| !line.holds(history, offset) && root(&self.lines.line(history)) == root(line))
    }
}

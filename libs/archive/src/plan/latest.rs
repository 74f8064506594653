//! What "the latest" means: the end of the line that last added a backup or a lineage record, unless a failover left it behind
//! or it is a mere copy of a cache that has gone on.

use std::cmp::Reverse;

use jiff::{SignedDuration, Timestamp};
use perdure_formats::aof::HistoryId;

use super::{Plan, copies, gap, unusable};
use crate::ancestry::{Ancestries, Ancestry, Anchored, Piece, SegmentRun};
use crate::{BackupId, Base, Catalog, Entry, Error, LineageRecord, Timeline, TimelineId};

/// How long after a failover a backup of the deposed side may still be taken. One that is later than this shows a copy
/// of the cache that lives on.
const AFTERMATH: SignedDuration = SignedDuration::from_hours(1);

/// Something that a cache added to the archive.
#[derive(Clone, Copy)]
pub(super) enum Event<'a> {
    Backup(&'a BackupId, &'a Entry),
    LineageRecord(&'a LineageRecord),
}

impl<'a> Event<'a> {
    /// `None` without a usable record.
    pub(super) fn timeline(self) -> Option<&'a TimelineId> {
        match self {
            Self::Backup(_, Entry::Committed(base)) => Some(&base.timeline),
            Self::Backup(..) => None,
            Self::LineageRecord(lineage_record) => Some(&lineage_record.timeline),
        }
    }

    pub(super) fn time(self) -> Option<Timestamp> {
        match self {
            Self::Backup(_, Entry::Committed(base)) => Some(base.cut.time),
            Self::Backup(..) => None,
            Self::LineageRecord(lineage_record) => Some(lineage_record.time),
        }
    }

    /// The history that it is of, and its time.
    pub(super) fn place(self, lines: &Ancestries<'_>) -> Option<(HistoryId, Timestamp)> {
        match self {
            Self::Backup(_, Entry::Committed(base)) => Some((lines.anchored(base)?.history(), base.cut.time)),
            Self::Backup(..) => None,
            Self::LineageRecord(lineage_record) => Some((lineage_record.history(), lineage_record.time)),
        }
    }
}

/// Newest first, by sequence numbers and not by any clock.
pub(super) fn events(catalog: &Catalog) -> Vec<Event<'_>> {
    let backups = catalog.backups.iter().rev().map(|(id, entry)| Event::Backup(id, entry));
    let mut events: Vec<_> = backups.chain(catalog.lineage_records.iter().map(Event::LineageRecord)).collect();
    events.sort_by_key(|event| match event {
        Event::Backup(id, _) => Reverse((id.sequence(), None)),
        Event::LineageRecord(lineage_record) => Reverse((lineage_record.after_backup, Some(lineage_record.order()))),
    });
    events
}

/// Where an event leads.
enum Lead<'a> {
    Nowhere,
    /// A backup with writes that a failover dropped.
    Dead(&'a Base),
    /// A restored cache without a write of its own, whose source has gone on.
    Copy,
    /// A backup from which no log goes on.
    Alone(&'a Base),
    Ancestry(Ancestry),
}

fn follow<'a>(lines: &Ancestries<'a>, events: &[Event<'a>], index: usize) -> Lead<'a> {
    match copies::origin(lines, events[index]) {
        Some(origin) if is_overtaken(lines, &events[index + 1..], origin) => Lead::Copy,
        _ => lead_of(lines, events, index),
    }
}

/// Whether these events lead to anything that a restore lacks.
fn is_overtaken<'a>(lines: &Ancestries<'a>, earlier: &[Event<'a>], restore: &Timeline) -> bool {
    let is_newer = |time: Option<Timestamp>| time > restore.parent.as_ref().map(|parent| parent.cut.time);
    let mut originals = (0..earlier.len()).filter(|&index| copies::origin(lines, earlier[index]).is_none());
    let verdict = originals.find_map(|index| match lead_of(lines, earlier, index) {
        Lead::Alone(base) if !is_blank(lines.catalog, base) => Some(is_newer(Some(base.cut.time))),
        Lead::Ancestry(line) if !is_blank_line(lines, &line) => {
            let (pieces, bases) = (line.pieces(&lines.catalog.log), lines.bases(&line));
            let ends = pieces.iter().map(|piece| (piece.end, piece.through()));
            let end = ends.chain(bases.iter().map(|base| (base.offset, base.base.cut.time))).max();
            Some(match restore.branch_point().filter(|(history, _)| line.has(*history)) {
                Some((history, offset)) => !line.holds(history, offset) || end.is_some_and(|(end, _)| end > offset),
                None => is_newer(end.map(|(_, time)| time)),
            })
        }
        _ => None,
    });
    verdict.unwrap_or(false)
}

fn lead_of<'a>(lines: &Ancestries<'a>, events: &[Event<'a>], index: usize) -> Lead<'a> {
    let base = match events[index] {
        Event::LineageRecord(lineage_record) => return Lead::Ancestry(lines.line(lineage_record.history())),
        Event::Backup(_, Entry::Committed(base)) => base,
        Event::Backup(..) => return Lead::Nowhere,
    };
    let Some(anchored) = lines.anchored(base) else { return Lead::Alone(base) };
    // What follows in that history is the parent's.
    if lines.catalog.timelines.get(&base.timeline).is_some_and(|timeline| timeline.left(anchored.history())) {
        return Lead::Alone(base);
    }
    let own = lines.line(anchored.history());
    for earlier in &events[index + 1..] {
        let Some((history, time)) = earlier.place(lines) else { continue };
        let line = lines.line(history);
        if matches!(earlier, Event::LineageRecord(_)) && line.holds(anchored.history(), anchored.offset) {
            return Lead::Ancestry(line);
        }
        if lines.outranks(&line, &own, anchored.offset) && base.cut.time.duration_since(time) < AFTERMATH {
            return Lead::Dead(base);
        }
    }
    Lead::Ancestry(own)
}

/// The line that was last heard of, whatever it holds.
pub(crate) fn newest_line(lines: &Ancestries<'_>) -> Option<Ancestry> {
    let events = events(lines.catalog);
    (0..events.len()).find_map(|index| match follow(lines, &events, index) {
        Lead::Nowhere | Lead::Dead(_) | Lead::Copy => None,
        Lead::Alone(_) => Some(None),
        Lead::Ancestry(line) => Some(Some(line)),
    })?
}

/// The newest line that has held data, or else the newest.
pub(super) fn current_line(lines: &Ancestries<'_>) -> Option<Ancestry> {
    let events = events(lines.catalog);
    let with_data = (0..events.len()).find_map(|index| match follow(lines, &events, index) {
        Lead::Alone(base) if !is_blank(lines.catalog, base) => Some(None),
        Lead::Ancestry(line) if !is_blank_line(lines, &line) => Some(Some(line)),
        _ => None,
    });
    with_data.unwrap_or_else(|| newest_line(lines))
}

pub(super) fn latest(lines: &Ancestries<'_>) -> Result<Option<Plan>, Error> {
    latest_among(lines, &events(lines.catalog))
}

/// As if the archive had only these of its [`events`].
pub(super) fn latest_among<'a>(lines: &Ancestries<'a>, events: &[Event<'a>]) -> Result<Option<Plan>, Error> {
    let catalog = lines.catalog;
    if let Some(reason) = &catalog.unreadable_lineage_record {
        return Err(Error::Damaged { object: catalog.location.clone(), reason: reason.clone() });
    }
    let (mut passed_over, mut dead, mut copies) = (Vec::new(), Vec::new(), Vec::new());
    for (index, event) in events.iter().enumerate() {
        if let Event::Backup(id, Entry::Unusable(reason)) = event {
            return Err(unusable(id.as_str(), reason));
        }
        let plan = match (follow(lines, events, index), event) {
            (Lead::Dead(base), _) => {
                dead.push(base.id.clone());
                continue;
            }
            (Lead::Copy, Event::Backup(id, _)) => {
                copies.push((*id).clone());
                continue;
            }
            (Lead::Alone(base), _) if !is_blank(catalog, base) => Plan::of(catalog, base),
            (Lead::Ancestry(line), _) if !is_blank_line(lines, &line) => end_of(lines, &line)?,
            (_, Event::Backup(id, Entry::Committed(_))) => {
                passed_over.push((*id).clone());
                continue;
            }
            _ => continue,
        };
        check_no_stray_log(lines, Some(plan.as_of))?;
        let copied = copies::origin(lines, *event).and_then(|origin| Some(origin.parent.as_ref()?.cut.time));
        return Ok(Some(Plan { passed_over, dead, copies, copied, ..plan }));
    }
    check_no_stray_log(lines, None)?;
    let backups = || {
        events.iter().filter_map(|event| match event {
            Event::Backup(id, entry) => Some((*id, *entry)),
            Event::LineageRecord(_) => None,
        })
    };
    let committed = backups().find_map(|(_, entry)| if let Entry::Committed(base) = entry { Some(base) } else { None });
    match (committed, backups().next()) {
        (Some(base), _) => Ok(Some(Plan { blank: true, ..Plan::of(catalog, base) })),
        // An object appears whole or not at all, so this one may be the only copy of the data.
        (None, Some((id, _))) => Err(Error::Damaged {
            object: catalog.location.clone(),
            reason: format!("it holds the data of backup {id} but no record; restore it by hand, or delete it"),
        }),
        (None, None) => Ok(None),
    }
}

fn end_of(lines: &Ancestries<'_>, line: &Ancestry) -> Result<Plan, Error> {
    let catalog = lines.catalog;
    let unusable_after = |base: Option<Anchored<'_>>| {
        catalog.backups.iter().rev().find_map(|(id, entry)| match entry {
            Entry::Unusable(reason) if base.is_none_or(|base| *id > base.base.id) => {
                Some(unusable(id.as_str(), reason))
            }
            _ => None,
        })
    };
    let Some(base) = lines.bases(line).pop() else {
        return Err(unusable_after(None).unwrap_or_else(|| Error::Damaged {
            object: catalog.location.clone(),
            reason: format!("it holds log of history {} but no backup that leads up to it", line.tip().history),
        }));
    };
    let run = SegmentRun::from(base.offset, &line.pieces(&catalog.log));
    // An older backup stands in for an unusable one only if the log is known to lead past that.
    if let Some(error) = unusable_after(Some(base)).filter(|_| run.resumes.is_some() || run.end < line.tip().offset) {
        return Err(error);
    }
    if let Some(resumes) = run.resumes {
        return Err(gap(lines, &run, resumes));
    }
    let plan = Plan::replaying(catalog, line, base, &run.pieces, run.end);
    // The clock may have been set back since the backup.
    let as_of = run.through.map(|through| if run.pieces.is_empty() { through.max(plan.as_of) } else { through });
    Ok(Plan { as_of: as_of.unwrap_or(plan.as_of), ..plan })
}

/// Log that no record explains may be the true end of the data.
fn check_no_stray_log(lines: &Ancestries<'_>, as_of: Option<Timestamp>) -> Result<(), Error> {
    let is_stray = |history: HistoryId| !lines.knows(history);
    let mut stray = lines.catalog.log.iter().filter(|(history, _)| is_stray(**history)).flat_map(|(_, log)| log);
    match stray.find(|segment| !segment.is_idle() && Some(segment.through) > as_of) {
        Some(segment) => Err(Error::Damaged {
            object: lines.catalog.location.clone(),
            reason: format!("it holds log of history {} but no record of that history", segment.history),
        }),
        None => Ok(()),
    }
}

/// Whether a backup's timeline began from nothing and no backup of it holds a key: what a cache leaves when it loses
/// its volume and comes back without a restore. Its backups must not hide the data from before. A cache that was
/// flushed differs: its timeline once held keys, or has a parent.
pub(super) fn is_blank(catalog: &Catalog, base: &Base) -> bool {
    catalog.timelines.get(&base.timeline).is_none_or(|timeline| timeline.parent.is_none())
        && catalog.committed().all(|other| other.timeline != base.timeline || other.keys == 0)
}

/// A marker past the first backup shows that something was logged, even if its segments are lost.
fn is_blank_line(lines: &Ancestries<'_>, line: &Ancestry) -> bool {
    let bases = lines.bases(line);
    let is_at_start = |offset| bases.first().is_none_or(|first| offset <= first.offset);
    let is_idle = |piece: &Piece| piece.segment.is_idle() && is_at_start(piece.end);
    let is_recorded = lines.catalog.lineage_records.iter().any(|lineage_record| line.has(lineage_record.history()));
    let is_root = lines.since_restore(line).len() == line.marks().len();
    bases.iter().all(|base| is_blank(lines.catalog, base.base))
        && (line.pieces(&lines.catalog.log).iter().all(is_idle)
            || (is_root && is_recorded && !bases.is_empty() && copies::is_unwritten(lines, line)))
}

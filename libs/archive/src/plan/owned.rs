//! The latest state of one cache, in an archive that others may write to as well.

use jiff::Timestamp;

use super::latest::{Event, events, latest, latest_among};
use super::{Plan, gap, named};
use crate::ancestry::{Ancestries, SegmentRun};
use crate::{Entry, Error, Timeline};

pub(super) fn latest_of(lines: &Ancestries<'_>, owner: &str) -> Result<Option<Plan>, Error> {
    let catalog = lines.catalog;
    let own: Vec<_> = catalog.timelines.values().filter(|timeline| timeline.owner() == Some(owner)).collect();
    if own.is_empty() {
        return latest(lines);
    }
    let owner_of = |event: &Event<'_>| catalog.timelines.get(event.timeline()?)?.owner();
    // What names no owner may be this cache's, from an earlier release.
    let mut events = events(catalog);
    events.retain(|event| owner_of(event).is_none_or(|found| found == owner));
    events.retain(|event| !matches!(event, Event::Backup(_, Entry::Uncommitted)));

    let restored = own.into_iter().filter(|timeline| timeline.parent.is_some()).max_by_key(|timeline| timeline.began);
    let has_added_since = |began: Timestamp| {
        events.iter().any(|event| owner_of(event).is_some() || event.time().is_some_and(|time| time > began))
    };
    match restored.filter(|timeline| !has_added_since(timeline.began)) {
        Some(timeline) => beginning(lines, timeline),
        None => latest_among(lines, &events),
    }
}

/// What a timeline was restored from. `None` if this archive has no backup that leads there.
fn beginning(lines: &Ancestries<'_>, timeline: &Timeline) -> Result<Option<Plan>, Error> {
    let (catalog, Some(parent)) = (lines.catalog, &timeline.parent) else { return Ok(None) };
    if let Some((history, offset)) = timeline.branch_point() {
        let line = lines.line(history);
        if let Some(base) = lines.bases(&line).into_iter().rfind(|base| base.offset <= offset) {
            let run = SegmentRun::from(base.offset, &line.pieces(&catalog.log));
            if run.end < offset {
                // Without a gap, the restore was from a target that was further ahead.
                return run.resumes.map_or(Ok(None), |resumes| Err(gap(lines, &run, resumes)));
            }
            let plan = Plan::replaying(catalog, &line, base, &run.pieces, offset);
            return Ok(Some(Plan { as_of: parent.cut.time, ..plan }));
        }
    }
    let backup = parent.backup.as_ref().filter(|id| catalog.backups.contains_key(id));
    backup.map(|id| named(catalog, id.as_str())).transpose()
}

//! Tells a restored cache that no client has written to. It is a mere copy, and hides nothing that its source has added.

use perdure_formats::aof::{Lineage, LogOffset};

use super::latest::{Event, is_blank};
use crate::ancestry::{Ancestries, Ancestry, Anchored};
use crate::{Catalog, Entry, Timeline, TimelineId};

/// The timeline of the restore, if an event is of such a copy.
pub(super) fn origin<'a>(lines: &Ancestries<'a>, event: Event<'_>) -> Option<&'a Timeline> {
    if let Event::Backup(_, Entry::Committed(base)) = event
        && let Some(timeline) = lines.catalog.timelines.get(&base.timeline)
        && base.cut.position.is_some()
        && timeline.parent.as_ref().is_some_and(|parent| parent.cut.position == base.cut.position)
    {
        return Some(timeline).filter(|timeline| !timeline.is_chosen());
    }
    origin_of(lines, &lines.line(event.place(lines)?.0), event.timeline()?)
}

/// `user` is the timeline of a pod that is on the line.
fn origin_of<'a>(lines: &Ancestries<'a>, line: &Ancestry, user: &TimelineId) -> Option<&'a Timeline> {
    let restore = restore_behind(lines, line, user).filter(|it| !it.is_chosen() && is_unwritten(lines, line))?;
    if lines.is_restored(&lines.since_restore(line)[0]) {
        return Some(restore);
    }
    // Without a log, each restart begins another root, so the writes may be on an earlier one.
    let mut uses = lines.uses().filter(|&(id, history)| is_kin(lines, id, user) && !restore.left(history));
    uses.all(|(_, history)| is_unwritten(lines, &lines.line(history))).then_some(restore)
}

/// A line goes on from a restore of log, but begins anew after that of a backup alone.
fn restore_behind<'a>(lines: &Ancestries<'a>, line: &Ancestry, user: &TimelineId) -> Option<&'a Timeline> {
    lines.restore_of(&lines.since_restore(line)[0]).or_else(|| {
        let restores = lines.catalog.timelines.values().filter(|timeline| timeline.parent.is_some());
        restores.filter(|timeline| is_kin(lines, &timeline.id, user)).max_by_key(|timeline| timeline.began)
    })
}

/// Whether two timelines are of one cache.
fn is_kin(lines: &Ancestries<'_>, one: &TimelineId, other: &TimelineId) -> bool {
    let owner = |id| lines.catalog.timelines.get(id)?.owner();
    one == other || owner(one).is_some_and(|found| owner(other) == Some(found))
}

/// Whether the archive knows of no client's write on a line, since its last restore or else since it began.
pub(crate) fn is_unwritten(lines: &Ancestries<'_>, line: &Ancestry) -> bool {
    let (catalog, own) = (lines.catalog, lines.since_restore(line));
    let is_own = |history| own.iter().any(|mark| mark.history == history);
    let lineage_records: Vec<_> =
        catalog.lineage_records.iter().filter(|lineage_record| is_own(lineage_record.history())).collect();
    let has_log = own.iter().filter_map(|mark| catalog.log.get(&mark.history)).flatten().any(|it| !it.is_idle());
    let is_as_it_began = |base: &Anchored<'_>| {
        base.offset == own[0].offset
            || catalog.remarks.get(&base.base.id).is_some_and(|remarks| remarks.unwritten)
            || is_blank(catalog, base.base)
    };
    lineage_records.iter().all(|lineage_record| lineage_record.unwritten)
        && !(has_log && lineage_records.is_empty())
        && lines.bases(line).iter().filter(|base| is_own(base.history())).all(is_as_it_began)
}

/// Whether a line's primary leaves the latest to any other cache.
pub(crate) fn gives_way(lines: &Ancestries<'_>, line: &Ancestry, user: &TimelineId) -> bool {
    is_unwritten(lines, line) && !restore_behind(lines, line, user).is_some_and(Timeline::is_chosen)
}

/// If a server is still a mere copy as far as the archive knows, the offset up to which it knows that.
pub fn unwritten_until(catalog: &Catalog, timeline: &TimelineId, lineage: &Lineage) -> Option<LogOffset> {
    let mut lines = Ancestries::new(catalog);
    lines.learn(lineage);
    let line = lines.line(lineage.current().history);
    origin_of(&lines, &line, timeline)?;
    let shipped = line.pieces(&catalog.log).into_iter().map(|piece| piece.end);
    let backed_up = lines.bases(&line).into_iter().map(|base| base.offset);
    shipped.chain(backed_up).chain([lines.since_restore(&line)[0].offset]).max()
}

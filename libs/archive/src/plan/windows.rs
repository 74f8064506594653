//! The spans of time in which every moment can be restored.

use std::collections::BTreeSet;
use std::ops::Range;

use jiff::{SignedDuration, Timestamp};

use super::latest::{current_line, events};
use super::passes::Passes;
use crate::ancestry::{Ancestries, Ancestry, Anchored, SegmentRun};
use crate::{Catalog, TimelineId};

const MILLISECOND: SignedDuration = SignedDuration::from_millis(1);
/// How many windows a message names.
const NAMED: usize = 5;

/// Both ends are included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Window {
    pub from: Timestamp,
    pub to: Timestamp,
    pub timeline: TimelineId,
    /// Whether it is on the line that a restore of the latest follows.
    pub current: bool,
}

/// Oldest first. They overlap only where two caches shipped at once, and the current one then counts.
pub fn windows(catalog: &Catalog) -> Vec<Window> {
    of(&Ancestries::new(catalog))
}

fn of(lines: &Ancestries<'_>) -> Vec<Window> {
    let current = current_line(lines);
    let mut found: Vec<Window> = Vec::new();
    for line in timed_lines(lines) {
        let (lapses, stretches) = (lapses(lines, &line), stretches(lines, &line));
        let leaps = lines.catalog.leaps.iter().filter(|leap| line.has(leap.history));
        for reach in Passes::new(&stretches, leaps).reaches() {
            let ((from, to), timeline) =
                (reach.span.into_inner(), stretches[reach.stretch].bases[0].base.timeline.clone());
            let whole = Window { from, to, timeline, current: current.as_ref() == Some(&line) };
            found.extend(split(whole, &lapses).into_iter().filter(|window| window.from <= window.to));
        }
    }
    let within = |inner: &Window, outer: &Window| outer.from <= inner.from && inner.to <= outer.to;
    let mut kept: Vec<Window> = Vec::new();
    for window in found {
        if !kept.iter().any(|outer| within(&window, outer)) {
            // A line that was left by a restore shares its beginning with the line that left it.
            kept.retain(|inner| !(within(inner, &window) && inner.timeline == window.timeline));
            kept.push(window);
        }
    }
    kept.sort_by_key(|window| (window.from, window.to));
    kept
}

/// The windows in words, for an error.
pub(super) fn covered(lines: &Ancestries<'_>) -> String {
    let windows = of(lines);
    let newest = &windows[windows.len().saturating_sub(NAMED)..];
    let spans: Vec<_> = newest.iter().map(|window| format!("{:.3} to {:.3}", window.from, window.to)).collect();
    match lines.catalog.committed().next_back() {
        _ if !spans.is_empty() => format!("it covers {}", spans.join(", and ")),
        Some(base) => {
            format!("it has no log to go on from a backup; the last backup is {}, of {:.3}", base.id, base.cut.time)
        }
        None => "it holds no usable backup".to_owned(),
    }
}

/// One line for each history that has a record: the current one, and then the newest first.
pub(crate) fn all_ancestries(lines: &Ancestries<'_>) -> Vec<Ancestry> {
    let current = current_line(lines).map(|line| line.tip().history);
    let others = events(lines.catalog).into_iter().filter_map(|event| Some(event.place(lines)?.0));
    let mut seen = BTreeSet::new();
    current.into_iter().chain(others).filter(|&tip| seen.insert(tip)).map(|tip| lines.line(tip)).collect()
}

/// [`all_ancestries`] but those that go on, whole, in another. Only that one shows whether their clock was corrected.
pub(super) fn timed_lines(lines: &Ancestries<'_>) -> Vec<Ancestry> {
    let all = all_ancestries(lines);
    let marks = all.iter().flat_map(Ancestry::marks).filter(|mark| !lines.is_restored(mark));
    let successions: BTreeSet<_> = marks.filter_map(|mark| Some((mark.parent?, mark.offset))).collect();
    let goes_on = |line: &Ancestry| {
        let tip = line.tip().history;
        let shipped = lines.catalog.log.get(&tip).into_iter().flatten().map(|segment| segment.end);
        let end = shipped.chain(lines.bases(line).last().map(|base| base.offset)).max();
        successions.iter().any(|&(parent, offset)| parent == tip && Some(offset) >= end)
    };
    let current = current_line(lines);
    all.iter().filter(|line| current.as_ref() == Some(line) || !goes_on(line)).cloned().collect()
}

/// Backups that one run of log joins.
pub(crate) struct Stretch<'a> {
    /// At least one, in the order of the log.
    pub bases: Vec<Anchored<'a>>,
    /// From the first.
    pub run: SegmentRun<'a>,
}

pub(crate) fn stretches<'a>(lines: &Ancestries<'a>, line: &Ancestry) -> Vec<Stretch<'a>> {
    let pieces = line.pieces(&lines.catalog.log);
    let mut stretches: Vec<Stretch> = Vec::new();
    for base in lines.bases(line) {
        match stretches.last_mut() {
            Some(stretch) if base.offset <= stretch.run.end => stretch.bases.push(base),
            _ => stretches.push(Stretch { bases: vec![base], run: SegmentRun::from(base.offset, &pieces) }),
        }
    }
    stretches
}

/// The time that a restore went back over. The log of its line has no gap there, but the cache held something else.
pub(super) struct Lapse {
    span: Range<Timestamp>,
    timeline: TimelineId,
}

impl Lapse {
    pub(super) fn contains(&self, time: &Timestamp) -> bool {
        self.span.contains(time)
    }
}

/// Oldest first.
pub(super) fn lapses(lines: &Ancestries<'_>, line: &Ancestry) -> Vec<Lapse> {
    let lapse = |(id, history): (&TimelineId, _)| {
        let timeline = lines.catalog.timelines.get(id).filter(|_| line.has(history))?;
        // A backup taken before the restored server began its own history is still of the parent's.
        let from = timeline.parent.as_ref().filter(|_| !timeline.left(history))?.cut.time;
        let began = Timestamp::from_millisecond(timeline.began.as_millisecond()).ok()?;
        Some(Lapse { span: from..began, timeline: id.clone() })
    };
    let mut lapses: Vec<_> = lines.uses().filter_map(lapse).collect();
    lapses.sort_by(|one, other| (one.span.end, &one.timeline).cmp(&(other.span.end, &other.timeline)));
    lapses.dedup_by(|one, other| one.timeline == other.timeline);
    lapses
}

fn split(mut rest: Window, lapses: &[Lapse]) -> Vec<Window> {
    let mut parts = Vec::new();
    for lapse in lapses {
        if rest.from < lapse.span.end && lapse.span.start <= rest.to {
            let to = lapse.span.start.checked_sub(MILLISECOND).unwrap_or(Timestamp::MIN);
            parts.push(Window { to, ..rest.clone() });
            (rest.from, rest.timeline) = (lapse.span.end, lapse.timeline.clone());
        }
    }
    parts.push(rest);
    parts
}

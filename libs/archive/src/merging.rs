//! Chooses which of a history's segments to merge and which to remove, as a function of their names.

use std::collections::BTreeSet;

use jiff::Timestamp;
use perdure_formats::aof::LogOffset;

use crate::{Segment, is_set_back};

/// A larger segment is not worth writing again.
const SMALL_BYTES: u64 = 8 << 20;
const MAX_MERGED_BYTES: u64 = 32 << 20;
const HOUR_MS: i64 = 3_600_000;
/// Segments are merged by the longest of these periods that is over.
const PERIODS_MS: [i64; 2] = [HOUR_MS, 60_000];

#[derive(Debug, Default)]
pub(crate) struct Chores<'a> {
    /// Each segment that holds all that some others do, with those.
    pub covers: Vec<(&'a Segment, Vec<&'a Segment>)>,
    /// Idle markers that say nothing more than another object does.
    pub stale: Vec<&'a Segment>,
    /// Each is at least two segments, of which one starts where the one before it ends.
    pub groups: Vec<Vec<&'a Segment>>,
    /// The start of the first segment that may still be merged, or that covers others.
    pub unsettled: Option<LogOffset>,
}

/// The segments are in their [`Segment::order`].
pub(crate) fn chores(segments: &[Segment], now: Timestamp) -> Chores<'_> {
    let mut chores = Chores::default();
    let mut standing: Vec<(&Segment, Vec<&Segment>)> = Vec::new();
    let mut previous: Option<&Segment> = None;
    for segment in segments.iter().filter(|segment| !segment.is_anew()) {
        if segment.is_idle() && is_set_back(segment.through, now) {
            chores.stale.push(segment);
            continue;
        }
        let outdoes = |other: &Segment| (other.end, other.through) >= (segment.end, segment.through);
        // Such a marker is all that shows that the clock was set back.
        let is_corrected = |cover: &Segment| {
            segment.is_idle() && cover.end == segment.end && is_set_back(cover.through, segment.through)
        };
        previous = previous.filter(|previous| previous.is_idle() || !is_corrected(previous));
        match standing.last_mut().filter(|(cover, _)| outdoes(cover) && !is_corrected(cover)) {
            Some(_) if segment.is_idle() => chores.stale.push(segment),
            Some((_, covered)) => covered.push(segment),
            None if !segment.is_idle() => standing.push((segment, Vec::new())),
            None if previous.is_some_and(outdoes) => chores.stale.push(segment),
            None => {}
        }
        previous = Some(segment);
    }

    let mut group: Vec<&Segment> = Vec::new();
    for (index, &(segment, _)) in standing.iter().enumerate() {
        // A merged name would hide where the clock was set back, and when it had gone wrong.
        if standing
            .get(index + 1)
            .is_some_and(|(next, _)| next.start >= segment.end && is_set_back(segment.through, next.first))
        {
            chores.groups.push(std::mem::take(&mut group));
            continue;
        }
        let bytes: u64 = group.iter().map(|member| member.bytes).sum();
        let joins =
            group.last().is_some_and(|last| last.end == segment.start && period(last, now) == period(segment, now));
        if !joins || bytes + segment.bytes > MAX_MERGED_BYTES {
            chores.groups.push(std::mem::take(&mut group));
        }
        group.extend(period(segment, now).map(|_| segment));
    }
    chores.groups.push(group);
    chores.groups.retain(|group| group.len() > 1);
    chores.covers = standing.into_iter().filter(|(_, covered)| !covered.is_empty()).collect();
    let is_young = |segment: &&Segment| segment.first.as_millisecond() / HOUR_MS >= now.as_millisecond() / HOUR_MS;
    let young = segments.iter().filter(|segment| !segment.is_idle()).find(is_young);
    let firsts = [young, chores.covers.first().map(|(cover, _)| *cover), chores.groups.first().map(|group| group[0])];
    chores.unsettled = firsts.into_iter().flatten().map(|segment| segment.start).min();
    chores
}

/// Puts a history's segments in their order, without those that a merge would remove.
pub(crate) fn thin_out(segments: &mut Vec<Segment>) {
    segments.sort_by_cached_key(Segment::order);
    segments.dedup();
    let Chores { covers, stale, .. } = chores(segments, Timestamp::now());
    let surplus: BTreeSet<_> =
        covers.into_iter().flat_map(|(_, covered)| covered).chain(stale).map(Segment::order).collect();
    segments.retain(|segment| !surplus.contains(&segment.order()));
}

/// The length and the number of the period with whose other segments one is merged.
fn period(segment: &Segment, now: Timestamp) -> Option<(i64, i64)> {
    let mut periods = PERIODS_MS.into_iter().map(|length| (length, segment.first.as_millisecond() / length));
    periods.find(|(length, number)| segment.bytes < SMALL_BYTES && *number < now.as_millisecond() / length)
}

//! Which times of a line can be restored, given that its clock may have jumped.
//!
//! Each time that the clock is set back, the log begins another *pass*. A time that several passes may have gone
//! through is in doubt. The log cannot tell a pass that stood idle through some times from one that jumped over them,
//! but a [`Leap`] can.
//!
//! ```text
//! pass 0   10 20 ··········(leap)·········· 86430
//! pass 1            40 50 60 70
//! ```
//!
//! Here the times up to 20 are of pass 0, and those from 40 to 70 of pass 1. Without the leap, none after 20 is sure.

use std::ops::{Range, RangeInclusive};

use jiff::{SignedDuration, Timestamp};
use perdure_formats::aof::LogOffset;

use super::windows::Stretch;
use crate::ancestry::{Anchored, Piece};
use crate::{Leap, is_set_back};

const MILLISECOND: SignedDuration = SignedDuration::from_millis(1);

type Span = RangeInclusive<Timestamp>;

struct Pass {
    offsets: Range<LogOffset>,
    /// What the names say of the clock, in order, each with the index of its stretch. There is at least one.
    readings: Vec<(usize, Timestamp)>,
}

impl Pass {
    fn first(&self) -> Timestamp {
        self.readings[0].1
    }

    fn last(&self) -> Timestamp {
        self.readings[self.readings.len() - 1].1
    }

    fn times(&self) -> impl DoubleEndedIterator<Item = Timestamp> {
        self.readings.iter().map(|(_, time)| *time)
    }

    /// From when on a later pass may have begun: the clock could have been wrong since any reading before its first.
    fn undercut_by(&self, later: &Self) -> Timestamp {
        self.times().rfind(|&time| time <= later.first()).map_or(Timestamp::MIN, after)
    }

    /// Until when an earlier pass may have lasted.
    fn overhung_by(&self, earlier: &Self) -> Timestamp {
        self.times().find(|&time| time > earlier.last()).map_or(Timestamp::MAX, before)
    }
}

/// Times that one pass over one stretch is sure of.
pub(super) struct Reach {
    pub span: Span,
    pub stretch: usize,
    pass: usize,
}

pub(super) struct Passes<'a> {
    stretches: &'a [Stretch<'a>],
    passes: Vec<Pass>,
    leaps: Vec<Leap>,
}

impl<'a> Passes<'a> {
    pub(super) fn new<'l>(stretches: &'a [Stretch<'a>], leaps: impl Iterator<Item = &'l Leap>) -> Self {
        let mut passes = Self { stretches, passes: Vec::new(), leaps: leaps.copied().collect() };
        for (index, Stretch { bases, run }) in stretches.iter().enumerate() {
            let mut offset = bases[0].offset;
            for (number, piece) in run.pieces.iter().enumerate() {
                // One that overlaps the last began before that ended.
                if number == 0 || piece.segment.start >= offset {
                    passes.read(index, offset, piece.segment.first);
                }
                if piece.end == piece.segment.end {
                    passes.read(index, offset, piece.segment.through);
                }
                offset = piece.end;
            }
            run.through.inspect(|&through| passes.read(index, offset, through));
        }
        passes
    }

    fn read(&mut self, stretch: usize, offset: LogOffset, time: Timestamp) {
        // The marker of a new start covers no time.
        if time == Timestamp::UNIX_EPOCH {
            return;
        }
        match self.passes.last_mut() {
            Some(pass) if !is_set_back(pass.last(), time) => pass.readings.push((stretch, time.max(pass.last()))),
            earlier => {
                if let Some(earlier) = earlier {
                    earlier.offsets.end = offset;
                }
                self.passes.push(Pass { offsets: offset..LogOffset(u64::MAX), readings: vec![(stretch, time)] });
            }
        }
    }

    pub(super) fn reaches(&self) -> Vec<Reach> {
        let mut reaches = Vec::new();
        for (index, pass) in self.passes.iter().enumerate() {
            let doubts = self.doubts(index);
            for readings in pass.readings.chunk_by(|one, next| one.0 == next.0) {
                let (stretch, to) = readings[readings.len() - 1];
                let Some(from) = self.bases(stretch, index).map(|(_, opens)| opens).min() else { continue };
                let spans = without(from..=to, &doubts);
                reaches.extend(spans.into_iter().map(|span| Reach { span, stretch, pass: index }));
            }
        }
        reaches
    }

    /// The backup to start from, and the part of the log in which to look for the time.
    pub(super) fn find(&self, time: Timestamp) -> Option<(Anchored<'a>, Range<LogOffset>)> {
        let reach = self.reaches().into_iter().rfind(|reach| reach.span.contains(&time))?;
        let bases = self.bases(reach.stretch, reach.pass).filter(|(_, opens)| *opens <= time);
        let bases: Vec<_> = bases.map(|(base, _)| base).collect();
        // A backup's own time may be wrong, so one is preferred that the log shows to be early enough.
        let is_early = |base: &&Anchored| {
            self.piece_before(reach.stretch, reach.pass, base).is_none_or(|piece| piece.through() <= time)
        };
        Some((*bases.iter().rfind(is_early).or(bases.first())?, self.passes[reach.pass].offsets.clone()))
    }

    /// From when to when the clock was set back, if that bears on a time.
    pub(super) fn doubt(&self, time: Timestamp) -> Option<(Timestamp, Timestamp)> {
        self.passes.iter().enumerate().find_map(|(index, earlier)| {
            let end = |later: &Pass| later.overhung_by(earlier).min(later.last().max(earlier.last()));
            let bears = |later: &&Pass| (earlier.undercut_by(later)..=end(later)).contains(&time);
            self.passes[index + 1..].iter().find(bears).map(|later| (earlier.last(), later.first()))
        })
    }

    /// The backups from which a pass over a stretch can be replayed, each with the first time that it serves.
    fn bases(&self, stretch: usize, index: usize) -> impl Iterator<Item = (Anchored<'a>, Timestamp)> {
        let pass = &self.passes[index];
        let began_here = index > 0 && self.passes[index - 1].readings.last().is_some_and(|(last, _)| *last == stretch);
        self.stretches[stretch].bases.iter().filter(|base| base.offset <= pass.offsets.end).map(move |base| {
            let logged = self.piece_before(stretch, index, base).map_or(Timestamp::MIN, |piece| piece.segment.first);
            match began_here && base.offset <= pass.offsets.start {
                true => (*base, pass.first()),
                false => (*base, base.base.cut.time.max(logged)),
            }
        })
    }

    /// The last piece of a pass that holds log from before a backup.
    fn piece_before(&self, stretch: usize, pass: usize, base: &Anchored<'_>) -> Option<&Piece<'a>> {
        let pieces = &self.stretches[stretch].run.pieces;
        let before = &pieces[..pieces.partition_point(|piece| piece.segment.start < base.offset)];
        before.last().filter(|piece| piece.end > self.passes[pass].offsets.start)
    }

    /// The times that other passes may have gone through.
    fn doubts(&self, index: usize) -> Vec<Span> {
        let pass = &self.passes[index];
        let others = self.passes.iter().enumerate().filter(|(other, _)| *other != index);
        let doubts = others.flat_map(|(number, other)| {
            let span = match number < index {
                true => Timestamp::MIN..=pass.overhung_by(other),
                false => pass.undercut_by(other)..=Timestamp::MAX,
            };
            let skipped = self.leaps.iter().filter(|leap| self.took(number, leap) && !self.took(index, leap));
            without(span, &skipped.map(|leap| after(leap.from)..=before(leap.to)).collect::<Vec<_>>())
        });
        doubts.collect()
    }

    /// Whether a pass may be the one that jumped.
    fn took(&self, index: usize, leap: &Leap) -> bool {
        let pass = &self.passes[index];
        (index == 0 || pass.first() <= leap.from)
            && pass.last() >= leap.to
            && pass.times().all(|time| time <= leap.from || time >= leap.to)
    }
}

fn without(span: Span, holes: &[Span]) -> Vec<Span> {
    let mut parts = vec![span];
    for hole in holes.iter().filter(|hole| !hole.is_empty()) {
        let around = |part: &Span| {
            [
                *part.start()..=before(*hole.start()).min(*part.end()),
                after(*hole.end()).max(*part.start())..=*part.end(),
            ]
        };
        parts = parts.iter().flat_map(around).filter(|part| !part.is_empty()).collect();
    }
    parts.retain(|part| !part.is_empty());
    parts
}

fn before(time: Timestamp) -> Timestamp {
    time.checked_sub(MILLISECOND).unwrap_or(time)
}

fn after(time: Timestamp) -> Timestamp {
    time.checked_add(MILLISECOND).unwrap_or(time)
}

//! Chooses what to restore, as a function of a catalog.

mod copies;
mod drill;
mod latest;
mod owned;
mod passes;
mod resume;
mod windows;

use std::cmp::Reverse;

use jiff::Timestamp;
use perdure_formats::aof::LogOffset;

pub use copies::unwritten_until;
pub(crate) use copies::{gives_way, is_unwritten};
pub use drill::{Comparison, check_log, comparison};
pub(crate) use latest::newest_line;
pub(crate) use resume::{Before, resume_point};
pub use resume::{Resume, resume};
pub use windows::{Window, windows};
pub(crate) use windows::{all_ancestries, stretches};

use self::passes::Passes;
use crate::ancestry::{Ancestries, Ancestry, Anchored, Piece, SegmentRun};
use crate::{BackupId, Base, Catalog, Entry, Error, Flush, Segment, Stored};

#[derive(Clone, Copy, Debug)]
pub enum Wanted<'a> {
    Latest,
    /// The latest of the cache with this [`crate::OWNER_NOTE`], whatever other caches have added since. If it has added
    /// nothing, this is what it was restored from; if no timeline is its own, it is [`Wanted::Latest`].
    LatestOf(&'a str),
    Named(&'a str),
    /// Every transaction that was logged up to and in this millisecond.
    Time(Timestamp),
    /// All that came before the last FLUSHALL or, if the log holds none, before the last FLUSHDB.
    BeforeLastFlush,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub base: Base,
    /// Newer backups that were not chosen, because they are of a cache that started empty and stayed so.
    pub passed_over: Vec<BackupId>,
    /// The chosen backup is itself of such a cache, as the archive holds no other.
    pub blank: bool,
    /// Newer backups that were not chosen, because they hold writes that a failover dropped.
    pub dead: Vec<BackupId>,
    /// Newer backups that were not chosen, because they are of a restored cache that has had no write of its own.
    pub copies: Vec<BackupId>,
    /// The moment whose content it restores.
    pub as_of: Timestamp,
    /// The command that it stops before.
    pub before: Option<&'static str>,
    /// It is not for the latest state.
    pub(crate) chosen: bool,
    /// For a restored cache without a write of its own: the moment that it was restored to.
    pub(crate) copied: Option<Timestamp>,
    /// The further files of a backup of a stock Redis's log.
    pub(crate) increments: Vec<Stored>,
    pub(crate) replay: Option<Replay>,
}

/// The log to apply to a plan's base.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Replay {
    pub line: Ancestry,
    pub from: LogOffset,
    /// The database that is selected at `from`.
    pub db: Option<u32>,
    pub to: LogOffset,
    /// It ends earlier, at the first batch from this offset on that was sealed after this time.
    pub until: Option<(LogOffset, Timestamp)>,
    /// Each with the offset at which it leaves the line.
    pub segments: Vec<(Segment, LogOffset)>,
}

impl Plan {
    fn of(catalog: &Catalog, base: &Base) -> Self {
        Self {
            base: base.clone(),
            passed_over: Vec::new(),
            blank: false,
            dead: Vec::new(),
            copies: Vec::new(),
            chosen: false,
            copied: None,
            as_of: base.cut.time,
            before: None,
            increments: catalog.increments.get(&base.id).cloned().unwrap_or_default(),
            replay: None,
        }
    }

    /// A base and the log after it, up to the offset `to`.
    fn replaying(catalog: &Catalog, line: &Ancestry, base: Anchored<'_>, pieces: &[Piece<'_>], to: LogOffset) -> Self {
        let needed = pieces.iter().take_while(|piece| piece.segment.start < to && base.offset < to);
        let segments: Vec<_> = needed.map(|piece| (piece.segment.clone(), piece.end)).collect();
        let replay = segments.last().map(|(_, end)| to.min(*end)).map(|to| Replay {
            line: line.clone(),
            from: base.offset,
            db: base.anchor.db,
            to,
            until: None,
            segments,
        });
        Self { replay, ..Self::of(catalog, base.base) }
    }

    /// The segments that it reads, in order.
    pub fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.replay.iter().flat_map(|replay| replay.segments.iter().map(|(segment, _)| segment))
    }

    /// The term and the offset at which its data ends, if the server that wrote it has told them.
    pub fn end(&self, catalog: &Catalog) -> Option<(u64, LogOffset)> {
        let Some(replay) = &self.replay else {
            let term = catalog.anchors.get(&self.base.id)?.lineage.current().term;
            return Some((term, LogOffset(self.base.cut.position.as_ref()?.offset)));
        };
        Some((replay.line.marks().iter().rfind(|mark| mark.offset <= replay.to)?.term, replay.to))
    }

    /// Whether it gives a log, which only a server can turn into an RDB file.
    pub fn has_log(&self) -> bool {
        self.replay.is_some() || !self.increments.is_empty() || self.base.is_commands()
    }

    /// How many bytes it downloads.
    pub fn bytes(&self) -> u64 {
        let files = self.increments.iter().chain([&self.base.rdb]).map(|file| file.bytes);
        files.chain(self.segments().map(|segment| segment.bytes)).sum()
    }

    /// Sorts the plans of several targets for one wish, the best first.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.blank, self.before == Some(FLUSHDB), Reverse(self.copied.unwrap_or(self.as_of)))
    }
}

const FLUSHALL: &str = "FLUSHALL";
const FLUSHDB: &str = "FLUSHDB";

/// `None` means that the archive holds nothing at all, or nothing of the owner that is wanted.
///
/// When the latest backup is unusable, or the log after it has a gap, this fails; only a person may settle for less, by
/// naming a backup or a time.
pub fn plan(catalog: &Catalog, wanted: Wanted<'_>) -> Result<Option<Plan>, Error> {
    let lines = Ancestries::new(catalog);
    let chosen = |plan| Some(Plan { chosen: true, ..plan });
    match wanted {
        Wanted::Named(name) => named(catalog, name).map(chosen),
        Wanted::Latest => latest::latest(&lines),
        Wanted::LatestOf(owner) => owned::latest_of(&lines, owner),
        _ if catalog.is_empty() => Ok(None),
        Wanted::Time(time) => at_time(&lines, time).map(chosen),
        Wanted::BeforeLastFlush => before_last_flush(&lines).map(chosen),
    }
}

fn named(catalog: &Catalog, name: &str) -> Result<Plan, Error> {
    match catalog.backups.iter().find(|(id, _)| id.as_str() == name) {
        Some((_, Entry::Committed(base))) => Ok(Plan::of(catalog, base)),
        Some((_, Entry::Unusable(reason))) => Err(unusable(name, reason)),
        Some((_, Entry::Uncommitted)) | None => {
            Err(Error::NoSuchBackup { location: catalog.location.clone(), name: name.to_owned() })
        }
    }
}

fn at_time(lines: &Ancestries<'_>, time: Timestamp) -> Result<Plan, Error> {
    let catalog = lines.catalog;
    let time = Timestamp::from_millisecond(time.as_millisecond()).unwrap_or(time);
    for line in windows::timed_lines(lines) {
        if windows::lapses(lines, &line).iter().any(|lapse| lapse.contains(&time)) {
            continue;
        }
        let stretches = stretches(lines, &line);
        let passes = Passes::new(&stretches, catalog.leaps.iter().filter(|leap| line.has(leap.history)));
        if let Some((base, offsets)) = passes.find(time) {
            let run = SegmentRun::from(base.offset, &line.pieces(&catalog.log));
            let is_needed = |piece: &&Piece| piece.segment.start < offsets.start || piece.segment.first <= time;
            let needed = &run.pieces[..run.pieces.iter().take_while(is_needed).count()];
            let mut plan = Plan::replaying(catalog, &line, base, needed, run.end.min(offsets.end));
            if let Some(replay) = &mut plan.replay {
                replay.until = Some((offsets.start, time));
            }
            return Ok(Plan { as_of: time, ..plan });
        }
        if let Some((from, to)) = passes.doubt(time) {
            let (location, covered) = (catalog.location.clone(), windows::covered(lines));
            return Err(Error::Doubtful { location, time, from, to, covered });
        }
    }
    match catalog.committed().rfind(|base| base.cut.time == time) {
        Some(base) => Ok(Plan::of(catalog, base)),
        None => Err(not_covered(lines, time)),
    }
}

/// A backup from before that time may cover it once it is thawed.
fn not_covered(lines: &Ancestries<'_>, time: Timestamp) -> Error {
    let catalog = lines.catalog;
    let archived = catalog.archived.iter().rfind(|id| id.time().is_some_and(|taken| taken <= time));
    let advice = match archived.and_then(|id| Some((id, catalog.backups.get(id)?))) {
        Some((id, Entry::Unusable(reason))) => format!(". Backup {id} may cover it, but {reason}"),
        _ => String::new(),
    };
    Error::NotCovered { location: catalog.location.clone(), time, covered: windows::covered(lines) + &advice }
}

fn before_last_flush(lines: &Ancestries<'_>) -> Result<Plan, Error> {
    let catalog = lines.catalog;
    let candidates = all_ancestries(lines);
    let last = |kind: fn(&Segment) -> Option<Flush>| {
        let on = |line: &Ancestry| {
            let pieces = line.pieces(&catalog.log);
            let flushes = pieces.iter().filter_map(|piece| {
                Some((kind(piece.segment).filter(|flush| flush.offset < piece.end)?, piece.segment.history))
            });
            flushes.max_by_key(|(flush, _)| flush.offset)
        };
        let found: Vec<_> = candidates.iter().filter_map(|line| Some((on(line)?, line))).collect();
        // Along one line the log gives the order, and only between lines the clock.
        let is_followed = |flush: Flush, history| {
            found.iter().any(|((later, _), line)| later.offset > flush.offset && line.holds(history, flush.offset + 1))
        };
        let last = found.iter().filter(|((flush, history), _)| !is_followed(*flush, *history));
        // Of several lines that hold it, `min_by_key` gives the first.
        last.map(|&((flush, _), line)| (flush, line)).min_by_key(|(flush, _)| Reverse(*flush))
    };
    let all = last(|segment| segment.flushes.all).map(|found| (FLUSHALL, found));
    let Some((command, (flush, line))) = all.or_else(|| Some((FLUSHDB, last(|segment| segment.flushes.db)?))) else {
        return Err(Error::NoFlush { location: catalog.location.clone(), covered: windows::covered(lines) });
    };
    let Some(base) = lines.bases(line).into_iter().rfind(|base| base.offset <= flush.offset) else {
        return Err(not_covered(lines, flush.time));
    };
    let run = SegmentRun::from(base.offset, &line.pieces(&catalog.log));
    // A gap between the flush and the end may hide a later one, but this is the last that can be undone.
    if run.end < flush.offset {
        return Err(gap(lines, &run, run.resumes.unwrap_or(flush.offset)));
    }
    let plan = Plan::replaying(catalog, line, base, &run.pieces, flush.offset);
    Ok(Plan { as_of: flush.time, before: Some(command), ..plan })
}

fn gap(lines: &Ancestries<'_>, run: &SegmentRun<'_>, resumes: LogOffset) -> Error {
    let location = lines.catalog.location.clone();
    Error::Gap { location, from: run.end, to: resumes, covered: windows::covered(lines) }
}

fn unusable(name: &str, reason: &str) -> Error {
    Error::Unusable { name: name.to_owned(), reason: reason.to_owned() }
}

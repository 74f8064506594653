//! A piece of shipped log. Its name says all that a plan needs, so a listing is the whole index:
//!
//! ```text
//! START-END-FIRST-THROUGH[-A<offset>_<time>][-D<offset>_<time>]-SHA256.aof.zst[.age]
//! OFFSET-THROUGH.idle
//! OFFSET.anew
//! ```

use std::cmp::Reverse;

use jiff::Timestamp;
use perdure_formats::aof::{HistoryId, LogOffset};

const SUFFIX: &str = ".aof.zst";
const ENCRYPTED_SUFFIX: &str = ".aof.zst.age";
const IDLE_SUFFIX: &str = ".idle";
const ANEW_SUFFIX: &str = ".anew";

/// The commands of one history from `start` up to `end`. With none, it is an idle marker: an empty object that only
/// says how long the log stood at its offset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub history: HistoryId,
    pub start: LogOffset,
    pub end: LogOffset,
    /// When its first batch was sealed.
    pub first: Timestamp,
    /// Every batch that was sealed up to this time lies before `end`.
    pub through: Timestamp,
    pub flushes: Flushes,
    pub encrypted: bool,
    /// The size and the digest are the object's, so it can be checked without a key.
    pub bytes: u64,
    pub sha256: String,
}

/// The last flush of each kind in a stretch of log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flushes {
    pub all: Option<Flush>,
    pub db: Option<Flush>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flush {
    pub time: Timestamp,
    /// Where the command starts, or the transaction that holds it.
    pub offset: LogOffset,
}

impl Flushes {
    pub(crate) fn then(self, later: Self) -> Self {
        Self { all: later.all.or(self.all), db: later.db.or(self.db) }
    }
}

impl Segment {
    pub fn idle(history: HistoryId, offset: LogOffset, through: Timestamp) -> Self {
        Self {
            history,
            start: offset,
            end: offset,
            first: through,
            through,
            flushes: Flushes::default(),
            encrypted: false,
            bytes: 0,
            sha256: String::new(),
        }
    }

    /// The marker for shipping that started again at a backup, as the log before that was gone. It tells this gap from
    /// a lost segment, and covers no time.
    pub fn anew(history: HistoryId, offset: LogOffset) -> Self {
        Self::idle(history, offset, Timestamp::UNIX_EPOCH)
    }

    pub fn is_anew(&self) -> bool {
        self.is_idle() && self.through == Timestamp::UNIX_EPOCH
    }

    pub fn is_idle(&self) -> bool {
        self.start == self.end
    }

    /// The object's name in its history's folder.
    pub fn name(&self) -> String {
        let (start, end) = (self.start.0, self.end.0);
        let (first, through) = (self.first.as_millisecond(), self.through.as_millisecond());
        if self.is_anew() {
            return format!("{start:016}{ANEW_SUFFIX}");
        }
        if self.is_idle() {
            return format!("{start:016}-{through}{IDLE_SUFFIX}");
        }
        let flush = |letter, flush: Option<Flush>| {
            flush.map_or(String::new(), |flush| format!("-{letter}{}_{}", flush.offset, flush.time.as_millisecond()))
        };
        let (all, db) = (flush('A', self.flushes.all), flush('D', self.flushes.db));
        let suffix = if self.encrypted { ENCRYPTED_SUFFIX } else { SUFFIX };
        format!("{start:016}-{end:016}-{first}-{through}{all}{db}-{}{suffix}", self.sha256)
    }

    /// `None` for any name that [`Segment::name`] does not give.
    pub(crate) fn parse(history: HistoryId, name: &str, bytes: u64) -> Option<Self> {
        let offset = |text: &str| text.parse().ok().map(LogOffset);
        let time = |text: &str| Timestamp::from_millisecond(text.parse().ok()?).ok();
        let (stem, suffix) = name.split_at(name.find('.')?);
        let segment = match (&stem.split('-').collect::<Vec<_>>()[..], suffix) {
            ([at], ANEW_SUFFIX) => Self::anew(history, offset(at)?),
            ([at, through], IDLE_SUFFIX) => Self::idle(history, offset(at)?, time(through)?),
            ([start, end, first, through, flushes @ .., sha256], _) => {
                let flush = |letter: char| {
                    let (at, when) = flushes.iter().find_map(|field| field.strip_prefix(letter))?.split_once('_')?;
                    Some(Flush { time: time(when)?, offset: offset(at)? })
                };
                Self {
                    history,
                    start: offset(start)?,
                    end: offset(end)?,
                    first: time(first)?,
                    through: time(through)?,
                    flushes: Flushes { all: flush('A'), db: flush('D') },
                    encrypted: suffix == ENCRYPTED_SUFFIX,
                    bytes,
                    sha256: (*sha256).to_owned(),
                }
            }
            _ => return None,
        };
        (segment.start <= segment.end && segment.name() == name).then_some(segment)
    }

    /// The order of a history's segments: one that covers another comes before it.
    pub(crate) fn order(&self) -> impl Ord + use<> {
        (self.start, Reverse(self.end), Reverse(self.through), self.sha256.clone())
    }
}

/// A seal's time. One beyond the calendar counts as its last day.
pub(crate) fn seal_time(time_ms: u64) -> Timestamp {
    let time = i64::try_from(time_ms).ok().and_then(|time_ms| Timestamp::from_millisecond(time_ms).ok());
    time.unwrap_or(Timestamp::MAX)
}

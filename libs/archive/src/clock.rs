//! What an archive knows of the jumps of a cache's clock.

use jiff::{SignedDuration, Timestamp};
use perdure_formats::aof::HistoryId;

/// Readings of one clock, or of the clocks of two pods, may be out of order by this much.
const JITTER: SignedDuration = SignedDuration::from_millis(100);
const LEAP_SUFFIX: &str = ".leap";

/// Whether the clock was set back between two readings.
pub fn is_set_back(earlier: Timestamp, later: Timestamp) -> bool {
    earlier.duration_since(later) > JITTER
}

/// Times that a primary's clock jumped over, going forward. Its object is empty, and named `HISTORY-FROM-TO.leap`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leap {
    pub history: HistoryId,
    pub from: Timestamp,
    pub to: Timestamp,
}

impl Leap {
    pub(crate) fn name(&self) -> String {
        format!("{}-{}-{}{LEAP_SUFFIX}", self.history, self.from.as_millisecond().max(0), self.to.as_millisecond())
    }

    pub(crate) fn parse(name: &str) -> Option<Self> {
        let time = |text: &str| Timestamp::from_millisecond(text.parse().ok()?).ok();
        let (history, times) = name.strip_suffix(LEAP_SUFFIX)?.split_once('-')?;
        let (from, to) = times.split_once('-')?;
        Some(Self { history: history.parse().ok()?, from: time(from)?, to: time(to)? })
    }
}

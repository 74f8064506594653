//! Notices the jumps of the wall clock, and keeps schedules going through them.

use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};

/// Sleeps are cut up, so that a schedule follows the wall clock through a suspend or a correction.
pub const LONGEST_SLEEP: Duration = Duration::from_secs(30);
/// By how much the clock of another pod may be ahead.
const SKEW: SignedDuration = SignedDuration::from_mins(1);
const SMALLEST_JUMP: SignedDuration = SignedDuration::from_secs(1);
/// The server reads the clock a moment before or after the sidecar.
const MARGIN: SignedDuration = SignedDuration::from_millis(100);

/// When the run after the one at `last` is due. If that lies ahead, the clock was wrong then or is now, and a run is due
/// at once: waiting for it could take as long as the clock was out.
pub fn next_run(last: Timestamp, now: Timestamp, after: impl Fn(Timestamp) -> Option<Timestamp>) -> Option<Timestamp> {
    after(last).map(|due| if last.duration_since(now) > SKEW { now } else { due })
}

pub fn time_until(time: Timestamp) -> Duration {
    Timestamp::now().duration_until(time).try_into().unwrap_or_default()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Jump {
    /// Negative if the clock was set back.
    pub by: SignedDuration,
    /// The times that it surely jumped over, going forward.
    pub skipped: Option<(Timestamp, Timestamp)>,
}

/// Compares the wall clock with the monotonic one.
pub struct Watch {
    wall: Timestamp,
    monotonic: Instant,
}

impl Watch {
    pub fn start() -> Self {
        Self { wall: Timestamp::now(), monotonic: Instant::now() }
    }

    /// The jump since the last look, if there was one.
    pub fn look(&mut self) -> Option<Jump> {
        let last = std::mem::replace(self, Self::start());
        jump(last.wall, self.monotonic.duration_since(last.monotonic).try_into().ok()?, self.wall)
    }
}

fn jump(before: Timestamp, elapsed: SignedDuration, now: Timestamp) -> Option<Jump> {
    let by = now.duration_since(before) - elapsed;
    // It may have come at any moment between the two looks.
    let (from, to) = (before.checked_add(elapsed + MARGIN).ok()?, now.checked_sub(elapsed + MARGIN).ok()?);
    (by.abs() >= SMALLEST_JUMP).then_some(Jump { by, skipped: (from < to).then_some((from, to)) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: i64) -> Timestamp {
        Timestamp::from_millisecond(ms).unwrap()
    }

    #[test]
    fn a_jump_is_what_the_monotonic_clock_does_not_explain() {
        let jump = |now| jump(at(100_000), SignedDuration::from_secs(2), at(now));
        assert_eq!(jump(102_500), None);
        assert_eq!(jump(52_000), Some(Jump { by: SignedDuration::from_secs(-50), skipped: None }));
        let skipped = Some((at(102_100), at(149_900)));
        assert_eq!(jump(152_000), Some(Jump { by: SignedDuration::from_secs(50), skipped }));
    }

    #[test]
    fn a_last_run_in_the_future_holds_up_no_schedule() {
        let hourly = |last: Timestamp| Some(last + SignedDuration::from_hours(1));
        assert_eq!(next_run(at(30_000), at(0), hourly), Some(at(3_630_000)));
        assert_eq!(next_run(at(86_400_000), at(0), hourly), Some(at(0)));
        assert_eq!(next_run(at(86_400_000), at(0), |_| None), None);
    }
}

//! When a save or a rewrite is due, as a function of how the last ones went.

use std::time::Duration;

use crate::clock::Now;
use crate::settings::Settings;

/// How the saves, or the rewrites, have gone.
#[derive(Clone, Copy, Default)]
pub struct Record {
    pub started: u64,
    pub consecutive_failures: u32,
    /// The last failure was for lack of room on the disk.
    pub lacked_room: bool,
    pub last_duration: Option<Duration>,
    /// When the last one ended, well or not.
    pub ended_at: Duration,
    /// When the last good one ended, or the server started.
    pub succeeded_at: Now,
    /// The most memory that old values took during the last one.
    pub peak_backlog: usize,
}

impl Record {
    /// Whether to try again something that writes are refused for: soon at first, then every few seconds.
    pub fn is_retry_due(&self, now: Now) -> bool {
        let pause = Duration::from_millis(100) * (1 << self.consecutive_failures.min(5));
        self.consecutive_failures == 0 || now.since(self.ended_at) >= pause
    }

    pub fn is_save_due(&self, settings: &Settings, changes: u64, now: Now) -> bool {
        if self.consecutive_failures > 0 {
            return !settings.save_points.is_empty() && self.is_retry_due(now);
        }
        let age = now.since(self.succeeded_at.monotonic);
        settings.save_points.iter().any(|point| changes >= point.changes && age >= point.after)
    }

    /// Each attempt adds an increment, so after three failures they come 1, 2, 4 ... 60 minutes apart, as in Redis.
    pub fn is_rewrite_due(&self, settings: &Settings, size: u64, base_size: u64, now: Now) -> bool {
        let pause = match self.consecutive_failures {
            0 => Duration::ZERO,
            1 | 2 => Duration::from_secs(1),
            failures => Duration::from_mins((1 << (failures - 3).min(6)).min(60)),
        };
        let growth = u128::from(size.saturating_sub(base_size)) * 100 / u128::from(base_size.max(1));
        settings.rewrite_percentage > 0
            && size > settings.rewrite_min_size
            && growth >= settings.rewrite_percentage.into()
            && now.since(self.ended_at) >= pause
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Now {
        Now { monotonic: Duration::from_secs(seconds), wall: Duration::ZERO }
    }

    #[test]
    fn a_save_point_needs_both_its_time_and_its_changes() {
        let is_due = |changes, seconds| Record::default().is_save_due(&Settings::default(), changes, at(seconds));
        assert!(is_due(100, 300) && is_due(1, 3600));
        assert!(!is_due(99, 300) && !is_due(100, 299) && !is_due(0, 100_000));
    }

    #[test]
    fn a_failed_save_is_retried_whatever_the_points_say() {
        let failed = Record { consecutive_failures: 9, ..Record::default() };
        assert!(!failed.is_save_due(&Settings::default(), 0, at(3)));
        assert!(failed.is_save_due(&Settings::default(), 0, at(4)));
    }

    #[test]
    fn failing_rewrites_back_off_to_an_hour() {
        for (failures, seconds) in [(1, 1), (3, 60), (4, 120), (8, 1920), (9, 3600), (500, 3600)] {
            let record = Record { consecutive_failures: failures, ..Record::default() };
            let is_due = |seconds| record.is_rewrite_due(&Settings::default(), 1 << 30, 1, at(seconds));
            assert!(is_due(seconds) && !is_due(seconds - 1), "{failures}");
        }
    }

    #[test]
    fn a_rewrite_needs_size_and_growth_and_a_percentage() {
        let is_due = |percentage, size: u64, base: u64| {
            let settings = Settings { rewrite_percentage: percentage, ..Settings::default() };
            Record::default().is_rewrite_due(&settings, size << 20, base << 20, at(0))
        };
        assert!(is_due(100, 200, 100));
        assert!(!is_due(100, 199, 100) && !is_due(100, 64, 1) && !is_due(0, 1000, 1));
    }
}

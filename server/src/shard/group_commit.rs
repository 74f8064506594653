//! A short wait before the next sync under `always`, for the clients that the last one has just answered.
//!
//! Without it, clients that each wait for their reply fall into two groups that take turns, and every write waits for
//! two syncs. Waiting pays if all clients can be served in the time of one sync, so that is the rate at which they must
//! come back. When they do not, the wait is tried ever more rarely.

use std::time::Duration;

const MAX_WAIT: Duration = Duration::from_millis(5);
/// The most syncs that go by without a wait, after waits that were in vain.
const MAX_SKIPS: u32 = 255;

#[derive(Default)]
pub struct GroupCommitDelay {
    wait: Option<Wait>,
    skips_left: u32,
    skips_after_miss: u32,
}

struct Wait {
    until: Duration,
    /// It ends early once this many clients wait for the log again.
    clients: usize,
    /// The answered clients still count as waiting.
    is_fresh: bool,
}

impl GroupCommitDelay {
    /// A sync that took `time` has ended. It answers some of the `waiting` clients.
    pub fn begin(&mut self, now: Duration, time: Duration, waiting: usize, answered: impl FnOnce() -> usize) {
        if self.skips_left > 0 {
            self.skips_left -= 1;
        } else if waiting > 1 {
            let longest = time.mul_f64(answered() as f64 / waiting as f64).min(MAX_WAIT);
            self.wait = (!longest.is_zero()).then(|| Wait { until: now + longest, clients: waiting, is_fresh: true });
        }
    }

    /// How much longer the next sync should wait, if at all.
    pub fn time_left(&mut self, now: Duration, waiting: usize) -> Option<Duration> {
        let wait = self.wait.as_mut()?;
        if now >= wait.until {
            self.skips_left = self.skips_after_miss;
            self.skips_after_miss = (2 * self.skips_after_miss + 1).min(MAX_SKIPS);
        } else if std::mem::take(&mut wait.is_fresh) || waiting < wait.clients {
            return Some(wait.until - now);
        } else {
            self.skips_after_miss /= 2;
        }
        self.wait = None;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn waits_in_vain_become_rare_and_a_lone_client_never_waits() {
        let mut delay = GroupCommitDelay::default();
        let mut waits = |clients: usize| {
            delay.begin(MS, 2 * MS, clients, || 1);
            let is_waiting = delay.time_left(MS, clients).is_some();
            assert_eq!(delay.time_left(2 * MS, clients - 1), None);
            is_waiting
        };
        assert!(!waits(1));
        assert_eq!((0..900).filter(|_| waits(2)).collect::<Vec<_>>(), [0, 1, 3, 7, 15, 31, 63, 127, 255, 511, 767]);
    }
}

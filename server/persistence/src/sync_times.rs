//! How long the log's syncs take.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// A sync that ended longer ago says nothing of the disk as it is now.
const RECENT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct SyncTimes(Mutex<State>);

#[derive(Default)]
struct State {
    count: u64,
    total: Duration,
    started: Option<Instant>,
    /// When the last one ended, and how long it took.
    last: Option<(Instant, Duration)>,
}

impl SyncTimes {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn begin(&self) {
        self.state().started = Some(Instant::now());
    }

    pub fn end(&self) {
        let mut state = self.state();
        let taken = state.started.take().map_or(Duration::ZERO, |started| started.elapsed());
        (state.count, state.total, state.last) = (state.count + 1, state.total + taken, Some((Instant::now(), taken)));
    }

    /// How many there were, and how long they took together.
    pub fn totals(&self) -> (u64, Duration) {
        let state = self.state();
        (state.count, state.total)
    }

    /// The time of the last one, or of the running one if that is longer already.
    pub fn latency(&self) -> Duration {
        let state = self.state();
        let last = state.last.filter(|(ended, _)| ended.elapsed() < RECENT).map(|(_, taken)| taken);
        last.max(state.started.map(|started| started.elapsed())).unwrap_or_default()
    }
}

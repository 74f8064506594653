//! Waiting for a condition, with a deadline generous enough for a loaded machine.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything that should be quick may take before a test fails.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Polls until `condition` holds. `what` completes the sentence "gave up waiting until ...".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls until `probe` yields a value.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(TIMEOUT, what, probe)
}

/// [`wait_for`] with a limit of the caller's choice.
#[track_caller]
pub fn wait_within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        let waited = started.elapsed();
        assert!(waited < limit, "gave up waiting until {what}, after {limit:?}");
        thread::sleep((waited / 10).clamp(Duration::from_millis(2), Duration::from_millis(500)));
    }
}

//! When to try an object again after the API server failed us: later each time, and not in step with the others.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const FIRST_DELAY: Duration = Duration::from_secs(2);
const MAX_DELAY: Duration = Duration::from_secs(30);
/// An object that has not failed for this long is forgotten, be it mended or deleted.
const RESET_AFTER: Duration = Duration::from_secs(120);

/// By an object's uid, with the time of its last failure.
#[derive(Default)]
pub struct Backoff(Mutex<HashMap<String, (perdure_runtime::Backoff, Instant)>>);

impl Backoff {
    /// After one more failure.
    pub fn delay(&self, uid: String, now: Instant) -> Duration {
        let mut failing = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        failing.retain(|_, (_, failed)| now < *failed + RESET_AFTER);
        let (backoff, failed) =
            failing.entry(uid).or_insert((perdure_runtime::Backoff::new(FIRST_DELAY, MAX_DELAY), now));
        *failed = now;
        backoff.pause()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_object_backs_off_by_itself_and_is_forgotten() {
        let (backoff, start) = (Backoff::default(), Instant::now());
        let is_within = |uid: &str, second, step: f64| {
            let delay = backoff.delay(uid.into(), start + Duration::from_secs(second));
            (step / 2.0..=step).contains(&delay.as_secs_f64())
        };
        for step in [2.0, 4.0, 8.0, 16.0, 30.0, 30.0] {
            assert!(is_within("a", 0, step), "{step}");
        }
        assert_ne!(backoff.delay("a".into(), start), backoff.delay("a".into(), start));
        assert!(is_within("b", 0, 2.0) && is_within("a", 120, 2.0));
    }
}

//! Pauses that double after each failure, with jitter so that pods which failed together do not try again together.

use std::time::Duration;

pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first }
    }

    /// How long to wait after one more failure: between half of the present step and all of it.
    pub fn pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = self.longest.min(pause * 2);
        pause.mul_f64(1.0 - fastrand::f64() / 2.0)
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_longest_and_start_over() {
        let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
        let is_within = |pause: Duration, step: u64| (step * 500..=step * 1000).contains(&(pause.as_millis() as u64));
        for step in [1, 2, 4, 5, 5] {
            assert!(is_within(backoff.pause(), step), "{step}");
        }
        assert_ne!(backoff.pause(), backoff.pause());
        backoff.reset();
        assert!(is_within(backoff.pause(), 1));
    }
}

//! CLIENT PAUSE.

use std::time::Duration;

/// Until when writes wait, and until when all commands do.
#[derive(Default)]
pub struct Pause {
    writes: Duration,
    all: Duration,
}

impl Pause {
    /// A pause only ever grows longer or stricter, until it is lifted.
    pub fn extend(&mut self, until: Duration, is_for_all: bool) {
        self.writes = self.writes.max(until);
        if is_for_all {
            self.all = self.all.max(until);
        }
    }

    pub fn lift(&mut self) {
        *self = Self::default();
    }

    #[inline]
    pub fn stops_writes(&self, now: Duration) -> bool {
        now < self.writes
    }

    #[inline]
    pub fn stops_all(&self, now: Duration) -> bool {
        now < self.all
    }

    /// What is paused, in the word of INFO, and for how many more milliseconds.
    pub fn describe(&self, now: Duration) -> (&'static str, u128) {
        match [self.all, self.writes].map(|until| until.saturating_sub(now).as_millis()) {
            [0, 0] => ("none", 0),
            [0, millis] => ("write", millis),
            [millis, _] => ("all", millis),
        }
    }
}

//! Time, as the server is told it.

use std::time::{Duration, Instant, SystemTime};

use perdure_store::UnixMs;

pub trait Clock: Send {
    /// Time since some start, which never goes back.
    fn monotonic(&self) -> Duration;
    /// Time since the Unix epoch, which may jump.
    fn wall(&self) -> Duration;
}

/// One reading of both clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub monotonic: Duration,
    pub wall: Duration,
}

impl Now {
    pub fn read(clock: &dyn Clock) -> Self {
        Self { monotonic: clock.monotonic(), wall: clock.wall() }
    }

    /// Moves on by the monotonic clock alone, which halves the cost of timing a command.
    #[inline]
    pub fn advance(&mut self, clock: &dyn Clock) -> Duration {
        let elapsed = clock.monotonic().saturating_sub(self.monotonic);
        self.monotonic += elapsed;
        self.wall += elapsed;
        elapsed
    }

    #[inline]
    pub fn unix_ms(self) -> UnixMs {
        (self.wall.as_secs() * 1000 + u64::from(self.wall.subsec_millis())) as UnixMs
    }

    pub fn since(self, monotonic: Duration) -> Duration {
        self.monotonic.saturating_sub(monotonic)
    }
}

pub struct SystemClock(Instant);

impl Default for SystemClock {
    fn default() -> Self {
        Self(Instant::now())
    }
}

impl Clock for SystemClock {
    fn monotonic(&self) -> Duration {
        self.0.elapsed()
    }

    fn wall(&self) -> Duration {
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
    }
}

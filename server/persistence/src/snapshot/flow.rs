//! What the keyspace's thread and the snapshot lane share: cancellation, and the pace of writing.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, thread};

use perdure_store::shared::retained_bytes;

/// Above this many bytes of old values, the bandwidth cap yields so that writers need not wait.
const PRESSURE_BYTES: usize = 1 << 20;
/// How long the lane sleeps before it looks at the flow again.
const NAP: Duration = Duration::from_millis(2);
/// How much of a pause may be made up for afterwards.
const MAX_CREDIT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Flow {
    pub is_cancelled: AtomicBool,
    /// Zero is no cap.
    pub bytes_per_second: AtomicU64,
    /// `rdb-key-save-delay`
    pub key_delay_micros: AtomicU64,
    /// Bytes that writers have handed over and that are not yet written.
    pub handed_over: AtomicUsize,
}

impl Flow {
    pub fn check(&self) -> io::Result<()> {
        if self.is_cancelled.load(Relaxed) { Err(io::Error::other("cancelled")) } else { Ok(()) }
    }

    /// The memory that old values take.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.handed_over.load(Relaxed) + retained_bytes()
    }

    /// Sleeps for the delay of this many keys, unless cancelled.
    pub fn delay(&self, keys: usize) -> io::Result<()> {
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(self.key_delay_micros.load(Relaxed) * keys as u64) {
            self.check()?;
            thread::sleep(NAP);
        }
        Ok(())
    }
}

/// Holds writing to the flow's rate.
pub struct Pacer {
    /// Bytes written ahead of the rate.
    debt: f64,
    paid_at: Instant,
}

impl Default for Pacer {
    fn default() -> Self {
        Self { debt: 0.0, paid_at: Instant::now() }
    }
}

impl Pacer {
    /// Returns when these bytes may be written.
    pub fn admit(&mut self, bytes: usize, flow: &Flow) -> io::Result<()> {
        self.debt += bytes as f64;
        loop {
            flow.check()?;
            let (rate, now) = (flow.bytes_per_second.load(Relaxed) as f64, Instant::now());
            let earned = (now - std::mem::replace(&mut self.paid_at, now)).as_secs_f64() * rate;
            self.debt = (self.debt - earned).max(-MAX_CREDIT.as_secs_f64() * rate);
            if rate == 0.0 || flow.backlog() > PRESSURE_BYTES {
                self.debt = 0.0;
            }
            if self.debt <= 0.0 {
                return Ok(());
            }
            thread::sleep(NAP);
        }
    }
}

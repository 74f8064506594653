//! How far a load has come, for INFO on another thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::Now;

#[derive(Default)]
pub struct Progress {
    started: Now,
    total: AtomicU64,
    /// The bytes of the files that are done.
    finished: AtomicU64,
    position: AtomicU64,
    used_memory: AtomicU64,
    key_delay_micros: AtomicU64,
}

impl Progress {
    pub fn new(started: Now) -> Self {
        Self { started, ..Self::default() }
    }

    pub fn started(&self) -> Now {
        self.started
    }

    /// The bytes loaded, and the bytes in all.
    pub fn bytes(&self) -> (u64, u64) {
        (self.finished.load(Relaxed) + self.position.load(Relaxed), self.total.load(Relaxed))
    }

    /// The memory that the server used which wrote the RDB data.
    pub fn used_memory(&self) -> u64 {
        self.used_memory.load(Relaxed)
    }

    /// `key-load-delay`, which may change during the load.
    pub fn set_key_delay(&self, micros: u64) {
        self.key_delay_micros.store(micros, Relaxed);
    }

    /// Call for each key or command, with its position.
    #[inline]
    pub(super) fn delay(&self, position: impl FnOnce() -> u64) {
        let micros = self.key_delay_micros.load(Relaxed);
        if micros > 0 {
            self.set_position(position());
            std::thread::sleep(std::time::Duration::from_micros(micros));
        }
    }

    pub(super) fn set_total(&self, bytes: u64) {
        self.total.store(bytes, Relaxed);
        self.finished.store(0, Relaxed);
    }

    pub(super) fn set_position(&self, position: u64) {
        self.position.store(position, Relaxed);
    }

    pub(super) fn set_used_memory(&self, bytes: u64) {
        self.used_memory.store(bytes, Relaxed);
    }

    pub(super) fn finish_file(&self, len: u64) {
        self.position.store(0, Relaxed);
        self.finished.fetch_add(len, Relaxed);
    }
}

//! Memory that deletions have let go of, and that a lane has yet to free.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use perdure_store::keyspace::Garbage;

/// For one lane, whose jobs are numbered from 1.
#[derive(Default)]
pub struct PendingFrees {
    /// So many bytes may be held until that job is done.
    marks: VecDeque<(u64, usize)>,
}

impl PendingFrees {
    pub fn add(&mut self, bytes: usize, last_job: u64, done: u64) {
        self.marks.retain(|(job, _)| *job > done);
        match self.marks.back_mut() {
            _ if bytes == 0 || last_job <= done => {}
            Some((job, held)) if *job == last_job => *held = held.saturating_add(bytes),
            _ => self.marks.push_back((last_job, bytes)),
        }
    }

    pub fn bytes(&self, done: u64) -> usize {
        self.marks.iter().filter(|(job, _)| *job > done).fold(0, |sum, (_, bytes)| sum.saturating_add(*bytes))
    }
}

/// The cleanup lane's share of it.
#[derive(Default)]
pub struct Cleanup {
    /// How many things went to the lane, and how many of them it has dropped.
    discarded: Cell<u64>,
    freed: Arc<AtomicU64>,
    pending_frees: PendingFrees,
}

impl Cleanup {
    /// Returns the job that drops it, which must go to the lane.
    pub fn discard(&self, garbage: Garbage) -> impl FnOnce() + Send + use<> {
        let freed = Arc::clone(&self.freed);
        self.discarded.set(self.discarded.get() + 1);
        move || {
            drop(garbage);
            freed.fetch_add(1, Relaxed);
        }
    }

    /// So many bytes may be held until all that was discarded so far is dropped.
    pub fn record_shed(&mut self, bytes: usize) {
        self.pending_frees.add(bytes, self.discarded.get(), self.freed.load(Relaxed));
    }

    pub fn shed_bytes(&self) -> usize {
        self.pending_frees.bytes(self.freed.load(Relaxed))
    }

    pub fn counts(&self) -> (u64, u64) {
        let freed = self.freed.load(Relaxed);
        (self.discarded.get() - freed, freed)
    }
}

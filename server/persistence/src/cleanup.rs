//! Memory that a lane has yet to free: what deletions have let go of, old values, and the unwritten log.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use perdure_store::keyspace::Keyspace;

use super::Persistence;
use crate::clock::Now;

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

impl Persistence {
    /// About the most deleted data that the snapshot and the cleanup lane have yet to free.
    pub fn shed_bytes(&self, keyspace: &Keyspace) -> usize {
        let saving = self.running.as_ref().map(|running| running.snapshot.shed_bytes());
        let new = if saving.is_some() || keyspace.has_garbage() { keyspace.shed_bytes() } else { 0 };
        new.saturating_add(saving.unwrap_or(0)).saturating_add(self.pending_frees.bytes(self.freed.load(Relaxed)))
    }

    pub(super) fn hand_out_garbage(&mut self, keyspace: &mut Keyspace) {
        let (bytes, garbage) = (keyspace.take_shed_bytes(), keyspace.take_garbage());
        if let Some(running) = self.running.as_mut().filter(|_| bytes > 0) {
            running.snapshot.record_shed(bytes, keyspace);
        }
        if !garbage.is_empty() {
            garbage.into_iter().for_each(|garbage| self.discard(garbage));
            self.pending_frees.add(bytes, self.discarded.get(), self.freed.load(Relaxed));
        }
    }

    /// Lifts the cap on a rewrite for a moment.
    pub fn hurry(&mut self, now: Now) {
        self.hurried_until = now.monotonic + Duration::from_millis(100);
    }

    /// The effects in memory that the log lane will write and then free.
    pub fn unwritten_bytes(&self, keyspace: &Keyspace) -> usize {
        if self.log.failure().is_some() { 0 } else { keyspace.journal().len() + self.log.unwritten() as usize }
    }

    /// Those that writers have replaced, and that the snapshot has yet to write.
    pub fn old_values(&self, keyspace: &Keyspace) -> usize {
        self.running.as_ref().map_or(0, |running| running.snapshot.backlog(keyspace))
    }
}

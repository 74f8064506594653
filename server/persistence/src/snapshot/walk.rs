//! A running snapshot as the keyspace's thread sees it: walking in short slices, and feeding the snapshot lane.
//!
//! Memory is bounded on both paths. The walk runs at most a few batches ahead of the disk. Writers, who hand over the
//! old values that they replace, wait when too many of those are unwritten.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use perdure_store::keyspace::Keyspace;
use perdure_store::save::Writer;
use perdure_store::shared::copied_bytes;

use super::file::{Destination, Plan, SnapshotFile};
use super::flow::Flow;
use crate::cleanup::PendingFrees;
use crate::lanes::{Lane, Lanes};
use crate::manifest::{AfterBase, Failure};

/// The size of one slice of the walk.
#[derive(Clone, Copy)]
pub struct Stride {
    /// The walk returns to the clients after this many slots: some tens of microseconds.
    pub slots: usize,
    /// A batch goes to the lane at this weight.
    pub batch_bytes: usize,
}

impl Default for Stride {
    fn default() -> Self {
        Self { slots: 4096, batch_bytes: 256 << 10 }
    }
}

const MAX_BATCHES_AHEAD: usize = 4;
/// Writers wait while old values take this much memory.
const MAX_BACKLOG_BYTES: usize = 4 << 20;

/// Once writers have copied this much of shared chunks, they wait for the next round, so that readers get a turn.
const MAX_COPIED_IN_A_ROUND: usize = 128 << 10;

pub enum SnapshotReport {
    Wrote { keys: usize, result: Result<(), Failure> },
    Finished(Result<u64, Failure>),
    Removed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Walking,
    Finishing,
    /// Given up; the lane has yet to be told.
    Abandoned,
    Removing,
    Over,
}

pub struct Snapshot {
    file: Arc<Mutex<SnapshotFile>>,
    flow: Arc<Flow>,
    stride: Stride,
    phase: Phase,
    needs_after_base: bool,
    after_base: Option<AfterBase>,
    batches_ahead: usize,
    batches_written: u64,
    pending_frees: PendingFrees,
    keys_written: usize,
    copied_before_round: usize,
}

impl Snapshot {
    /// Cuts the keyspace here.
    pub fn begin(keyspace: &mut Keyspace, plan: Plan, writer: Writer, stride: Stride) -> Self {
        keyspace.begin_snapshot();
        Self {
            flow: Arc::clone(&plan.flow),
            needs_after_base: matches!(plan.destination, Destination::Base { .. }),
            file: Arc::new(Mutex::new(SnapshotFile::new(plan, writer))),
            stride,
            phase: Phase::Walking,
            after_base: None,
            batches_ahead: 0,
            batches_written: 0,
            pending_frees: PendingFrees::default(),
            keys_written: 0,
            copied_before_round: copied_bytes(),
        }
    }

    pub fn keys_written(&self) -> usize {
        self.keys_written
    }

    pub fn set_after_base(&mut self, after_base: AfterBase) {
        self.after_base = Some(after_base);
    }

    pub fn set_pace(&self, bytes_per_second: u64, key_delay_micros: u64) {
        self.flow.key_delay_micros.store(key_delay_micros, Relaxed);
        self.flow.bytes_per_second.store(bytes_per_second, Relaxed);
    }

    /// This much was deleted, which any batch so far may share.
    pub fn record_shed(&mut self, bytes: usize, keyspace: &Keyspace) {
        let unwritten = self.batches_ahead + usize::from(!keyspace.pending_batch().is_empty());
        self.pending_frees.add(bytes, self.batches_written + unwritten as u64, self.batches_written);
    }

    pub fn shed_bytes(&self) -> usize {
        self.pending_frees.bytes(self.batches_written)
    }

    /// The memory that old values take.
    #[inline]
    pub fn backlog(&self, keyspace: &Keyspace) -> usize {
        self.flow.backlog() + keyspace.pending_batch().handed_over()
    }

    /// The old values, and at most what the walk has put out.
    pub fn buffered_bytes(&self, keyspace: &Keyspace) -> usize {
        self.backlog(keyspace)
            + keyspace.pending_batch().weight()
            + (self.batches_ahead + 1) * 2 * self.stride.batch_bytes
    }

    #[inline]
    pub fn is_backed_up(&self, keyspace: &Keyspace) -> bool {
        self.backlog(keyspace) > MAX_BACKLOG_BYTES
            || copied_bytes().wrapping_sub(self.copied_before_round) > MAX_COPIED_IN_A_ROUND
    }

    /// Whether [`Snapshot::drive`] has something to do right now.
    pub fn has_work(&self, keyspace: &Keyspace) -> bool {
        keyspace.is_snapshot_running() && (self.phase != Phase::Walking || self.batches_ahead < MAX_BATCHES_AHEAD)
    }

    /// Whether the next snapshot may begin.
    pub fn is_over(&self, keyspace: &Keyspace) -> bool {
        self.phase == Phase::Over && !keyspace.is_snapshot_running()
    }

    pub fn abandon(&mut self, keyspace: &mut Keyspace) {
        if matches!(self.phase, Phase::Walking | Phase::Finishing) {
            self.phase = Phase::Abandoned;
            self.flow.is_cancelled.store(true, Relaxed);
            keyspace.abandon_snapshot();
        }
    }

    pub fn drive(&mut self, keyspace: &mut Keyspace, lanes: &impl Lanes<SnapshotReport>) {
        self.copied_before_round = copied_bytes();
        if self.has_work(keyspace) {
            keyspace.advance_snapshot(self.stride.slots, self.stride.batch_bytes);
        }
        match self.phase {
            Phase::Walking => self.feed(keyspace, lanes),
            Phase::Abandoned => {
                self.phase = Phase::Removing;
                self.submit(lanes, |file| {
                    file.remove();
                    SnapshotReport::Removed
                });
            }
            Phase::Finishing | Phase::Removing | Phase::Over => {}
        }
    }

    fn feed(&mut self, keyspace: &mut Keyspace, lanes: &impl Lanes<SnapshotReport>) {
        let (is_walked, pending) = (!keyspace.is_snapshot_running(), keyspace.pending_batch());
        if pending.weight() >= self.stride.batch_bytes || is_walked && !pending.is_empty() {
            let (batch, flow) = (keyspace.take_batch(), Arc::clone(&self.flow));
            let (keys, handed_over) = (batch.len(), batch.handed_over());
            flow.handed_over.fetch_add(handed_over, Relaxed);
            self.batches_ahead += 1;
            self.submit(lanes, move |file| {
                let result = file.write(batch).map_err(Failure::from);
                flow.handed_over.fetch_sub(handed_over, Relaxed);
                SnapshotReport::Wrote { keys, result }
            });
        }
        if is_walked && (self.after_base.is_some() || !self.needs_after_base) {
            self.phase = Phase::Finishing;
            let after_base = self.after_base;
            self.submit(lanes, move |file| SnapshotReport::Finished(file.finish(after_base)));
        }
    }

    fn submit(
        &self,
        lanes: &impl Lanes<SnapshotReport>,
        work: impl FnOnce(&mut SnapshotFile) -> SnapshotReport + Send + 'static,
    ) {
        let file = Arc::clone(&self.file);
        lanes.run(Lane::Snapshot, move || work(&mut file.lock().unwrap_or_else(PoisonError::into_inner)));
    }

    /// Returns the snapshot's result once there is one: the file's size, or the first failure.
    ///
    /// A snapshot that was abandoned too late to stop it still has a result.
    pub fn report(&mut self, report: SnapshotReport, keyspace: &mut Keyspace) -> Option<Result<u64, Failure>> {
        match report {
            SnapshotReport::Wrote { keys, result } => {
                (self.batches_ahead, self.batches_written) = (self.batches_ahead - 1, self.batches_written + 1);
                self.keys_written += keys;
                let failure = result.err()?;
                self.abandon(keyspace);
                Some(Err(failure))
            }
            SnapshotReport::Finished(result) => {
                if result.is_err() {
                    self.abandon(keyspace);
                } else if self.phase == Phase::Finishing {
                    self.phase = Phase::Over;
                }
                Some(result)
            }
            SnapshotReport::Removed => {
                self.phase = Phase::Over;
                None
            }
        }
    }
}

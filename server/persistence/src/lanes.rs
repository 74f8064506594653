//! The lanes on which slow work runs, away from the thread that owns the keyspace.

/// Jobs of one lane run in order; lanes run side by side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Appends to the log, and changes its manifest.
    Log,
    /// Syncs the log while appends go on.
    Sync,
    /// Writes a snapshot, or loads the data set.
    Snapshot,
    /// Drops large values, and removes old files.
    Cleanup,
    /// Reads the log and snapshots back for replicas.
    Feed,
}

impl Lane {
    pub const ALL: [Self; 5] = [Self::Log, Self::Sync, Self::Snapshot, Self::Cleanup, Self::Feed];
}

/// Takes jobs that end in an `R`, so that a part needs to know no report but its own.
pub trait Lanes<R> {
    fn run(&self, lane: Lane, job: impl FnOnce() -> R + Send + 'static);

    /// Runs a job that is nearly always quick on the calling thread, or else on the lane, which must be idle.
    fn try_run_here(&self, lane: Lane, job: impl FnOnce() -> R + Send + 'static) -> Option<R>;
}

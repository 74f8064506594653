//! The lanes on which slow work runs, away from the thread that owns the keyspace.

use std::io;
use std::sync::{Arc, mpsc};

use crate::persistence::Report;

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
}

impl Lane {
    pub const ALL: [Self; 4] = [Self::Log, Self::Sync, Self::Snapshot, Self::Cleanup];
}

pub type Job = Box<dyn FnOnce() -> Option<Report> + Send>;

/// Runs jobs. Their reports must come back through [`crate::engine::Engine::report`], those of a lane in order.
pub trait Workers {
    fn submit(&self, lane: Lane, job: Job);
}

/// A thread for each lane.
pub struct Threads {
    lanes: Vec<mpsc::Sender<Job>>,
}

impl Threads {
    /// `wake` is called after each report is sent.
    pub fn start(reports: &mpsc::Sender<Report>, wake: impl Fn() + Send + Sync + 'static) -> io::Result<Self> {
        let wake = Arc::new(wake);
        let start_lane = |lane: Lane| {
            let (sender, jobs) = mpsc::channel::<Job>();
            let (reports, wake) = (reports.clone(), Arc::clone(&wake));
            std::thread::Builder::new().name(format!("{lane:?}").to_lowercase()).spawn(move || {
                for report in jobs.into_iter().filter_map(|job| job()) {
                    if reports.send(report).is_ok() {
                        wake();
                    }
                }
            })?;
            Ok(sender)
        };
        Ok(Self { lanes: Lane::ALL.into_iter().map(start_lane).collect::<io::Result<_>>()? })
    }
}

impl Workers for Threads {
    fn submit(&self, lane: Lane, job: Job) {
        self.lanes[lane as usize].send(job).expect("a lane's thread lives as long as the process");
    }
}

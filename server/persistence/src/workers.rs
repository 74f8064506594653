//! Running the jobs of the lanes, and bringing their reports back.

use std::cell::Cell;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use crate::install::Installed;
pub use crate::lanes::Lane;
use crate::lanes::Lanes;
use crate::log::LogReport;
use crate::readers::Piece;
use crate::recovery::{Loaded, RecoveryError};
use crate::snapshot::SnapshotReport;
use crate::space::Measurement;

/// What a job has done.
pub enum Report {
    Log(LogReport),
    Snapshot(SnapshotReport),
    Loaded(Box<Result<Loaded, RecoveryError>>),
    Piece(Piece),
    Installed(Installed),
    Space(Measurement),
}

pub type Job = Box<dyn FnOnce() -> Option<Report> + Send>;

/// Runs jobs. Their reports must come back to the keyspace's thread, those of a lane in order.
pub trait Workers {
    fn submit(&self, lane: Lane, job: Job);

    /// Runs a job that is nearly always quick on the calling thread, or else submits it. The lane must be idle.
    fn try_here(&self, lane: Lane, job: Job) -> Option<Report> {
        self.submit(lane, job);
        None
    }
}

/// Lets workers take the jobs that end in the content of each of these variants of [`Report`].
macro_rules! reports {
    ($($variant:ident($content:ty)),*) => {$(
        impl Lanes<$content> for Box<dyn Workers> {
            fn run(&self, lane: Lane, job: impl FnOnce() -> $content + Send + 'static) {
                self.submit(lane, Box::new(move || Some(Report::$variant(job()))));
            }

            fn try_run_here(&self, lane: Lane, job: impl FnOnce() -> $content + Send + 'static) -> Option<$content> {
                let report = self.try_here(lane, Box::new(move || Some(Report::$variant(job()))))?;
                if let Report::$variant(content) = report { Some(content) } else { None }
            }
        }
    )*};
}

reports!(Log(LogReport), Snapshot(SnapshotReport), Space(Measurement));

/// A job that took this long on the calling thread held up the clients ...
const SLOW: Duration = Duration::from_millis(10);
/// ... so for this long, none is run there.
const WARY: Duration = Duration::from_secs(1);
/// The snapshot lane yields to the clients when cores are few.
const SNAPSHOT_NICENESS: i32 = 5;

/// A thread for each lane.
pub struct Threads {
    lanes: Vec<mpsc::Sender<Job>>,
    wary_until: Cell<Instant>,
}

impl Threads {
    /// `wake` is called after each report is sent.
    pub fn start(reports: &mpsc::Sender<Report>, wake: impl Fn() + Send + Sync + 'static) -> io::Result<Self> {
        let wake = Arc::new(wake);
        let start_lane = |lane: Lane| {
            let (sender, jobs) = mpsc::channel::<Job>();
            let (reports, wake) = (reports.clone(), Arc::clone(&wake));
            let mut thread = std::thread::Builder::new().name(format!("{lane:?}").to_lowercase());
            if lane == Lane::Snapshot {
                // A log that is loaded may have scripts.
                thread = thread.stack_size(perdure_scripting::STACK_BYTES);
            }
            thread.spawn(move || {
                if lane == Lane::Snapshot {
                    // On Linux this concerns the calling thread alone.
                    let _ = rustix::process::nice(SNAPSHOT_NICENESS);
                }
                for report in jobs.into_iter().filter_map(|job| job()) {
                    if reports.send(report).is_ok() {
                        wake();
                    }
                }
            })?;
            Ok(sender)
        };
        Ok(Self {
            lanes: Lane::ALL.into_iter().map(start_lane).collect::<io::Result<_>>()?,
            wary_until: Cell::new(Instant::now()),
        })
    }
}

impl Workers for Threads {
    fn submit(&self, lane: Lane, job: Job) {
        self.lanes[lane as usize].send(job).expect("a lane's thread lives as long as the process");
    }

    /// Waking a thread, and being woken by it, costs several times as much as a write to the page cache.
    fn try_here(&self, lane: Lane, job: Job) -> Option<Report> {
        let started = Instant::now();
        if started < self.wary_until.get() {
            self.submit(lane, job);
            return None;
        }
        let report = job();
        let elapsed = started.elapsed();
        if elapsed > SLOW {
            self.wary_until.set(started + elapsed + WARY.max(elapsed * 100));
        }
        report
    }
}

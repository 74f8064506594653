//! The verdict of a start with default settings, for `perdure check`.

use std::sync::Arc;

use perdure_persistence::clock::{Now, SystemClock};
use perdure_persistence::recovery::{self, Acceptance, MemoryBound, Progress, RecoveryError, Request, Source, Subject};

use crate::config::Config;
use crate::{commands, memory};

/// Loads the files in at most about `memory_bytes`, and changes none.
pub fn verdict(subject: &Subject, memory_bytes: Option<u64>) -> Result<Acceptance, RecoveryError> {
    let config = Config::default();
    let request = Request {
        source: Source::Startup,
        settings: config.persistence,
        databases: config.databases,
        limits: config.limits,
        room: MemoryBound::for_more(memory_bytes, memory::memory_left()),
        find_command: commands::find_row,
        progress: Arc::new(Progress::new(Now::read(&SystemClock::default()))),
    };
    recovery::verdict(subject, request)
}

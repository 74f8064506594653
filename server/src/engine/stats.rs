//! The counters that INFO shows.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use perdure_store::allocator::used_bytes;
use perdure_store::error::Error;

use super::latency::Histogram;
use crate::commands::{self, Registered};
use perdure_persistence::clock::Now;

/// Rates are taken over this many ticks.
const SAMPLES: usize = 16;
/// Scripts can make up error prefixes without end.
const MAX_ERROR_KINDS: usize = 128;

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub time: Duration,
    pub rejected: u64,
    pub failed: u64,
    pub times: Histogram,
}

#[derive(Default)]
pub struct Stats {
    pub started: Now,
    pub tracks_latency: bool,
    pub startup_memory: usize,
    pub peak_memory: usize,
    pub connections: u64,
    pub rejected_connections: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub commands: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub threaded_reads: u64,
    pub threaded_writes: u64,
    pub query_limit_disconnections: u64,
    pub output_limit_disconnections: u64,
    pub evicted_clients: u64,
    /// What the cleanup lane had dropped when the counters were last reset.
    pub freed_before: u64,
    pub error_replies: u64,
    /// Rounds of the event loop.
    pub steps: u64,
    /// By prefix.
    pub errors: BTreeMap<String, u64>,
    /// By the row's id.
    by_command: Vec<CommandStats>,
    /// A time, with the commands, bytes received and bytes sent until then.
    samples: VecDeque<(Duration, [u64; 3])>,
}

impl Stats {
    pub(super) fn new(started: Now) -> Self {
        let by_command = vec![CommandStats::default(); commands::rows().count()];
        Self { started, startup_memory: used_bytes(), by_command, ..Self::default() }
    }

    pub(super) fn reset(&mut self) {
        *self = Self {
            startup_memory: self.startup_memory,
            tracks_latency: self.tracks_latency,
            ..Self::new(self.started)
        };
    }

    pub fn of(&self, row: &Registered) -> &CommandStats {
        &self.by_command[row.id]
    }

    #[inline]
    pub(super) fn count_call(&mut self, row: &Registered, error: Option<&Error>) {
        self.commands += 1;
        self.by_command[row.id].calls += 1;
        if let Some(error) = error {
            self.by_command[row.id].failed += 1;
            self.count_error(error.text());
        }
    }

    #[inline]
    pub(super) fn count_time(&mut self, row: &Registered, time: Duration) {
        self.by_command[row.id].time += time;
        if self.tracks_latency {
            self.by_command[row.id].times.add(time);
        }
    }

    pub(super) fn count_rejection(&mut self, row: Option<&Registered>, error: &str) {
        row.into_iter().for_each(|row| self.by_command[row.id].rejected += 1);
        self.count_error(error);
    }

    pub(super) fn uncount_error(&mut self, error: &str) {
        self.error_replies = self.error_replies.saturating_sub(1);
        let count = self.errors.get_mut(error.split(' ').next().unwrap_or_default());
        count.into_iter().for_each(|count| *count = count.saturating_sub(1));
    }

    fn count_error(&mut self, error: &str) {
        self.error_replies += 1;
        let prefix = error.split(' ').next().unwrap_or_default();
        let has_room = self.errors.len() < MAX_ERROR_KINDS || self.errors.contains_key(prefix);
        *self.errors.entry(if has_room { prefix } else { "ERRORSTATS_OVERFLOW" }.to_owned()).or_default() += 1;
    }

    pub(super) fn sample(&mut self, now: Now) {
        self.peak_memory = self.peak_memory.max(used_bytes());
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((now.monotonic, [self.commands, self.bytes_received, self.bytes_sent]));
    }

    /// Commands, bytes received and bytes sent in a second, lately.
    pub fn rates(&self) -> [f64; 3] {
        let Some(((from, first), (to, last))) = self.samples.front().zip(self.samples.back()) else { return [0.0; 3] };
        std::array::from_fn(|index| (last[index] - first[index]) as f64 / (*to - *from).as_secs_f64().max(0.001))
    }
}

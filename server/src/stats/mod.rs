//! What is counted of commands, for INFO, SLOWLOG and LATENCY.

mod command_log;
mod latency;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

pub use command_log::{CommandLog, CommandLogKind};
use latency::{Histogram, Spikes};
use perdure_persistence::clock::Now;
use perdure_store::allocator::used_bytes;
use perdure_store::command::{Flags, Spec};
use perdure_store::context::Args;
use perdure_store::error::Error;

use crate::clients::{Client, Traffic};
use crate::config::Config;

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

/// What CONFIG RESETSTAT sets back.
#[derive(Default)]
pub struct Totals {
    pub commands: u64,
    pub error_replies: u64,
    /// By prefix.
    pub errors: BTreeMap<String, u64>,
    /// Rounds of the event loop.
    pub steps: u64,
    pub peak_memory: usize,
    /// What the cleanup lane had dropped before.
    pub freed_before: u64,
}

/// A command that has run.
pub struct Finished<'a> {
    pub id: usize,
    pub spec: &'a Spec,
    pub args: Args<'a>,
    pub reply_bytes: usize,
    pub time: Duration,
}

pub struct Stats {
    config: Rc<Config>,
    started: Now,
    startup_memory: usize,
    totals: Totals,
    /// By the id of the command's entry.
    by_command: Vec<CommandStats>,
    /// A time, with the commands, bytes received and bytes sent until then.
    samples: VecDeque<(Duration, [u64; 3])>,
    logs: [CommandLog; 3],
    spikes: Spikes,
}

fn prefix(error: &str) -> &str {
    error.split(' ').next().unwrap_or_default()
}

impl Stats {
    pub fn new(config: Rc<Config>, command_count: usize, started: Now) -> Self {
        Self {
            config,
            started,
            by_command: vec![CommandStats::default(); command_count],
            startup_memory: used_bytes(),
            totals: Totals::default(),
            samples: VecDeque::new(),
            logs: Default::default(),
            spikes: Spikes::default(),
        }
    }

    pub fn configure(&mut self, config: Rc<Config>) {
        self.config = config;
    }

    pub fn reset(&mut self, freed_before: u64) {
        self.totals = Totals { freed_before, ..Totals::default() };
        self.by_command.fill(CommandStats::default());
        self.samples.clear();
    }

    pub fn started(&self) -> Now {
        self.started
    }

    pub fn startup_memory(&self) -> usize {
        self.startup_memory
    }

    #[inline]
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    pub fn of(&self, id: usize) -> &CommandStats {
        &self.by_command[id]
    }

    pub fn log(&mut self, kind: CommandLogKind) -> &mut CommandLog {
        &mut self.logs[kind as usize]
    }

    pub fn spikes(&mut self) -> &mut Spikes {
        &mut self.spikes
    }

    pub fn count_step(&mut self) {
        self.totals.steps += 1;
    }

    #[inline]
    pub fn count_call(&mut self, id: usize, error: Option<&Error>) {
        self.totals.commands += 1;
        self.by_command[id].calls += 1;
        if let Some(error) = error {
            self.by_command[id].failed += 1;
            self.count_error(error.text());
        }
    }

    pub fn count_rejection(&mut self, id: Option<usize>, error: &str) {
        if let Some(id) = id {
            self.by_command[id].rejected += 1;
        }
        self.count_error(error);
    }

    pub fn uncount_error(&mut self, error: &str) {
        self.totals.error_replies = self.totals.error_replies.saturating_sub(1);
        if let Some(count) = self.totals.errors.get_mut(prefix(error)) {
            *count = count.saturating_sub(1);
        }
    }

    fn count_error(&mut self, error: &str) {
        self.totals.error_replies += 1;
        let (errors, prefix) = (&mut self.totals.errors, prefix(error));
        let has_room = errors.len() < MAX_ERROR_KINDS || errors.contains_key(prefix);
        *errors.entry(if has_room { prefix } else { "ERRORSTATS_OVERFLOW" }.to_owned()).or_default() += 1;
    }

    /// Records how long a command took, and logs it if it was slow or large.
    #[inline]
    pub fn record(&mut self, client: &Client, finished: Finished, now: Now) {
        let (Finished { id, spec, args, reply_bytes, time }, settings) = (finished, &self.config.observing);
        self.by_command[id].time += time;
        if settings.tracks_latency {
            self.by_command[id].times.add(time);
        }
        let micros = time.as_secs() * 1_000_000 + u64::from(time.subsec_micros());
        // As it is on the wire: a line with a length before the whole, and before each argument.
        let line = |len: usize| u64::from(len.max(1).ilog10()) + 4;
        let request = line(args.len()) + args.iter().map(|arg| line(arg.len()) + arg.len() as u64 + 2).sum::<u64>();
        for (kind, amount) in [micros, request, reply_bytes as u64].into_iter().enumerate() {
            // A negative threshold, which means off, becomes one that nothing reaches.
            if amount >= settings.command_logs[kind].threshold as u64 && !spec.flags.contains(Flags::SKIP_SLOWLOG) {
                self.logs[kind].add(client, &spec.redact(args), amount, settings.command_logs[kind].max_len, now);
            }
        }
        self.record_latency(if spec.flags.contains(Flags::FAST) { "fast-command" } else { "command" }, time, now);
    }

    #[inline]
    pub fn record_latency(&mut self, event: &'static str, time: Duration, now: Now) {
        let threshold = self.config.observing.latency_threshold_ms;
        if threshold > 0 && time.as_millis() as u64 >= threshold {
            self.spikes.add(event, now.wall.as_secs(), time.as_millis() as u64);
        }
    }

    pub fn sample(&mut self, traffic: Traffic, now: Now) {
        self.totals.peak_memory = self.totals.peak_memory.max(used_bytes());
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((now.monotonic, [self.totals.commands, traffic.bytes_received, traffic.bytes_sent]));
    }

    /// Commands, bytes received and bytes sent in a second, lately.
    pub fn rates(&self) -> [f64; 3] {
        let Some(((from, first), (to, last))) = self.samples.front().zip(self.samples.back()) else { return [0.0; 3] };
        std::array::from_fn(|index| (last[index] - first[index]) as f64 / (*to - *from).as_secs_f64().max(0.001))
    }
}

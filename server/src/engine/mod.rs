//! The server without its sockets: clients' bytes go in, replies come out, and persistence says when they may.
//!
//! A driver calls [`Engine::received`] and [`Engine::report`] as things arrive, then [`Engine::step`], and then sends
//! what the clients from [`Engine::next_to_attend`] have.

mod access;
mod admission;
mod buffers;
mod changes;
mod client;
mod compaction;
mod connections;
mod dispatch;
mod durability;
mod gathering;
mod housekeeping;
mod input;
mod intake;
mod latency;
mod lifecycle;
mod memory;
mod observers;
mod output;
mod prefixes;
mod pubsub;
mod readers;
mod replication;
mod scripts;
mod stats;
mod tracking;
mod transaction;
mod waiting;
mod weighing;

use std::cell::LazyCell;
use std::collections::VecDeque;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use access::{load_users, read_acl_file};
use admission::Pause;
pub use client::{Client, Clients, Life, Peer, Replies, Slot};
use durability::Unsynced;
use latency::Spikes;
use lifecycle::Phase;
pub use lifecycle::{Reload, Shutdown, Signal};
use memory::{Budget, Room};
use observers::CommandLog;
pub use observers::Excess;
use perdure_acl::Acl;
use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_scripting::Scripting;
use perdure_store::Random;
use perdure_store::keyspace::{self, Database, Keyspace, Victim};
use pubsub::Subscribers;
pub use pubsub::Topic;
use replication::Replication;
pub use replication::{Agreement, Ask, Credentials, Dial, DialProgress, Failover, Greeting, Part, Quorum, Snapshot};
use scripts::RunningScript;
pub use stats::Stats;
use tracking::Caches;
pub use tracking::{Mode, Tracking};
pub use transaction::{Transaction, Watches};
pub use waiting::Waiters;

use crate::config::Config;
use crate::gauge::Gauge;
use perdure_persistence::clock::{Clock, Now};
use perdure_persistence::disk::{Disk, Lock};
use perdure_persistence::workers::Workers;
use perdure_persistence::{PersistContext, Persistence, Report, Stride};

/// All that the engine needs from outside.
pub struct Surroundings {
    pub disk: Arc<dyn Disk>,
    pub workers: Box<dyn Workers>,
    pub clock: Box<dyn Clock>,
    /// Without one, there is no memory limit.
    pub gauge: Option<Rc<dyn Gauge>>,
    /// Random bytes, for the ids of this run and for random choices.
    pub seed: [u8; 48],
    pub stride: Stride,
}

/// Whoever moves the clients' bytes.
pub trait Driver {
    /// Called now and then from inside a script that has run too long: receive and send once, without waiting.
    fn serve_others(&self, engine: &mut Engine);

    /// Listens as the new settings say. If that fails, it listens as before.
    fn listen_anew(&self, old: &Config, new: &Config) -> Result<(), String>;

    /// Listens on this port too, in place of the last one given here. Zero is none.
    fn listen_as_primary(&self, _config: &Config, _port: u16) -> Result<(), String> {
        Err("this driver has no primary-port".into())
    }

    /// Carries out the order on another thread, and gives the result to [`Engine::dialled`].
    fn dial(&self, _order: Dial) {}
}

/// The unit that is executing: a command, or a transaction.
#[derive(Default)]
struct Unit {
    /// Its reply may leave once the log is released up to here.
    needs: LogOffset,
    /// Commands run inside another, so none may wait or cut a snapshot.
    is_nested: bool,
    /// How it stood with `maxmemory` when the unit began.
    room: Room,
}

pub struct Engine {
    config: Config,
    keyspace: Keyspace,
    persistence: Persistence,
    replication: Replication,
    clients: Clients,
    watches: Watches,
    waiters: Waiters,
    subscribers: Subscribers,
    caches: Caches,
    monitors: Vec<Slot>,
    acl: Acl,
    acl_log: perdure_acl::Log,
    /// Made on first use, since its interpreters cost more than all the rest of a start.
    scripting: LazyCell<Scripting>,
    script: Option<RunningScript>,
    /// It came while a script was running.
    pending_signal: Option<Signal>,
    driver: Option<Rc<dyn Driver>>,
    stats: Stats,
    command_logs: [CommandLog; 3],
    spikes: Spikes,
    pause: Pause,
    budget: Budget,
    phase: Phase,
    unit: Unit,
    unsynced: Unsynced,
    /// Clients with replies that wait for the log.
    holding: Vec<Slot>,
    /// Clients whose sockets need looking at.
    attended: VecDeque<Slot>,
    gathering: gathering::Gathering,
    housekeeping: housekeeping::Schedule,
    compactor: compaction::Compactor,
    clock: Box<dyn Clock>,
    now: Now,
    random: Random,
    run_id: HistoryId,
    lock: Lock,
}

fn lock_directory(disk: &dyn Disk, dir: &Path) -> Result<Lock, String> {
    disk.lock(dir).map_err(|error| match error.kind() {
        std::io::ErrorKind::WouldBlock => {
            format!(
                "the data directory {} is in use by another process: stop that one, or set another `dir`",
                dir.display()
            )
        }
        _ => format!("cannot lock the data directory {}: {error}", dir.display()),
    })
}

impl Engine {
    /// Takes the data directory for this process. Nothing is read until [`Engine::start`].
    pub fn new(config: Config, surroundings: Surroundings) -> Result<Self, String> {
        let Surroundings { disk, workers, clock, gauge, seed, stride } = surroundings;
        let lock = lock_directory(&*disk, &config.persistence.dir)?;
        let id = |start: usize| HistoryId(std::array::from_fn(|index| seed[start + index]));
        let (mut keyspace, now) = (Keyspace::new(config.databases), Now::read(&*clock));
        let turn = PersistContext { keyspace: &mut keyspace, settings: &config.persistence, now };
        let mut engine = Self {
            subscribers: Subscribers::default(),
            caches: Caches::default(),
            monitors: Vec::new(),
            acl: access::load_users(&config)?,
            acl_log: perdure_acl::Log::default(),
            scripting: LazyCell::new(scripts::new_scripting),
            script: None,
            pending_signal: None,
            driver: None,
            command_logs: Default::default(),
            spikes: Spikes::default(),
            pause: Pause::default(),
            budget: Budget::new(gauge),
            gathering: Default::default(),
            compactor: Default::default(),
            persistence: Persistence::new(
                perdure_persistence::Environment { disk, workers, stride, trim_heap: crate::heap::trim },
                id(0),
                turn,
            ),
            replication: Replication::default(),
            config,
            keyspace,
            clients: Clients::default(),
            watches: Watches::default(),
            waiters: Waiters::default(),
            stats: Stats::new(now),
            phase: Phase::Serving,
            unit: Unit::default(),
            unsynced: Unsynced::default(),
            holding: Vec::new(),
            attended: VecDeque::new(),
            housekeeping: housekeeping::Schedule::default(),
            clock,
            now,
            random: Random::with_seed(u64::from_le_bytes(std::array::from_fn(|index| seed[40 + index]))),
            run_id: id(20),
            lock,
        };
        engine.apply_settings();
        Ok(engine)
    }

    pub fn set_driver(&mut self, driver: Rc<dyn Driver>) {
        self.driver = Some(driver);
    }

    /// Takes in what a lane has done.
    pub fn report(&mut self, report: Report) {
        self.now.advance(&*self.clock);
        let (persistence, mut turn) = self.persist();
        match report {
            Report::Log(report) => {
                let durable = persistence.durable();
                persistence.log_report(report, &mut turn);
                if persistence.durable() > durable {
                    self.begin_gathering();
                }
            }
            Report::Snapshot(report) => persistence.snapshot_report(report, turn),
            Report::Loaded(result) => self.finish_loading(*result),
            Report::Installed(installed) => self.finish_installing(installed),
            Report::Space(measurement) => persistence.space_report(measurement, &turn),
            Report::Piece(piece) => self.take_piece(piece),
        }
    }

    /// Does what is due apart from new requests. Returns how long nothing more is, unless something arrives.
    pub fn step(&mut self) -> Duration {
        if self.has_stopped() {
            return Duration::ZERO;
        }
        self.now = Now::read(&*self.clock);
        self.stats.steps += 1;
        let until_housekeeping = self.keep_house();
        self.advance_phase();
        let is_evicting = self.tend_memory();
        self.resume_clients();
        self.tend_replication();
        self.tend_caches();
        let gathering = self.gather();
        let until_due = [gathering, self.memory_retry()].into_iter().flatten().fold(until_housekeeping, Duration::min);
        let has_stopped = self.has_stopped();
        let (persistence, turn) = self.persist();
        let is_busy = !has_stopped && persistence.drive(turn, gathering.is_some());
        self.release_replies();
        if is_busy || is_evicting || self.can_resume_clients() || self.can_advance_phase() {
            return Duration::ZERO;
        }
        self.waiters
            .next_deadline()
            .map_or(until_due, |deadline| until_due.min(deadline.saturating_sub(self.now.monotonic)))
    }

    /// The part of a step that is worth doing between clients: log what ran, and release what was logged.
    pub fn commit(&mut self) {
        let is_gathering = self.gather().is_some();
        let has_stopped = self.has_stopped();
        let (persistence, mut turn) = self.persist();
        if !has_stopped {
            persistence.drive_log(&mut turn, is_gathering);
        }
        self.release_replies();
    }

    /// Persistence, with what it works on.
    pub(crate) fn persist(&mut self) -> (&mut Persistence, PersistContext<'_>) {
        (
            &mut self.persistence,
            PersistContext { keyspace: &mut self.keyspace, settings: &self.config.persistence, now: self.now },
        )
    }

    /// Starts the first queued snapshot, unless that would cut a transaction in two.
    pub(crate) fn start_snapshot(&mut self) {
        if !self.unit.is_nested {
            let (persistence, mut turn) = self.persist();
            persistence.start_next(&mut turn);
        }
    }

    /// Switches to other settings, or to none of them.
    pub(crate) fn reconfigure(&mut self, config: Config) -> Result<(), String> {
        let has_moved = config.persistence.dir != self.config.persistence.dir;
        let lock = has_moved.then(|| lock_directory(self.persistence.disk(), &config.persistence.dir)).transpose()?;
        let addresses = |config: &Config| (config.network.port, config.tls.port, config.network.bind.clone());
        if let Some(driver) = self.driver.as_ref().filter(|_| addresses(&config) != addresses(&self.config)) {
            self.replication.note_listeners_closed();
            driver.listen_anew(&self.config, &config)?;
        }
        lock.into_iter().for_each(|lock| self.lock = lock);
        crate::logging::configure(&config.process);
        self.config = config;
        self.apply_settings();
        if !self.unit.is_nested {
            self.apply_settings_between_units();
        }
        Ok(())
    }

    /// Passes settings on to the parts that keep their own copy.
    fn apply_settings(&mut self) {
        if let Some(progress) = self.load_progress() {
            progress.set_key_delay(self.config.persistence.key_load_delay);
        }
        let is_counting = self.config.memory.policy.victim() == Some(Victim::LeastFrequent);
        self.keyspace.meter_mut().counting = is_counting.then_some(self.config.memory.counting);
        self.stats.tracks_latency = self.config.observing.tracks_latency;
        self.acl.grant_all_channels_by_default(self.config.security.new_users_have_all_channels);

        self.observe_as_needed();
    }

    /// Those of persistence and of the role. It does nothing while loading, after which it is called again.
    fn apply_settings_between_units(&mut self) {
        if !matches!(self.phase, Phase::Loading(_)) {
            let (persistence, turn) = self.persist();
            persistence.reconfigure(turn);
            self.settle_role();
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    pub fn persistence(&self) -> &Persistence {
        &self.persistence
    }

    pub(crate) fn database(&mut self, index: usize) -> Database<'_> {
        let is_primary = self.replication.is_primary();
        self.keyspace.database(index, keyspace::Clock::Live(self.now.unix_ms())).keeping_expired(!is_primary)
    }

    pub(crate) fn clients(&self) -> &Clients {
        &self.clients
    }

    pub(crate) fn watches(&self) -> &Watches {
        &self.watches
    }

    pub(crate) fn waiters(&self) -> &Waiters {
        &self.waiters
    }

    pub(crate) fn subscribers(&self) -> &Subscribers {
        &self.subscribers
    }

    pub fn caches(&self) -> &Caches {
        &self.caches
    }

    pub(crate) fn spikes(&mut self) -> &mut Spikes {
        &mut self.spikes
    }

    pub(crate) fn stats(&self) -> &Stats {
        &self.stats
    }

    pub(crate) fn reset_stats(&mut self) {
        self.stats.reset();
        self.stats.freed_before = self.persistence.cleanup_counts().1;
        self.keyspace.reset_stats();
        self.scripting.scripts.reset_evicted();
    }

    pub fn command_count(&self) -> u64 {
        self.stats.commands
    }

    /// The time of the unit that is executing.
    pub(crate) fn now(&self) -> Now {
        self.now
    }

    pub(crate) fn run_id(&self) -> HistoryId {
        self.run_id
    }

    /// Whether the running command is part of a transaction.
    pub(crate) fn is_nested(&self) -> bool {
        self.unit.is_nested
    }
}

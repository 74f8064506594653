//! The server without its sockets: clients' bytes go in, replies come out, and persistence says when they may.
//!
//! A driver calls [`Engine::received`] and [`Engine::report`] as things arrive, then [`Engine::step`], and then sends
//! what the clients from [`Engine::next_to_attend`] have.

mod client;
mod connections;
mod dispatch;
mod durability;
mod housekeeping;
mod input;
mod lifecycle;
mod output;
mod stats;
mod transaction;
mod waiting;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use client::{Client, Clients, Life, Peer, Replies, Slot};
use durability::Unsynced;
use lifecycle::Phase;
pub use lifecycle::{Reload, Shutdown, Signal};
use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_store::Random;
use perdure_store::keyspace::{self, Database, Keyspace};
pub use stats::Stats;
pub use transaction::{Transaction, Watches};
pub use waiting::Waiters;

use crate::clock::{Clock, Now};
use crate::config::Config;
use crate::disk::{Disk, Lock};
use crate::persistence::{Persistence, Report, Stride, Turn};
use crate::workers::Workers;

/// All that the engine needs from outside.
pub struct Surroundings {
    pub disk: Arc<dyn Disk>,
    pub workers: Box<dyn Workers>,
    pub clock: Box<dyn Clock>,
    /// Random bytes, for the ids of this run and for random choices.
    pub seed: [u8; 48],
    pub stride: Stride,
}

/// The unit that is executing: a command, or a transaction.
#[derive(Default)]
struct Unit {
    /// Its reply may leave once the log is released up to here.
    needs: LogOffset,
    /// Commands run inside another, so none may wait or cut a snapshot.
    is_nested: bool,
}

pub struct Engine {
    config: Config,
    keyspace: Keyspace,
    persistence: Persistence,
    clients: Clients,
    watches: Watches,
    waiters: Waiters,
    stats: Stats,
    phase: Phase,
    unit: Unit,
    unsynced: Unsynced,
    /// Clients with replies that wait for the log.
    holding: Vec<Slot>,
    /// Clients whose sockets need looking at.
    attended: VecDeque<Slot>,
    housekeeping: housekeeping::Schedule,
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
        let Surroundings { disk, workers, clock, seed, stride } = surroundings;
        let lock = lock_directory(&*disk, &config.persistence.dir)?;
        let id = |start: usize| HistoryId(std::array::from_fn(|index| seed[start + index]));
        let (mut keyspace, now) = (Keyspace::new(config.databases), Now::read(&*clock));
        let turn = Turn { keyspace: &mut keyspace, settings: &config.persistence, now };
        Ok(Self {
            persistence: Persistence::new(disk, workers, stride, id(0), turn),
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
        })
    }

    /// Takes in what a lane has done.
    pub fn report(&mut self, report: Report) {
        self.now.advance(&*self.clock);
        let (persistence, turn) = self.persist();
        match report {
            Report::Log(report) => persistence.log_report(report, turn),
            Report::Snapshot(report) => persistence.snapshot_report(report, turn),
            Report::Loaded(result) => self.finish_loading(*result),
        }
    }

    /// Does what is due apart from new requests. Returns how long nothing more is, unless something arrives.
    pub fn step(&mut self) -> Duration {
        self.now = Now::read(&*self.clock);
        let until_housekeeping = self.keep_house();
        self.advance_phase();
        self.resume_clients();
        let (persistence, turn) = self.persist();
        let is_busy = persistence.drive(turn);
        self.release_replies();
        if is_busy || self.can_resume_clients() || self.can_advance_phase() {
            return Duration::ZERO;
        }
        self.waiters
            .next_deadline()
            .map_or(until_housekeeping, |deadline| until_housekeeping.min(deadline.saturating_sub(self.now.monotonic)))
    }

    /// The part of a step that is worth doing between clients: log what ran, and release what was logged.
    pub fn commit(&mut self) {
        let (persistence, mut turn) = self.persist();
        persistence.drive_log(&mut turn);
        self.release_replies();
    }

    /// Persistence, with what it works on.
    pub(crate) fn persist(&mut self) -> (&mut Persistence, Turn<'_>) {
        (
            &mut self.persistence,
            Turn { keyspace: &mut self.keyspace, settings: &self.config.persistence, now: self.now },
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
        if config.persistence.dir != self.config.persistence.dir {
            self.lock = lock_directory(self.persistence.disk(), &config.persistence.dir)?;
        }
        log::set_max_level(config.process.log_level);
        self.config = config;
        if let Some(progress) = self.load_progress() {
            progress.set_key_delay(self.config.persistence.key_load_delay);
        }
        if !self.unit.is_nested {
            self.apply_persistence_settings();
        }
        Ok(())
    }

    /// Only between units, and not while loading, after which it is called again.
    fn apply_persistence_settings(&mut self) {
        if !matches!(self.phase, Phase::Loading(_)) {
            let (persistence, turn) = self.persist();
            persistence.reconfigure(turn);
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
        self.keyspace.database(index, keyspace::Clock::Live(self.now.unix_ms()))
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

    pub(crate) fn stats(&self) -> &Stats {
        &self.stats
    }

    pub(crate) fn reset_stats(&mut self) {
        self.stats.reset();
        self.keyspace.reset_stats();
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

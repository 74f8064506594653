//! The server without its sockets: clients' bytes go in, replies come out, and the shard says when they may.
//!
//! A driver calls [`Server::received`] and [`Server::report`] as things arrive, then [`Server::step`], and then sends
//! what the clients that it is to attend to have.
//!
//! Each part keeps its own state. What is here is only what needs several of them.

mod changes;
mod driver;
mod execute;
mod gate;
mod links;
mod requests;
mod script;
mod step;
mod table;
mod transaction;
mod waits;

use std::rc::Rc;
use std::time::Duration;

use driver::PrimaryPort;
pub use driver::{Dial, Driver};
use execute::Unit;
use perdure_persistence::clock::{Clock, Now};
use perdure_persistence::{PersistContext, Persistence};
use perdure_store::keyspace::{Database, Keyspace};
pub(crate) use script::Invocation;
use step::Schedule;
pub use step::Signal;
pub use table::{CommandEntry, CommandTable, Handler, ServerHandler};

use crate::access::Access;
use crate::clients::{Clients, Moment};
use crate::config::Config;
use crate::memory::{Gauge, Holders, MemoryLimit};
use crate::scripts::Scripts;
use crate::shard::{self, Shard};
use crate::stats::Stats;

/// All that the server needs from outside.
pub struct Environment {
    pub commands: &'static CommandTable,
    pub shard: shard::Environment,
    pub clock: Box<dyn Clock>,
    /// Without one, there is no memory limit.
    pub gauge: Option<Rc<dyn Gauge>>,
}

pub struct Server {
    config: Rc<Config>,
    commands: &'static CommandTable,
    clients: Clients,
    shard: Shard,
    access: Access,
    scripts: Scripts,
    stats: Stats,
    memory: MemoryLimit,
    unit: Unit,
    schedule: Schedule,
    driver: Option<Rc<dyn Driver>>,
    primary_port: PrimaryPort,
    clock: Box<dyn Clock>,
    /// The time of the unit that is executing.
    now: Now,
}

impl Server {
    /// Takes the data directory for this process. Nothing is read until [`Server::start`].
    pub fn new(config: Config, environment: Environment) -> Result<Self, String> {
        let Environment { commands, shard, clock, gauge } = environment;
        let (config, now) = (Rc::new(config), Now::read(&*clock));
        let mut shard = Shard::new(Rc::clone(&config), shard, now)?;
        Ok(Self {
            access: Access::load(&config, commands.specs())?,
            clients: Clients::new(Rc::clone(&config)),
            memory: MemoryLimit::new(gauge, &mut shard),
            stats: Stats::new(Rc::clone(&config), commands.entries().len(), now),
            scripts: Scripts::default(),
            unit: Unit::default(),
            schedule: Schedule::default(),
            driver: None,
            primary_port: PrimaryPort::default(),
            config,
            commands,
            shard,
            clock,
            now,
        })
    }

    pub fn set_driver(&mut self, driver: Rc<dyn Driver>) {
        self.driver = Some(driver);
    }

    /// Starts loading the data set.
    pub fn start(&mut self) {
        self.shard.start(self.now);
    }

    /// Switches to other settings, or to none of them.
    pub(crate) fn reconfigure(&mut self, config: Config) -> Result<(), String> {
        let lock = self.shard.lock_for(&config)?;
        let addresses = |config: &Config| (config.network.port, config.tls.port, config.network.bind.clone());
        if let Some(driver) = self.driver.as_ref().filter(|_| addresses(&config) != addresses(&self.config)) {
            self.primary_port.record_closed();
            driver.listen_anew(&self.config, &config)?;
        }
        crate::logging::configure(&config.process);
        self.share_config(config, lock);
        if !self.is_nested() {
            self.shard.settle(self.now);
        }
        Ok(())
    }

    fn share_config(&mut self, config: Config, lock: Option<perdure_persistence::disk::Lock>) {
        self.config = Rc::new(config);
        self.shard.configure(Rc::clone(&self.config), lock);
        self.clients.configure(Rc::clone(&self.config));
        self.stats.configure(Rc::clone(&self.config));
        self.access.configure(&self.config);
    }

    pub(crate) fn reset_stats(&mut self) {
        self.stats.reset(self.persistence().cleanup_counts().1);
        self.clients.reset_stats();
        self.shard.reset_stats();
        self.scripts.scripting_mut().scripts.reset_evicted();
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn now(&self) -> Now {
        self.now
    }

    /// The monotonic clock, which unlike [`Server::now`] goes on during a unit.
    pub(crate) fn clock(&self) -> Duration {
        self.clock.monotonic()
    }

    pub fn clients(&self) -> &Clients {
        &self.clients
    }

    pub fn clients_mut(&mut self) -> &mut Clients {
        &mut self.clients
    }

    #[inline]
    pub fn moment(&self) -> Moment {
        Moment { now: self.now.monotonic, log_bytes: self.shard.buffered_bytes() }
    }

    pub fn shard(&self) -> &Shard {
        &self.shard
    }

    /// For a command, after which the shard's events are taken.
    pub(crate) fn shard_mut(&mut self) -> &mut Shard {
        &mut self.shard
    }

    pub fn keyspace(&self) -> &Keyspace {
        self.shard.keyspace()
    }

    pub(crate) fn database(&mut self, index: usize) -> Database<'_> {
        self.shard.database(index, self.now)
    }

    pub fn persistence(&self) -> &Persistence {
        self.shard.persistence()
    }

    pub(crate) fn persist(&mut self) -> (&mut Persistence, PersistContext<'_>) {
        self.shard.persist(self.now)
    }

    pub(crate) fn access(&self) -> &Access {
        &self.access
    }

    pub(crate) fn access_mut(&mut self) -> &mut Access {
        &mut self.access
    }

    pub(crate) fn scripts(&self) -> &Scripts {
        &self.scripts
    }

    pub(crate) fn scripts_mut(&mut self) -> &mut Scripts {
        &mut self.scripts
    }

    pub(crate) fn stats(&self) -> &Stats {
        &self.stats
    }

    pub(crate) fn stats_mut(&mut self) -> &mut Stats {
        &mut self.stats
    }

    pub(crate) fn memory(&self) -> &MemoryLimit {
        &self.memory
    }

    pub(crate) fn memory_mut(&mut self) -> &mut MemoryLimit {
        &mut self.memory
    }

    /// The memory limit, with those whom it limits.
    #[inline]
    fn limit_memory(&mut self) -> (&mut MemoryLimit, Holders<'_>) {
        let holders =
            Holders { shard: &mut self.shard, clients: &mut self.clients, config: &self.config, now: self.now };
        (&mut self.memory, holders)
    }

    #[inline]
    fn are_writes_paused(&self) -> bool {
        self.clients.pause().stops_writes(self.now.monotonic)
    }
}

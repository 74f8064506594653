//! One data set with all that keeps it: the keyspace, its persistence, and its replication.
//!
//! A [`Shard`] knows connections only by their ids. What it needs done to clients it leaves as [`Event`]s, which its
//! owner takes after each call that changes it.

mod blocked;
mod durability;
mod expiry;
mod group_commit;
mod lifecycle;
mod replication;
mod sources;
mod watches;

use std::collections::VecDeque;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

pub use blocked::{BlockedKeys, Key};
use durability::Unsynced;
pub use durability::logged_bytes;
pub use expiry::ActiveExpiry;
use group_commit::GroupCommitDelay;
use lifecycle::Phase;
pub use lifecycle::{Availability, Reload, Shutdown};
use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_formats::resp::ReplyBuffer;
use perdure_persistence::clock::Now;
use perdure_persistence::disk::{Disk, Lock};
use perdure_persistence::recovery::FindCommand;
use perdure_persistence::{Done, Download, Fsync, PersistContext, Persistence, Report};
use perdure_replication::{Action, ConnId, Replication};
use perdure_store::Random;
use perdure_store::command::{DataHandler, Flags, Spec, Traits};
use perdure_store::context::{Context, Request, Wait};
use perdure_store::error;
use perdure_store::keyspace::{Change, Clock, Database, Interest, Keyspace, Victim};
pub use replication::{Handshake, LogView, Snapshot, SyncCounts};
use sources::Sources;
pub use watches::Watches;

use crate::config::Config;

/// All that a shard needs from outside.
pub struct Environment {
    pub persistence: perdure_persistence::Environment,
    pub find_command: FindCommand,
    /// Random bytes, for the ids of this run and for random choices.
    pub seed: [u8; 48],
}

pub enum Event {
    Replication(Action),
    /// The data set has been replaced.
    Loaded {
        is_from_primary: bool,
    },
    /// The shard has stopped, since its files cannot be loaded.
    Refused {
        is_corruption: bool,
        cause: String,
    },
    /// The outcome of a shutdown or a reload, for those who wait for it.
    PhaseEnded(Result<(), String>),
}

/// Who runs a data command.
pub struct Caller<'a> {
    pub db: usize,
    pub reply: &'a mut ReplyBuffer,
    pub is_scripted: bool,
    pub no_touch: bool,
    /// By CLIENT PAUSE.
    pub are_writes_paused: bool,
}

pub struct Shard {
    config: Rc<Config>,
    keyspace: Keyspace,
    persistence: Persistence,
    replication: Replication,
    sources: Sources,
    /// A primary's snapshot, until persistence is at rest to take it.
    download: Option<Download>,
    syncs: SyncCounts,
    phase: Phase,
    blocked: BlockedKeys,
    watches: Watches,
    /// The news of changes that others want.
    interest: Interest,
    unsynced: Unsynced,
    commit_delay: GroupCommitDelay,
    expiry: ActiveExpiry,
    /// That of the process, of which the backlog and the replicas get a share.
    memory_limit: u64,
    events: VecDeque<Event>,
    find_command: FindCommand,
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

// Its settings and its parts.
impl Shard {
    /// Takes the data directory for this process. Nothing is read until [`Shard::start`].
    pub fn new(config: Rc<Config>, environment: Environment, now: Now) -> Result<Self, String> {
        let Environment { persistence, find_command, seed } = environment;
        let lock = lock_directory(&*persistence.disk, &config.persistence.dir)?;
        let id = |start: usize| HistoryId(std::array::from_fn(|index| seed[start + index]));
        let mut keyspace = Keyspace::new(config.databases);
        let context = PersistContext { keyspace: &mut keyspace, settings: &config.persistence, now };
        let mut shard = Self {
            persistence: Persistence::new(persistence, id(0), context),
            replication: Replication::new(config.replication.clone(), id(20)),
            config,
            keyspace,
            sources: Sources::default(),
            download: None,
            syncs: SyncCounts::default(),
            phase: Phase::Serving,
            blocked: BlockedKeys::default(),
            watches: Watches::default(),
            interest: Interest::default(),
            unsynced: Unsynced::default(),
            commit_delay: GroupCommitDelay::default(),
            expiry: ActiveExpiry::default(),
            memory_limit: u64::MAX,
            events: VecDeque::new(),
            find_command,
            random: Random::with_seed(u64::from_le_bytes(std::array::from_fn(|index| seed[40 + index]))),
            run_id: id(20),
            lock,
        };
        shard.configure_keyspace();
        Ok(shard)
    }

    /// Takes the data directory of new settings, if that is another one.
    pub fn lock_for(&self, config: &Config) -> Result<Option<Lock>, String> {
        let has_moved = config.persistence.dir != self.config.persistence.dir;
        has_moved.then(|| lock_directory(self.persistence.disk(), &config.persistence.dir)).transpose()
    }

    /// The files and the role follow with [`Shard::settle`].
    pub fn configure(&mut self, config: Rc<Config>, lock: Option<Lock>) {
        if let Some(lock) = lock {
            self.lock = lock;
        }
        if let Some(progress) = self.load_progress() {
            progress.set_key_delay(config.persistence.key_load_delay);
        }
        self.replication.configure(config.replication.clone());
        self.config = config;
        self.configure_keyspace();
    }

    /// Makes the files and the role what the settings say. Call it between units. After a load it happens by itself.
    pub fn settle(&mut self, now: Now) {
        if !matches!(self.phase, Phase::Loading { .. }) {
            let (persistence, context) = self.persist(now);
            persistence.reconfigure(context);
            self.settle_role(now);
        }
    }

    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.memory_limit = bytes as u64;
    }

    fn configure_keyspace(&mut self) {
        let is_counting = self.config.memory.policy.victim() == Some(Victim::LeastFrequent);
        self.keyspace.meter_mut().counting = is_counting.then_some(self.config.memory.counting);
        self.observe(self.interest);
    }

    #[inline]
    pub fn next_event(&mut self) -> Option<Event> {
        self.replication.next_action().map(Event::Replication).or_else(|| self.events.pop_front())
    }

    pub fn run_id(&self) -> HistoryId {
        self.run_id
    }

    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    pub fn keyspace_mut(&mut self) -> &mut Keyspace {
        &mut self.keyspace
    }

    #[inline]
    pub fn persistence(&self) -> &Persistence {
        &self.persistence
    }

    /// Persistence, with what it works on.
    #[inline]
    pub fn persist(&mut self, now: Now) -> (&mut Persistence, PersistContext<'_>) {
        (
            &mut self.persistence,
            PersistContext { keyspace: &mut self.keyspace, settings: &self.config.persistence, now },
        )
    }

    #[inline]
    pub fn replication(&self) -> &Replication {
        &self.replication
    }

    #[inline]
    pub fn blocked(&self) -> &BlockedKeys {
        &self.blocked
    }

    pub fn watches(&self) -> &Watches {
        &self.watches
    }

    pub fn expiry_mut(&mut self) -> &mut ActiveExpiry {
        &mut self.expiry
    }

    pub fn reset_stats(&mut self) {
        self.keyspace.reset_stats();
        self.syncs = SyncCounts::default();
    }
}

// Commands, and the news of their changes.
impl Shard {
    /// Runs a data command that was admitted, and writes its reply.
    #[inline]
    pub fn run(
        &mut self,
        (spec, handler): (&Spec, DataHandler),
        request: Request,
        caller: Caller,
        now: Now,
    ) -> error::Result<Option<Wait>> {
        let Caller { db, reply, is_scripted, no_touch, are_writes_paused } = caller;
        self.keyspace.meter_mut().is_suspended = no_touch && !spec.has(Traits::ALWAYS_TOUCHES);
        let keeps_expired = if self.replication.is_primary() {
            let is_paused = are_writes_paused || self.replication.is_failing_over();
            (is_paused || !self.persistence.has_room_to_remove(&self.keyspace, 0))
                && !spec.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        } else {
            !spec.flags.contains(Flags::WRITE)
        };
        let db = self.keyspace.database(db, Clock::Live(now.unix_ms())).keeping_expired(keeps_expired);
        let (random, limits) = (&mut self.random, &self.config.limits);
        let mut context = Context { db, reply, random, limits, is_scripted, wait: None };
        context.run(handler, request).map(|()| context.wait)
    }

    /// Closes a command or a transaction in the journal.
    #[inline]
    pub fn end_unit(&mut self, now: Now) {
        self.keyspace.journal_mut().end_unit();
        self.persistence.bound_batch(&mut self.keyspace, now);
    }

    pub fn database(&mut self, index: usize, now: Now) -> Database<'_> {
        self.keyspace.database(index, Clock::Live(now.unix_ms())).keeping_expired(!self.replication.is_primary())
    }

    /// Evicts one key by the policy. Returns false if there is none to evict.
    pub fn evict(&mut self, samples: usize, now: Now) -> bool {
        self.keyspace.evict(self.config.memory.policy, samples, &mut self.random, now.unix_ms()).is_some()
    }

    /// Says which news others want. While nobody wants any, changes cost nothing.
    pub fn observe(&mut self, interest: Interest) {
        self.interest = interest;
        let changes = interest.changes || self.watches.key_count() + self.blocked.key_count() > 0;
        self.keyspace.observe(Interest { changes, ..interest });
    }

    /// The changes since the last call, which those who watch or wait for their keys have now seen.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let changes = self.keyspace.take_changes();
        for change in &changes {
            self.blocked.record(change);
            self.watches.record(change, &self.keyspace);
        }
        changes
    }

    /// Returns false if the connection watches the key already.
    pub fn watch(&mut self, conn: ConnId, key: Key, exists: bool) -> bool {
        let is_new = self.watches.add(conn, key, exists);
        self.observe(self.interest);
        is_new
    }

    /// Removes those of the connection's watched keys that have expired.
    pub fn expire_watched(&mut self, conn: ConnId, now: Now) {
        for (db, key) in self.watches.keys_of(conn).to_vec() {
            self.database(db, now).peek(&key);
        }
    }

    pub fn unwatch(&mut self, conn: ConnId) {
        self.watches.remove(conn);
        self.observe(self.interest);
    }

    pub fn block(&mut self, conn: ConnId, db: usize, keys: Vec<Vec<u8>>, reads_group: bool) {
        self.blocked.add(conn, db, keys, reads_group);
        self.observe(self.interest);
    }

    pub fn unblock(&mut self, conn: ConnId) {
        self.blocked.remove(conn);
        self.observe(self.interest);
    }

    /// The next key that has changed while somebody waits for it.
    pub fn next_ready_key(&mut self) -> Option<Key> {
        self.blocked.next_ready()
    }
}

// Its turns.
impl Shard {
    /// Takes in what a lane has done. Returns whether more of the log has become durable.
    pub fn report(&mut self, report: Report, now: Now) -> bool {
        let (persistence, mut context) = self.persist(now);
        match report {
            Report::Log(report) => {
                let durable = persistence.durable();
                persistence.log_report(report, &mut context);
                return persistence.durable() > durable;
            }
            Report::Snapshot(report) => persistence.snapshot_report(report, context),
            Report::Space(measurement) => persistence.space_report(measurement, &context),
            Report::Loaded(result) => self.finish_loading(*result, now),
            Report::Installed(installed) => self.finish_installing(installed, now),
            Report::Piece(piece) => self.take_piece(piece, now),
        }
        false
    }

    /// Call after a sync, which answers some of the `waiting` clients: those whose writes end by the given offset.
    pub fn delay_next_sync(&mut self, waiting: usize, answered: impl FnOnce(LogOffset) -> usize, now: Now) {
        if self.config.persistence.fsync == Fsync::Always && !self.replication.waits_for_quorum() {
            let answered = || self.persistence.durable().map_or(0, answered);
            self.commit_delay.begin(now.monotonic, self.persistence.step_time(), waiting, answered);
        }
    }

    /// Hands what has run to the log. `waiting` clients wait for it.
    pub fn commit(&mut self, waiting: usize, now: Now) {
        let is_delayed = self.commit_delay.time_left(now.monotonic, waiting).is_some();
        if !self.has_stopped() {
            let (persistence, mut context) = self.persist(now);
            persistence.drive_log(&mut context, is_delayed);
        }
    }

    /// As [`Shard::commit`], with a slice of all else that persistence has to do. Returns how soon more is due.
    pub fn drive(&mut self, waiting: usize, now: Now) -> Option<Duration> {
        let (delay, has_stopped) = (self.commit_delay.time_left(now.monotonic, waiting), self.has_stopped());
        let (persistence, context) = self.persist(now);
        if !has_stopped && persistence.drive(context, delay.is_some()) { Some(Duration::ZERO) } else { delay }
    }

    /// The snapshots that have ended since the last call.
    pub fn take_done(&mut self, now: Now) -> Vec<Done> {
        let ended = self.persistence.take_done();
        for done in &ended {
            self.record_last_snapshot(done);
            if let Err(cause) = &done.result {
                for conn in self.sources.waiting_for(done.ticket) {
                    self.decide(now, |replication, _| replication.drop_replica(conn, cause));
                }
            }
        }
        ended
    }
}

//! The server's part in replication, and the changes from one part to another.
//!
//! The log is the replication stream, and its offsets are the replication offsets. A replica logs its primary's bytes
//! as they are, so either can resume from its files, and each change of primary begins a history.

mod failover;
mod feed;
mod inflow;
mod info;
mod mandate;
mod replicas;
mod resync;
mod upstream;

use std::time::Duration;

pub use failover::Failover;
use inflow::Inflow;
pub use mandate::{Mandate, Quorum};
use perdure_formats::aof::LogOffset;
use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use replicas::Replica;
pub use replicas::{Ask, Credentials, Greeting};
use resync::{Resync, SetAside};
use upstream::Upstream;
pub use upstream::{Agreement, Dial, DialProgress, Snapshot};

use super::{Engine, Life};
use crate::config::Address;

const FENCED: Error = Error::fixed("MASTERDOWN This server is fenced: it is neither a primary nor a replica just now.");
const STALE: Error = Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const DATA: Flags = Flags::WRITE.union(Flags::READONLY).union(Flags::MAY_REPLICATE);

/// Between two Perdure servers, each speaks at least this often.
const HEARTBEAT: Duration = Duration::from_millis(250);

/// What a connection is for.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Part {
    #[default]
    Client,
    Replica,
    Primary,
}

#[derive(Default)]
enum Role {
    /// Also the role of every server until its data is loaded.
    #[default]
    Fenced,
    Primary,
    /// A primary for as long as its mandate is renewed.
    Leader(Mandate),
    Replica(Box<Upstream>),
}

#[derive(Default)]
pub struct Replication {
    role: Role,
    /// Counts the events that void an order to lead which is on its way.
    epoch: u64,
    /// The term that this process has led since it last followed anyone.
    led: Option<u64>,
    /// How far the quorums have logged, if replies wait for any.
    committed: Option<LogOffset>,
    replicas: Vec<Replica>,
    /// What comes from the primary, while the link is up.
    inflow: Option<Inflow>,
    resync: Option<Resync>,
    failover: Option<Failover>,
    /// It has been a primary since it last agreed with another, so its data may be the only copy.
    has_own_writes: bool,
    /// The data has changes that the log lacks.
    has_unlogged_writes: bool,
    wants_acknowledgements: bool,
    pinged_at: Duration,
    /// The `primary-port` that is open, and the one that could not be opened.
    open_port: u16,
    failed_port: u16,
    last_dial: u64,
    set_aside: SetAside,
}

impl Replication {
    #[inline]
    pub fn is_primary(&self) -> bool {
        matches!(self.role, Role::Primary | Role::Leader(_))
    }

    pub fn is_replica(&self) -> bool {
        matches!(self.role, Role::Replica(_))
    }

    #[inline]
    pub(super) fn has_replicas(&self) -> bool {
        !self.replicas.is_empty()
    }

    #[inline]
    pub(super) fn waits_for_quorum(&self) -> bool {
        self.committed.is_some()
    }

    pub(super) fn note_unlogged_write(&mut self) {
        self.has_unlogged_writes = true;
    }

    pub(super) fn note_listeners_closed(&mut self) {
        self.open_port = 0;
    }

    fn upstream(&self) -> Option<&Upstream> {
        if let Role::Replica(upstream) = &self.role { Some(upstream) } else { None }
    }

    fn upstream_mut(&mut self) -> Option<&mut Upstream> {
        if let Role::Replica(upstream) = &mut self.role { Some(upstream) } else { None }
    }
}

impl Engine {
    pub(crate) fn replication(&self) -> &Replication {
        &self.replication
    }

    #[inline]
    pub(crate) fn accepts_writes(&self) -> bool {
        match &self.replication.role {
            Role::Primary => true,
            Role::Leader(mandate) => mandate.allows_writes(self.now),
            Role::Replica(_) | Role::Fenced => false,
        }
    }

    /// Writes up to here may be acknowledged.
    #[inline]
    pub(crate) fn acknowledged(&self) -> LogOffset {
        self.replication.committed.unwrap_or(self.persistence.released())
    }

    /// Fails if the role allows no command with these flags. Writes are judged by [`Engine::check_role_writable`].
    #[inline]
    pub(super) fn admit_in_role(&self, flags: Flags) -> Result {
        match &self.replication.role {
            _ if self.accepts_writes() || !self.is_serving() => Ok(()),
            Role::Replica(_) => {
                let is_stale = !self.config.replication.serves_stale_data && !self.is_link_up();
                let needs_data =
                    !flags.contains(Flags::STALE) || flags.intersects(DATA) && !flags.contains(Flags::PUBSUB);
                if is_stale && needs_data { Err(STALE) } else { Ok(()) }
            }
            _ if flags.intersects(DATA) => Err(FENCED),
            _ => Ok(()),
        }
    }

    #[inline]
    pub(super) fn check_role_writable(&self) -> Result {
        let (config, settings) = (&self.config, &self.config.replication);
        match &self.replication.role {
            Role::Replica(_) if settings.is_read_only || settings.is_managed => Err(READ_ONLY),
            Role::Replica(_) => Ok(()),
            _ if !self.accepts_writes() => Err(FENCED),
            _ if config.min_replicas > 0
                && config.min_replicas_lag_seconds > 0
                && self.good_replicas() < config.min_replicas as usize =>
            {
                Err(Error::fixed("NOREPLICAS Not enough good replicas to write."))
            }
            _ => Ok(()),
        }
    }

    /// REPLICAOF
    pub(crate) fn set_primary(&mut self, primary: Option<Address>) {
        self.config.replication.primary = primary;
        if !self.unit.is_nested {
            self.settle_role();
        }
    }

    /// Takes the role that the settings give. Only between units, and not while loading.
    pub(super) fn settle_role(&mut self) {
        let settings = &self.config.replication;
        match (&self.replication.role, settings.primary.clone()) {
            (Role::Primary, _) if settings.is_managed => self.fence(),
            (Role::Replica(upstream), _) if settings.is_managed && upstream.term.is_none() => self.fence(),
            _ if settings.is_managed => {
                self.config.replication.primary = None;
                self.persistence.keep_backlog();
            }
            (_, Some(address)) => self.follow(address, None),
            (Role::Primary, None) => {}
            (Role::Leader(_), None) => {
                (self.replication.committed, self.replication.led) = (None, None);
                self.set_role(Role::Primary);
            }
            (Role::Replica(_) | Role::Fenced, None) => {
                if !self.persistence.is_history_unused(&self.keyspace) || self.replication.has_unlogged_writes {
                    self.begin_history(self.persistence.lineage().current().term);
                }
                (self.replication.committed, self.replication.led) = (None, None);
                self.set_role(Role::Primary);
            }
        }
        self.keyspace.journal_mut().set_muted(!self.replication.is_primary());
    }

    fn set_role(&mut self, role: Role) {
        let was_replica = self.replication.is_replica();
        self.drop_link();
        let (persistence, mut turn) = self.persist();
        persistence.collect(&mut turn);
        self.replication.role = role;
        let is_primary = self.replication.is_primary();
        self.replication.has_own_writes |= is_primary;
        self.keyspace.journal_mut().set_muted(!is_primary);
        if !is_primary {
            self.unblock_writers();
        } else if was_replica {
            log::info!("Now a primary, in history {}", self.persistence.history());
        }
    }

    /// Replicas learn of the new history when they connect again.
    fn begin_history(&mut self, term: u64) {
        let has_unlogged_writes = std::mem::take(&mut self.replication.has_unlogged_writes);
        let (persistence, mut turn) = self.persist();
        if has_unlogged_writes {
            persistence.uproot(&mut turn);
            persistence.restart_log(&mut turn);
        }
        persistence.branch(term, &mut turn);
        self.drop_replicas();
    }

    /// For data that no longer follows from the log.
    pub(super) fn uproot(&mut self) {
        let (persistence, mut turn) = self.persist();
        persistence.uproot(&mut turn);
        self.drop_replicas();
        self.drop_link();
    }

    /// Passes a command that changes no data on to the replicas.
    pub(crate) fn pass_on(&mut self, args: Args) {
        if self.replication.has_replicas() && self.can_log_unasked() {
            self.keyspace.journal_mut().record_aside(args);
        }
    }

    fn kill(&mut self, slot: super::Slot) {
        self.with_client(slot, |_, client| client.life = Life::Killed);
    }

    /// Does what is due by the clock. Call it between units.
    pub(super) fn tend_replication(&mut self) {
        self.advance_failover();
        self.tend_upstream();
        self.prod_replicas();
    }

    /// Moves what has been logged on: to replicas, to the primary, and into the quorums' count.
    #[inline]
    pub(super) fn replicate(&mut self) {
        self.check_mandate();
        if self.persistence.backlog().is_some() {
            self.feed_replicas();
            self.acknowledge_primary();
        }
        let wanted = if self.accepts_writes() { self.config.replication.primary_port } else { 0 };
        if wanted != self.replication.open_port {
            self.move_primary_port(wanted);
        }
    }

    fn move_primary_port(&mut self, port: u16) {
        match self.driver.as_ref().map_or(Ok(()), |driver| driver.listen_as_primary(&self.config, port)) {
            Ok(()) => (self.replication.open_port, self.replication.failed_port) = (port, 0),
            Err(error) if std::mem::replace(&mut self.replication.failed_port, port) != port => log::error!("{error}"),
            Err(_) => {}
        }
    }
}

//! Whether a command may run now, must wait, or is refused.

use std::time::Duration;

use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::durability::logged_bytes;
use super::memory::Room;
use super::{Client, Engine, Transaction};
use crate::commands::Registered;

pub const NOAUTH: Error = Error::fixed("NOAUTH Authentication required.");
pub const OOM: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

const DEBUG_FORBIDDEN: Error = Error::fixed(
    "ERR DEBUG command not allowed. Set the enable-debug-command option to \"yes\", or to \"local\" for local \
     connections, in the configuration file, and then restart the server.",
);

#[derive(PartialEq, Eq)]
pub enum Admission {
    Now,
    /// Nothing has happened; try the request again later.
    Later,
}

/// What CLIENT PAUSE has set: until when writes wait, and until when all commands do.
#[derive(Clone, Copy, Default)]
pub struct Pause {
    pub writes: Duration,
    pub all: Duration,
}

impl Engine {
    #[inline]
    pub(super) fn admit(&mut self, client: &Client, row: &Registered, args: Args) -> Result<Admission> {
        if self.needs_password(client) && !row.spec.flags.contains(Flags::NO_AUTH) {
            return Err(NOAUTH);
        }
        if !row.spec.accepts(args.len()) {
            return Err(Error::arity(row.spec.name));
        }
        if row.spec.name == "debug" && !self.config.security.debug_command.admits(client.peer.is_local) {
            return Err(DEBUG_FORBIDDEN);
        }
        let is_queued = client.transaction.is_some() && !row.ends_queueing;
        if is_queued && row.spec.flags.contains(Flags::NO_MULTI) {
            return Err(Error::new(format!("ERR Command '{}' not allowed inside a transaction", row.spec.name)));
        }
        self.check_permission(client, row, args)?;
        if client.is_only_listening() && !row.suits_listeners {
            return Err(Error::new(format!(
                "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
                 context",
                row.spec.name
            )));
        }
        if client.is_monitor && row.spec.flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE) {
            return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
        }
        if self.script.is_some() {
            return self.admit_beside_script(row, args);
        }
        let flags = match &client.transaction {
            Some(_) if row.spec.name == "exec" => {
                client.transaction.as_ref().map_or(Flags::empty(), Transaction::flags)
            }
            _ => self.flags_of(row, args),
        };
        if !self.is_serving() && self.admit_in_phase(row, flags)? == Admission::Later {
            return Ok(Admission::Later);
        }
        self.admit_in_role(flags)?;
        if self.admit_by_flags(client, flags, args, is_queued)? == Admission::Later {
            return Ok(Admission::Later);
        }
        self.admit_by_size(client, row, args)
    }

    #[inline]
    fn admit_by_flags(&mut self, client: &Client, flags: Flags, args: Args, is_queued: bool) -> Result<Admission> {
        let may_write = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        let is_paused = self.now.monotonic < self.pause.all && !self.is_manager(&client.peer);
        if is_paused || may_write && !is_queued && self.are_writes_paused() {
            return Ok(Admission::Later);
        }
        self.unit.room = self.make_room();
        match self.unit.room {
            Room::None if flags.contains(Flags::DENYOOM) => return Err(OOM),
            Room::Coming if flags.contains(Flags::DENYOOM) => return Ok(Admission::Later),
            Room::Scarce if flags.contains(Flags::WRITE) => return Ok(Admission::Later),
            _ => {}
        }
        let queued_bytes = client.transaction.as_ref().map_or(0, Transaction::bytes);
        if may_write && self.persistence.awaits_measurement(&self.keyspace, queued_bytes + logged_bytes(args)) {
            self.wait_for_lanes();
            return Ok(Admission::Later);
        }
        if flags.contains(Flags::WRITE) {
            self.check_writable(flags, args, queued_bytes)?;
        }
        let is_logged = may_write && (!flags.contains(Flags::PUBSUB) || self.replication.has_replicas());
        let is_held = is_logged && !is_queued && self.holds_writers();
        Ok(if is_held { Admission::Later } else { Admission::Now })
    }

    #[inline]
    pub(super) fn holds_writers(&self) -> bool {
        self.persistence.holds_writers(&self.keyspace, &self.config.persistence, self.now)
    }

    #[inline]
    pub(super) fn are_writes_paused(&self) -> bool {
        self.now.monotonic < self.pause.writes || self.is_failing_over()
    }

    /// Whether a writer would not be made to wait.
    pub(super) fn is_unhindered(&self) -> bool {
        self.is_serving() && !self.are_writes_paused() && !self.holds_writers()
    }

    /// Whether expiry and eviction may go on by themselves.
    pub(super) fn may_change_unasked(&self) -> bool {
        self.is_unhindered() && self.accepts_writes()
    }

    pub(crate) fn pause(&self) -> Pause {
        self.pause
    }

    /// A pause only ever grows longer or stricter, until it is lifted.
    pub(crate) fn extend_pause(&mut self, duration: Duration, is_for_all: bool) {
        let until = self.now.monotonic.saturating_add(duration);
        self.pause.writes = self.pause.writes.max(until);
        self.pause.all = self.pause.all.max(if is_for_all { until } else { Duration::ZERO });
    }

    pub(crate) fn lift_pause(&mut self) {
        self.pause = Pause::default();
    }
}

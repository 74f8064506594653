//! The right to accept writes: given for a term, for a short time, and bound to quorums.

use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_store::error::{Error, Result};

use super::{Part, Role};
use crate::config::Address;
use crate::engine::Engine;
use perdure_persistence::clock::Now;

/// A write is committed once `count` of the members have logged it.
pub struct Quorum {
    pub count: usize,
    pub members: Vec<String>,
}

impl Quorum {
    fn reached(&self, logged_by: impl Fn(&str) -> LogOffset) -> LogOffset {
        let offsets = || self.members.iter().map(|member| logged_by(member));
        let is_reached = |offset: &LogOffset| offsets().filter(|other| other >= offset).count() >= self.count;
        offsets().filter(is_reached).max().unwrap_or_default()
    }
}

pub struct Mandate {
    term: u64,
    /// By the monotonic clock.
    pub(super) until: Duration,
    quorums: Vec<Quorum>,
    /// The end of the command that it began with. What came before is committed only together with that.
    begun: LogOffset,
    is_established: bool,
}

impl Mandate {
    #[inline]
    pub(super) fn allows_writes(&self, now: Now) -> bool {
        self.is_established && now.monotonic < self.until
    }
}

impl Engine {
    /// Names this process between two losses of its role.
    pub(crate) fn epoch(&self) -> String {
        format!("{:.16}-{}", self.run_id.to_string(), self.replication.epoch)
    }

    fn become_managed(&mut self) {
        (self.config.replication.is_managed, self.config.replication.primary) = (true, None);
        self.replication.failover = None;
        self.persistence.keep_backlog();
    }

    /// PERDURE LEAD
    pub(crate) fn lead(&mut self, epoch: &[u8], term: u64, until: Duration, quorums: Vec<Quorum>) -> Result {
        self.check_mandate();
        let (is_resumed, logged_term) = (self.replication.led == Some(term), self.persistence.lineage().current().term);
        if epoch != self.epoch().as_bytes() {
            return Err(Error::fixed("ERR the epoch is stale: the server has restarted or lost its role since"));
        } else if until <= self.clock.monotonic() {
            return Err(Error::fixed("ERR the permit has run out already"));
        } else if !is_resumed && term <= logged_term {
            return Err(Error::new(format!("ERR the term must be above {logged_term}, which the log has reached")));
        }
        self.become_managed();
        let was_serving = self.accepts_writes();
        let committed = if was_serving { self.acknowledged() } else { LogOffset(0) };
        self.replication.committed = (!quorums.is_empty()).then_some(committed);
        if let (Role::Leader(mandate), true) = (&mut self.replication.role, is_resumed) {
            mandate.is_established |= quorums.is_empty();
            (mandate.until, mandate.quorums) = (until.max(mandate.until), quorums);
            return Ok(());
        }
        if !is_resumed {
            self.begin_history(term);
        }
        log::info!("Leading term {term}");
        // Every reply waits for the end of the log, so one who was serving need not stop.
        let (is_established, begun) = (was_serving || quorums.is_empty(), self.persistence.end(&self.keyspace) + 1);
        self.set_role(Role::Leader(Mandate { term, until, quorums, begun, is_established }));
        self.replication.led = Some(term);
        self.keyspace.journal_mut().record_aside(&[b"PING"]);
        Ok(())
    }

    /// PERDURE FOLLOW
    pub(crate) fn follow_leader(&mut self, address: Address, term: u64) {
        if self.replication.is_primary() {
            self.fence();
        }
        self.become_managed();
        self.replication.epoch += 1;
        self.follow(address, Some(term));
    }

    /// Stops acknowledging, be it to clients or to a primary. Replicas may still catch up with the log.
    pub(crate) fn fence(&mut self) {
        self.become_managed();
        self.replication.epoch += 1;
        if self.replication.is_primary() {
            log::warn!("Fenced: no longer accepting writes");
            self.settle_held_replies(Some(
                "MASTERDOWN This server was fenced. The command ran, but may be lost".into(),
            ));
            let remote = self.clients.iter().filter(|client| client.part == Part::Client && !client.peer.is_unix);
            remote.map(|client| client.slot).collect::<Vec<_>>().into_iter().for_each(|slot| self.kill(slot));
        } else if self.replication.is_replica() {
            self.drop_replicas();
        }
        self.set_role(Role::Fenced);
    }

    /// Fences a leader whose permit has run out, and counts what the quorums of any other have logged.
    #[inline]
    pub(super) fn check_mandate(&mut self) {
        let replication = &mut self.replication;
        let Role::Leader(mandate) = &mut replication.role else { return };
        if self.clock.monotonic() >= mandate.until {
            log::warn!("The permit to lead term {} has run out", mandate.term);
            return self.fence();
        }
        let Some(committed) = &mut replication.committed else { return };
        let (own_name, own) = (&self.config.replication.member, self.persistence.released());
        let logged_by = |member: &str| {
            let by_replica = || replication.replicas.iter().filter_map(|replica| replica.logged_as(member)).max();
            if member == own_name { own } else { by_replica().unwrap_or_default() }
        };
        let reached = mandate.quorums.iter().map(|quorum| quorum.reached(logged_by)).fold(own, LogOffset::min);
        if reached >= mandate.begun {
            (*committed, mandate.is_established) = (reached.max(*committed), true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quorum_reaches_what_enough_members_have_logged() {
        let reached = |count| {
            let quorum = Quorum { count, members: ["30", "10", "20", "20"].map(String::from).into() };
            quorum.reached(|member| LogOffset(member.parse().unwrap())).0
        };
        assert_eq!([1, 2, 3, 4].map(reached), [30, 20, 20, 10]);
    }
}

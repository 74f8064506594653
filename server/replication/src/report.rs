//! How replication stands, as INFO, ROLE and PERDURE ROLE tell it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use perdure_control::reply::{self, LinkState, ReplicaReport, ReplicaState, RoleReport};
use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_formats::info::Section;
use perdure_formats::resp::ReplyBuffer;

use crate::link::PrimaryLink;
use crate::machine::Role;
use crate::replica::Stage;
use crate::{Log, Replication};

/// All that the reports are made from.
pub struct Report<'a, L> {
    pub replication: &'a Replication,
    pub log: L,
    /// The first offset of the backlog, if there is one.
    pub backlog_start: Option<LogOffset>,
    pub is_loading: bool,
    pub keys: usize,
    pub now: Duration,
}

fn text(reply: &mut ReplyBuffer, name: &str, value: &str) {
    reply.bulk(name.as_bytes());
    reply.bulk(value.as_bytes());
}

fn number(reply: &mut ReplyBuffer, name: &str, value: i64) {
    reply.bulk(name.as_bytes());
    reply.integer(value);
}

impl<L: Log> Report<'_, L> {
    fn role(&self) -> reply::Role {
        match self.replication.role() {
            _ if self.is_loading && !self.replication.is_primary() => reply::Role::Loading,
            Role::Fenced => reply::Role::Fenced,
            Role::Primary => reply::Role::Primary,
            Role::Leader(_) => reply::Role::Leader,
            Role::Replica(_) => reply::Role::Replica,
        }
    }

    fn link_state(&self) -> LinkState {
        match self.replication.link() {
            None => LinkState::None,
            Some(_) if self.replication.is_link_up() => LinkState::Up,
            Some(link) if link.is_syncing() || self.replication.full_sync().is_some() => LinkState::Syncing,
            Some(_) => LinkState::Connecting,
        }
    }

    fn failover_state(&self) -> &'static str {
        match (self.replication.is_failing_over(), self.replication.is_primary()) {
            (false, _) => "no-failover",
            (true, true) => "waiting-for-sync",
            (true, false) => "failover-in-progress",
        }
    }

    fn primary_address(&self) -> (&str, u16) {
        let address = self.replication.link().map(PrimaryLink::address);
        address
            .or(self.replication.settings().primary.as_ref())
            .map_or(("", 0), |address| (&address.host, address.port))
    }

    fn age(&self, at: Option<Duration>) -> Option<Duration> {
        at.map(|at| self.now.saturating_sub(at))
    }

    /// INFO replication
    pub fn write_info(&self, out: &mut Section) {
        let (replication, end) = (self.replication, self.log.end());
        out.field("role", if self.replication.is_shown_as_primary() { "master" } else { "slave" });
        if !self.replication.is_shown_as_primary() {
            self.describe_link(out, replication.link());
        }
        let (replicas, settings) = (replication.replicas(), replication.settings());
        out.field("connected_slaves", replicas.iter().len());
        if settings.needs_good_replicas() {
            out.field("min_slaves_good_slaves", replicas.count_good(settings, self.now));
        }
        for (index, replica) in replicas.iter().enumerate() {
            let (address, logged) = (replica.address(), replica.logged());
            let state = match replica.stage() {
                Stage::Waiting { .. } => "wait_bgsave",
                Stage::Transfer(_) | Stage::Sent => "send_bulk",
                Stage::Online => "online",
            };
            let (ip, port, lag) =
                (&address.host, address.port, self.age(replica.acknowledged_at()).unwrap_or_default().as_secs());
            out.field(
                format_args!("slave{index}"),
                format_args!("ip={ip},port={port},state={state},offset={logged},lag={lag}"),
            );
        }
        let (mark, backlog) = (self.log.lineage().current(), self.backlog_start);
        out.field("master_failover_state", self.failover_state());
        out.field("master_replid", mark.history);
        out.field("master_replid2", mark.parent.unwrap_or(HistoryId::NONE));
        out.field("master_repl_offset", end);
        out.field("second_repl_offset", mark.parent.map_or(-1, |_| mark.offset.0 as i64 + 1));
        out.flag("repl_backlog_active", backlog.is_some());
        out.field("repl_backlog_size", self.replication.settings().backlog_bytes);
        out.field("repl_backlog_first_byte_offset", backlog.map_or(0, |start| start.0 + 1));
        out.field("repl_backlog_histlen", backlog.map_or(0, |start| end.0 - start.0));
        out.field("perdure_role", self.role().word());
        out.field("perdure_term", mark.term);
        out.field("perdure_diverged_files", replication.set_aside().files);
    }

    fn describe_link(&self, out: &mut Section, primary: Option<&PrimaryLink>) {
        let ((host, port), state) = (self.primary_address(), self.link_state());
        let silence = self.age(primary.and_then(PrimaryLink::heard_at)).map_or(-1, |age| age.as_secs() as i64);
        out.field("master_host", host);
        out.field("master_port", port);
        out.field("master_link_status", if state == LinkState::Up { "up" } else { "down" });
        out.field("master_last_io_seconds_ago", if state == LinkState::Up { silence } else { -1 });
        out.flag("master_sync_in_progress", state == LinkState::Syncing);
        out.field("slave_read_repl_offset", self.log.end());
        out.field("slave_repl_offset", self.log.end());
        if let Some(progress) = primary.and_then(PrimaryLink::dial_progress) {
            out.field("master_sync_read_bytes", progress.bytes.load(Relaxed));
        }
        if state != LinkState::Up {
            out.field("master_link_down_since_seconds", silence);
            out.field("master_link_error", primary.map_or("", PrimaryLink::error));
        }
        out.field("slave_priority", self.replication.settings().priority);
        out.flag("slave_read_only", self.replication.settings().is_read_only);
        out.flag("replica_announced", true);
    }

    /// ROLE
    pub fn write_role(&self, reply: &mut ReplyBuffer) {
        let end = self.log.end().0 as i64;
        if !self.replication.is_shown_as_primary() {
            let ((host, port), state) = (self.primary_address(), self.link_state());
            reply.array(5);
            text(reply, "slave", host);
            reply.integer(port.into());
            return match state {
                LinkState::None => number(reply, "none", -1),
                LinkState::Connecting => number(reply, "connect", -1),
                LinkState::Syncing => number(reply, "sync", -1),
                LinkState::Up => number(reply, "connected", end),
            };
        }
        let online = || self.replication.replicas().iter().filter(|replica| replica.is_online());
        reply.array(3);
        number(reply, "master", end);
        reply.array(online().count());
        for replica in online() {
            reply.array(3);
            text(reply, &replica.address().host, &replica.address().port.to_string());
            reply.bulk(replica.logged().to_string().as_bytes());
        }
    }

    /// PERDURE ROLE
    pub fn in_full(&self) -> RoleReport {
        let (replication, lineage) = (self.replication, self.log.lineage());
        let (link, set_aside, (host, port)) = (replication.link(), replication.set_aside(), self.primary_address());
        let replicas = replication.replicas().iter().map(|replica| ReplicaReport {
            member: replica.member().to_owned(),
            state: if replica.is_online() { ReplicaState::Online } else { ReplicaState::Syncing },
            offset: replica.logged(),
            ack_age: self.age(replica.acknowledged_at()),
        });
        RoleReport {
            role: self.role(),
            epoch: replication.epoch(),
            history: lineage.current().history,
            lineage: lineage.clone(),
            primary_host: host.to_owned(),
            link: self.link_state(),
            link_error: link.map_or("", PrimaryLink::error).to_owned(),
            set_aside_last: set_aside.last.clone(),
            clock: self.now,
            term: lineage.current().term,
            offset: self.log.end(),
            logged: self.log.released(),
            committed: replication.acknowledged(self.log.released()),
            keys: self.keys as u64,
            is_serving: replication.accepts_writes(self.now),
            permit_left: if let Role::Leader(it) = replication.role() {
                it.time_left(self.now)
            } else {
                Duration::ZERO
            },
            primary_port: port,
            link_age: self.age(link.and_then(PrimaryLink::heard_at)),
            set_aside_files: set_aside.files,
            set_aside_bytes: set_aside.bytes,
            replicas: replicas.collect(),
        }
    }
}

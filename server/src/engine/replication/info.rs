//! How replication stands, as INFO, ROLE and PERDURE ROLE tell it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use perdure_formats::aof::HistoryId;
use perdure_formats::resp::ReplyBuffer;

use super::Role;
use super::replicas::{Replica, Stage, Transfer};
use super::upstream::{Link, Upstream};
use crate::engine::Engine;
use perdure_formats::info::Section;

#[derive(Clone, Copy, PartialEq, Eq)]
enum LinkState {
    None,
    Connecting,
    Syncing,
    Up,
}

fn text(reply: &mut ReplyBuffer, name: &str, value: &str) {
    reply.bulk(name.as_bytes());
    reply.bulk(value.as_bytes());
}

fn number(reply: &mut ReplyBuffer, name: &str, value: i64) {
    reply.bulk(name.as_bytes());
    reply.integer(value);
}

impl Engine {
    /// Whether other servers and clients are told "master". While it loads, a server is what it is about to be.
    pub(crate) fn is_shown_as_primary(&self) -> bool {
        let settings = &self.config.replication;
        self.replication.is_primary() || !settings.is_managed && settings.primary.is_none()
    }

    fn role_name(&self) -> &'static str {
        match self.replication.role {
            _ if self.load_progress().is_some() && !self.replication.is_primary() => "loading",
            Role::Fenced => "fenced",
            Role::Primary => "primary",
            Role::Leader(_) => "leader",
            Role::Replica(_) => "replica",
        }
    }

    fn link_state(&self) -> LinkState {
        match self.replication.upstream().map(|upstream| &upstream.link) {
            None => LinkState::None,
            Some(_) if self.replication.resync.is_some() => LinkState::Syncing,
            Some(Link::Open(_)) => LinkState::Up,
            Some(Link::Dialling(attempt)) if attempt.progress.is_syncing.load(Relaxed) => LinkState::Syncing,
            Some(_) => LinkState::Connecting,
        }
    }

    fn primary_address(&self) -> (&str, u16) {
        let address = self.replication.upstream().map(|upstream| &upstream.address);
        address.or(self.config.replication.primary.as_ref()).map_or(("", 0), |address| (&address.host, address.port))
    }

    /// How long ago, or -1 for never.
    fn age(&self, at: Option<Duration>, unit: Duration) -> i64 {
        at.map_or(-1, |at| (self.now.since(at).as_micros() / unit.as_micros()) as i64)
    }

    pub(crate) fn describe_replication(&self, out: &mut Section) {
        let (replication, end) = (&self.replication, self.persistence.end(&self.keyspace));
        out.field("role", if self.is_shown_as_primary() { "master" } else { "slave" });
        if !self.is_shown_as_primary() {
            self.describe_link(out, replication.upstream());
        }
        out.field("connected_slaves", replication.replicas.len());
        if self.config.min_replicas > 0 && self.config.min_replicas_lag_seconds > 0 {
            out.field("min_slaves_good_slaves", self.good_replicas());
        }
        for (index, Replica { address, stage, logged, acknowledged_at, .. }) in replication.replicas.iter().enumerate()
        {
            let state = match stage {
                Stage::Transfer(Transfer { position: None, .. }) => "wait_bgsave",
                Stage::Transfer(_) | Stage::Sent => "send_bulk",
                Stage::Online => "online",
            };
            let (ip, port, lag) =
                (&address.host, address.port, self.age(*acknowledged_at, Duration::from_secs(1)).max(0));
            out.field(
                format_args!("slave{index}"),
                format_args!("ip={ip},port={port},state={state},offset={logged},lag={lag}"),
            );
        }
        let (mark, backlog) = (self.persistence.lineage().current(), self.persistence.backlog());
        out.field("master_failover_state", self.failover_state());
        out.field("master_replid", mark.history);
        out.field("master_replid2", mark.parent.unwrap_or(HistoryId::NONE));
        out.field("master_repl_offset", end);
        out.field("second_repl_offset", mark.parent.map_or(-1, |_| mark.offset.0 as i64 + 1));
        out.flag("repl_backlog_active", backlog.is_some());
        out.field("repl_backlog_size", self.config.replication.backlog_bytes);
        out.field("repl_backlog_first_byte_offset", backlog.map_or(0, |(start, _)| start.0 + 1));
        out.field("repl_backlog_histlen", backlog.map_or(0, |(start, _)| end.0 - start.0));
        out.field("perdure_role", self.role_name());
        out.field("perdure_term", mark.term);
        out.field("perdure_diverged_files", replication.set_aside.files);
    }

    fn describe_link(&self, out: &mut Section, upstream: Option<&Upstream>) {
        let ((host, port), state) = (self.primary_address(), self.link_state());
        let silence = self.age(upstream.and_then(|upstream| upstream.heard_at), Duration::from_secs(1));
        out.field("master_host", host);
        out.field("master_port", port);
        out.field("master_link_status", if state == LinkState::Up { "up" } else { "down" });
        out.field("master_last_io_seconds_ago", if state == LinkState::Up { silence } else { -1 });
        out.flag("master_sync_in_progress", state == LinkState::Syncing);
        out.field("slave_read_repl_offset", self.persistence.end(&self.keyspace));
        out.field("slave_repl_offset", self.persistence.end(&self.keyspace));
        if let Some(Link::Dialling(attempt)) = upstream.map(|upstream| &upstream.link) {
            out.field("master_sync_read_bytes", attempt.progress.bytes.load(Relaxed));
        }
        if state != LinkState::Up {
            out.field("master_link_down_since_seconds", silence);
            out.field("master_link_error", upstream.map_or("", |upstream| &upstream.error));
        }
        out.field("slave_priority", self.config.replication.priority);
        out.flag("slave_read_only", self.config.replication.is_read_only);
        out.flag("replica_announced", true);
    }

    /// ROLE
    pub(crate) fn write_role(&self, reply: &mut ReplyBuffer) {
        let end = self.persistence.end(&self.keyspace).0 as i64;
        if !self.is_shown_as_primary() {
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
        let online = || self.replication.replicas.iter().filter(|replica| replica.is_online());
        reply.array(3);
        number(reply, "master", end);
        reply.array(online().count());
        for replica in online() {
            reply.array(3);
            text(reply, &replica.address.host, &replica.address.port.to_string());
            reply.bulk(replica.logged.to_string().as_bytes());
        }
    }

    /// PERDURE ROLE
    pub(crate) fn write_role_in_full(&self, reply: &mut ReplyBuffer) {
        let (replication, lineage) = (&self.replication, self.persistence.lineage());
        let (upstream, (host, port), clock) = (replication.upstream(), self.primary_address(), self.clock.monotonic());
        let permit =
            if let Role::Leader(it) = &replication.role { it.until.saturating_sub(clock) } else { Duration::ZERO };
        let link = ["none", "connecting", "syncing", "up"][self.link_state() as usize];
        let texts = [
            ("role", self.role_name()),
            ("epoch", &self.epoch()),
            ("history", &lineage.current().history.to_string()),
            ("lineage", &lineage.to_string()),
            ("primary-host", host),
            ("link", link),
            ("link-error", upstream.map_or("", |upstream| &upstream.error)),
            ("set-aside-last", &replication.set_aside.last),
        ];
        let numbers = [
            ("clock-ms", clock.as_millis() as i64),
            ("term", lineage.current().term as i64),
            ("offset", self.persistence.end(&self.keyspace).0 as i64),
            ("logged", self.persistence.released().0 as i64),
            ("committed", self.acknowledged().0 as i64),
            ("keys", self.keyspace.key_count() as i64),
            ("serving", self.accepts_writes().into()),
            ("permit-ms", permit.as_millis() as i64),
            ("primary-port", port.into()),
            ("link-age-ms", self.age(upstream.and_then(|upstream| upstream.heard_at), Duration::from_millis(1))),
            ("set-aside-files", replication.set_aside.files as i64),
            ("set-aside-bytes", replication.set_aside.bytes as i64),
        ];
        reply.map(texts.len() + numbers.len() + 1);
        texts.into_iter().for_each(|(name, value)| text(reply, name, value));
        numbers.into_iter().for_each(|(name, value)| number(reply, name, value));
        reply.bulk(b"replicas");
        reply.array(replication.replicas.len());
        for replica in &replication.replicas {
            reply.map(4);
            text(reply, "member", replica.member());
            text(reply, "state", if replica.is_online() { "online" } else { "syncing" });
            number(reply, "offset", replica.logged.0 as i64);
            number(reply, "ack-age-ms", self.age(replica.acknowledged_at, Duration::from_millis(1)));
        }
    }
}

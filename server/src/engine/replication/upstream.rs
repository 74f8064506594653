//! A replica's link to its primary: having it dialled, taking it up, and acknowledging what was logged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset};
use perdure_formats::resp::write_command;

use super::{Credentials, HEARTBEAT, Inflow, Part, Role};
use crate::config::{Address, Replication as Settings, Tls};
use crate::engine::{Client, Engine, Peer, Slot};
use perdure_persistence::{Contents, Download, LogPosition, chain};

/// The pause after a failed attempt. It doubles up to a second, and after a failed full sync up to a minute.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
/// A managed link is given up sooner than `repl-timeout` says, since TCP is slow to recover from a partition.
const MANAGED_SILENCE: Duration = Duration::from_secs(5);

/// An order to connect to a primary and agree on where the stream begins. It blocks, so it is for another thread.
pub struct Dial {
    pub id: u64,
    pub address: Address,
    pub settings: Settings,
    pub tls: Tls,
    /// Where this server listens.
    pub port: u16,
    pub credentials: Credentials,
    /// None asks for a full sync.
    pub resume: Option<(HistoryId, LogOffset)>,
    /// The other server is to become the primary first.
    pub is_failover: bool,
    pub download: Download,
    pub progress: Arc<DialProgress>,
}

#[derive(Default)]
pub struct DialProgress {
    pub is_cancelled: AtomicBool,
    pub is_syncing: AtomicBool,
    pub bytes: AtomicU64,
}

/// How a dial ended well.
pub struct Agreement {
    pub peer: Peer,
    pub is_perdure: bool,
    /// The primary's, as far as it tells it.
    pub lineage: Lineage,
    /// None if the stream goes on from the end of our log.
    pub snapshot: Option<Snapshot>,
    /// What has been received of the stream.
    pub received: Vec<u8>,
}

pub struct Snapshot {
    pub offset: LogOffset,
    pub download: Download,
    pub contents: Contents,
}

pub(super) struct Upstream {
    pub address: Address,
    /// Given with `PERDURE FOLLOW`.
    pub term: Option<u64>,
    pub link: Link,
    pub error: String,
    pub heard_at: Option<Duration>,
    failures: u32,
}

pub(super) enum Link {
    Resting { until: Duration },
    Dialling(Attempt),
    Open(Open),
}

/// Dropping it calls the dial off.
pub(super) struct Attempt {
    id: u64,
    from: LogPosition,
    pub progress: Arc<DialProgress>,
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.progress.is_cancelled.store(true, Relaxed);
    }
}

pub(super) struct Open {
    pub slot: Slot,
    is_perdure: bool,
    bytes_received: u64,
    /// How far the log was released and synced at the last acknowledgement, and when that was.
    told: Option<(LogOffset, Option<LogOffset>)>,
    told_at: Duration,
}

impl Engine {
    pub(super) fn follow(&mut self, address: Address, term: Option<u64>) {
        if self.replication.upstream().is_some_and(|known| (&known.address, known.term) == (&address, term)) {
            return;
        }
        log::info!("Now a replica of {address}");
        self.persistence.keep_backlog();
        self.drop_replicas();
        (self.replication.committed, self.replication.led) = (None, None);
        let link = Link::Resting { until: Duration::ZERO };
        let upstream = Upstream { address, term, link, error: String::new(), heard_at: None, failures: 0 };
        self.set_role(Role::Replica(Box::new(upstream)));
    }

    /// Whether the stream flows into the data.
    pub(super) fn is_link_up(&self) -> bool {
        self.replication.resync.is_none()
            && self.replication.upstream().is_some_and(|it| matches!(it.link, Link::Open(_)))
    }

    pub(super) fn drop_link(&mut self) {
        self.replication.inflow = None;
        let Some(upstream) = self.replication.upstream_mut() else { return };
        if let Link::Open(open) = std::mem::replace(&mut upstream.link, Link::Resting { until: Duration::ZERO }) {
            self.kill(open.slot);
        }
    }

    /// Drops the link, and tries again after a pause.
    pub(super) fn fail_link(&mut self, cause: String, was_costly: bool) {
        self.drop_link();
        let (now, cause) = (self.now.monotonic, cause.replace(char::is_control, " "));
        let Some(upstream) = self.replication.upstream_mut() else { return };
        if upstream.error != cause {
            log::warn!("No link with the primary {}: {cause}", upstream.address);
        }
        let longest = match upstream.term {
            _ if was_costly => Duration::from_mins(1),
            Some(_) => HEARTBEAT / 2,
            None => Duration::from_secs(1),
        };
        let first = if was_costly { Duration::from_secs(1) } else { FIRST_PAUSE };
        let pause = (first * (1 << upstream.failures.min(6))).min(longest);
        (upstream.link, upstream.error) = (Link::Resting { until: now + pause }, cause);
        upstream.failures += 1;
    }

    pub(in crate::engine) fn forget_primary(&mut self, client: &Client) {
        if self
            .replication
            .upstream()
            .is_some_and(|it| matches!(&it.link, Link::Open(open) if open.slot == client.slot))
        {
            self.fail_link("the connection has ended".into(), false);
        }
    }

    pub(super) fn tend_upstream(&mut self) {
        self.tend_resync();
        let (now, is_serving) = (self.now, self.is_serving());
        let Role::Replica(upstream) = &mut self.replication.role else { return };
        match &mut upstream.link {
            Link::Resting { until } if now.monotonic >= *until && is_serving => self.dial(),
            Link::Resting { .. } | Link::Dialling(_) => {}
            Link::Open(open) => {
                let Some(client) = self.clients.get(open.slot) else { return };
                if std::mem::replace(&mut open.bytes_received, client.bytes_received) != client.bytes_received
                    || client.is_parked
                    || !is_serving
                {
                    upstream.heard_at = Some(now.monotonic);
                }
                let timeout = Duration::from_secs(self.config.replication.timeout_seconds);
                let timeout = if upstream.term.is_some() { timeout.min(MANAGED_SILENCE) } else { timeout };
                if upstream.heard_at.is_some_and(|at| now.since(at) > timeout) {
                    self.fail_link(format!("it has been silent for {} seconds", timeout.as_secs()), false);
                }
            }
        }
    }

    fn dial(&mut self) {
        let (Some(driver), Role::Replica(upstream)) = (&self.driver, &mut self.replication.role) else { return };
        self.replication.last_dial += 1;
        let (id, from, config) = (self.replication.last_dial, self.persistence.place(&self.keyspace), &self.config);
        let (settings, progress) = (config.replication.clone(), Arc::<DialProgress>::default());
        let is_failover = self.replication.failover.is_some();
        let term = upstream.term.map_or(0, |term| term.max(from.lineage.current().term));
        let group = if upstream.term.is_some() { settings.group.clone() } else { String::new() };
        let is_blank = from.offset == LogOffset(0) && self.persistence.is_history_unused(&self.keyspace);
        let history = if is_failover { from.history() } else { from.last_written() };
        let own_port = if config.tls.is_for_replication { config.tls.port } else { config.network.port };
        driver.dial(Dial {
            id,
            address: upstream.address.clone(),
            tls: config.tls.clone(),
            port: if settings.announced_port == 0 { own_port } else { settings.announced_port },
            credentials: Credentials { member: settings.member.clone(), group, term },
            resume: (is_failover || !is_blank).then_some((history, from.offset)),
            is_failover,
            download: self.persistence.prepare_download(id, config.databases, config.limits.clone()),
            progress: Arc::clone(&progress),
            settings,
        });
        upstream.link = Link::Dialling(Attempt { id, from, progress });
    }

    /// Takes in how a dial ended. Returns the slot for its connection, if that is still wanted.
    pub fn dialled(&mut self, id: u64, result: Result<Agreement, String>) -> Option<Slot> {
        self.now.advance(&*self.clock);
        let (from, was_syncing) = match self.replication.upstream().map(|upstream| &upstream.link) {
            Some(Link::Dialling(it)) if it.id == id => (it.from.clone(), it.progress.is_syncing.load(Relaxed)),
            _ => {
                result
                    .ok()
                    .and_then(|it| it.snapshot)
                    .into_iter()
                    .for_each(|it| self.persistence.discard(Box::new(it)));
                return None;
            }
        };
        let is_failover = self.replication.failover.take().is_some();
        match result {
            Ok(agreement) if self.is_serving() && from == self.persistence.place(&self.keyspace) => {
                return Some(self.take_up(agreement, &from));
            }
            Ok(_) => self.drop_link(),
            Err(cause) if is_failover => {
                log::warn!("FAILOVER has failed, so this server stays the primary: {cause}");
                self.set_primary(None);
            }
            Err(cause) => self.fail_link(cause, was_syncing),
        }
        None
    }

    fn take_up(&mut self, agreement: Agreement, from: &LogPosition) -> Slot {
        let Agreement { peer, is_perdure, lineage, snapshot, received } = agreement;
        let now = self.now.monotonic;
        let slot = self.clients.add(|slot, id| Client::new(slot, id, peer, true, now));
        if let Some(upstream) = self.replication.upstream_mut() {
            upstream.link = Link::Open(Open { slot, is_perdure, bytes_received: 0, told: None, told_at: now });
            upstream.heard_at = Some(now);
        }
        match snapshot {
            Some(snapshot) => self.begin_resync(snapshot, lineage, from),
            None => {
                log::info!("Resuming the primary's stream at offset {}", from.offset);
                let (past, coming) =
                    lineage.marks().split_at(lineage.marks().partition_point(|it| it.offset <= from.offset));
                let past = chain(past).unwrap_or(Lineage::root(from.last_written()));
                if past.current().history != from.history() {
                    self.drop_replicas();
                    self.persistence.adopt(past);
                }
                self.begin_inflow(coming.into(), from.db);
            }
        }
        self.with_client(slot, |_, client| {
            client.part = Part::Primary;
            client.input.preload(received);
        });
        self.resume_later(slot);
        slot
    }

    /// The data is at a place in the primary's log, and the stream goes on from there.
    pub(super) fn begin_inflow(&mut self, coming: Vec<perdure_formats::aof::Mark>, db: Option<usize>) {
        self.replication.has_own_writes = false;
        if let Some(upstream @ Upstream { link: Link::Open(_), .. }) = self.replication.upstream_mut() {
            (upstream.error, upstream.failures) = (String::new(), 0);
            self.replication.inflow = Some(Inflow::new(coming, db.unwrap_or(0), &self.config.limits));
        }
    }

    /// Tells the primary how far the log is, whenever that changes. While a snapshot is loaded, only that we live.
    pub(super) fn acknowledge_primary(&mut self) {
        let (now, is_up, relays) = (self.now, self.is_link_up(), self.any_replica_needs_pings());
        let reached = (self.persistence.released(), self.persistence.durable());
        let Some(Upstream { link: Link::Open(open), .. }) = self.replication.upstream_mut() else { return };
        let told = is_up.then_some(reached);
        if told == open.told && now.since(open.told_at) < HEARTBEAT {
            return;
        }
        (open.told, open.told_at) = (told, now.monotonic);
        let mut bytes = Vec::new();
        match told {
            None => bytes.push(b'\n'),
            Some((logged, synced)) => {
                let (logged, synced) = (logged.to_string(), synced.map_or("-1".into(), |offset| offset.to_string()));
                let mut words = vec!["REPLCONF", "ACK", &logged, "FACK", &synced];
                if open.is_perdure {
                    words.extend(["RELAYS", if relays { "1" } else { "0" }]);
                }
                write_command(&mut bytes, &words.into_iter().map(str::as_bytes).collect::<Vec<_>>());
            }
        }
        let slot = open.slot;
        self.with_client(slot, |_, client| client.reply().raw(&bytes));
    }
}

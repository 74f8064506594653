//! A server's replicas: taking them on, and hearing how far they are.

use std::sync::Arc;
use std::time::Duration;

use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_formats::number::parse_integer;
use perdure_store::commands::arguments::{is, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::{Part, Role};
use crate::config::Address;
use crate::engine::tracking::Handle;
use crate::engine::{Client, Engine};
use perdure_persistence::{Cursor, Done, Purpose, Spool, Ticket};

/// What a replica says about itself before it asks for the stream.
#[derive(Default)]
pub struct Greeting {
    pub port: u16,
    pub ip: Option<String>,
    /// It follows a change of the history's id.
    pub knows_psync2: bool,
    pub wants_snapshot_only: bool,
    /// Given by a Perdure server, and by no other.
    pub credentials: Option<Credentials>,
}

#[derive(Default)]
pub struct Credentials {
    pub member: String,
    pub group: String,
    /// It follows no primary of an earlier term.
    pub term: u64,
}

#[derive(Clone, Copy)]
pub enum Ask {
    /// SYNC, which knows no offsets.
    Copy,
    /// PSYNC, with the place that the replica has reached if it names one.
    Resume(Option<(HistoryId, LogOffset)>),
}

pub(super) struct Replica {
    pub handle: Handle,
    pub address: Address,
    pub greeting: Greeting,
    /// False for one that came with SYNC.
    pub acknowledges: bool,
    pub stage: Stage,
    /// The first offset that it has not been given.
    pub next: LogOffset,
    pub cursor: Cursor,
    /// The feed lane is reading for it.
    pub is_reading: bool,
    pub logged: LogOffset,
    pub synced: Option<LogOffset>,
    pub acknowledged_at: Option<Duration>,
    /// When it last showed life, and how many bytes had moved by then.
    pub alive: (Duration, u64),
    pub spoken_at: Duration,
    /// It passes the stream on to a Redis, which takes silence for a broken link.
    pub relays_to_redis: bool,
}

pub(super) enum Stage {
    Transfer(Transfer),
    /// It has the whole snapshot, and must say so before the stream may follow.
    Sent,
    Online,
}

pub(super) struct Transfer {
    pub ticket: Ticket,
    pub spool: Arc<Spool>,
    pub is_announced: bool,
    /// How much of the file it has been given, once that has begun.
    pub position: Option<u64>,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Online)
    }

    pub fn is_perdure(&self) -> bool {
        self.greeting.credentials.is_some()
    }

    pub fn member(&self) -> &str {
        self.greeting.credentials.as_ref().map_or("", |credentials| &credentials.member)
    }

    pub fn logged_as(&self, member: &str) -> Option<LogOffset> {
        (self.member() == member).then_some(self.logged)
    }

    fn needs_pings(&self) -> bool {
        self.is_online() && (!self.is_perdure() || self.relays_to_redis)
    }
}

impl Engine {
    /// SYNC and PSYNC
    pub(crate) fn attach_replica(&mut self, client: &mut Client, ask: Ask) -> Result {
        let greeting = client.greeting.take().map(|greeting| *greeting).unwrap_or_default();
        self.check_replica(greeting.credentials.as_ref())?;
        self.persistence.keep_backlog();
        let (end, lineage) = (self.persistence.end(&self.keyspace), self.persistence.lineage());
        let asked = if let Ask::Resume(place) = ask { place } else { None };
        let resumed = asked.filter(|&(history, offset)| {
            let is_named = greeting.knows_psync2 || history == lineage.current().history;
            is_named && lineage.holds(history, offset) && offset <= end && self.persistence.reaches_back_to(offset)
        });
        let ip = client.peer.address.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']);
        let address = Address { host: greeting.ip.clone().unwrap_or(ip.to_owned()), port: greeting.port };
        let stage = if let Some((_, offset)) = resumed {
            log::info!("Replica {address} resumes {} bytes behind", end.0 - offset.0);
            let history = if greeting.knows_psync2 { format!(" {}", lineage.current().history) } else { String::new() };
            client.reply().simple(&format!("CONTINUE{history}"));
            if greeting.credentials.is_some() {
                client.reply().simple(&lineage.to_string());
            }
            self.stats.partial_syncs += 1;
            Stage::Online
        } else if matches!(self.replication.role, Role::Fenced) {
            return Err(Error::fixed("NOMASTERLINK A fenced server gives no full sync"));
        } else {
            log::info!("Replica {address} gets a full sync");
            self.stats.full_syncs += 1;
            self.stats.refused_partial_syncs += u64::from(asked.is_some());
            let (ticket, spool) = self.persistence.request_sync();
            Stage::Transfer(Transfer { ticket, spool, is_announced: false, position: None })
        };
        let now = self.now.monotonic;
        let replica = Replica {
            handle: client.handle(),
            address,
            greeting,
            acknowledges: matches!(ask, Ask::Resume(_)),
            stage,
            next: resumed.map_or(end, |(_, offset)| offset),
            cursor: Cursor::default(),
            is_reading: false,
            logged: LogOffset(0),
            synced: None,
            acknowledged_at: None,
            alive: (now, 0),
            spoken_at: now,
            relays_to_redis: false,
        };
        self.drop_replicas_if(|other| !replica.member().is_empty() && other.member() == replica.member());
        self.replication.replicas.push(replica);
        client.part = Part::Replica;
        // Before any step, so that no file that it needs is removed meanwhile.
        self.note_slowest_replica();
        Ok(())
    }

    fn check_replica(&self, credentials: Option<&Credentials>) -> Result {
        let (settings, term) = (&self.config.replication, self.persistence.lineage().current().term);
        let has_stream = match self.replication.role {
            Role::Primary | Role::Leader(_) => true,
            Role::Fenced => self.replication.led.is_some(),
            Role::Replica(_) => self.is_link_up() && !settings.is_managed,
        };
        match credentials {
            Some(theirs) if !theirs.group.is_empty() && theirs.group != settings.group => {
                Err(Error::new(format!("ERR this server is not of the group {}", theirs.group)))
            }
            _ if !has_stream => Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master")),
            Some(theirs) if theirs.term > term => {
                Err(Error::new(format!("ERR this server is in term {term}, not yet in {}", theirs.term)))
            }
            _ => Ok(()),
        }
    }

    /// A replica's requests get no reply, which it would take for part of the stream.
    pub(in crate::engine) fn hear_replica(&mut self, client: &Client, args: Args) {
        let Some(replica) = self.replication.replicas.iter_mut().find(|replica| replica.handle.id == client.id) else {
            return;
        };
        if !is(args[0], "replconf") || matches!(replica.stage, Stage::Transfer(_)) {
            return;
        }
        for [name, value] in args[1..].as_chunks::<2>().0 {
            let Some(number) = parse_integer(value).and_then(|number| u64::try_from(number).ok()) else { continue };
            // It cannot have logged what it was not given.
            let offset = LogOffset(number).min(replica.next);
            match keyword(name).as_bytes() {
                b"ACK" => {
                    (replica.stage, replica.logged) = (Stage::Online, offset);
                    replica.acknowledged_at = Some(self.now.monotonic);
                }
                b"FACK" => replica.synced = Some(offset),
                b"RELAYS" => replica.relays_to_redis = number > 0,
                _ => {}
            }
        }
    }

    /// How many replicas have logged the offset, or with `is_synced` have synced it.
    pub(in crate::engine) fn replicas_at(&self, offset: LogOffset, is_synced: bool) -> usize {
        let reached = |replica: &Replica| if is_synced { replica.synced } else { Some(replica.logged) };
        self.replication
            .replicas
            .iter()
            .filter(|replica| replica.is_online() && reached(replica) >= Some(offset))
            .count()
    }

    pub(super) fn good_replicas(&self) -> usize {
        let max_lag = u64::from(self.config.min_replicas_lag_seconds);
        let is_recent = |at: Duration| self.now.since(at).as_secs() <= max_lag;
        self.replication.replicas.iter().filter(|replica| replica.acknowledged_at.is_some_and(is_recent)).count()
    }

    /// Whether a replica that is online has yet to confirm the end of the log.
    pub(in crate::engine) fn is_any_replica_behind(&self) -> bool {
        let end = self.persistence.end(&self.keyspace);
        self.replication
            .replicas
            .iter()
            .any(|replica| replica.is_online() && replica.acknowledges && replica.logged < end)
    }

    pub(super) fn any_replica_needs_pings(&self) -> bool {
        self.replication.replicas.iter().any(Replica::needs_pings)
    }

    /// Redis says how far it is once a second, unless it is asked.
    pub(in crate::engine) fn ask_for_acknowledgements(&mut self) {
        self.replication.wants_acknowledgements = true;
    }

    /// Puts into the stream what Redis replicas expect there.
    pub(super) fn prod_replicas(&mut self) {
        if !self.replication.has_replicas() || !self.may_change_unasked() {
            return;
        }
        let is_asked = std::mem::take(&mut self.replication.wants_acknowledgements);
        if is_asked && self.replication.replicas.iter().any(|replica| !replica.is_perdure()) {
            self.pass_on(&[b"REPLCONF", b"GETACK", b"*"]);
        } else if self.any_replica_needs_pings()
            && self.now.since(self.replication.pinged_at).as_secs() >= self.config.replication.ping_seconds
        {
            self.replication.pinged_at = self.now.monotonic;
            self.pass_on(&[b"PING"]);
        }
        self.keyspace.journal_mut().end_unit();
    }

    pub(in crate::engine) fn note_task_for_replicas(&mut self, done: &Done) {
        let is_waiting = |replica: &Replica| matches!(&replica.stage, Stage::Transfer(it) if it.ticket == done.ticket);
        if done.result.is_err() {
            self.drop_replicas_if(is_waiting);
        }
    }

    pub(in crate::engine) fn forget_replica(&mut self, client: &Client) {
        for replica in self.replication.replicas.extract_if(.., |replica| replica.handle.id == client.id) {
            log::info!("The connection with replica {} has ended", replica.address);
        }
        if self.replication.replicas.iter().all(|replica| !matches!(replica.stage, Stage::Transfer(_))) {
            let (persistence, mut turn) = self.persist();
            persistence.cancel(&Purpose::Sync, &mut turn);
        }
    }

    pub(super) fn drop_replicas(&mut self) {
        self.drop_replicas_if(|_| true);
    }

    pub(super) fn drop_replicas_if(&mut self, is_meant: impl Fn(&Replica) -> bool) {
        let dropped: Vec<_> = self.replication.replicas.extract_if(.., |replica| is_meant(replica)).collect();
        dropped.into_iter().for_each(|replica| self.kill(replica.handle.slot));
    }
}

//! The server's role, and the changes from one role to another.

use std::time::Duration;

use perdure_control::request::Lead;
use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark};
use perdure_persistence::chain;
use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use crate::action::Outbox;
use crate::failover::Verdict;
use crate::full_sync::SetAside;
use crate::link::PrimaryLink;
use crate::permit::WritePermit;
use crate::{
    Action, Activity, Address, Applicant, Arrival, Attached, ConnId, Connection, Failover, FullSync, Log, LogAction,
    ReplConf, Replicas, Settings, SnapshotProgress,
};

const FENCED: Error = Error::fixed("MASTERDOWN This server is fenced: it is neither a primary nor a replica just now.");
const STALE: Error = Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const DATA: Flags = Flags::WRITE.union(Flags::READONLY).union(Flags::MAY_REPLICATE);

pub(crate) enum Role {
    /// Also the role of every server until its data is loaded.
    Fenced,
    Primary,
    /// A primary for as long as its permit is renewed.
    Leader(WritePermit),
    Replica(Box<PrimaryLink>),
}

/// All times are those of the monotonic clock.
pub struct Replication {
    settings: Settings,
    run_id: HistoryId,
    role: Role,
    /// Counts the events that void an order to lead which is on its way.
    epoch: u64,
    /// The term that this process has led since it last followed anyone.
    led: Option<u64>,
    /// How far the quorums have logged, if replies wait for any.
    committed: Option<LogOffset>,
    replicas: Replicas,
    full_sync: Option<FullSync>,
    failover: Option<Failover>,
    /// It has been a primary since it last agreed with another, so its data may be the only copy.
    has_own_writes: bool,
    /// The data has changes that the log lacks.
    has_unlogged_writes: bool,
    last_dial: u64,
    set_aside: SetAside,
    out: Outbox,
}

// How it stands.
impl Replication {
    pub fn new(settings: Settings, run_id: HistoryId) -> Self {
        Self {
            settings,
            run_id,
            role: Role::Fenced,
            epoch: 0,
            led: None,
            committed: None,
            replicas: Replicas::default(),
            full_sync: None,
            failover: None,
            has_own_writes: false,
            has_unlogged_writes: false,
            last_dial: 0,
            set_aside: SetAside::default(),
            out: Outbox::default(),
        }
    }

    #[inline]
    pub fn next_log_action(&mut self) -> Option<LogAction> {
        self.out.log.pop_front()
    }

    #[inline]
    pub fn next_action(&mut self) -> Option<Action> {
        self.out.others.pop_front()
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    #[inline]
    pub fn replicas(&self) -> &Replicas {
        &self.replicas
    }

    pub fn full_sync(&self) -> Option<&FullSync> {
        self.full_sync.as_ref()
    }

    pub(crate) fn role(&self) -> &Role {
        &self.role
    }

    pub(crate) fn set_aside(&self) -> &SetAside {
        &self.set_aside
    }

    pub(crate) fn link(&self) -> Option<&PrimaryLink> {
        if let Role::Replica(link) = &self.role { Some(link) } else { None }
    }

    /// The connection to the primary.
    pub fn primary_conn(&self) -> Option<ConnId> {
        self.link()?.conn()
    }

    /// Whether the stream flows into the data.
    pub(crate) fn is_link_up(&self) -> bool {
        self.full_sync.is_none() && self.primary_conn().is_some()
    }

    /// Names this process between two losses of its role.
    pub fn epoch(&self) -> String {
        format!("{:.16}-{}", self.run_id.to_string(), self.epoch)
    }

    #[inline]
    pub fn is_primary(&self) -> bool {
        matches!(self.role, Role::Primary | Role::Leader(_))
    }

    /// Whether other servers and clients are told "master". While it loads, a server is what it is about to be.
    pub fn is_shown_as_primary(&self) -> bool {
        self.is_primary() || !self.settings.is_managed && self.settings.primary.is_none()
    }

    #[inline]
    pub fn is_failing_over(&self) -> bool {
        self.failover.is_some()
    }

    #[inline]
    pub fn waits_for_quorum(&self) -> bool {
        self.committed.is_some()
    }

    /// Writes up to here may be acknowledged, when the log is `released` so far.
    #[inline]
    pub fn acknowledged(&self, released: LogOffset) -> LogOffset {
        self.committed.unwrap_or(released)
    }

    #[inline]
    pub fn accepts_writes(&self, now: Duration) -> bool {
        match &self.role {
            Role::Primary => true,
            Role::Leader(permit) => permit.allows_writes(now),
            Role::Replica(_) | Role::Fenced => false,
        }
    }

    /// Fails if the role allows no command with these flags. Writes are judged by [`Replication::check_writable`].
    #[inline]
    pub fn check_role(&self, flags: Flags, now: Duration) -> Result {
        match &self.role {
            _ if self.accepts_writes(now) => Ok(()),
            Role::Replica(_) => {
                let is_stale = !self.settings.serves_stale_data && !self.is_link_up();
                let needs_data =
                    !flags.contains(Flags::STALE) || flags.intersects(DATA) && !flags.contains(Flags::PUBSUB);
                if is_stale && needs_data { Err(STALE) } else { Ok(()) }
            }
            _ if flags.intersects(DATA) => Err(FENCED),
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn check_writable(&self, now: Duration) -> Result {
        let settings = &self.settings;
        match &self.role {
            Role::Replica(_) if settings.is_read_only || settings.is_managed => Err(READ_ONLY),
            Role::Replica(_) => Ok(()),
            _ if !self.accepts_writes(now) => Err(FENCED),
            _ if settings.needs_good_replicas()
                && self.replicas.count_good(settings, now) < settings.min_replicas as usize =>
            {
                Err(Error::fixed("NOREPLICAS Not enough good replicas to write."))
            }
            _ => Ok(()),
        }
    }
}

// Changes of the role.
impl Replication {
    /// A role that follows from the new settings waits for [`Replication::settle`].
    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// REPLICAOF. It too waits for [`Replication::settle`].
    pub fn set_primary(&mut self, primary: Option<Address>) {
        if self.settings.primary != primary {
            self.settings.primary = primary;
            self.out.push(Action::ShowSettings);
        }
    }

    /// Takes the role that the settings give. Only between commands, and not while loading.
    pub fn settle(&mut self, log: &impl Log) {
        let is_managed = self.settings.is_managed;
        match (&self.role, self.settings.primary.clone()) {
            (Role::Primary, _) if is_managed => self.fence(log),
            (Role::Replica(link), _) if is_managed && link.term().is_none() => self.fence(log),
            _ if is_managed => {
                self.set_primary(None);
                self.out.log(LogAction::KeepBacklog);
            }
            (_, Some(address)) => self.follow(address, None),
            (Role::Primary, None) => {}
            (role, None) => {
                if !matches!(role, Role::Leader(_)) && (!log.is_history_unused() || self.has_unlogged_writes) {
                    self.begin_history(log.lineage().current().term);
                }
                self.forget_term();
                self.set_role(Role::Primary);
            }
        }
    }

    /// PERDURE LEAD
    pub fn lead(&mut self, order: Lead, log: &impl Log, now: Duration) -> Result {
        let Lead { epoch, term, until, quorums } = order;
        self.poll_permit(log, now);
        let (is_resumed, logged_term) = (self.led == Some(term), log.lineage().current().term);
        if epoch != self.epoch() {
            return Err(Error::fixed("ERR the epoch is stale: the server has restarted or lost its role since"));
        } else if until <= now {
            return Err(Error::fixed("ERR the permit has run out already"));
        } else if !is_resumed && term <= logged_term {
            return Err(Error::new(format!("ERR the term must be above {logged_term}, which the log has reached")));
        }
        self.become_managed();
        let was_serving = self.accepts_writes(now);
        let committed = if was_serving { self.acknowledged(log.released()) } else { LogOffset(0) };
        self.committed = (!quorums.is_empty()).then_some(committed);
        if let (Role::Leader(permit), true) = (&mut self.role, is_resumed) {
            permit.renew(until, quorums);
            return Ok(());
        }
        if !is_resumed {
            self.begin_history(term);
        }
        log::info!("Leading term {term}");
        self.set_role(Role::Leader(WritePermit::new(term, until, quorums, log.end(), was_serving)));
        self.led = Some(term);
        self.out.log(LogAction::BeginTerm);
        Ok(())
    }

    /// PERDURE FOLLOW
    pub fn follow_leader(&mut self, address: Address, term: u64, log: &impl Log) {
        if self.is_primary() {
            self.fence(log);
        }
        self.become_managed();
        self.epoch += 1;
        self.follow(address, Some(term));
    }

    /// Stops acknowledging, be it to clients or to a primary. Replicas may still catch up with the log.
    pub fn fence(&mut self, log: &impl Log) {
        self.become_managed();
        self.epoch += 1;
        if self.is_primary() {
            log::warn!("Fenced: no longer accepting writes");
            self.out.push(Action::Fence { acknowledged: self.acknowledged(log.released()) });
        } else if self.link().is_some() {
            self.replicas.close_all(&mut self.out);
        }
        self.set_role(Role::Fenced);
    }

    /// Fences a leader whose permit has run out, and counts what the quorums of any other have logged. `now` must be fresh.
    #[inline]
    pub fn poll_permit(&mut self, log: &impl Log, now: Duration) {
        let Role::Leader(permit) = &mut self.role else { return };
        if permit.time_left(now).is_zero() {
            log::warn!("The permit to lead term {} has run out", permit.term());
            return self.fence(log);
        }
        let Some(committed) = &mut self.committed else { return };
        let own = log.released();
        let logged_by =
            |member: &str| if member == self.settings.member { own } else { self.replicas.logged_by(member) };
        if let Some(reached) = permit.commit(own, logged_by) {
            *committed = reached.max(*committed);
        }
    }

    pub fn begin_failover(&mut self, failover: Failover) -> Result {
        if self.is_failing_over() {
            return Err(Error::fixed("ERR FAILOVER already in progress."));
        } else if !self.is_primary() {
            return Err(Error::fixed("ERR FAILOVER is not valid when server is a replica."));
        }
        failover.check(&self.replicas)?;
        self.failover = Some(failover);
        Ok(())
    }

    /// The role follows with [`Replication::settle`].
    pub fn abort_failover(&mut self) -> Result {
        self.failover.take().ok_or(Error::fixed("ERR No failover in progress."))?;
        self.set_primary(None);
        Ok(())
    }

    /// PSYNC FAILOVER: the primary, whose history this is, asks to change places.
    pub fn take_over(&mut self, history: Option<HistoryId>, log: &impl Log) -> Result {
        if history != Some(log.lineage().current().history) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        self.switch_primary(None, log);
        Ok(())
    }

    /// Call between commands, while the server serves.
    pub fn poll_failover(&mut self, log: &impl Log, now: Duration) {
        let (Some(failover), Role::Primary) = (&self.failover, &self.role) else { return };
        match failover.judge(&self.replicas, log.end(), now) {
            Verdict::Wait => {}
            Verdict::Follow(target) => self.switch_primary(target, log),
            Verdict::GiveUp => {
                log::warn!("FAILOVER is called off, since no replica caught up in time");
                self.failover = None;
            }
        }
    }

    /// A writable replica's own client has written.
    pub fn record_unlogged_write(&mut self) {
        self.has_unlogged_writes = true;
    }

    /// For data that no longer follows from the log.
    pub fn uproot(&mut self) {
        self.out.log(LogAction::Uproot);
        self.replicas.close_all(&mut self.out);
        self.close_link();
    }

    fn switch_primary(&mut self, primary: Option<Address>, log: &impl Log) {
        self.set_primary(primary);
        self.settle(log);
    }

    fn become_managed(&mut self) {
        if !std::mem::replace(&mut self.settings.is_managed, true) {
            self.out.push(Action::ShowSettings);
        }
        self.set_primary(None);
        self.failover = None;
        self.out.log(LogAction::KeepBacklog);
    }

    fn follow(&mut self, address: Address, term: Option<u64>) {
        if self.link().is_some_and(|known| (known.address(), known.term()) == (&address, term)) {
            return;
        }
        log::info!("Now a replica of {address}");
        self.out.log(LogAction::KeepBacklog);
        self.replicas.close_all(&mut self.out);
        self.forget_term();
        self.set_role(Role::Replica(Box::new(PrimaryLink::new(address, term))));
    }

    fn forget_term(&mut self) {
        self.committed = None;
        self.led = None;
    }

    fn set_role(&mut self, role: Role) {
        let was_replica = self.link().is_some();
        self.close_link();
        self.role = role;
        let is_primary = self.is_primary();
        self.has_own_writes |= is_primary;
        self.out.log(LogAction::ChangeRole { is_primary, was_replica });
        if !is_primary {
            self.out.push(Action::UnblockWriters);
        }
    }

    /// Replicas learn of the new history when they connect again.
    fn begin_history(&mut self, term: u64) {
        if std::mem::take(&mut self.has_unlogged_writes) {
            self.out.log(LogAction::Uproot);
            self.out.log(LogAction::Restart);
        }
        self.out.log(LogAction::Branch { term });
        self.replicas.close_all(&mut self.out);
    }
}

// Towards its replicas.
impl Replication {
    /// SYNC and PSYNC, before [`Replication::attach_replica`], which needs the backlog that this asks for.
    pub fn admit_replica(&mut self, conf: &ReplConf, log: &impl Log) -> Result {
        let term = log.lineage().current().term;
        let has_stream = match self.role {
            Role::Primary | Role::Leader(_) => true,
            Role::Fenced => self.led.is_some(),
            Role::Replica(_) => self.is_link_up() && !self.settings.is_managed,
        };
        match &conf.credentials {
            Some(theirs) if !theirs.group.is_empty() && theirs.group != self.settings.group => {
                Err(Error::new(format!("ERR this server is not of the group {}", theirs.group)))
            }
            _ if !has_stream => Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master")),
            Some(theirs) if theirs.term > term => {
                Err(Error::new(format!("ERR this server is in term {term}, not yet in {}", theirs.term)))
            }
            _ => {
                self.out.log(LogAction::KeepBacklog);
                Ok(())
            }
        }
    }

    pub fn attach_replica(&mut self, applicant: Applicant, log: &impl Log, now: Duration) -> Result<Attached> {
        self.replicas.attach(applicant, !matches!(self.role, Role::Fenced), log, now, &mut self.out)
    }

    /// A replica's requests get no reply, which it would take for part of the stream.
    pub fn hear_replica(&mut self, conn: ConnId, args: Args, now: Duration) {
        if let Some(replica) = self.replicas.get_mut(conn) {
            replica.hear(args, now);
        }
    }

    /// With no files to catch up from, a replica is dropped when it is more than `max_lag_bytes` behind.
    pub fn feed_replica(
        &mut self,
        connection: Connection,
        snapshot: SnapshotProgress,
        max_lag_bytes: u64,
        log: &impl Log,
        now: Duration,
    ) {
        let Some(replica) = self.replicas.get_mut(connection.id) else { return };
        match replica.check_pace(&connection, max_lag_bytes, &self.settings, log, now) {
            Ok(()) if connection.is_closing => {}
            Ok(()) => replica.feed(connection.output, snapshot, self.run_id, log, now, &mut self.out),
            Err(cause) => self.drop_replica(connection.id, cause),
        }
    }

    pub fn piece_read(&mut self, conn: ConnId, bytes: Vec<u8>, now: Duration) {
        if let Some(replica) = self.replicas.get_mut(conn) {
            replica.piece_read(bytes, now, &mut self.out);
        }
    }

    pub fn drop_replica(&mut self, conn: ConnId, cause: &str) {
        self.replicas.close(conn, cause, &mut self.out);
    }

    /// For when the log goes on in another history, which they learn of when they connect again.
    pub fn drop_replicas(&mut self) {
        self.replicas.close_all(&mut self.out);
    }

    pub fn replica_disconnected(&mut self, conn: ConnId) {
        self.replicas.forget(conn, &mut self.out);
    }

    pub fn ask_for_acknowledgements(&mut self) {
        self.replicas.ask_for_acknowledgements();
    }

    /// Call between commands, while nothing holds writers up.
    pub fn ping_replicas(&mut self, now: Duration) {
        self.replicas.ping(&self.settings, now, &mut self.out);
    }
}

// Towards its primary.
impl Replication {
    /// Call between commands. `activity` is that of [`Replication::primary_conn`].
    pub fn poll_link(&mut self, activity: Option<Activity>, is_serving: bool, log: &impl Log, now: Duration) {
        if is_serving {
            self.abandon_full_sync("the full sync was interrupted", now);
        }
        let Role::Replica(link) = &mut self.role else { return };
        if is_serving && link.is_dial_due(now) {
            self.last_dial += 1;
            self.out.push(Action::Dial(link.dial(self.last_dial, self.failover.is_some(), &self.settings, log)));
        } else if let Some(activity) = activity {
            link.watch(activity, &self.settings, now, &mut self.out);
        }
    }

    /// Takes in how a dial ended. Returns whether its connection is wanted, for [`Replication::open_link`].
    pub fn dialled(&mut self, id: u64, failure: Option<&str>, is_serving: bool, log: &impl Log, now: Duration) -> bool {
        let Some((link, from)) = self.link().and_then(|link| Some((link, link.dialled_from(id)?))) else {
            return false;
        };
        let (is_current, was_syncing) = (is_serving && *from == log.position(), link.is_syncing());
        let is_failover = self.failover.take().is_some();
        match failure {
            None if is_current => return true,
            None => self.close_link(),
            Some(cause) if is_failover => {
                log::warn!("FAILOVER has failed, so this server stays the primary: {cause}");
                self.switch_primary(None, log);
            }
            Some(cause) => self.fail_link(cause, was_syncing, now),
        }
        false
    }

    /// `lineage` is the primary's, as far as it tells it. With no `arrival`, the stream goes on from the end of our log.
    pub fn open_link(
        &mut self,
        conn: ConnId,
        is_perdure: bool,
        lineage: Lineage,
        arrival: Option<Arrival>,
        log: &impl Log,
        now: Duration,
    ) {
        if let Role::Replica(link) = &mut self.role {
            link.open(conn, is_perdure, now);
        }
        if let Some(arrival) = arrival {
            let sync = FullSync::plan(&arrival, lineage, self.has_own_writes || self.settings.is_managed, log);
            self.replicas.close_all(&mut self.out);
            self.out.log(LogAction::BeginFullSync { set_aside: sync.snapshot_to_set_aside() });
            self.full_sync = Some(sync);
            return;
        }
        let from = log.position();
        log::info!("Resuming the primary's stream at offset {}", from.offset);
        let (past, coming) = lineage.marks().split_at(lineage.marks().partition_point(|it| it.offset <= from.offset));
        let past = chain(past).unwrap_or(Lineage::root(from.last_written()));
        if past.current().history != from.history() {
            self.replicas.close_all(&mut self.out);
            self.out.log(LogAction::Adopt(past));
        }
        self.begin_stream(coming.into(), from.db);
    }

    /// The side file of the full sync was written.
    pub fn record_set_aside(&mut self, bytes: u64) {
        if let Some(sync) = &self.full_sync {
            self.set_aside.add(sync, bytes);
        }
    }

    pub fn abandon_full_sync(&mut self, cause: &str, now: Duration) {
        if self.full_sync.take().is_some() {
            self.out.log(LogAction::DiscardDownload);
            self.fail_link(&format!("keeping the old data, since {cause}"), true, now);
        }
    }

    /// Call after every load. Returns whether that was of a primary's snapshot.
    pub fn finish_full_sync(&mut self) -> bool {
        let Some(sync) = self.full_sync.take() else { return false };
        self.out.log(LogAction::KeepBacklog);
        self.has_unlogged_writes = false;
        self.begin_stream(Vec::new(), sync.position().db);
        true
    }

    /// Part of a transaction may have run. Only a full sync gets past this.
    pub fn stream_failed(&mut self, cause: &str, now: Duration) {
        self.has_unlogged_writes = true;
        self.uproot();
        self.fail_link(cause, true, now);
    }

    pub fn primary_disconnected(&mut self, conn: ConnId, now: Duration) {
        if self.primary_conn() == Some(conn) {
            self.fail_link("the connection has ended", false, now);
        }
    }

    /// Tells the primary how far the log is. While a snapshot is loaded, only that this server lives.
    #[inline]
    pub fn acknowledge_primary(&mut self, log: &impl Log, now: Duration) {
        let Role::Replica(link) = &mut self.role else { return };
        let reached = self.full_sync.is_none().then(|| (log.released(), log.durable()));
        link.acknowledge(reached, self.replicas.need_pings(), now, &mut self.out);
    }

    /// The data is at a position in the primary's log, and the stream goes on from there.
    fn begin_stream(&mut self, coming: Vec<Mark>, db: Option<usize>) {
        self.has_own_writes = false;
        if let Role::Replica(link) = &mut self.role
            && let Some(conn) = link.conn()
        {
            link.forget_failures();
            self.out.push(Action::ApplyStream { conn, coming, db: db.unwrap_or(0) });
        }
    }

    fn close_link(&mut self) {
        if let Role::Replica(link) = &mut self.role {
            link.close(&mut self.out);
        }
    }

    fn fail_link(&mut self, cause: &str, was_costly: bool, now: Duration) {
        if let Role::Replica(link) = &mut self.role {
            link.fail(cause, was_costly, now, &mut self.out);
        }
    }
}

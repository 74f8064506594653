//! Between the state machine of replication and the shard's data: what it reads, and what it has done to the log.

use std::time::Duration;

use perdure_formats::aof::{Lineage, LogOffset};
use perdure_persistence::clock::Now;
use perdure_persistence::recovery::Row;
use perdure_persistence::{Contents, Download, LogPosition, LogState, Persistence, Piece, Purpose};
use perdure_replication::{
    Activity, Applicant, Arrival, Attached, ConnId, Connection, Log, LogAction, Replication, Report, StreamApplier,
};
use perdure_store::context::Args;
use perdure_store::error;
use perdure_store::journal::Effects;
use perdure_store::keyspace::Keyspace;

use super::Shard;

/// A primary's stream is logged in batches of about this size, unless less has come.
const BATCH_BYTES: usize = 128 << 10;

/// How a dial ended well.
pub struct Handshake {
    pub is_perdure: bool,
    /// The primary's, as far as it tells it.
    pub lineage: Lineage,
    /// None if the stream goes on from the end of our log.
    pub snapshot: Option<Snapshot>,
}

pub struct Snapshot {
    pub offset: LogOffset,
    pub download: Download,
    pub contents: Contents,
}

/// How replicas have begun.
#[derive(Clone, Copy, Default)]
pub struct SyncCounts {
    pub full: u64,
    pub partial: u64,
    pub refused_partial: u64,
}

pub struct LogView<'a> {
    persistence: &'a Persistence,
    keyspace: &'a Keyspace,
}

impl Log for LogView<'_> {
    fn end(&self) -> LogOffset {
        self.persistence.end(self.keyspace)
    }

    fn position(&self) -> LogPosition {
        self.persistence.position(self.keyspace)
    }

    fn released(&self) -> LogOffset {
        self.persistence.released()
    }

    fn durable(&self) -> Option<LogOffset> {
        self.persistence.durable()
    }

    fn lineage(&self) -> &Lineage {
        self.persistence.lineage()
    }

    fn is_history_unused(&self) -> bool {
        self.persistence.is_history_unused(self.keyspace)
    }

    fn has_files(&self) -> bool {
        self.persistence.log_state() == LogState::On
    }

    fn reaches_back_to(&self, offset: LogOffset) -> bool {
        self.persistence.reaches_back_to(offset)
    }

    fn recent(&self, from: LogOffset) -> Option<&[u8]> {
        self.persistence.recent(from)
    }
}

impl Shard {
    /// Tells replication something, and does to the log what it then asks for.
    #[inline]
    pub fn decide<T>(&mut self, now: Now, tell: impl FnOnce(&mut Replication, &LogView) -> T) -> T {
        let result = tell(&mut self.replication, &LogView { persistence: &self.persistence, keyspace: &self.keyspace });
        self.carry_out(now);
        result
    }

    fn carry_out(&mut self, now: Now) {
        while let Some(action) = self.replication.next_log_action() {
            let (persistence, mut context) = self.persist(now);
            match action {
                LogAction::KeepBacklog => persistence.keep_backlog(),
                LogAction::Uproot => persistence.uproot(&mut context),
                LogAction::Restart => persistence.restart_log(&mut context),
                LogAction::Branch { term } => persistence.branch(term, &mut context),
                LogAction::Adopt(lineage) => persistence.adopt(lineage),
                LogAction::ChangeRole { is_primary, was_replica } => {
                    persistence.collect(&mut context);
                    context.keyspace.journal_mut().set_muted(!is_primary);
                    if is_primary && was_replica {
                        log::info!("Now a primary, in history {}", persistence.history());
                    }
                }
                LogAction::BeginTerm => context.keyspace.journal_mut().record_aside(&[b"PING"]),
                LogAction::PassOn(args) => {
                    self.pass_on(args);
                    self.keyspace.journal_mut().end_unit();
                }
                LogAction::ReadLog(conn, from) => {
                    if !self.sources.read_log(conn, from, &self.persistence) {
                        self.replication
                            .drop_replica(conn, "the log no longer reaches back to it; see repl-kept-log-size");
                    }
                }
                LogAction::ReadSnapshot(conn, from) => self.sources.read_snapshot(conn, from, &self.persistence),
                LogAction::CancelSnapshot => _ = persistence.cancel(&Purpose::Sync, &mut context),
                LogAction::BeginFullSync { set_aside } => self.drain_for_full_sync(set_aside, now),
                LogAction::DiscardDownload => {
                    if let Some(download) = self.download.take() {
                        self.persistence.discard(Box::new(download));
                    }
                }
            }
        }
        self.sources.prune(self.replication.replicas());
    }

    /// Takes the role that the settings give. Only between units, and not while loading.
    pub fn settle_role(&mut self, now: Now) {
        self.decide(now, |replication, log| replication.settle(log));
        // The keyspace may be a new one.
        self.keyspace.journal_mut().set_muted(!self.replication.is_primary());
    }

    /// Does what is due by the clock. Call it between units. `primary` is the activity of the link, if that is open.
    pub fn poll_replication(&mut self, primary: Option<Activity>, are_clients_paused: bool, now: Now) {
        let is_serving = self.is_serving();
        if is_serving {
            self.decide(now, |replication, log| replication.poll_failover(log, now.monotonic));
        }
        self.decide(now, |replication, log| replication.poll_link(primary, is_serving, log, now.monotonic));
        if !self.replication.replicas().is_empty() && !are_clients_paused && self.may_change_unasked(now) {
            self.decide(now, |replication, _| replication.ping_replicas(now.monotonic));
        }
    }

    /// `clock` must be fresh, since a permit is given by it.
    pub fn replication_report(&self, clock: Duration) -> Report<'_, impl Log> {
        Report {
            replication: &self.replication,
            log: LogView { persistence: &self.persistence, keyspace: &self.keyspace },
            backlog_start: self.persistence.backlog().map(|(start, _)| start),
            is_loading: self.load_progress().is_some(),
            keys: self.keyspace.key_count(),
            now: clock,
        }
    }
}

// Towards its replicas.
impl Shard {
    pub fn sync_counts(&self) -> SyncCounts {
        self.syncs
    }

    /// SYNC and PSYNC
    pub fn attach_replica(&mut self, applicant: Applicant, now: Now) -> error::Result {
        self.decide(now, |replication, log| replication.admit_replica(&applicant.conf, log))?;
        let conn = applicant.conn;
        match self.decide(now, |replication, log| replication.attach_replica(applicant, log, now.monotonic))? {
            Attached::Resumed => {
                self.syncs.partial += 1;
                self.sources.add(conn, None);
            }
            Attached::FullSync { could_not_resume } => {
                self.syncs.full += 1;
                self.syncs.refused_partial += u64::from(could_not_resume);
                self.sources.add(conn, Some(self.persistence.request_sync()));
            }
        }
        // Before any step, so that no file that it needs is removed meanwhile.
        self.retain_for_replicas(now);
        Ok(())
    }

    /// Passes a command that changes no data on to the replicas.
    pub fn pass_on(&mut self, args: Args) {
        if !self.replication.replicas().is_empty() && self.can_log_unasked() {
            self.keyspace.journal_mut().record_aside(args);
        }
    }

    pub fn feed_replica(&mut self, connection: Connection, now: Now) {
        let max_lag = match self.config.network.output_limits[1].hard as u64 {
            0 => self.memory_limit / 16,
            limit => limit.max(self.config.replication.backlog_bytes).min(self.memory_limit / 16),
        };
        let log = LogView { persistence: &self.persistence, keyspace: &self.keyspace };
        let snapshot = self.sources.progress(connection.id);
        self.replication.feed_replica(connection, snapshot, max_lag, &log, now.monotonic);
        self.carry_out(now);
    }

    /// Keeps as much of the log as the slowest replica needs. Call it after they were fed.
    pub fn retain_for_replicas(&mut self, now: Now) {
        let slowest = self.replication.replicas().slowest();
        let backlog_bytes = self.config.replication.backlog_bytes.min(self.memory_limit / 32);
        let (persistence, context) = self.persist(now);
        persistence.record_slowest_replica(slowest, backlog_bytes, &context);
    }

    pub(super) fn take_piece(&mut self, piece: Piece, now: Now) {
        let Some((conn, cursor)) = self.sources.of_reader(piece.reader) else { return };
        match piece.result {
            Ok((bytes, next)) => {
                *cursor = next;
                self.decide(now, |replication, _| replication.piece_read(conn, bytes, now.monotonic));
            }
            Err(cause) => self.decide(now, |replication, _| replication.drop_replica(conn, &cause)),
        }
    }
}

// Towards its primary.
impl Shard {
    /// Takes in how a dial ended. If its connection is still wanted, `add` gives that its id.
    pub fn dialled(
        &mut self,
        id: u64,
        result: Result<Handshake, String>,
        add: impl FnOnce() -> ConnId,
        now: Now,
    ) -> Option<ConnId> {
        let (failure, is_serving) = (result.as_ref().err().map(String::as_str), self.is_serving());
        let is_wanted =
            self.decide(now, |replication, log| replication.dialled(id, failure, is_serving, log, now.monotonic));
        let Handshake { is_perdure, lineage, snapshot } = result.ok()?;
        if !is_wanted {
            self.persistence.discard(Box::new(snapshot?));
            return None;
        }
        let (conn, keys) = (add(), self.keyspace.key_count());
        let arrival = snapshot.map(|Snapshot { offset, download, contents }| {
            log::info!("Replacing {keys} keys with the primary's {}", contents.keys);
            self.download = Some(download);
            let replaces_data = keys > 0 || !self.keyspace.libraries().is_empty();
            Arrival { offset, contents, arrived_ms: now.unix_ms(), replaces_data }
        });
        self.decide(now, |replication, log| {
            replication.open_link(conn, is_perdure, lineage, arrival, log, now.monotonic)
        });
        Some(conn)
    }

    /// Call before each unit of a primary's stream, with the effects of those before it that are not yet logged.
    #[inline]
    pub fn begin_relayed(&mut self, stream: &mut StreamApplier, effects: &mut Effects, now: Now) {
        let end = self.end() + effects.bytes.len() as u64;
        while let Some(mark) = stream.mark_reached(end) {
            self.log_relayed(stream, effects, now);
            self.persistence.enter(mark);
            self.decide(now, |replication, _| replication.drop_replicas());
        }
        if effects.bytes.len() >= BATCH_BYTES {
            self.log_relayed(stream, effects, now);
        }
    }

    /// Whether a whole unit may run, after which so many bytes are not yet logged.
    #[inline]
    pub fn can_relay(&mut self, bytes: usize, now: Now) -> bool {
        self.persistence.expect_stream(&self.keyspace, bytes);
        self.is_serving() && self.persistence.log_failure().is_none() && !self.holds_writers(now)
    }

    /// Runs one command of a unit. The error says why the stream cannot go on.
    #[inline]
    pub fn run_relayed(
        &mut self,
        stream: &mut StreamApplier,
        row: Option<Row>,
        args: Args,
        now: Now,
    ) -> Result<(), String> {
        stream.apply(&mut self.keyspace, now.unix_ms(), row, args).map_err(|fault| fault.to_string())
    }

    pub fn log_relayed(&mut self, stream: &StreamApplier, effects: &mut Effects, now: Now) {
        if !effects.bytes.is_empty() {
            let full = std::mem::replace(effects, self.persistence.blank_effects());
            self.persistence.relay(full, stream.db(), now);
        }
    }
}

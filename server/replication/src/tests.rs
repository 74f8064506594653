//! The decisions of replication, with a log in memory and no server.

use std::sync::Arc;
use std::time::Duration;

use perdure_control::request::{Lead, Quorum};
use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark};
use perdure_formats::resp::{Protocol, ReplyBuffer};
use perdure_persistence::{Contents, LogPosition};
use perdure_store::command::Flags;
use perdure_store::error::Result;

use crate::*;

const SECOND: Duration = Duration::from_secs(1);
const FIRST: HistoryId = HistoryId([1; 20]);
const PEER: ConnId = ConnId(7);

/// All of it is released and synced, and what comes before `start` is gone.
struct MemoryLog {
    lineage: Lineage,
    start: u64,
    end: u64,
}

impl Log for MemoryLog {
    fn end(&self) -> LogOffset {
        LogOffset(self.end)
    }

    fn position(&self) -> LogPosition {
        LogPosition { lineage: Arc::new(self.lineage.clone()), offset: self.end(), db: None }
    }

    fn released(&self) -> LogOffset {
        self.end()
    }

    fn durable(&self) -> Option<LogOffset> {
        Some(self.end())
    }

    fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    fn is_history_unused(&self) -> bool {
        self.lineage.current().offset == self.end()
    }

    fn has_files(&self) -> bool {
        false
    }

    fn reaches_back_to(&self, offset: LogOffset) -> bool {
        offset.0 >= self.start
    }

    fn recent(&self, from: LogOffset) -> Option<&[u8]> {
        self.reaches_back_to(from).then(|| &[b'x'; 1000][..(self.end - from.0) as usize])
    }
}

struct Node {
    replication: Replication,
    log: MemoryLog,
    now: Duration,
    /// What it has had done since the last look.
    done: Vec<LogAction>,
}

fn address(port: u16) -> Address {
    Address { host: "peer".into(), port }
}

impl Node {
    /// A primary with 100 bytes of log, unless the settings make it something else.
    fn with(settings: Settings) -> Self {
        let settings = Settings { member: "a".into(), group: "cache".into(), ..settings };
        let log = MemoryLog { lineage: Lineage::root(FIRST), start: 0, end: 0 };
        let mut node =
            Self { replication: Replication::new(settings, HistoryId([9; 20])), log, now: SECOND, done: Vec::new() };
        node.tell(|it, log, _| it.settle(log));
        node.log.end = 100;
        node.actions();
        node.done.clear();
        node
    }

    fn primary() -> Self {
        Self::with(Settings::default())
    }

    fn replica() -> Self {
        Self::with(Settings { primary: Some(address(1)), ..Settings::default() })
    }

    /// Of term 1, in which it needs one of two others.
    fn leader() -> Self {
        let mut node = Self::with(Settings { is_managed: true, ..Settings::default() });
        node.lead(node.replication.epoch(), 1).unwrap();
        node
    }

    fn tell<T>(&mut self, tell: impl FnOnce(&mut Replication, &MemoryLog, Duration) -> T) -> T {
        let result = tell(&mut self.replication, &self.log, self.now);
        while let Some(action) = self.replication.next_log_action() {
            let (current, offset) = (*self.log.lineage.current(), self.log.end());
            let history = HistoryId(current.history.0.map(|byte| byte + 1));
            match action {
                LogAction::Branch { term } => {
                    self.log.lineage.apply(Mark { history, offset, term, parent: Some(current.history) })
                }
                LogAction::Uproot => self.log.lineage.apply(Mark { history, offset, parent: None, ..current }),
                LogAction::BeginTerm => self.log.end += 14,
                _ => {}
            }
            self.done.push(action);
        }
        result
    }

    fn actions(&mut self) -> Vec<Action> {
        std::iter::from_fn(|| self.replication.next_action()).collect()
    }

    fn has_closed_peer(&mut self) -> bool {
        self.actions().iter().any(|action| matches!(action, Action::Close(PEER)))
    }

    fn lead(&mut self, epoch: String, term: u64) -> Result {
        let quorums = vec![Quorum { count: 2, members: ["a", "b", "c"].map(String::from).into() }];
        self.tell(|it, log, now| it.lead(Lead { epoch, term, until: now + 3 * SECOND, quorums }, log, now))
    }

    fn attach_as(&mut self, (group, term): (&str, u64), from: Option<(HistoryId, u64)>) -> Result<Attached> {
        let credentials = Some(Credentials { member: "b".into(), group: group.into(), term });
        let conf = ReplConf { port: 1, knows_psync2: true, credentials, ..ReplConf::default() };
        self.tell(|it, log, _| it.admit_replica(&conf, log))?;
        let request = SyncRequest::Resume(from.map(|(history, offset)| (history, LogOffset(offset))));
        let applicant =
            Applicant { conn: PEER, ip: "peer", conf, request, output: &mut ReplyBuffer::new(Protocol::Resp2) };
        self.tell(|it, log, now| it.attach_replica(applicant, log, now))
    }

    fn attach(&mut self, offset: u64) {
        assert_eq!(self.attach_as(("cache", 0), Some((FIRST, offset))), Ok(Attached::Resumed));
    }

    /// Returns how many bytes the replica is given.
    fn feed(&mut self, max_lag_bytes: u64) -> usize {
        let mut output = ReplyBuffer::new(Protocol::Resp2);
        let connection =
            Connection { id: PEER, output: &mut output, bytes_received: 0, bytes_sent: 0, is_closing: false };
        self.tell(|it, log, now| it.feed_replica(connection, SnapshotProgress::default(), max_lag_bytes, log, now));
        output.len()
    }

    /// Returns what is then acknowledged.
    fn hear_ack(&mut self, offset: u64) -> u64 {
        self.tell(|it, _, now| it.hear_replica(PEER, &[b"REPLCONF", b"ACK", offset.to_string().as_bytes()], now));
        self.tell(|it, log, now| it.poll_permit(log, now));
        self.replication.acknowledged(self.log.end()).0
    }

    fn dial(&mut self) -> Option<DialRequest> {
        self.tell(|it, log, now| it.poll_link(None, true, log, now));
        self.actions()
            .into_iter()
            .find_map(|action| if let Action::Dial(request) = action { Some(request) } else { None })
    }

    fn dialled(&mut self, id: u64, failure: Option<&str>) -> bool {
        self.tell(|it, log, now| it.dialled(id, failure, true, log, now))
    }

    fn link_up(&mut self, lineage: Lineage, snapshot_keys: Option<u64>) {
        let id = self.dial().unwrap().id;
        assert!(self.dialled(id, None));
        let contents = snapshot_keys.map(|keys| Contents { keys, db: None });
        let arrival =
            contents.map(|contents| Arrival { offset: LogOffset(500), contents, arrived_ms: 0, replaces_data: true });
        self.tell(|it, log, now| it.open_link(PEER, true, lineage, arrival, log, now));
    }

    fn point_at(&mut self, primary: Option<Address>) {
        self.replication.set_primary(primary);
        self.tell(|it, log, _| it.settle(log));
    }

    fn refusal_of_writes(&self) -> Option<String> {
        self.replication
            .check_writable(self.now)
            .err()
            .and_then(|error| Some(error.text().split_once(' ')?.0.to_owned()))
    }
}

fn error(result: Result<impl std::fmt::Debug>) -> String {
    result.unwrap_err().text().to_owned()
}

#[test]
fn a_leader_commits_and_serves_only_once_a_quorum_has_logged_the_start_of_its_term() {
    let mut node = Node::leader();
    node.attach(90);
    assert_eq!(node.hear_ack(114), 0, "it cannot have logged what it was not given");
    assert_eq!(node.feed(u64::MAX), 24);
    assert_eq!(node.hear_ack(100), 0, "what came before the term is committed only with its start");
    assert_eq!(node.refusal_of_writes().as_deref(), Some("MASTERDOWN"));
    assert_eq!((node.hear_ack(114), node.refusal_of_writes()), (114, None));
    node.log.end = 200;
    node.feed(u64::MAX);
    assert_eq!([150, 120, 200].map(|offset| node.hear_ack(offset)), [150, 150, 200]);
}

#[test]
fn a_permit_that_runs_out_fences_and_voids_the_orders_on_their_way() {
    let mut node = Node::leader();
    node.attach(100);
    node.feed(u64::MAX);
    node.hear_ack(114);
    let epoch = node.replication.epoch();
    node.now += 2 * SECOND;
    node.lead(epoch.clone(), 1).unwrap();
    node.now += 2 * SECOND;
    node.log.end = 200;
    assert!(node.replication.accepts_writes(node.now));

    node.now += SECOND;
    assert!(!node.replication.accepts_writes(node.now), "even before it is polled");
    node.actions();
    assert!(error(node.lead(epoch, 1)).contains("epoch is stale"));
    assert!(matches!(node.actions()[..], [Action::Fence { acknowledged: LogOffset(114) }, Action::UnblockWriters]));
    assert!(node.replication.check_role(Flags::READONLY, node.now).is_err());
    assert_eq!(node.feed(u64::MAX), 86, "its replicas still catch up");
    assert!(error(node.attach_as(("cache", 0), None)).contains("no full sync"));
}

#[test]
fn a_term_is_led_again_only_by_the_process_that_has_followed_nobody_since() {
    let mut node = Node::leader();
    node.tell(|it, log, _| it.fence(log));
    let history = node.log.lineage.current().history;
    node.lead(node.replication.epoch(), 1).unwrap();
    assert_eq!(node.log.lineage.current().history, history);
    node.tell(|it, log, _| it.follow_leader(address(1), 2, log));
    assert!(error(node.lead(node.replication.epoch(), 1)).contains("must be above 1"));
    node.lead(node.replication.epoch(), 3).unwrap();
    assert_eq!((node.log.lineage.current().term, node.log.lineage.current().parent), (3, Some(history)));
}

#[test]
fn a_replica_resumes_only_from_a_place_that_the_log_has() {
    let mut node = Node::leader();
    node.log.start = 50;
    let copied = Ok(Attached::FullSync { could_not_resume: true });
    assert_eq!(node.attach_as(("cache", 1), Some((FIRST, 100))), Ok(Attached::Resumed));
    assert_eq!(node.attach_as(("cache", 1), Some((FIRST, 101))), copied, "past where that history ended");
    assert_eq!(node.attach_as(("cache", 1), Some((FIRST, 49))), copied);
    assert_eq!(node.attach_as(("cache", 1), Some((HistoryId([5; 20]), 60))), copied);
    assert_eq!(node.replication.replicas().conns().len(), 1, "a member has one link");
    assert!(error(node.attach_as(("other", 1), None)).contains("not of the group"));
    assert!(error(node.attach_as(("cache", 2), None)).contains("not yet in 2"));
}

#[test]
fn a_replica_that_is_silent_or_too_far_behind_is_dropped() {
    for (silence, max_lag, is_dropped) in [(60, 100, false), (61, 100, true), (0, 99, true)] {
        let mut node = Node::primary();
        node.attach(0);
        node.now += silence * SECOND;
        node.feed(max_lag);
        assert_eq!(node.has_closed_peer(), is_dropped, "{silence} s, {max_lag} bytes");
    }
}

#[test]
fn writes_need_as_many_recent_replicas_as_the_settings_say() {
    let mut node = Node::with(Settings { min_replicas: 1, ..Settings::default() });
    node.attach(100);
    assert_eq!(node.refusal_of_writes().as_deref(), Some("NOREPLICAS"));
    node.hear_ack(100);
    assert_eq!(node.refusal_of_writes(), None);
    node.now += 11 * SECOND;
    assert_eq!(node.refusal_of_writes().as_deref(), Some("NOREPLICAS"));
}

#[test]
fn failed_dials_come_ever_more_slowly_and_a_late_one_is_not_taken_up() {
    let (mut node, mut pauses) = (Node::replica(), Vec::new());
    let mut request = node.dial().unwrap();
    assert_eq!(request.resume, Some((FIRST, LogOffset(100))));
    for _ in 0..8 {
        node.dialled(request.id, Some("refused"));
        let failed_at = node.now;
        request = std::iter::repeat_with(|| {
            node.now += Duration::from_millis(10);
            node.dial()
        })
        .find_map(|request| request)
        .unwrap();
        pauses.push((node.now - failed_at).as_millis());
    }
    assert_eq!(pauses, [20, 40, 80, 160, 320, 640, 1000, 1000]);
    node.point_at(Some(address(2)));
    assert!(
        request.progress.is_cancelled.load(std::sync::atomic::Ordering::Relaxed) && !node.dialled(request.id, None)
    );
    let id = node.dial().unwrap().id;
    node.log.end += 1;
    assert!(!node.dialled(id, None), "the log has moved since it asked");
}

#[test]
fn a_silent_link_is_given_up_unless_this_server_is_not_reading() {
    let mut node = Node::replica();
    node.link_up(Lineage::root(FIRST), None);
    assert!(matches!(node.actions()[..], [Action::ApplyStream { conn: PEER, .. }]));
    for is_held_up in [true, false] {
        node.now += 61 * SECOND;
        node.tell(|it, log, now| it.poll_link(Some(Activity { bytes_received: 0, is_held_up }), true, log, now));
        assert_eq!(node.has_closed_peer(), !is_held_up);
    }
}

#[test]
fn a_full_sync_sets_aside_what_may_be_the_only_copy() {
    for (was_primary, snapshot_keys, is_set_aside) in [(true, 5, true), (false, 0, true), (false, 5, false)] {
        let mut node = if was_primary { Node::primary() } else { Node::replica() };
        node.point_at(Some(address(1)));
        node.link_up(Lineage::root(HistoryId([5; 20])), Some(snapshot_keys));
        assert!(
            matches!(node.done.last(), Some(LogAction::BeginFullSync { set_aside }) if set_aside.is_some() == is_set_aside)
        );

        node.tell(|it, log, now| it.acknowledge_primary(log, now + SECOND));
        assert!(
            matches!(&node.actions()[..], [Action::Send(PEER, bytes)] if bytes == b"\n"),
            "the old log's end is not told"
        );
        assert!(node.tell(|it, _, _| it.finish_full_sync()));
        assert!(matches!(node.actions()[..], [Action::ApplyStream { conn: PEER, .. }]));
    }
}

#[test]
fn a_promotion_begins_a_history_which_has_no_parent_after_writes_that_were_not_logged() {
    for has_written in [false, true] {
        let mut node = Node::replica();
        if has_written {
            node.replication.record_unlogged_write();
        }
        node.point_at(None);
        assert_ne!(node.log.lineage.current().history, FIRST);
        assert_eq!(node.log.lineage.holds(FIRST, LogOffset(100)), !has_written);
        assert_eq!(node.done.contains(&LogAction::Restart), has_written);
    }
}

#[test]
fn a_failover_changes_places_only_when_the_replica_has_all_and_goes_back_if_that_fails() {
    let mut node = Node::primary();
    node.attach(90);
    node.feed(u64::MAX);
    node.replication.begin_failover(Failover { target: None, deadline: None, is_forced: false }).unwrap();
    for (offset, is_primary) in [(99, true), (100, false)] {
        node.hear_ack(offset);
        node.tell(|it, log, now| it.poll_failover(log, now));
        assert_eq!(node.replication.is_primary(), is_primary);
    }
    let request = node.dial().unwrap();
    assert!(request.is_failover && request.address == address(1));
    node.dialled(request.id, Some("refused"));
    assert!(node.replication.accepts_writes(node.now) && !node.replication.is_failing_over());
}

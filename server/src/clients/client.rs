//! What the server knows of each connection.

use std::time::Duration;

use perdure_acl::UserId;
use perdure_formats::aof::LogOffset;
use perdure_formats::resp::{Protocol, ReplyBuffer, Storage};
use perdure_replication::{ReplConf, StreamApplier};
use perdure_store::command::{Spec, Traits};

use super::limits::MIN_BACKLOG;
use super::pubsub::Subscribed;
use super::waiters::Waiting;
use super::{Awaited, ConnId, Input, Output, Transaction};

/// What any client takes: its own fields and addresses, and its socket's.
const CONNECTION_BYTES: usize = size_of::<Client>() + 384;

/// A client that may have gone, and whose place may have been taken by another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle {
    pub conn: ConnId,
    pub id: u64,
}

/// The other end of a connection.
#[derive(Clone, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub is_local: bool,
    pub is_unix: bool,
    pub descriptor: i32,
    /// About what its socket takes in this process, as for TLS.
    pub stream_bytes: usize,
}

impl Peer {
    pub fn ip(&self) -> &str {
        self.address.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']'])
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientKind {
    Normal,
    Replica,
    Primary,
}

/// It only moves down this list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConnState {
    Open,
    /// It sends no more. What it has sent is still answered.
    InputEnded,
    /// No more requests run, and it is closed after its replies.
    Closing,
    /// It is closed without them.
    Killed,
}

/// What CLIENT REPLY has set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    SkipNext,
}

/// What a client's own commands have set.
pub struct Session {
    pub db: usize,
    pub user: UserId,
    pub is_authenticated: bool,
    pub name: String,
    pub library: String,
    pub library_version: String,
    /// The letters of CLIENT CAPA.
    pub capabilities: &'static str,
    pub replies: ReplyMode,
    pub no_touch: bool,
    pub no_evict: bool,
    /// READONLY, which changes nothing outside a cluster.
    pub is_read_only: bool,
    pub transaction: Option<Transaction>,
    /// What its watched keys take.
    pub watched_bytes: usize,
    pub replconf: Option<Box<ReplConf>>,
    /// The end of its last write, which WAITAOF waits for.
    pub last_write: LogOffset,
    pub last_command: &'static str,
    pub commands_run: u64,
}

impl Session {
    /// RESET
    pub fn reset(&mut self, is_authenticated: bool) {
        self.db = 0;
        self.user = UserId::DEFAULT;
        self.is_authenticated = is_authenticated;
        self.name.clear();
        self.replies = ReplyMode::On;
        self.no_touch = false;
        self.no_evict = false;
        self.is_read_only = false;
    }
}

pub struct Client {
    pub session: Session,
    handle: Handle,
    peer: Peer,
    connected_at: Duration,
    pub(super) kind: ClientKind,
    pub(super) state: ConnState,
    pub(super) input: Input,
    pub(super) output: Output,
    /// A primary's, once its stream may flow.
    stream: Option<Box<StreamApplier>>,
    pub(super) subscribed: Subscribed,
    pub(super) is_monitor: bool,
    pub(super) active_at: Duration,
    pub(super) bytes_received: u64,
    /// Its part of the table's count of memory.
    pub(super) counted: usize,
    pub(super) waiting: Option<Waiting>,
    /// Its next request cannot run yet, and is tried again at each step.
    pub(super) is_parked: bool,
    /// It has so many unread replies that its requests rest until it takes some.
    pub(super) is_backlogged: bool,
    /// It is a replica with more to get once its output has room.
    pub(super) wants_refill: bool,
    pub(super) is_attended: bool,
    pub(super) over_soft_limit_since: Option<Duration>,
}

impl Client {
    pub(super) fn new(handle: Handle, peer: Peer, is_authenticated: bool, now: Duration) -> Self {
        Self {
            session: Session {
                db: 0,
                user: UserId::DEFAULT,
                is_authenticated,
                name: String::new(),
                library: String::new(),
                library_version: String::new(),
                capabilities: "",
                replies: ReplyMode::On,
                no_touch: false,
                no_evict: false,
                is_read_only: false,
                transaction: None,
                watched_bytes: 0,
                replconf: None,
                last_write: LogOffset(0),
                last_command: "NULL",
                commands_run: 0,
            },
            handle,
            peer,
            connected_at: now,
            kind: ClientKind::Normal,
            state: ConnState::Open,
            input: Input::default(),
            output: Output::new(Storage { is_split: true, ..Storage::default() }),
            stream: None,
            subscribed: Subscribed::default(),
            is_monitor: false,
            active_at: now,
            bytes_received: 0,
            counted: 0,
            waiting: None,
            is_parked: false,
            is_backlogged: false,
            wants_refill: false,
            is_attended: false,
            over_soft_limit_since: None,
        }
    }

    pub fn handle(&self) -> Handle {
        self.handle
    }

    #[inline]
    pub fn conn(&self) -> ConnId {
        self.handle.conn
    }

    pub fn id(&self) -> u64 {
        self.handle.id
    }

    #[inline]
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    #[inline]
    pub fn kind(&self) -> ClientKind {
        self.kind
    }

    pub fn become_replica(&mut self) {
        self.kind = ClientKind::Replica;
    }

    pub fn state(&self) -> ConnState {
        self.state
    }

    pub fn close(&mut self, state: ConnState) {
        self.state = self.state.max(state);
    }

    pub fn connected_at(&self) -> Duration {
        self.connected_at
    }

    pub fn active_at(&self) -> Duration {
        self.active_at
    }

    pub fn subscribed(&self) -> &Subscribed {
        &self.subscribed
    }

    /// Whether it can take only messages, as RESP2 has no way to tell them from replies.
    #[inline]
    pub fn is_only_listening(&self) -> bool {
        self.replies_pending().protocol() == Protocol::Resp2 && !self.subscribed.is_empty()
    }

    #[inline]
    pub fn is_monitor(&self) -> bool {
        self.is_monitor
    }

    /// Whether this command would join its transaction, and not run.
    #[inline]
    pub fn queues(&self, spec: &Spec) -> bool {
        self.session.transaction.is_some() && !spec.has(Traits::NEVER_QUEUED)
    }

    pub fn awaited(&self) -> Option<&Awaited> {
        self.waiting.as_ref().map(Waiting::what)
    }

    pub fn is_parked(&self) -> bool {
        self.is_parked
    }

    #[inline]
    pub fn is_blocked(&self) -> bool {
        self.waiting.is_some() || self.is_parked
    }

    #[inline]
    pub fn may_run(&self) -> bool {
        self.state < ConnState::Closing && !self.is_blocked() && !self.is_backlogged
    }

    /// Whether it sends no more, and nothing that it has sent will get any further.
    pub fn has_run_out(&self) -> bool {
        let is_pending = self.is_parked || self.is_backlogged || self.awaited().is_some_and(Awaited::ends_by_itself);
        self.state == ConnState::InputEnded && !is_pending
    }

    /// False while its requests cannot run, which pushes back on it.
    pub fn wants_input(&self) -> bool {
        self.state == ConnState::Open && !self.is_parked
    }

    pub fn input(&self) -> &Input {
        &self.input
    }

    #[inline]
    pub fn input_mut(&mut self) -> &mut Input {
        &mut self.input
    }

    pub fn stream_mut(&mut self) -> &mut Option<Box<StreamApplier>> {
        &mut self.stream
    }

    pub fn bytes_received(&self) -> u64 {
        self.bytes_received
    }

    #[inline]
    pub fn reply(&mut self) -> &mut ReplyBuffer {
        &mut self.output.reply
    }

    #[inline]
    pub fn replies_pending(&self) -> &ReplyBuffer {
        &self.output.reply
    }

    pub fn replace_output(&mut self, output: Output) -> Output {
        std::mem::replace(&mut self.output, output)
    }

    /// Lets its replies go that need no more than `acknowledged`, and returns whether any go. A `failure` takes the place
    /// of all others.
    pub fn release(&mut self, acknowledged: LogOffset, failure: Option<&str>) -> bool {
        let has_released = self.output.release(acknowledged);
        if let Some(error) = failure {
            self.output.fail(acknowledged, error);
        }
        has_released || failure.is_some()
    }

    #[inline]
    pub fn sendable(&self) -> &[u8] {
        if self.state == ConnState::Killed { &[] } else { self.output.sendable() }
    }

    /// Returns whether that lets something go on that had to rest.
    pub(super) fn sent(&mut self, len: usize, now: Duration) -> bool {
        // Its buffer may have been dropped while an I/O thread was sending.
        if self.state != ConnState::Killed {
            self.output.sent(len);
        }
        if len > 0 {
            self.active_at = now;
        }
        self.output.reply.len() < MIN_BACKLOG
            && std::mem::take(&mut self.is_backlogged) | std::mem::take(&mut self.wants_refill)
    }

    pub fn bytes_sent(&self) -> usize {
        self.output.total_sent()
    }

    /// Whether to close the connection.
    pub fn is_finished(&self) -> bool {
        match self.state {
            ConnState::Open | ConnState::InputEnded => false,
            ConnState::Closing => self.output.reply.is_empty(),
            ConnState::Killed => true,
        }
    }

    #[inline]
    pub fn memory(&self) -> usize {
        let session = &self.session;
        let queued = session.transaction.as_ref().map_or(0, Transaction::memory);
        let labels = session.name.len() + session.library.len() + session.library_version.len();
        let blocked = self.waiting.as_ref().map_or(0, Waiting::memory);
        let state = labels + queued + self.subscribed.bytes() + session.watched_bytes + blocked;
        CONNECTION_BYTES + self.peer.stream_bytes + self.input.memory() + self.output.memory() + state
    }

    /// Brings its part of a total up to date.
    #[inline]
    pub(super) fn recount(&mut self, total: &mut usize) {
        let bytes = self.memory();
        *total = *total + bytes - std::mem::replace(&mut self.counted, bytes);
    }
}

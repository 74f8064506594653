//! What the server knows of each connection.

use std::time::Duration;

use perdure_acl::UserId;
use perdure_formats::aof::LogOffset;
use perdure_formats::resp::{ReplyBuffer, Storage};

use super::input::Input;
use super::output::Output;
use super::pubsub::Subscribed;
use super::replication::{Greeting, Part};
use super::tracking::Handle;
use super::transaction::Transaction;
use super::waiting::Waiting;

/// What any client takes: its own fields and addresses, and its socket's.
const CONNECTION_BYTES: usize = size_of::<Client>() + 384;

/// A client's place among the connected ones. It is used again after the client has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub usize);

/// The other end of a connection.
#[derive(Clone, Default)]
pub struct Peer {
    pub address: String,
    pub local_address: String,
    pub is_local: bool,
    pub is_unix: bool,
    pub descriptor: i32,
    /// About what its connection takes outside the engine, as for TLS.
    pub stream_bytes: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Life {
    #[default]
    Open,
    /// It sends no more. What it has sent is still answered.
    InputEnded,
    /// No more requests run, and it is closed after its replies.
    Closing,
    /// It is closed without them.
    Killed,
}

/// What CLIENT REPLY has set.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
}

/// What a client has said about itself.
#[derive(Default)]
pub struct Labels {
    pub name: String,
    pub library: String,
    pub library_version: String,
    pub follows_redirects: bool,
}

pub struct Client {
    pub slot: Slot,
    pub id: u64,
    pub peer: Peer,
    pub part: Part,
    /// What it has said with REPLCONF.
    pub greeting: Option<Box<Greeting>>,
    pub labels: Labels,
    pub db: usize,
    pub user: UserId,
    pub is_authenticated: bool,
    pub subscribed: Subscribed,
    pub is_monitor: bool,
    /// CLIENT NO-TOUCH
    pub leaves_no_trace: bool,
    /// READONLY, which changes nothing outside a cluster.
    pub is_read_only: bool,
    /// CLIENT NO-EVICT
    pub is_spared: bool,
    pub life: Life,
    pub replies: Replies,
    pub transaction: Option<Transaction>,
    /// The end of its last write, which WAITAOF waits for.
    pub last_write: LogOffset,
    pub connected_at: Duration,
    pub active_at: Duration,
    pub last_command: &'static str,
    pub commands_run: u64,
    pub bytes_received: u64,
    /// What its watched keys take, and the call that it is blocked in.
    pub(super) watched_bytes: usize,
    pub(super) blocked_bytes: usize,
    /// Its part of [`Clients::memory`].
    counted: usize,
    pub(super) input: Input,
    pub(super) output: Output,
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
    pub(super) fn new(slot: Slot, id: u64, peer: Peer, is_authenticated: bool, now: Duration) -> Self {
        Self {
            slot,
            id,
            peer,
            part: Part::Client,
            greeting: None,
            labels: Labels::default(),
            db: 0,
            user: UserId::DEFAULT,
            is_authenticated,
            subscribed: Subscribed::default(),
            is_monitor: false,
            leaves_no_trace: false,
            is_spared: false,
            is_read_only: false,
            life: Life::Open,
            replies: Replies::On,
            transaction: None,
            last_write: LogOffset(0),
            connected_at: now,
            active_at: now,
            last_command: "NULL",
            commands_run: 0,
            bytes_received: 0,
            watched_bytes: 0,
            blocked_bytes: 0,
            counted: 0,
            input: Input::default(),
            output: Output::new(Storage { is_split: true, ..Storage::default() }),
            waiting: None,
            is_parked: false,
            is_backlogged: false,
            wants_refill: false,
            is_attended: false,
            over_soft_limit_since: None,
        }
    }

    pub fn handle(&self) -> Handle {
        Handle { slot: self.slot, id: self.id }
    }

    #[inline]
    pub fn reply(&mut self) -> &mut ReplyBuffer {
        &mut self.output.reply
    }

    pub fn replies_pending(&self) -> &ReplyBuffer {
        &self.output.reply
    }

    pub fn bytes_sent(&self) -> usize {
        self.output.total_sent()
    }

    /// The bytes in its input buffer, and that buffer's size.
    pub fn input_bytes(&self) -> (usize, usize) {
        (self.input.len(), self.input.capacity())
    }

    #[inline]
    pub fn memory(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, Transaction::memory);
        let labels = self.labels.name.len() + self.labels.library.len() + self.labels.library_version.len();
        let state = labels + queued + self.subscribed.bytes() + self.watched_bytes + self.blocked_bytes;
        CONNECTION_BYTES + self.peer.stream_bytes + self.input.memory() + self.output.memory() + state
    }

    #[inline]
    pub(super) fn may_run(&self) -> bool {
        self.life < Life::Closing && !self.is_blocked() && !self.is_backlogged
    }

    #[inline]
    pub fn is_blocked(&self) -> bool {
        self.waiting.is_some() || self.is_parked
    }
}

/// The connected clients. One whose command is running is taken out for that time.
#[derive(Default)]
pub struct Clients {
    slots: Vec<Option<Box<Client>>>,
    /// By slot, also while the client is taken out. Zero for a free slot.
    ids: Vec<u64>,
    free: Vec<Slot>,
    last_id: u64,
    memory: usize,
}

impl Clients {
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds the client that `make` builds from its slot and id.
    pub(super) fn add(&mut self, make: impl FnOnce(Slot, u64) -> Client) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.ids.push(0);
            Slot(self.slots.len() - 1)
        });
        self.last_id += 1;
        self.ids[slot.0] = self.last_id;
        self.put_back(Box::new(make(slot, self.last_id)));
        slot
    }

    /// Frees the slot of a client that was taken out.
    pub(super) fn free(&mut self, client: &Client) {
        self.ids[client.slot.0] = 0;
        self.free.push(client.slot);
        self.memory -= client.counted;
    }

    /// What all of them took when each was last put back or counted.
    #[inline]
    pub fn memory(&self) -> usize {
        self.memory
    }

    #[inline]
    pub(super) fn count(&mut self, client: &mut Client) {
        let bytes = client.memory();
        self.memory = self.memory + bytes - std::mem::replace(&mut client.counted, bytes);
    }

    pub(super) fn contains(&self, handle: Handle) -> bool {
        self.ids.get(handle.slot.0) == Some(&handle.id)
    }

    #[inline]
    pub(super) fn take(&mut self, slot: Slot) -> Option<Box<Client>> {
        self.slots.get_mut(slot.0)?.take()
    }

    #[inline]
    pub(super) fn put_back(&mut self, mut client: Box<Client>) {
        self.count(&mut client);
        let slot = client.slot;
        self.slots[slot.0] = Some(client);
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Client> {
        self.slots.get(slot.0)?.as_deref()
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Client> {
        self.slots.get_mut(slot.0)?.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.slots.iter().flatten().map(Box::as_ref)
    }

    pub fn slots(&self) -> Vec<Slot> {
        self.iter().map(|client| client.slot).collect()
    }
}

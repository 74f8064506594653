//! Client-side caching: remembering who has read which key, and telling them when it changes.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

use perdure_formats::resp::{Protocol, write_command, write_length};
use perdure_store::command::Keys;
use perdure_store::context::Args;
use perdure_store::keyspace::Garbage;

use super::outbox::{Outbox, Push};
use super::prefixes::Prefixes;
use super::readers::Readers;
use super::{Client, ConnId, Handle};

/// The queue of keys by age may hold this many that are no longer tracked, besides one for each that is.
const STALE_NAMES: usize = 65_536;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum TrackingMode {
    /// Every key that it reads.
    #[default]
    Reads,
    /// Only reads after CLIENT CACHING YES.
    OptIn,
    /// All but reads after CLIENT CACHING NO.
    OptOut,
    /// All keys with its prefixes, read or not.
    Broadcast,
}

/// What a client has asked for with CLIENT TRACKING.
#[derive(Clone, Default)]
pub struct Tracking {
    pub mode: TrackingMode,
    pub prefixes: BTreeSet<Vec<u8>>,
    pub redirect: Option<Handle>,
    pub is_redirect_broken: bool,
    /// It is not told of its own changes.
    pub no_loop: bool,
    /// CLIENT CACHING applies to its next command.
    pub has_opted: bool,
}

#[derive(Default)]
pub struct TrackingTable {
    clients: BTreeMap<Handle, Tracking>,
    readers: Readers,
    /// The clients in broadcast mode.
    listeners: Prefixes<Handle>,
    /// What to broadcast at the next step, by prefix.
    pending: BTreeMap<Vec<u8>, Changed>,
}

/// Changed keys, each with the client who made all of its changes, if one did.
type Changed = BTreeMap<Vec<u8>, Option<ConnId>>;

/// An invalidation, as a client gets it in RESP3, and as a subscriber does in RESP2.
struct Invalidation([Push; 2]);

fn speaks_resp3(client: &Client) -> bool {
    client.replies_pending().protocol() == Protocol::Resp3
}

impl Invalidation {
    /// None is all keys.
    fn of(keys: Option<&[&[u8]]>) -> Self {
        let message = |head: &[&[u8]], null: &[u8], suits| {
            let mut push = Push { len: head.len() + 1, suits, ..Push::of(head) };
            match keys {
                Some(keys) => write_command(&mut push.body, keys),
                None => push.body.extend_from_slice(null),
            }
            push
        };
        let suits: [fn(&Client) -> bool; 2] = [speaks_resp3, Client::is_only_listening];
        Self([
            message(&[b"invalidate"], b"_\r\n", suits[0]),
            message(&[b"message", b"__redis__:invalidate"], b"$-1\r\n", suits[1]),
        ])
    }

    /// Of the keys that somebody other than this client has changed, if there are any.
    fn without(changed: &Changed, client: Option<ConnId>) -> Option<Self> {
        let told = changed.iter().filter(|(_, author)| client.is_none() || **author != client);
        let keys: Vec<_> = told.map(|(key, _)| key.as_slice()).collect();
        (!keys.is_empty()).then(|| Self::of(Some(&keys)))
    }

    fn send(&self, handle: Handle, tracking: &mut Tracking, outbox: &mut Outbox) {
        let (Self([push, message]), target) = (self, tracking.redirect.unwrap_or(handle));
        if !outbox.reaches(target) {
            tracking.is_redirect_broken = true;
            let mut push = Push { len: 2, suits: speaks_resp3, ..Push::of(&[b"tracking-redir-broken"]) };
            write_length(&mut push.body, b':', target.id as usize);
            return outbox.push(handle.conn, &push);
        }
        outbox.push(target.conn, push);
        if target != handle {
            outbox.push(target.conn, message);
        }
    }
}

impl TrackingTable {
    #[inline]
    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.key_count()
    }

    pub fn item_count(&self) -> usize {
        self.readers.item_count()
    }

    /// The memory that the table of read keys takes.
    pub fn bytes(&self) -> usize {
        self.readers.bytes()
    }

    pub fn prefix_count(&self) -> usize {
        self.listeners.count()
    }

    pub fn of(&self, client: &Client) -> Option<&Tracking> {
        self.clients.get(&client.handle())
    }

    /// Call after a command that only reads.
    pub fn record_read(&mut self, client: &Client, keys: Keys, args: Args) {
        let is_wanted = self.of(client).is_some_and(|tracking| match tracking.mode {
            TrackingMode::Reads => true,
            TrackingMode::OptIn => tracking.has_opted,
            TrackingMode::OptOut => !tracking.has_opted,
            TrackingMode::Broadcast => false,
        });
        if is_wanted {
            keys.each(args, |key| self.readers.add(key, client.handle()));
        }
    }

    /// CLIENT CACHING applies to one command.
    pub fn set_opted(&mut self, client: &Client, has_opted: bool) {
        if let Some(tracking) = self.clients.get_mut(&client.handle()) {
            tracking.has_opted = has_opted;
        }
    }

    /// Returns the table if nobody needs it any more, since it may be large.
    pub fn set(&mut self, client: &Client, tracking: Option<Tracking>) -> Option<Garbage> {
        let handle = client.handle();
        for prefix in self.clients.remove(&handle).iter().flat_map(|old| &old.prefixes) {
            self.listeners.remove(prefix, &handle);
        }
        for prefix in tracking.iter().flat_map(|new| &new.prefixes) {
            self.listeners.add(prefix, handle);
        }
        self.clients.extend(tracking.map(|tracking| (handle, tracking)));
        (self.clients.is_empty() && self.readers.bytes() > 0).then(|| Box::new(std::mem::take(self)) as Garbage)
    }

    /// `author` is the client whose command has changed the key.
    pub fn invalidate(&mut self, key: &[u8], author: Option<ConnId>, outbox: &mut Outbox) {
        for (prefix, _) in self.listeners.of(key) {
            let known = self.pending.entry(prefix.to_vec()).or_default().entry(key.to_vec()).or_insert(author);
            *known = known.filter(|_| *known == author);
        }
        let readers = self.readers.take(key);
        self.tell_readers(key, readers, author, outbox);
    }

    /// Returns what it has forgotten, which may be large.
    pub fn invalidate_all(&mut self, outbox: &mut Outbox) -> Garbage {
        let invalidation = Invalidation::of(None);
        for (&handle, tracking) in &mut self.clients {
            invalidation.send(handle, tracking, outbox);
        }
        Box::new(std::mem::take(&mut self.readers))
    }

    /// Invalidates the oldest keys until [`TrackingTable::bytes`] is at most this. Call it between units.
    pub fn limit_bytes(&mut self, bytes: usize, outbox: &mut Outbox) {
        self.invalidate_oldest(|readers| readers.bytes() > bytes, outbox);
    }

    /// Sends the broadcasts, and invalidates the oldest keys beyond `max_keys`, unless that is zero.
    pub fn poll(&mut self, max_keys: usize, outbox: &mut Outbox) {
        self.invalidate_oldest(|readers| max_keys > 0 && readers.key_count() > max_keys, outbox);
        // Stale names leave the queue a few at a time. A live key among them goes too: forgetting is always safe.
        let mut turns = 0..4096;
        self.invalidate_oldest(|it| it.stale_count() > it.key_count() + STALE_NAMES && turns.next().is_some(), outbox);
        for (prefix, changed) in std::mem::take(&mut self.pending) {
            self.broadcast(&prefix, &changed, outbox);
        }
    }

    fn invalidate_oldest(&mut self, mut goes_on: impl FnMut(&Readers) -> bool, outbox: &mut Outbox) {
        while goes_on(&self.readers)
            && let Some((key, readers)) = self.readers.take_oldest()
        {
            self.tell_readers(&key, readers, None, outbox);
        }
    }

    fn tell_readers(&mut self, key: &[u8], readers: Vec<Handle>, author: Option<ConnId>, outbox: &mut Outbox) {
        let invalidation = LazyCell::new(|| Invalidation::of(Some(&[key])));
        for handle in readers {
            if let Some(tracking) = self.clients.get_mut(&handle)
                && tracking.mode != TrackingMode::Broadcast
                && (!tracking.no_loop || author != Some(handle.conn))
            {
                invalidation.send(handle, tracking, outbox);
            }
        }
    }

    fn broadcast(&mut self, prefix: &[u8], changed: &Changed, outbox: &mut Outbox) {
        let authors: BTreeSet<ConnId> = changed.values().flatten().copied().collect();
        let for_all = Invalidation::without(changed, None);
        for &handle in self.listeners.members(prefix) {
            let Some(tracking) = self.clients.get_mut(&handle) else { continue };
            let is_author = tracking.no_loop && authors.contains(&handle.conn);
            let own = is_author.then(|| Invalidation::without(changed, Some(handle.conn)));
            if let Some(invalidation) = own.as_ref().unwrap_or(&for_all) {
                invalidation.send(handle, tracking, outbox);
            }
        }
    }
}

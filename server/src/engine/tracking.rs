//! Client-side caching: remembering who has read which key, and telling them when it changes.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};

use perdure_formats::resp::{Protocol, write_command, write_length};
use perdure_store::command::Keys;
use perdure_store::context::Args;

use super::prefixes::Prefixes;
use super::pubsub::Push;
use super::readers::Readers;
use super::{Client, Engine, Slot};

/// The queue of keys by age may hold this many that are no longer tracked, besides one for each that is.
const STALE_NAMES: usize = 65_536;

/// A client that may have gone, and whose slot may have been taken by another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Handle {
    pub slot: Slot,
    pub id: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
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
    pub mode: Mode,
    pub prefixes: BTreeSet<Vec<u8>>,
    pub redirect: Option<Handle>,
    pub is_redirect_broken: bool,
    /// It is not told of its own changes.
    pub no_loop: bool,
    /// CLIENT CACHING applies to its next command.
    pub has_opted: bool,
}

#[derive(Default)]
pub struct Caches {
    clients: BTreeMap<Handle, Tracking>,
    readers: Readers,
    /// The clients in broadcast mode.
    listeners: Prefixes<Handle>,
    /// What to broadcast at the next step, by prefix.
    pending: BTreeMap<Vec<u8>, Changed>,
}

/// Changed keys, each with the client who made all of its changes, if one did.
type Changed = BTreeMap<Vec<u8>, Option<Slot>>;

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
    fn without(changed: &Changed, client: Option<Slot>) -> Option<Self> {
        let told = changed.iter().filter(|(_, author)| client.is_none() || **author != client);
        let keys: Vec<_> = told.map(|(key, _)| key.as_slice()).collect();
        (!keys.is_empty()).then(|| Self::of(Some(&keys)))
    }
}

impl Caches {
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
    pub(super) fn note_read(&mut self, client: &Client, keys: Keys, args: Args) {
        let is_wanted = self.of(client).is_some_and(|tracking| match tracking.mode {
            Mode::Reads => true,
            Mode::OptIn => tracking.has_opted,
            Mode::OptOut => !tracking.has_opted,
            Mode::Broadcast => false,
        });
        if is_wanted {
            keys.each(args, |key| self.readers.add(key, client.handle()));
        }
    }

    pub(super) fn end_opting(&mut self, client: &Client) {
        self.clients.get_mut(&client.handle()).into_iter().for_each(|tracking| tracking.has_opted = false);
    }
}

impl Engine {
    pub(crate) fn set_tracking(&mut self, client: &Client, tracking: Option<Tracking>) {
        let (caches, handle) = (&mut self.caches, client.handle());
        let old = caches.clients.remove(&handle);
        old.iter().flat_map(|old| &old.prefixes).for_each(|prefix| caches.listeners.remove(prefix, &handle));
        tracking.iter().flat_map(|new| &new.prefixes).for_each(|prefix| caches.listeners.add(prefix, handle));
        caches.clients.extend(tracking.map(|tracking| (handle, tracking)));
        if caches.clients.is_empty() && caches.readers.bytes() > 0 {
            self.persistence.discard(Box::new(std::mem::take(caches)));
        }
        self.observe_as_needed();
    }

    pub(super) fn invalidate(&mut self, key: &[u8], author: Option<Slot>) {
        let caches = &mut self.caches;
        for (prefix, _) in caches.listeners.of(key) {
            let known = caches.pending.entry(prefix.to_vec()).or_default().entry(key.to_vec()).or_insert(author);
            *known = known.filter(|_| *known == author);
        }
        let readers = caches.readers.take(key);
        self.tell_readers(key, readers, author);
    }

    fn tell_readers(&mut self, key: &[u8], readers: Vec<Handle>, author: Option<Slot>) {
        let invalidation = LazyCell::new(|| Invalidation::of(Some(&[key])));
        for handle in readers {
            let is_told = |tracking: &Tracking| !tracking.no_loop || author != Some(handle.slot);
            if self.caches.clients.get(&handle).is_some_and(|it| it.mode != Mode::Broadcast && is_told(it)) {
                self.send_invalidation(handle, &invalidation);
            }
        }
    }

    pub(super) fn invalidate_all(&mut self) {
        self.persistence.discard(Box::new(std::mem::take(&mut self.caches.readers)));
        let invalidation = Invalidation::of(None);
        for handle in self.caches.clients.keys().copied().collect::<Vec<_>>() {
            self.send_invalidation(handle, &invalidation);
        }
    }

    /// Invalidates the oldest tracked keys until [`Caches::bytes`] is at most this. Call it between units.
    pub fn limit_tracking_table(&mut self, bytes: usize) {
        self.invalidate_oldest(|readers| readers.bytes() > bytes);
    }

    fn invalidate_oldest(&mut self, mut goes_on: impl FnMut(&Readers) -> bool) {
        while goes_on(&self.caches.readers)
            && let Some((key, readers)) = self.caches.readers.take_oldest()
        {
            self.tell_readers(&key, readers, None);
        }
    }

    /// Sends the broadcasts, and keeps the table within `tracking-table-max-keys` by invalidating the oldest keys.
    pub(super) fn tend_caches(&mut self) {
        let (limit, mut turns) = (self.config.tracking_max_keys, 0..4096);
        self.invalidate_oldest(|readers| limit > 0 && readers.key_count() > limit);
        // Stale names leave the queue a few at a time. A live key among them goes too: forgetting is always safe.
        self.invalidate_oldest(|it| it.stale_count() > it.key_count() + STALE_NAMES && turns.next().is_some());
        for (prefix, changed) in std::mem::take(&mut self.caches.pending) {
            self.broadcast(&prefix, &changed);
        }
    }

    fn broadcast(&mut self, prefix: &[u8], changed: &Changed) {
        let authors: BTreeSet<Slot> = changed.values().flatten().copied().collect();
        let for_all = Invalidation::without(changed, None);
        for handle in self.caches.listeners.members(prefix).copied().collect::<Vec<_>>() {
            let no_loop = self.caches.clients.get(&handle).is_some_and(|tracking| tracking.no_loop);
            let own =
                (no_loop && authors.contains(&handle.slot)).then(|| Invalidation::without(changed, Some(handle.slot)));
            if let Some(invalidation) = own.as_ref().unwrap_or(&for_all) {
                self.send_invalidation(handle, invalidation);
            }
        }
    }

    fn send_invalidation(&mut self, handle: Handle, Invalidation([push, message]): &Invalidation) {
        let Some(tracking) = self.caches.clients.get_mut(&handle) else { return };
        let target = tracking.redirect.unwrap_or(handle);
        if !self.clients.contains(target) {
            tracking.is_redirect_broken = true;
            let mut push = Push { len: 2, suits: speaks_resp3, ..Push::of(&[b"tracking-redir-broken"]) };
            write_length(&mut push.body, b':', target.id as usize);
            return self.push(handle.slot, &push);
        }
        self.push(target.slot, push);
        if target != handle {
            self.push(target.slot, message);
        }
    }
}

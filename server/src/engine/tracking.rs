//! Client-side caching: remembering who has read which key, and telling them when it changes.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use perdure_formats::resp::{Protocol, write_command, write_length};
use perdure_store::command::Keys;
use perdure_store::context::Args;

use super::pubsub::Push;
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
    readers: HashMap<Vec<u8>, BTreeSet<Handle>>,
    /// The keys of `readers` by age, with stale ones among them.
    order: VecDeque<Vec<u8>>,
    broadcasting: BTreeSet<Handle>,
    /// Changed keys to broadcast at the next step, by client and prefix.
    pending: BTreeMap<(Handle, usize), BTreeSet<Vec<u8>>>,
}

impl Caches {
    #[inline]
    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    pub fn item_count(&self) -> usize {
        self.readers.values().map(BTreeSet::len).sum()
    }

    pub fn prefix_count(&self) -> usize {
        self.clients.values().flat_map(|tracking| &tracking.prefixes).collect::<BTreeSet<_>>().len()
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
            keys.each(args, |key| {
                let readers = self.readers.entry(key.to_vec()).or_default();
                if readers.is_empty() {
                    self.order.push_back(key.to_vec());
                }
                readers.insert(client.handle());
            });
        }
    }

    pub(super) fn end_opting(&mut self, client: &Client) {
        self.clients.get_mut(&client.handle()).into_iter().for_each(|tracking| tracking.has_opted = false);
    }
}

impl Engine {
    pub(crate) fn set_tracking(&mut self, client: &Client, tracking: Option<Tracking>) {
        let (caches, handle) = (&mut self.caches, client.handle());
        caches.broadcasting.remove(&handle);
        caches
            .broadcasting
            .extend(tracking.as_ref().filter(|tracking| tracking.mode == Mode::Broadcast).map(|_| handle));
        match tracking {
            Some(tracking) => _ = caches.clients.insert(handle, tracking),
            None => _ = caches.clients.remove(&handle),
        }
        if caches.clients.is_empty() && !caches.readers.is_empty() {
            self.persistence.discard(Box::new(std::mem::take(caches)));
        }
        self.observe_as_needed();
    }

    pub(super) fn invalidate(&mut self, key: &[u8], author: Option<Slot>) {
        let caches = &mut self.caches;
        let is_told = |handle: &Handle, tracking: &Tracking| !tracking.no_loop || author != Some(handle.slot);
        for (handle, tracking) in caches.broadcasting.iter().filter_map(|handle| caches.clients.get_key_value(handle)) {
            if let Some(prefix) = tracking.prefixes.iter().position(|prefix| key.starts_with(prefix))
                && is_told(handle, tracking)
            {
                caches.pending.entry((*handle, prefix)).or_default().insert(key.to_vec());
            }
        }
        for handle in caches.readers.remove(key).unwrap_or_default() {
            let tracking = self.caches.clients.get(&handle);
            if tracking.is_some_and(|tracking| tracking.mode != Mode::Broadcast && is_told(&handle, tracking)) {
                self.send_invalidation(handle, Some(&[key]));
            }
        }
    }

    pub(super) fn invalidate_all(&mut self) {
        let forgotten = (std::mem::take(&mut self.caches.readers), std::mem::take(&mut self.caches.order));
        self.persistence.discard(Box::new(forgotten));
        for handle in self.caches.clients.keys().copied().collect::<Vec<_>>() {
            self.send_invalidation(handle, None);
        }
    }

    /// Sends the broadcasts, and keeps the table within `tracking-table-max-keys` by invalidating the oldest keys.
    pub(super) fn tend_caches(&mut self) {
        let limit = self.config.tracking_max_keys;
        while limit > 0
            && self.caches.readers.len() > limit
            && let Some(key) = self.caches.order.pop_front()
        {
            self.invalidate(&key, None);
        }
        // Stale names leave the queue a few at a time. A live key among them goes too: forgetting is always safe.
        for _ in 0..self.caches.order.len().saturating_sub(2 * self.caches.readers.len() + STALE_NAMES).min(4096) {
            self.caches.order.pop_front().into_iter().for_each(|key| self.invalidate(&key, None));
        }
        for ((handle, _), keys) in std::mem::take(&mut self.caches.pending) {
            self.send_invalidation(handle, Some(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>()));
        }
    }

    /// None is all keys.
    fn send_invalidation(&mut self, handle: Handle, keys: Option<&[&[u8]]>) {
        let Some(tracking) = self.caches.clients.get_mut(&handle) else { return };
        let target = tracking.redirect.unwrap_or(handle);
        let speaks_resp3: fn(&Client) -> bool = |client| client.replies_pending().protocol() == Protocol::Resp3;
        if !self.clients.contains(target) {
            tracking.is_redirect_broken = true;
            let mut push = Push { len: 2, suits: speaks_resp3, ..Push::of(&[b"tracking-redir-broken"]) };
            write_length(&mut push.body, b':', target.id as usize);
            return self.push(handle.slot, &push);
        }
        let message = |head: &[&[u8]], null: &[u8], suits| {
            let mut push = Push { len: head.len() + 1, suits, ..Push::of(head) };
            match keys {
                Some(keys) => write_command(&mut push.body, keys),
                None => push.body.extend_from_slice(null),
            }
            push
        };
        self.push(target.slot, &message(&[b"invalidate"], b"_\r\n", speaks_resp3));
        if target != handle {
            self.push(
                target.slot,
                &message(&[b"message", b"__redis__:invalidate"], b"$-1\r\n", Client::is_only_listening),
            );
        }
    }
}

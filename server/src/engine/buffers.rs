//! The limits of clients' buffers: each one's own, and the bound that all of them share.
//!
//! Together they may take as much memory as is left beside them. That leaves the other half to the command that runs.

use perdure_formats::resp::Storage;
use perdure_store::room::{self, NO_ROOM};

use super::{Client, Engine, Life, Part, Slot};
use crate::config::Share;

/// A client with this many bytes of unread replies runs no more requests, so it cannot pile up more.
const MAX_BACKLOG: usize = 8 << 20;
/// With many clients or little memory, and for a stranger, that comes down to this.
pub(super) const MIN_BACKLOG: usize = 64 << 10;
/// A lower `maxmemory-clients` would lock everybody out.
const MIN_CONFIGURED_BYTES: usize = 128 << 10;
/// This much is allowed however little is left, for one request and for all clients.
const FREE_BYTES: usize = 1 << 20;

impl Engine {
    /// Whether closing it for its memory would harm more than itself.
    fn is_essential(&self, client: &Client) -> bool {
        client.part != Part::Client || self.is_manager(&client.peer)
    }

    #[inline]
    fn output_class(client: &Client) -> usize {
        if client.subscribed.is_empty() { usize::from(client.is_monitor) } else { 2 }
    }

    /// Tells the client's buffer when to stop growing, which it must know in the middle of a command.
    #[inline]
    pub(super) fn fit_output(&self, client: &mut Client) {
        let hard = self.config.network.output_limits[Self::output_class(client)].hard;
        let limit = if hard == 0 || client.part != Part::Client { usize::MAX } else { hard };
        let has_room = if self.is_essential(client) { Storage::default().has_room } else { room::has };
        client.reply().set_storage(Storage { is_split: true, has_room, limit });
    }

    /// Whether its requests should rest until it has read some replies. `input` of them are waiting.
    #[inline]
    pub(super) fn is_backlogged(&self, client: &Client, input: usize) -> bool {
        let len = client.output.reply.len();
        // Some clients send a whole pipeline before they read. Resting must not cost more than it saves.
        let is_over_share = || len > input && len >= room::left(0) / 4 / self.clients.len();
        len >= MIN_BACKLOG && (len >= MAX_BACKLOG || self.needs_password(client) || is_over_share())
    }

    /// Kills a client whose unsent replies are past its limits, or did not fit.
    #[inline]
    pub(super) fn limit_output(&mut self, client: &mut Client) {
        self.fit_output(client);
        if client.part != Part::Client || client.life == Life::Killed {
            return;
        }
        let (limit, reply) = (self.config.network.output_limits[Self::output_class(client)], &client.output.reply);
        let since = client.over_soft_limit_since.unwrap_or(self.now.monotonic);
        client.over_soft_limit_since = (limit.soft > 0 && reply.len() >= limit.soft).then_some(since);
        let is_over_for_long =
            client.over_soft_limit_since.is_some_and(|since| self.now.since(since).as_secs() > limit.soft_seconds);
        if limit.hard > 0 && reply.len() >= limit.hard || reply.has_passed_limit() || is_over_for_long {
            log::warn!("Closing client {}, which has passed client-output-buffer-limit", client.peer.address);
            self.stats.output_limit_disconnections += 1;
            client.life = Life::Killed;
            client.output.clear();
        } else if reply.has_overflowed() {
            self.evict_client(client, "its replies do not fit the memory limit");
        }
    }

    /// Refuses a request as soon as it announces a size that could not be received, stored and logged.
    #[inline]
    pub(super) fn limit_request(&mut self, client: &mut Client) {
        let size = client.input.announced();
        if size > FREE_BYTES && client.may_run() && !self.is_essential(client) {
            let passing = client.input.len() + self.persistence.buffered_bytes(&self.keyspace);
            if !room::has((3 * size).saturating_sub(passing)) {
                log::warn!("Closing client {}, whose request does not fit the memory limit", client.peer.address);
                self.stats.query_limit_disconnections += 1;
                client.reply().error(NO_ROOM.text());
                (client.life, client.input) = (Life::Closing, Default::default());
            }
        }
    }

    pub(super) fn evict_client(&mut self, client: &mut Client, reason: &str) {
        log::warn!("Closing client {}, since {reason}", client.peer.address);
        self.stats.evicted_clients += 1;
        client.life = Life::Killed;
        client.output.clear();
    }

    /// Frees all that a client holds, now and not only when its socket is closed.
    fn evict_at(&mut self, slot: Slot, reason: &str) {
        let Some(mut client) = self.clients.take(slot) else { return };
        self.evict_client(&mut client, reason);
        (client.input, client.transaction) = Default::default();
        if !std::mem::replace(&mut client.is_attended, true) {
            self.attended.push_back(slot);
        }
        self.clients.put_back(client);
    }

    fn closable(&self) -> impl Iterator<Item = &Client> {
        self.clients.iter().filter(|client| client.life != Life::Killed && !self.is_essential(client))
    }

    /// Closes the clients with the most memory until the rest are within `bound`. Those with NO-EVICT go last, or never.
    fn evict_clients(&mut self, bound: usize, spares: bool, reason: &str) {
        let clients = self.closable().filter(|client| !(spares && client.is_spared));
        let mut sizes: Vec<_> = clients.map(|client| (!client.is_spared, client.memory(), client.slot)).collect();
        sizes.sort_unstable();
        let mut total: usize = sizes.iter().map(|(_, bytes, _)| bytes).sum();
        while total > bound
            && let Some((_, bytes, slot)) = sizes.pop()
        {
            total -= bytes;
            self.evict_at(slot, reason);
        }
    }

    pub(super) fn apply_maxmemory_clients(&mut self) {
        let limit = match self.config.memory.for_clients {
            Share::Bytes(bytes) => bytes,
            Share::Percent(percent) => self.config.memory.max / 100 * percent,
        };
        if limit > 0 && self.clients.memory() > limit {
            self.shrink_buffers();
            self.evict_clients(limit.max(MIN_CONFIGURED_BYTES), true, "clients' buffers are past maxmemory-clients");
        }
    }

    #[inline]
    pub(super) fn bound_clients(&mut self) {
        let bytes = self.clients.memory();
        if bytes > self.budget.clients_allowed.max(FREE_BYTES) && !room::has(bytes) {
            self.cut_down_clients(bytes);
        }
    }

    #[cold]
    fn cut_down_clients(&mut self, bytes: usize) {
        // The log's buffers are about to be written, and their memory is then left too.
        let passing = self.persistence.buffered_bytes(&self.keyspace).min(room::left(bytes));
        let bound = ((bytes + room::left(bytes) + passing) / 2).max(FREE_BYTES);
        self.shrink_buffers();
        self.evict_clients(bound - bound / 8, false, "clients' buffers are near the memory limit");
        self.budget.clients_allowed = self.clients.memory() + bound / 16;
    }

    /// For when writers would otherwise be refused. Returns whether it freed anything.
    pub(super) fn squeeze_clients(&mut self, bound: usize) -> bool {
        let before = self.clients.memory();
        if before > bound {
            self.shrink_buffers();
            self.evict_clients(bound, false, "clients' buffers leave no memory for writes");
        }
        self.clients.memory() + FREE_BYTES / 4 < before
    }

    fn shrink_buffers(&mut self) {
        for slot in self.clients.slots() {
            let Some(mut client) = self.clients.take(slot) else { continue };
            client.input.shrink(true);
            client.output.shrink();
            self.clients.put_back(client);
        }
    }

    /// Closes all whose unread replies may share stored data. Returns whether there were any.
    pub(super) fn evict_sharing_clients(&mut self) -> bool {
        let slots: Vec<_> = self.closable().filter(|it| it.output.reply.is_long()).map(|client| client.slot).collect();
        slots.iter().for_each(|&slot| self.evict_at(slot, "a write would copy what its unread replies share"));
        !slots.is_empty()
    }

    /// Closes the client whose unread replies keep the most deleted data alive. Returns whether there was one.
    pub(super) fn evict_pinning_client(&mut self) -> bool {
        let pinning = self.closable().map(|client| (client.output.reply.pinned(), client.slot));
        let worst = pinning.filter(|(bytes, _)| *bytes > 0).max();
        worst.map(|(_, slot)| self.evict_at(slot, "its unread replies hold old data, and memory is short")).is_some()
    }
}

//! The limits of clients' buffers: each one's own, and the bound that all of them share.
//!
//! Together they may take as much memory as is left beside them. That leaves the other half to the command that runs.

use std::rc::Rc;
use std::time::Duration;

use perdure_formats::resp::Storage;
use perdure_store::room::{self, NO_ROOM};

use super::table::ClientTable;
use super::{Client, ClientKind, ConnId, ConnState, Input, Peer, Transaction};
use crate::config::{Config, OutputLimit, Share};

/// A client with this many bytes of unread replies runs no more requests, so it cannot pile up more.
const MAX_BACKLOG: usize = 8 << 20;
/// With many clients or little memory, and for a stranger, that comes down to this.
pub(super) const MIN_BACKLOG: usize = 64 << 10;
/// A lower `maxmemory-clients` would lock everybody out.
const MIN_CONFIGURED_BYTES: usize = 128 << 10;
/// This much is allowed however little is left, for one request and for all clients.
const FREE_BYTES: usize = 1 << 20;
/// Until a client has authenticated, its input is limited to this.
const STRANGER_BYTES: usize = 1 << 20;

/// How many clients were closed for each limit.
#[derive(Clone, Copy, Default)]
pub struct Disconnections {
    pub query_buffer: u64,
    pub output_buffer: u64,
    pub evicted: u64,
}

pub struct BufferLimits {
    config: Rc<Config>,
    /// The clients' memory is not looked at again below this, until the next tick.
    allowed: usize,
    disconnections: Disconnections,
}

// Each client's own.
impl BufferLimits {
    pub(super) fn new(config: Rc<Config>) -> Self {
        Self { config, allowed: 0, disconnections: Disconnections::default() }
    }

    pub(super) fn configure(&mut self, config: Rc<Config>) {
        self.config = config;
    }

    pub fn disconnections(&self) -> Disconnections {
        self.disconnections
    }

    pub(super) fn reset_stats(&mut self) {
        self.disconnections = Disconnections::default();
    }

    /// A managed server must never lock out the sidecar on its Unix socket, whose silence would fence it.
    #[inline]
    pub fn is_manager(&self, peer: &Peer) -> bool {
        peer.is_unix && self.config.replication.is_managed
    }

    /// Whether closing it for its memory would harm more than itself.
    fn is_essential(&self, client: &Client) -> bool {
        client.kind != ClientKind::Normal || self.is_manager(client.peer())
    }

    #[inline]
    fn output_limit(&self, client: &Client) -> OutputLimit {
        self.config.network.output_limits[if client.subscribed.is_empty() { usize::from(client.is_monitor) } else { 2 }]
    }

    /// Tells the client's buffer when to stop growing, which it must know in the middle of a command.
    #[inline]
    pub fn fit_output(&self, client: &mut Client) {
        let hard = self.output_limit(client).hard;
        let limit = if hard == 0 || client.kind != ClientKind::Normal { usize::MAX } else { hard };
        let has_room = if self.is_essential(client) { Storage::default().has_room } else { room::has };
        client.reply().set_storage(Storage { is_split: true, has_room, limit });
    }

    /// Kills a client whose unsent replies are past its limits, or did not fit.
    #[inline]
    pub fn limit_output(&mut self, client: &mut Client, now: Duration) {
        self.fit_output(client);
        if client.kind != ClientKind::Normal || client.state == ConnState::Killed {
            return;
        }
        let (limit, reply) = (self.output_limit(client), &client.output.reply);
        let since = client.over_soft_limit_since.unwrap_or(now);
        client.over_soft_limit_since = (limit.soft > 0 && reply.len() >= limit.soft).then_some(since);
        let is_over_for_long =
            client.over_soft_limit_since.is_some_and(|since| now.saturating_sub(since).as_secs() > limit.soft_seconds);
        if limit.hard > 0 && reply.len() >= limit.hard || reply.has_passed_limit() || is_over_for_long {
            log::warn!("Closing client {}, which has passed client-output-buffer-limit", client.peer().address);
            self.disconnections.output_buffer += 1;
            client.close(ConnState::Killed);
            client.output.clear();
        } else if reply.has_overflowed() {
            self.evict(client, "its replies do not fit the memory limit");
        }
    }

    /// Refuses a request as soon as it announces a size that could not be received, stored and logged.
    #[inline]
    pub fn limit_input(&mut self, client: &mut Client, is_stranger: bool, log_bytes: usize) {
        let size = client.input.announced();
        if size > FREE_BYTES
            && client.may_run()
            && !self.is_essential(client)
            && !room::has((3 * size).saturating_sub(client.input.unrun_bytes() + log_bytes))
        {
            log::warn!("Closing client {}, whose request does not fit the memory limit", client.peer().address);
            self.disconnections.query_buffer += 1;
            client.reply().error(NO_ROOM.text());
            client.close(ConnState::Closing);
            client.input = Input::default();
        }
        let queued = client.session.transaction.as_ref().map_or(0, Transaction::bytes);
        let limit = if is_stranger { STRANGER_BYTES } else { self.config.network.query_buffer_limit };
        if client.input.unrun_bytes() + queued > limit && client.kind != ClientKind::Primary {
            log::warn!("Closing client {}, which has passed client-query-buffer-limit", client.peer().address);
            self.disconnections.query_buffer += 1;
            client.close(ConnState::Killed);
        }
    }

    pub(super) fn limit_idleness(&mut self, client: &mut Client, now: Duration) {
        let (idle, timeout) =
            (now.saturating_sub(client.active_at).as_secs(), self.config.network.idle_timeout_seconds);
        client.input.shrink(idle >= 2);
        if idle >= 2 {
            client.output.shrink();
        }
        self.limit_output(client, now);
        let is_expected_to_be_idle = client.is_blocked()
            || client.output.is_holding()
            || client.is_monitor
            || self.is_essential(client)
            || !client.subscribed.is_empty();
        if timeout > 0 && idle > timeout && !is_expected_to_be_idle {
            client.close(ConnState::Killed);
        }
    }

    pub(super) fn evict(&mut self, client: &mut Client, reason: &str) {
        log::warn!("Closing client {}, since {reason}", client.peer().address);
        self.disconnections.evicted += 1;
        client.close(ConnState::Killed);
        client.output.clear();
    }
}

// The bound that all share.
impl BufferLimits {
    /// Call at each tick.
    pub fn poll(&mut self, table: &mut ClientTable, log_bytes: usize) {
        let limit = match self.config.memory.for_clients {
            Share::Bytes(bytes) => bytes,
            Share::Percent(percent) => self.config.memory.max / 100 * percent,
        };
        if limit > 0 && table.memory() > limit {
            self.evict_down_to(
                table,
                limit.max(MIN_CONFIGURED_BYTES),
                true,
                "clients' buffers are past maxmemory-clients",
            );
        }
        self.allowed = 0;
        self.bound(table, log_bytes);
    }

    #[inline]
    pub(super) fn bound(&mut self, table: &mut ClientTable, log_bytes: usize) {
        if table.memory() > self.allowed.max(FREE_BYTES) && !room::has(table.memory()) {
            self.cut_down(table, log_bytes);
        }
    }

    #[cold]
    fn cut_down(&mut self, table: &mut ClientTable, log_bytes: usize) {
        let (bytes, left) = (table.memory(), room::left(table.memory()));
        // The log's buffers are about to be written, and their memory is then left too.
        let bound = ((bytes + left + log_bytes.min(left)) / 2).max(FREE_BYTES);
        self.evict_down_to(table, bound - bound / 8, false, "clients' buffers are near the memory limit");
        self.allowed = table.memory() + bound / 16;
    }

    /// For when writers would otherwise be refused. Returns whether it freed anything.
    pub fn squeeze(&mut self, table: &mut ClientTable, bound: usize) -> bool {
        let before = table.memory();
        if before > bound {
            self.evict_down_to(table, bound, false, "clients' buffers leave no memory for writes");
        }
        table.memory() + FREE_BYTES / 4 < before
    }

    /// Closes all whose unread replies may share stored data. Returns whether there were any.
    pub fn evict_sharing(&mut self, table: &mut ClientTable) -> bool {
        let conns = table.conns_if(|client| self.is_closable(client) && client.output.reply.is_long());
        for &conn in &conns {
            self.evict_at(table, conn, "a write would copy what its unread replies share");
        }
        !conns.is_empty()
    }

    /// Closes the client whose unread replies keep the most deleted data alive. Returns whether there was one.
    pub fn evict_pinning(&mut self, table: &mut ClientTable) -> bool {
        let closable = table.iter().filter(|client| self.is_closable(client));
        let worst = closable.map(|client| (client.output.reply.pinned(), client.conn())).max();
        let Some((1.., conn)) = worst else { return false };
        self.evict_at(table, conn, "its unread replies hold old data, and memory is short");
        true
    }

    fn is_closable(&self, client: &Client) -> bool {
        client.state != ConnState::Killed && !self.is_essential(client)
    }

    /// Shrinks all buffers, and closes the clients with the most memory until the rest are within `bound`. Those with
    /// NO-EVICT go last, or never.
    fn evict_down_to(&mut self, table: &mut ClientTable, bound: usize, spares: bool, reason: &str) {
        for conn in table.conns() {
            table.update_quietly(conn, |client| {
                client.input.shrink(true);
                client.output.shrink();
            });
        }
        let clients = table.iter().filter(|client| self.is_closable(client) && !(spares && client.session.no_evict));
        let mut sizes: Vec<_> = clients.map(|it| (!it.session.no_evict, it.memory(), it.conn())).collect();
        sizes.sort_unstable();
        let mut total: usize = sizes.iter().map(|(_, bytes, _)| bytes).sum();
        while total > bound
            && let Some((_, bytes, conn)) = sizes.pop()
        {
            total -= bytes;
            self.evict_at(table, conn, reason);
        }
    }

    /// Frees all that a client holds, now and not only when its socket is closed.
    fn evict_at(&mut self, table: &mut ClientTable, conn: ConnId, reason: &str) {
        table.update(conn, |client| {
            self.evict(client, reason);
            client.input = Input::default();
            client.session.transaction = None;
        });
    }
}

/// Whether a client's requests should rest until it has read some replies. `input` bytes of them are waiting.
#[inline]
pub(super) fn is_backlogged(client: &Client, input: usize, is_stranger: bool, client_count: usize) -> bool {
    let len = client.output.reply.len();
    // Some clients send a whole pipeline before they read. Resting must not cost more than it saves.
    let is_over_share = || len > input && len >= room::left(0) / 4 / client_count;
    len >= MIN_BACKLOG && (len >= MAX_BACKLOG || is_stranger || is_over_share())
}

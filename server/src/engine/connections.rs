//! Clients coming and going, and their bytes on the way in and out.

use perdure_formats::resp::Limits;
use perdure_store::context::Request;
use perdure_store::table::KeyHash;

use super::admission::Admission;
use super::buffers::MIN_BACKLOG;
use super::{Client, Engine, Life, Part, Peer, Slot};

/// Requests are parsed, and their keys prefetched, in runs of this many.
pub(super) const RUN: usize = 32;

/// Until a client has authenticated, its input is limited to this.
const STRANGER_BYTES: usize = 1 << 20;

const NO_MEMORY: &str = "-OOM max number of clients reached, since the server is near its memory limit\r\n";
const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const DENIED: &str = "-DENIED Perdure is running in protected mode: it has no password, so it accepts connections only \
    from this machine. Set a password with `requirepass`, or, if the network is trusted, set `protected-mode no`.\r\n";

impl Engine {
    /// Admits a client, or gives the bytes to refuse it with.
    pub fn connect(&mut self, peer: Peer) -> Result<Slot, &'static str> {
        let is_open = self.acl.is_open();
        let is_denied = !self.acl.default_user_has_password() && self.config.security.protected_mode && !peer.is_local;
        if is_denied || self.clients.len() >= self.config.network.max_clients && !self.is_manager(&peer) {
            self.stats.rejected_connections += 1;
            return Err(if is_denied { DENIED } else { TOO_MANY });
        }
        if !self.is_manager(&peer) && !self.has_room_for_client() {
            self.stats.rejected_connections += 1;
            return Err(NO_MEMORY);
        }
        self.stats.connections += 1;
        self.advance_time();
        Ok(self.clients.add(|slot, id| Client::new(slot, id, peer, is_open, self.now.monotonic)))
    }

    /// A managed server must never lock out the sidecar on its Unix socket, whose silence would fence it.
    #[inline]
    pub(super) fn is_manager(&self, peer: &Peer) -> bool {
        peer.is_unix && self.config.replication.is_managed
    }

    pub fn disconnect(&mut self, slot: Slot) {
        let Some(mut client) = self.clients.take(slot) else { return };
        match client.part {
            Part::Client => {}
            Part::Replica => self.forget_replica(&client),
            Part::Primary => self.forget_primary(&client),
        }
        self.stop_waiting(&mut client);
        self.reset_client(&mut client);
        self.clients.free(&client);
    }

    /// Ends all that the client has set up.
    pub(crate) fn reset_client(&mut self, client: &mut Client) {
        self.discard_transaction(client);
        self.drop_subscriptions(client);
        self.set_tracking(client, None);
        self.monitor(client, false);
    }

    /// Time stands still for a script.
    #[inline]
    fn advance_time(&mut self) {
        if self.script.is_none() {
            self.now.advance(&*self.clock);
        }
    }

    /// False also while the client's own command is running.
    pub fn is_connected(&self, slot: Slot) -> bool {
        self.clients.get(slot).is_some()
    }

    pub fn is_killed(&self, slot: Slot) -> bool {
        self.clients.get(slot).is_some_and(|client| client.life == Life::Killed)
    }

    /// False while the client's requests cannot run, which pushes back on it.
    pub fn wants_input(&self, slot: Slot) -> bool {
        self.clients.get(slot).is_some_and(|client| client.life == Life::Open && !client.is_parked)
    }

    pub fn input_space(&mut self, slot: Slot) -> Option<&mut [u8]> {
        let wants_input = self.wants_input(slot);
        self.clients.get_mut(slot).filter(|_| wants_input).map(|client| client.input.space())
    }

    /// This many bytes were put at the start of [`Engine::input_space`]. Runs the requests that are whole.
    pub fn received(&mut self, slot: Slot, len: usize) {
        self.advance_time();
        self.stats.bytes_received += len as u64;
        self.with_client(slot, |engine, client| {
            client.input.received(len);
            client.bytes_received += len as u64;
            client.active_at = engine.now.monotonic;
            engine.run_requests(client);
            engine.limit_request(client);
            let queued = client.transaction.as_ref().map_or(0, |transaction| transaction.bytes());
            let limit =
                if engine.needs_password(client) { STRANGER_BYTES } else { engine.config.network.query_buffer_limit };
            if client.input.len() + queued > limit && client.part != Part::Primary {
                log::warn!("Closing client {}, which has passed client-query-buffer-limit", client.peer.address);
                engine.stats.query_limit_disconnections += 1;
                client.life = Life::Killed;
            }
        });
    }

    pub fn input_ended(&mut self, slot: Slot) {
        self.with_client(slot, |engine, client| {
            client.life = client.life.max(Life::InputEnded);
            engine.run_requests(client);
        });
    }

    /// The next client that may have something to send, be ready for input again, or be finished.
    pub fn next_to_attend(&mut self) -> Option<Slot> {
        let slot = self.attended.pop_front()?;
        self.clients.get_mut(slot).into_iter().for_each(|client| client.is_attended = false);
        Some(slot)
    }

    /// The clients that [`Engine::next_to_attend`] has yet to give.
    pub fn to_attend(&self) -> impl ExactSizeIterator<Item = Slot> {
        self.attended.iter().copied()
    }

    #[inline]
    pub fn sendable(&self, slot: Slot) -> &[u8] {
        self.clients
            .get(slot)
            .filter(|client| client.life != Life::Killed)
            .map_or(&[], |client| client.output.sendable())
    }

    pub fn sent(&mut self, slot: Slot, len: usize) {
        self.stats.bytes_sent += len as u64;
        let Some(mut client) = self.clients.take(slot) else { return };
        // Its buffer may have been dropped while an I/O thread was sending.
        if client.life != Life::Killed {
            client.output.sent(len);
        }
        if len > 0 {
            client.active_at = self.now.monotonic;
        }
        if client.output.reply.has_overflowed() {
            self.limit_output(&mut client);
        }
        if (client.is_backlogged || client.wants_refill) && client.output.reply.len() < MIN_BACKLOG {
            (client.is_backlogged, client.wants_refill) = (false, false);
            self.resume_later(slot);
        }
        self.clients.put_back(client);
    }

    /// Whether to close the connection and call [`Engine::disconnect`].
    pub fn is_finished(&self, slot: Slot) -> bool {
        self.clients.get(slot).is_some_and(|client| match client.life {
            Life::Open | Life::InputEnded => false,
            Life::Closing => client.output.reply.is_empty(),
            Life::Killed => true,
        })
    }

    /// Works on a client other than the one that is executing, and has its socket looked at afterwards.
    #[inline]
    pub(crate) fn with_client(&mut self, slot: Slot, work: impl FnOnce(&mut Self, &mut Client)) {
        let Some(mut client) = self.clients.take(slot) else { return };
        work(self, &mut client);
        self.deliver_deferred(&mut client);
        if !std::mem::replace(&mut client.is_attended, true) {
            self.attended.push_back(slot);
        }
        self.clients.put_back(client);
        self.bound_clients();
    }

    pub(crate) fn needs_password(&self, client: &Client) -> bool {
        !client.is_authenticated && !self.acl.is_open()
    }

    pub(super) fn request_limits(&self) -> Limits {
        Limits { bulk_len: self.config.limits.string_bytes, ..Limits::DEFAULT }
    }

    /// Runs requests until they run out, or one must wait.
    pub(super) fn run_requests(&mut self, client: &mut Client) {
        if client.part == Part::Primary {
            return self.run_stream(client);
        }
        self.fit_output(client);
        client.is_backlogged = client.is_backlogged && self.is_backlogged(client, client.input.len());
        self.clients.count(client);
        let mut input = std::mem::take(&mut client.input);
        while client.may_run() {
            // A stranger's requests are parsed one by one, since the limits change with AUTH.
            let (limits, count) =
                if self.needs_password(client) { (Limits::UNAUTHENTICATED, 1) } else { (self.request_limits(), RUN) };
            input.parse(&limits, count);
            if input.take_freshness() && input.waiting() > 1 {
                self.prefetch(client.db, input.likely_keys());
            }
            if input.waiting() == 0 {
                break;
            }
            let (mut args, mut done) = (Vec::with_capacity(8), 0);
            while done < input.waiting() && client.may_run() {
                let encoded = input.request(done, &mut args);
                match self.dispatch(client, Request { args: &args, encoded }) {
                    Admission::Now => done += 1,
                    Admission::Later => self.park(client),
                }
                client.is_backlogged = self.is_backlogged(client, input.len());
            }
            input.consume(done);
        }
        if client.may_run()
            && let Some(error) = input.error()
        {
            client.reply().error(&format!("ERR {error}"));
            client.life = Life::Closing;
        }
        if client.life == Life::InputEnded
            && !client.is_parked
            && !client.is_backlogged
            && !client.waiting.as_ref().is_some_and(|wait| wait.ends_by_itself())
        {
            self.stop_waiting(client);
            client.life = Life::Closing;
        }
        input.shrink(false);
        client.input = input;
    }

    fn prefetch<'a>(&self, db: usize, keys: impl Iterator<Item = &'a [u8]>) {
        let mut hashes = [KeyHash::default(); RUN];
        let keys = keys.filter(|key| key.len() <= 256);
        let count = hashes.iter_mut().zip(keys).map(|(hash, key)| *hash = KeyHash::of(key)).count();
        self.keyspace.table(db).prefetch(&hashes[..count]);
    }
}

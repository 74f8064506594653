//! Clients coming and going, and their bytes becoming requests.

use perdure_formats::resp::Limits;
use perdure_store::context::Request;
use perdure_store::table::KeyHash;

use super::Server;
use super::gate::Admission;
use crate::clients::{BATCH, Client, ClientKind, ConnId, ConnState, Intake, Peer};

const NO_MEMORY: &str = "-OOM max number of clients reached, since the server is near its memory limit\r\n";
const TOO_MANY: &str = "-ERR max number of clients reached\r\n";
const DENIED: &str = "-DENIED Perdure is running in protected mode: it has no password, so it accepts connections only \
    from this machine. Set a password with `requirepass`, or, if the network is trusted, set `protected-mode no`.\r\n";

impl Server {
    /// Admits a client, or gives the bytes to refuse it with.
    pub fn connect(&mut self, peer: Peer) -> Result<ConnId, &'static str> {
        let (acl, is_limited) = (self.access.acl(), !self.clients.limits().is_manager(&peer));
        let refusal = if !acl.default_user_has_password() && self.config.security.protected_mode && !peer.is_local {
            DENIED
        } else if is_limited && self.clients.table().count() >= self.config.network.max_clients {
            TOO_MANY
        } else if is_limited && !self.memory.has_room_for_client() {
            NO_MEMORY
        } else {
            self.advance_time();
            return Ok(self.clients.accept(peer, self.access.acl().is_open(), self.now.monotonic));
        };
        self.clients.count_refusal();
        Err(refusal)
    }

    pub fn disconnect(&mut self, conn: ConnId) {
        let Some(mut client) = self.clients.table_mut().check_out(conn) else { return };
        match client.kind() {
            ClientKind::Normal => {}
            ClientKind::Replica => self.decide(|replication, _, _| replication.replica_disconnected(conn)),
            ClientKind::Primary => self.decide(|replication, _, now| replication.primary_disconnected(conn, now)),
        }
        self.take_events(None);
        self.stop_waiting(&mut client);
        self.reset_client(&mut client);
        self.clients.table_mut().remove(&client);
        self.observe();
    }

    /// Ends all that the client has set up.
    pub(crate) fn reset_client(&mut self, client: &mut Client) {
        self.discard_transaction(client);
        if let Some(garbage) = self.clients.reset(client) {
            self.persistence().discard(garbage);
        }
    }

    /// None while the client's requests cannot run, which pushes back on it.
    pub fn input_space(&mut self, conn: ConnId) -> Option<&mut [u8]> {
        Some(self.clients.table_mut().get_mut(conn).filter(|client| client.wants_input())?.input_mut().space())
    }

    /// This many bytes were put at the start of [`Server::input_space`]. Runs the requests that are whole.
    pub fn received(&mut self, conn: ConnId, len: usize) {
        self.advance_time();
        self.with_client(conn, |server, client| {
            server.clients.received(client, len, server.now.monotonic);
            server.run_requests(client);
            let (is_stranger, log_bytes) = (server.access.needs_password(client), server.shard.buffered_bytes());
            server.clients.limits_mut().0.limit_input(client, is_stranger, log_bytes);
        });
    }

    pub fn input_ended(&mut self, conn: ConnId) {
        self.with_client(conn, |server, client| {
            client.close(ConnState::InputEnded);
            server.run_requests(client);
        });
    }

    /// For an I/O thread to receive into. No command may run until it is returned to the clients.
    pub fn lend_input(&mut self, conn: ConnId) -> Option<Intake> {
        let limits = self.request_limits();
        let client = self.clients.table_mut().get_mut(conn)?;
        let is_parsed = client.kind() != ClientKind::Primary && !self.access.needs_password(client);
        Some(Intake::new(std::mem::take(client.input_mut()), is_parsed.then_some(limits)))
    }

    pub fn sent(&mut self, conn: ConnId, len: usize) {
        self.clients.sent(conn, len, self.now.monotonic);
    }

    /// Checks a client out for some work. One whose command is running already is left alone.
    #[inline]
    pub(super) fn with_client(&mut self, conn: ConnId, work: impl FnOnce(&mut Self, &mut Client)) {
        let Some(mut client) = self.clients.table_mut().check_out(conn) else { return };
        work(self, &mut client);
        self.clients.check_in(client, self.moment());
    }

    /// Runs requests until they run out, or one must wait.
    pub(super) fn run_requests(&mut self, client: &mut Client) {
        if client.kind() == ClientKind::Primary {
            return self.run_stream(client);
        }
        self.clients.begin_requests(client, self.access.needs_password(client));
        // The arguments point into it, while the commands change the client.
        let mut input = std::mem::take(client.input_mut());
        while client.may_run() {
            if self.access.needs_password(client) {
                // One by one, since the limits change with AUTH.
                input.parse(&Limits::UNAUTHENTICATED, 1);
            } else {
                input.parse(&self.request_limits(), BATCH);
            }
            if input.take_freshness() && input.waiting() > 1 {
                self.prefetch(client.session.db, input.likely_keys());
            }
            if input.waiting() == 0 {
                break;
            }
            let (mut args, mut done) = (Vec::with_capacity(8), 0);
            while done < input.waiting() && client.may_run() {
                let encoded = input.request(done, &mut args);
                match self.dispatch(client, Request { args: &args, encoded }) {
                    Admission::Now => done += 1,
                    Admission::Later => self.clients.waiters_mut().park(client),
                }
                self.clients.check_backlog(client, input.unrun_bytes(), self.access.needs_password(client));
            }
            input.consume(done);
        }
        if client.may_run()
            && let Some(error) = input.error()
        {
            client.reply().error(&format!("ERR {error}"));
            client.close(ConnState::Closing);
        }
        if client.has_run_out() {
            self.stop_waiting(client);
            client.close(ConnState::Closing);
        }
        input.shrink(false);
        *client.input_mut() = input;
    }

    /// Time stands still for a script.
    #[inline]
    fn advance_time(&mut self) {
        if !self.scripts.is_running() {
            self.now.advance(&*self.clock);
        }
    }

    fn request_limits(&self) -> Limits {
        Limits { bulk_len: self.config.limits.string_bytes, ..Limits::DEFAULT }
    }

    fn prefetch<'a>(&self, db: usize, keys: impl Iterator<Item = &'a [u8]>) {
        let mut hashes = [KeyHash::default(); BATCH];
        let keys = keys.filter(|key| key.len() <= 256);
        let count = hashes.iter_mut().zip(keys).map(|(hash, key)| *hash = KeyHash::of(key)).count();
        self.keyspace().table(db).prefetch(&hashes[..count]);
    }
}

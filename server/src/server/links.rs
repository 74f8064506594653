//! The connections of replication: doing to them what the shard asks for, and running a primary's stream.

use std::time::Duration;

use perdure_replication::{Action, Activity, DialRequest, Replication, StreamApplier};
use perdure_store::command::Replay;
use perdure_store::context::Args;
use perdure_store::error::quoted;
use perdure_store::journal::Effects;

use super::{CommandEntry, Dial, Server};
use crate::clients::{Client, ClientKind, ConnId, ConnState, Peer, Topic};
use crate::config::Config;
use crate::shard::{Handshake, LogView};

const FENCED: Option<&str> = Some("MASTERDOWN This server was fenced. The command ran, but may be lost");
/// What stays allocated after a large command of a primary.
const KEPT_INPUT_BYTES: usize = 1 << 20;

impl Server {
    /// Tells replication something, with the log and the time. The shard's events must be taken afterwards.
    pub(crate) fn decide<T>(&mut self, tell: impl FnOnce(&mut Replication, &LogView, Duration) -> T) -> T {
        let now = self.now;
        self.shard.decide(now, |replication, log| tell(replication, log, now.monotonic))
    }

    /// Takes in how a dial ended, with what has come of the stream. Returns the id for its connection, if that is wanted.
    pub fn dialled(
        &mut self,
        id: u64,
        result: Result<Handshake, String>,
        peer: Peer,
        received: Vec<u8>,
    ) -> Option<ConnId> {
        self.now.advance(&*self.clock);
        let add = || self.clients.add_primary(peer, received, self.now.monotonic);
        let conn = self.shard.dialled(id, result, add, self.now);
        self.take_events(None);
        conn
    }

    pub(super) fn poll_replication(&mut self) {
        let primary = self.shard.replication().primary_conn().and_then(|conn| self.clients.table().get(conn));
        let activity = primary.map(|primary| Activity {
            bytes_received: primary.bytes_received(),
            is_held_up: primary.is_parked() || !self.shard.is_serving(),
        });
        self.shard.poll_replication(activity, self.are_writes_paused(), self.now);
        self.take_events(None);
    }

    /// Moves what has been logged on: into the quorums' count, to replicas, and to the primary.
    #[inline]
    pub(super) fn replicate(&mut self) {
        let clock = self.clock();
        self.decide(|replication, log, _| replication.poll_permit(log, clock));
        if self.persistence().backlog().is_some() {
            for conn in self.shard.replication().replicas().conns() {
                self.clients.feed_replica(conn, |connection| self.shard.feed_replica(connection, self.now));
            }
            self.shard.retain_for_replicas(self.now);
            self.decide(|replication, log, now| replication.acknowledge_primary(log, now));
        }
        self.take_events(None);
        if let Some(driver) = &self.driver {
            let is_open = self.shard.replication().accepts_writes(self.now.monotonic);
            let port = if is_open { self.config.replication.primary_port } else { 0 };
            self.primary_port.move_to(port, &**driver, &self.config);
        }
    }

    pub(super) fn carry_out(&mut self, action: Action, running: Option<&mut Client>) {
        let table = self.clients.table_mut();
        match action {
            Action::Send(conn, bytes) => _ = table.update(conn, |client| client.reply().raw(&bytes)),
            Action::Close(conn) => table.kill(conn),
            Action::CloseWhenSent(conn) => _ = table.update(conn, |client| client.close(ConnState::Closing)),
            Action::Dial(request) => self.dial(request),
            Action::ApplyStream { conn, coming, db } => {
                let stream = Box::new(StreamApplier::new(coming, db, &self.config.limits));
                table.update(conn, |client| *client.stream_mut() = Some(stream));
            }
            Action::Fence { acknowledged } => {
                for conn in table.conns_if(|client| client.kind() == ClientKind::Normal && !client.peer().is_unix) {
                    table.kill(conn);
                }
                self.clients.release(acknowledged, FENCED);
                if let Some(client) = running {
                    client.release(acknowledged, FENCED);
                }
            }
            Action::UnblockWriters => self.unblock_writers(),
            Action::ShowSettings => {
                let mut config = Config::clone(&self.config);
                config.replication = self.shard.replication().settings().clone();
                self.share_config(config, None);
            }
        }
    }

    fn dial(&self, request: DialRequest) {
        let (Some(driver), config) = (&self.driver, &self.config) else { return };
        let own_port = if config.tls.is_for_replication { config.tls.port } else { config.network.port };
        driver.dial(Dial {
            settings: config.replication.clone(),
            tls: config.tls.clone(),
            port: if config.replication.announced_port == 0 { own_port } else { config.replication.announced_port },
            download: self.persistence().prepare_download(request.id, config.databases, config.limits.clone()),
            request,
        });
    }

    /// Runs a primary's stream, one whole transaction at a time, and logs its bytes as they are.
    pub(super) fn run_stream(&mut self, client: &mut Client) {
        if !client.may_run() {
            return;
        }
        let Some(mut stream) = client.stream_mut().take() else { return self.clients.waiters_mut().park(client) };
        let (mut input, mut effects) = (std::mem::take(client.input_mut()), self.persist().0.blank_effects());
        let result = self.run_units(client, &mut stream, input.unparsed(), &mut effects);
        let (persistence, context) = self.persist();
        persistence.relay(effects, stream.db(), context.now);
        match result {
            Ok(done) => input.skip(done),
            Err(cause) => {
                client.close(ConnState::Killed);
                self.decide(|replication, _, now| replication.stream_failed(&cause, now));
            }
        }
        input.shrink(false);
        // A busy stream may never end with a whole command, and so never leave the buffer empty.
        if input.capacity() > KEPT_INPUT_BYTES.max(4 * input.unparsed().len()) {
            input.preload(input.unparsed().to_vec());
        }
        *client.input_mut() = input;
        *client.stream_mut() = Some(stream);
        if client.has_run_out() {
            client.close(ConnState::Killed);
        }
        self.take_events(None);
    }

    /// Returns how many of the bytes have run.
    fn run_units(
        &mut self,
        client: &mut Client,
        stream: &mut StreamApplier,
        bytes: &[u8],
        effects: &mut Effects,
    ) -> Result<usize, String> {
        let (mut done, mut args) = (0, Vec::new());
        loop {
            self.shard.begin_relayed(stream, effects, self.now);
            done += bytes[done..].iter().take_while(|&&byte| byte == b'\n').count();
            let rest = &bytes[done..];
            let is_whole = stream.scan(rest)?;
            if !self.is_ready_for_stream(stream, rest, is_whole, effects.bytes.len()) {
                self.clients.waiters_mut().park(client);
                return Ok(done);
            }
            if !is_whole {
                return Ok(done);
            }
            let unit = &rest[..stream.unit_size().0];
            for index in 0..stream.command_count() {
                stream.command(index, unit, &mut args);
                self.run_relayed(client, stream, &args).map_err(|cause| {
                    let (name, offset) = (quoted(args[0]), self.shard.end() + effects.bytes.len() as u64);
                    format!("its command {}, at offset {offset}, cannot be run here: {cause}", name.escape_debug())
                })?;
            }
            stream.end_unit(unit, effects);
            done += unit.len();
            self.spread_changes(None);
        }
    }

    /// What has come of a large unit is weighed too, since its buffer has yet to grow.
    fn is_ready_for_stream(&mut self, stream: &StreamApplier, rest: &[u8], is_whole: bool, unlogged: usize) -> bool {
        let (len, arguments) = stream.unit_size();
        if is_whole && (!self.shard.can_relay(unlogged + len, self.now) || self.memory.holds_stream()) {
            return false;
        }
        if self.scripts.is_running() {
            return !is_whole;
        }
        let (size, writes) = (if is_whole { len } else { rest.len() }, stream.keys(rest).take_while(|_| is_whole));
        let (memory, mut holders) = self.limit_memory();
        memory.is_ready_for_stream((size, arguments), stream.db(), writes, &mut holders)
    }

    fn run_relayed(&mut self, client: &mut Client, stream: &mut StreamApplier, args: Args) -> Result<(), String> {
        let entry = self.commands.find(args[0], args.get(1).copied()).ok();
        self.shard.run_relayed(stream, entry.map(CommandEntry::row), args, self.now)?;
        let Some(entry) = entry else { return Ok(()) };
        client.session.db = stream.db();
        client.session.last_command = entry.spec.name;
        self.stats.count_call(entry.id, None);
        self.show_monitors(client, entry, args);
        match entry.spec.replay {
            Replay::Publish => _ = self.publish(Topic::Channel, args[1], args[2]),
            Replay::ShardPublish => _ = self.publish(Topic::Shard, args[1], args[2]),
            Replay::Libraries => self.scripts.compile_libraries(self.shard.keyspace())?,
            _ => {}
        }
        Ok(())
    }
}

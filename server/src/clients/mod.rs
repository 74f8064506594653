//! The connected clients: their buffers, held replies, waits, subscriptions, tracking and monitors.
//!
//! A client whose command runs is *checked out*, so that the command can change both it and the others. What is pushed to
//! it meanwhile follows its reply.

mod client;
mod description;
mod input;
mod intake;
mod limits;
mod monitor;
mod outbox;
mod output;
mod pause;
mod prefixes;
mod pubsub;
mod readers;
mod table;
mod tracking;
mod transaction;
mod waiters;

use std::rc::Rc;
use std::time::Duration;

pub use client::{Client, ClientKind, ConnState, Handle, Peer, ReplyMode, Session};
pub use description::Facts;
pub use input::{BATCH, Input};
pub use intake::Intake;
use limits::BufferLimits;
use monitor::Monitors;
use outbox::Outbox;
pub use output::Output;
pub use pause::Pause;
use perdure_formats::aof::LogOffset;
use perdure_persistence::clock::Now;
pub use perdure_replication::ConnId;
use perdure_replication::{Connection, WINDOW};
use perdure_store::command::Spec;
use perdure_store::context::Args;
use perdure_store::keyspace::Garbage;
pub use pubsub::{Subscribers, Topic};
use table::ClientTable;
pub use tracking::{Tracking, TrackingMode, TrackingTable};
pub use transaction::{Call, Transaction};
pub use waiters::{Awaited, Durability, TaskReply, Waiters};

use crate::config::Config;

/// What the limits of buffers are judged by.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Duration,
    /// The memory of what is on its way to the disk, which will soon be free.
    pub log_bytes: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub connections: u64,
    pub rejected_connections: u64,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub threaded_reads: u64,
    pub threaded_writes: u64,
}

pub struct Clients {
    table: ClientTable,
    limits: BufferLimits,
    /// Those with replies that wait for the log.
    holding: Vec<ConnId>,
    waiters: Waiters,
    subscribers: Subscribers,
    tracking: TrackingTable,
    monitors: Monitors,
    pause: Pause,
    traffic: Traffic,
}

// The parts.
impl Clients {
    pub fn new(config: Rc<Config>) -> Self {
        Self {
            table: ClientTable::default(),
            limits: BufferLimits::new(config),
            holding: Vec::new(),
            waiters: Waiters::default(),
            subscribers: Subscribers::default(),
            tracking: TrackingTable::default(),
            monitors: Monitors::default(),
            pause: Pause::default(),
            traffic: Traffic::default(),
        }
    }

    pub fn configure(&mut self, config: Rc<Config>) {
        self.limits.configure(config);
    }

    #[inline]
    pub fn table(&self) -> &ClientTable {
        &self.table
    }

    #[inline]
    pub fn table_mut(&mut self) -> &mut ClientTable {
        &mut self.table
    }

    #[inline]
    pub fn limits(&self) -> &BufferLimits {
        &self.limits
    }

    /// With the clients that they apply to.
    #[inline]
    pub fn limits_mut(&mut self) -> (&mut BufferLimits, &mut ClientTable) {
        (&mut self.limits, &mut self.table)
    }

    #[inline]
    pub fn waiters(&self) -> &Waiters {
        &self.waiters
    }

    pub fn waiters_mut(&mut self) -> &mut Waiters {
        &mut self.waiters
    }

    pub fn subscribers(&self) -> &Subscribers {
        &self.subscribers
    }

    pub fn subscribers_mut(&mut self) -> &mut Subscribers {
        &mut self.subscribers
    }

    #[inline]
    pub fn tracking(&self) -> &TrackingTable {
        &self.tracking
    }

    pub fn tracking_mut(&mut self) -> &mut TrackingTable {
        &mut self.tracking
    }

    /// With where its invalidations go.
    pub fn tracking_with_outbox(&mut self, moment: Moment) -> (&mut TrackingTable, Outbox<'_>) {
        (&mut self.tracking, Outbox::new(&mut self.table, &mut self.limits, moment))
    }

    #[inline]
    pub fn pause(&self) -> &Pause {
        &self.pause
    }

    pub fn pause_mut(&mut self) -> &mut Pause {
        &mut self.pause
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub fn reset_stats(&mut self) {
        self.traffic = Traffic::default();
        self.limits.reset_stats();
    }

    /// What their buffers and the tracking table take.
    pub fn memory(&self) -> usize {
        self.table.memory() + self.tracking.bytes()
    }
}

// Connections and their bytes.
impl Clients {
    pub fn accept(&mut self, peer: Peer, is_authenticated: bool, now: Duration) -> ConnId {
        self.traffic.connections += 1;
        self.table.add(|handle| Client::new(handle, peer, is_authenticated, now))
    }

    pub fn count_refusal(&mut self) {
        self.traffic.rejected_connections += 1;
    }

    /// Adds this server's link to its primary, of whose stream some has been received.
    pub fn add_primary(&mut self, peer: Peer, received: Vec<u8>, now: Duration) -> ConnId {
        let conn = self.table.add(|handle| Client::new(handle, peer, true, now));
        self.table.update(conn, |client| {
            client.kind = ClientKind::Primary;
            client.input.preload(received);
        });
        self.waiters.resume_later(conn);
        conn
    }

    /// Ends a client's subscriptions, tracking and monitoring. Returns a tracking table that nobody needs any more.
    pub fn reset(&mut self, client: &mut Client) -> Option<Garbage> {
        self.subscribers.drop_all(client);
        self.set_monitor(client, false);
        self.tracking.set(client, None)
    }

    /// Puts a client back that was checked out, and has its socket looked at.
    #[inline]
    pub fn check_in(&mut self, mut client: Box<Client>, moment: Moment) {
        self.deliver_deferred(&mut client, moment.now);
        self.table.check_in(client);
        self.limits.bound(&mut self.table, moment.log_bytes);
    }

    /// Call before a client's requests run.
    #[inline]
    pub fn begin_requests(&mut self, client: &mut Client, is_stranger: bool) {
        self.limits.fit_output(client);
        if client.is_backlogged {
            self.check_backlog(client, client.input.unrun_bytes(), is_stranger);
        }
        self.table.recount(client);
    }

    /// Call after each request, with the bytes of those that wait.
    #[inline]
    pub fn check_backlog(&self, client: &mut Client, input: usize, is_stranger: bool) {
        client.is_backlogged = limits::is_backlogged(client, input, is_stranger, self.table.count());
    }

    /// This many bytes were put at the start of the client's input space.
    #[inline]
    pub fn received(&mut self, client: &mut Client, len: usize, now: Duration) {
        self.traffic.bytes_received += len as u64;
        client.input.received(len);
        client.bytes_received += len as u64;
        client.active_at = now;
    }

    /// The requests run when the client is next told of received bytes, which may be none.
    pub fn return_input(&mut self, conn: ConnId, intake: Intake) {
        let (input, len) = intake.finish();
        self.traffic.bytes_received += len as u64;
        self.traffic.threaded_reads += 1;
        if let Some(client) = self.table.get_mut(conn) {
            client.input = input;
            client.bytes_received += len as u64;
        }
    }

    #[inline]
    pub fn sendable(&self, conn: ConnId) -> &[u8] {
        self.table.get(conn).map_or(&[], Client::sendable)
    }

    pub fn count_threaded_write(&mut self) {
        self.traffic.threaded_writes += 1;
    }

    pub fn sent(&mut self, conn: ConnId, len: usize, now: Duration) {
        self.traffic.bytes_sent += len as u64;
        self.table.update_quietly(conn, |client| {
            if client.sent(len, now) {
                self.waiters.resume_later(conn);
            }
            if client.output.reply.has_overflowed() {
                self.limits.limit_output(client, now);
            }
        });
    }

    /// Lets `feed` write to a replica.
    pub fn feed_replica(&mut self, conn: ConnId, feed: impl FnOnce(Connection)) {
        let has_news = self.table.update_quietly(conn, |client| {
            let (before, is_closing) = (client.reply().len(), client.state >= ConnState::Closing);
            let (bytes_received, bytes_sent) = (client.bytes_received, client.bytes_sent() as u64);
            feed(Connection { id: conn, output: client.reply(), bytes_received, bytes_sent, is_closing });
            client.wants_refill = client.reply().len() >= WINDOW;
            client.reply().len() > before || is_closing
        });
        if has_news == Some(true) {
            self.table.update(conn, |_| {});
        }
    }

    /// Call once a second. Frees idle clients' buffers, and closes those who are past a time limit.
    pub fn sweep(&mut self, moment: Moment) {
        for conn in self.table.conns() {
            self.table.update(conn, |client| self.limits.limit_idleness(client, moment.now));
        }
        self.limits.bound(&mut self.table, moment.log_bytes);
    }
}

// Replies that wait for the log.
impl Clients {
    /// Holds back the reply that starts at this length of the client's buffer.
    #[inline]
    pub fn hold(&mut self, client: &mut Client, start: usize, until: LogOffset) {
        if !client.output.is_holding() {
            self.holding.push(client.conn());
        }
        client.output.hold(start, until);
    }

    #[inline]
    pub fn holding_count(&self) -> usize {
        self.holding.len()
    }

    /// How many of those who wait have no write after this offset.
    pub fn count_holding_within(&self, offset: LogOffset) -> usize {
        let clients = self.holding.iter().filter_map(|&conn| self.table.get(conn));
        clients.filter(|client| client.session.last_write <= offset).count()
    }

    /// Lets the replies go that need no more than `acknowledged`. A `failure` takes the place of all others.
    pub fn release(&mut self, acknowledged: LogOffset, failure: Option<&str>) {
        self.holding.retain(|&conn| {
            let Some(client) = self.table.get_mut(conn) else { return false };
            let has_news = client.release(acknowledged, failure);
            let is_holding = client.output.is_holding();
            if has_news {
                self.table.attend(conn);
            }
            is_holding
        });
    }
}

// Messages that reach a client without its asking.
impl Clients {
    /// Sends to a channel or a shard channel, and returns how many messages that made.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], message: &[u8], moment: Moment) -> usize {
        self.subscribers.publish(topic, channel, message, &mut Outbox::new(&mut self.table, &mut self.limits, moment))
    }

    /// Call between the replies of a client that is checked out.
    #[inline]
    pub fn deliver_deferred(&mut self, client: &mut Client, now: Duration) {
        if self.table.has_deferred() {
            outbox::deliver(self.table.take_deferred(client.conn()), client, &mut self.limits, now);
        }
    }

    pub fn set_monitor(&mut self, client: &mut Client, is_on: bool) {
        self.monitors.set(client, is_on);
    }

    #[inline]
    pub fn has_monitors(&self) -> bool {
        !self.monitors.is_empty()
    }

    /// `source` is what the monitors are told of where the command came from.
    #[cold]
    pub fn show_monitors(&mut self, (db, source): (usize, &str), spec: &Spec, args: Args, now: Now, moment: Moment) {
        let mut outbox = Outbox::new(&mut self.table, &mut self.limits, moment);
        self.monitors.show(now.wall, db, source, &spec.redact(args), &mut outbox);
    }
}

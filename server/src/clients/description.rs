//! A client's line in CLIENT LIST.

use std::borrow::Cow;

use perdure_formats::resp::Protocol;
use perdure_persistence::clock::Now;

use super::{Client, ClientKind, ConnState, Topic, Tracking, TrackingMode};

/// What others know of a client.
pub struct Facts<'a> {
    pub user: Cow<'a, str>,
    pub tracking: Option<&'a Tracking>,
    pub watched_keys: usize,
    /// One of those has changed.
    pub is_dirty: bool,
    pub now: Now,
}

impl Facts<'_> {
    pub fn flags(&self, client: &Client) -> String {
        let (session, tracking) = (&client.session, self.tracking);
        let flags = [
            ('S', client.kind == ClientKind::Replica),
            ('M', client.kind == ClientKind::Primary),
            ('O', client.is_monitor),
            ('P', !client.subscribed.is_empty()),
            ('x', session.transaction.is_some()),
            ('b', client.is_blocked()),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|tracking| tracking.is_redirect_broken)),
            ('B', tracking.is_some_and(|tracking| tracking.mode == TrackingMode::Broadcast)),
            ('d', self.is_dirty),
            ('c', client.state == ConnState::Closing),
            ('A', client.state == ConnState::Killed),
            ('U', client.peer().is_unix),
            ('r', session.is_read_only),
            ('e', session.no_evict),
            ('T', session.no_touch),
        ];
        let flags: String = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect();
        if flags.is_empty() { "N".into() } else { flags }
    }

    /// The id that invalidations go to: 0 for the client itself, -1 if it is not tracking.
    pub fn redirect(&self) -> i64 {
        self.tracking.map_or(-1, |tracking| tracking.redirect.map_or(0, |target| target.id as i64))
    }

    /// Without the line's end.
    pub fn describe(&self, client: &Client) -> String {
        let (peer, session, output) = (client.peer(), &client.session, client.replies_pending());
        let (queued, queued_bytes) =
            session.transaction.as_ref().map_or((-1, 0), |queue| (queue.calls().len() as i64, queue.bytes()));
        let [channels, patterns, shards] = Topic::ALL.map(|topic| client.subscribed.names(topic).len());
        let fields: [(&str, &dyn std::fmt::Display); 35] = [
            ("id", &client.id()),
            ("addr", &peer.address),
            ("laddr", &peer.local_address),
            ("fd", &peer.descriptor),
            ("name", &session.name),
            ("age", &self.now.since(client.connected_at()).as_secs()),
            ("idle", &self.now.since(client.active_at).as_secs()),
            ("flags", &self.flags(client)),
            ("capa", &session.capabilities),
            ("db", &session.db),
            ("sub", &channels),
            ("psub", &patterns),
            ("ssub", &shards),
            ("multi", &queued),
            ("watch", &self.watched_keys),
            ("qbuf", &client.input.unrun_bytes()),
            ("qbuf-free", &(client.input.capacity() - client.input.unrun_bytes())),
            ("argv-mem", &0),
            ("multi-mem", &queued_bytes),
            ("rbs", &output.memory()),
            ("rbp", &0),
            ("obl", &0),
            ("oll", &0),
            ("omem", &output.len()),
            ("tot-mem", &(client.memory() + output.pinned())),
            ("events", &"r"),
            ("cmd", &session.last_command),
            ("user", &self.user),
            ("redir", &self.redirect()),
            ("resp", &if output.protocol() == Protocol::Resp3 { 3 } else { 2 }),
            ("lib-name", &session.library),
            ("lib-ver", &session.library_version),
            ("tot-net-in", &client.bytes_received),
            ("tot-net-out", &client.bytes_sent()),
            ("tot-cmds", &session.commands_run),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }
}

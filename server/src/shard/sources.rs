//! What each replica's bytes are read from: a snapshot, or the log's files.

use std::sync::Arc;

use perdure_formats::aof::LogOffset;
use perdure_persistence::{Cursor, Persistence, Spool, Ticket};
use perdure_replication::{ConnId, Replicas, SnapshotProgress};

struct Source {
    conn: ConnId,
    /// Unlike the connection's id it is never used again, so a late read reaches no other replica.
    reader: u64,
    cursor: Cursor,
    snapshot: Option<(Ticket, Arc<Spool>)>,
}

#[derive(Default)]
pub struct Sources {
    all: Vec<Source>,
    last_reader: u64,
}

impl Sources {
    pub fn add(&mut self, conn: ConnId, snapshot: Option<(Ticket, Arc<Spool>)>) {
        self.last_reader += 1;
        self.all.push(Source { conn, reader: self.last_reader, cursor: Cursor::default(), snapshot });
    }

    /// Lets go of what no replica needs any more.
    #[inline]
    pub fn prune(&mut self, replicas: &Replicas) {
        self.all.retain_mut(|source| {
            source.snapshot.take_if(|_| !replicas.needs_snapshot(source.conn));
            replicas.contains(source.conn)
        });
    }

    pub fn waiting_for(&self, ticket: Ticket) -> Vec<ConnId> {
        let waits = |source: &&Source| source.snapshot.as_ref().is_some_and(|(awaited, _)| *awaited == ticket);
        self.all.iter().filter(waits).map(|source| source.conn).collect()
    }

    pub fn progress(&self, conn: ConnId) -> SnapshotProgress<'_> {
        let Some((_, spool)) = self.of(conn).and_then(|source| source.snapshot.as_ref()) else {
            return SnapshotProgress::default();
        };
        // In this order, since the length is final only once there is a header.
        let header = spool.header();
        SnapshotProgress { header, written: spool.written(), position: spool.position() }
    }

    /// Returns false if the files do not reach back to the offset.
    pub fn read_log(&self, conn: ConnId, from: LogOffset, persistence: &Persistence) -> bool {
        self.of(conn).is_some_and(|source| persistence.read_log(source.reader, from, &source.cursor))
    }

    pub fn read_snapshot(&self, conn: ConnId, from: u64, persistence: &Persistence) {
        if let Some(Source { reader, snapshot: Some((_, spool)), .. }) = self.of(conn) {
            persistence.read_spool(*reader, Arc::clone(spool), from);
        }
    }

    /// The replica that a read was for, and where its next one begins.
    pub fn of_reader(&mut self, reader: u64) -> Option<(ConnId, &mut Cursor)> {
        self.all.iter_mut().find(|source| source.reader == reader).map(|source| (source.conn, &mut source.cursor))
    }

    fn of(&self, conn: ConnId) -> Option<&Source> {
        self.all.iter().find(|source| source.conn == conn)
    }
}

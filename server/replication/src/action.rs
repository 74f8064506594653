//! What the state machine reads, and what it asks for.

use std::collections::VecDeque;

use perdure_formats::aof::{Lineage, LogOffset, Mark};
use perdure_persistence::LogPosition;

use crate::DialRequest;

/// A connection's place among the open ones. It is used again after the connection has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnId(pub usize);

/// The log, as it stands before any queued [`LogAction`].
pub trait Log {
    /// The offset after the last effect.
    fn end(&self) -> LogOffset;
    fn position(&self) -> LogPosition;
    /// Up to here it is kept as `appendfsync` promises.
    fn released(&self) -> LogOffset;
    /// Up to here it survives a power cut.
    fn durable(&self) -> Option<LogOffset>;
    fn lineage(&self) -> &Lineage;
    /// Whether the history was begun by this run and is empty, so that no other server can have gone on with it.
    fn is_history_unused(&self) -> bool;
    /// Whether there are files that a replica can catch up from.
    fn has_files(&self) -> bool;
    /// Whether it can still be read from here on, from memory or from files.
    fn reaches_back_to(&self, offset: LogOffset) -> bool;
    /// The first of the released bytes from this offset on. None if they are no longer in memory.
    fn recent(&self, from: LogOffset) -> Option<&[u8]>;
}

/// What to do to the data and its log, in this order.
#[derive(Debug, PartialEq, Eq)]
pub enum LogAction {
    /// Keep the latest bytes in memory from now on.
    KeepBacklog,
    /// Begin a history without a parent, since the data no longer follows from the log.
    Uproot,
    /// Write the log anew.
    Restart,
    /// Begin a history that continues the current one.
    Branch {
        term: u64,
    },
    /// Take a primary's word for the histories that lead to the end of the log.
    Adopt(Lineage),
    /// Close the batch. Only a primary logs what its own clients do.
    ChangeRole {
        is_primary: bool,
        was_replica: bool,
    },
    /// Log the command that a term begins with.
    BeginTerm,
    /// Log a command that changes no data, if there is room.
    PassOn(&'static [&'static [u8]]),
    /// Read for a replica, and give the bytes to `Replication::piece_read`.
    ReadLog(ConnId, LogOffset),
    ReadSnapshot(ConnId, u64),
    /// No replica waits for a snapshot any more.
    CancelSnapshot,
    /// Come to rest, after saving all data to this file if there is one, and then install the primary's snapshot.
    BeginFullSync {
        set_aside: Option<String>,
    },
    DiscardDownload,
}

/// What to do to connections, clients and the settings.
#[derive(Debug)]
pub enum Action {
    Send(ConnId, Vec<u8>),
    Close(ConnId),
    CloseWhenSent(ConnId),
    /// Its result goes to `Replication::dialled`.
    Dial(DialRequest),
    /// Apply what the primary sends from now on. `coming` are the histories that it has yet to reach.
    ApplyStream {
        conn: ConnId,
        coming: Vec<Mark>,
        db: usize,
    },
    /// Fail the replies that wait for more than this, and close all remote clients.
    Fence {
        acknowledged: LogOffset,
    },
    /// End the waits that only a primary can.
    UnblockWriters,
    /// `Replication::settings` has changed, which CONFIG must show.
    ShowSettings,
}

#[derive(Default)]
pub(crate) struct Outbox {
    pub log: VecDeque<LogAction>,
    pub others: VecDeque<Action>,
}

impl Outbox {
    pub fn log(&mut self, action: LogAction) {
        self.log.push_back(action);
    }

    pub fn push(&mut self, action: Action) {
        self.others.push_back(action);
    }
}

//! One replica: how far it is, and its next bytes, which come a little at a time so that a slow one holds no memory.
//!
//! A Perdure replica gets the snapshot while it is being written. It is followed by its final header and a mark:
//!
//! ```text
//! +FULLRESYNC <history> <offset>   +<lineage>   $EOF:<mark>   <file> <header> <mark>
//! ```
//!
//! Any other gets it once it is whole, after its length.

use std::time::Duration;

use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_formats::number::parse_integer;
use perdure_formats::rdb::HEADER_LEN;
use perdure_formats::resp::ReplyBuffer;
use perdure_persistence::LogPosition;
use perdure_store::commands::arguments::{is, keyword};
use perdure_store::context::Args;

use crate::action::Outbox;
use crate::{Action, Address, ConnId, HEARTBEAT, Log, LogAction, Settings};

/// A replica's output is filled up to this.
pub const WINDOW: usize = 256 << 10;

/// What a replica says about itself before it asks for the stream.
#[derive(Default)]
pub struct ReplConf {
    pub port: u16,
    pub ip: Option<String>,
    /// It follows a change of the history's id.
    pub knows_psync2: bool,
    pub wants_snapshot_only: bool,
    /// Given by a Perdure server, and by no other.
    pub credentials: Option<Credentials>,
}

#[derive(Debug, Default)]
pub struct Credentials {
    pub member: String,
    pub group: String,
    /// It follows no primary of an earlier term.
    pub term: u64,
}

/// A replica's connection, lent while it is fed.
pub struct Connection<'a> {
    pub id: ConnId,
    pub output: &'a mut ReplyBuffer,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub is_closing: bool,
}

/// How far the snapshot for a replica has come.
#[derive(Clone, Copy, Default)]
pub struct SnapshotProgress<'a> {
    /// Known once it has begun.
    pub position: Option<&'a LogPosition>,
    /// Known once it is whole.
    pub header: Option<&'a [u8; HEADER_LEN]>,
    pub written: u64,
}

pub(crate) struct Replica {
    conn: ConnId,
    address: Address,
    conf: ReplConf,
    /// False for one that came with SYNC.
    acknowledges: bool,
    stage: Stage,
    /// The first offset that it has not been given.
    next: LogOffset,
    /// A read for it is under way.
    is_reading: bool,
    logged: LogOffset,
    synced: Option<LogOffset>,
    acknowledged_at: Option<Duration>,
    /// When it last showed life, and how many bytes had moved by then.
    alive: (Duration, u64),
    spoken_at: Duration,
    /// It passes the stream on to a Redis, which takes silence for a broken link.
    relays_to_redis: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// It waits for a snapshot, of which it has been told if it `is_announced`.
    Waiting {
        is_announced: bool,
    },
    /// It has been given this much of the file.
    Transfer(u64),
    /// It has the whole snapshot, and must say so before the stream may follow.
    Sent,
    Online,
}

impl Replica {
    pub fn new(
        conn: ConnId,
        address: Address,
        conf: ReplConf,
        acknowledges: bool,
        stage: Stage,
        next: LogOffset,
        now: Duration,
    ) -> Self {
        Self {
            conn,
            address,
            conf,
            acknowledges,
            stage,
            next,
            is_reading: false,
            logged: LogOffset(0),
            synced: None,
            acknowledged_at: None,
            alive: (now, 0),
            spoken_at: now,
            relays_to_redis: false,
        }
    }

    pub fn conn(&self) -> ConnId {
        self.conn
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn next(&self) -> LogOffset {
        self.next
    }

    pub fn logged(&self) -> LogOffset {
        self.logged
    }

    pub fn synced(&self) -> Option<LogOffset> {
        self.synced
    }

    pub fn acknowledged_at(&self) -> Option<Duration> {
        self.acknowledged_at
    }

    pub fn is_online(&self) -> bool {
        self.stage == Stage::Online
    }

    pub fn needs_snapshot(&self) -> bool {
        matches!(self.stage, Stage::Waiting { .. } | Stage::Transfer(_))
    }

    pub fn is_behind(&self, end: LogOffset) -> bool {
        self.is_online() && self.acknowledges && self.logged < end
    }

    pub fn is_perdure(&self) -> bool {
        self.conf.credentials.is_some()
    }

    pub fn member(&self) -> &str {
        self.conf.credentials.as_ref().map_or("", |credentials| &credentials.member)
    }

    pub fn needs_pings(&self) -> bool {
        self.is_online() && (!self.is_perdure() || self.relays_to_redis)
    }

    pub fn hear(&mut self, args: Args, now: Duration) {
        if !is(args[0], "replconf") || self.needs_snapshot() {
            return;
        }
        for [name, value] in args[1..].as_chunks::<2>().0 {
            let Some(number) = parse_integer(value).and_then(|number| u64::try_from(number).ok()) else { continue };
            // It cannot have logged what it was not given.
            let offset = LogOffset(number).min(self.next);
            match keyword(name).as_bytes() {
                b"ACK" => {
                    self.stage = Stage::Online;
                    self.logged = offset;
                    self.acknowledged_at = Some(now);
                }
                b"FACK" => self.synced = Some(offset),
                b"RELAYS" => self.relays_to_redis = number > 0,
                _ => {}
            }
        }
    }

    /// Fails if the replica is to be dropped.
    pub fn check_pace(
        &mut self,
        connection: &Connection,
        max_lag_bytes: u64,
        settings: &Settings,
        log: &impl Log,
        now: Duration,
    ) -> Result<(), &'static str> {
        let is_heard = self.acknowledges && !self.needs_snapshot();
        let moved = if is_heard { connection.bytes_received } else { connection.bytes_sent };
        if moved != self.alive.1 || !is_heard && connection.output.is_empty() {
            self.alive = (now, moved);
        }
        if now.saturating_sub(self.alive.0).as_secs() > settings.timeout_seconds {
            return Err("it has been silent for longer than repl-timeout");
        }
        if log.end().0.saturating_sub(self.next.0) > max_lag_bytes && !log.has_files() {
            return Err(
                "it has passed client-output-buffer-limit or its share of memory, and there is no log to catch up from",
            );
        }
        Ok(())
    }

    /// A streamed snapshot ends with `mark`.
    pub fn feed(
        &mut self,
        output: &mut ReplyBuffer,
        snapshot: SnapshotProgress,
        mark: HistoryId,
        log: &impl Log,
        now: Duration,
        out: &mut Outbox,
    ) {
        let before = output.len();
        let is_idle = match self.stage {
            _ if self.is_reading => false,
            Stage::Waiting { .. } | Stage::Transfer(_) => self.feed_snapshot(output, snapshot, mark, out),
            Stage::Sent => false,
            Stage::Online => self.feed_stream(output, log, out) && self.is_perdure(),
        };
        // Before the file or between two commands, and outside the count of offsets.
        if is_idle && output.is_empty() && now.saturating_sub(self.spoken_at) >= HEARTBEAT {
            output.raw(b"\n");
        }
        if output.len() > before {
            self.spoken_at = now;
        }
    }

    /// Returns whether the replica has been given all that there is.
    fn feed_stream(&mut self, output: &mut ReplyBuffer, log: &impl Log, out: &mut Outbox) -> bool {
        while output.len() < WINDOW {
            match log.recent(self.next) {
                Some(bytes @ [_, ..]) => {
                    output.raw(bytes);
                    self.next += bytes.len() as u64;
                }
                None if self.next < log.released() => {
                    out.log(LogAction::ReadLog(self.conn, self.next));
                    self.is_reading = true;
                    break;
                }
                _ => return true,
            }
        }
        false
    }

    /// Returns whether the file has yet to begin.
    fn feed_snapshot(
        &mut self,
        output: &mut ReplyBuffer,
        snapshot: SnapshotProgress,
        mark: HistoryId,
        out: &mut Outbox,
    ) -> bool {
        let SnapshotProgress { position, header, written } = snapshot;
        if let (Stage::Waiting { is_announced: false }, Some(position)) = (self.stage, position) {
            self.stage = Stage::Waiting { is_announced: true };
            self.next = position.offset;
            if self.acknowledges {
                output.simple(&format!("FULLRESYNC {} {}", position.history(), position.offset));
            }
            if self.is_perdure() {
                output.simple(&position.lineage.to_string());
            }
        }
        let sent = match self.stage {
            Stage::Transfer(sent) => sent,
            _ if self.is_perdure() && written > 0 => {
                output.raw(format!("$EOF:{mark}\r\n").as_bytes());
                0
            }
            _ if header.is_some() => {
                output.raw(format!("${written}\r\n").as_bytes());
                0
            }
            _ => return true,
        };
        self.stage = Stage::Transfer(sent);
        match header {
            _ if sent < written && output.len() >= WINDOW => {}
            _ if sent < written => {
                out.log(LogAction::ReadSnapshot(self.conn, sent));
                self.is_reading = true;
            }
            Some(header) if self.is_perdure() => {
                output.raw(header);
                output.raw(mark.to_string().as_bytes());
                self.stage = Stage::Sent;
            }
            Some(_) if self.conf.wants_snapshot_only => out.push(Action::CloseWhenSent(self.conn)),
            Some(_) => self.stage = Stage::Online,
            None => {}
        }
        false
    }

    /// Passes on what was read for it, which may be nothing while the read is on the way to its offset.
    pub fn piece_read(&mut self, bytes: Vec<u8>, now: Duration, out: &mut Outbox) {
        self.is_reading = false;
        match &mut self.stage {
            Stage::Transfer(sent) => *sent += bytes.len() as u64,
            _ => self.next += bytes.len() as u64,
        }
        if !bytes.is_empty() {
            self.spoken_at = now;
            out.push(Action::Send(self.conn, bytes));
        }
    }
}

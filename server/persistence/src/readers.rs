//! Those who read the log behind the writer: replicas, from memory or from the files, and holders of pins.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use perdure_formats::aof::{Frame, LogOffset};

use super::manifest::ManifestStore;
use super::{LogState, PersistContext, Persistence, Report, Spool, frames, report};
use crate::disk::{self, Doing};
use crate::manifest::IncrementFile;
use crate::workers::Lane;

/// One read brings about this much.
const PIECE_BYTES: usize = 256 << 10;
/// On the way to a reader's offset, other readers get a turn after this much.
const SKIP_BYTES: usize = 32 << 20;
const MAX_PINS: usize = 64;
/// On a full disk, readers have this long to finish with the files that a rewrite has replaced.
const GRACE: Duration = Duration::from_secs(10);

/// Where a reader's last piece ended.
#[derive(Clone, Default)]
pub struct Cursor {
    name: String,
    position: u64,
}

/// The next bytes for a reader. They may be none while it is on the way to its offset.
pub struct Piece {
    pub reader: u64,
    pub result: Result<(Vec<u8>, Cursor), String>,
}

#[derive(Default)]
pub(super) struct Readers {
    /// Each pin's name, offset and end.
    pins: Vec<(Vec<u8>, LogOffset, Duration)>,
    replicas: Option<LogOffset>,
    /// What the shelf was last told.
    told: Option<LogOffset>,
    /// Replaced files are not looked for again before this time.
    rest_until: Duration,
}

impl Persistence {
    /// The increments that hold the log up to its end.
    pub fn parts(&self) -> Vec<IncrementFile> {
        if self.log.state() == LogState::On { self.manifests.retained().parts() } else { Vec::new() }
    }

    /// From now on, the latest bytes are also kept in memory.
    pub fn keep_backlog(&mut self) {
        self.log.keep_backlog();
    }

    /// Its first offset and its memory, if there is one.
    pub fn backlog(&self) -> Option<(LogOffset, usize)> {
        self.log.backlog().map(|backlog| (backlog.start(), backlog.memory()))
    }

    /// Whether the log can still be read from here on.
    pub fn reaches_back_to(&self, offset: LogOffset) -> bool {
        self.recent(offset).is_some() || self.parts().first().is_some_and(|part| part.offset <= offset)
    }

    /// The first of the released bytes from this offset on. None if they are no longer in memory.
    #[inline]
    pub fn recent(&self, from: LogOffset) -> Option<&[u8]> {
        self.log.backlog()?.read(from, self.log.released())
    }

    /// Says how far the slowest replica is. With no files to read, memory keeps all that it needs.
    pub fn record_slowest_replica(&mut self, offset: Option<LogOffset>, backlog_bytes: u64, context: &PersistContext) {
        self.readers.replicas = offset;
        self.poll_retained(context);
        self.log.trim_backlog(backlog_bytes, offset.filter(|_| self.log.state() != LogState::On));
    }

    /// Keeps the files from `offset` on until a time. Returns false if there are too many pins.
    pub fn pin(&mut self, name: &[u8], offset: LogOffset, until: Duration, context: &PersistContext) -> bool {
        self.readers.pins.retain(|(other, _, _)| other != name);
        let has_room = self.readers.pins.len() < MAX_PINS;
        self.readers.pins.extend(has_room.then(|| (name.to_vec(), offset, until)));
        self.poll_retained(context);
        has_room
    }

    /// Tells the shelf what is needed, and has the rest removed. Room for the log comes before all readers.
    pub(super) fn poll_retained(&mut self, context: &PersistContext) {
        let is_failing = if self.is_disk_full() && self.log.failure().is_none() {
            !self.is_rewriting() && context.now.since(self.rewrites.succeeded_at.monotonic) >= GRACE
        } else {
            self.log.failure().is_some() || self.is_save_failing() || self.rewrites.consecutive_failures > 0
        };
        let readers = &mut self.readers;
        readers.pins.retain(|(_, _, until)| *until > context.now.monotonic);
        let needed = readers.pins.iter().map(|(_, offset, _)| *offset).chain(readers.replicas).min();
        let needed = needed.filter(|_| !is_failing && self.log.state() == LogState::On);
        let is_rested = context.now.monotonic >= readers.rest_until;
        if needed == readers.told && !is_rested {
            return;
        }
        readers.told = needed;
        let has_surplus = self.manifests.retained().need(needed, context.settings.kept_log_size);
        if is_rested {
            readers.rest_until = context.now.monotonic + Duration::from_millis(100);
        }
        // A rewrite clears up after itself.
        if is_rested && has_surplus && !context.settings.keep_old_parts && !self.is_rewriting() {
            let manifests = self.manifests.clone();
            let remove = move || {
                manifests.tidy();
                None
            };
            self.workers.submit(Lane::Cleanup, Box::new(remove));
        }
    }

    /// Has the released bytes from this offset on read from the files. Returns false if they are not there.
    pub fn read_log(&self, reader: u64, from: LogOffset, cursor: &Cursor) -> bool {
        let Some(part) = self.parts().into_iter().rfind(|part| part.offset <= from) else { return false };
        let position = if part.name == cursor.name { cursor.position } else { 0 };
        let (manifests, cursor, to) =
            (self.manifests.clone(), Cursor { name: part.name, position }, self.log.released());
        self.feed(reader, move || read_piece(&manifests, cursor, from, to).map_err(|error| error.to_string()));
        true
    }

    pub fn read_spool(&self, reader: u64, spool: Arc<Spool>, position: u64) {
        self.feed(reader, move || match spool.read(position, PIECE_BYTES) {
            Ok(bytes) => Ok((bytes, Cursor::default())),
            Err(error) => Err(format!("cannot read the snapshot back: {error}")),
        });
    }

    fn feed(&self, reader: u64, read: impl FnOnce() -> Result<(Vec<u8>, Cursor), String> + Send + 'static) {
        self.workers.submit(Lane::Feed, report(move || Report::Piece(Piece { reader, result: read() })));
    }
}

fn read_piece(
    manifests: &ManifestStore,
    cursor: Cursor,
    from: LogOffset,
    to: LogOffset,
) -> disk::Result<(Vec<u8>, Cursor)> {
    let (path, mut bytes, mut seen) = (manifests.layout().part(&cursor.name), Vec::new(), 0);
    let gap = |offset: LogOffset| io::Error::other(format!("it lacks the log offset {offset}"));
    let position = frames::visit(manifests.disk(), &path, cursor.position, |frame, raw| {
        if let Frame::Batch { seal, payload } = frame {
            let next = from + bytes.len() as u64;
            let known = next.0.checked_sub(seal.offset.0).ok_or_else(|| gap(next))?;
            bytes.extend_from_slice(payload.get(known as usize..).unwrap_or_default());
        }
        seen += raw.len();
        let is_enough = bytes.len() >= PIECE_BYTES || from + bytes.len() as u64 >= to || seen >= SKIP_BYTES;
        Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    if position == cursor.position {
        return Err(gap(from)).doing("read", &path);
    }
    Ok((bytes, Cursor { position, ..cursor }))
}

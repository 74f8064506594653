//! Those who read the log behind the writer: replicas, from memory or from the files, and holders of pins.

use std::io;
use std::ops::ControlFlow;
use std::time::Duration;

use perdure_formats::aof::{Frame, LogOffset};

use crate::context::PersistContext;
use crate::disk::{self, Doing};
use crate::frames;
use crate::manifest::{ManifestStore, RetainedFiles};
use crate::snapshot::Spool;

/// One read brings about this much.
const PIECE_BYTES: usize = 256 << 10;
/// On the way to a reader's offset, other readers get a turn after this much.
const SKIP_BYTES: usize = 32 << 20;
const MAX_PINS: usize = 64;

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

struct Pin {
    name: Vec<u8>,
    offset: LogOffset,
    until: Duration,
}

#[derive(Default)]
pub(super) struct Readers {
    pins: Vec<Pin>,
    slowest_replica: Option<LogOffset>,
    /// What [`RetainedFiles`] was last told.
    told: Option<LogOffset>,
    /// Replaced files are not looked for again before this time.
    rest_until: Duration,
}

impl Readers {
    pub fn set_slowest_replica(&mut self, offset: Option<LogOffset>) {
        self.slowest_replica = offset;
    }

    /// Returns false if there are too many pins.
    pub fn pin(&mut self, name: &[u8], offset: LogOffset, until: Duration) -> bool {
        self.pins.retain(|pin| pin.name != name);
        let has_room = self.pins.len() < MAX_PINS;
        if has_room {
            self.pins.push(Pin { name: name.to_vec(), offset, until });
        }
        has_room
    }

    /// Tells `retained` what is needed: nothing, unless `may_retain`. Returns whether it is time to remove the rest.
    pub fn poll(&mut self, retained: &RetainedFiles, may_retain: bool, context: &PersistContext) -> bool {
        let now = context.now.monotonic;
        self.pins.retain(|pin| pin.until > now);
        let needed = self.pins.iter().map(|pin| pin.offset).chain(self.slowest_replica).min().filter(|_| may_retain);
        let is_rested = now >= self.rest_until;
        if needed == self.told && !is_rested {
            return false;
        }
        self.told = needed;
        let has_surplus = retained.need(needed, context.settings.kept_log_size);
        if is_rested {
            self.rest_until = now + Duration::from_millis(100);
        }
        is_rested && has_surplus
    }
}

impl Cursor {
    /// This one if it is in that file, and else the file's start.
    pub(super) fn in_file(&self, name: String) -> Self {
        Self { position: if name == self.name { self.position } else { 0 }, name }
    }
}

impl Piece {
    pub(super) fn of_log(
        reader: u64,
        manifests: &ManifestStore,
        cursor: Cursor,
        from: LogOffset,
        to: LogOffset,
    ) -> Self {
        Self { reader, result: read_piece(manifests, cursor, from, to).map_err(|error| error.to_string()) }
    }

    pub(super) fn of_spool(reader: u64, spool: &Spool, position: u64) -> Self {
        let result = match spool.read(position, PIECE_BYTES) {
            Ok(bytes) => Ok((bytes, Cursor::default())),
            Err(error) => Err(format!("cannot read the snapshot back: {error}")),
        };
        Self { reader, result }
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

//! A segment in the making. It is compressed as it grows, while its bytes are still in the processor's cache.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use jiff::Timestamp;
use perdure_formats::aof::{Header, HistoryId, Seal};

use crate::chunks::read_file;
use crate::codec::{self, Framer};
use crate::segment::seal_time;
use crate::{Flushes, Segment};

/// So much text becomes one frame. More would compress little better, and crowd the processor's cache.
const FRAME_BYTES: usize = 256 << 10;
/// Frames are passed on in pieces of this size, since each piece wakes the thread that encrypts it.
const PIECE_BYTES: usize = 256 << 10;

/// Batches of one history that follow each other.
pub(super) struct Draft {
    /// It has no size and no digest yet.
    segment: Segment,
    parts: Vec<DraftPiece>,
    part_bytes: usize,
    /// What follows the parts.
    frames: Vec<u8>,
    /// What follows the frames.
    text: Vec<u8>,
    framer: Option<Framer>,
}

enum DraftPiece {
    Frames(Bytes),
    Text(Bytes),
    InFile(Arc<File>, Range<u64>),
}

impl Draft {
    pub(super) fn new(history: HistoryId, first: &Seal) -> Self {
        let (segment, mut text) = (Segment::idle(history, first.offset, seal_time(first.time_ms)), Vec::new());
        Header { history, offset: first.offset }.write(&mut text);
        Self { segment, parts: Vec::new(), part_bytes: 0, frames: Vec::new(), text, framer: None }
    }

    pub(super) fn history(&self) -> HistoryId {
        self.segment.history
    }

    /// The latest time of any of its batches.
    pub(super) fn sealed(&self) -> Timestamp {
        self.segment.through
    }

    /// How much of it is in memory.
    pub(super) fn held_bytes(&self) -> usize {
        self.part_bytes + self.frames.len() + self.text.len()
    }

    pub(super) fn push(&mut self, seal: &Seal, flushes: Flushes, commands: &[u8]) {
        self.begin_batch(seal, flushes);
        self.text.extend_from_slice(commands);
        // After a failure the text stays, and `compressed` tries again where it can report one.
        if self.text.len() >= FRAME_BYTES && self.compress_text().is_ok() && self.frames.len() >= PIECE_BYTES {
            self.end_piece();
        }
    }

    pub(super) fn push_file(&mut self, seal: &Seal, flushes: Flushes, file: Arc<File>, commands: Range<u64>) {
        self.begin_batch(seal, flushes);
        self.end_piece();
        self.part_bytes += self.text.len();
        self.parts
            .extend([DraftPiece::Text(std::mem::take(&mut self.text).into()), DraftPiece::InFile(file, commands)]);
    }

    fn begin_batch(&mut self, seal: &Seal, flushes: Flushes) {
        let segment = &mut self.segment;
        Seal { synced: seal.offset, ..*seal }.write(segment.history, &mut self.text);
        segment.end = seal.offset + seal.len;
        segment.through = segment.through.max(seal_time(seal.time_ms));
        segment.flushes = segment.flushes.then(flushes);
    }

    fn compress_text(&mut self) -> io::Result<()> {
        let framer = self.framer.take().map_or_else(Framer::new, Ok)?;
        self.frames.extend_from_slice(self.framer.insert(framer).frame(&self.text)?);
        self.text.clear();
        Ok(())
    }

    fn end_piece(&mut self) {
        self.part_bytes += self.frames.len();
        self.parts.extend(copy(&self.frames).map(DraftPiece::Frames));
        self.frames.clear();
    }

    /// `through` is a time up to which no later batch was sealed.
    pub(super) fn segment(&self, through: Option<Timestamp>) -> Segment {
        let sealed = self.segment.through;
        Segment { through: through.map_or(sealed, |through| through.max(sealed)), ..self.segment.clone() }
    }

    /// A log file, as zstd frames.
    pub(super) fn compressed(&self) -> BoxStream<'static, io::Result<Bytes>> {
        let once = |bytes: &Bytes| stream::iter([Ok(bytes.clone())]).boxed();
        let last = [copy(&self.frames).map(DraftPiece::Frames), copy(&self.text).map(DraftPiece::Text)];
        let frames = self.parts.iter().chain(last.iter().flatten()).map(|part| match part {
            DraftPiece::Frames(frames) => once(frames),
            DraftPiece::Text(text) => codec::compress(once(text), Some(text.len() as u64)),
            DraftPiece::InFile(file, range) => codec::compress(read_file(file.clone(), range.clone()), None),
        });
        stream::iter(frames.collect::<Vec<_>>()).flatten().boxed()
    }
}

fn copy(bytes: &[u8]) -> Option<Bytes> {
    (!bytes.is_empty()).then(|| Bytes::copy_from_slice(bytes))
}

//! The reader's bookkeeping: which offset comes next, and what is known to be synced.

use std::collections::VecDeque;

use super::{BatchKind, Cause, Header, LogOffset, Mark, Seal, Start, Summary};

/// The lengths of FLUSHDB and FLUSHALL. No other write is as short, so a gap of this size is a deleted flush.
const FLUSH_LENS: [u64; 2] = [17, 18];
/// How many unsynced batches are told apart. Beyond that, the unsynced tail is taken to start earlier than it does.
const MAX_UNSYNCED_MARKS: usize = 1 << 16;

#[derive(Debug)]
pub(super) struct Ledger {
    summary: Summary,
    /// The offset at the last header, at the end of the last batch, or that the caller expects.
    anchor: Option<LogOffset>,
    /// The tag of the file's seals.
    tag: Option<u32>,
    /// The length of the flush whose seal was the last, if the command itself is gone.
    deleted_len: Option<u64>,
    /// Offsets not yet known to be synced, each with the first file position that it has.
    unsynced: VecDeque<(LogOffset, u64)>,
    unsealed_since_anchor: bool,
}

impl Ledger {
    pub fn new(start: Start) -> Self {
        let end_offset = start.offset.unwrap_or_default();
        Self {
            summary: Summary { end_offset, unsynced_position: start.position, ..Summary::default() },
            anchor: start.offset,
            tag: None,
            deleted_len: None,
            unsynced: VecDeque::new(),
            unsealed_since_anchor: false,
        }
    }

    /// The offset of the next command.
    pub fn offset(&self) -> LogOffset {
        self.summary.end_offset
    }

    /// Whether [`Ledger::offset`] is an offset of the history, rather than a count from the start of the file.
    pub fn knows_offset(&self) -> bool {
        self.anchor.is_some()
    }

    pub fn tag(&self) -> Option<u32> {
        self.tag
    }

    /// Whether the last thing written was written by Perdure.
    pub fn in_sealed_part(&self) -> bool {
        self.tag.is_some() && !self.unsealed_since_anchor
    }

    /// Checks that a header or seal may claim the offset `found`.
    ///
    /// Unsealed commands count if they were there when it was written, and not if they were inserted afterwards.
    /// Likewise for a deleted flush.
    pub fn check_offset(&self, found: LogOffset) -> Result<(), Cause> {
        let (Some(anchor), expected) = (self.anchor, self.offset()) else { return Ok(()) };
        match found.0.checked_sub(expected.0) {
            Some(gap) if gap == 0 || FLUSH_LENS.contains(&gap) || Some(gap) == self.deleted_len => Ok(()),
            Some(_) => Err(Cause::Missing { expected, found }),
            None if found == anchor => Ok(()),
            None => Err(Cause::Repeated { expected, found }),
        }
    }

    pub fn header(&mut self, header: Header) {
        self.move_anchor(header.offset, header.offset);
        self.tag = Some(header.history.tag());
        self.summary.header.get_or_insert(header);
        self.summary.history = Some(header.history);
    }

    pub fn mark(&mut self, mark: Mark) {
        self.summary.lineage.get_or_insert_with(|| mark.into()).apply(mark);
    }

    /// Records a verified batch that ends at the file position `end`.
    pub fn batch(&mut self, seal: &Seal, tag: u32, commands: usize, end: u64) {
        self.tag = Some(tag);
        self.move_anchor(seal.offset, seal.offset + seal.len);
        self.declare_synced(seal.synced);
        self.summary.ends_with_flush = seal.kind == BatchKind::Flush;
        if commands > 0 {
            self.count(commands, end);
        }
    }

    /// Records the seal of a flush that is no longer there.
    pub fn deleted_flush(&mut self, seal: &Seal, tag: u32) {
        self.batch(&Seal { len: 0, kind: BatchKind::Commands, ..*seal }, tag, 0, 0);
        self.deleted_len = Some(seal.len);
        self.summary.deleted_flushes += 1;
        self.summary.edited_until = Some(self.offset());
    }

    /// Records unsealed commands of `len` bytes that end at the file position `end`.
    ///
    /// A SELECT before all else in a file with a header is no edit: a replica starts its increments so.
    pub fn unsealed(&mut self, commands: usize, is_select: bool, len: u64, end: u64) {
        self.summary.end_offset += len;
        if !(is_select && self.summary.commands == 0 && self.summary.header.is_some()) {
            self.summary.unsealed_commands += commands as u64;
            self.summary.edited_until = Some(self.offset());
        }
        self.summary.ends_with_flush = false;
        self.unsealed_since_anchor = true;
        self.count(commands, end);
    }

    pub fn declare_synced(&mut self, synced: LogOffset) {
        self.summary.synced = self.summary.synced.max(synced);
        while let Some((_, position)) = self.unsynced.pop_front_if(|(offset, _)| *offset <= synced) {
            self.summary.unsynced_position = position;
        }
    }

    pub fn summary(&self, end_position: u64, trailing_blank_len: u64) -> Summary {
        let sealed = self.in_sealed_part() && self.summary.history.is_some();
        Summary { end_position, trailing_blank_len, sealed, ..self.summary.clone() }
    }

    fn move_anchor(&mut self, claimed: LogOffset, end: LogOffset) {
        if claimed < self.offset() {
            // Inserted commands were counted, but the offsets go on without them.
            self.unsynced.retain(|&(offset, _)| offset <= claimed);
            self.summary.edited_until = self.summary.edited_until.map(|until| until.min(claimed + 1));
        } else if self.knows_offset() && self.deleted_len.is_none() && claimed > self.offset() {
            self.summary.deleted_flushes += 1;
            self.summary.edited_until = Some(claimed);
        }
        (self.anchor, self.summary.end_offset) = (Some(end), end);
        (self.deleted_len, self.unsealed_since_anchor) = (None, false);
    }

    fn count(&mut self, commands: usize, end: u64) {
        self.summary.commands += commands as u64;
        if self.unsynced.len() == MAX_UNSYNCED_MARKS {
            self.unsynced.pop_back();
        }
        self.unsynced.push_back((self.offset(), end));
    }
}

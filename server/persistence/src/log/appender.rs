//! The log lane's work: sealing batches, appending them, and moving on to a new file.

use std::sync::Arc;

use perdure_formats::aof::{self, BatchKind, Header, HistoryId, Lineage, LogOffset, Seal};
use perdure_formats::resp::write_command;
use perdure_store::journal::Effects;

use super::Increment;
use crate::disk::{self, DiskError};
use crate::manifest::{AfterBase, Failure, ManifestStore};
use crate::position::{LogPosition, marks_between};

/// A longer payload is written from where it is, not copied next to its seal.
const COPY_MAX: usize = 1 << 20;

/// Effects that were made at one time.
pub struct Batch {
    pub effects: Effects,
    pub time_ms: u64,
    /// A history's mark is written with its first commands.
    pub lineage: Arc<Lineage>,
}

pub enum Step {
    /// With no batches: record that all is synced.
    Append(Vec<Batch>),
    /// Go on in a new increment, for a rewrite.
    Rotate(LogPosition),
    /// Start the temporary increment of a log that will replace any other.
    Begin {
        manifests: ManifestStore,
        position: LogPosition,
        supersede: bool,
    },
    Close,
}

impl Step {
    pub fn follows_cut(&self) -> bool {
        matches!(self, Self::Rotate(_) | Self::Begin { .. })
    }
}

#[derive(Clone, Copy)]
pub struct Options {
    pub sync: bool,
    pub timestamps: bool,
    /// The time for an empty batch.
    pub time_ms: u64,
}

pub enum Outcome {
    /// The batches come back so that their memory is used again.
    Appended(Vec<Batch>),
    /// Nothing was appended, and the same may be tried again.
    NotAppended(Vec<Batch>, DiskError),
    Rotated(AfterBase),
    /// Appends go on in the old file, if there was one.
    NotRotated(DiskError),
    Closed,
    /// The file's unsynced part cannot be trusted.
    Broken(DiskError),
}

/// How far an appender has come.
#[derive(Clone)]
pub struct Tip {
    pub increment: Arc<Increment>,
    pub len: u64,
    pub written: LogOffset,
    /// The file does not yet say that its last commands are synced, and may.
    pub wants_seal: bool,
}

pub struct Appender {
    manifests: ManifestStore,
    /// The one in the file's header, whose tag all its seals have.
    history: HistoryId,
    /// What a reader of the file has been told.
    declared: Arc<Lineage>,
    tip: Tip,
    has_commands: bool,
    /// A failed write may have left bytes behind the tip.
    needs_cut: bool,
    /// The second of the last `#TS:` line.
    stamped: u64,
    buffer: Vec<u8>,
}

/// Runs a step on the appender, if there is one.
pub fn run(slot: &mut Option<Appender>, step: Step, options: Options) -> Outcome {
    match (step, slot.as_mut()) {
        (Step::Append(batches), Some(appender)) => appender.append(batches, options),
        (Step::Rotate(position), Some(appender)) => match appender.rotate(&position, options.time_ms) {
            Ok(after_base) => Outcome::Rotated(after_base),
            Err(Failure::Undone(error)) => Outcome::NotRotated(error),
            Err(Failure::Uncertain(error)) => {
                // The manifest may list a later file, so even a seal could leave this one torn in the middle of the log.
                *slot = None;
                Outcome::Broken(error)
            }
        },
        (Step::Begin { manifests, position, supersede }, _) => {
            *slot = None;
            match Appender::begin(&manifests, &position, supersede, options.time_ms) {
                Ok(appender) => {
                    *slot = Some(appender);
                    Outcome::Rotated(AfterBase::Fresh(position.offset))
                }
                Err(Failure::Undone(error) | Failure::Uncertain(error)) => Outcome::NotRotated(error),
            }
        }
        (Step::Close, _) | (_, None) => {
            if let Some(Err(error)) = slot.take().map(|appender| appender.close(options)) {
                log::warn!("The log was not closed cleanly: {error}");
            }
            Outcome::Closed
        }
    }
}

/// What an increment starts with, so that it can be read without those before it.
fn opening(position: &LogPosition, time_ms: u64) -> Vec<u8> {
    let (history, mut bytes) = (position.history(), Vec::new());
    Header { history, offset: position.offset }.write(&mut bytes);
    if *position.lineage != Lineage::root(history) {
        position.lineage.marks().iter().for_each(|mark| mark.write(&mut bytes));
    }
    // A primary's stream does not repeat its SELECT where a replica starts a file. The seal keeps this one uncounted.
    if let Some(db @ 1..) = position.db {
        write_command(&mut bytes, &[b"SELECT", db.to_string().as_bytes()]);
        Seal::new(&[], position.offset, time_ms, position.offset, BatchKind::Commands).write(history, &mut bytes);
    }
    bytes
}

impl Appender {
    /// Goes on in a file that is synced up to its tip.
    pub fn resume(
        manifests: ManifestStore,
        history: HistoryId,
        declared: Arc<Lineage>,
        tip: Tip,
        has_commands: bool,
    ) -> Self {
        Self { manifests, history, declared, tip, has_commands, needs_cut: false, stamped: 0, buffer: Vec::new() }
    }

    /// Starts the temporary increment.
    pub fn create(manifests: &ManifestStore, position: &LogPosition, time_ms: u64) -> disk::Result<Self> {
        let (path, start) = (manifests.layout().temp_increment(), opening(position, time_ms));
        let file = manifests.disk().write_synced(&path, &start).inspect_err(|_| manifests.disk().discard(&path))?;
        let increment = Arc::new(Increment::new(file, manifests, position.offset));
        let tip = Tip { increment, len: start.len() as u64, written: position.offset, wants_seal: false };
        Ok(Self::resume(manifests.clone(), position.history(), Arc::clone(&position.lineage), tip, false))
    }

    /// Starts a new last increment of a log whose other files are synced. Also returns its sequence number.
    pub fn add(manifests: &ManifestStore, position: &LogPosition, time_ms: u64) -> Result<(Self, u64), Failure> {
        let appender = Self::create(manifests, position, time_ms)?;
        let entry = manifests.add_increment(position.offset);
        let entry = entry.inspect_err(|_| manifests.disk().discard(&manifests.layout().temp_increment()))?;
        Ok((appender, entry.seq))
    }

    fn begin(
        manifests: &ManifestStore,
        position: &LogPosition,
        supersede: bool,
        time_ms: u64,
    ) -> Result<Self, Failure> {
        manifests.create_dir()?;
        if supersede && manifests.disk().exists(&manifests.layout().rdb)? {
            manifests.set_superseded(true)?;
        }
        Ok(Self::create(manifests, position, time_ms)?)
    }

    pub fn tip(&self) -> Tip {
        self.tip.clone()
    }

    fn append(&mut self, batches: Vec<Batch>, options: Options) -> Outcome {
        if let Err(error) = self.write(&batches, options) {
            return Outcome::NotAppended(batches, error);
        }
        if options.sync
            && !batches.is_empty()
            && let Err(error) = self.tip.increment.sync(self.tip.written)
        {
            return Outcome::Broken(error);
        }
        Outcome::Appended(batches)
    }

    /// Writes all of the batches, or takes back what it wrote.
    fn write(&mut self, batches: &[Batch], options: Options) -> disk::Result {
        self.cut_failed_write()?;
        let (len, written, wants_seal, stamped) = (self.tip.len, self.tip.written, self.tip.wants_seal, self.stamped);
        let declared = Arc::clone(&self.declared);
        let result = self.write_batches(batches, options);
        if result.is_ok() {
            self.has_commands |= !batches.is_empty();
        } else {
            (self.tip.len, self.tip.written, self.tip.wants_seal, self.stamped) = (len, written, wants_seal, stamped);
            self.declared = declared;
            self.buffer.clear();
            self.needs_cut = true;
            // If this fails too, it is tried again before the next write.
            let _ = self.cut_failed_write();
        }
        result
    }

    fn cut_failed_write(&mut self) -> disk::Result {
        if self.needs_cut {
            self.tip.increment.cut(self.tip.len)?;
            self.needs_cut = false;
        }
        Ok(())
    }

    fn write_batches(&mut self, batches: &[Batch], options: Options) -> disk::Result {
        if batches.is_empty() {
            self.seal(&[], options.time_ms, BatchKind::Commands)?;
        }
        for Batch { effects, time_ms, lineage } in batches {
            if !Arc::ptr_eq(lineage, &self.declared) {
                marks_between(&self.declared, lineage).iter().for_each(|mark| mark.write(&mut self.buffer));
                self.declared = Arc::clone(lineage);
            }
            if options.timestamps && time_ms / 1000 > self.stamped {
                self.stamped = time_ms / 1000;
                aof::write_timestamp(&mut self.buffer, self.stamped);
            }
            let mut start = 0;
            for flush in &effects.flushes {
                if start < flush.start {
                    self.seal(&effects.bytes[start..flush.start], *time_ms, BatchKind::Commands)?;
                }
                self.seal(&effects.bytes[flush.clone()], *time_ms, BatchKind::Flush)?;
                start = flush.end;
            }
            if start < effects.bytes.len() {
                self.seal(&effects.bytes[start..], *time_ms, BatchKind::Commands)?;
            }
        }
        self.write_buffer()
    }

    fn seal(&mut self, payload: &[u8], time_ms: u64, kind: BatchKind) -> disk::Result {
        let seal = Seal::new(payload, self.tip.written, time_ms, self.tip.increment.synced(), kind);
        seal.write(self.history, &mut self.buffer);
        self.tip.written += payload.len() as u64;
        self.tip.wants_seal = !payload.is_empty() && kind != BatchKind::Flush;
        if self.buffer.len() + payload.len() <= COPY_MAX {
            self.buffer.extend_from_slice(payload);
            return Ok(());
        }
        self.write_buffer()?;
        self.tip.increment.write_at(payload, self.tip.len)?;
        self.tip.len += payload.len() as u64;
        Ok(())
    }

    fn write_buffer(&mut self) -> disk::Result {
        if !self.buffer.is_empty() {
            self.tip.increment.write_at(&self.buffer, self.tip.len)?;
            self.tip.len += self.buffer.len() as u64;
            self.buffer.clear();
        }
        Ok(())
    }

    /// The old increment is synced before the manifest lists a new one, so only the last file can ever be torn.
    fn rotate(&mut self, position: &LogPosition, time_ms: u64) -> Result<AfterBase, Failure> {
        if !self.has_commands
            && let Some(entry) = self.manifests.spare_increment()?
        {
            return Ok(AfterBase::Listed(entry.seq));
        }
        self.cut_failed_write()?;
        self.tip.increment.sync(self.tip.written).map_err(Failure::Uncertain)?;
        let (next, seq) = Self::add(&self.manifests, position, time_ms)?;
        *self = next;
        Ok(AfterBase::Listed(seq))
    }

    fn close(mut self, options: Options) -> disk::Result {
        self.manifests.disk().discard(&self.manifests.layout().temp_increment());
        self.cut_failed_write()?;
        self.tip.increment.sync(self.tip.written)?;
        if self.tip.wants_seal { self.write(&[], options) } else { Ok(()) }
    }
}

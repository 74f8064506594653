//! What a reply promises: which replies wait for the log, and which writes are refused.
//!
//! A write's reply waits until the log is released past it. Under `always`, so does the reply of a read that saw an
//! unsynced write, so that no client sees a value that a power cut can take back. With a quorum, every reply to a data
//! command waits until the quorum has logged all that came before it.

use perdure_formats::aof::{LogOffset, is_flush};
use perdure_persistence::clock::Now;
use perdure_persistence::{Fsync, LogState};
use perdure_store::command::{Flags, Keys, Spec, Traits};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::table::KeyHash;

use super::Shard;

const BUCKETS: usize = 1 << 14;
/// About what the log adds to each argument.
const FRAMING_BYTES: usize = 8;

const SAVE_FAILED: Error = Error::fixed(
    "MISCONF Perdure is configured to save RDB snapshots, but it's currently unable to persist to disk. Commands that \
     may modify the data set are disabled until a save succeeds (stop-writes-on-bgsave-error). The server's log has \
     the cause.",
);

const DISK_FULL: Error = Error::fixed(
    "MISCONF No space left on the disk for this write. Commands that delete data still work, and a rewrite of the AOF \
     then frees the room.",
);

const RESERVE_USED_UP: Error = Error::fixed(
    "MISCONF No space left on the disk, even for commands that delete data. Enlarge the disk, or use FLUSHALL or FLUSHDB.",
);

/// For any key, an offset that its last write is not after. Keys share buckets, so a read may wait needlessly.
#[derive(Default)]
pub struct Unsynced {
    buckets: Vec<LogOffset>,
    /// The last write that may have changed any key.
    all: LogOffset,
}

impl Unsynced {
    fn bucket(&mut self, key: &[u8]) -> &mut LogOffset {
        self.buckets.resize(BUCKETS, LogOffset(0));
        &mut self.buckets[KeyHash::of(key).bits() as usize % BUCKETS]
    }

    fn record_write(&mut self, keys: Keys, args: Args, end: LogOffset) {
        match keys {
            Keys::None => self.all = end,
            keys => keys.each(args, |key| *self.bucket(key) = end),
        }
    }

    /// How far the log must be for a read. Those that find their keys as they go may have seen anything.
    fn needed_by(&mut self, spec: &Spec, args: Args, end: LogOffset) -> LogOffset {
        if matches!(spec.keys, Keys::None) || spec.has(Traits::READS_ANY_KEY) {
            return end;
        }
        let mut needed = self.all;
        spec.keys.each(args, |key| needed = needed.max(*self.bucket(key)));
        needed
    }
}

/// About what a request takes in the log.
#[inline]
pub fn logged_bytes(args: Args) -> usize {
    args.iter().map(|arg| arg.len() + FRAMING_BYTES).sum()
}

impl Shard {
    /// The offset after the last effect.
    #[inline]
    pub fn end(&self) -> LogOffset {
        self.persistence.end(&self.keyspace)
    }

    /// Writes up to here may be acknowledged.
    #[inline]
    pub fn acknowledged(&self) -> LogOffset {
        self.replication.acknowledged(self.persistence.released())
    }

    pub fn is_synced(&self, offset: LogOffset) -> bool {
        self.persistence.durable().is_some_and(|durable| durable >= offset)
    }

    /// Call after each command that has used the data. Returns what must be acknowledged before its reply may leave.
    #[inline]
    pub fn record_access(&mut self, spec: &Spec, args: Args) -> LogOffset {
        let (end, is_write) = (self.end(), spec.flags.contains(Flags::WRITE));
        if is_write && !self.replication.is_primary() {
            self.replication.record_unlogged_write();
        }
        if self.replication.waits_for_quorum() {
            return end;
        }
        if end <= self.persistence.released() || self.persistence.log_state() == LogState::Off {
            return LogOffset(0);
        }
        match (self.config.persistence.fsync, is_write) {
            (Fsync::Always, true) => {
                self.unsynced.record_write(spec.keys, args, end);
                end
            }
            (Fsync::Always, false) => self.unsynced.needed_by(spec, args, end),
            (_, true) => end,
            (_, false) => LogOffset(0),
        }
    }

    /// The error for writes while the log cannot take them.
    #[inline]
    pub fn log_error(&self) -> Option<String> {
        self.persistence.log_failure().map(|cause| format!("MISCONF Errors writing to the AOF file: {cause}"))
    }

    /// Fails while a write of so many bytes could not be kept as the settings promise.
    ///
    /// A disk that lacks room refuses what `maxmemory` would.
    #[inline]
    pub fn check_writable(&self, flags: Flags, name: &[u8], bytes: usize, now: Now) -> Result {
        self.replication.check_writable(now.monotonic)?;
        if let Some(error) = self.log_error() {
            return Err(Error::new(error));
        }
        let (persistence, settings) = (&self.persistence, &self.config.persistence);
        let adds_data = flags.contains(Flags::DENYOOM);
        if persistence.is_save_failing()
            && settings.stop_writes_on_save_error
            && !settings.save_points.is_empty()
            && (adds_data || !persistence.does_save_lack_room())
        {
            return Err(SAVE_FAILED);
        }
        if adds_data {
            return if persistence.has_room_to_grow(&self.keyspace, bytes) { Ok(()) } else { Err(DISK_FULL) };
        }
        let is_allowed = persistence.has_room_to_remove(&self.keyspace, bytes) || is_flush(name);
        if is_allowed { Ok(()) } else { Err(RESERVE_USED_UP) }
    }

    /// Whether the log can take the deletes that nobody has asked for, such as those of expired keys.
    #[inline]
    pub fn can_log_unasked(&self) -> bool {
        self.persistence.log_failure().is_none() && self.persistence.has_room_to_remove(&self.keyspace, 0)
    }

    /// Whether writers must wait for the disk to catch up.
    #[inline]
    pub fn holds_writers(&self, now: Now) -> bool {
        self.persistence.holds_writers(&self.keyspace, &self.config.persistence, now)
    }

    /// Whether it would not make a writer wait.
    pub fn is_unhindered(&self, now: Now) -> bool {
        self.is_serving() && !self.replication.is_failing_over() && !self.holds_writers(now)
    }

    /// Whether expiry, eviction and pings may go on by themselves, unless clients are paused.
    pub fn may_change_unasked(&self, now: Now) -> bool {
        self.is_unhindered(now) && self.replication.accepts_writes(now.monotonic)
    }

    /// Roughly the memory of what is on its way to the disk.
    #[inline]
    pub fn buffered_bytes(&self) -> usize {
        self.persistence.buffered_bytes(&self.keyspace)
    }
}

//! What a reply promises: which replies wait for the log, and what clients are told when it fails.
//!
//! A write's reply waits until the log is released past it. Under `always`, so does the reply of a read that saw an
//! unsynced write, so that no client sees a value that a power cut can take back. With a quorum, every reply to a data
//! command waits until the quorum has logged all that came before it.

use perdure_formats::aof::{LogOffset, is_flush};
use perdure_store::command::{Flags, Keys, Spec};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::table::KeyHash;

use super::{Client, Engine};
use perdure_persistence::Fsync;
use perdure_persistence::{LogState, Purpose};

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

    fn note_write(&mut self, keys: Keys, args: Args, end: LogOffset) {
        match keys {
            Keys::None => self.all = end,
            keys => keys.each(args, |key| *self.bucket(key) = end),
        }
    }

    /// How far the log must be for a read. Those that find their keys as they go may have seen anything.
    fn needed_by(&mut self, spec: &Spec, args: Args, end: LogOffset) -> LogOffset {
        if matches!(spec.keys, Keys::None) || spec.name == "sort_ro" {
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

fn log_error(cause: &str) -> String {
    format!("MISCONF Errors writing to the AOF file: {cause}")
}

impl Engine {
    /// Call after each data command.
    #[inline]
    pub(super) fn note_access(&mut self, client: &mut Client, spec: &Spec, args: Args) {
        let end = self.persistence.end(&self.keyspace);
        let is_write = spec.flags.contains(Flags::WRITE);
        if is_write {
            client.last_write = end;
            if !self.replication.is_primary() {
                self.replication.note_unlogged_write();
            }
        }
        if self.replication.waits_for_quorum() {
            return self.unit.needs = end;
        }
        if end <= self.persistence.released() || self.persistence.log_state() == LogState::Off {
            return;
        }
        let is_strict = self.config.persistence.fsync == Fsync::Always;
        if is_write {
            self.unit.needs = end;
            if is_strict {
                self.unsynced.note_write(spec.keys, args, end);
            }
        } else if is_strict {
            self.unit.needs = self.unit.needs.max(self.unsynced.needed_by(spec, args, end));
        }
    }

    /// Fails while a write could not be kept as the settings promise.
    ///
    /// A disk that lacks room refuses what `maxmemory` would. `queued_bytes` are those of EXEC's transaction.
    #[inline]
    pub(crate) fn check_writable(&self, flags: Flags, args: Args, queued_bytes: usize) -> Result {
        self.check_role_writable()?;
        let settings = &self.config.persistence;
        if let Some(cause) = self.persistence.log_failure() {
            return Err(Error::new(log_error(cause)));
        }
        let (persistence, adds_data) = (&self.persistence, flags.contains(Flags::DENYOOM));
        if persistence.is_save_failing()
            && settings.stop_writes_on_save_error
            && !settings.save_points.is_empty()
            && (adds_data || !persistence.does_save_lack_room())
        {
            return Err(SAVE_FAILED);
        }
        let bytes = queued_bytes + logged_bytes(args);
        if adds_data {
            return if persistence.has_room_to_grow(&self.keyspace, bytes) { Ok(()) } else { Err(DISK_FULL) };
        }
        let is_allowed = persistence.has_room_to_remove(&self.keyspace, bytes) || is_flush(args[0]);
        if is_allowed { Ok(()) } else { Err(RESERVE_USED_UP) }
    }

    /// Whether the log can take the deletes that nobody has asked for, such as those of expired keys.
    #[inline]
    pub(super) fn can_log_unasked(&self) -> bool {
        self.persistence.log_failure().is_none() && self.persistence.has_room_to_remove(&self.keyspace, 0)
    }

    pub(super) fn release_replies(&mut self) {
        self.replicate();
        let failure = self.persistence.log_failure().filter(|_| !self.holding.is_empty());
        self.settle_held_replies(
            failure.map(|cause| format!("{}. The command ran, but may be lost", log_error(cause))),
        );
    }

    /// Lets the replies go that may. With a `failure`, that takes the place of all others.
    pub(super) fn settle_held_replies(&mut self, failure: Option<String>) {
        let released = self.acknowledged();
        self.holding.retain(|&slot| {
            let Some(client) = self.clients.get_mut(slot) else { return false };
            let has_more = client.output.release(released);
            if let Some(error) = &failure {
                client.output.fail(released, error);
            }
            if (has_more || failure.is_some()) && !std::mem::replace(&mut client.is_attended, true) {
                self.attended.push_back(slot);
            }
            client.output.is_holding()
        });
    }

    /// With save points, FLUSHALL also empties the RDB file, as in Redis. Its reply waits unless a rewrite is in the way.
    pub(super) fn save_after_flush(&mut self, client: &mut Client, start: usize) {
        let has_failed = client.reply().bytes_from(start).next() == Some(b'-');
        if has_failed || self.config.persistence.save_points.is_empty() {
            return;
        }
        let (persistence, mut turn) = self.persist();
        let ticket = persistence.start_over(Purpose::Save, &mut turn);
        self.start_snapshot();
        if !self.unit.is_nested && self.persistence.current() == Some(&Purpose::Save) {
            client.reply().truncate(start);
            self.wait_for_task(client, ticket, |reply, _| reply.ok());
        }
    }
}

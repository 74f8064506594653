//! Whether there is memory for one large request, transaction or part of a primary's stream to run.

use std::collections::HashMap;

use perdure_persistence::recovery::Row;
use perdure_store::allocator::used_bytes;
use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::Result;
use perdure_store::room::{self, NO_ROOM};

use super::{Holders, MemoryLimit};
use crate::clients::Transaction;
use crate::shard::Shard;

/// A request with no more bytes and arguments than these is not weighed.
const SMALL_REQUEST_BYTES: usize = 64 << 10;
const FEW_ARGUMENTS: usize = 32;

/// About the most that running something allocates.
#[derive(Clone, Copy)]
pub struct Weight {
    /// For its data and its log.
    own: usize,
    /// For the parts of collections that it copies because a snapshot or a reply shares them.
    copies: usize,
}

impl Weight {
    /// None if it is too small to matter.
    #[inline]
    pub fn of_request(row: Row, args: Args, db: usize, shard: &Shard) -> Option<Self> {
        (!is_small(args)).then(|| Self::of(row, args, db, shard))
    }

    fn of(row: Row, args: Args, db: usize, shard: &Shard) -> Self {
        let key = args.get(1).filter(|_| row.spec.flags.contains(Flags::WRITE));
        Self { own: own_bytes(row, args, shard), copies: copied_bytes(key.map(|&key| (key, args.len())), db, shard) }
    }

    pub fn of_transaction(
        queue: &Transaction,
        row_of: impl Fn(usize) -> Row,
        db: usize,
        shard: &Shard,
    ) -> Option<Self> {
        // In the second case it would fit even if it copied all of the data.
        if queue.bytes() <= SMALL_REQUEST_BYTES / 16 || room::left(0) / 2 > 8 * queue.bytes() + used_bytes() {
            return None;
        }
        let (mut own, mut writes) = (0, Vec::new());
        for call in queue.calls().iter().filter(|call| row_of(call.command).spec.flags.contains(Flags::WRITE)) {
            let args = call.args();
            // The journal grows by doubling.
            own += own_bytes(row_of(call.command), &args, shard) + args.iter().map(|arg| 2 * arg.len()).sum::<usize>();
            writes.extend(args.get(1).map(|&key| (key, args.len())));
        }
        Some(Self { own, copies: copied_bytes(writes, db, shard) })
    }
}

#[inline]
fn is_small(args: Args) -> bool {
    args.len() <= FEW_ARGUMENTS && args.iter().map(|arg| arg.len()).sum::<usize>() <= SMALL_REQUEST_BYTES
}

fn own_bytes(row: Row, args: Args, shard: &Shard) -> usize {
    let (flags, has_replicas) = (row.spec.flags, !shard.replication().replicas().is_empty());
    let is_kept = flags.contains(Flags::DENYOOM) || row.handler.is_none();
    let is_logged = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    let copies = usize::from(is_kept) + usize::from(is_logged) * (1 + usize::from(has_replicas));
    let each = if row.handler.is_some() && !flags.contains(Flags::BLOCKING) { 48 * usize::from(is_kept) } else { 256 };
    args.iter().map(|arg| copies * arg.len() + each).sum()
}

/// What writes of so many members to these keys would copy.
fn copied_bytes<'a>(writes: impl IntoIterator<Item = (&'a [u8], usize)>, db: usize, shard: &Shard) -> usize {
    let mut members = HashMap::<_, usize>::new();
    for (key, count) in writes {
        *members.entry(key).or_default() += count;
    }
    members.into_iter().map(|(key, count)| shard.keyspace().copy_cost(db, key, count)).sum()
}

impl MemoryLimit {
    /// The parts of a table differ in size, and the snapshot is writing meanwhile.
    fn padded(&self, copies: usize) -> usize {
        if copies > 0 { copies + copies / 4 + self.reserve / 2 } else { 0 }
    }

    /// False if it must wait for the lanes to free memory. Fails if it would not fit even then.
    #[cold]
    pub fn fits(&mut self, Weight { own, copies }: Weight, holders: &mut Holders) -> Result<bool> {
        let (copies, persistence, shed) = (self.padded(copies), holders.shard.persistence(), holders.shed_bytes());
        if room::has(own + copies) {
            return Ok(true);
        }
        let is_saving = copies > 0 && persistence.current().is_some();
        let is_logging = persistence.unwritten_bytes(holders.shard.keyspace()) > 0;
        let passing = if is_saving { copies } else { 0 } + holders.shard.buffered_bytes();
        if !is_saving && !is_logging && shed == 0
            || !room::has((own + copies).saturating_sub(passing).saturating_sub(shed))
        {
            return Err(NO_ROOM);
        }
        self.wait_for_lanes(holders);
        Ok(false)
    }

    /// For a write that a script sends. Its log cannot be written until the script ends.
    #[inline]
    pub fn check_room_in_script(&self, row: Row, args: Args, db: usize, shard: &Shard) -> Result {
        let journal = 2 * shard.keyspace().journal().len();
        if journal <= SMALL_REQUEST_BYTES && is_small(args) && room::has(self.reserve / 4) {
            return Ok(());
        }
        let Weight { own, copies } = Weight::of(row, args, db, shard);
        if room::has(own + self.padded(copies) + journal + self.reserve / 2) { Ok(()) } else { Err(NO_ROOM) }
    }

    /// A primary's command cannot be refused. So this frees what it can for one of this size, with these writes, and returns
    /// false for as long as more may come of that.
    #[inline]
    pub fn is_ready_for_stream<'a>(
        &mut self,
        (bytes, arguments): (usize, usize),
        db: usize,
        writes: impl Iterator<Item = (&'a [u8], usize)>,
        holders: &mut Holders,
    ) -> bool {
        if bytes <= SMALL_REQUEST_BYTES && arguments <= FEW_ARGUMENTS {
            return true;
        }
        let copies = if arguments > FEW_ARGUMENTS { self.padded(copied_bytes(writes, db, holders.shard)) } else { 0 };
        // It is stored, logged and put into the backlog.
        if room::has(3 * bytes + 48 * arguments + copies) {
            return true;
        }
        let is_saving = copies > 0 && holders.shard.persistence().current().is_some();
        if holders.passing_bytes() > 0 || holders.shed_bytes() > 0 || is_saving {
            self.wait_for_lanes(holders);
            return false;
        }
        if self.release_pinned(holders)
            || self.defragment_urgently(holders)
            || holders.squeeze_clients(self.reserve / 8)
        {
            return false;
        }
        let (limits, table) = holders.clients.limits_mut();
        copies == 0 || !limits.evict_sharing(table)
    }
}

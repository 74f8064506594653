//! Whether there is memory for one large request, transaction or part of a primary's stream to run.

use std::collections::HashMap;

use perdure_store::allocator::used_bytes;
use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::Result;
use perdure_store::room::{self, NO_ROOM};

use super::admission::Admission;
use super::{Client, Engine};
use crate::commands::{Action, Registered};

/// A request with no more bytes and arguments than these is not weighed.
const SMALL_REQUEST_BYTES: usize = 64 << 10;
const FEW_ARGUMENTS: usize = 32;

impl Engine {
    /// Whether there is memory for a large request to run: for its data and its log, and for the parts of a collection that
    /// it copies because a snapshot or a reply shares them.
    #[inline]
    pub(super) fn admit_by_size(&mut self, client: &Client, row: &Registered, args: Args) -> Result<Admission> {
        match client.transaction.as_ref().filter(|_| row.spec.name == "exec") {
            None if is_small(args) => Ok(Admission::Now),
            None => self.admit_weighed(client, self.weigh(row, args), self.copy_cost(client, row, args, args.len())),
            Some(queue) if queue.bytes() <= SMALL_REQUEST_BYTES / 16 => Ok(Admission::Now),
            // It would fit even if it copied all of the data.
            Some(queue) if room::left(0) / 2 > 8 * queue.bytes() + used_bytes() => Ok(Admission::Now),
            Some(queue) => {
                let (mut own, mut writes) = (0, Vec::new());
                for call in queue.calls().iter().filter(|call| call.row.spec.flags.contains(Flags::WRITE)) {
                    let args = call.args();
                    // The journal grows by doubling.
                    own += self.weigh(call.row, &args) + args.iter().map(|arg| 2 * arg.len()).sum::<usize>();
                    writes.extend(args.get(1).map(|&key| (key, args.len())));
                }
                self.admit_weighed(client, own, self.copy_costs(client.db, writes.into_iter()))
            }
        }
    }

    #[cold]
    fn admit_weighed(&mut self, client: &Client, own: usize, copies: usize) -> Result<Admission> {
        if room::has(own + copies) || self.is_manager(&client.peer) {
            return Ok(Admission::Now);
        }
        let is_saving = copies > 0 && self.persistence.current().is_some();
        let is_logging = self.persistence.unwritten_bytes(&self.keyspace) > 0;
        if !is_saving && !is_logging && self.persistence.shed_bytes(&self.keyspace) == 0 {
            return Err(NO_ROOM);
        }
        let passing = if is_saving { copies } else { 0 } + self.persistence.buffered_bytes(&self.keyspace);
        if !room::has(
            (own + copies).saturating_sub(passing).saturating_sub(self.persistence.shed_bytes(&self.keyspace)),
        ) {
            return Err(NO_ROOM);
        }
        self.wait_for_lanes();
        Ok(Admission::Later)
    }

    /// As [`Engine::admit_by_size`], for a write that a script sends. Its log cannot be written until the script ends.
    #[inline]
    pub(super) fn check_room_in_script(&self, client: &Client, row: &Registered, args: Args) -> Result {
        let journal = 2 * self.keyspace.journal().len();
        if journal <= SMALL_REQUEST_BYTES && is_small(args) && room::has(self.budget.reserve() / 4) {
            return Ok(());
        }
        let needed = self.weigh(row, args) + self.copy_cost(client, row, args, args.len()) + journal;
        if room::has(needed + self.budget.reserve() / 2) { Ok(()) } else { Err(NO_ROOM) }
    }

    /// For what is kept but is no key, and so is not refused at `maxmemory`.
    pub(crate) fn check_room_to_keep(&self, bytes: usize) -> Result {
        if room::has(bytes + self.budget.reserve()) { Ok(()) } else { Err(NO_ROOM) }
    }

    /// About the most that running a request allocates for its arguments.
    fn weigh(&self, row: &Registered, args: Args) -> usize {
        let flags = row.spec.flags;
        let is_kept = flags.contains(Flags::DENYOOM) || matches!(row.action, Action::Server(_));
        let is_logged = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        let copies = usize::from(is_kept) + usize::from(is_logged) * (1 + usize::from(self.replication.has_replicas()));
        let each = match row.action {
            Action::Data(_) if !flags.contains(Flags::BLOCKING) => 48 * usize::from(is_kept),
            _ => 256,
        };
        args.iter().map(|arg| copies * arg.len() + each).sum()
    }

    fn copy_cost(&self, client: &Client, row: &Registered, args: Args, members: usize) -> usize {
        let key = args.get(1).filter(|_| row.spec.flags.contains(Flags::WRITE));
        self.copy_costs(client.db, key.map(|&key| (key, members)).into_iter())
    }

    /// What writes of so many members to these keys would copy.
    fn copy_costs<'a>(&self, db: usize, writes: impl Iterator<Item = (&'a [u8], usize)>) -> usize {
        let mut members = HashMap::<_, usize>::new();
        writes.for_each(|(key, count)| *members.entry(key).or_default() += count);
        let copies: usize = members.into_iter().map(|(key, count)| self.keyspace.copy_cost(db, key, count)).sum();
        // The parts of a table differ in size, and the snapshot is writing meanwhile.
        if copies > 0 { copies + copies / 4 + self.budget.reserve() / 2 } else { 0 }
    }

    /// A primary's command cannot be refused. So this frees what it can for one of this size, with these writes, and returns
    /// false for as long as more may come of that.
    #[inline]
    pub(super) fn is_ready_for_stream<'a>(
        &mut self,
        (bytes, arguments): (usize, usize),
        db: usize,
        writes: impl Iterator<Item = (&'a [u8], usize)>,
    ) -> bool {
        if bytes <= SMALL_REQUEST_BYTES && arguments <= FEW_ARGUMENTS {
            return true;
        }
        let copies = if arguments > FEW_ARGUMENTS { self.copy_costs(db, writes) } else { 0 };
        // It is stored, logged and put into the backlog.
        if self.script.is_some() || room::has(3 * bytes + 48 * arguments + copies) {
            return true;
        }
        let passing = self.persistence.unwritten_bytes(&self.keyspace) + self.persistence.old_values(&self.keyspace);
        if passing > 0
            || self.persistence.shed_bytes(&self.keyspace) > 0
            || copies > 0 && self.persistence.current().is_some()
        {
            self.wait_for_lanes();
            return false;
        }
        !(self.release_pinned()
            || self.compact_urgently()
            || self.squeeze_clients(self.budget.reserve() / 8)
            || copies > 0 && self.evict_sharing_clients())
    }
}

#[inline]
fn is_small(args: Args) -> bool {
    args.len() <= FEW_ARGUMENTS && args.iter().map(|arg| arg.len()).sum::<usize>() <= SMALL_REQUEST_BYTES
}

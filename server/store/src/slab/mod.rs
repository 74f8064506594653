//! The allocator of small entries: blocks in steps of 4 bytes, named by 32 bits.
//!
//! A general allocator's steps are 16 bytes and more, which wastes a tenth of a small entry. This one also hands out the
//! lowest free blocks first, so moving every entry once packs them all into the fewest pages.

mod pages;
mod region;

use std::cell::RefCell;
use std::sync::{Mutex, MutexGuard, PoisonError};

use pages::{PAGE_BYTES, Pages};
pub(crate) use region::address;

use crate::allocator::{count_allocated, count_freed};

/// The step of sizes, and the alignment of blocks.
pub(crate) const UNIT: usize = 4;
pub(crate) const MAX_BYTES: usize = 204;
const CLASSES: usize = MAX_BYTES / UNIT + 1;
/// A thread takes and returns this many blocks at a time, so it seldom needs the lock.
const RUN: usize = 64;
/// No more is given back in one call to the system, which holds up other threads' page faults.
const TRIMMED_PAGES: usize = 32;

/// A block's distance from the start of the region, in units.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Block(pub(crate) u32);

static PAGES: Mutex<Pages> = Mutex::new(Pages::new());

fn pages() -> MutexGuard<'static, Pages> {
    PAGES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The blocks that one thread holds.
struct Cache {
    /// For each size in units, with the lowest block last.
    spare: [Vec<Block>; CLASSES],
    /// They are not used again directly, which would keep sparse pages alive.
    freed: Vec<Block>,
}

impl Cache {
    #[cold]
    fn refill(&mut self, units: usize) -> Option<Block> {
        let (mut pages, spare) = (pages(), &mut self.spare[units]);
        pages.give_all_back(&mut self.freed);
        pages.take(units, RUN, spare, region::extend);
        spare.reverse();
        spare.pop()
    }

    #[cold]
    fn flush(&mut self) {
        pages().give_all_back(&mut self.freed);
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.freed.extend(self.spare.iter().flatten());
        self.flush();
    }
}

thread_local! {
    static CACHE: RefCell<Cache> =
        const { RefCell::new(Cache { spare: [const { Vec::new() }; CLASSES], freed: Vec::new() }) };
}

/// A block of 1 to [`MAX_BYTES`] bytes. None if the region is full, or the system has refused it.
#[inline]
pub(crate) fn allocate(bytes: usize) -> Option<Block> {
    let units = bytes.div_ceil(UNIT);
    let take = |cache: &RefCell<Cache>| {
        let mut cache = cache.borrow_mut();
        cache.spare[units].pop().or_else(|| cache.refill(units))
    };
    CACHE.try_with(take).ok().flatten().inspect(|_| count_allocated(units * UNIT))
}

/// Any thread may free a block, once. `bytes` is what was asked for.
#[inline]
pub(crate) fn free(block: Block, bytes: usize) {
    count_freed(bytes.next_multiple_of(UNIT));
    let keep = |cache: &RefCell<Cache>| {
        let mut cache = cache.borrow_mut();
        cache.freed.push(block);
        if cache.freed.len() >= RUN {
            cache.flush();
        }
    };
    if CACHE.try_with(keep).is_err() {
        pages().give_back(block);
    }
}

/// Resident memory that holds no entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slack {
    /// Between entries. Compaction turns it into empty pages.
    pub holes: usize,
    /// In empty pages, which [`trim`] gives back.
    pub empty: usize,
}

/// The calling thread first returns the blocks that it has freed, as each of them may be the last of a page.
pub fn slack() -> Slack {
    CACHE.with_borrow_mut(Cache::flush);
    pages().slack()
}

/// Gives empty pages back to the system. It takes time in proportion to those, and holds no lock meanwhile.
pub fn trim() {
    loop {
        let Some(run) = pages().withdraw_empty(TRIMMED_PAGES) else { return };
        region::discard(&run);
        pages().restore(run);
    }
}

const _: () = assert!(MAX_BYTES.is_multiple_of(UNIT) && MAX_BYTES <= PAGE_BYTES);

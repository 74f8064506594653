//! The one range of addresses that all blocks lie in. It is reserved whole, and made usable as it fills.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use rustix::mm::{self, Advice, MapFlags, MprotectFlags, ProtFlags};
use rustix::process::{Resource, getrlimit};

use super::pages::Withdrawn;
use super::{Block, UNIT};

/// All that a block's 32 bits can name: 16 GiB.
const BYTES: usize = UNIT << 32;
/// The region grows by this much at a time.
const STEP: usize = 2 << 20;

/// Set before the first block exists. Whoever has a block has synchronised with that.
static START: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());

#[inline]
pub(crate) fn address(block: Block) -> *mut u8 {
    START.load(Relaxed).wrapping_add(block.0 as usize * UNIT)
}

/// Under a limit on addresses, the region would take them from everything else.
fn reserve() -> bool {
    if getrlimit(Resource::As).current.is_some() {
        return false;
    }
    // SAFETY: the system chooses the place, so no mapping is replaced.
    let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), BYTES + STEP, ProtFlags::empty(), MapFlags::PRIVATE) };
    start.map(|start| START.store(start.map_addr(|start| start.next_multiple_of(STEP)).cast(), Relaxed)).is_ok()
}

/// Makes at least this many bytes usable, which is at most a step more than before. Returns how many are.
pub(super) fn extend(bytes: usize) -> Option<usize> {
    static IS_RESERVED: OnceLock<bool> = OnceLock::new();
    let end = bytes.next_multiple_of(STEP);
    if end > BYTES || !*IS_RESERVED.get_or_init(reserve) {
        return None;
    }
    let step = START.load(Relaxed).wrapping_add(end - STEP).cast();
    // SAFETY: the step lies within the region, and nothing refers to it yet.
    unsafe { mm::mprotect(step, STEP, MprotectFlags::READ | MprotectFlags::WRITE) }.ok()?;
    Some(end)
}

/// The pages stay usable, and read as zeros. If the system refuses, they stay resident.
pub(super) fn discard(pages: &Withdrawn) {
    let start = START.load(Relaxed).wrapping_add(pages.bytes().start);
    // SAFETY: the pages lie within the region, and hold no block that is in use.
    let _ = unsafe { mm::madvise(start.cast(), pages.bytes().len(), Advice::LinuxDontNeed) };
}

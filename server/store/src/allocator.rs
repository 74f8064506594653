//! An allocator wrapper that knows how many bytes are in use.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// A thread publishes its count once it is off by this much, so most calls touch no shared cache line.
const PUBLISH_BYTES: isize = 16 * 1024;

static PUBLISHED: AtomicIsize = AtomicIsize::new(0);

thread_local! {
    static UNPUBLISHED: Cell<isize> = const { Cell::new(0) };
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

/// Bytes in use through [`Counting`] and in the slab: exact for the calling thread, within 16 KiB for each other one.
pub fn used_bytes() -> usize {
    (PUBLISHED.load(Relaxed) + UNPUBLISHED.get()).max(0).unsigned_abs()
}

/// Bytes that this thread has ever allocated, whether they were freed or not. It wraps around.
#[inline]
pub fn allocated_bytes() -> usize {
    ALLOCATED.get()
}

#[inline]
pub(crate) fn count_allocated(bytes: usize) {
    ALLOCATED.set(ALLOCATED.get().wrapping_add(bytes));
    count(bytes as isize);
}

#[inline]
pub(crate) fn count_freed(bytes: usize) {
    count(-(bytes as isize));
}

#[inline]
fn count(change: isize) {
    let total = UNPUBLISHED.get() + change;
    if total.abs() < PUBLISH_BYTES {
        UNPUBLISHED.set(total);
    } else {
        PUBLISHED.fetch_add(total, Relaxed);
        UNPUBLISHED.set(0);
    }
}

/// What a request really takes from a size-class allocator: 16-byte steps, then four classes for each doubling.
#[inline]
pub fn footprint(size: usize) -> usize {
    let step = match size {
        0..=128 => 16,
        129..=0x8_0000 => 1 << ((size - 1).ilog2() - 2),
        _ => 4096,
    };
    (size + step - 1) & !(step - 1)
}

/// Counts the bytes that pass through the allocator `A`.
pub struct Counting<A>(pub A);

// SAFETY: every call goes to `A` unchanged; the counting neither allocates nor unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Counting<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count_allocated(footprint(layout.size()));
        // SAFETY: the caller's contract is the same as `A`'s.
        unsafe { self.0.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count_allocated(footprint(layout.size()));
        // SAFETY: the caller's contract is the same as `A`'s.
        unsafe { self.0.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count_freed(footprint(layout.size()));
        // SAFETY: the caller's contract is the same as `A`'s.
        unsafe { self.0.dealloc(pointer, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count_freed(footprint(layout.size()));
        count_allocated(footprint(size));
        // SAFETY: the caller's contract is the same as `A`'s.
        unsafe { self.0.realloc(pointer, layout, size) }
    }
}

//! The server's allocator, mimalloc.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;

use libmimalloc_sys as mi;
use perdure_store::mover::Page;

/// Uses mimalloc's aligned calls only where it must. They pad a request, which can move it up a size class: 42 bytes
/// would take 64, not 48.
pub struct Heap;

/// As with C's `malloc`, a block is aligned to 16 bytes unless it is smaller than that.
#[inline]
fn is_plain(size: usize, align: usize) -> bool {
    align <= 16 && align <= size
}

// SAFETY: each call gives a block of at least the size and the alignment, or null, and `mi_free` takes any of them.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: a layout's alignment is a power of two.
        unsafe { if is_plain(size, align) { mi::mi_malloc(size) } else { mi::mi_malloc_aligned(size, align) } }.cast()
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: as above.
        unsafe { if is_plain(size, align) { mi::mi_zalloc(size) } else { mi::mi_zalloc_aligned(size, align) } }.cast()
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, _: Layout) {
        // SAFETY: the caller gives a live block of this allocator.
        unsafe { mi::mi_free(pointer.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let (old, align) = (pointer.cast(), layout.align());
        // SAFETY: the caller gives a live block of this allocator, and its layout.
        unsafe {
            if is_plain(size, align) { mi::mi_realloc(old, size) } else { mi::mi_realloc_aligned(old, size, align) }
        }
        .cast()
    }
}

/// Gives free pages back to the system, which mimalloc does by itself only while it is kept busy. It takes time in
/// proportion to what is given back, so it is for the lanes.
pub(crate) fn trim() {
    perdure_store::slab::trim();
    // SAFETY: it may be called on any thread at any time, and leaves all allocations as they are.
    unsafe { mi::mi_collect(true) }
}

unsafe extern "C" {
    /// mimalloc has no public call for this, so Cargo.toml fixes its version. Null for an address that is not its own.
    fn _mi_safe_ptr_page(address: *const c_void) -> *const c_void;
}

/// See [`perdure_store::mover::PageOf`].
pub(crate) fn page_of(address: usize, size: usize) -> Option<Page> {
    let bytes = match size.div_ceil(1024) {
        0..=10 => 64 << 10,
        11..=84 => 512 << 10,
        85..=512 => 4 << 20,
        _ => return None,
    };
    // SAFETY: it only looks the address up in a table, from any thread, and neither side reads through a pointer.
    let page = unsafe { _mi_safe_ptr_page(std::ptr::without_provenance(address)) };
    (!page.is_null()).then(|| Page { id: page.addr(), bytes })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_aligned_zeroed_and_keep_their_bytes_as_they_grow() {
        for align in [1, 8, 16, 64, 4096] {
            for size in (1..200).chain([1025, 10_240, 70_000, 1 << 20]) {
                let [layout, larger] = [size, 3 * size].map(|size| Layout::from_size_align(size, align).unwrap());
                // SAFETY: each block is used within its size, and freed once, with its layout.
                unsafe {
                    let used = Heap.alloc(layout);
                    assert!(used.addr().is_multiple_of(align));
                    used.write_bytes(7, size);
                    let grown = Heap.realloc(used, layout, larger.size());
                    let zeroed = Heap.alloc_zeroed(layout);
                    assert!(grown.addr().is_multiple_of(align) && zeroed.addr().is_multiple_of(align));
                    assert_eq!(std::slice::from_raw_parts(grown, size), vec![7; size]);
                    assert_eq!(std::slice::from_raw_parts(zeroed, size), vec![0; size]);
                    Heap.dealloc(grown, larger);
                    Heap.dealloc(zeroed, layout);
                }
            }
        }
    }

    #[test]
    fn a_page_is_as_large_as_its_blocks_show() {
        for size in [48, 10 << 10, 12 << 10, 80 << 10, 96 << 10, 512 << 10] {
            let (layout, page) =
                (Layout::from_size_align(size, 8).unwrap(), |block: &*mut u8| page_of(block.addr(), size));
            // SAFETY: the blocks are never touched.
            let blocks: Vec<_> = (0..(16 << 20) / size).map(|_| unsafe { Heap.alloc(layout) }).collect();
            let middle = page(&blocks[blocks.len() / 2]).unwrap();
            let held = size * blocks.iter().filter(|block| page(block).unwrap().id == middle.id).count();
            assert!((middle.bytes / 8 * 7..=middle.bytes).contains(&held), "{size}: {held} of {}", middle.bytes);
        }
    }

    #[test]
    fn a_block_takes_the_smallest_class_that_fits() {
        for (size, class) in [(42, 48), (96, 96), (10_240, 10_240)] {
            let layout = Layout::from_size_align(size, 8).unwrap();
            // SAFETY: the block is freed once, after its last use.
            unsafe {
                let block = Heap.alloc(layout);
                assert_eq!(mi::mi_usable_size(block.cast()), class);
                Heap.dealloc(block, layout);
            }
        }
    }
}

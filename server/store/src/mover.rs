//! Chooses the allocations that compaction moves.
//!
//! It goes through the data twice. The first time it counts what each of the allocator's pages holds. The second time it
//! moves what is in a sparse page, unless that page has received something: the allocator fills one page at a time, so
//! those end up full, and all other sparse pages empty.

use std::collections::HashMap;

use perdure_formats::listpack::Listpack;

use crate::allocator::footprint;

/// What looking at an allocation costs, in bytes that could be copied meanwhile.
const LOOK_BYTES: usize = 64;

/// One of the allocator's pages, which holds allocations of one size.
#[derive(Clone, Copy)]
pub struct Page {
    pub id: usize,
    pub bytes: usize,
}

/// The page of the allocation with this address and size, unless it has one to itself.
pub type PageOf = fn(usize, usize) -> Option<Page>;

/// Something whose clone has a new allocation.
pub(crate) trait Block {
    /// Its address and size.
    fn span(&self) -> (usize, usize);
}

impl Block for Vec<u8> {
    fn span(&self) -> (usize, usize) {
        (self.as_ptr().addr(), self.capacity())
    }
}

impl Block for Listpack {
    fn span(&self) -> (usize, usize) {
        (self.as_bytes().as_ptr().addr(), self.byte_len())
    }
}

pub(crate) struct Mover {
    page_of: PageOf,
    /// The bytes in use in each page that has received nothing.
    pages: HashMap<usize, usize>,
    is_counting: bool,
    work: usize,
}

impl Mover {
    pub(crate) fn new(page_of: PageOf) -> Self {
        Self { page_of, pages: HashMap::new(), is_counting: true, work: 0 }
    }

    pub(crate) fn is_counting(&self) -> bool {
        self.is_counting
    }

    pub(crate) fn begin_moving(&mut self) {
        self.is_counting = false;
    }

    /// In bytes copied. It only grows.
    pub(crate) fn work(&self) -> usize {
        self.work
    }

    pub(crate) fn look(&mut self) {
        self.work += LOOK_BYTES;
    }

    /// Calls `renew` if the allocation that `span` gives should move.
    pub(crate) fn offer<T: ?Sized>(
        &mut self,
        value: &mut T,
        span: impl Fn(&T) -> (usize, usize),
        renew: impl FnOnce(&mut T),
    ) {
        let (address, bytes) = span(value);
        self.look();
        let Some(page) = (self.page_of)(address, footprint(bytes)) else { return };
        if self.is_counting {
            *self.pages.entry(page.id).or_default() += footprint(bytes);
        } else if self.pages.get(&page.id).is_some_and(|&used| used < page.bytes / 8 * 7) {
            // mimalloc may not reuse the holes of a fuller page, so moving out of it would only take more memory.
            renew(value);
            self.work += bytes;
            let (address, bytes) = span(value);
            (self.page_of)(address, footprint(bytes)).and_then(|page| self.pages.remove(&page.id));
        }
    }

    pub(crate) fn offer_block<T: Block + Clone>(&mut self, block: &mut T) {
        self.offer(block, T::span, |block| *block = block.clone());
    }
}

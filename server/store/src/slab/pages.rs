//! Which blocks are free. A page holds blocks of one size. This is bookkeeping alone, and touches no block.

use std::collections::BTreeSet;
use std::ops::Range;

use super::{Block, CLASSES, Slack, UNIT};
use crate::prefetch::prefetch;

/// A multiple of every system's page size.
pub(super) const PAGE_BYTES: usize = 64 << 10;
const PAGE_UNITS: usize = PAGE_BYTES / UNIT;

#[derive(Default)]
struct Page {
    /// A set bit for each free block.
    free: Box<[u64]>,
    /// The size of its blocks.
    units: u16,
    capacity: u16,
    taken: u16,
}

impl Page {
    fn new(units: usize) -> Self {
        let capacity = PAGE_UNITS / units;
        let word = |first: usize| u64::MAX >> (first + 64).saturating_sub(capacity);
        let free = (0..capacity).step_by(64).map(word).collect();
        Self { free, units: units as u16, capacity: capacity as u16, taken: 0 }
    }

    /// Adds the lowest free blocks of the page with this number, until there are `count` or it is full.
    fn take(&mut self, number: u32, count: usize, blocks: &mut Vec<Block>) {
        let (first, before) = (number * PAGE_UNITS as u32, blocks.len());
        for (index, word) in (0..).step_by(64).zip(&mut self.free) {
            while *word != 0 && blocks.len() < count {
                blocks.push(Block(first + (index + word.trailing_zeros()) * u32::from(self.units)));
                *word &= *word - 1;
            }
            if blocks.len() == count {
                break;
            }
        }
        self.taken += (blocks.len() - before) as u16;
    }
}

/// Pages that [`Pages::withdraw_empty`] has taken out: no block of them is in use, or can come into use.
pub(super) struct Withdrawn(Range<u32>);

impl Withdrawn {
    pub(super) fn bytes(&self) -> Range<usize> {
        self.0.start as usize * PAGE_BYTES..self.0.end as usize * PAGE_BYTES
    }
}

pub(super) struct Pages {
    all: Vec<Page>,
    /// For each size, the pages with both free and taken blocks.
    partial: [BTreeSet<u32>; CLASSES],
    /// Pages with no taken block that are resident, and those that are not.
    empty: BTreeSet<u32>,
    absent: BTreeSet<u32>,
    /// The free blocks of the partial pages.
    hole_units: usize,
}

impl Pages {
    pub(super) const fn new() -> Self {
        let partial = [const { BTreeSet::new() }; CLASSES];
        Self { all: Vec::new(), partial, empty: BTreeSet::new(), absent: BTreeSet::new(), hole_units: 0 }
    }

    /// Adds up to `count` blocks of this size to the empty `blocks`: the lowest holes, or else those of a new page.
    ///
    /// `extend` makes the region at least so many bytes long, and returns how long it is.
    pub(super) fn take(
        &mut self,
        units: usize,
        count: usize,
        blocks: &mut Vec<Block>,
        extend: impl FnOnce(usize) -> Option<usize>,
    ) {
        if self.partial[units].is_empty()
            && let Some(number) = self.unused_page(extend)
        {
            self.all[number as usize] = Page::new(units);
            self.hole_units += PAGE_UNITS / units * units;
            self.partial[units].insert(number);
        }
        while blocks.len() < count
            && let Some(&number) = self.partial[units].first()
        {
            let page = &mut self.all[number as usize];
            page.take(number, count, blocks);
            if page.taken == page.capacity {
                self.partial[units].pop_first();
            }
        }
        self.hole_units -= blocks.len() * units;
    }

    fn unused_page(&mut self, extend: impl FnOnce(usize) -> Option<usize>) -> Option<u32> {
        if self.empty.is_empty() && self.absent.is_empty() {
            let count = extend((self.all.len() + 1) * PAGE_BYTES)? / PAGE_BYTES;
            self.absent.extend(self.all.len() as u32..count as u32);
            self.all.resize_with(count, Page::default);
        }
        self.empty.pop_first().or_else(|| self.absent.pop_first())
    }

    /// Blocks that are freed together are seldom neighbours, so their pages are first all asked for.
    pub(super) fn give_all_back(&mut self, blocks: &mut Vec<Block>) {
        let pages = blocks.iter().map(|block| &self.all[block.0 as usize / PAGE_UNITS]);
        pages.clone().for_each(|page| prefetch(page));
        pages.map(|page| page.free.as_ptr()).flat_map(|free| [free, free.wrapping_add(8)]).for_each(prefetch);
        blocks.drain(..).for_each(|block| self.give_back(block));
    }

    #[inline]
    pub(super) fn give_back(&mut self, Block(block): Block) {
        let number = block / PAGE_UNITS as u32;
        let page = &mut self.all[number as usize];
        let (units, index) = (usize::from(page.units), block % PAGE_UNITS as u32 / u32::from(page.units));
        let (word, bit) = (&mut page.free[index as usize / 64], 1 << (index % 64));
        assert!(*word & bit == 0, "a block is freed once");
        *word |= bit;
        if page.taken == page.capacity {
            self.partial[units].insert(number);
        }
        page.taken -= 1;
        self.hole_units += units;
        if page.taken == 0 {
            self.hole_units -= usize::from(std::mem::take(page).capacity) * units;
            self.partial[units].remove(&number);
            self.empty.insert(number);
        }
    }

    pub(super) fn slack(&self) -> Slack {
        Slack { holes: self.hole_units * UNIT, empty: self.empty.len() * PAGE_BYTES }
    }

    /// Takes out the highest run of at most `count` empty pages.
    pub(super) fn withdraw_empty(&mut self, count: usize) -> Option<Withdrawn> {
        let mut run = self.empty.pop_last().map(|last| last..last + 1)?;
        while run.len() < count && run.start > 0 && self.empty.remove(&(run.start - 1)) {
            run.start -= 1;
        }
        Some(Withdrawn(run))
    }

    /// Takes the pages in again, once they are no longer resident.
    pub(super) fn restore(&mut self, pages: Withdrawn) {
        self.absent.extend(pages.0);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::Random;

    const REGION_BYTES: usize = 24 * PAGE_BYTES;

    fn take(pages: &mut Pages, units: usize, count: usize) -> Vec<Block> {
        let mut blocks = Vec::new();
        let extend = |bytes: usize| Some(bytes.next_multiple_of(4 * PAGE_BYTES)).filter(|&len| len <= REGION_BYTES);
        pages.take(units, count, &mut blocks, extend);
        blocks
    }

    /// The sizes in units of the taken blocks, which must not overlap.
    #[derive(Default)]
    struct Model(BTreeMap<u32, usize>);

    impl Model {
        fn is_clear(&self, units: Range<usize>) -> bool {
            let below = self.0.range(..units.end as u32).next_back();
            below.is_none_or(|(&start, len)| start as usize + len <= units.start)
        }

        fn holes(&self) -> usize {
            let pages: BTreeMap<_, _> = self.0.iter().map(|(start, len)| (*start as usize / PAGE_UNITS, len)).collect();
            (pages.into_values().map(|len| PAGE_UNITS / len * len).sum::<usize>() - self.0.values().sum::<usize>())
                * UNIT
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 16, failure_persistence: None, ..Default::default() })]

        #[test]
        fn blocks_never_overlap_each_other_or_withdrawn_pages(seed: u64) {
            let (mut random, mut pages, mut model) = (Random::with_seed(seed), Pages::new(), Model::default());
            let mut withdrawn: Vec<Withdrawn> = Vec::new();
            for _ in 0..300 {
                let units = [1, 7, 21, CLASSES - 1][random.usize(..4)];
                match random.u8(..8) {
                    0 => withdrawn.extend(pages.withdraw_empty(3)),
                    1 => withdrawn.pop().into_iter().for_each(|run| pages.restore(run)),
                    2 | 3 => {
                        let kept = random.u8(..3);
                        let gone = model.0.extract_if(.., |_, len| *len == units && random.u8(..3) >= kept);
                        gone.for_each(|(start, _)| pages.give_back(Block(start)));
                    }
                    _ => {
                        for Block(start) in take(&mut pages, units, random.usize(1..1000)) {
                            let span = start as usize..start as usize + units;
                            prop_assert!(span.end * UNIT <= REGION_BYTES && model.is_clear(span));
                            model.0.insert(start, units);
                        }
                    }
                }
                let units_of = |run: &Withdrawn| run.bytes().start / UNIT..run.bytes().end / UNIT;
                prop_assert!(withdrawn.iter().all(|run| model.is_clear(units_of(run))));
                prop_assert_eq!(pages.slack().holes, model.holes());
            }
        }
    }

    #[test]
    fn a_full_region_gives_nothing_and_moving_what_is_left_packs_it() {
        let (mut pages, mut random) = (Pages::new(), Random::with_seed(1));
        let mut blocks: Vec<_> = std::iter::from_fn(|| take(&mut pages, 32, 1).pop()).collect();
        assert_eq!(blocks.len(), REGION_BYTES / 128);
        random.shuffle(&mut blocks);
        blocks.split_off(blocks.len() / 10).into_iter().for_each(|block| pages.give_back(block));
        assert_eq!(pages.slack().empty, 0);
        for block in blocks {
            assert_eq!(take(&mut pages, 32, 1).len(), 1);
            pages.give_back(block);
        }
        assert_eq!(pages.slack().empty, 21 * PAGE_BYTES);
    }

    #[test]
    #[should_panic(expected = "a block is freed once")]
    fn a_second_free_is_caught() {
        let mut pages = Pages::new();
        let blocks = take(&mut pages, 4, 2);
        pages.give_back(blocks[0]);
        pages.give_back(blocks[0]);
    }
}

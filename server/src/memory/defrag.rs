//! When memory is given back: once its use has fallen far and come to rest, or its data has changed shape.

use perdure_store::allocator::used_bytes;
use perdure_store::keyspace::{Compaction, Keyspace};
use perdure_store::room;
use perdure_store::slab::{self, Slack};

use super::Gauge;
use crate::heap;

/// A smaller fall is not worth a pass, unless the memory limit is near.
const MIN_FALL: usize = 32 << 20;
/// About 100 µs of work.
const SLICE_BYTES: usize = 64 << 10;
/// That is a quarter of a core, at most.
const SLICES_IN_A_TICK: u32 = 256;
/// While writers wait, this many are done at once.
const URGENT_SLICES: usize = 8;

#[derive(Default)]
pub struct Defrag {
    /// The most that was in use since the last pass began.
    peak: usize,
    /// The same since free pages were last given back.
    untrimmed: usize,
    /// What was in use a tick ago.
    last: usize,
    /// The fewest holes since the last pass began. No pass has closed those.
    least_holes: usize,
    /// There were new holes a tick ago, and free pages were given back in case they were only those.
    had_holes: bool,
    pass: Option<Compaction>,
    slices_left: u32,
}

impl Defrag {
    /// Returns whether to give free pages back. Otherwise the allocator would, on this thread and many at once.
    ///
    /// A pass takes a third less than the peak, or new holes of an eighth of the data, which `maxmemory` does not count.
    /// So the work of all passes is in proportion to what was freed.
    fn tick(&mut self, used: usize, slack: Slack, min_holes: usize) -> bool {
        let is_at_rest = used >= self.last - self.last / 1000;
        let is_moving = self.pass.is_some() && self.slices_left < SLICES_IN_A_TICK;
        (self.peak, self.untrimmed, self.last) = (self.peak.max(used), self.untrimmed.max(used), used);
        self.least_holes = self.least_holes.min(slack.holes);
        let has_fallen = self.peak - used >= MIN_FALL.max(self.peak / 3);
        let has_holes = self.pass.is_none() && slack.holes - self.least_holes >= min_holes.max(used / 8);
        let had_holes = std::mem::replace(&mut self.had_holes, has_holes);
        if is_at_rest && (has_fallen || has_holes && had_holes) {
            self.begin();
            self.least_holes = slack.holes;
        }
        self.slices_left = SLICES_IN_A_TICK;
        let is_trimming = is_moving || has_holes || self.untrimmed - used >= MIN_FALL || slack.empty >= MIN_FALL;
        if is_trimming {
            self.untrimmed = used;
        }
        is_trimming
    }

    pub fn begin(&mut self) {
        (self.pass, self.peak) = (Some(Compaction::new(heap::page_of)), self.last);
    }

    /// Call at each tick. Returns whether to give free pages back.
    pub fn poll(&mut self, gauge: Option<&dyn Gauge>, limit: usize) -> bool {
        let slab = slab::slack();
        let slack = Slack { holes: gauge.map_or(slab.holes, Gauge::holes), ..slab };
        self.tick(used_bytes(), slack, MIN_FALL.min(limit / 16))
    }

    pub fn is_running(&self) -> bool {
        self.pass.is_some()
    }

    /// Does one slice. Returns whether more is due at once.
    pub fn work(&mut self, keyspace: &mut Keyspace, gauge: Option<&dyn Gauge>) -> bool {
        if !self.is_running() || self.slices_left == 0 {
            return false;
        }
        self.slices_left -= 1;
        self.move_data(SLICE_BYTES, keyspace, gauge);
        true
    }

    /// Does several slices, unless no pass could give memory back. Returns whether it did.
    pub fn work_urgently(&mut self, keyspace: &mut Keyspace, gauge: Option<&dyn Gauge>, limit: usize) -> bool {
        let holes = gauge.map_or(0, Gauge::holes);
        self.least_holes = self.least_holes.min(holes);
        if !self.is_running() && holes - self.least_holes >= limit / 64 {
            self.begin();
        }
        let is_running = self.is_running();
        self.move_data(URGENT_SLICES * SLICE_BYTES, keyspace, gauge);
        is_running
    }

    fn move_data(&mut self, bytes: usize, keyspace: &mut Keyspace, gauge: Option<&dyn Gauge>) {
        if self.pass.take_if(|pass| !keyspace.compact(pass, bytes)).is_some() {
            // The holes are counted after the free pages have gone.
            room::measure(usize::MAX);
            self.least_holes = gauge.map_or(self.least_holes, Gauge::holes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// At which ticks a pass begins, given the MiB in use at each.
    fn passes(used: &[usize]) -> Vec<usize> {
        let mut defrag = Defrag::default();
        let begins = |&tick: &usize| {
            defrag.tick(used[tick] << 20, Slack::default(), MIN_FALL);
            defrag.pass.take().is_some()
        };
        (0..used.len()).filter(begins).collect()
    }

    #[test]
    fn a_pass_begins_once_after_a_deep_fall_has_ended() {
        assert_eq!(passes(&[900, 500, 100, 100, 100, 90, 90]), [3]);
        assert_eq!(passes(&[900, 700, 700, 550, 550]), [4]);
        assert_eq!(passes(&[30, 1, 1]), [0_usize; 0]);
    }

    #[test]
    fn new_holes_that_last_begin_a_pass_and_those_that_it_leaves_begin_no_other() {
        let mut defrag = Defrag::default();
        let begins = [0, 40, 50, 50, 30, 30, 70, 80, 40, 80, 80].map(|holes: usize| {
            defrag.tick(400 << 20, Slack { holes: holes << 20, empty: 0 }, MIN_FALL);
            defrag.pass.take().is_some()
        });
        assert_eq!(begins, [false, false, false, true, false, false, false, false, false, false, true]);
    }

    #[test]
    fn pages_are_given_back_after_a_fall_and_when_the_slab_has_many_empty_ones() {
        let mut defrag = Defrag::default();
        let trims = [(900, 0), (880, 0), (860, 0), (850, 0), (850, 40)].map(|(used, empty): (usize, usize)| {
            defrag.tick(used << 20, Slack { holes: 0, empty: empty << 20 }, MIN_FALL)
        });
        assert_eq!(trims, [false, false, true, false, true]);
    }
}

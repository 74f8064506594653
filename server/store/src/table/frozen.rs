//! A table as it was at one moment, read once by a snapshot's thread.

use super::Entry;
use super::segment::Segment;
use crate::shared::{Shared, retained_bytes};

/// Above this, segments that writers have already copied are read first.
const HURRY_BYTES: usize = 256 * 1024;

pub struct FrozenTable {
    segments: Vec<Shared<Segment>>,
    len: usize,
    expiring: usize,
}

impl FrozenTable {
    pub(super) fn new(segments: Vec<Shared<Segment>>, len: usize, expiring: usize) -> Self {
        Self { segments, len, expiring }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many entries have an expiry.
    pub fn expiring(&self) -> usize {
        self.expiring
    }

    /// The memory of the handles, without the segments that they share.
    pub fn weight(&self) -> usize {
        size_of_val(self.segments.as_slice())
    }

    /// Visits every entry, and lets go of each segment as soon as it is read.
    ///
    /// Segments that only this snapshot still holds go first, since they are the ones that cost memory.
    pub fn drain<E>(mut self, mut visit: impl FnMut(&Entry) -> Result<(), E>) -> Result<(), E> {
        let mut read = |segment: Shared<Segment>| {
            segment.entries().for_each(Entry::prefetch);
            segment.entries().try_for_each(&mut visit)
        };
        while let Some(segment) = self.segments.pop() {
            read(segment)?;
            if retained_bytes() > HURRY_BYTES {
                self.segments.extract_if(.., |segment| segment.is_unique()).try_for_each(&mut read)?;
            }
        }
        Ok(())
    }
}

//! The ids of the histories that this run begins.

use perdure_formats::aof::HistoryId;
use perdure_store::Random;

pub(super) struct HistoryIds {
    first: HistoryId,
    latest: HistoryId,
    random: Random,
}

impl HistoryIds {
    /// `first` is random.
    pub fn new(first: HistoryId) -> Self {
        let seed = u64::from_le_bytes(std::array::from_fn(|index| first.0[index]));
        Self { first, latest: first, random: Random::with_seed(seed) }
    }

    pub fn latest(&self) -> HistoryId {
        self.latest
    }

    pub fn next(&mut self) -> HistoryId {
        self.latest = HistoryId(self.first.0.map(|byte| byte ^ self.random.u8(..)));
        self.latest
    }
}

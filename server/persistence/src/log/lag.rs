//! How old the oldest unsynced write is.

use std::collections::VecDeque;
use std::time::Duration;

use perdure_formats::aof::LogOffset;

/// Writes this close in time share a record, which bears the earlier time.
const GRAIN: Duration = Duration::from_millis(10);
/// With no syncs at all, later writes share the last record.
const MAX_RECORDS: usize = 256;

#[derive(Default)]
pub struct Lag {
    /// The log up to this offset was made at this time or later.
    records: VecDeque<(LogOffset, Duration)>,
}

impl Lag {
    pub fn add(&mut self, end: LogOffset, time: Duration) {
        let is_full = self.records.len() >= MAX_RECORDS;
        match self.records.back_mut() {
            Some((last_end, since)) if is_full || time < *since + GRAIN => *last_end = end,
            _ => self.records.push_back((end, time)),
        }
    }

    pub fn settle(&mut self, synced: LogOffset) {
        while self.records.pop_front_if(|(end, _)| *end <= synced).is_some() {}
    }

    #[inline]
    pub fn oldest(&self) -> Option<Duration> {
        self.records.front().map(|(_, time)| *time)
    }
}

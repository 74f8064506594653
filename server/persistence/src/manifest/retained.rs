//! The increments from which the log can be read without a gap, and which of the replaced ones are still needed.

use std::sync::{Mutex, MutexGuard, PoisonError};

use perdure_formats::aof::LogOffset;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct IncrementFile {
    pub name: String,
    /// The log offset of its first command.
    pub offset: LogOffset,
}

/// Shared by the lanes, which change the files, and the keyspace's thread, which knows their readers.
#[derive(Default)]
pub struct RetainedFiles(Mutex<State>);

#[derive(Default)]
struct State {
    parts: Vec<IncrementFile>,
    /// How many of the first parts a rewrite has replaced. The last part never is.
    replaced: usize,
    needed_from: Option<LogOffset>,
    max_kept_bytes: u64,
}

impl State {
    fn kept_bytes(&self, first: usize) -> u64 {
        self.parts.get(self.replaced).map_or(0, |listed| listed.offset.0.saturating_sub(self.parts[first].offset.0))
    }

    fn surplus(&self) -> usize {
        let is_surplus = |&index: &usize| {
            self.needed_from.is_none_or(|needed| self.parts[index + 1].offset <= needed)
                || self.kept_bytes(index) > self.max_kept_bytes
        };
        (0..self.replaced).take_while(is_surplus).count()
    }
}

impl RetainedFiles {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn restart(&self, parts: Vec<IncrementFile>) {
        let mut state = self.state();
        (state.parts, state.replaced) = (parts, 0);
    }

    pub fn add(&self, part: IncrementFile) {
        self.state().parts.push(part);
    }

    pub fn replace_before(&self, first_listed: &str) {
        let mut state = self.state();
        state.replaced = state.parts.iter().position(|part| part.name == first_listed).unwrap_or(0);
    }

    /// Says what readers need. Returns whether any part can go.
    pub fn need(&self, from: Option<LogOffset>, max_kept_bytes: u64) -> bool {
        let mut state = self.state();
        (state.needed_from, state.max_kept_bytes) = (from, max_kept_bytes);
        state.surplus() > 0
    }

    /// Forgets the parts that can go, before their files do, and returns the others.
    pub fn clear_surplus(&self) -> Vec<IncrementFile> {
        let mut state = self.state();
        let surplus = state.surplus();
        state.parts.drain(..surplus);
        state.replaced -= surplus;
        state.parts.clone()
    }

    pub fn parts(&self) -> Vec<IncrementFile> {
        self.state().parts.clone()
    }

    /// How much of the log is on disk only for its readers.
    pub fn kept_bytes(&self) -> u64 {
        self.state().kept_bytes(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first offset that stays of parts at 0, 100, 200 and 300, of which only the last is listed.
    fn first_kept(needed_from: Option<u64>, max_kept_bytes: u64) -> u64 {
        let retained = RetainedFiles::default();
        retained.restart(
            (0..4).map(|index| IncrementFile { name: index.to_string(), offset: LogOffset(index * 100) }).collect(),
        );
        retained.replace_before("3");
        retained.need(needed_from.map(LogOffset), max_kept_bytes);
        let first = retained.clear_surplus()[0].offset.0;
        assert_eq!(retained.kept_bytes(), 300 - first);
        first
    }

    #[test]
    fn a_replaced_part_stays_while_it_is_needed_and_fits() {
        assert_eq!(
            [None, Some(0), Some(99), Some(100), Some(900)].map(|from| first_kept(from, 999)),
            [300, 0, 0, 100, 300]
        );
        assert_eq!([300, 299, 0].map(|limit| first_kept(Some(0), limit)), [0, 100, 300]);
    }
}

//! Memory that deletions have let go of, and that a lane has yet to free.

use std::collections::VecDeque;

/// For one lane, whose jobs are numbered from 1.
#[derive(Default)]
pub struct Shedding {
    /// So many bytes may be held until that job is done.
    marks: VecDeque<(u64, usize)>,
}

impl Shedding {
    pub fn add(&mut self, bytes: usize, last_job: u64, done: u64) {
        self.marks.retain(|(job, _)| *job > done);
        match self.marks.back_mut() {
            _ if bytes == 0 || last_job <= done => {}
            Some((job, held)) if *job == last_job => *held = held.saturating_add(bytes),
            _ => self.marks.push_back((last_job, bytes)),
        }
    }

    pub fn bytes(&self, done: u64) -> usize {
        self.marks.iter().filter(|(job, _)| *job > done).fold(0, |sum, (_, bytes)| sum.saturating_add(*bytes))
    }
}

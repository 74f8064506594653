//! Guesses how many keys a log will leave, which it does not say, so that a table can grow in a few large steps.

/// Below this many new keys, neither is their rate known nor is growing dear.
const MIN_SAMPLE: usize = 1 << 14;
/// A log may turn from new keys to overwrites at any point, so a table is never given more than this times its keys.
const MAX_STEP: usize = 4;

/// For one database.
#[derive(Clone, Copy)]
pub struct Forecast {
    /// The count of keys and the place in the file when it last looked.
    keys: usize,
    position: u64,
    /// It looks again at this many keys.
    due: usize,
}

impl Forecast {
    pub fn new(keys: usize, position: u64) -> Self {
        Self { keys, position, due: keys + MIN_SAMPLE }
    }

    /// The capacity to reserve now, if any, in a file of `len` bytes.
    pub fn advise(&mut self, keys: usize, position: u64, len: u64) -> Option<usize> {
        if keys < self.due {
            return None;
        }
        let rate = (keys - self.keys) as f64 / position.saturating_sub(self.position).max(1) as f64;
        let mut capacity = keys.saturating_add((rate * len.saturating_sub(position) as f64) as usize);
        // Counted back from the end, so that the last step is a whole one.
        while capacity > keys * MAX_STEP {
            capacity = capacity.div_ceil(MAX_STEP);
        }
        let is_worthwhile = capacity >= keys * 2;
        *self = Self { keys, position, due: capacity.max(keys + MIN_SAMPLE) };
        is_worthwhile.then_some(capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is reserved, and at how many keys, in a file of a million commands.
    fn steps(keys_after: impl Fn(usize) -> usize) -> Vec<(usize, usize)> {
        let mut forecast = Forecast::new(keys_after(0), 0);
        let step = |done: usize| Some((keys_after(done), forecast.advise(keys_after(done), done as u64, 1_000_000)?));
        (0..1_000_000).step_by(1000).filter_map(step).collect()
    }

    #[test]
    fn a_log_of_new_keys_ends_in_a_table_of_its_size() {
        assert_eq!(steps(|done| done), [(17_000, 62_500), (63_000, 250_000), (250_000, 1_000_000)]);
    }

    #[test]
    fn overwrites_waste_one_step_at_most_and_a_large_base_is_not_laid_out_again() {
        assert_eq!(steps(|done| done.min(70_000)).last(), Some(&(63_000, 250_000)));
        assert_eq!(steps(|done| 5_000_000 + done), []);
    }
}

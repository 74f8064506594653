//! Puts the keys of a load roughly into hash order, on their way into a large table.
//!
//! A file's keys come in no order of this process's hash. Inserting them as they come touches another page of the table
//! each time, and finding a page costs more the larger the table is.

use perdure_store::table::{Entry, KeyHash};

/// A bin stands for a stretch of the table that holds about this many keys: some hundred pages.
const KEYS_IN_A_STRETCH: usize = 64 << 10;
/// Each bin is emptied when it holds about this many, one after the other.
const KEYS_IN_A_BIN: usize = 2048;
const MAX_BINS: usize = 4096;

#[derive(Default)]
pub struct Bin {
    pub hashes: Vec<KeyHash>,
    pub entries: Vec<Entry>,
}

pub struct Sorter {
    /// By the leading bits of the hash.
    bins: Vec<Bin>,
    next: usize,
    /// How many keys have come in that no bin's turn has made up for.
    owed: usize,
}

impl Sorter {
    pub fn for_keys(count: usize) -> Self {
        let bins = (count / KEYS_IN_A_STRETCH).clamp(1, MAX_BINS);
        Self { bins: (0..bins).map(|_| Bin::default()).collect(), next: 0, owed: 0 }
    }

    #[inline]
    pub fn add(&mut self, hash: KeyHash, entry: Entry) {
        let index = ((hash.bits() >> 32) as usize * self.bins.len()) >> 32;
        let bin = &mut self.bins[index];
        bin.hashes.push(hash);
        bin.entries.push(entry);
        self.owed += 1;
    }

    /// The next bin whose turn has come. The caller empties it.
    pub fn due(&mut self) -> Option<&mut Bin> {
        self.owed = self.owed.checked_sub(KEYS_IN_A_BIN)?;
        self.next = (self.next + 1) % self.bins.len();
        Some(&mut self.bins[self.next])
    }

    pub fn into_bins(self) -> Vec<Bin> {
        self.bins
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_comes_out_once_with_its_hash_and_few_wait() {
        const COUNT: usize = 4 * KEYS_IN_A_STRETCH;
        let (mut sorter, mut seen) = (Sorter::for_keys(COUNT), Vec::new());
        let empty = |bin: &mut Bin, seen: &mut Vec<usize>| {
            assert!(bin.hashes.iter().all(|hash| hash.bits() >> 62 == bin.hashes[0].bits() >> 62));
            for (hash, entry) in bin.hashes.drain(..).zip(bin.entries.drain(..)) {
                assert_eq!(hash, KeyHash::of(entry.key()));
                seen.push(usize::from_be_bytes(entry.key().try_into().unwrap()));
            }
        };
        for number in 0..COUNT {
            let key = number.to_be_bytes();
            sorter.add(KeyHash::of(&key), Entry::new(&key, b"", None));
            while let Some(bin) = sorter.due() {
                empty(bin, &mut seen);
            }
            assert!(number - seen.len() <= 4 * KEYS_IN_A_BIN);
        }
        sorter.into_bins().iter_mut().for_each(|bin| empty(bin, &mut seen));
        seen.sort_unstable();
        assert!(seen.into_iter().eq(0..COUNT));
    }
}

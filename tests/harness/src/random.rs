//! A seeded generator whose seed is printed, and replayed by `PERDURE_SEED`.

use std::env;
use std::hash::{BuildHasher, RandomState};
use std::ops::RangeInclusive;

/// SplitMix64, so that a seed means the same sequence whatever the versions of our dependencies.
#[derive(Clone, Debug)]
pub struct Random {
    state: u64,
}

impl Random {
    /// Seeded by `PERDURE_SEED` or else afresh. The seed is printed, so a failing test shows it.
    pub fn from_env() -> Random {
        let seed = match env::var("PERDURE_SEED") {
            Ok(text) => text.parse().expect("PERDURE_SEED is an unsigned 64-bit number"),
            Err(_) => RandomState::new().hash_one(0),
        };
        println!("replay with PERDURE_SEED={seed}");
        Random::new(seed)
    }

    pub fn new(seed: u64) -> Random {
        Random { state: seed }
    }

    /// An independent generator, for another thread or another purpose.
    pub fn fork(&mut self) -> Random {
        Random::new(self.next_u64())
    }

    pub fn next_u64(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut mixed = self.state;
        mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// A number from zero up to, and not including, `bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        (self.next_u64() % bound as u64) as usize
    }

    pub fn within(&mut self, range: RangeInclusive<i64>) -> i64 {
        let width = u128::from(range.end().abs_diff(*range.start())) + 1;
        range.start().wrapping_add_unsigned((u128::from(self.next_u64()) % width) as u64)
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Bytes that do not compress.
    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(length + 8);
        while bytes.len() < length {
            bytes.extend_from_slice(&self.next_u64().to_le_bytes());
        }
        bytes.truncate(length);
        bytes
    }
}

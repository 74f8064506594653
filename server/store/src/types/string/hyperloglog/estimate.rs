//! From elements to registers, and from registers to a count.
//!
//! The hash and its seed are a part of the format. The estimator is the improved one of Otmar Ertl's "New cardinality
//! estimation algorithms for HyperLogLog sketches", which gives the counts that Redis gives.

const INDEX_BITS: u32 = 14;
/// The bits of a hash that remain for a register's value.
const VALUE_BITS: usize = 64 - INDEX_BITS as usize;
pub const REGISTERS: usize = 1 << INDEX_BITS;

/// One byte for each, below 64.
pub type Registers = [u8; REGISTERS];

/// MurmurHash64A.
fn hash(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let scale = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let mix = |hash, &word| scale(hash ^ scale(fold(scale(u64::from_le_bytes(word)))));
    let mut hash = words.iter().fold(SEED ^ scale(bytes.len() as u64), mix);
    if !tail.is_empty() {
        hash = scale(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(scale(fold(hash)))
}

/// The register that an element falls in, and the value that it raises it to.
pub fn place(element: &[u8]) -> (usize, u8) {
    let hash = hash(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << VALUE_BITS).trailing_zeros() as u8 + 1)
}

pub fn cardinality(registers: &Registers) -> i64 {
    const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
    const M: f64 = REGISTERS as f64;
    // Neighbours are often equal, and counting them in one place would make each wait for the one before.
    let mut counts = [[0u32; 64]; 8];
    for eight in registers.as_chunks::<8>().0 {
        counts.iter_mut().zip(eight).for_each(|(counts, &value)| counts[usize::from(value % 64)] += 1);
    }
    let histogram: [f64; 64] = std::array::from_fn(|value| counts.iter().map(|counts| f64::from(counts[value])).sum());
    let saturated = M * tau((M - histogram[VALUE_BITS + 1]) / M);
    let sum = histogram[1..=VALUE_BITS].iter().rev().fold(saturated, |sum, count| (sum + count) * 0.5);
    (ALPHA * M * M / (sum + M * sigma(histogram[0] / M))).round() as i64
}

/// The correction for the share of registers that are still zero.
fn sigma(mut share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut sum, mut weight) = (share, 1.0);
    loop {
        share *= share;
        let next = sum + share * weight;
        if next == sum {
            return sum;
        }
        (sum, weight) = (next, weight * 2.0);
    }
}

/// The correction for the share of registers that are not yet at their maximum.
fn tau(mut share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut sum, mut weight) = (1.0 - share, 0.5);
    loop {
        share = share.sqrt();
        let next = sum - (1.0 - share).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        (sum, weight) = (next, weight * 0.5);
    }
}

#[cfg(test)]
mod tests {
    use super::{REGISTERS, cardinality, place};

    #[test]
    fn elements_fall_where_redis_puts_them() {
        let mut places = [b"a", b"b", b"c"].map(|element| place(element));
        places.sort_unstable();
        assert_eq!(places, [(8436, 1), (12711, 2), (15780, 1)]);
    }

    #[test]
    fn the_estimate_is_within_three_percent_at_every_scale() {
        let mut registers = [0; REGISTERS];
        assert_eq!(cardinality(&registers), 0);
        for count in 1..=1u32 << 20 {
            let (index, value) = place(format!("element:{count}").as_bytes());
            registers[index] = registers[index].max(value);
            if count.is_power_of_two() {
                let error = cardinality(&registers).abs_diff(count.into());
                assert!(error <= u64::from(count) * 3 / 100, "off by {error} at {count}");
            }
        }
    }
}

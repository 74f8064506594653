//! All registers of dense sketches at once, with vector instructions.
//!
//! Four registers take three bytes, low bits first:
//!
//! ```text
//! bbaaaaaa ccccbbbb ddddddcc
//! ```

use wide::{i16x8, u8x16};

use super::estimate::{REGISTERS, Registers};

pub const PACKED_LEN: usize = REGISTERS * 6 / 8;

pub type Packed = [u8; PACKED_LEN];

/// The bytes after which both the registers and vectors repeat.
const BLOCK: usize = 48;

/// The three vectors of a block, filled with these three values over and over.
fn repeat<T: Copy, const N: usize>(three: [T; 3]) -> [[T; N]; 3] {
    std::array::from_fn(|vector| std::array::from_fn(|lane| three[(vector * N + lane) % 3]))
}

/// Three masks, or three maxima, for each vector of a block.
#[derive(Clone, Copy, Default)]
struct Block {
    /// For the registers `a` and `d`, which each lie within a byte.
    bytes: [u8x16; 3],
    /// For those of `b` and `c` that lie within a word at an even offset.
    even: [i16x8; 3],
    /// For the others. These words start one byte earlier.
    odd: [i16x8; 3],
}

#[inline]
fn words(bytes: &[u8; 16]) -> i16x8 {
    let words = bytes.as_chunks().0;
    i16x8::from_array(std::array::from_fn(|lane| i16::from_le_bytes(words[lane])))
}

#[inline]
fn store(bytes: &mut [u8; 16], words: i16x8) {
    bytes.copy_from_slice(words.to_array().map(i16::to_le_bytes).as_flattened());
}

/// The highest value of each register among these, which each have any one byte before their packed registers.
///
/// A register can be compared where it is, once its neighbours are masked out. So nothing is unpacked.
pub fn highest(sketches: &[&[u8; PACKED_LEN + 1]]) -> Packed {
    let masks = Block {
        bytes: repeat([0x3f, 0, 0xfc]).map(u8x16::from_array),
        even: repeat([0x0fc0, 0, 0x03f0]).map(i16x8::from_array),
        odd: repeat([0, 0x03f0, 0x0fc0]).map(i16x8::from_array),
    };
    // If the compiler saw that both reads overlap, it would piece one together from the other, at thrice the cost.
    let earlier = std::hint::black_box(sketches);
    let (mut packed, mut odd) = ([0; PACKED_LEN], [0; PACKED_LEN]);
    for start in (0..PACKED_LEN / BLOCK).map(|block| block * BLOCK) {
        let mut most = Block::default();
        for (sketch, earlier) in sketches.iter().zip(earlier) {
            let (block, earlier) =
                (sketch[start + 1..][..BLOCK].as_chunks().0, earlier[start..][..BLOCK].as_chunks().0);
            for at in 0..3 {
                most.bytes[at] = most.bytes[at].max(u8x16::from_array(block[at]) & masks.bytes[at]);
                most.even[at] = most.even[at].max(words(&block[at]) & masks.even[at]);
                most.odd[at] = most.odd[at].max(words(&earlier[at]) & masks.odd[at]);
            }
        }
        for at in 0..3 {
            store(&mut packed[start..].as_chunks_mut().0[at], words(most.bytes[at].as_array()) | most.even[at]);
            store(&mut odd[start..].as_chunks_mut().0[at], most.odd[at]);
        }
    }
    packed.iter_mut().zip(&odd[1..]).for_each(|(byte, odd)| *byte |= odd);
    packed
}

/// Raises each of the registers to its packed value.
pub fn merge_into(packed: &Packed, registers: &mut Registers) {
    let mut values = [0; REGISTERS];
    for (eight, &[a, b, c, d, e, f]) in values.as_chunks_mut().0.iter_mut().zip(packed.as_chunks().0) {
        let bits = u64::from_le_bytes([a, b, c, 0, d, e, f, 0]);
        let bits = bits & 0x0000_0fff_0000_0fff | bits << 4 & 0x0fff_0000_0fff_0000;
        *eight = (bits & 0x003f_003f_003f_003f | bits << 2 & 0x3f00_3f00_3f00_3f00).to_le_bytes();
    }
    registers.iter_mut().zip(&values).for_each(|(register, &value)| *register = value.max(*register));
}

pub fn pack(registers: &Registers) -> Packed {
    let mut packed = [0; PACKED_LEN];
    for (six, &eight) in packed.as_chunks_mut().0.iter_mut().zip(registers.as_chunks().0) {
        let bits = u64::from_le_bytes(eight);
        let bits = bits & 0x003f_003f_003f_003f | bits >> 2 & 0x0fc0_0fc0_0fc0_0fc0;
        let bits = bits & 0x0000_0fff_0000_0fff | bits >> 4 & 0x00ff_f000_00ff_f000;
        let [a, b, c, d, e, f, ..] = (bits & 0xff_ffff | bits >> 32 << 24).to_le_bytes();
        *six = [a, b, c, d, e, f];
    }
    packed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;

    #[test]
    fn the_highest_of_packed_registers_is_that_of_each_register() {
        let (mut random, mut sketches, mut model) = (Random::with_seed(1), Vec::new(), [0; REGISTERS]);
        for _ in 0..4 {
            let registers: Registers = std::array::from_fn(|_| random.u8(..64));
            sketches.push([&[0xff][..], &pack(&registers)].concat().try_into().unwrap());
            model = std::array::from_fn(|index| model[index].max(registers[index]));
            let (packed, mut merged) = (highest(&sketches.iter().collect::<Vec<_>>()), [0; REGISTERS]);
            merge_into(&packed, &mut merged);
            assert!(merged == model && packed == pack(&model));
        }
    }
}

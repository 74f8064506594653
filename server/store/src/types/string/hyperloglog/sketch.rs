//! A HyperLogLog's registers in Redis's byte format.
//!
//! ```text
//! "HYLL" | 0 dense, 1 sparse | 3 unused bytes | cached count (u64 LE; top bit set: stale) | registers
//! dense:   6 bits for each register, low bits first
//! sparse:  runs. 00llllll: l + 1 zeros.  01llllll llllllll: l + 1 zeros.  1vvvvvll: l + 1 registers of v + 1
//! ```

use super::dense::{self, PACKED_LEN};
use super::estimate::{REGISTERS, Registers};
use crate::error::{Error, Result};
use crate::types::StringRef;

const ENCODING_AT: usize = 4;
const COUNT_AT: usize = 8;
const HEADER_LEN: usize = 16;
const DENSE_LEN: usize = HEADER_LEN + PACKED_LEN;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const STALE: u8 = 0x80;
const MAX_SPARSE_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;

const CORRUPT: Error = Error::fixed("INVALIDOBJ Corrupted HLL object detected");

/// A string with a valid header. Its runs may still be damaged.
#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub const EMPTY: Self = Self(b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff");

    /// Of a long string it takes the first chunk, which like the whole has too many runs.
    pub fn check(string: impl Into<StringRef<'a>>) -> Result<Self> {
        let bytes = string.into().head();
        match bytes {
            [b'H', b'Y', b'L', b'L', DENSE, ..] if bytes.len() == DENSE_LEN => Ok(Self(bytes)),
            [b'H', b'Y', b'L', b'L', SPARSE, ..] if bytes.len() >= HEADER_LEN => Ok(Self(bytes)),
            _ => Err(Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        }
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    pub fn cached_count(self) -> Option<i64> {
        self.0[COUNT_AT..].first_chunk().map(|&count| i64::from_le_bytes(count)).filter(|&count| count >= 0)
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.0.to_vec()
    }

    pub fn to_dense(self) -> Result<Vec<u8>> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers)?;
        Ok(self.with_registers(&registers))
    }

    /// A dense sketch with this one's header.
    pub fn with_registers(self, registers: &Registers) -> Vec<u8> {
        let mut bytes = [&self.0[..HEADER_LEN], &dense::pack(registers)].concat();
        bytes[ENCODING_AT] = DENSE;
        bytes
    }

    /// The last bytes of a dense sketch.
    fn dense_end<const N: usize>(self) -> Option<&'a [u8; N]> {
        self.0.last_chunk().filter(|_| self.is_dense())
    }

    /// Raises each of the registers to this sketch's value.
    pub fn merge_into(self, registers: &mut Registers) -> Result {
        if let Some(packed) = self.dense_end() {
            dense::merge_into(packed, registers);
            return Ok(());
        }
        let (mut at, mut rest) = (HEADER_LEN, &mut registers[..]);
        while at < self.0.len() {
            let (run, size) = Run::read(&self.0[at..]).ok_or(CORRUPT)?;
            let covered = rest.split_off_mut(..run.len).ok_or(CORRUPT)?;
            if run.value > 0 {
                covered.iter_mut().for_each(|register| *register = run.value.max(*register));
            }
            at += size;
        }
        if rest.is_empty() { Ok(()) } else { Err(CORRUPT) }
    }
}

/// The highest value of each register among some sketches.
pub fn union(sketches: &[Sketch]) -> Result<Registers> {
    /// So many are read side by side, which the processor can still fetch ahead for.
    const AT_ONCE: usize = 24;
    let mut registers = [0; REGISTERS];
    let dense: Vec<_> = sketches.iter().filter_map(|sketch| sketch.dense_end()).collect();
    dense.chunks(AT_ONCE).for_each(|some| dense::merge_into(&dense::highest(some), &mut registers));
    sketches.iter().filter(|sketch| !sketch.is_dense()).try_for_each(|sketch| sketch.merge_into(&mut registers))?;
    Ok(registers)
}

/// Four registers take three bytes.
fn unpack([a, b, c]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([a, b, c, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 % 64)
}

fn pack(registers: [u8; 4]) -> [u8; 3] {
    let [a, b, c, _] = registers.iter().rev().fold(0, |bits, &value| bits << 6 | u32::from(value)).to_le_bytes();
    [a, b, c]
}

pub fn cache_count(sketch: &mut [u8], count: i64) {
    sketch[COUNT_AT..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
}

pub fn forget_count(sketch: &mut [u8]) {
    sketch[HEADER_LEN - 1] |= STALE;
}

/// Raises registers of a dense sketch, and returns whether any was lower.
pub fn raise_dense(sketch: &mut [u8], updates: impl Iterator<Item = (usize, u8)>) -> bool {
    let mut has_changed = false;
    for (index, value) in updates {
        let three = &mut sketch[HEADER_LEN..].as_chunks_mut().0[index / 4];
        let mut registers = unpack(*three);
        if registers[index % 4] < value {
            registers[index % 4] = value;
            *three = pack(registers);
            forget_count(sketch);
            has_changed = true;
        }
    }
    has_changed
}

/// As [`raise_dense`], for either encoding. A sparse sketch turns dense rather than grow past `max_sparse_len`.
pub fn raise(
    sketch: &mut Vec<u8>,
    mut updates: impl Iterator<Item = (usize, u8)>,
    max_sparse_len: usize,
) -> Result<bool> {
    let mut has_changed = false;
    while !Sketch(sketch).is_dense() {
        let Some((index, value)) = updates.next() else { return Ok(has_changed) };
        has_changed |= match raise_sparse(sketch, index, value, max_sparse_len)? {
            Some(was_lower) => was_lower,
            None => {
                *sketch = Sketch(sketch).to_dense()?;
                raise_dense(sketch, [(index, value)].into_iter())
            }
        };
    }
    Ok(raise_dense(sketch, updates) || has_changed)
}

/// Neighbouring registers of one value.
#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
}

impl Run {
    /// The run that the bytes start with, and how many of them it takes.
    #[inline]
    fn read(bytes: &[u8]) -> Option<(Self, usize)> {
        let (value, len, size) = match *bytes {
            [byte @ 0x80..=0xff, ..] => ((byte >> 2) % 32 + 1, usize::from(byte % 4), 1),
            [byte @ ..0x40, ..] => (0, byte.into(), 1),
            [high, low, ..] => (0, u16::from_be_bytes([high % 64, low]).into(), 2),
            _ => return None,
        };
        Some((Self { value, len: len + 1 }, size))
    }

    fn bytes(self) -> impl Iterator<Item = u8> + Clone {
        let [high, low] = (self.len.saturating_sub(1) as u16).to_be_bytes();
        let (bytes, size) = match self {
            Self { len: 0, .. } => ([0, 0], 0),
            Self { value: 0, len: ..=MAX_SHORT_ZERO_RUN } => ([low, 0], 1),
            Self { value: 0, .. } => ([0x40 | high, low], 2),
            Self { value, .. } => ([0x80 | (value - 1) << 2 | low, 0], 1),
        };
        bytes.into_iter().take(size)
    }
}

/// Returns whether the register was lower, or None if the sparse encoding cannot take the change.
fn raise_sparse(sketch: &mut Vec<u8>, index: usize, value: u8, max_len: usize) -> Result<Option<bool>> {
    if value > MAX_SPARSE_VALUE {
        return Ok(None);
    }
    let (mut previous, mut at, mut first) = (HEADER_LEN, HEADER_LEN, 0);
    let (run, size) = loop {
        let (run, size) = Run::read(&sketch[at..]).ok_or(CORRUPT)?;
        if index < first + run.len {
            break (run, size);
        }
        (previous, at, first) = (at, at + size, first + run.len);
    };
    if run.value >= value {
        return Ok(Some(false));
    }
    let parts =
        [Run { len: index - first, ..run }, Run { value, len: 1 }, Run { len: first + run.len - index - 1, ..run }];
    let bytes = parts.into_iter().flat_map(Run::bytes);
    let growth = bytes.clone().count().saturating_sub(size);
    if growth > 0 && sketch.len() + growth > max_len {
        return Ok(None);
    }
    sketch.splice(at..at + size, bytes.collect::<Vec<u8>>());
    join_runs(sketch, previous);
    forget_count(sketch);
    Ok(Some(true))
}

/// Joins equal neighbours among the few runs that an edit can have touched.
fn join_runs(sketch: &mut Vec<u8>, mut at: usize) {
    for _ in 0..5 {
        let Some((run, size)) = Run::read(&sketch[at..]) else { return };
        match Run::read(&sketch[at + size..]) {
            Some((next, _)) if run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN => {
                sketch.splice(at..at + 2, Run { len: run.len + next.len, ..run }.bytes());
            }
            _ => at += size,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{HEADER_LEN, REGISTERS, Sketch, raise};

    /// Most updates are neighbours with equal values, which split and join runs.
    fn update() -> impl Strategy<Value = (usize, u8)> {
        let index = prop_oneof![0..12usize, 60..70usize, REGISTERS - 6..REGISTERS, 0..REGISTERS];
        (index, prop_oneof![200 => 1..4u8, 10 => 1..=32u8, 1 => 33..=51u8])
    }

    proptest! {
        #[test]
        fn both_encodings_behave_as_an_array(updates in prop::collection::vec(update(), 0..90), max in 0..200usize) {
            let (mut sketch, mut model) = (Sketch::EMPTY.to_vec(), [0; REGISTERS]);
            for (index, value) in updates {
                prop_assert_eq!(raise(&mut sketch, [(index, value)].into_iter(), max)?, model[index] < value);
                model[index] = model[index].max(value);
            }
            let sketch = Sketch::check(&sketch)?;
            prop_assert!(sketch.is_dense() || sketch.0.len() <= max.max(Sketch::EMPTY.0.len()));
            for bytes in [sketch.to_vec(), sketch.to_dense()?] {
                let mut registers = [0; REGISTERS];
                Sketch::check(&bytes)?.merge_into(&mut registers)?;
                prop_assert!(registers == model);
            }
        }

        #[test]
        fn runs_that_do_not_cover_the_registers_are_refused(
            runs in prop::collection::vec(prop_oneof![..0x40u8, 0x80u8..], 0..200),
            update in update(),
        ) {
            let mut sketch = [&Sketch::EMPTY.0[..HEADER_LEN], &runs].concat();
            _ = raise(&mut sketch, [update].into_iter(), 100);
            prop_assert!(Sketch::check(&sketch)?.merge_into(&mut [0; REGISTERS]).is_err());
        }
    }
}

//! The zipmap, which Redis used for small hashes before 2.6.
//!
//! ```text
//! count (1 byte; from 254 up, unknown) | pair ... | 0xff
//! pair: length | field | length | spare bytes (1 byte) | value | spare      length: 1 byte, or 0xfe and u32 LE
//! ```

use super::Problem;
use crate::listpack::{Builder, Listpack};

pub(super) fn to_listpack(bytes: &[u8]) -> Result<Listpack, Problem> {
    convert(bytes).ok_or(Problem::Corrupt("a zipmap is malformed"))
}

fn convert(bytes: &[u8]) -> Option<Listpack> {
    let (&count, mut pairs) = bytes.split_first()?;
    let mut builder = Builder::with_capacity(bytes.len());
    while pairs != [0xff] {
        let (len, rest) = length(pairs)?;
        let (field, rest) = rest.split_at_checked(len)?;
        let (len, rest) = length(rest)?;
        let (&spare, rest) = rest.split_first()?;
        let (value, rest) = rest.split_at_checked(len)?;
        builder.extend([field, value]);
        pairs = rest.get(spare.into()..)?;
    }
    (count >= 0xfe || usize::from(count) * 2 == builder.len()).then(|| builder.finish())
}

fn length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    match *bytes {
        [0xfe, a, b, c, d, ref rest @ ..] => Some((u32::from_le_bytes([a, b, c, d]) as usize, rest)),
        [short @ 0..0xfe, ref rest @ ..] => Some((short.into(), rest)),
        _ => None,
    }
}

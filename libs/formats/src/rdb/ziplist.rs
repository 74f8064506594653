//! The ziplist, which Redis used for small collections before 7.0.
//!
//! ```text
//! total bytes (u32 LE) | offset of the last entry (u32 LE) | count (u16 LE) | entry ... | 0xff
//! entry: length of the previous entry (1 byte, or 0xfe and u32 LE) | head | string or integer
//! ```

use super::{Problem, intset};
use crate::listpack::{Builder, Element, Listpack};

pub(super) fn to_listpack(bytes: &[u8]) -> Result<Listpack, Problem> {
    convert(bytes).ok_or(Problem::Corrupt("a ziplist is malformed"))
}

fn convert(bytes: &[u8]) -> Option<Listpack> {
    let (total, rest) = bytes.split_first_chunk()?;
    let (_last_entry, rest) = rest.split_first_chunk::<4>()?;
    let (count, mut rest) = rest.split_first_chunk()?;
    if u32::from_le_bytes(*total) as usize != bytes.len() {
        return None;
    }
    let mut builder = Builder::with_capacity(bytes.len());
    let mut previous_len = 0;
    while rest != [0xff] {
        let (stated, entry) = match *rest {
            [0xfe, a, b, c, d, ref entry @ ..] => (u32::from_le_bytes([a, b, c, d]), entry),
            [short @ 0..0xfe, ref entry @ ..] => (short.into(), entry),
            _ => return None,
        };
        if stated as usize != previous_len {
            return None;
        }
        let (element, after) = element(entry)?;
        builder.push(element);
        previous_len = rest.len() - after.len();
        rest = after;
    }
    let count = u16::from_le_bytes(*count);
    (count == u16::MAX || usize::from(count) == builder.len()).then(|| builder.finish())
}

fn element(entry: &[u8]) -> Option<(Element<'_>, &[u8])> {
    let string = |head: usize, len: usize| {
        entry[head..].split_at_checked(len).map(|(string, rest)| (Element::Bytes(string), rest))
    };
    let integer = |width: usize| {
        entry[1..].split_at_checked(width).map(|(integer, rest)| (Element::Integer(intset::signed(integer)), rest))
    };
    match *entry {
        [len @ 0x00..0x40, ..] => string(1, len.into()),
        [high @ 0x40..0x80, low, ..] => string(2, u16::from_be_bytes([high & 0x3f, low]).into()),
        [0x80..0xc0, a, b, c, d, ..] => string(5, u32::from_be_bytes([a, b, c, d]) as usize),
        [0xfe, ..] => integer(1),
        [0xc0, ..] => integer(2),
        [0xf0, ..] => integer(3),
        [0xd0, ..] => integer(4),
        [0xe0, ..] => integer(8),
        [small @ 0xf1..=0xfd, ref rest @ ..] => Some((Element::Integer((small - 0xf1).into()), rest)),
        _ => None,
    }
}

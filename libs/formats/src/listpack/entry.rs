//! The bytes of one entry: a head, the string if there is one, and the length of both, written to be read backwards.
//!
//! | Head                      | Holds                          |
//! |---------------------------|--------------------------------|
//! | `0xxxxxxx`                | integer, 0 to 127              |
//! | `10xxxxxx`                | string of up to 63 bytes       |
//! | `110xxxxx` and a byte     | 13-bit integer                 |
//! | `1110xxxx` and a byte     | string of up to 4,095 bytes    |
//! | `0xf0` and 4 bytes        | longer string                  |
//! | `0xf1` to `0xf4`          | 16, 24, 32 or 64-bit integer   |

use super::Element;

/// An element, ready to be written in its smallest form.
pub(super) struct Encoded<'a> {
    head: [u8; 9],
    head_len: usize,
    string: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    pub(super) fn new(element: Element<'a>) -> Self {
        match (element.integer(), element) {
            (Some(value), _) | (None, Element::Integer(value)) => Self::integer(value),
            (None, Element::Bytes(string)) => {
                let len = string.len() as u64;
                match len {
                    0..64 => Self::with_head(0x80 | len as u8, 0, 1, string),
                    64..4096 => Self::with_head(0xe0 | (len >> 8) as u8, len, 2, string),
                    _ => Self::with_head(0xf0, len, 5, string),
                }
            }
        }
    }

    #[inline]
    fn integer(value: i64) -> Self {
        let (first, head_len) = match value {
            0..=127 => (value as u8, 1),
            -4096..=4095 => (0xc0 | ((value >> 8) as u8 & 0x1f), 2),
            -0x8000..=0x7fff => (0xf1, 3),
            -0x80_0000..=0x7f_ffff => (0xf2, 4),
            -0x8000_0000..=0x7fff_ffff => (0xf3, 5),
            _ => (0xf4, 9),
        };
        Self::with_head(first, value as u64, head_len, &[])
    }

    #[inline]
    fn with_head(first: u8, rest: u64, head_len: usize, string: &'a [u8]) -> Self {
        let mut head = [first; 9];
        head[1..].copy_from_slice(&rest.to_le_bytes());
        Self { head, head_len, string }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        let size = self.head_len + self.string.len();
        size + back_length_len(size)
    }

    /// Fills the first `self.len()` bytes of `out`, and returns the others.
    #[inline]
    pub(super) fn write<'o>(&self, out: &'o mut [u8]) -> &'o mut [u8] {
        let size = self.head_len + self.string.len();
        let (entry, rest) = out.split_at_mut(self.len());
        entry[..self.head_len].copy_from_slice(&self.head[..self.head_len]);
        entry[self.head_len..size].copy_from_slice(self.string);
        for (byte, value) in entry[size..].iter_mut().zip(back_length(size)) {
            *byte = value;
        }
        rest
    }
}

/// Whether Redis 7.0 gives this size one more byte of back length than it needs, which Valkey 9 does not. Each takes
/// the other's form for corruption. We read both, and keep Redis's.
fn is_disputed(size: usize) -> bool {
    matches!(size, 16_383 | 2_097_151 | 268_435_455)
}

/// Whether Redis and Valkey write this element alike.
pub(super) fn is_portable(element: Element<'_>) -> bool {
    let encoded = Encoded::new(element);
    !is_disputed(encoded.head_len + encoded.string.len())
}

#[inline]
fn back_length_len(size: usize) -> usize {
    match size {
        0..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

/// Seven bits a byte, highest first; a set top bit means that more lie to the left.
#[inline]
fn back_length(size: usize) -> impl Iterator<Item = u8> {
    let len = back_length_len(size);
    (0..len).map(move |index| ((size >> (7 * (len - 1 - index))) as u8 & 0x7f) | if index == 0 { 0 } else { 0x80 })
}

/// The element at the start of `bytes`, and its size without the back length.
#[inline(always)]
fn decode(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    let (&first, rest) = bytes.split_first()?;
    let string = |head: usize, len: usize| Some((Element::Bytes(bytes.get(head..)?.get(..len)?), head + len));
    let integer = |value: i64, size: usize| Some((Element::Integer(value), size));
    match first {
        0x00..=0x7f => integer(first.into(), 1),
        0x80..=0xbf => string(1, usize::from(first & 0x3f)),
        0xc0..=0xdf => integer((i16::from_be_bytes([first, *rest.first()?]) << 3 >> 3).into(), 2),
        0xe0..=0xef => string(2, usize::from(u16::from_be_bytes([first & 0x0f, *rest.first()?]))),
        0xf0 => string(5, u32::from_le_bytes(*rest.first_chunk()?) as usize),
        0xf1 => integer(i16::from_le_bytes(*rest.first_chunk()?).into(), 3),
        0xf2 => integer((i32::from_le_bytes(*bytes.first_chunk()?) >> 8).into(), 4),
        0xf3 => integer(i32::from_le_bytes(*rest.first_chunk()?).into(), 5),
        0xf4 => integer(i64::from_le_bytes(*rest.first_chunk()?), 9),
        _ => None,
    }
}

/// The element at the start of valid `bytes` and the length of its entry, or `None` at the end.
#[inline(always)]
pub(super) fn read(bytes: &[u8]) -> Option<(Element<'_>, usize)> {
    let (element, size) = decode(bytes)?;
    Some((element, size + back_length_len(size)))
}

/// The length of the entry at the start of untrusted `bytes`, if it is whole and well formed.
#[inline]
pub(super) fn check(bytes: &[u8]) -> Option<usize> {
    let (_, size) = decode(bytes)?;
    if size < 128 {
        return (usize::from(*bytes.get(size)?) == size).then_some(size + 1);
    }
    let len = size + back_length_len(size);
    bytes.get(size..len)?.iter().copied().eq(back_length(size)).then_some(len)
}

/// As [`check`], for an entry of a disputed size in Valkey's form.
#[cold]
pub(super) fn check_valkey_form(bytes: &[u8]) -> Option<usize> {
    let (_, size) = decode(bytes).filter(|&(_, size)| is_disputed(size))?;
    let len = size + back_length_len(size) - 1;
    let (first, rest) = bytes.get(size..len)?.split_first()?;
    (*first == 0x7f && rest.iter().all(|&byte| byte == 0xff)).then_some(len)
}

/// The length of the entry that ends where valid `bytes` end.
#[inline]
pub(super) fn len_from_end(bytes: &[u8]) -> usize {
    let (mut size, mut count) = (0, 0);
    for &byte in bytes.iter().rev() {
        size |= usize::from(byte & 0x7f) << (7 * count);
        count += 1;
        if byte < 0x80 {
            break;
        }
    }
    size + count
}

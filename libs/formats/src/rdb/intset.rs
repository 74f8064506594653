//! The intset: a width in bytes (u32 LE), a count (u32 LE), and that many rising integers.

use super::Problem;
use crate::listpack::{Builder, Listpack};

pub(super) fn to_listpack(bytes: &[u8]) -> Result<Listpack, Problem> {
    convert(bytes).ok_or(Problem::Corrupt("an intset is malformed"))
}

fn convert(bytes: &[u8]) -> Option<Listpack> {
    let (width, rest) = bytes.split_first_chunk()?;
    let (count, members) = rest.split_first_chunk()?;
    let (width, count) = (u32::from_le_bytes(*width) as usize, u32::from_le_bytes(*count) as usize);
    if !matches!(width, 2 | 4 | 8) || count.checked_mul(width)? != members.len() {
        return None;
    }
    let mut builder = Builder::with_capacity(bytes.len() + 2 * count);
    let mut previous = None;
    for member in members.chunks_exact(width).map(signed) {
        if previous.replace(member) >= Some(member) {
            return None;
        }
        builder.push(member);
    }
    Some(builder.finish())
}

/// A little-endian integer of one to eight bytes.
pub(super) fn signed(bytes: &[u8]) -> i64 {
    let raw = bytes.iter().fold(0u64, |sum, &byte| (sum >> 8) | (u64::from(byte) << 56));
    raw as i64 >> (64 - 8 * bytes.len())
}

/// The intset with these members, if all are integers.
pub(super) fn from_listpack(listpack: &Listpack) -> Option<Vec<u8>> {
    let mut members: Vec<i64> = listpack.iter().map(|member| member.integer()).collect::<Option<_>>()?;
    members.sort_unstable();
    let (low, high) = (*members.first()?, *members.last()?);
    let fits = |bits: usize| low >= -1 << (bits - 1) && high < 1 << (bits - 1);
    let width = [2, 4].into_iter().find(|width| fits(8 * width)).unwrap_or(8);
    let mut bytes = Vec::with_capacity(8 + width * members.len());
    bytes.extend((width as u32).to_le_bytes());
    bytes.extend((members.len() as u32).to_le_bytes());
    for member in members {
        bytes.extend_from_slice(&member.to_le_bytes()[..width]);
    }
    Some(bytes)
}

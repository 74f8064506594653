//! Reading a packed collection, and the checks that make a listpack a set, a hash or a sorted set.

use std::cmp::Ordering;
use std::collections::HashSet;

use super::input::AnyInput;
use super::{Problem, codes, intset, ziplist, zipmap};
use crate::listpack::{Element, Listpack};

/// Twice what Redis packs into one string. Conversion keeps this much under a listpack's own limit.
const MAX_BYTES: usize = 1 << 31;

/// Reads a string, in the packed format that the value's type implies, as a listpack.
pub(super) fn read(input: &mut AnyInput<'_>, code: u8) -> Result<Listpack, Problem> {
    let convert = match code {
        codes::HASH_ZIPMAP => zipmap::to_listpack,
        codes::SET_INTSET => intset::to_listpack,
        codes::LIST_ZIPLIST | codes::LIST_OF_ZIPLISTS | codes::HASH_ZIPLIST | codes::SORTED_SET_ZIPLIST => {
            ziplist::to_listpack
        }
        _ => {
            let bytes = input.kept_string()?;
            packable(&bytes)?;
            return Ok(Listpack::from_bytes(bytes)?);
        }
    };
    convert(packable(input.lone_string()?)?)
}

/// Refuses a string that is too long to go into a listpack.
pub(super) fn packable(bytes: &[u8]) -> Result<&[u8], Problem> {
    if bytes.len() > MAX_BYTES {
        return Err(Problem::Unsupported("a list element or packed collection of more than 2 GiB".into()));
    }
    Ok(bytes)
}

/// Checks that the elements come in groups of `stride`, and that no two groups start alike.
pub(super) fn distinct(listpack: Listpack, stride: usize) -> Result<Listpack, Problem> {
    let len = listpack.len();
    if !len.is_multiple_of(stride) {
        return Err(Problem::Corrupt("a packed collection ends in the middle of a field or member"));
    }
    if !surely_distinct(&listpack, stride, len / stride) {
        let mut seen = HashSet::new();
        if !listpack.iter().step_by(stride).all(|name| seen.insert(name)) {
            return Err(Problem::Corrupt("a packed collection holds a field or member twice"));
        }
    }
    Ok(listpack)
}

/// A quick test by fingerprint, for collections of the usual sizes.
fn surely_distinct(listpack: &Listpack, stride: usize, count: usize) -> bool {
    match count {
        0..=1 => true,
        2..=24 => fingerprints_differ::<64>(listpack, stride),
        25..=128 => fingerprints_differ::<512>(listpack, stride),
        129..=1024 => fingerprints_differ::<2048>(listpack, stride),
        _ => false,
    }
}

fn fingerprints_differ<const SLOTS: usize>(listpack: &Listpack, stride: usize) -> bool {
    let mut table = [0u32; SLOTS];
    let mut elements = listpack.iter();
    while let Some(name) = elements.next() {
        let print = fingerprint(name);
        let (mut slot, tag) = ((print >> 32) as usize % SLOTS, print as u32 | 1);
        while table[slot] != 0 {
            if table[slot] == tag {
                return false;
            }
            slot = (slot + 1) % SLOTS;
        }
        table[slot] = tag;
        for _ in 1..stride {
            elements.next();
        }
    }
    true
}

#[inline]
fn fingerprint(element: Element<'_>) -> u64 {
    let mix = |state: u64, word: u64| {
        let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    match (element.integer(), element) {
        (Some(value), _) | (None, Element::Integer(value)) => mix(0, value as u64),
        (None, Element::Bytes(bytes)) => {
            let (words, rest) = bytes.as_chunks();
            let state = words.iter().fold(!(bytes.len() as u64), |state, word| mix(state, u64::from_le_bytes(*word)));
            mix(state, rest.iter().fold(0, |word, &byte| (word | u64::from(byte)) << 8))
        }
    }
}

/// Checks that the elements are distinct members with their scores, ordered by score and then by member.
pub(super) fn sorted_set(listpack: Listpack) -> Result<Listpack, Problem> {
    let mut previous = None;
    for (member, score) in listpack.iter().pairs() {
        let current = (score.double().ok_or(Problem::Corrupt("a score is not a number"))?, member);
        if previous.replace(current).is_some_and(|previous| previous.partial_cmp(&current) == Some(Ordering::Greater)) {
            return Err(Problem::Corrupt("a packed sorted set is out of order"));
        }
    }
    distinct(listpack, 2)
}

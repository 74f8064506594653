//! Redis Cluster's hash slots, and sets of them.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use crc::{CRC_16_XMODEM, Crc};
use serde::{Deserialize, Serialize};

pub const SLOT_COUNT: u16 = 16_384;

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u16);

impl Slot {
    pub fn new(number: i64) -> Option<Self> {
        u16::try_from(number).ok().filter(|&number| number < SLOT_COUNT).map(Self)
    }

    /// If the key has a hash tag, which is something between its first `{` and the next `}`, only that counts.
    #[inline]
    pub fn of_key(key: &[u8]) -> Self {
        let after_brace = key.iter().position(|&byte| byte == b'{').map(|open| &key[open + 1..]);
        let tag = after_brace.and_then(|rest| Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]));
        Self(CRC.checksum(tag.filter(|tag| !tag.is_empty()).unwrap_or(key)) % SLOT_COUNT)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Written as `0-99,200`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Slots {
    /// In order. None is empty, and no two touch.
    ranges: Vec<Range<u16>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is neither a slot from 0 to 16383 nor a range of them, such as 0-99")]
pub struct InvalidSlots(String);

impl Slots {
    pub fn all() -> Self {
        Self::from_ranges(std::iter::once(0..SLOT_COUNT))
    }

    fn from_ranges(ranges: impl IntoIterator<Item = Range<u16>>) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let touches = next.start <= last.end;
            if touches {
                last.end = last.end.max(next.end);
            }
            touches
        });
        Self { ranges }
    }

    /// The first and the last slot of each range.
    pub fn ranges(&self) -> impl Iterator<Item = (Slot, Slot)> {
        self.ranges.iter().map(|range| (Slot(range.start), Slot(range.end - 1)))
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges.iter().cloned().flatten().map(Slot)
    }

    pub fn len(&self) -> usize {
        self.ranges.iter().map(Range::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    #[inline]
    pub fn contains(&self, Slot(slot): Slot) -> bool {
        self.ranges.get(self.ranges.partition_point(|range| range.end <= slot)).is_some_and(|range| range.start <= slot)
    }

    pub fn union(&self, other: &Self) -> Self {
        Self::from_ranges(self.ranges.iter().chain(&other.ranges).cloned())
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.complement().union(other).complement()
    }

    pub fn complement(&self) -> Self {
        let starts = std::iter::once(0).chain(self.ranges.iter().map(|range| range.end));
        let ends = self.ranges.iter().map(|range| range.start).chain([SLOT_COUNT]);
        Self::from_ranges(starts.zip(ends).map(|(start, end)| start..end))
    }

    /// The lowest so many.
    pub fn first(&self, mut count: usize) -> Self {
        Self::from_ranges(self.ranges.iter().map(|range| {
            let taken = range.len().min(count);
            count -= taken;
            range.start..range.start + taken as u16
        }))
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (Slot(first), Slot(last))) in self.ranges().enumerate() {
            write!(f, "{}{first}", if index > 0 { "," } else { "" })?;
            if last > first {
                write!(f, "-{last}")?;
            }
        }
        Ok(())
    }
}

impl FromStr for Slots {
    type Err = InvalidSlots;

    fn from_str(text: &str) -> Result<Self, InvalidSlots> {
        let slot = |text: &str| Slot::new(text.parse().ok()?);
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            let ends = slot(first).zip(slot(last)).filter(|(first, last)| first <= last);
            ends.map(|(first, last)| first.0..last.0 + 1).ok_or_else(|| InvalidSlots(text.to_owned()))
        };
        text.split_terminator(',').map(range).collect::<Result<Vec<_>, _>>().map(Self::from_ranges)
    }
}

impl TryFrom<String> for Slots {
    type Error = InvalidSlots;

    fn try_from(text: String) -> Result<Self, InvalidSlots> {
        text.parse()
    }
}

impl From<Slots> for String {
    fn from(slots: Slots) -> Self {
        slots.to_string()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn what_is_no_slot_is_refused() {
        for text in ["16384", "-1", "5-4", "1-", "a", "1,,2", " 1"] {
            assert!(text.parse::<Slots>().is_err(), "{text}");
        }
    }

    fn sets() -> impl Strategy<Value = Slots> {
        let start = prop_oneof![0..40_u16, SLOT_COUNT - 40..SLOT_COUNT];
        let range = (start, 0..12_u16).prop_map(|(start, len)| start..SLOT_COUNT.min(start + len));
        vec(range, 0..6).prop_map(Slots::from_ranges)
    }

    proptest! {
        #[test]
        fn sets_of_slots_are_sets(a in sets(), b in sets(), count in 0..40_usize) {
            let (model_a, model_b) = (BTreeSet::from_iter(a.iter()), BTreeSet::from_iter(b.iter()));
            prop_assert!(a.union(&b).iter().eq(&model_a | &model_b));
            prop_assert!(a.minus(&b).iter().eq(&model_a - &model_b));
            prop_assert!(a.first(count).iter().eq(model_a.iter().copied().take(count)));
            prop_assert!(Slots::all().iter().filter(|&slot| a.contains(slot)).eq(model_a));
            prop_assert_eq!(a.to_string().parse(), Ok(a));
        }
    }
}

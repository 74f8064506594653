//! The three ways to name a range of a sorted set, each of which comes down to a range of ranks.

use std::ops::Range;

use crate::commands::arguments::{index_range, integer};
use crate::commands::floats::Floats;
use crate::error::{Error, Result};
use crate::types::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Member,
}

/// A place between members: just before a value, or just after it.
#[derive(Clone, Copy)]
pub struct Cut<T> {
    value: T,
    is_after: bool,
}

impl<T: PartialOrd> Cut<T> {
    #[inline]
    fn follows(&self, other: T) -> bool {
        if self.is_after { other <= self.value } else { other < self.value }
    }
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    Ranks(i64, i64),
    Scores(Cut<f64>, Cut<f64>),
    /// None is after all members.
    Members(Option<Cut<&'a [u8]>>, Option<Cut<&'a [u8]>>),
}

impl<'a> Bounds<'a> {
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8], floats: Floats) -> Result<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(integer(min)?, integer(max)?),
            By::Score => Self::Scores(score_cut(min, false, floats)?, score_cut(max, true, floats)?),
            By::Member => Self::Members(member_cut(min, false)?, member_cut(max, true)?),
        })
    }

    pub fn ranks(self, set: &SortedSet) -> Range<usize> {
        let by_score = |cut: Cut<f64>| set.count_scores(|score| cut.follows(score));
        let by_member =
            |cut: Option<Cut<&[u8]>>| cut.map_or(set.len(), |cut| set.count_members(|member| cut.follows(member)));
        let (start, end) = match self {
            Self::Ranks(start, stop) => return index_range(start, stop, set.len()),
            Self::Scores(min, max) => (by_score(min), by_score(max)),
            Self::Members(min, max) => (by_member(min), by_member(max)),
        };
        start..end.max(start)
    }
}

fn score_cut(arg: &[u8], is_max: bool, floats: Floats) -> Result<Cut<f64>> {
    let (number, is_open) = arg.strip_prefix(b"(").map_or((arg, false), |number| (number, true));
    let value = floats.bound(number).ok_or(Error::fixed("ERR min or max is not a float"))?;
    Ok(Cut { value, is_after: is_open != is_max })
}

fn member_cut(arg: &[u8], is_max: bool) -> Result<Option<Cut<&[u8]>>> {
    match arg {
        b"+" => Ok(None),
        b"-" => Ok(Some(Cut { value: b"", is_after: false })),
        [b'(', value @ ..] => Ok(Some(Cut { value, is_after: !is_max })),
        [b'[', value @ ..] => Ok(Some(Cut { value, is_after: is_max })),
        _ => Err(Error::fixed("ERR min or max not valid string range item")),
    }
}

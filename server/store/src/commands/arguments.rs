//! Reading a command's arguments, with the errors that Valkey gives for bad ones.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use perdure_formats::number::{parse_double, parse_integer};

use super::long_double::LongDouble;
use crate::UnixMs;
use crate::context::Args;
use crate::error::{Error, Result, quoted};

const LONGEST_KEYWORD: usize = 23;

/// An argument in upper case, for a `match` on byte strings: `match keyword(arg).as_bytes() { b"NX" => ..`.
#[derive(Clone, Copy)]
pub struct Keyword {
    bytes: [u8; LONGEST_KEYWORD],
    len: u8,
}

impl Keyword {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// An argument too long to be a keyword gives the empty one.
#[inline]
pub fn keyword(arg: &[u8]) -> Keyword {
    let arg = if arg.len() <= LONGEST_KEYWORD { arg } else { &[] };
    let mut bytes = [0; LONGEST_KEYWORD];
    bytes.iter_mut().zip(arg).for_each(|(upper, byte)| *upper = byte.to_ascii_uppercase());
    Keyword { bytes, len: arg.len() as u8 }
}

/// Whether the argument is this keyword, in any case.
#[inline]
pub fn is(arg: &[u8], keyword: &str) -> bool {
    arg.eq_ignore_ascii_case(keyword.as_bytes())
}

/// The arguments that a command has not read yet.
#[derive(Clone, Copy)]
pub struct Options<'a>(Args<'a>);

impl<'a> Options<'a> {
    #[inline]
    pub fn new(args: Args<'a>) -> Self {
        Self(args)
    }

    /// The next argument, which must be there.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.next().ok_or(Error::SYNTAX)
    }

    /// The next `N` arguments, which must be there.
    pub fn values<const N: usize>(&mut self) -> Result<[&'a [u8]; N]> {
        let (values, rest) = self.0.split_first_chunk().ok_or(Error::SYNTAX)?;
        self.0 = rest;
        Ok(*values)
    }

    /// Takes the next argument if it is this keyword.
    pub fn accept(&mut self, keyword: &str) -> bool {
        self.0.first().is_some_and(|arg| is(arg, keyword)) && self.next().is_some()
    }

    #[inline]
    pub fn rest(&self) -> Args<'a> {
        self.0
    }
}

impl<'a> Iterator for Options<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.0.split_off_first().copied()
    }
}

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64> {
    parse_integer(arg).ok_or(Error::NOT_INTEGER)
}

/// An integer whose error names the bounds.
pub fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Result<i64> {
    let value = integer(arg)?;
    let (min, max) = (range.start(), range.end());
    let error = || Error::new(format!("ERR value is out of range, value must between {min} and {max}"));
    range.contains(&value).then_some(value).ok_or_else(error)
}

/// An integer with one error, prefix included, for all that can be wrong with it.
pub fn integer_or(arg: &[u8], range: RangeInclusive<i64>, error: &'static str) -> Result<i64> {
    parse_integer(arg).filter(|value| range.contains(value)).ok_or(Error::fixed(error))
}

/// Zero or more.
pub fn count(arg: &[u8]) -> Result<usize> {
    count_from(arg, 0, "ERR value is out of range, must be positive")
}

/// `min` or more, with one error for all that can be wrong with it.
pub fn count_from(arg: &[u8], min: u32, error: &'static str) -> Result<usize> {
    integer_or(arg, min.into()..=i64::MAX, error).map(|count| count as usize)
}

#[inline]
pub fn double(arg: &[u8]) -> Result<f64> {
    parse_double(arg).ok_or(Error::NOT_FLOAT)
}

/// The number of one of `count` databases.
pub fn database_index(arg: &[u8], count: usize) -> Result<usize> {
    let index = integer_in(arg, i32::MIN.into()..=i32::MAX.into())?;
    usize::try_from(index).ok().filter(|&index| index < count).ok_or(Error::DB_OUT_OF_RANGE)
}

/// A time-out in seconds, with a fraction. Zero, which gives None, means for ever.
pub fn timeout_seconds(arg: &[u8], now: UnixMs) -> Result<Option<Duration>> {
    // Valkey reads a long double here, which may be hexadecimal or beyond a double.
    let seconds = parse_double(arg).or_else(|| LongDouble::parse(arg)?.to_string().parse().ok());
    let seconds = seconds.ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64, now)
}

/// A time-out in whole milliseconds. Zero, which gives None, means for ever.
pub fn timeout_ms(arg: &[u8], now: UnixMs) -> Result<Option<Duration>> {
    timeout(parse_integer(arg).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?, now)
}

fn timeout(ms: i64, now: UnixMs) -> Result<Option<Duration>> {
    let unsigned = u64::try_from(ms).map_err(|_| Error::fixed("ERR timeout is negative"))?;
    now.checked_add(ms).ok_or(Error::fixed("ERR timeout is out of range"))?;
    Ok((ms > 0).then(|| Duration::from_millis(unsigned)))
}

/// The elements from `start` to `stop` inclusive, either of which counts from the end if negative. May be `0..0`.
#[inline]
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_start = |index: i64| if index < 0 { index + len } else { index };
    let (start, stop) = (from_start(start).max(0), from_start(stop).min(len - 1));
    if start > stop { 0..0 } else { start as usize..stop as usize + 1 }
}

/// How a number gives a deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeForm {
    /// EX, EXPIRE, TTL
    Seconds,
    /// PX, PEXPIRE, PTTL
    Ms,
    /// EXAT, EXPIREAT, EXPIRETIME
    UnixSeconds,
    /// PXAT, PEXPIREAT, PEXPIRETIME
    UnixMs,
}

impl TimeForm {
    /// The form that an option's name, in upper case, stands for.
    #[inline]
    pub fn of_option(keyword: &[u8]) -> Option<Self> {
        match keyword {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Ms),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMs),
            _ => None,
        }
    }

    /// Reads a time of at least `min` in this form. `command` is the name that the error shows.
    pub fn deadline(self, arg: &[u8], min: i64, now: UnixMs, command: &str) -> Result<UnixMs> {
        let time = Some(integer(arg)?).filter(|&time| time >= min);
        let deadline = time.and_then(|time| match self {
            Self::Seconds => time.checked_mul(1000)?.checked_add(now),
            Self::Ms => time.checked_add(now),
            Self::UnixSeconds => time.checked_mul(1000),
            Self::UnixMs => Some(time),
        });
        deadline.ok_or_else(|| Error::new(format!("ERR invalid expire time in '{command}' command")))
    }

    /// A deadline in this form, rounded to the nearest unit.
    pub fn show(self, deadline: UnixMs, now: UnixMs) -> i64 {
        let is_relative = matches!(self, Self::Seconds | Self::Ms);
        let ms = if is_relative { deadline.saturating_sub(now) } else { deadline }.max(0);
        if matches!(self, Self::Ms | Self::UnixMs) { ms } else { ms / 1000 + i64::from(ms % 1000 >= 500) }
    }
}

/// The NX, XX, GT and LT options of EXPIRE and HEXPIRE.
#[derive(Clone, Copy, Default)]
pub struct ExpiryCondition {
    if_none: bool,
    if_some: bool,
    if_later: bool,
    if_earlier: bool,
}

impl ExpiryCondition {
    pub fn parse(options: Args) -> Result<Self> {
        let mut condition = Self::default();
        for option in options {
            match keyword(option).as_bytes() {
                b"NX" => condition.if_none = true,
                b"XX" => condition.if_some = true,
                b"GT" => condition.if_later = true,
                b"LT" => condition.if_earlier = true,
                _ => return Err(Error::new(format!("ERR Unsupported option {}", quoted(option)))),
            }
        }
        if condition.if_none && (condition.if_some || condition.if_later || condition.if_earlier) {
            return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if condition.if_later && condition.if_earlier {
            return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(condition)
    }

    /// Whether `new` may replace `current`. No expiry counts as later than any.
    pub fn allows(self, current: Option<UnixMs>, new: UnixMs) -> bool {
        match current {
            None => !self.if_some && !self.if_later,
            Some(current) => !self.if_none && (!self.if_later || new > current) && (!self.if_earlier || new < current),
        }
    }
}

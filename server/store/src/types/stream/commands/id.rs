//! Stream ids as arguments.

use std::ops::RangeInclusive;

use crate::error::{Error, Result};
use crate::types::stream::{MAX_ID, MIN_ID, StreamId, id_after, id_before};

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_TEXT_LEN: usize = 127;

/// The id that XADD is asked for.
#[derive(Clone, Copy)]
pub enum NewId {
    /// `*`
    Any,
    /// `ms-*`
    Within(u64),
    Exactly(StreamId),
}

/// Takes what C's `strtoull` takes, but for negative numbers.
fn number(text: &[u8]) -> Result<u64> {
    let text = if text == b"-0" { b"0" } else { text.trim_ascii_start() };
    std::str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

fn parts(arg: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    let mut parts = arg.splitn(2, |&byte| byte == b'-');
    let ms = parts.next().filter(|_| arg.len() <= MAX_TEXT_LEN).ok_or(INVALID)?;
    Ok((number(ms)?, parts.next()))
}

fn with_default(arg: &[u8], seq: u64) -> Result<StreamId> {
    let (ms, given) = parts(arg)?;
    Ok(StreamId { ms, seq: given.map_or(Ok(seq), number)? })
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn exact(arg: &[u8]) -> Result<StreamId> {
    with_default(arg, 0)
}

/// Also `-` and `+`.
pub fn bound(arg: &[u8], default_seq: u64) -> Result<StreamId> {
    match arg {
        b"-" => Ok(MIN_ID),
        b"+" => Ok(MAX_ID),
        _ => with_default(arg, default_seq),
    }
}

pub fn new(arg: &[u8]) -> Result<NewId> {
    if arg == b"*" {
        return Ok(NewId::Any);
    }
    match parts(arg)? {
        (ms, Some(b"*")) => Ok(NewId::Within(ms)),
        _ => exact(arg).map(NewId::Exactly),
    }
}

/// The lowest id of an interval. `(` before an id leaves that id out.
pub fn start(arg: &[u8]) -> Result<StreamId> {
    match arg.strip_prefix(b"(") {
        Some(id) => id_after(exact(id)?).ok_or(Error::fixed("ERR invalid start ID for the interval")),
        None => bound(arg, 0),
    }
}

pub fn interval(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>> {
    let first = start(first)?;
    let last = match last.strip_prefix(b"(") {
        Some(id) => id_before(with_default(id, u64::MAX)?).ok_or(Error::fixed("ERR invalid end ID for the interval")),
        None => bound(last, u64::MAX),
    };
    Ok(first..=last?)
}

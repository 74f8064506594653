//! What SCAN, HSCAN, SSCAN and ZSCAN share: the cursor, the options and the form of the reply.

use perdure_formats::number::Digits;
use perdure_formats::resp::{ReplyBuffer, Storage};

use super::arguments::{Options, integer, is, keyword};
use crate::context::Args;
use crate::error::{Error, Result, quoted};
use crate::table::{Cursor, KeyHash};
use crate::{glob, room};

const TYPE_NAMES: [&str; 6] = ["string", "list", "set", "zset", "hash", "stream"];

/// What is scanned, which decides the options that are allowed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Keys,
    Hash,
    Set,
    SortedSet,
}

pub struct Scan<'a> {
    pub count: usize,
    /// TYPE: only keys of this type.
    pub type_name: Option<&'static str>,
    /// NOVALUES or NOSCORES.
    pub is_names_only: bool,
    pattern: Option<&'a [u8]>,
}

/// A cursor as clients see it: a place in hash order, under a tag that stands for this process's order.
///
/// Another process has another order, in which going on from that place would pass over keys. All cursors are below
/// 2^53, so a client may hold them as signed integers or as doubles.
#[derive(Clone, Copy)]
pub struct Ticket(u64);

const PLACE_BITS: u32 = 32;
const TAG_BITS: u32 = 21;
/// The bits of a [`Cursor`] that a ticket has no room for. Only tables of tens of millions of entries use them.
const FINE_BITS: u32 = 16;
const FOREIGN: Error =
    Error::fixed("ERR invalid cursor: it is from another server, or from before a restart. Start again with 0");

impl Ticket {
    /// This comes before the key is looked up, and the options after: a missing key ignores them.
    pub fn parse(arg: &[u8]) -> Result<Self> {
        let number = std::str::from_utf8(arg.trim_ascii_start()).ok().and_then(|text| text.parse().ok());
        number.map(Self).ok_or(Error::fixed("ERR invalid cursor"))
    }

    fn own_tag() -> u64 {
        (KeyHash::of(b"the order of a scan").bits() >> (u64::BITS - TAG_BITS)).max(1)
    }

    /// Has `step` visit entries from here on, and returns the next ticket unless they have ended.
    ///
    /// A foreign ticket is good only for what a single step covers from the start, such as a small collection.
    pub fn walk(self, mut step: impl FnMut(Cursor) -> Option<Cursor>) -> Result<Option<Self>> {
        let (tag, place) = (Self::own_tag(), self.0 & ((1 << PLACE_BITS) - 1));
        if self.0 != 0 && self.0 >> PLACE_BITS != tag {
            return step(Cursor::default()).map_or(Ok(None), |_| Err(FOREIGN));
        }
        let mut cursor = Cursor(place << FINE_BITS);
        // Rounding down may repeat an entry, and must not undo all of the progress.
        while cursor.0 >> FINE_BITS == place {
            let Some(next) = step(cursor) else { return Ok(None) };
            cursor = next;
        }
        Ok(Some(Self(tag << PLACE_BITS | cursor.0 >> FINE_BITS)))
    }
}

impl<'a> Scan<'a> {
    /// Reads the arguments that follow the cursor.
    pub fn parse(options: Args<'a>, target: Target) -> Result<Self> {
        let mut scan = Self { count: 10, type_name: None, is_names_only: false, pattern: None };
        let mut options = Options::new(options);
        while let Some(option) = options.next() {
            match (keyword(option).as_bytes(), target) {
                (b"COUNT", _) => match integer(options.value()?)? {
                    ..1 => return Err(Error::SYNTAX),
                    count => scan.count = count as usize,
                },
                (b"MATCH", _) => scan.pattern = Some(options.value()?).filter(|&pattern| pattern != b"*"),
                (b"TYPE", Target::Keys) => scan.type_name = Some(type_name(options.value()?)?),
                (b"NOVALUES", Target::Hash) | (b"NOSCORES", Target::SortedSet) => scan.is_names_only = true,
                (b"NOVALUES", _) => return Err(Error::fixed("ERR NOVALUES option can only be used in HSCAN")),
                (b"NOSCORES", _) => return Err(Error::fixed("ERR NOSCORES option can only be used in ZSCAN")),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(scan)
    }

    /// Whether MATCH lets this key, field or member through.
    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

fn type_name(arg: &[u8]) -> Result<&'static str> {
    let name = TYPE_NAMES.into_iter().find(|name| is(arg, name));
    name.ok_or_else(|| Error::new(format!("ERR unknown type name '{}'", quoted(arg))))
}

/// The items of one reply.
pub struct Page {
    items: ReplyBuffer,
    len: usize,
}

impl Default for Page {
    fn default() -> Self {
        Self {
            items: ReplyBuffer::with_storage(Storage { is_split: true, has_room: room::has, limit: usize::MAX }),
            len: 0,
        }
    }
}

impl Page {
    pub fn push(&mut self, item: &[u8]) {
        self.items.bulk(item);
        self.len += 1;
    }

    /// Writes the reply. `next` is None at the end of the scan.
    pub fn reply(mut self, reply: &mut ReplyBuffer, next: Option<Ticket>) {
        reply.array(2);
        reply.bulk(&Digits::unsigned(next.map_or(0, |ticket| ticket.0)));
        reply.array(self.len);
        self.items.move_front(self.items.len(), Some(reply));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_in_steps_finer_than_a_ticket_moves_on_and_passes_over_nothing() {
        let (end, mut seen, mut next) = (5 << FINE_BITS, Vec::new(), Some(Ticket(0)));
        for _ in 0..5 {
            let step = |Cursor(at)| {
                seen.push(at..at + 30_000);
                Some(Cursor(at + 30_000)).filter(|next| next.0 < end)
            };
            next = next.unwrap().walk(step).unwrap();
            assert!(next.is_none_or(|ticket| ticket.0 < 1 << 53));
        }
        assert!(next.is_none() && (0..end).all(|at| seen.iter().any(|range| range.contains(&at))));
    }
}

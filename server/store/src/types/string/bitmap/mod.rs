//! Strings as arrays of bits, numbered from the high bit of the first byte.

mod field;

use std::ops::Range;

use perdure_formats::number::parse_integer;

use super::commands::{clamped_range, current, max_len, padded};
use crate::command::{Access, DataCommand as Command, KeyAccess};
use crate::commands::arguments::{integer, integer_or, keyword};
use crate::commands::keys;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Event, EventClass};
use crate::table::Entry;
use crate::types::string::{CHUNK_BYTES, MEDIUM_MAX};
use crate::types::{LongString, Object, StringRef};

pub const COMMANDS: &[Command] = &[
    Command::new("bitcount", -2, bitcount, "Counts the bits that are set, optionally in a range.").reads().key(),
    Command::new("bitfield", -2, field::bitfield, "Reads and writes integers of any width in a string.")
        .grows()
        .key()
        .access_by(KeyAccess::ByOptions(bitfield_access)),
    Command::new("bitfield_ro", -2, field::bitfield_ro, "Reads integers of any width in a string.")
        .reads()
        .fast()
        .key(),
    Command::new("bitop", -4, bitop, "Stores the AND, OR, XOR or NOT of strings.")
        .grows()
        .keys(2, -1, 1)
        .accesses(Access::OVERWRITES, Access::READS),
    Command::new("bitpos", -3, bitpos, "Finds the first bit that is set, or that is clear.").reads().key(),
    Command::new("getbit", 3, getbit, "Returns one bit of a string.").reads().fast().key(),
    Command::new("setbit", 4, setbit, "Sets or clears one bit, and returns its old value.").grows().key(),
];

/// BITFIELD only reads if all that it does is GET.
fn bitfield_access(args: Args) -> Access {
    let mut rest = args.get(2..).unwrap_or_default();
    loop {
        rest = match rest {
            [] => return Access::READS,
            [operation, _, _, rest @ ..] if operation.eq_ignore_ascii_case(b"get") => rest,
            [operation, _, rest @ ..] if operation.eq_ignore_ascii_case(b"overflow") => rest,
            _ => return Access::EXCHANGES,
        };
    }
}

/// Reads a position that counts in steps of `unit` bits, and gives it in bits.
fn bit_offset(ctx: &Context, arg: &[u8], unit: usize) -> Result<usize> {
    let offset = parse_integer(arg).and_then(|offset| usize::try_from(offset).ok()?.checked_mul(unit));
    let offset = offset.filter(|offset| offset / 8 < max_len(ctx));
    offset.ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

/// Bits past the end are clear.
fn bit(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn getbit(ctx: &mut Context, args: Args) -> Result {
    let offset = bit_offset(ctx, args[2], 1)?;
    let byte = ctx.db.string(args[1])?.unwrap_or_default().byte(offset / 8);
    ctx.reply.integer((byte & mask(offset) != 0).into());
    Ok(())
}

fn setbit(ctx: &mut Context, args: Args) -> Result {
    let (key, offset) = (args[1], bit_offset(ctx, args[2], 1)?);
    let new = integer_or(args[3], 0..=1, "ERR bit is not an integer or out of range")? == 1;
    let bytes = current(&mut ctx.db, key)?.unwrap_or_default();
    let byte = bytes.byte(offset / 8);
    let old = byte & mask(offset) != 0;
    if old != new || offset / 8 >= bytes.len() {
        let byte = if old == new { byte } else { byte ^ mask(offset) };
        padded(&mut ctx.db, key, offset / 8 + 1)?.write(offset / 8, &[byte]);
        ctx.db.changed(key, EventClass::String.event("setbit"), 1);
    }
    ctx.reply.integer(old.into());
    Ok(())
}

/// The range that BITCOUNT and BITPOS take.
struct Span {
    start: i64,
    end: Option<i64>,
    is_in_bits: bool,
}

impl Span {
    fn is_in_bits(unit: Option<&&[u8]>) -> Result<bool> {
        unit.map_or(Ok(false), |unit| match keyword(unit).as_bytes() {
            b"BIT" => Ok(true),
            b"BYTE" => Ok(false),
            _ => Err(Error::SYNTAX),
        })
    }

    /// BITPOS checks the unit before the end, and BITCOUNT after.
    fn parse(args: Args, is_unit_first: bool) -> Result<Self> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let start = args.first().map_or(Ok(0), |start| integer(start))?;
        let is_in_bits = Self::is_in_bits(args.get(2));
        if is_unit_first {
            is_in_bits.clone()?;
        }
        Ok(Self { start, end: args.get(1).map(|end| integer(end)).transpose()?, is_in_bits: is_in_bits? })
    }

    /// The bits that it covers in a string of `len` bytes.
    fn bits(&self, len: usize) -> Range<usize> {
        let unit = if self.is_in_bits { 1 } else { 8 };
        let units = clamped_range(self.start, self.end.unwrap_or(-1), len * 8 / unit);
        units.start * unit..units.end * unit
    }
}

/// Splits bits into those before, in and after the whole 64-bit words among them.
fn split_at_words(bits: Range<usize>) -> [Range<usize>; 3] {
    let start = bits.start.next_multiple_of(64).min(bits.end);
    let end = (bits.end / 64 * 64).max(start);
    [bits.start..start, start..end, end..bits.end]
}

fn words<'a>(bytes: &'a [u8], bits: &Range<usize>) -> impl Iterator<Item = u64> + use<'a> {
    bytes[bits.start / 8..bits.end / 8].as_chunks().0.iter().copied().map(u64::from_be_bytes)
}

fn count_set(bytes: &[u8], bits: Range<usize>) -> usize {
    let [before, middle, after] = split_at_words(bits);
    let in_words: usize = words(bytes, &middle).map(|word| word.count_ones() as usize).sum();
    in_words + before.chain(after).filter(|&offset| bit(bytes, offset)).count()
}

fn find(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let [before, middle, after] = split_at_words(bits);
    let among = |mut bits: Range<usize>| bits.find(|&offset| bit(bytes, offset) == wanted);
    among(before).or_else(|| {
        let skipped = words(bytes, &middle).take_while(|&word| word == if wanted { 0 } else { u64::MAX }).count();
        among(middle.start + 64 * skipped..after.end)
    })
}

/// The pieces of a string that hold these bits: how many bits come before each, its bytes, and the range of its bits.
fn pieces(string: StringRef<'_>, bits: Range<usize>) -> impl Iterator<Item = (usize, &[u8], Range<usize>)> {
    let mut next = bits.start / 8 * 8;
    string.pieces(bits.start / 8..bits.end.div_ceil(8)).map(move |bytes| {
        let before = next;
        next += 8 * bytes.len();
        (before, bytes, bits.start.saturating_sub(before)..bits.end.min(next) - before)
    })
}

fn bitcount(ctx: &mut Context, args: Args) -> Result {
    let span = Span::parse(&args[2..], false)?;
    let bytes = ctx.db.string(args[1])?.unwrap_or_default();
    let is_backwards = span.start < 0 && span.end.is_some_and(|end| span.start > end);
    let bits = if is_backwards { 0..0 } else { span.bits(bytes.len()) };
    ctx.reply.count(pieces(bytes, bits).map(|(_, bytes, bits)| count_set(bytes, bits)).sum());
    Ok(())
}

fn bitpos(ctx: &mut Context, args: Args) -> Result {
    let wanted = match integer(args[2])? {
        bit @ 0..=1 => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let span = Span::parse(&args[3..], true)?;
    let position = match ctx.db.string(args[1])? {
        None => (!wanted).then_some(0),
        Some(bytes) => {
            let bits = span.bits(bytes.len());
            // With no end given, the string counts as followed by zeros.
            let beyond = (!wanted && span.end.is_none() && !bits.is_empty()).then_some(bits.end);
            pieces(bytes, bits).find_map(|(before, bytes, bits)| Some(before + find(bytes, bits, wanted)?)).or(beyond)
        }
    };
    ctx.reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

/// Combines strings byte by byte into one of `len` bytes, the shorter ones as if padded with zeros.
fn combine(sources: &[&[u8]], len: usize, operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = vec![0; len];
    let Some((first, others)) = sources.split_first() else { return result };
    result[..first.len()].copy_from_slice(first);
    for other in others {
        let (shared, beyond) = result.split_at_mut(other.len());
        shared.iter_mut().zip(*other).for_each(|(byte, &other)| *byte = operator(*byte, other));
        beyond.iter_mut().for_each(|byte| *byte = operator(*byte, 0));
    }
    result
}

/// The first string against the OR of the others.
fn first_against_rest(sources: &[&[u8]], len: usize, operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    combine(&[sources[0], &combine(&sources[1..], len, |a, b| a | b)], len, operator)
}

/// The bits that are set in exactly one string.
fn in_exactly_one(sources: &[&[u8]], len: usize) -> Vec<u8> {
    let at = |index| {
        let bytes = sources.iter().filter_map(|source| source.get(index));
        let (once, again) = bytes.fold((0, 0), |(once, again): (u8, u8), byte| (once | byte, again | once & byte));
        once & !again
    };
    (0..len).map(at).collect()
}

/// Makes a string of the given length from others, which are no longer.
type Operation = fn(&[&[u8]], usize) -> Vec<u8>;

/// Works a chunk at a time, so that nothing but the result takes memory.
fn in_chunks(operation: Operation, sources: &[StringRef], len: usize) -> LongString {
    let mut result = LongString::default();
    while result.len() < len {
        let (start, end) = (result.len(), len.min(result.len() + CHUNK_BYTES));
        let pieces = sources.iter().map(|source| source.pieces(start.min(source.len())..end.min(source.len())).next());
        result.push(operation(&pieces.map(Option::unwrap_or_default).collect::<Vec<_>>(), end - start));
    }
    result
}

fn bitop(ctx: &mut Context, args: Args) -> Result {
    let (target, keys) = (args[2], &args[3..]);
    let operation: Operation = match (keyword(args[1]).as_bytes(), ctx.db.is_replay()) {
        (b"AND", _) => |sources, len| combine(sources, len, |a, b| a & b),
        (b"OR", _) => |sources, len| combine(sources, len, |a, b| a | b),
        (b"XOR", _) => |sources, len| combine(sources, len, |a, b| a ^ b),
        (b"NOT", _) if keys.len() == 1 => |sources, _| sources[0].iter().map(|byte| !byte).collect(),
        (b"NOT", _) => return Err(Error::fixed("ERR BITOP NOT must be called with a single source key.")),
        // Only Redis 8 has these, and its logs must load.
        (b"DIFF", true) => |sources, len| first_against_rest(sources, len, |first, rest| first & !rest),
        (b"DIFF1", true) => |sources, len| first_against_rest(sources, len, |first, rest| !first & rest),
        (b"ANDOR", true) => |sources, len| first_against_rest(sources, len, |first, rest| first & rest),
        (b"ONE", true) => in_exactly_one,
        _ => return Err(Error::SYNTAX),
    };
    keys.iter().try_for_each(|key| ctx.db.string(key).map(drop))?;
    let source = |key| ctx.db.live(key).and_then(Entry::string).unwrap_or_default();
    let sources: Vec<StringRef> = keys.iter().copied().map(source).collect();
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    ctx.db.room().check(len)?;
    ctx.reply.count(len);
    if len == 0 {
        keys::delete(&mut ctx.db, target);
        return Ok(());
    }
    if len <= MEDIUM_MAX {
        let result = operation(&sources.iter().map(|source| source.head()).collect::<Vec<_>>(), len);
        ctx.db.put_string(target, &result, None);
    } else {
        let result = Object::LongString(Box::new(in_chunks(operation, &sources, len)));
        ctx.db.put(Entry::with_object(target, result, None));
    }
    ctx.db.changed(target, Event::SET, 1);
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{bit, count_set, find};

    proptest! {
        #[test]
        fn counting_and_searching_by_words_agree_with_single_bits(
            runs in prop::collection::vec((prop_oneof![Just(0), Just(0xff), any::<u8>()], 1..30usize), 1..5),
            ends: [prop::sample::Index; 2],
            wanted: bool,
        ) {
            let bytes: Vec<u8> = runs.into_iter().flat_map(|(byte, len)| vec![byte; len]).collect();
            let [a, b] = ends.map(|end| end.index(bytes.len() * 8 + 1));
            let bits = || a.min(b)..a.max(b);
            prop_assert_eq!(count_set(&bytes, bits()), bits().filter(|&offset| bit(&bytes, offset)).count());
            prop_assert_eq!(find(&bytes, bits(), wanted), bits().find(|&offset| bit(&bytes, offset) == wanted));
        }
    }
}

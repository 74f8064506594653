//! SRANDMEMBER, HRANDFIELD and ZRANDMEMBER.

use std::collections::HashSet;

use perdure_formats::listpack::Element;
use perdure_formats::resp::{Protocol, ReplyBuffer};

use super::arguments::{integer_in, is};
use crate::Random;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::room::{NO_ROOM, Room};
use crate::types::hash::Field;
use crate::types::{Collection, Hash};

/// A negative count allows repetition, so only these bound its reply.
const MAX_REPEATED_PICKS: usize = 1 << 24;
const MAX_REPEATED_BYTES: usize = 512 << 20;
const TOO_MANY: Error = Error::fixed("ERR value is out of range: a negative count gives at most 2^24 items in 512 MiB");

/// A collection whose members may each have a value.
pub trait Population: Collection {
    type Value<'a>: Copy;
    /// The option that asks for the values too.
    const WITH_VALUES: Option<&str>;

    fn size(&self) -> usize;
    fn members(&self) -> impl Iterator<Item = (Element<'_>, Self::Value<'_>)>;
    fn pick(&self, random: &mut Random) -> Option<(Element<'_>, Self::Value<'_>)>;
    fn write_value(value: Self::Value<'_>, reply: &mut ReplyBuffer);
}

pub fn random_members<T: Population>(ctx: &mut Context, args: Args) -> Result {
    let wish = Wish::parse::<T>(args)?;
    wish.reply(ctx.db.get::<T>(args[1])?, ctx.reply, ctx.random)
}

/// What a call asks for.
pub enum Wish {
    One,
    Several { count: i64, with_values: bool },
}

impl Wish {
    pub fn parse<T: Population>(args: Args) -> Result<Self> {
        match args.len() {
            2 => Ok(Self::One),
            _ => parse(args, T::WITH_VALUES).map(|(count, with_values)| Self::Several { count, with_values }),
        }
    }

    pub fn reply<T: Population>(self, all: Option<&T>, reply: &mut ReplyBuffer, random: &mut Random) -> Result {
        let Self::Several { count, with_values } = self else {
            reply.bulk_or_null(all.and_then(|all| all.pick(random)).map(|(name, _)| name.bytes()).as_deref());
            return Ok(());
        };
        let Some(all) = all else {
            reply.array(0);
            return Ok(());
        };
        let picks = if count < 0 { count.unsigned_abs() as usize } else { all.size().min(count as usize) };
        let write = begin_reply::<T>(reply, picks, with_values, count < 0);
        if count < 0 { repeated(all, picks, random, write) } else { distinct(all, picks, random, write) }
    }

    /// How many picks it asks for, and whether they may repeat.
    pub fn picks(&self) -> (usize, bool) {
        match *self {
            Self::One => (1, false),
            Self::Several { count, .. } => (count.unsigned_abs() as usize, count < 0),
        }
    }

    /// As [`Wish::reply`], for fields that are picked already.
    pub fn reply_with(self, fields: &[Field], reply: &mut ReplyBuffer) -> Result {
        let Self::Several { count, with_values } = self else {
            reply.bulk_or_null(fields.first().map(|field| field.name.bytes()).as_deref());
            return Ok(());
        };
        let write = begin_reply::<Hash>(reply, fields.len(), with_values, count < 0);
        fields.iter().map(|field| (field.name, field.value)).try_for_each(write)
    }
}

/// Writes the head of the reply, and returns what writes each pick.
fn begin_reply<'a, T: Population>(
    reply: &mut ReplyBuffer,
    picks: usize,
    with_values: bool,
    may_repeat: bool,
) -> impl FnMut((Element<'a>, T::Value<'a>)) -> Result {
    let start = reply.len();
    let is_nested = with_values && reply.protocol() == Protocol::Resp3;
    reply.array(if with_values && !is_nested { 2 * picks } else { picks });
    move |(name, value)| {
        if is_nested {
            reply.array(2);
        }
        reply.bulk(&name.bytes());
        if with_values {
            T::write_value(value, reply);
        }
        match reply.len() - start {
            _ if reply.has_overflowed() => Err(NO_ROOM),
            bytes if may_repeat && bytes > MAX_REPEATED_BYTES => Err(TOO_MANY),
            _ => Ok(()),
        }
    }
}

/// The count, and whether values are wanted.
fn parse(args: Args, with_values: Option<&str>) -> Result<(i64, bool)> {
    let count = || integer_in(args[2], -i64::MAX..=i64::MAX);
    match (&args[3..], with_values) {
        ([], _) => Ok((count()?, false)),
        (_, None) => Err(Error::SYNTAX),
        ([option], Some(keyword)) if is(option, keyword) => match count()? {
            count if count.abs() > i64::MAX / 2 => Err(Error::fixed("ERR value is out of range")),
            count => Ok((count, true)),
        },
        _ => count().and(Err(Error::SYNTAX)),
    }
}

fn repeated<'a, T: Population>(
    all: &'a T,
    picks: usize,
    random: &mut Random,
    write: impl FnMut((Element<'a>, T::Value<'a>)) -> Result,
) -> Result {
    if picks > MAX_REPEATED_PICKS {
        Err(TOO_MANY)
    } else if picks > all.size() / 4 {
        let members = Room::limited().collect(all.members())?;
        (0..picks).filter_map(|_| random.choice(&members).copied()).try_for_each(write)
    } else {
        (0..picks).filter_map(|_| all.pick(random)).try_for_each(write)
    }
}

/// `picks` is at most the size.
fn distinct<'a, T: Population>(
    all: &'a T,
    picks: usize,
    random: &mut Random,
    write: impl FnMut((Element<'a>, T::Value<'a>)) -> Result,
) -> Result {
    if picks <= all.size() / 8 {
        Room::limited().check(3 * picks * size_of::<Element>())?;
        let mut seen = HashSet::with_capacity(picks);
        return std::iter::from_fn(|| all.pick(random))
            .filter(|(name, _)| seen.insert(*name))
            .take(picks)
            .try_for_each(write);
    }
    let (mut wanted, mut left) = (picks, all.size());
    let chosen = all.members().filter(|_| {
        let is_chosen = random.usize(..left) < wanted;
        (wanted, left) = (wanted - usize::from(is_chosen), left - 1);
        is_chosen
    });
    chosen.take(picks).try_for_each(write)
}

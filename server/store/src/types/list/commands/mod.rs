//! The list commands.

mod pop;

use either::Either::{Left, Right};

use crate::command::{Access, DataCommand as Command, Flags, Keys, Traits};
use crate::commands::arguments::{Options, count_from, index_range, integer, integer_in, keyword};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::types::List;
use crate::types::list::End::{self, Head, Tail};
use crate::types::list::comparable;

pub const COMMANDS: &[Command] = &[
    Command::new("lpush", -3, |ctx, args| push(ctx, args, Head), "Adds elements at the head of a list.")
        .grows()
        .fast()
        .key()
        .access(Access::INSERTS),
    Command::new("rpush", -3, |ctx, args| push(ctx, args, Tail), "Adds elements at the tail of a list.")
        .grows()
        .fast()
        .key()
        .access(Access::INSERTS),
    Command::new(
        "lpushx",
        -3,
        |ctx, args| push_if_present(ctx, args, Head),
        "Adds elements at the head of a list, if it exists.",
    )
    .grows()
    .fast()
    .key()
    .access(Access::INSERTS),
    Command::new(
        "rpushx",
        -3,
        |ctx, args| push_if_present(ctx, args, Tail),
        "Adds elements at the tail of a list, if it exists.",
    )
    .grows()
    .fast()
    .key()
    .access(Access::INSERTS),
    Command::new("linsert", 5, linsert, "Puts an element before or after the first that equals a pivot.")
        .grows()
        .key()
        .access(Access::INSERTS),
    Command::new("lset", 4, lset, "Replaces the element at an index.").grows().key().access(Access::UPDATES),
    Command::new("lrem", 4, lrem, "Removes elements that equal a value.").writes().key().access(Access::DELETES),
    Command::new("ltrim", 4, ltrim, "Cuts a list down to a range of indexes.").writes().key().access(Access::DELETES),
    Command::new("llen", 2, llen, "Gives the length of a list.").reads().fast().key().access(Access::INSPECTS),
    Command::new("lindex", 3, lindex, "Gives the element at an index.").reads().key(),
    Command::new("lrange", 4, lrange, "Gives the elements in a range of indexes.").reads().key(),
    Command::new("lpos", -3, lpos, "Finds the indexes of elements that equal a value.").reads().key(),
    Command::new("lpop", -2, |ctx, args| pop::pop(ctx, args, Head), "Takes elements from the head of a list.")
        .writes()
        .fast()
        .key()
        .access(Access::TAKES),
    Command::new("rpop", -2, |ctx, args| pop::pop(ctx, args, Tail), "Takes elements from the tail of a list.")
        .writes()
        .fast()
        .key()
        .access(Access::TAKES),
    Command::new("lmpop", -4, pop::lmpop, "Takes elements from the first of several lists that has any.")
        .writes()
        .keys_by(Keys::Counted { at: 1, leading: false })
        .access(Access::TAKES),
    Command::new("lmove", 5, pop::lmove, "Moves an element from an end of one list to an end of another.")
        .grows()
        .keys(1, 2, 1)
        .accesses(Access::TAKES, Access::INSERTS),
    Command::new("rpoplpush", 3, pop::rpoplpush, "Moves an element from the tail of one list to the head of another.")
        .grows()
        .keys(1, 2, 1)
        .accesses(Access::TAKES, Access::INSERTS),
    Command::new(
        "blpop",
        -3,
        |ctx, args| pop::blocking_pop(ctx, args, Head),
        "Takes the head of one of several lists, waiting until there is one.",
    )
    .writes()
    .flag(Flags::BLOCKING)
    .keys(1, -2, 1)
    .access(Access::TAKES),
    Command::new(
        "brpop",
        -3,
        |ctx, args| pop::blocking_pop(ctx, args, Tail),
        "Takes the tail of one of several lists, waiting until there is one.",
    )
    .writes()
    .flag(Flags::BLOCKING)
    .keys(1, -2, 1)
    .access(Access::TAKES),
    Command::new("blmpop", -5, pop::blmpop, "As LMPOP, but waits for an element.")
        .writes()
        .flag(Flags::BLOCKING)
        .keys_by(Keys::Counted { at: 2, leading: false })
        .access(Access::TAKES),
    Command::new("blmove", 6, pop::blmove, "As LMOVE, but waits for an element.")
        .grows()
        .flag(Flags::BLOCKING)
        .keys(1, 2, 1)
        .accesses(Access::TAKES, Access::INSERTS)
        .traits(Traits::NULL_UNLESS_BLOCKING),
    Command::new("brpoplpush", 4, pop::brpoplpush, "As RPOPLPUSH, but waits for an element.")
        .grows()
        .flag(Flags::BLOCKING)
        .keys(1, 2, 1)
        .accesses(Access::TAKES, Access::INSERTS)
        .traits(Traits::NULL_UNLESS_BLOCKING),
];

fn push_event(end: End) -> &'static str {
    if end == Head { "lpush" } else { "rpush" }
}

fn check_sizes(elements: Args) -> Result {
    let fit = elements.iter().all(|element| element.len() <= List::MAX_ELEMENT_BYTES);
    fit.then_some(()).ok_or(Error::fixed("ERR Element too large"))
}

/// An index from the head, or from the tail if it is negative.
fn index(arg: &[u8], len: usize) -> Result<Option<usize>> {
    let index = integer(arg)?;
    Ok(usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|&index| index < len))
}

#[inline]
fn push(ctx: &mut Context, args: Args, end: End) -> Result {
    let (key, elements) = (args[1], &args[2..]);
    check_sizes(elements)?;
    let list = ctx.db.get_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element, ctx.limits));
    ctx.reply.count(list.len());
    ctx.db.changed(key, EventClass::List.event(push_event(end)), elements.len());
    Ok(())
}

fn push_if_present(ctx: &mut Context, args: Args, end: End) -> Result {
    if ctx.db.peek_as::<List>(args[1])?.is_some() {
        return push(ctx, args, end);
    }
    ctx.reply.count(0);
    Ok(())
}

fn linsert(ctx: &mut Context, args: Args) -> Result {
    let offset = match keyword(args[2]).as_bytes() {
        b"BEFORE" => 0,
        b"AFTER" => 1,
        _ => return Err(Error::SYNTAX),
    };
    check_sizes(&args[4..])?;
    let Some(list) = ctx.db.get_mut::<List>(args[1])? else {
        ctx.reply.count(0);
        return Ok(());
    };
    let pivot = comparable(args[3]);
    let Some(index) = list.iter().position(|element| element == pivot) else {
        ctx.reply.integer(-1);
        return Ok(());
    };
    list.insert(index + offset, args[4], ctx.limits);
    ctx.reply.count(list.len());
    ctx.db.changed(args[1], EventClass::List.event("linsert"), 1);
    Ok(())
}

fn lset(ctx: &mut Context, args: Args) -> Result {
    check_sizes(&args[3..])?;
    let list = ctx.db.get_mut::<List>(args[1])?.ok_or(Error::NO_SUCH_KEY)?;
    let index = index(args[2], list.len())?.ok_or(Error::fixed("ERR index out of range"))?;
    list.set(index, args[3], ctx.limits);
    ctx.db.changed(args[1], EventClass::List.event("lset"), 1);
    ctx.reply.ok();
    Ok(())
}

fn lrem(ctx: &mut Context, args: Args) -> Result {
    let count = integer_in(args[2], -i64::MAX..=i64::MAX)?;
    let (from, most) = (if count < 0 { Tail } else { Head }, or_unlimited(count.unsigned_abs() as usize));
    let removed = ctx.db.get_mut::<List>(args[1])?.map_or(0, |list| list.remove_equal(args[3], from, most, ctx.limits));
    if removed > 0 {
        ctx.db.shrunk(args[1], EventClass::List.event("lrem"), removed);
    }
    ctx.reply.count(removed);
    Ok(())
}

fn or_unlimited(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

fn ltrim(ctx: &mut Context, args: Args) -> Result {
    let (start, stop) = (integer(args[2])?, integer(args[3])?);
    if let Some(list) = ctx.db.get_mut::<List>(args[1])? {
        let (len, kept) = (list.len(), index_range(start, stop, list.len()));
        list.remove(kept.end..len, ctx.limits);
        list.remove(0..kept.start, ctx.limits);
        ctx.db.shrunk(args[1], EventClass::List.event("ltrim"), len - kept.len());
    }
    ctx.reply.ok();
    Ok(())
}

fn llen(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(ctx.db.get::<List>(args[1])?.map_or(0, List::len));
    Ok(())
}

fn lindex(ctx: &mut Context, args: Args) -> Result {
    let element = match ctx.db.get::<List>(args[1])? {
        Some(list) => index(args[2], list.len())?.and_then(|index| list.get(index)),
        None => None,
    };
    ctx.reply.bulk_or_null(element.map(|element| element.bytes()).as_deref());
    Ok(())
}

fn lrange(ctx: &mut Context, args: Args) -> Result {
    let (start, stop) = (integer(args[2])?, integer(args[3])?);
    let Some(list) = ctx.db.get::<List>(args[1])? else {
        ctx.reply.array(0);
        return Ok(());
    };
    let range = index_range(start, stop, list.len());
    ctx.reply.array(range.len());
    list.write(range, End::Head, ctx.reply);
    Ok(())
}

fn lpos(ctx: &mut Context, args: Args) -> Result {
    const ZERO_RANK: &str = "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
        or use negative to start from the end of the list";
    let (mut rank, mut count, mut reach) = (1, None, 0);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.next() {
        match keyword(option).as_bytes() {
            b"RANK" => match integer_in(options.value()?, -i64::MAX..=i64::MAX)? {
                0 => return Err(Error::fixed(ZERO_RANK)),
                nonzero => rank = nonzero,
            },
            b"COUNT" => count = Some(count_from(options.value()?, 0, "ERR COUNT can't be negative")?),
            b"MAXLEN" => reach = count_from(options.value()?, 0, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let wanted = comparable(args[2]);
    let elements = ctx.db.get::<List>(args[1])?.into_iter().flat_map(|list| match 0..list.len() {
        indexes if rank > 0 => Left(indexes.zip(list.iter())),
        indexes => Right(indexes.rev().zip(list.iter().rev())),
    });
    let matches = elements.take(or_unlimited(reach)).filter(|&(_, element)| element == wanted);
    let mut indexes = matches.skip(rank.unsigned_abs() as usize - 1).map(|(index, _)| index);
    if let Some(count) = count {
        let array = ctx.reply.deferred();
        let found = indexes.take(or_unlimited(count)).map(|index| ctx.reply.count(index)).count();
        ctx.reply.finish_array(array, found);
    } else if let Some(index) = indexes.next() {
        ctx.reply.count(index);
    } else {
        ctx.reply.null();
    }
    Ok(())
}

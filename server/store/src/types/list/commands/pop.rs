//! Taking elements from the ends of lists, at once or as soon as there are some.

use perdure_formats::number::Digits;

use super::push_event;
use crate::commands::arguments::{count, keyword, timeout_seconds};
use crate::commands::popping::{MultiPop, first_present, wait};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::types::List;
use crate::types::list::End::{self, Head, Tail};

fn parse_end(arg: &[u8]) -> Result<End> {
    match keyword(arg).as_bytes() {
        b"LEFT" => Ok(Head),
        b"RIGHT" => Ok(Tail),
        _ => Err(Error::SYNTAX),
    }
}

/// The command that pops at this end, and its event.
fn pop_name(end: End) -> &'static str {
    if end == Head { "lpop" } else { "rpop" }
}

/// Pops into the reply: an array if there is a count. Returns how many elements that was, or None if there is no list.
#[inline]
fn take(ctx: &mut Context, key: &[u8], end: End, count: Option<usize>) -> Result<Option<usize>> {
    let Some(list) = ctx.db.get_mut::<List>(key)? else { return Ok(None) };
    let span = end.span(count.unwrap_or(1), list.len());
    if count.is_some() {
        ctx.reply.array(span.len());
    }
    list.write(span.clone(), end, ctx.reply);
    list.remove(span.clone(), ctx.limits);
    if list.is_empty() {
        ctx.db.shrunk(key, EventClass::List.event(pop_name(end)), span.len());
    } else if !span.is_empty() {
        ctx.db.changed(key, EventClass::List.event(pop_name(end)), span.len());
    }
    Ok(Some(span.len()))
}

#[inline]
pub fn pop(ctx: &mut Context, args: Args, end: End) -> Result {
    let count = match args[2..] {
        [] => None,
        [arg] => Some(count(arg)?),
        _ => return Err(Error::arity(pop_name(end))),
    };
    match (take(ctx, args[1], end, count)?, count) {
        (Some(_), _) => {}
        (None, None) => ctx.reply.null(),
        (None, Some(_)) => ctx.reply.null_array(),
    }
    Ok(())
}

/// Pops from the first list that exists, and replies with its key too. Returns whether there was one.
fn take_from_first(ctx: &mut Context, keys: Args, end: End, count: Option<usize>) -> Result<bool> {
    let Some(key) = first_present::<List>(ctx, keys)? else { return Ok(false) };
    ctx.reply.array(2);
    ctx.reply.bulk(key);
    let taken = Digits::new(take(ctx, key, end, count)?.unwrap_or(0) as i64);
    ctx.db.log_as(&[pop_name(end).as_bytes(), key, &taken][..2 + usize::from(count.is_some())]);
    Ok(true)
}

pub fn blocking_pop(ctx: &mut Context, args: Args, end: End) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], timeout_seconds(args[args.len() - 1], ctx.db.now())?);
    if !take_from_first(ctx, keys, end, None)? {
        wait(ctx, keys, timeout);
    }
    Ok(())
}

pub fn lmpop(ctx: &mut Context, args: Args) -> Result {
    let pop = MultiPop::parse(&args[1..], parse_end)?;
    if !take_from_first(ctx, pop.keys, pop.end, Some(pop.count))? {
        ctx.reply.null_array();
    }
    Ok(())
}

pub fn blmpop(ctx: &mut Context, args: Args) -> Result {
    let pop = MultiPop::parse(&args[2..], parse_end)?;
    let timeout = timeout_seconds(args[1], ctx.db.now())?;
    if !take_from_first(ctx, pop.keys, pop.end, Some(pop.count))? {
        wait(ctx, pop.keys, timeout);
    }
    Ok(())
}

/// Moves an element between the lists that the first two arguments name. Returns whether there was one.
fn transfer(ctx: &mut Context, args: Args, from: End, to: End) -> Result<bool> {
    let (source, destination) = (args[1], args[2]);
    if ctx.db.peek_as::<List>(source)?.is_none() {
        return Ok(false);
    }
    ctx.db.peek_as::<List>(destination)?;
    let room = ctx.db.room();
    let Some(list) = ctx.db.get_mut::<List>(source)? else { return Ok(false) };
    let span = from.span(1, list.len());
    let Some(element) = list.get(span.start) else { return Ok(false) };
    // It is copied out, into the other list, and into the reply.
    room.check(3 * element.encoded_len())?;
    let element = element.to_vec();
    list.remove(span, ctx.limits);
    ctx.db.get_or_create::<List>(destination)?.push(to, &element, ctx.limits);
    ctx.db.changed(destination, EventClass::List.event(push_event(to)), 0);
    ctx.db.shrunk(source, EventClass::List.event(pop_name(from)), 1);
    ctx.reply.bulk(&element);
    Ok(true)
}

pub fn lmove(ctx: &mut Context, args: Args) -> Result {
    if !transfer(ctx, args, parse_end(args[3])?, parse_end(args[4])?)? {
        ctx.reply.null();
    }
    Ok(())
}

pub fn rpoplpush(ctx: &mut Context, args: Args) -> Result {
    lmove(ctx, &[args[0], args[1], args[2], b"RIGHT", b"LEFT"])
}

pub fn blmove(ctx: &mut Context, args: Args) -> Result {
    let (from, to) = (parse_end(args[3])?, parse_end(args[4])?);
    let timeout = timeout_seconds(args[5], ctx.db.now())?;
    if transfer(ctx, args, from, to)? {
        ctx.db.log_as(&[b"LMOVE", args[1], args[2], args[3], args[4]]);
    } else {
        wait(ctx, &args[1..2], timeout);
    }
    Ok(())
}

pub fn brpoplpush(ctx: &mut Context, args: Args) -> Result {
    blmove(ctx, &[args[0], args[1], args[2], b"RIGHT", b"LEFT", args[3]])
}

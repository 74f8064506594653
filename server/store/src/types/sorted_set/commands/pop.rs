//! Taking the lowest or highest members of sorted sets, at once or as soon as there are some.

use perdure_formats::number::Digits;

use super::Layout;
use crate::commands::arguments::{count, keyword, timeout_seconds};
use crate::commands::popping::{MultiPop, first_present, wait};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::types::SortedSet;
use crate::types::list::End::{self, Head, Tail};

fn parse_end(arg: &[u8]) -> Result<End> {
    match keyword(arg).as_bytes() {
        b"MIN" => Ok(Head),
        b"MAX" => Ok(Tail),
        _ => Err(Error::SYNTAX),
    }
}

/// The command that pops at this end, and its event.
fn pop_name(end: End) -> &'static str {
    if end == Head { "zpopmin" } else { "zpopmax" }
}

/// Pops into the reply, as an array if `is_array`, and returns how many members that was.
#[inline]
fn take(ctx: &mut Context, key: &[u8], end: End, count: usize, layout: Layout, is_array: bool) -> Result<usize> {
    ctx.db.check_room_to_remove(key, count, 1)?;
    let set = ctx.db.get_mut::<SortedSet>(key)?;
    let span = end.span(count, set.as_deref().map_or(0, SortedSet::len));
    if is_array {
        layout.begin(ctx.reply, span.len());
    }
    if let Some(set) = set.filter(|_| count > 0) {
        // A reply that shared the members would have the set copy all that it is about to lose.
        let write = |member| layout.write(ctx.reply, member);
        match end {
            Head => set.range(span.clone()).for_each(write),
            Tail => set.range(span.clone()).rev().for_each(write),
        }
        set.remove_range(span.clone());
        ctx.db.shrunk(key, EventClass::SortedSet.event(pop_name(end)), span.len());
    }
    Ok(span.len())
}

pub fn pop(ctx: &mut Context, args: Args, end: End) -> Result {
    let (count, layout) = match args[2..] {
        [] => (1, Layout::Flat),
        [arg] => (count(arg)?, Layout::of(true, ctx.reply)),
        _ => return Err(Error::SYNTAX),
    };
    take(ctx, args[1], end, count, layout, true).map(drop)
}

pub fn blocking_pop(ctx: &mut Context, args: Args, end: End) -> Result {
    let (keys, timeout) = (&args[1..args.len() - 1], timeout_seconds(args[args.len() - 1], ctx.db.now())?);
    let Some(key) = first_present::<SortedSet>(ctx, keys)? else {
        wait(ctx, keys, timeout);
        return Ok(());
    };
    ctx.reply.array(3);
    ctx.reply.bulk(key);
    take(ctx, key, end, 1, Layout::Flat, false)?;
    ctx.db.log_as(&[pop_name(end).as_bytes(), key]);
    Ok(())
}

/// Pops from the first set that exists, and replies with its key too. Returns whether there was one.
fn take_from_first(ctx: &mut Context, pop: &MultiPop) -> Result<bool> {
    let Some(key) = first_present::<SortedSet>(ctx, pop.keys)? else { return Ok(false) };
    ctx.reply.array(2);
    ctx.reply.bulk(key);
    let taken = take(ctx, key, pop.end, pop.count, Layout::Pairs, true)?;
    ctx.db.log_as(&[pop_name(pop.end).as_bytes(), key, &Digits::new(taken as i64)]);
    Ok(true)
}

pub fn zmpop(ctx: &mut Context, args: Args) -> Result {
    if !take_from_first(ctx, &MultiPop::parse(&args[1..], parse_end)?)? {
        ctx.reply.null_array();
    }
    Ok(())
}

pub fn bzmpop(ctx: &mut Context, args: Args) -> Result {
    let pop = MultiPop::parse(&args[2..], parse_end)?;
    let timeout = timeout_seconds(args[1], ctx.db.now())?;
    if !take_from_first(ctx, &pop)? {
        wait(ctx, pop.keys, timeout);
    }
    Ok(())
}

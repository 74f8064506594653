//! Intersections, unions and differences of sets.

use perdure_formats::listpack::Element;

use super::write_members;
use crate::commands::arguments::{Options, count_from, is};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Database, EventClass};
use crate::room::Room;
use crate::types::{Limits, Set};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

/// The set at each key, or None where there is no key.
fn operands<'a>(db: &'a mut Database, keys: Args) -> Result<Vec<Option<&'a Set>>> {
    keys.iter().try_for_each(|key| db.get::<Set>(key).map(drop))?;
    Ok(keys.iter().map(|key| db.live(key)?.collection()).collect())
}

fn intersection(mut sets: Vec<Option<&Set>>) -> impl Iterator<Item = Element<'_>> {
    sets.sort_by_key(|set| set.map(Set::len));
    let smallest = sets.remove(0).into_iter().flat_map(Set::iter);
    smallest.filter(move |&member| sets.iter().flatten().all(|set| set.contains(member)))
}

/// What a result may be built with.
#[derive(Clone, Copy)]
struct Means<'a> {
    limits: &'a Limits,
    room: Room,
}

fn collect<'a>(members: impl Iterator<Item = Element<'a>>, means: Means) -> Result<Set> {
    let mut set = Set::default();
    for member in members {
        means.room.check(member.bytes().len() + 1)?;
        set.insert(&member.bytes(), means.limits);
    }
    Ok(set)
}

fn union(sets: &[Option<&Set>], means: Means) -> Result<Set> {
    collect(sets.iter().flatten().flat_map(|set| set.iter()), means)
}

fn difference(sets: &[Option<&Set>], means: Means) -> Result<Set> {
    let (Some(first), others) = (sets[0], &sets[1..]) else { return Ok(Set::default()) };
    let others_size: usize = others.iter().flatten().map(|set| set.len()).sum();
    // With many small sets, one look-up in their union is cheaper than one in each.
    if first.len().saturating_mul(others.len()) > 4 * (first.len() + others_size) {
        return difference(&[Some(first), Some(&union(others, means)?)], means);
    }
    collect(first.iter().filter(|&member| !others.iter().flatten().any(|set| set.contains(member))), means)
}

fn compute(ctx: &mut Context, keys: Args, operation: Operation) -> Result<Set> {
    let means = Means { limits: ctx.limits, room: ctx.db.room() };
    let sets = operands(&mut ctx.db, keys)?;
    match operation {
        Operation::Intersection => collect(intersection(sets), means),
        Operation::Union => union(&sets, means),
        Operation::Difference => difference(&sets, means),
    }
}

pub fn show(ctx: &mut Context, args: Args, operation: Operation) -> Result {
    if operation == Operation::Intersection {
        let (members, reply) = (intersection(operands(&mut ctx.db, &args[1..])?), ctx.reply.deferred());
        let count = members.map(|member| ctx.reply.bulk(&member.bytes())).count();
        ctx.reply.finish_set(reply, count);
    } else {
        let set = compute(ctx, &args[1..], operation)?;
        write_members(ctx.reply, Some(&set));
    }
    Ok(())
}

pub fn store(ctx: &mut Context, args: Args, operation: Operation) -> Result {
    let set = compute(ctx, &args[2..], operation)?;
    let event = match operation {
        Operation::Intersection => "sinterstore",
        Operation::Union => "sunionstore",
        Operation::Difference => "sdiffstore",
    };
    ctx.reply.count(set.len());
    ctx.db.store(args[1], set, EventClass::Set.event(event));
    Ok(())
}

pub fn sintercard(ctx: &mut Context, args: Args) -> Result {
    let key_count = count_from(args[1], 1, "ERR numkeys should be greater than 0")?;
    let too_many = Error::fixed("ERR Number of keys can't be greater than number of args");
    let (keys, options) = args[2..].split_at_checked(key_count).ok_or(too_many)?;
    let (mut options, mut limit) = (Options::new(options), 0);
    while let Some(option) = options.next() {
        if !is(option, "LIMIT") {
            return Err(Error::SYNTAX);
        }
        limit = count_from(options.value()?, 0, "ERR LIMIT can't be negative")?;
    }
    let members = intersection(operands(&mut ctx.db, keys)?);
    ctx.reply.count(members.take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}

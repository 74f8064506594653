//! Intersections, unions and differences of sorted sets. A plain set may take part, with all scores at 1.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};

use perdure_formats::listpack::Element;

use super::Layout;
use crate::commands::arguments::{Options, count_from, integer, keyword};
use crate::commands::floats::Floats;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Database, EventClass};
use crate::room::Room;
use crate::table::Entry;
use crate::types::sorted_set::Scored;
use crate::types::{Set, SortedSet};

/// The most that a member takes in a `HashMap`.
const HASHED_BYTES: usize = 2 * size_of::<Scored>() + 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

/// What becomes of the result, which decides the options that are allowed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Show,
    Store,
    Count,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(arg: &[u8]) -> Result<Self> {
        match keyword(arg).as_bytes() {
            b"SUM" => Ok(Self::Sum),
            b"MIN" => Ok(Self::Min),
            b"MAX" => Ok(Self::Max),
            _ => Err(Error::SYNTAX),
        }
    }

    fn combine(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => or_zero(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

/// Infinities that cancel, or that are weighted with zero, give zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// At most one of the sets is there; neither is if the key is absent.
#[derive(Clone, Copy)]
struct Operand<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

impl<'a> Operand<'a> {
    fn of(entry: Option<&'a Entry>) -> Result<Self> {
        let (sorted, plain) = (entry.and_then(Entry::collection), entry.and_then(Entry::collection));
        let is_usable = entry.is_none() || sorted.is_some() || plain.is_some();
        is_usable.then_some(Self { sorted, plain, weight: 1.0 }).ok_or(Error::WRONG_TYPE)
    }

    fn len(self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    fn score(self, member: Element) -> Option<f64> {
        match (self.sorted, self.plain) {
            (Some(sorted), _) => sorted.score(&member.bytes()).map(|score| score * self.weight),
            (_, plain) => plain?.contains(member).then_some(self.weight),
        }
    }

    fn members(self) -> impl Iterator<Item = Scored<'a>> {
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member, 1.0));
        let members = self.sorted.into_iter().flat_map(SortedSet::iter).chain(plain);
        members.map(move |(member, score)| (member, or_zero(score * self.weight)))
    }
}

struct Query<'a> {
    operation: Operation,
    /// From the smallest up, except in a difference.
    operands: Vec<Operand<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    /// Zero for none.
    limit: usize,
}

impl<'a> Query<'a> {
    fn parse(db: &'a mut Database, args: Args, operation: Operation, purpose: Purpose) -> Result<Self> {
        let counted = &args[if purpose == Purpose::Store { 2 } else { 1 }..];
        let key_count @ 1.. = integer(counted[0])? else {
            let command = String::from_utf8_lossy(args[0]).to_ascii_lowercase();
            return Err(Error::new(format!("ERR at least 1 input key is needed for '{command}' command")));
        };
        let (keys, options) = counted[1..].split_at_checked(key_count as usize).ok_or(Error::SYNTAX)?;
        keys.iter().try_for_each(|key| Operand::of(db.entry(key)).map(drop))?;
        let floats = Floats::of(db);
        let operands = keys.iter().map(|key| Operand::of(db.live(key))).collect::<Result<_>>()?;
        let mut query = Self { operation, operands, aggregate: Aggregate::Sum, with_scores: false, limit: 0 };
        query.parse_options(Options::new(options), purpose, floats)?;
        if operation != Operation::Difference {
            query.operands.sort_by_key(|operand| operand.len());
        }
        Ok(query)
    }

    fn parse_options(&mut self, mut options: Options, purpose: Purpose, floats: Floats) -> Result {
        let combines = self.operation != Operation::Difference && purpose != Purpose::Count;
        while let Some(option) = options.next() {
            match keyword(option).as_bytes() {
                b"WEIGHTS" if combines && options.rest().len() >= self.operands.len() => {
                    for (operand, weight) in self.operands.iter_mut().zip(&mut options) {
                        operand.weight = floats.parse(weight).ok_or(Error::fixed("ERR weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if combines => self.aggregate = Aggregate::parse(options.value()?)?,
                b"WITHSCORES" if purpose == Purpose::Show => self.with_scores = true,
                b"LIMIT" if purpose == Purpose::Count => {
                    self.limit = count_from(options.value()?, 0, "ERR LIMIT can't be negative")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(())
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        self.operands[0].members().filter_map(|(member, first)| {
            let combine = |total, other: &Operand| Some(self.aggregate.combine(total, other.score(member)?));
            Some((member, self.operands[1..].iter().try_fold(first, combine)?))
        })
    }

    fn union(&self, room: Room) -> Result<Vec<Scored<'a>>> {
        let mut totals = HashMap::new();
        for (member, score) in self.operands.iter().flat_map(|operand| operand.members()) {
            if totals.len() == totals.capacity() {
                let more = totals.len().max(self.operands.last().map_or(0, |largest| largest.len()));
                room.check((totals.len() + more) * HASHED_BYTES)?;
                totals.reserve(more);
            }
            totals.entry(member).and_modify(|total| *total = self.aggregate.combine(*total, score)).or_insert(score);
        }
        room.collect(totals.into_iter())
    }

    fn difference(&self, room: Room) -> Result<Vec<Scored<'a>>> {
        let (first, others) = (self.operands[0], &self.operands[1..]);
        let others_size: usize = others.iter().map(|other| other.len()).sum();
        // With many small sets, one look-up in their union is cheaper than one in each.
        if first.len().saturating_mul(others.len()) > 4 * (first.len() + others_size) {
            room.check(others_size * HASHED_BYTES)?;
            let unwanted: HashSet<_> = others.iter().flat_map(|other| other.members()).map(|(name, _)| name).collect();
            return room.collect(first.members().filter(|(member, _)| !unwanted.contains(member)));
        }
        room.collect(first.members().filter(|&(member, _)| others.iter().all(|other| other.score(member).is_none())))
    }

    /// In no particular order.
    fn members(&self, room: Room) -> Result<Vec<Scored<'a>>> {
        match self.operation {
            Operation::Intersection => room.collect(self.intersection()),
            Operation::Union => self.union(room),
            Operation::Difference => self.difference(room),
        }
    }
}

pub fn show(ctx: &mut Context, args: Args, operation: Operation) -> Result {
    let room = ctx.db.room();
    let query = Query::parse(&mut ctx.db, args, operation, Purpose::Show)?;
    let (mut members, layout) = (query.members(room)?, Layout::of(query.with_scores, ctx.reply));
    members.sort_unstable_by(|a, b| (a.1, a.0).partial_cmp(&(b.1, b.0)).unwrap_or(Ordering::Equal));
    layout.begin(ctx.reply, members.len());
    members.into_iter().for_each(|member| layout.write(ctx.reply, member));
    Ok(())
}

pub fn store(ctx: &mut Context, args: Args, operation: Operation) -> Result {
    let room = ctx.db.room();
    let members = Query::parse(&mut ctx.db, args, operation, Purpose::Store)?.members(room)?;
    let set = super::build(members.into_iter(), ctx.limits, room)?;
    let event = match operation {
        Operation::Intersection => "zinterstore",
        Operation::Union => "zunionstore",
        Operation::Difference => "zdiffstore",
    };
    ctx.reply.count(set.len());
    ctx.db.store(args[1], set, EventClass::SortedSet.event(event));
    Ok(())
}

pub fn zintercard(ctx: &mut Context, args: Args) -> Result {
    let query = Query::parse(&mut ctx.db, args, Operation::Intersection, Purpose::Count)?;
    ctx.reply.count(query.intersection().take(if query.limit == 0 { usize::MAX } else { query.limit }).count());
    Ok(())
}

//! Searching for places: the GEORADIUS family, GEOSEARCH and GEOSEARCHSTORE.

use perdure_formats::listpack::Element;
use perdure_formats::number::format_double;
use perdure_formats::resp::ReplyBuffer;

use super::area::Area;
use super::grid::Point;
use super::query::{self, Order, Output, Syntax};
use super::{reply_distance, reply_point};
use crate::commands::floats::Floats;
use crate::commands::keys;
use crate::context::{Args, Context};
use crate::error::Result;
use crate::keyspace::{Database, EventClass};
use crate::room::Room;
use crate::table::Entry;
use crate::types::sorted_set::commands::build;
use crate::types::{Collection, SortedSet};

const MEMBERS_PER_ZADD: usize = 1024;

struct Found<'a> {
    member: Element<'a>,
    score: f64,
    /// In the unit of the query.
    distance: f64,
}

pub fn georadius(ctx: &mut Context, args: Args) -> Result {
    search(ctx, args, Syntax::AroundPoint { may_store: true })
}

pub fn georadius_ro(ctx: &mut Context, args: Args) -> Result {
    search(ctx, args, Syntax::AroundPoint { may_store: false })
}

pub fn georadiusbymember(ctx: &mut Context, args: Args) -> Result {
    search(ctx, args, Syntax::AroundMember { may_store: true })
}

pub fn georadiusbymember_ro(ctx: &mut Context, args: Args) -> Result {
    search(ctx, args, Syntax::AroundMember { may_store: false })
}

pub fn geosearch(ctx: &mut Context, args: Args) -> Result {
    search(ctx, args, Syntax::Search)
}

pub fn geosearchstore(ctx: &mut Context, args: Args) -> Result {
    search(ctx, args, Syntax::SearchAndStore)
}

fn search(ctx: &mut Context, args: Args, syntax: Syntax) -> Result {
    let (source, event) = if syntax == Syntax::SearchAndStore { (2, "geosearchstore") } else { (1, "georadiusstore") };
    let (floats, room) = (Floats::of(&ctx.db), ctx.db.room());
    let places = ctx.db.get::<SortedSet>(args[source])?;
    let (area, output) = query::parse(args, syntax, places, floats)?;
    let found =
        places.zip(area).map(|(places, area)| find(places, &area, &output, room)).transpose()?.unwrap_or_default();
    let Some(target) = output.target else {
        ctx.reply.array(found.len());
        found.iter().for_each(|place| reply_place(ctx.reply, place, &output));
        return Ok(());
    };
    let members =
        found.iter().map(|place| (place.member, if output.stores_distance { place.distance } else { place.score }));
    let result = build(members, ctx.limits, room)?;
    // The log gets every member.
    room.check(found.iter().map(|place| 2 * (place.member.bytes().len() + 40)).sum())?;
    ctx.reply.count(result.len());
    store(&mut ctx.db, target, result, event);
    Ok(())
}

fn find<'a>(places: &'a SortedSet, area: &Area, output: &Output, room: Room) -> Result<Vec<Found<'a>>> {
    let candidates = area.cells().into_iter().flat_map(|cell| {
        let rank = |bound| places.count_scores(|score| score < bound);
        places.range(rank(cell.scores().start)..rank(cell.scores().end))
    });
    let within = candidates.filter_map(|(member, score)| {
        Some(Found { member, score, distance: area.distance_if_within(Point::of_score(score))? / output.unit })
    });
    let count = output.count.unwrap_or(usize::MAX);
    let mut found = room.collect(within.take(if output.takes_any { count } else { usize::MAX }))?;
    // Sorting takes as much again.
    room.check(size_of_val(found.as_slice()))?;
    // A count means the nearest, unless any will do.
    match output.order.or((output.count.is_some() && !output.takes_any).then_some(Order::NearestFirst)) {
        Some(Order::NearestFirst) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(Order::FarthestFirst) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
        None => {}
    }
    found.truncate(count);
    Ok(found)
}

fn reply_place(reply: &mut ReplyBuffer, place: &Found, output: &Output) {
    let extras = [output.with_distance, output.with_score, output.with_position].map(usize::from).iter().sum::<usize>();
    if extras > 0 {
        reply.array(1 + extras);
    }
    reply.bulk(&place.member.bytes());
    if output.with_distance {
        reply_distance(reply, place.distance);
    }
    if output.with_score {
        reply.integer(place.score as i64);
    }
    if output.with_position {
        reply_point(reply, Point::of_score(place.score));
    }
}

/// Logs the members rather than the search, whose trigonometry may round otherwise on another machine.
fn store(db: &mut Database, key: &[u8], result: SortedSet, event: &'static str) {
    if result.is_empty() {
        return keys::delete(db, key);
    }
    if db.peek(key).is_some() {
        db.log_as(&[b"DEL", key]);
    }
    for start in (0..result.len()).step_by(MEMBERS_PER_ZADD) {
        let members = result.range(start..result.len().min(start + MEMBERS_PER_ZADD));
        let texts: Vec<_> = members.map(|(member, score)| (format_double(score), member.bytes())).collect();
        let pairs = texts.iter().flat_map(|(score, member)| [&score[..], member]);
        db.log_as(&[b"ZADD", key].into_iter().chain(pairs).collect::<Vec<_>>());
    }
    let count = result.len();
    db.put(Entry::with_object(key, result.into_object(), None));
    db.changed(key, EventClass::SortedSet.event(event), count);
}

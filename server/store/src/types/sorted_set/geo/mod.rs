//! Places: the members of a sorted set whose scores encode positions.

mod area;
mod grid;
mod query;
mod search;

use grid::Point;
use perdure_formats::number::Digits;
use perdure_formats::resp::{Protocol, ReplyBuffer};

use crate::command::{Access, DataCommand as Command, KeySpec, Keys};
use crate::commands::arguments::{Options, keyword};
use crate::commands::floats::Floats;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::types::SortedSet;

pub const COMMANDS: &[Command] = &[
    Command::new("geoadd", -5, geoadd, "Adds places, or moves them.").grows().key().access(Access::UPDATES),
    Command::new("geodist", -4, geodist, "Returns the distance between two places.").reads().key(),
    Command::new("geohash", -2, geohash, "Returns the standard geohashes of places.").reads().key(),
    Command::new("geopos", -2, geopos, "Returns the longitudes and latitudes of places.").reads().key(),
    Command::new("georadius", -6, search::georadius, "Finds, and may store, the places around a point.")
        .grows()
        .keys_by(Keys::Found(query::radius_keys))
        .accesses(Access::READS, Access::OVERWRITES)
        .key_specs(&radius_key_specs(6)),
    Command::new("georadius_ro", -6, search::georadius_ro, "Finds the places around a point.").reads().key(),
    Command::new(
        "georadiusbymember",
        -5,
        search::georadiusbymember,
        "Finds, and may store, the places around another.",
    )
    .grows()
    .keys_by(Keys::Found(query::radius_keys))
    .accesses(Access::READS, Access::OVERWRITES)
    .key_specs(&radius_key_specs(5)),
    Command::new("georadiusbymember_ro", -5, search::georadiusbymember_ro, "Finds the places around another.")
        .reads()
        .key(),
    Command::new("geosearch", -7, search::geosearch, "Finds the places in a circle, box or polygon.").reads().key(),
    Command::new("geosearchstore", -8, search::geosearchstore, "Stores the places in a circle, box or polygon.")
        .grows()
        .keys(1, 2, 1)
        .accesses(Access::OVERWRITES, Access::READS),
];

const fn radius_key_specs(options_from: i8) -> [KeySpec; 3] {
    let stores = Access::OVERWRITES.union(Access::VARIABLE_FLAGS);
    [
        KeySpec::at(1, Access::READS),
        KeySpec::after("STORE", options_from, stores),
        KeySpec::after("STOREDIST", options_from, stores),
    ]
}

fn point(longitude: &[u8], latitude: &[u8], floats: Floats) -> Result<Point> {
    let double = |text| floats.parse(text).ok_or(Error::NOT_FLOAT);
    let point @ Point { longitude, latitude } = Point { longitude: double(longitude)?, latitude: double(latitude)? };
    let invalid = || Error::new(format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"));
    point.is_valid().then_some(point).ok_or_else(invalid)
}

/// The metres in a unit of length.
fn unit(arg: &[u8]) -> Result<f64> {
    match keyword(arg).as_bytes() {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn position(places: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    places?.score(member).map(Point::of_score)
}

fn reply_distance(reply: &mut ReplyBuffer, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000).as_bytes());
}

fn reply_point(reply: &mut ReplyBuffer, point: Point) {
    reply.array(2);
    for angle in [point.longitude, point.latitude] {
        let text = format!("{angle:.17}");
        let text = text.trim_end_matches('0').trim_end_matches('.');
        match reply.protocol() {
            Protocol::Resp2 => reply.bulk(text.as_bytes()),
            Protocol::Resp3 => reply.raw(format!(",{text}\r\n").as_bytes()),
        }
    }
}

fn geoadd(ctx: &mut Context, args: Args) -> Result {
    let key = args[1];
    let (mut only_new, mut only_known, mut counts_moves) = (false, false, false);
    let mut options = Options::new(&args[2..]);
    while let Some(option) = options.rest().first() {
        match keyword(option).as_bytes() {
            b"NX" => only_new = true,
            b"XX" => only_known = true,
            b"CH" => counts_moves = true,
            _ => break,
        }
        options.next();
    }
    let ((places @ [_, ..], []), false) = (options.rest().as_chunks(), only_new && only_known) else {
        return Err(Error::SYNTAX);
    };
    let floats = Floats::of(&ctx.db);
    let places =
        places.iter().map(|&[longitude, latitude, member]| Ok((point(longitude, latitude, floats)?.score(), member)));
    let places = places.collect::<Result<Vec<_>>>()?;
    let (mut added, mut changed) = (0, Vec::new());
    if !only_known || ctx.db.peek(key).is_some() {
        let set = ctx.db.get_or_create::<SortedSet>(key)?;
        for (score, member) in places {
            set.update(member, ctx.limits, |old| {
                let is_wanted = old.map_or(!only_known, |old| !only_new && old != score as f64);
                added += usize::from(is_wanted && old.is_none());
                changed.extend(is_wanted.then(|| (Digits::unsigned(score), member)));
                is_wanted.then_some(score as f64)
            });
        }
    }
    if !changed.is_empty() {
        ctx.db.changed(key, EventClass::SortedSet.event("zadd"), changed.len());
        let pairs = changed.iter().flat_map(|(score, member)| [&score[..], member]);
        ctx.db.log_as(&[b"ZADD", key].into_iter().chain(pairs).collect::<Vec<_>>());
    }
    ctx.reply.count(if counts_moves { changed.len() } else { added });
    Ok(())
}

fn geodist(ctx: &mut Context, args: Args) -> Result {
    let unit = match args[4..] {
        [] => 1.0,
        [name] => unit(name)?,
        _ => return Err(Error::SYNTAX),
    };
    let places = ctx.db.get(args[1])?;
    match position(places, args[2]).zip(position(places, args[3])) {
        Some((from, to)) => reply_distance(ctx.reply, from.distance(to) / unit),
        None => ctx.reply.null(),
    }
    Ok(())
}

fn geohash(ctx: &mut Context, args: Args) -> Result {
    let places = ctx.db.get(args[1])?;
    ctx.reply.array(args.len() - 2);
    for member in &args[2..] {
        ctx.reply.bulk_or_null(position(places, member).map(Point::geohash).as_ref().map(|hash| &hash[..]));
    }
    Ok(())
}

fn geopos(ctx: &mut Context, args: Args) -> Result {
    let places = ctx.db.get(args[1])?;
    ctx.reply.array(args.len() - 2);
    for member in &args[2..] {
        match position(places, member) {
            Some(point) => reply_point(ctx.reply, point),
            None => ctx.reply.null_array(),
        }
    }
    Ok(())
}

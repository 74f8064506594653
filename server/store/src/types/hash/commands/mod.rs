//! The hash commands.

mod expiry;

use perdure_formats::listpack::Element;
use perdure_formats::number::Digits;
use perdure_formats::resp::ReplyBuffer;

use crate::Random;
use crate::command::{Access, DataCommand as Command, Traits};
use crate::commands::arguments::TimeForm::{Ms, Seconds, UnixMs, UnixSeconds};
use crate::commands::arguments::integer;
use crate::commands::long_double::LongDouble;
use crate::commands::sampling::{Population, Wish};
use crate::commands::scan::{Page, Scan, Target, Ticket};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::keyspace::Wanted::{Names, Pairs};
use crate::types::Hash;
use crate::types::hash::Columns;

pub const COMMANDS: &[Command] = &[
    Command::new("hset", -4, hset, "Sets fields of a hash.").grows().fast().key().access(Access::UPDATES),
    Command::new("hmset", -4, hmset, "As HSET, but replies OK.").grows().fast().key().access(Access::UPDATES),
    Command::new("hsetnx", 4, hsetnx, "Sets a field that does not exist.").grows().fast().key().access(Access::INSERTS),
    Command::new("hincrby", 4, hincrby, "Adds an integer to a field.").grows().fast().key(),
    Command::new("hincrbyfloat", 4, hincrbyfloat, "Adds a decimal number to a field.").grows().fast().key(),
    Command::new("hdel", -3, hdel, "Removes fields.").writes().fast().key().access(Access::DELETES),
    Command::new("hget", 3, hget, "Gives the value of a field.").reads().fast().key(),
    Command::new("hmget", -3, hmget, "Gives the values of several fields.").reads().fast().key(),
    Command::new("hexists", 3, hexists, "Tells whether a field exists.").reads().fast().key().access(Access::INSPECTS),
    Command::new("hstrlen", 3, hstrlen, "Gives the length of a field's value.")
        .reads()
        .fast()
        .key()
        .access(Access::INSPECTS),
    Command::new("hlen", 2, hlen, "Counts the fields of a hash.").reads().fast().key().access(Access::INSPECTS),
    Command::new("hgetall", 2, hgetall, "Gives all fields with their values.").reads().key(),
    Command::new("hkeys", 2, |ctx, args| column(ctx, args, Columns::Names), "Gives the names of all fields.")
        .reads()
        .key()
        .traits(Traits::UNORDERED),
    Command::new("hvals", 2, |ctx, args| column(ctx, args, Columns::Values), "Gives the values of all fields.")
        .reads()
        .key()
        .traits(Traits::UNORDERED),
    Command::new("hrandfield", -2, hrandfield, "Picks fields at random.").reads().key(),
    Command::new("hscan", -3, hscan, "Goes through a hash a few fields at a time.").reads().key(),
    Command::new("hsetex", -6, expiry::hsetex, "Sets fields and their expiry, if conditions hold.")
        .grows()
        .fast()
        .key()
        .access(Access::INSERTS),
    Command::new("hgetex", -5, expiry::hgetex, "Gives the values of fields, and changes their expiry.")
        .writes()
        .fast()
        .key(),
    Command::new("hgetdel", -5, expiry::hgetdel, "Gives the values of fields, and removes them.")
        .writes()
        .fast()
        .key()
        .access(Access::TAKES),
    Command::new(
        "hexpire",
        -6,
        |ctx, args| expiry::expire(ctx, args, Seconds, "hexpire"),
        "Makes fields expire after some seconds.",
    )
    .writes()
    .fast()
    .key()
    .access(Access::UPDATES),
    Command::new(
        "hpexpire",
        -6,
        |ctx, args| expiry::expire(ctx, args, Ms, "hpexpire"),
        "Makes fields expire after some milliseconds.",
    )
    .writes()
    .fast()
    .key()
    .access(Access::UPDATES),
    Command::new(
        "hexpireat",
        -6,
        |ctx, args| expiry::expire(ctx, args, UnixSeconds, "hexpireat"),
        "Makes fields expire at a Unix time in seconds.",
    )
    .writes()
    .fast()
    .key()
    .access(Access::UPDATES),
    Command::new(
        "hpexpireat",
        -6,
        |ctx, args| expiry::expire(ctx, args, UnixMs, "hpexpireat"),
        "Makes fields expire at a Unix time in milliseconds.",
    )
    .writes()
    .fast()
    .key()
    .access(Access::UPDATES),
    Command::new("hpersist", -5, expiry::hpersist, "Takes the expiry off fields.")
        .writes()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("httl", -5, |ctx, args| expiry::show(ctx, args, Seconds), "Gives the seconds that fields have left.")
        .reads()
        .fast()
        .key(),
    Command::new("hpttl", -5, |ctx, args| expiry::show(ctx, args, Ms), "Gives the milliseconds that fields have left.")
        .reads()
        .fast()
        .key(),
    Command::new(
        "hexpiretime",
        -5,
        |ctx, args| expiry::show(ctx, args, UnixSeconds),
        "Gives the Unix time, in seconds, at which fields expire.",
    )
    .reads()
    .fast()
    .key(),
    Command::new(
        "hpexpiretime",
        -5,
        |ctx, args| expiry::show(ctx, args, UnixMs),
        "Gives the Unix time, in milliseconds, at which fields expire.",
    )
    .reads()
    .fast()
    .key(),
];

#[inline]
fn write_value(reply: &mut ReplyBuffer, value: Option<Element>) {
    reply.bulk_or_null(value.map(Element::bytes).as_deref());
}

/// Returns how many fields are new.
#[inline]
fn set_fields(ctx: &mut Context, args: Args, command: &str) -> Result<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(command)) };
    let hash = ctx.db.hash_or_create(args[1], Pairs(&args[2..]))?;
    let added = pairs.iter().filter(|[name, value]| hash.set(name, value, None, ctx.limits)).count();
    ctx.db.changed(args[1], EventClass::Hash.event("hset"), pairs.len());
    Ok(added)
}

fn hset(ctx: &mut Context, args: Args) -> Result {
    set_fields(ctx, args, "hset").map(|added| ctx.reply.count(added))
}

fn hmset(ctx: &mut Context, args: Args) -> Result {
    set_fields(ctx, args, "hmset").map(|_| ctx.reply.ok())
}

fn hsetnx(ctx: &mut Context, args: Args) -> Result {
    if ctx.db.hash_mut(args[1], Pairs(&args[2..]))?.and_then(|hash| hash.get(args[2])).is_none() {
        return hset(ctx, args);
    }
    ctx.reply.count(0);
    Ok(())
}

fn hincrby(ctx: &mut Context, args: Args) -> Result {
    let (key, name, increment) = (args[1], args[2], integer(args[3])?);
    // Neither error can arise in a new hash, so none is left empty.
    let hash = ctx.db.hash_or_create(key, Names(&[name]))?;
    let (value, expiry) = hash.field(name).map_or((Some(0), None), |field| (field.value.integer(), field.expiry));
    let value = value.ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let sum = value.checked_add(increment).ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
    hash.set(name, &Digits::new(sum), expiry, ctx.limits);
    ctx.db.changed(key, EventClass::Hash.event("hincrby"), 1);
    ctx.reply.integer(sum);
    Ok(())
}

fn hincrbyfloat(ctx: &mut Context, args: Args) -> Result {
    let (key, name, increment) = (args[1], args[2], LongDouble::parse(args[3]).ok_or(Error::NOT_FLOAT)?);
    let mut sum = LongDouble::ZERO.checked_add(increment).ok_or(Error::fixed("ERR value is NaN or Infinity"))?;
    let hash = ctx.db.hash_or_create(key, Names(&[name]))?;
    let mut expiry = None;
    if let Some(field) = hash.field(name) {
        let value = LongDouble::parse(&field.value.bytes()).ok_or(Error::fixed("ERR hash value is not a float"))?;
        sum = value.checked_add(increment).ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))?;
        expiry = field.expiry;
    }
    let sum = sum.to_string().into_bytes();
    hash.set(name, &sum, expiry, ctx.limits);
    ctx.db.changed(key, EventClass::Hash.event("hincrbyfloat"), 1);
    expiry::log_set(&mut ctx.db, key, &[name, &sum], expiry);
    ctx.reply.bulk(&sum);
    Ok(())
}

fn hdel(ctx: &mut Context, args: Args) -> Result {
    let hash = ctx.db.hash_mut(args[1], Names(&args[2..]))?;
    let removed = hash.map_or(0, |hash| args[2..].iter().filter(|name| hash.remove(name)).count());
    if removed > 0 {
        ctx.db.shrunk(args[1], EventClass::Hash.event("hdel"), removed);
    }
    ctx.reply.count(removed);
    Ok(())
}

fn hget(ctx: &mut Context, args: Args) -> Result {
    ctx.db.hash(args[1], Names(&args[2..]))?.write_value(args[2], ctx.reply);
    Ok(())
}

fn hmget(ctx: &mut Context, args: Args) -> Result {
    let hash = ctx.db.hash(args[1], Names(&args[2..]))?;
    ctx.reply.array(args.len() - 2);
    args[2..].iter().for_each(|name| hash.write_value(name, ctx.reply));
    Ok(())
}

fn hexists(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(ctx.db.hash(args[1], Names(&args[2..]))?.field(args[2]).is_some().into());
    Ok(())
}

fn hstrlen(ctx: &mut Context, args: Args) -> Result {
    let field = ctx.db.hash(args[1], Names(&args[2..]))?.field(args[2]);
    ctx.reply.count(field.map_or(0, |field| field.value.bytes().len()));
    Ok(())
}

fn hlen(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(ctx.db.get::<Hash>(args[1])?.map_or(0, Hash::len));
    Ok(())
}

fn hgetall(ctx: &mut Context, args: Args) -> Result {
    let hash = ctx.db.whole_hash(args[1])?;
    let hash = hash.as_deref();
    ctx.reply.map(hash.map_or(0, Hash::len));
    if let Some(hash) = hash {
        hash.write(ctx.reply, Columns::Both);
    }
    Ok(())
}

fn column(ctx: &mut Context, args: Args, columns: Columns) -> Result {
    let hash = ctx.db.whole_hash(args[1])?;
    let hash = hash.as_deref();
    ctx.reply.array(hash.map_or(0, Hash::len));
    if let Some(hash) = hash {
        hash.write(ctx.reply, columns);
    }
    Ok(())
}

fn hrandfield(ctx: &mut Context, args: Args) -> Result {
    /// For more picks than this, removing the expired fields first costs little more than the picks do.
    const MANY: usize = 1 << 14;
    let wish = Wish::parse::<Hash>(args)?;
    let ((count, may_repeat), now) = (wish.picks(), ctx.db.now());
    if count <= MANY
        && let Some(hash) = ctx.db.hash_with_expired(args[1])
    {
        return wish.reply_with(&hash.random_alive(count, may_repeat, now, ctx.random), ctx.reply);
    }
    wish.reply(ctx.db.whole_hash(args[1])?.as_deref(), ctx.reply, ctx.random)
}

fn hscan(ctx: &mut Context, args: Args) -> Result {
    let (ticket, mut page, mut next) = (Ticket::parse(args[2])?, Page::default(), None);
    let now = ctx.db.now();
    if let Some(hash) = ctx.db.get::<Hash>(args[1])? {
        let scan = Scan::parse(&args[3..], Target::Hash)?;
        next = ticket.walk(|cursor| {
            hash.scan(cursor, scan.count, |field| {
                if !field.is_expired(now) && scan.matches(&field.name.bytes()) {
                    page.push(&field.name.bytes());
                    if !scan.is_names_only {
                        page.push(&field.value.bytes());
                    }
                }
            })
        })?;
    }
    page.reply(ctx.reply, next);
    Ok(())
}

impl Population for Hash {
    type Value<'a> = Element<'a>;
    const WITH_VALUES: Option<&str> = Some("WITHVALUES");

    fn size(&self) -> usize {
        self.len()
    }

    fn members(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> {
        self.iter().map(|field| (field.name, field.value))
    }

    fn pick(&self, random: &mut Random) -> Option<(Element<'_>, Element<'_>)> {
        self.random(random).map(|field| (field.name, field.value))
    }

    fn write_value(value: Element, reply: &mut ReplyBuffer) {
        reply.bulk(&value.bytes());
    }
}

//! Keys of any type, and whole databases.

use super::arguments::{Options, database_index, integer_or, is, keyword};
use super::scan::{Page, Scan, Target, Ticket};
use crate::command::{Access, DataCommand as Command, Reach, Traits};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::glob;
use crate::keyspace::{Database, Event, EventClass};
use crate::table::Entry;
use crate::types::Object;

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

pub const COMMANDS: &[Command] = &[
    Command::new("copy", -3, copy, "Copies a key, optionally to another database.")
        .grows()
        .keys(1, 2, 1)
        .accesses(Access::READS, Access::OVERWRITES)
        .reach(Reach::CopyTargets),
    Command::new("dbsize", 1, dbsize, "Counts the keys of the database.").reads().fast(),
    Command::new("del", -2, del, "Deletes keys.").writes().keys(1, -1, 1).access(Access::REMOVES),
    Command::new("exists", -2, exists, "Counts how many of the given keys exist.")
        .reads()
        .fast()
        .keys(1, -1, 1)
        .access(Access::INSPECTS),
    Command::new("flushall", -1, flushall, "Deletes every key of every database.")
        .writes()
        .dangerous()
        .reach(Reach::AllDatabases)
        .traits(Traits::SAVES_AFTERWARDS),
    Command::new("flushdb", -1, flushdb, "Deletes every key of the database.").writes().dangerous(),
    Command::new("keys", 2, keys, "Lists all keys that match a pattern.").reads().dangerous().traits(Traits::UNORDERED),
    Command::new("move", 3, move_key, "Moves a key to another database.")
        .writes()
        .fast()
        .key()
        .reach(Reach::Databases { from: 2, count: 1 }),
    Command::new("randomkey", 1, randomkey, "Returns a key chosen at random.").reads(),
    Command::new("rename", 3, rename, "Renames a key, replacing any that has the new name.")
        .writes()
        .keys(1, 2, 1)
        .accesses(Access::TAKES, Access::OVERWRITES),
    Command::new("renamenx", 3, renamenx, "Renames a key if the new name is free.")
        .writes()
        .fast()
        .keys(1, 2, 1)
        .accesses(Access::TAKES, Access::CREATES),
    Command::new("scan", -2, scan, "Lists the keys, a few at a time.").reads(),
    Command::new("swapdb", 3, swapdb, "Exchanges the contents of two databases.")
        .writes()
        .fast()
        .dangerous()
        .reach(Reach::Databases { from: 1, count: 2 })
        .traits(Traits::OTHER_DATABASES),
    Command::new("touch", -2, touch, "Marks keys as just used.")
        .reads()
        .fast()
        .keys(1, -1, 1)
        .access(Access::INSPECTS)
        .traits(Traits::ALWAYS_TOUCHES),
    Command::new("type", 2, type_of, "Returns the type of a key.").reads().fast().key().access(Access::INSPECTS),
    Command::new("unlink", -2, del, "Deletes keys, as DEL does.")
        .writes()
        .fast()
        .keys(1, -1, 1)
        .access(Access::REMOVES),
];

/// Deletes the key if it exists, and logs that as a DEL in place of the request.
pub(crate) fn delete(db: &mut Database, key: &[u8]) {
    if db.remove(key) {
        db.changed(key, Event::DEL, 1);
        db.log_as(&[b"DEL", key]);
    }
}

fn type_name(entry: &Entry) -> &'static str {
    entry.object().map_or("string", Object::type_name)
}

fn del(ctx: &mut Context, args: Args) -> Result {
    let mut deleted = 0;
    for key in &args[1..] {
        if ctx.db.remove(key) {
            ctx.db.changed(key, Event::DEL, 1);
            deleted += 1;
        }
    }
    ctx.reply.count(deleted);
    Ok(())
}

fn exists(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(args[1..].iter().filter(|key| ctx.db.inspect(key).is_some()).count());
    Ok(())
}

fn touch(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(args[1..].iter().filter(|key| ctx.db.entry(key).is_some()).count());
    Ok(())
}

fn type_of(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.simple(ctx.db.inspect(args[1]).map_or("none", type_name));
    Ok(())
}

fn rename(ctx: &mut Context, args: Args) -> Result {
    ctx.db.peek(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    if args[1] != args[2] {
        change_name(&mut ctx.db, args[1], args[2]);
    }
    ctx.reply.ok();
    Ok(())
}

fn renamenx(ctx: &mut Context, args: Args) -> Result {
    ctx.db.peek(args[1]).ok_or(Error::NO_SUCH_KEY)?;
    let is_free = ctx.db.peek(args[2]).is_none();
    if is_free {
        change_name(&mut ctx.db, args[1], args[2]);
    }
    ctx.reply.integer(is_free.into());
    Ok(())
}

fn change_name(db: &mut Database, from: &[u8], to: &[u8]) {
    if let Some(entry) = db.take(from) {
        db.remove(to);
        db.put(entry.renamed(to));
        db.changed(from, EventClass::Generic.event("rename_from"), 1);
        db.changed(to, EventClass::Generic.event("rename_to"), 0);
    }
}

fn copy(ctx: &mut Context, args: Args) -> Result {
    let (from, to) = (args[1], args[2]);
    let (mut target, mut may_replace) = (ctx.db.index(), false);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.next() {
        match keyword(option).as_bytes() {
            b"REPLACE" => may_replace = true,
            b"DB" => target = database_index(options.value()?, ctx.db.database_count())?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if target == ctx.db.index() && from == to {
        return Err(SAME_KEY);
    }
    let is_free = may_replace || ctx.db.within(target, |db| db.peek(to).is_none());
    let room = ctx.db.room();
    let source = ctx.db.entry(from).filter(|_| is_free);
    room.check(source.map_or(0, Entry::memory_usage))?;
    let copy = source.map(|entry| entry.clone().renamed(to));
    ctx.reply.integer(copy.is_some().into());
    if let Some(copy) = copy {
        ctx.db.within(target, |db| {
            db.remove(to);
            db.put(copy);
            db.changed(to, EventClass::Generic.event("copy_to"), 1);
        });
    }
    Ok(())
}

fn move_key(ctx: &mut Context, args: Args) -> Result {
    let (key, target) = (args[1], database_index(args[2], ctx.db.database_count())?);
    if target == ctx.db.index() {
        return Err(SAME_KEY);
    }
    let entry = if ctx.db.within(target, |db| db.peek(key).is_none()) { ctx.db.take(key) } else { None };
    ctx.reply.integer(entry.is_some().into());
    if let Some(entry) = entry {
        ctx.db.within(target, |db| db.put(entry));
        ctx.db.changed(key, EventClass::Generic.event("move_from"), 1);
        ctx.db.within(target, |db| db.changed(key, EventClass::Generic.event("move_to"), 0));
    }
    Ok(())
}

fn keys(ctx: &mut Context, args: Args) -> Result {
    let header = ctx.reply.deferred();
    let live = ctx.db.table().iter().filter(|entry| !ctx.db.is_expired(entry));
    let count =
        live.filter(|entry| glob::matches(args[1], entry.key())).map(|entry| ctx.reply.bulk(entry.key())).count();
    ctx.reply.finish_array(header, count);
    Ok(())
}

fn scan(ctx: &mut Context, args: Args) -> Result {
    let ticket = Ticket::parse(args[1])?;
    let scan = Scan::parse(&args[2..], Target::Keys)?;
    let (mut page, mut expired) = (Page::default(), Vec::new());
    let next = ticket.walk(|cursor| {
        ctx.db.table().scan(cursor, scan.count, |entry| {
            if scan.matches(entry.key()) && scan.type_name.is_none_or(|name| name == type_name(entry)) {
                if ctx.db.is_expired(entry) { expired.push(entry.key().to_vec()) } else { page.push(entry.key()) }
            }
        })
    })?;
    expired.iter().for_each(|key| _ = ctx.db.peek(key));
    page.reply(ctx.reply, next);
    Ok(())
}

fn randomkey(ctx: &mut Context, _: Args) -> Result {
    // The look-up removes an expired key, so this ends. While they must stay, one will do in the end, as in Valkey.
    let mut tries = 0;
    while let Some(key) = ctx.db.table().random(ctx.random).map(|entry| entry.key().to_vec()) {
        tries += 1;
        if ctx.db.peek(&key).is_some() || ctx.db.keeps_expired() && tries > 100 {
            ctx.reply.bulk(&key);
            return Ok(());
        }
    }
    ctx.reply.null();
    Ok(())
}

fn dbsize(ctx: &mut Context, _: Args) -> Result {
    ctx.reply.count(ctx.db.table().len());
    Ok(())
}

/// SYNC and ASYNC make no difference: the memory is always freed in the background.
fn check_flush_mode(args: Args) -> Result {
    match args {
        [_] => Ok(()),
        [_, mode] if is(mode, "sync") || is(mode, "async") => Ok(()),
        _ => Err(Error::SYNTAX),
    }
}

fn flushdb(ctx: &mut Context, args: Args) -> Result {
    check_flush_mode(args)?;
    ctx.db.flush();
    ctx.reply.ok();
    Ok(())
}

fn flushall(ctx: &mut Context, args: Args) -> Result {
    check_flush_mode(args)?;
    ctx.db.flush_all();
    ctx.reply.ok();
    Ok(())
}

fn swapdb(ctx: &mut Context, args: Args) -> Result {
    for (arg, error) in [(args[1], "ERR invalid first DB index"), (args[2], "ERR invalid second DB index")] {
        integer_or(arg, i32::MIN.into()..=i32::MAX.into(), error)?;
    }
    let count = ctx.db.database_count();
    ctx.db.swap(database_index(args[1], count)?, database_index(args[2], count)?);
    ctx.reply.ok();
    Ok(())
}

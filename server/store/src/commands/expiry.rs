//! The expiry of keys: the EXPIRE and TTL families.

use perdure_formats::number::Digits;

use super::arguments::{ExpiryCondition, TimeForm};
use crate::UnixMs;
use crate::command::{Access, DataCommand as Command};
use crate::context::{Args, Context};
use crate::error::Result;
use crate::keyspace::{Database, Event, EventClass};
use crate::table::Entry;

pub const COMMANDS: &[Command] = &[
    Command::new("expire", -3, expire, "Makes a key expire in a number of seconds.")
        .writes()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("expireat", -3, expireat, "Makes a key expire at a Unix time in seconds.")
        .writes()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("expiretime", 2, expiretime, "Returns when a key expires, in Unix seconds.").reads().fast().key(),
    Command::new("persist", 2, persist, "Removes a key's expiry.").writes().fast().key().access(Access::UPDATES),
    Command::new("pexpire", -3, pexpire, "Makes a key expire in a number of milliseconds.")
        .writes()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("pexpireat", -3, pexpireat, "Makes a key expire at a Unix time in milliseconds.")
        .writes()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("pexpiretime", 2, pexpiretime, "Returns when a key expires, in Unix milliseconds.")
        .reads()
        .fast()
        .key(),
    Command::new("pttl", 2, pttl, "Returns the milliseconds that a key has left.").reads().fast().key(),
    Command::new("ttl", 2, ttl, "Returns the seconds that a key has left.").reads().fast().key(),
];

/// Gives an existing key a deadline, or deletes it if that has passed, and logs which.
pub(crate) fn expire_at(db: &mut Database, key: &[u8], deadline: UnixMs) {
    if db.is_past(deadline) {
        return db.expire_now(key);
    }
    db.set_expiry(key, Some(deadline));
    db.changed(key, Event::EXPIRE, 1);
    db.log_as(&[b"PEXPIREAT", key, &Digits::new(deadline)]);
}

/// Removes and logs a key's expiry, and returns whether it had one.
pub(crate) fn clear(db: &mut Database, key: &[u8]) -> bool {
    let has_expiry = db.peek(key).is_some_and(Entry::has_expiry);
    if has_expiry {
        db.set_expiry(key, None);
        db.changed(key, EventClass::Generic.event("persist"), 1);
        db.log_as(&[b"PERSIST", key]);
    }
    has_expiry
}

fn expire(ctx: &mut Context, args: Args) -> Result {
    change(ctx, args, TimeForm::Seconds, "expire")
}

fn pexpire(ctx: &mut Context, args: Args) -> Result {
    change(ctx, args, TimeForm::Ms, "pexpire")
}

fn expireat(ctx: &mut Context, args: Args) -> Result {
    change(ctx, args, TimeForm::UnixSeconds, "expireat")
}

fn pexpireat(ctx: &mut Context, args: Args) -> Result {
    change(ctx, args, TimeForm::UnixMs, "pexpireat")
}

fn change(ctx: &mut Context, args: Args, form: TimeForm, command: &str) -> Result {
    let condition = ExpiryCondition::parse(&args[3..])?;
    let deadline = form.deadline(args[2], i64::MIN, ctx.db.now(), command)?;
    let applies = ctx.db.peek(args[1]).is_some_and(|entry| condition.allows(entry.expiry(), deadline));
    if applies {
        expire_at(&mut ctx.db, args[1], deadline);
    }
    ctx.reply.integer(applies.into());
    Ok(())
}

fn persist(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.integer(clear(&mut ctx.db, args[1]).into());
    Ok(())
}

fn ttl(ctx: &mut Context, args: Args) -> Result {
    show(ctx, args[1], TimeForm::Seconds)
}

fn pttl(ctx: &mut Context, args: Args) -> Result {
    show(ctx, args[1], TimeForm::Ms)
}

fn expiretime(ctx: &mut Context, args: Args) -> Result {
    show(ctx, args[1], TimeForm::UnixSeconds)
}

fn pexpiretime(ctx: &mut Context, args: Args) -> Result {
    show(ctx, args[1], TimeForm::UnixMs)
}

fn show(ctx: &mut Context, key: &[u8], form: TimeForm) -> Result {
    let now = ctx.db.now();
    ctx.reply.integer(match ctx.db.inspect(key).map(Entry::expiry) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => form.show(deadline, now),
    });
    Ok(())
}

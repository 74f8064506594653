//! Strings as numbers: the INCR family.

use perdure_formats::number::Digits;

use super::current;
use crate::commands::arguments::integer;
use crate::commands::long_double::LongDouble;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::table::Entry;

pub fn incr(ctx: &mut Context, args: Args) -> Result {
    add(ctx, args[1], 1)
}

pub fn decr(ctx: &mut Context, args: Args) -> Result {
    add(ctx, args[1], -1)
}

pub fn incrby(ctx: &mut Context, args: Args) -> Result {
    add(ctx, args[1], integer(args[2])?)
}

pub fn decrby(ctx: &mut Context, args: Args) -> Result {
    add(ctx, args[1], integer(args[2])?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?)
}

#[inline]
fn add(ctx: &mut Context, key: &[u8], increment: i64) -> Result {
    // Nothing below can fail for a new key, so the zero is never left behind.
    let entry = ctx.db.entry_or_insert(key, || Entry::new(key, b"0", None));
    let value = integer(entry.string().ok_or(Error::WRONG_TYPE)?.head())?;
    let sum = value.checked_add(increment).ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
    entry.set_bytes(&Digits::new(sum));
    ctx.db.changed(key, EventClass::String.event("incrby"), 1);
    ctx.reply.integer(sum);
    Ok(())
}

pub fn incrbyfloat(ctx: &mut Context, args: Args) -> Result {
    let key = args[1];
    let number = |text| LongDouble::parse(text).ok_or(Error::NOT_FLOAT);
    let value = current(&mut ctx.db, key)?.map_or(Ok(LongDouble::ZERO), |string| number(string.head()))?;
    let sum = value.checked_add(number(args[2])?).ok_or(Error::fixed("ERR increment would produce NaN or Infinity"))?;
    let sum = sum.to_string().into_bytes();
    ctx.db.entry_or_insert(key, || Entry::new(key, &sum, None)).set_bytes(&sum);
    ctx.db.changed(key, EventClass::String.event("incrbyfloat"), 1);
    ctx.db.log_as(&[b"SET", key, &sum, b"KEEPTTL"]);
    ctx.reply.bulk(&sum);
    Ok(())
}

//! Strings: the table of their commands, and those that read or edit a value.

mod counter;
mod lcs;
mod set;

use std::ops::Range;

use perdure_formats::resp::ReplyBuffer;

use crate::command::{Access, DataCommand as Command, KeyAccess, KeySpec, Keys, Traits};
use crate::commands::arguments::integer;
use crate::commands::keys;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Database, EventClass};
use crate::table::Entry;
use crate::types::string::MEDIUM_MAX;
use crate::types::{StringMut, StringRef};

pub const COMMANDS: &[Command] = &[
    Command::new("append", 3, append, "Adds bytes to the end of a string.")
        .grows()
        .fast()
        .key()
        .access(Access::INSERTS),
    Command::new("decr", 2, counter::decr, "Subtracts one from an integer.").grows().fast().key(),
    Command::new("decrby", 3, counter::decrby, "Subtracts from an integer.").grows().fast().key(),
    Command::new("delifeq", 3, delifeq, "Deletes a string if it has the given value.")
        .writes()
        .fast()
        .key()
        .access(Access::REMOVES),
    Command::new("get", 2, get, "Returns a string.").reads().fast().key(),
    Command::new("getdel", 2, getdel, "Returns a string and deletes it.").writes().fast().key().access(Access::TAKES),
    Command::new("getex", -2, set::getex, "Returns a string and changes its expiry.").writes().fast().key(),
    Command::new("getrange", 4, getrange, "Returns a part of a string.").reads().key(),
    Command::new("getset", 3, set::getset, "Stores a string and returns the old one.").grows().fast().key(),
    Command::new("incr", 2, counter::incr, "Adds one to an integer.").grows().fast().key(),
    Command::new("incrby", 3, counter::incrby, "Adds to an integer.").grows().fast().key(),
    Command::new("incrbyfloat", 3, counter::incrbyfloat, "Adds to a decimal number.").grows().fast().key(),
    Command::new("lcs", -3, lcs::lcs, "Finds the longest subsequence that two strings share.").reads().keys(1, 2, 1),
    Command::new("mget", -2, mget, "Returns several strings.").reads().fast().keys(1, -1, 1),
    Command::new("mset", -3, set::mset, "Stores several strings at once.")
        .grows()
        .keys(1, -1, 2)
        .access(Access::OVERWRITES),
    Command::new("msetex", -4, set::msetex, "Stores several strings at once, with one expiry or condition.")
        .grows()
        .keys_by(Keys::Found(set::msetex_keys))
        .access(Access::OVERWRITES)
        .key_specs(&[KeySpec::counted(1, 2, Access::OVERWRITES)]),
    Command::new("msetnx", -3, set::msetnx, "Stores several strings if none of the keys exists.")
        .grows()
        .keys(1, -1, 2)
        .access(Access::CREATES),
    Command::new("psetex", 4, set::psetex, "Stores a string for a number of milliseconds.")
        .grows()
        .key()
        .access(Access::OVERWRITES),
    Command::new("set", -3, set::set, "Stores a string, optionally with an expiry or a condition.")
        .grows()
        .key()
        .access_by(KeyAccess::ByOptions(set_access))
        .traits(Traits::PLAIN_SET),
    Command::new("setex", 4, set::setex, "Stores a string for a number of seconds.")
        .grows()
        .key()
        .access(Access::OVERWRITES),
    Command::new("setnx", 3, set::setnx, "Stores a string if the key does not exist.")
        .grows()
        .fast()
        .key()
        .access(Access::CREATES),
    Command::new("setrange", 4, setrange, "Overwrites a part of a string, padding it with zeros.")
        .grows()
        .key()
        .access(Access::UPDATES),
    Command::new("strlen", 2, strlen, "Returns the length of a string.").reads().fast().key().access(Access::INSPECTS),
    Command::new("substr", 4, getrange, "The old name of GETRANGE.").reads().key(),
];

/// SET shows the old value only with GET.
fn set_access(args: Args) -> Access {
    if args.iter().skip(3).any(|option| option.eq_ignore_ascii_case(b"get")) {
        Access::EXCHANGES
    } else {
        Access::OVERWRITES
    }
}

/// The string that a write is about to replace or edit. The look-up counts as neither a hit nor a miss.
pub(super) fn current<'a>(db: &'a mut Database, key: &[u8]) -> Result<Option<StringRef<'a>>> {
    db.peek(key).map(|entry| entry.string().ok_or(Error::WRONG_TYPE)).transpose()
}

/// The string for editing, created or padded with zeros to at least `len` bytes. No string grows in any other way.
pub(super) fn padded<'a>(db: &'a mut Database, key: &[u8], len: usize) -> Result<StringMut<'a>> {
    if len > MEDIUM_MAX {
        let old = current(db, key)?.map_or(0, StringRef::len);
        db.room().check(len.saturating_sub(old))?;
    }
    db.entry_or_insert(key, || Entry::new(key, b"", None)).string_mut(len).ok_or(Error::WRONG_TYPE)
}

#[inline]
fn reply_whole(reply: &mut ReplyBuffer, string: Option<StringRef>) {
    match string {
        Some(string) => string.reply(0..string.len(), reply),
        None => reply.null(),
    }
}

/// The longest string that a command may make. A log may come from a server that had a higher limit.
pub(super) fn max_len(ctx: &Context) -> usize {
    if ctx.db.is_replay() { ctx.limits.string_bytes.max(u32::MAX as usize) } else { ctx.limits.string_bytes }
}

/// As `index_range`, except that an end before the first element means the first element.
pub(super) fn clamped_range(start: i64, end: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_start = |index: i64| if index < 0 { (index + len).max(0) } else { index };
    let (start, end) = (from_start(start), from_start(end).min(len - 1));
    if start > end { 0..0 } else { start as usize..end as usize + 1 }
}

fn get(ctx: &mut Context, args: Args) -> Result {
    reply_whole(ctx.reply, ctx.db.string(args[1])?);
    Ok(())
}

fn mget(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.array(args.len() - 1);
    for key in &args[1..] {
        reply_whole(ctx.reply, ctx.db.entry(key).and_then(Entry::string));
    }
    Ok(())
}

fn getdel(ctx: &mut Context, args: Args) -> Result {
    get(ctx, args)?;
    keys::delete(&mut ctx.db, args[1]);
    Ok(())
}

fn delifeq(ctx: &mut Context, args: Args) -> Result {
    let is_equal = current(&mut ctx.db, args[1])?.is_some_and(|string| string.equals(args[2]));
    if is_equal {
        keys::delete(&mut ctx.db, args[1]);
    }
    ctx.reply.integer(is_equal.into());
    Ok(())
}

fn strlen(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(ctx.db.string(args[1])?.map_or(0, StringRef::len));
    Ok(())
}

fn getrange(ctx: &mut Context, args: Args) -> Result {
    let (start, end) = (integer(args[2])?, integer(args[3])?);
    let value = ctx.db.string(args[1])?.unwrap_or_default();
    let range = if start < 0 && start > end { 0..0 } else { clamped_range(start, end, value.len()) };
    value.reply(range, ctx.reply);
    Ok(())
}

fn append(ctx: &mut Context, args: Args) -> Result {
    let len = current(&mut ctx.db, args[1])?.map_or(0, StringRef::len);
    overwrite(ctx, args[1], len, args[2], "append")
}

fn setrange(ctx: &mut Context, args: Args) -> Result {
    let offset = usize::try_from(integer(args[2])?).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let len = current(&mut ctx.db, args[1])?.map_or(0, StringRef::len);
    if args[3].is_empty() {
        ctx.reply.count(len);
        return Ok(());
    }
    overwrite(ctx, args[1], offset, args[3], "setrange")
}

fn overwrite(ctx: &mut Context, key: &[u8], offset: usize, bytes: &[u8], event: &'static str) -> Result {
    let end = offset + bytes.len();
    if end > max_len(ctx) {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let mut value = padded(&mut ctx.db, key, end)?;
    value.write(offset, bytes);
    ctx.reply.count(value.view().len());
    ctx.db.changed(key, EventClass::String.event(event), 1);
    Ok(())
}

//! SET and its relatives, and GETEX, which shares its options.

use perdure_formats::number::{Digits, parse_integer};

use super::{current, reply_whole};
use crate::UnixMs;
use crate::commands::arguments::{Options, TimeForm, integer_or, keyword};
use crate::commands::expiry;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Database, Event};
use crate::table::Entry;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition<'a> {
    Absent,
    Present,
    Equal(&'a [u8]),
}

/// What becomes of the key's expiry. `T` is a time, as it was given or as a deadline.
#[derive(Clone, Copy)]
enum Expiry<T> {
    Keep,
    Clear,
    At(T),
}

struct SetOptions<'a> {
    condition: Option<Condition<'a>>,
    expiry: Option<Expiry<UnixMs>>,
    wants_old: bool,
}

impl<'a> SetOptions<'a> {
    /// Reads the options of `command`: set, msetex or getex. An option may repeat, but not contradict another.
    fn parse(args: Args<'a>, command: &str, db: &Database) -> Result<Self> {
        let (mut condition, mut expiry, mut wants_old) = (None, None, false);
        let (is_set, is_getex) = (command == "set", command == "getex");
        let mut options = Options::new(args);
        while let Some(option) = options.next() {
            match (keyword(option).as_bytes(), condition, expiry) {
                (b"NX", None | Some(Condition::Absent), _) if !is_getex => condition = Some(Condition::Absent),
                (b"XX", None | Some(Condition::Present), _) if !is_getex => condition = Some(Condition::Present),
                (b"IFEQ", None, _) if is_set => condition = Some(Condition::Equal(options.value()?)),
                // Redis 8 has more conditions, and logs a SET only if its condition held.
                (b"IFNE" | b"IFDEQ" | b"IFDNE", ..) if is_set && db.is_replay() => _ = options.value()?,
                (b"GET", ..) if is_set => wants_old = true,
                (b"KEEPTTL", _, None | Some(Expiry::Keep)) if !is_getex => expiry = Some(Expiry::Keep),
                (b"PERSIST", _, None | Some(Expiry::Clear)) if is_getex => expiry = Some(Expiry::Clear),
                (name, ..) => {
                    let form = TimeForm::of_option(name).ok_or(Error::SYNTAX)?;
                    if expiry.is_some_and(|earlier| !matches!(earlier, Expiry::At((same, _)) if same == form)) {
                        return Err(Error::SYNTAX);
                    }
                    expiry = Some(Expiry::At((form, options.value()?)));
                }
            }
        }
        let expiry = match expiry {
            None => None,
            Some(Expiry::Keep) => Some(Expiry::Keep),
            Some(Expiry::Clear) => Some(Expiry::Clear),
            Some(Expiry::At((form, time))) => Some(Expiry::At(form.deadline(time, 1, db.now(), command)?)),
        };
        Ok(Self { condition, expiry, wants_old })
    }

    fn allows(&self, db: &mut Database, key: &[u8]) -> Result<bool> {
        Ok(match self.condition {
            None => true,
            Some(Condition::Absent) => db.peek(key).is_none(),
            Some(Condition::Present) => db.peek(key).is_some(),
            Some(Condition::Equal(expected)) => current(db, key)?.is_some_and(|string| string.equals(expected)),
        })
    }
}

/// Stores a string, and logs it as a SET with no condition and an absolute time.
fn store(db: &mut Database, key: &[u8], value: &[u8], expiry: Option<Expiry<UnixMs>>) {
    match expiry {
        None | Some(Expiry::Clear) => {
            store_plain(db, key, value);
            db.log_as(&[b"SET", key, value]);
        }
        Some(Expiry::Keep) => {
            let kept = db.peek(key).and_then(Entry::expiry);
            db.put_string(key, value, kept);
            db.changed(key, Event::SET, 1);
            db.log_as(&[b"SET", key, value, b"KEEPTTL"]);
        }
        Some(Expiry::At(deadline)) if db.is_past(deadline) => db.expire_now(key),
        Some(Expiry::At(deadline)) => {
            db.put_string(key, value, Some(deadline));
            db.changed(key, Event::SET, 1);
            db.changed(key, Event::EXPIRE, 0);
            db.log_as(&[b"SET", key, value, b"PXAT", &Digits::new(deadline)]);
        }
    }
}

/// Stores a string with no expiry, and leaves the logging to the request.
#[inline]
fn store_plain(db: &mut Database, key: &[u8], value: &[u8]) {
    db.put_string(key, value, None);
    db.changed(key, Event::SET, 1);
}

pub fn set(ctx: &mut Context, args: Args) -> Result {
    let &[_, key, value] = args else { return set_with_options(ctx, args) };
    store_plain(&mut ctx.db, key, value);
    ctx.reply.ok();
    Ok(())
}

fn set_with_options(ctx: &mut Context, args: Args) -> Result {
    let (key, value) = (args[1], args[2]);
    let options = SetOptions::parse(&args[3..], "set", &ctx.db)?;
    let is_allowed = options.allows(&mut ctx.db, key)?;
    if options.wants_old {
        reply_whole(ctx.reply, ctx.db.string(key)?);
    } else if is_allowed {
        ctx.reply.ok();
    } else {
        ctx.reply.null();
    }
    if is_allowed {
        store(&mut ctx.db, key, value, options.expiry);
    }
    Ok(())
}

pub fn setnx(ctx: &mut Context, args: Args) -> Result {
    msetnx(ctx, args)
}

pub fn setex(ctx: &mut Context, args: Args) -> Result {
    set_for(ctx, args, TimeForm::Seconds, "setex")
}

pub fn psetex(ctx: &mut Context, args: Args) -> Result {
    set_for(ctx, args, TimeForm::Ms, "psetex")
}

fn set_for(ctx: &mut Context, args: Args, form: TimeForm, command: &str) -> Result {
    let deadline = form.deadline(args[2], 1, ctx.db.now(), command)?;
    store(&mut ctx.db, args[1], args[3], Some(Expiry::At(deadline)));
    ctx.reply.ok();
    Ok(())
}

pub fn getset(ctx: &mut Context, args: Args) -> Result {
    reply_whole(ctx.reply, ctx.db.string(args[1])?);
    store(&mut ctx.db, args[1], args[2], None);
    Ok(())
}

pub fn getex(ctx: &mut Context, args: Args) -> Result {
    let key = args[1];
    let options = SetOptions::parse(&args[2..], "getex", &ctx.db)?;
    let value = ctx.db.string(key)?;
    reply_whole(ctx.reply, value);
    match options.expiry.filter(|_| value.is_some()) {
        Some(Expiry::At(deadline)) => expiry::expire_at(&mut ctx.db, key, deadline),
        Some(Expiry::Clear) => _ = expiry::clear(&mut ctx.db, key),
        Some(Expiry::Keep) | None => {}
    }
    Ok(())
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Result<&'a [[&'a [u8]; 2]]> {
    match args[1..].as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::arity(command)),
    }
}

pub fn mset(ctx: &mut Context, args: Args) -> Result {
    pairs(args, "mset")?.iter().for_each(|[key, value]| store_plain(&mut ctx.db, key, value));
    ctx.reply.ok();
    Ok(())
}

pub fn msetnx(ctx: &mut Context, args: Args) -> Result {
    let pairs = pairs(args, "msetnx")?;
    let are_absent = pairs.iter().all(|[key, _]| ctx.db.peek(key).is_none());
    if are_absent {
        pairs.iter().for_each(|[key, value]| store_plain(&mut ctx.db, key, value));
    }
    ctx.reply.integer(are_absent.into());
    Ok(())
}

pub fn msetex(ctx: &mut Context, args: Args) -> Result {
    let count = integer_or(args[1], 1..=i32::MAX.into(), "ERR invalid numkeys value or out of range")? as usize;
    let (pairs, options) = args[2..].split_at_checked(2 * count).ok_or(Error::SYNTAX)?;
    let (pairs, _) = pairs.as_chunks::<2>();
    let options = SetOptions::parse(options, "msetex", &ctx.db)?;
    let is_allowed = pairs.iter().all(|[key, _]| options.allows(&mut ctx.db, key) == Ok(true));
    if is_allowed {
        pairs.iter().for_each(|[key, value]| store(&mut ctx.db, key, value, options.expiry));
    }
    ctx.reply.integer(is_allowed.into());
    Ok(())
}

pub fn msetex_keys(args: Args) -> Vec<usize> {
    let count = args.get(1).and_then(|count| parse_integer(count)).unwrap_or(0).max(0);
    (2..args.len()).step_by(2).take(count as usize).collect()
}

//! The commands that take a FIELDS list, and nearly all deal with the expiry of fields.

use std::borrow::Cow;

use perdure_formats::number::Digits;

use super::write_value;
use crate::UnixMs;
use crate::commands::arguments::{ExpiryCondition, Options, TimeForm, integer, is, keyword};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::Wanted::{Names, Pairs};
use crate::keyspace::{Database, EventClass};
use crate::types::Hash;

const BAD_COUNT: Error = Error::fixed("ERR numfields should be greater than 0 and match the provided number of fields");
const NO_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;

/// Splits arguments into the options, and what follows FIELDS: a count, and `width` arguments for each.
fn split_at_fields<'a>(db: &Database, args: Args<'a>, width: usize) -> Result<(Cow<'a, [&'a [u8]]>, Args<'a>)> {
    let at = args[..args.len() - 1].iter().position(|arg| is(arg, "FIELDS")).ok_or(BAD_COUNT)?;
    let (options, fields) = (&args[..at], &args[at + 1..]);
    // Redis 8 also takes options after the fields, and logs them there.
    let len = || usize::try_from(integer(fields[0]).ok()?).ok()?.checked_mul(width)?.checked_add(1);
    Ok(match db.is_replay().then(len).flatten().and_then(|len| fields.split_at_checked(len)) {
        Some((fields, later @ [_, ..])) => ([options, later].concat().into(), fields),
        _ => (options.into(), fields),
    })
}

/// The arguments after a count, which must be `width` for each.
fn counted(args: Args<'_>, width: i64, mismatch: Error) -> Result<Args<'_>> {
    let (count, fields) = (integer(args[0])?, &args[1..]);
    (count > 0 && count.checked_mul(width) == Some(fields.len() as i64)).then_some(fields).ok_or(mismatch)
}

/// The fields of a command that has no options.
fn only_fields(args: Args<'_>, mismatch: Error) -> Result<Args<'_>> {
    if is(args[2], "FIELDS") { counted(&args[3..], 1, mismatch) } else { Err(Error::SYNTAX) }
}

/// What a command does to each of its fields.
#[derive(Clone, Copy)]
enum Change {
    Expire(UnixMs),
    Persist,
    /// With this event.
    Remove(&'static str),
}

impl Change {
    fn to_deadline(db: &Database, deadline: UnixMs) -> Self {
        if db.is_past(deadline) { Self::Remove("hexpired") } else { Self::Expire(deadline) }
    }

    /// Returns whether it did something.
    fn apply(self, hash: &mut Hash, name: &[u8]) -> bool {
        match (self, hash.field(name).map(|field| field.expiry)) {
            (_, None) | (Self::Persist, Some(None)) => return false,
            (Self::Expire(deadline), _) => hash.set_expiry(name, Some(deadline)),
            (Self::Persist, _) => hash.set_expiry(name, None),
            (Self::Remove(_), _) => _ = hash.remove(name),
        }
        true
    }

    /// Reports and logs that the change was applied to these fields.
    fn report(self, db: &mut Database, key: &[u8], names: Args) {
        let count = Digits::new(names.len() as i64);
        match self {
            _ if names.is_empty() => {}
            Self::Expire(deadline) => {
                db.record_field_expiry(key);
                db.changed(key, EventClass::Hash.event("hexpire"), names.len());
                db.log_as(&[&[b"HPEXPIREAT", key, &Digits::new(deadline), b"FIELDS", &count], names].concat());
            }
            Self::Persist => {
                db.changed(key, EventClass::Hash.event("hpersist"), names.len());
                db.log_as(&[&[b"HPERSIST", key, b"FIELDS", &count], names].concat());
            }
            Self::Remove(event) => {
                db.shrunk(key, EventClass::Hash.event(event), names.len());
                db.log_as(&[&[b"HDEL", key], names].concat());
            }
        }
    }
}

/// Logs that fields were set. Without an expiry that is a plain HSET, which any Redis replays.
pub(super) fn log_set(db: &mut Database, key: &[u8], pairs: Args, expiry: Option<UnixMs>) {
    let count = Digits::new(pairs.len() as i64 / 2);
    match expiry.map(Digits::new) {
        Some(time) => db.log_as(&[&[b"HSETEX", key, b"PXAT", &time, b"FIELDS", &count], pairs].concat()),
        None => db.log_as(&[&[b"HSET", key], pairs].concat()),
    }
}

/// Changes the fields whose expiry `allows` accepts. Replies for each with a code: `refused` if it does not.
fn change_expiries(
    ctx: &mut Context,
    key: &[u8],
    names: Args,
    change: Change,
    (allows, refused): (impl Fn(Option<UnixMs>) -> bool, i64),
) -> Result {
    let (mut hash, mut changed) = (ctx.db.hash_mut(key, Names(names))?, Vec::new());
    ctx.reply.array(names.len());
    for &name in names {
        let code = match hash.as_deref_mut().and_then(|hash| Some((hash.field(name)?.expiry, hash))) {
            None => NO_FIELD,
            Some((current, hash)) if allows(current) => {
                change.apply(hash, name);
                changed.push(name);
                if matches!(change, Change::Remove(_)) { 2 } else { 1 }
            }
            Some(_) => refused,
        };
        ctx.reply.integer(code);
    }
    change.report(&mut ctx.db, key, &changed);
    Ok(())
}

pub fn expire(ctx: &mut Context, args: Args, form: TimeForm, command: &str) -> Result {
    let (options, fields) = split_at_fields(&ctx.db, &args[3..], 1)?;
    let (condition, names) = (ExpiryCondition::parse(&options)?, counted(fields, 1, BAD_COUNT)?);
    let deadline = form.deadline(args[2], 0, ctx.db.now(), command)?;
    let change = Change::to_deadline(&ctx.db, deadline);
    change_expiries(ctx, args[1], names, change, (|current| condition.allows(current, deadline), 0))
}

pub fn hpersist(ctx: &mut Context, args: Args) -> Result {
    let names = only_fields(args, BAD_COUNT)?;
    change_expiries(ctx, args[1], names, Change::Persist, (|current: Option<_>| current.is_some(), NO_EXPIRY))
}

pub fn show(ctx: &mut Context, args: Args, form: TimeForm) -> Result {
    let (names, now) = (only_fields(args, Error::SYNTAX)?, ctx.db.now());
    let hash = ctx.db.hash(args[1], Names(names))?;
    ctx.reply.array(names.len());
    for name in names {
        let expiry = hash.field(name).map(|field| field.expiry);
        ctx.reply.integer(expiry.map_or(NO_FIELD, |expiry| expiry.map_or(NO_EXPIRY, |time| form.show(time, now))));
    }
    Ok(())
}

/// Replies with the value of each field, and then changes it.
fn get_and_change(ctx: &mut Context, key: &[u8], names: Args, change: Option<Change>) -> Result {
    let (mut hash, mut changed) = (ctx.db.hash_mut(key, Names(names))?, Vec::new());
    ctx.reply.array(names.len());
    for &name in names {
        write_value(ctx.reply, hash.as_deref().and_then(|hash| hash.get(name)));
        if change.zip(hash.as_deref_mut()).is_some_and(|(change, hash)| change.apply(hash, name)) {
            changed.push(name);
        }
    }
    if let Some(change) = change {
        change.report(&mut ctx.db, key, &changed);
    }
    Ok(())
}

pub fn hgetdel(ctx: &mut Context, args: Args) -> Result {
    get_and_change(ctx, args[1], only_fields(args, BAD_COUNT)?, Some(Change::Remove("hdel")))
}

/// The options of HGETEX and HSETEX. Each may be repeated, but not contradicted.
#[derive(Default)]
struct Settings<'a> {
    /// Some(None) for PERSIST or KEEPTTL.
    form: Option<Option<TimeForm>>,
    time: &'a [u8],
    must_key_exist: Option<bool>,
    must_fields_exist: Option<bool>,
}

impl<'a> Settings<'a> {
    fn parse(options: Args<'a>, is_hsetex: bool) -> Result<Self> {
        fn choose<T: PartialEq + Copy>(setting: &mut Option<T>, choice: T) -> Result {
            (*setting.get_or_insert(choice) == choice).then_some(()).ok_or(Error::SYNTAX)
        }
        let (mut settings, mut options) = (Self::default(), Options::new(options));
        while let Some(option) = options.next() {
            match (keyword(option).as_bytes(), is_hsetex) {
                (b"PERSIST", false) | (b"KEEPTTL", true) => choose(&mut settings.form, None)?,
                (name @ (b"NX" | b"XX"), true) => choose(&mut settings.must_key_exist, name == b"XX")?,
                (name @ (b"FNX" | b"FXX"), true) => choose(&mut settings.must_fields_exist, name == b"FXX")?,
                (name, _) => {
                    choose(&mut settings.form, Some(TimeForm::of_option(name).ok_or(Error::SYNTAX)?))?;
                    settings.time = options.value()?;
                }
            }
        }
        Ok(settings)
    }

    fn deadline(&self, now: UnixMs, command: &str) -> Result<Option<UnixMs>> {
        self.form.flatten().map(|form| form.deadline(self.time, 0, now, command)).transpose()
    }
}

pub fn hgetex(ctx: &mut Context, args: Args) -> Result {
    let (options, fields) = split_at_fields(&ctx.db, &args[2..], 1)?;
    let (settings, names) = (Settings::parse(&options, false)?, counted(fields, 1, BAD_COUNT)?);
    ctx.db.get::<Hash>(args[1])?;
    let change = match settings.deadline(ctx.db.now(), "hgetex")? {
        Some(deadline) => Some(Change::to_deadline(&ctx.db, deadline)),
        None => settings.form.map(|_| Change::Persist),
    };
    get_and_change(ctx, args[1], names, change)
}

pub fn hsetex(ctx: &mut Context, args: Args) -> Result {
    let (key, now, (options, fields)) = (args[1], ctx.db.now(), split_at_fields(&ctx.db, &args[2..], 2)?);
    let (settings, pairs) = (Settings::parse(&options, true)?, counted(fields, 2, BAD_COUNT)?);
    let hash = ctx.db.hash_mut(key, Pairs(pairs))?.map(|hash| &*hash);
    if settings.must_key_exist.is_some_and(|must_exist| must_exist != hash.is_some()) {
        ctx.reply.count(0);
        return Ok(());
    }
    let (deadline, names) = (settings.deadline(now, "hsetex")?, pairs.iter().copied().step_by(2));
    let exists = |name| hash.and_then(|hash| hash.get(name)).is_some();
    let is_allowed = settings.must_fields_exist.is_none_or(|must| names.clone().all(|name| exists(name) == must));
    ctx.reply.count(is_allowed.into());
    if !is_allowed {
        return Ok(());
    }
    if deadline.is_some_and(|deadline| ctx.db.is_past(deadline)) {
        let hash = ctx.db.get_mut::<Hash>(key)?;
        let removed: Vec<_> = hash.map(|hash| names.filter(|name| hash.remove(name)).collect()).unwrap_or_default();
        if !removed.is_empty() {
            ["hset", "hexpire"].into_iter().for_each(|event| ctx.db.changed(key, EventClass::Hash.event(event), 0));
        }
        Change::Remove("hexpired").report(&mut ctx.db, key, &removed);
        return Ok(());
    }
    set_with_expiry(ctx, key, pairs, deadline, settings.form == Some(None))
}

fn set_with_expiry(ctx: &mut Context, key: &[u8], pairs: Args, deadline: Option<UnixMs>, keep: bool) -> Result {
    let (hash, mut has_kept) = (ctx.db.get_or_create::<Hash>(key)?, false);
    for [name, value] in pairs.as_chunks().0 {
        let kept = if keep { hash.field(name).and_then(|field| field.expiry) } else { None };
        has_kept |= kept.is_some();
        hash.set(name, value, kept.or(deadline), ctx.limits);
    }
    ctx.db.changed(key, EventClass::Hash.event("hset"), pairs.len() / 2);
    if deadline.is_some() {
        ctx.db.record_field_expiry(key);
        ctx.db.changed(key, EventClass::Hash.event("hexpire"), 0);
    }
    if has_kept {
        ctx.db
            .log_as(&[&[b"HSETEX", key, b"KEEPTTL", b"FIELDS", &Digits::new(pairs.len() as i64 / 2)], pairs].concat());
    } else {
        log_set(&mut ctx.db, key, pairs, deadline);
    }
    Ok(())
}

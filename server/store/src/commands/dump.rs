//! DUMP and RESTORE: one value in the form that it has in an RDB file.

use perdure_formats::number::Digits;

use super::arguments::{Options, TimeForm, integer, keyword};
use super::keys;
use crate::command::{Access, DataCommand as Command, Flags};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{EventClass, Usage};
use crate::room::Room;
use crate::{load, save};

/// The newest payload that Redis 7.0 can replay.
const PORTABLE_VERSION: u16 = 10;

pub const COMMANDS: &[Command] = &[
    Command::new("dump", 2, dump, "Returns a key's value in serialised form.").reads().key(),
    Command::new("restore", -4, restore, "Creates a key from what DUMP returned.")
        .grows()
        .dangerous()
        .key()
        .access(Access::OVERWRITES),
    Command::new("restore-asking", -4, restore, "RESTORE, as the nodes of a cluster log it.")
        .grows()
        .dangerous()
        .key()
        .access(Access::OVERWRITES)
        .flag(Flags::ASKING),
];

fn dump(ctx: &mut Context, args: Args) -> Result {
    let entry = ctx.db.entry(args[1]);
    Room::limited().check(entry.map_or(0, save::dump_cost))?;
    ctx.reply.bulk_or_null(entry.map(|entry| save::dump(entry, true)).as_deref());
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    may_replace: bool,
    is_absolute: bool,
    idle_seconds: Option<i64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    fn parse(args: Args) -> Result<Self> {
        let (mut parsed, mut options) = (Self::default(), Options::new(args));
        while let Some(option) = options.next() {
            match keyword(option).as_bytes() {
                b"REPLACE" => parsed.may_replace = true,
                b"ABSTTL" => parsed.is_absolute = true,
                b"IDLETIME" if parsed.frequency.is_none() => match integer(options.value()?)? {
                    ..0 => return Err(Error::fixed("ERR Invalid IDLETIME value, must be >= 0")),
                    seconds => parsed.idle_seconds = Some(seconds),
                },
                b"FREQ" if parsed.idle_seconds.is_none() => match integer(options.value()?)? {
                    frequency @ 0..=255 => parsed.frequency = Some(frequency as u8),
                    _ => return Err(Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255")),
                },
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

/// The version stands before the checksum.
fn is_portable(payload: &[u8]) -> bool {
    payload.last_chunk::<10>().is_some_and(|&[low, high, ..]| u16::from_le_bytes([low, high]) <= PORTABLE_VERSION)
}

fn restore(ctx: &mut Context, args: Args) -> Result {
    let (key, payload, now) = (args[1], args[3], ctx.db.now());
    let options = RestoreOptions::parse(&args[4..])?;
    if !options.may_replace && ctx.db.peek(key).is_some() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let form = if options.is_absolute { TimeForm::UnixMs } else { TimeForm::Ms };
    let expiry = match integer(args[2])? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        _ => Some(form.deadline(args[2], 1, now, "restore")?),
    };
    let entry = load::restore(key, payload, expiry, ctx.limits, ctx.db.room())?;
    ctx.reply.ok();
    if expiry.is_some_and(|expiry| ctx.db.is_past(expiry)) {
        keys::delete(&mut ctx.db, key);
        return Ok(());
    }
    let recoded = (!is_portable(payload) && !ctx.db.is_replay()).then(|| save::dump(&entry, true));
    ctx.db.remove(key);
    ctx.db.put(entry);
    if let Some(entry) = ctx.db.peek(key) {
        let idle_ms = options.idle_seconds.unwrap_or(0).min(Usage::MAX_IDLE_SECONDS.into()) * 1000;
        Usage::new(now - idle_ms, options.frequency).store(entry);
    }
    ctx.db.changed(key, EventClass::Generic.event("restore"), 1);
    let (expiry, payload) = (Digits::new(expiry.unwrap_or(0)), recoded.as_deref().unwrap_or(payload));
    ctx.db.log_as(&[b"RESTORE", key, &expiry, payload, b"REPLACE", b"ABSTTL"]);
    Ok(())
}

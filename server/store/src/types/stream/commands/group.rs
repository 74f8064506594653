//! Managing consumer groups: XGROUP, and XACK.

use super::{bad_subcommand, id, no_group};
use crate::command::{Access, DataCommand as Command, Flags};
use crate::commands::arguments::{Options, integer, keyword};
use crate::commands::help;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Database, Event};
use crate::types::stream::{Group, Log, MIN_ID, Stream};

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM \
     option to create an empty stream automatically.",
);

pub const SUBCOMMANDS: &[Command] = &[
    Command::new("xgroup|create", -5, create, "Adds a group that reads from an id on.")
        .grows()
        .keys(2, 2, 1)
        .access(Access::INSERTS),
    Command::new("xgroup|createconsumer", 5, createconsumer, "Adds a consumer to a group.")
        .grows()
        .keys(2, 2, 1)
        .access(Access::INSERTS),
    Command::new("xgroup|delconsumer", 5, delconsumer, "Removes a consumer with its pending entries.")
        .writes()
        .keys(2, 2, 1)
        .access(Access::DELETES),
    Command::new("xgroup|destroy", 4, destroy, "Removes a group.").writes().keys(2, 2, 1).access(Access::DELETES),
    Command::new("xgroup|help", 2, help, "Lists the subcommands.").flag(Flags::LOADING.union(Flags::STALE)),
    Command::new("xgroup|setid", -5, setid, "Sets the id that a group has read up to.")
        .writes()
        .keys(2, 2, 1)
        .access(Access::UPDATES),
];

/// The options of CREATE and SETID: whether MKSTREAM was given, and ENTRIESREAD.
fn options(args: Args, is_create: bool) -> Result<(bool, Option<u64>)> {
    let (mut may_make_stream, mut entries_read) = (false, None);
    let mut options = Options::new(&args[5..]);
    while let Some(option) = options.next() {
        match keyword(option).as_bytes() {
            b"MKSTREAM" if is_create => may_make_stream = true,
            b"ENTRIESREAD" if !options.rest().is_empty() => match integer(options.value()?)? {
                ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                count => entries_read = count.try_into().ok(),
            },
            _ => return Err(bad_subcommand("XGROUP", args)),
        }
    }
    Ok((may_make_stream, entries_read))
}

fn named_group<'a>(db: &'a mut Database, args: Args) -> Result<(&'a Log, &'a mut Group)> {
    db.get_mut::<Stream>(args[2])?.ok_or(NO_STREAM)?.group_mut(args[3]).ok_or_else(|| no_group(args[2], args[3]))
}

fn create(ctx: &mut Context, args: Args) -> Result {
    let (key, name) = (args[2], args[3]);
    let (may_make_stream, entries_read) = options(args, true)?;
    let existing = ctx.db.get_mut::<Stream>(key)?.map(|stream| stream.log().state().last_id);
    let last_id = existing.or(may_make_stream.then_some(MIN_ID)).ok_or(NO_STREAM)?;
    if args.len() > 8 {
        return Err(bad_subcommand("XGROUP", args));
    }
    let id = if args[4] == b"$" { last_id } else { id::exact(args[4])? };
    let groups = ctx.db.get_or_create::<Stream>(key)?.groups_mut();
    if groups.contains_key(name) {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    let group = groups.entry(name.to_vec()).or_default();
    (group.last_delivered_id, group.entries_read) = (id, entries_read);
    if existing.is_none() {
        // A change to groups alone does not break a WATCH, but a new key does.
        ctx.db.changed(key, Event::NEW, 0);
    }
    ctx.db.changed(key, Event::of_groups("xgroup-create"), 1);
    ctx.reply.ok();
    Ok(())
}

fn setid(ctx: &mut Context, args: Args) -> Result {
    let (_, entries_read) = options(args, false)?;
    let (log, group) = named_group(&mut ctx.db, args)?;
    if args.len() > 7 {
        return Err(bad_subcommand("XGROUP", args));
    }
    group.last_delivered_id = if args[4] == b"$" { log.state().last_id } else { id::bound(args[4], 0)? };
    group.entries_read = entries_read;
    ctx.db.changed(args[2], Event::of_groups("xgroup-setid"), 1);
    ctx.reply.ok();
    Ok(())
}

fn destroy(ctx: &mut Context, args: Args) -> Result {
    let existed = ctx.db.get_mut::<Stream>(args[2])?.ok_or(NO_STREAM)?.groups_mut().remove(args[3]).is_some();
    if existed {
        ctx.db.changed(args[2], Event::of_groups("xgroup-destroy"), 1);
    }
    ctx.reply.integer(existed.into());
    Ok(())
}

fn createconsumer(ctx: &mut Context, args: Args) -> Result {
    let now = ctx.db.now();
    let (_, group) = named_group(&mut ctx.db, args)?;
    let is_new = !group.consumers().contains_key(args[4]);
    if is_new {
        group.meet(args[4], now);
        ctx.db.changed(args[2], Event::of_consumers("xgroup-createconsumer"), 1);
    }
    ctx.reply.integer(is_new.into());
    Ok(())
}

fn delconsumer(ctx: &mut Context, args: Args) -> Result {
    let pending = named_group(&mut ctx.db, args)?.1.remove_consumer(args[4]);
    if pending.is_some() {
        ctx.db.changed(args[2], Event::of_consumers("xgroup-delconsumer"), 1);
    }
    ctx.reply.count(pending.unwrap_or(0));
    Ok(())
}

fn help(ctx: &mut Context, _: Args) -> Result {
    help::reply(ctx.reply, "XGROUP", SUBCOMMANDS);
    Ok(())
}

pub fn xack(ctx: &mut Context, args: Args) -> Result {
    let mut acknowledged = 0;
    if let Some((_, group)) = ctx.db.get_mut::<Stream>(args[1])?.and_then(|stream| stream.group_mut(args[2])) {
        let ids = args[3..].iter().map(|arg| id::exact(arg)).collect::<Result<Vec<_>>>()?;
        acknowledged = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
    }
    if acknowledged > 0 {
        ctx.db.changed_quietly(acknowledged);
    }
    ctx.reply.count(acknowledged);
    Ok(())
}

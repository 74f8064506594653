//! Describing streams and their groups: XINFO and XPENDING.

use perdure_formats::resp::ReplyBuffer;

use super::{bad_subcommand, id, no_group, no_key_or_group, reply_each, reply_entries, reply_entry, reply_id};
use crate::UnixMs;
use crate::command::{DataCommand as Command, Flags};
use crate::commands::arguments::{integer, is};
use crate::commands::help;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::types::stream::{Group, Log, MAX_ID, MIN_ID, Pending, Stream};

/// How many entries of each list XINFO STREAM FULL shows, unless told.
const FULL_COUNT: usize = 10;

pub const SUBCOMMANDS: &[Command] = &[
    Command::new("xinfo|consumers", 4, consumers, "Lists the consumers of a group.").reads().keys(2, 2, 1),
    Command::new("xinfo|groups", 3, groups, "Lists the groups of a stream.").reads().keys(2, 2, 1),
    Command::new("xinfo|help", 2, help, "Lists the subcommands.").flag(Flags::LOADING.union(Flags::STALE)),
    Command::new("xinfo|stream", -3, stream, "Describes a stream, with FULL in every detail.").reads().keys(2, 2, 1),
];

/// Writes the name of a field, and lends the buffer for its value.
fn field<'a>(reply: &'a mut ReplyBuffer, name: &str) -> &'a mut ReplyBuffer {
    reply.bulk(name.as_bytes());
    reply
}

fn reply_known(reply: &mut ReplyBuffer, value: Option<i64>) {
    match value {
        Some(value) => reply.integer(value),
        None => reply.null(),
    }
}

fn since(time: UnixMs, now: UnixMs) -> i64 {
    now.saturating_sub(time).max(0)
}

fn help(ctx: &mut Context, _: Args) -> Result {
    help::reply(ctx.reply, "XINFO", SUBCOMMANDS);
    Ok(())
}

fn consumers(ctx: &mut Context, args: Args) -> Result {
    let now = ctx.db.now();
    let stream = ctx.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.groups().get(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply_each(ctx.reply, group.consumers().iter(), |reply, (name, consumer)| {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").count(consumer.pending().len());
        field(reply, "idle").integer(since(consumer.seen_time, now));
        field(reply, "inactive").integer(consumer.active_time.map_or(-1, |time| since(time, now)));
    });
    Ok(())
}

fn groups(ctx: &mut Context, args: Args) -> Result {
    let stream = ctx.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    reply_each(ctx.reply, stream.groups().iter(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        reply_progress(reply, group, stream.log());
    });
    Ok(())
}

/// Three fields.
fn reply_progress(reply: &mut ReplyBuffer, group: &Group, log: &Log) {
    reply_id(field(reply, "last-delivered-id"), group.last_delivered_id);
    reply_known(field(reply, "entries-read"), group.entries_read.map(|count| count as i64));
    reply_known(field(reply, "lag"), group.lag(log));
}

fn stream(ctx: &mut Context, args: Args) -> Result {
    let stream = ctx.db.get::<Stream>(args[2])?.ok_or(Error::NO_SUCH_KEY)?;
    let full_count = match args[3..] {
        [] => None,
        [full] if is(full, "full") => Some(FULL_COUNT),
        [full, name, count] if is(full, "full") && is(name, "count") => Some(match integer(count)? {
            ..0 => FULL_COUNT,
            0 => usize::MAX,
            count => count as usize,
        }),
        _ => return Err(bad_subcommand("XINFO", args)),
    };
    let (reply, log, state) = (&mut *ctx.reply, stream.log(), stream.log().state());
    reply.map(if full_count.is_some() { 9 } else { 10 });
    field(reply, "length").integer(state.length as i64);
    // There is no radix tree: these are the figures of a flat one.
    field(reply, "radix-tree-keys").count(log.node_count());
    field(reply, "radix-tree-nodes").count(log.node_count() + 1);
    reply_id(field(reply, "last-generated-id"), state.last_id);
    reply_id(field(reply, "max-deleted-entry-id"), state.max_deleted_id);
    field(reply, "entries-added").integer(state.entries_added as i64);
    reply_id(field(reply, "recorded-first-entry-id"), state.first_id);
    if let Some(count) = full_count {
        reply_entries(field(reply, "entries"), log.range(MIN_ID..=MAX_ID).take(count));
        field(reply, "groups").array(stream.groups().len());
        stream.groups().iter().for_each(|(name, group)| reply_full_group(reply, name, group, log, count));
        return Ok(());
    }
    field(reply, "groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", log.first()), ("last-entry", log.last())] {
        match entry {
            Some(entry) => reply_entry(field(reply, name), &entry),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

fn reply_full_group(reply: &mut ReplyBuffer, name: &[u8], group: &Group, log: &Log, count: usize) {
    reply.map(7);
    field(reply, "name").bulk(name);
    reply_progress(reply, group, log);
    field(reply, "pel-count").count(group.pending().len());
    reply_each(field(reply, "pending"), group.pending().iter().take(count), |reply, pending| {
        reply_pending(reply, pending, pending.delivery_time);
    });
    reply_each(field(reply, "consumers"), group.consumers().iter(), |reply, (name, consumer)| {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen_time);
        field(reply, "active-time").integer(consumer.active_time.unwrap_or(-1));
        field(reply, "pel-count").count(consumer.pending().len());
        reply_each(field(reply, "pending"), group.pending_of(name, MIN_ID).take(count), |reply, pending| {
            reply.array(3);
            reply_id(reply, pending.id);
            reply.integer(pending.delivery_time);
            reply.integer(pending.delivery_count as i64);
        });
    });
}

fn reply_pending(reply: &mut ReplyBuffer, pending: &Pending, time: i64) {
    reply.array(4);
    reply_id(reply, pending.id);
    reply.bulk(&pending.consumer);
    reply.integer(time);
    reply.integer(pending.delivery_count as i64);
}

pub fn xpending(ctx: &mut Context, args: Args) -> Result {
    let (key, name, now) = (args[1], args[2], ctx.db.now());
    let (min_idle, rest) = match &args[3..] {
        rest if !matches!(rest.len(), 0 | 3..=6) => return Err(Error::SYNTAX),
        [option, min_idle, rest @ ..] if is(option, "idle") => (integer(min_idle)?, rest),
        rest => (0, rest),
    };
    let listing = match rest {
        [] => None,
        [start, end, count, rest @ ..] => Some((integer(count)?.max(0), id::interval(start, end)?, rest.first())),
        _ => return Err(Error::SYNTAX),
    };
    let group = ctx.db.get::<Stream>(key)?.and_then(|stream| stream.groups().get(name));
    let group = group.ok_or_else(|| no_key_or_group(key, name))?;
    let Some((count, ids, consumer)) = listing else {
        reply_pending_summary(ctx.reply, group);
        return Ok(());
    };
    let entries: Box<dyn Iterator<Item = &Pending>> = match consumer {
        Some(consumer) => Box::new(group.pending_of(consumer, *ids.start())),
        None => Box::new(group.pending().iter_from(*ids.start())),
    };
    let entries = entries.take_while(|pending| pending.id <= *ids.end());
    let entries = entries.filter(|pending| since(pending.delivery_time, now) >= min_idle).take(count as usize);
    reply_each(ctx.reply, entries, |reply, pending| reply_pending(reply, pending, since(pending.delivery_time, now)));
    Ok(())
}

fn reply_pending_summary(reply: &mut ReplyBuffer, group: &Group) {
    reply.array(4);
    reply.count(group.pending().len());
    for pending in [group.pending().iter().next(), group.pending().iter().next_back()] {
        match pending {
            Some(pending) => reply_id(reply, pending.id),
            None => reply.null(),
        }
    }
    if group.pending().is_empty() {
        return reply.null_array();
    }
    let holders = group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty());
    reply_each(reply, holders, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk_integer(consumer.pending().len() as i64);
    });
}

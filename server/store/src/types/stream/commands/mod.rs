//! Streams: the table of their commands, and the reply that they all share.

mod claim;
mod group;
mod id;
mod info;
mod read;
mod write;

use std::ops::RangeInclusive;

use perdure_formats::resp::ReplyBuffer;

use crate::command::{Access, DataCommand as Command, Flags, KeySpec, Keys, Traits};
use crate::context::{Args, Context};
use crate::error::{Error, Result, quoted};
use crate::types::list::End;
use crate::types::stream::{IdText, Log, Stream, StreamEntry, StreamId};

pub const COMMANDS: &[Command] = &[
    Command::new("xack", -4, group::xack, "Marks a group's pending entries as done.")
        .writes()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("xadd", -5, write::xadd, "Adds an entry to a stream, optionally trimming it.")
        .grows()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("xautoclaim", -6, claim::xautoclaim, "Gives a consumer the next entries that have been idle.")
        .writes()
        .fast()
        .key()
        .access(Access::DELETES),
    Command::new("xclaim", -6, claim::xclaim, "Gives a consumer the named pending entries.")
        .writes()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("xdel", -3, write::xdel, "Deletes entries of a stream.").writes().fast().key().access(Access::DELETES),
    Command::parent("xgroup", group::SUBCOMMANDS, "Manages a stream's consumer groups."),
    Command::parent("xinfo", info::SUBCOMMANDS, "Describes a stream and its groups."),
    Command::new("xlen", 2, xlen, "Counts the entries of a stream.").reads().fast().key().access(Access::INSPECTS),
    Command::new("xpending", -3, info::xpending, "Lists the entries that a group has not acknowledged.").reads().key(),
    Command::new("xrange", -4, read::xrange, "Returns the entries between two ids.").reads().key(),
    Command::new("xread", -4, read::xread, "Returns the entries after an id, optionally waiting for some.")
        .reads()
        .flag(Flags::BLOCKING)
        .keys_by(Keys::Found(read::keys))
        .key_specs(&[KeySpec::after("STREAMS", 1, Access::READS).halfway_to_the_end()]),
    Command::new("xreadgroup", -7, read::xreadgroup, "Delivers entries to a consumer, optionally waiting for some.")
        .writes()
        .flag(Flags::BLOCKING)
        .keys_by(Keys::Found(read::keys))
        .access(Access::READS)
        .key_specs(&[KeySpec::after("STREAMS", 4, Access::READS).halfway_to_the_end()])
        .traits(Traits::READS_GROUP),
    Command::new("xrevrange", -4, read::xrevrange, "Returns the entries between two ids, newest first.").reads().key(),
    Command::new("xsetid", -3, write::xsetid, "Sets a stream's last id and counters.")
        .grows()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("xtrim", -4, write::xtrim, "Deletes the oldest entries of a stream.")
        .writes()
        .key()
        .access(Access::DELETES),
];

fn xlen(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.integer(ctx.db.get::<Stream>(args[1])?.map_or(0, |stream| stream.log().len()) as i64);
    Ok(())
}

fn reply_id(reply: &mut ReplyBuffer, id: StreamId) {
    reply.bulk(&IdText::new(id));
}

fn reply_entry(reply: &mut ReplyBuffer, entry: &StreamEntry) {
    reply.array(2);
    reply_id(reply, entry.id);
    let header = reply.deferred();
    let mut count = 0;
    for (field, value) in entry.fields() {
        reply.bulk(&field.bytes());
        reply.bulk(&value.bytes());
        count += 2;
    }
    reply.finish_array(header, count);
}

/// Writes an array whose length is not known beforehand.
fn reply_each<T>(reply: &mut ReplyBuffer, items: impl Iterator<Item = T>, mut write: impl FnMut(&mut ReplyBuffer, T)) {
    let header = reply.deferred();
    let count = items.map(|item| write(reply, item)).count();
    reply.finish_array(header, count);
}

fn reply_entries<'a>(reply: &mut ReplyBuffer, entries: impl Iterator<Item = StreamEntry<'a>>) {
    reply_each(reply, entries, |reply, entry| reply_entry(reply, &entry));
}

fn reply_range(reply: &mut ReplyBuffer, log: &Log, ids: RangeInclusive<StreamId>, most: usize, from: End) {
    let header = reply.deferred();
    let count = log.write(ids, most, from, reply, reply_entry);
    reply.finish_array(header, count);
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    Error::new(format!("NOGROUP No such key '{}' or consumer group '{}'", quoted(key), quoted(group)))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::new(format!("NOGROUP No such consumer group '{}' for key name '{}'", quoted(group), quoted(key)))
}

fn bad_subcommand(parent: &str, args: Args) -> Error {
    let name = quoted(args[1]);
    Error::new(format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try {parent} HELP."))
}

//! OBJECT: how a key is stored and when it was used.

use perdure_formats::number::parse_integer;
use perdure_formats::resp::ReplyBuffer;

use crate::command::{Access, DataCommand as Command, Flags};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::Usage;
use crate::table::{Entry, Value};

/// The longest string that Redis calls `embstr`.
const EMBEDDED_MAX: usize = 44;

pub const COMMANDS: &[Command] = &[Command::parent("object", SUBCOMMANDS, "Describes how a key is stored.")];

const SUBCOMMANDS: &[Command] = &[
    Command::new("object|encoding", 3, encoding, "Names the encoding of a key's value.")
        .reads()
        .keys(2, 2, 1)
        .access(Access::INSPECTS),
    Command::new("object|freq", 3, freq, "Returns the logarithm of how often a key is used.")
        .reads()
        .keys(2, 2, 1)
        .access(Access::INSPECTS),
    Command::new("object|help", 2, help, "Lists the subcommands.").flag(Flags::LOADING.union(Flags::STALE)),
    Command::new("object|idletime", 3, idletime, "Returns the seconds since a key was used.")
        .reads()
        .keys(2, 2, 1)
        .access(Access::INSPECTS),
    Command::new("object|refcount", 3, refcount, "Returns 1 for any key: none share a value.")
        .reads()
        .keys(2, 2, 1)
        .access(Access::INSPECTS),
];

fn describe(ctx: &mut Context, key: &[u8], write: impl FnOnce(&Entry, &mut ReplyBuffer)) -> Result {
    match ctx.db.peek(key) {
        Some(entry) => write(entry, ctx.reply),
        None => ctx.reply.null(),
    }
    Ok(())
}

fn encoding(ctx: &mut Context, args: Args) -> Result {
    describe(ctx, args[2], |entry, reply| {
        let name = match entry.value() {
            Value::String(string) if parse_integer(string.head()).is_some() => "int",
            Value::String(string) if string.len() <= EMBEDDED_MAX => "embstr",
            Value::String(_) => "raw",
            Value::Object(object) => object.encoding(),
        };
        reply.bulk(name.as_bytes());
    })
}

const ADJUSTING: &str =
    "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

fn freq(ctx: &mut Context, args: Args) -> Result {
    let (now, counting) = (ctx.db.now(), ctx.db.counting());
    match (ctx.db.peek(args[2]), counting) {
        (None, _) => ctx.reply.null(),
        (Some(entry), Some(counting)) => ctx.reply.integer(Usage::of(entry).frequency(now, counting).into()),
        (Some(_), None) => {
            let cause = "An LFU maxmemory policy is not selected, access frequency not tracked.";
            return Err(Error::new(format!("ERR {cause} {ADJUSTING}")));
        }
    }
    Ok(())
}

fn idletime(ctx: &mut Context, args: Args) -> Result {
    let now = ctx.db.now();
    if ctx.db.counting().is_some() && ctx.db.peek(args[2]).is_some() {
        return Err(Error::new(format!("ERR An LFU maxmemory policy is selected, idle time not tracked. {ADJUSTING}")));
    }
    describe(ctx, args[2], |entry, reply| reply.integer(Usage::of(entry).idle_seconds(now).into()))
}

fn refcount(ctx: &mut Context, args: Args) -> Result {
    describe(ctx, args[2], |_, reply| reply.integer(1))
}

fn help(ctx: &mut Context, _: Args) -> Result {
    super::help::reply(ctx.reply, "OBJECT", SUBCOMMANDS);
    Ok(())
}

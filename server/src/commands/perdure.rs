//! PERDURE: what a sidecar asks of its server. All that it is granted expires.

use std::time::Duration;

use perdure_formats::aof::LogOffset;
use perdure_formats::resp::ReplyBuffer;
use perdure_store::command::{Flags, Traits};
use perdure_store::commands::arguments::{Options, integer_in, is};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};

use super::replication::{address, name};
use super::{ADMIN, ANY_TIME, ServerCommand as Command, help_row, ok};
use crate::engine::{Client, Engine, Quorum};
use perdure_persistence::{Purpose, Written, is_export_name};

const ALONE: Flags = ADMIN.union(Flags::NO_MULTI).union(Flags::STALE);
const MAX_MEMBERS: i64 = 64;

pub const COMMANDS: &[Command] = &[Command::parent("perdure", PERDURE, "Perdure's own commands.")];

const PERDURE: &[Command] = &[
    Command::new("perdure|snapshot", 3, snapshot, "Writes an RDB file export-NAME.rdb, and gives its log position.")
        .flag(ALONE),
    Command::new("perdure|pin", 5, pin, "Keeps the log's files from an offset on for a time, and lists them.")
        .flag(ALONE),
    Command::new("perdure|hold", 3, hold, "Holds automatic rewrites back for a time.").flag(ALONE).flag(ANY_TIME),
    Command::new("perdure|role", 2, role, "Describes the server's role, log and replicas.")
        .flag(ADMIN)
        .flag(ANY_TIME)
        .traits(Traits::WHILE_DRAINING)
        .traits(Traits::NEVER_WAITS_FOR_LOAD),
    Command::new("perdure|fence", 2, fence, "Stops acknowledging writes, to clients and to a primary.").flag(ALONE),
    Command::new("perdure|lead", -5, lead, "Accepts writes in a term, until a time.").flag(ALONE),
    Command::new("perdure|follow", 5, follow, "Follows the leader of a term.").flag(ALONE),
    help_row("perdure|help"),
];

fn unsigned(arg: &[u8]) -> Result<u64> {
    integer_in(arg, 0..=i64::MAX).map(i64::unsigned_abs)
}

fn field(reply: &mut ReplyBuffer, name: &str, value: impl ToString) {
    reply.bulk(name.as_bytes());
    reply.bulk(value.to_string().as_bytes());
}

fn numbers(reply: &mut ReplyBuffer, fields: &[(&str, i64)]) {
    for (name, value) in fields {
        reply.bulk(name.as_bytes());
        reply.integer(*value);
    }
}

fn snapshot(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let name = std::str::from_utf8(args[2]).ok().filter(|name| is_export_name(name));
    let name = name.filter(|&name| name != engine.config().persistence.rdb_name).ok_or(Error::fixed(
        "ERR the name must be export-NAME.rdb, where NAME has up to 128 letters, digits, dashes and underscores",
    ))?;
    let ticket = engine.persist().0.request_attended(Purpose::Export(name.to_owned()));
    engine.start_snapshot();
    engine.wait_for_task(client, ticket, |reply, result| match result {
        Ok(written) => describe(reply, written),
        Err(cause) => reply.error(&format!("ERR {cause}")),
    });
    Ok(())
}

fn describe(reply: &mut ReplyBuffer, written: &Written) {
    let Written { place, time_ms, keys, bytes } = written;
    reply.map(7);
    field(reply, "history", place.history());
    numbers(reply, &[("offset", place.offset.0 as i64), ("time-ms", *time_ms), ("keys", *keys as i64)]);
    numbers(reply, &[("bytes", *bytes as i64), ("db", place.db.map_or(-1, |db| db as i64))]);
    field(reply, "lineage", &place.lineage);
}

fn pin(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let (name, offset, time) =
        (name(args[2])?, LogOffset(unsigned(args[3])?), Duration::from_millis(unsigned(args[4])?));
    let (persistence, turn) = engine.persist();
    if !persistence.pin(name.as_bytes(), offset, turn.now.monotonic + time, &turn) {
        return Err(Error::fixed("ERR the log has too many pins"));
    }
    let (parts, end) = (engine.persistence().parts(), engine.acknowledged());
    let start = parts.first().ok_or(Error::fixed("ERR the log is off, or is still being written anew"))?.offset;
    let is_current = engine.accepts_writes() && end == engine.persistence().end(engine.keyspace());
    // Another batch may yet be sealed in this millisecond.
    let through_ms = if is_current { engine.now().unix_ms() - 1 } else { 0 };
    let reply = client.reply();
    reply.map(5);
    numbers(reply, &[("start", start.0 as i64), ("end", end.0 as i64), ("through-ms", through_ms)]);
    field(reply, "lineage", engine.persistence().lineage());
    reply.bulk(b"files");
    reply.array(parts.len());
    for part in parts {
        reply.map(2);
        field(reply, "path", format_args!("{}/{}", engine.config().persistence.aof_dir_name, part.name));
        numbers(reply, &[("offset", part.offset.0 as i64)]);
    }
    Ok(())
}

fn hold(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let until = engine.now().monotonic + Duration::from_millis(unsigned(args[2])?);
    engine.persist().0.hold_rewrites(until);
    ok(client)
}

fn role(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    engine.write_role_in_full(client.reply());
    Ok(())
}

fn fence(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    engine.fence();
    ok(client)
}

fn lead(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let (term, until) = (unsigned(args[3])?, Duration::from_millis(unsigned(args[4])?));
    let (mut options, mut quorums) = (Options::new(&args[5..]), Vec::new());
    while let Ok(option) = options.value() {
        if !is(option, "quorum") {
            return Err(Error::SYNTAX);
        }
        let (count, size) = (options.value()?, integer_in(options.value()?, 1..=MAX_MEMBERS)?);
        let members = (0..size).map(|_| name(options.value()?)).collect::<Result<Vec<_>>>()?;
        if (0..members.len()).any(|index| members[index].is_empty() || members[..index].contains(&members[index])) {
            return Err(Error::fixed("ERR the members of a quorum must have distinct names"));
        }
        quorums.push(Quorum { count: integer_in(count, 1..=size)? as usize, members });
    }
    engine.lead(args[2], term, until, quorums).and_then(|()| ok(client))
}

fn follow(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    engine.follow_leader(address(args[2], args[3])?, unsigned(args[4])?);
    ok(client)
}

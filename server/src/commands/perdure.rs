//! PERDURE: what a sidecar asks of its server. All that it is granted expires.

use std::time::Duration;

use perdure_control::Field;
use perdure_control::reply::{PinReport, PinnedFile, SnapshotReport};
use perdure_control::request::{Lead, Quorum};
use perdure_formats::aof::{Lineage, LogOffset};
use perdure_store::command::{Flags, Traits};
use perdure_store::commands::arguments::{Options, integer_in, is};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::replication::{address, name};
use super::{ADMIN, ANY_TIME, ServerCommand as Command, help_row, ok};
use crate::clients::Client;
use crate::server::Server;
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

fn snapshot(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let name = std::str::from_utf8(args[2]).ok().filter(|name| is_export_name(name));
    let name = name.filter(|&name| name != server.config().persistence.rdb_name).ok_or(Error::fixed(
        "ERR the name must be export-NAME.rdb, where NAME has up to 128 letters, digits, dashes and underscores",
    ))?;
    let ticket = server.persist().0.request_attended(Purpose::Export(name.to_owned()));
    server.start_snapshot();
    server.wait_for_task(client, ticket, |reply, result| match result {
        Ok(written) => describe(written).write(reply),
        Err(cause) => reply.error(&format!("ERR {cause}")),
    });
    Ok(())
}

fn describe(Written { position, time_ms, keys, bytes }: &Written) -> SnapshotReport {
    SnapshotReport {
        history: position.history(),
        offset: position.offset,
        time: Duration::from_millis(time_ms.unsigned_abs()),
        keys: *keys as u64,
        bytes: *bytes,
        db: position.db.map(|db| db as u64),
        lineage: Lineage::clone(&position.lineage),
    }
}

fn pin(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let (name, offset, time) =
        (name(args[2])?, LogOffset(unsigned(args[3])?), Duration::from_millis(unsigned(args[4])?));
    let (persistence, context) = server.persist();
    if !persistence.pin(name.as_bytes(), offset, context.now.monotonic + time, &context) {
        return Err(Error::fixed("ERR the log has too many pins"));
    }
    let (parts, end) = (server.persistence().parts(), server.shard().acknowledged());
    let start = parts.first().ok_or(Error::fixed("ERR the log is off, or is still being written anew"))?.offset;
    let is_current = server.shard().replication().accepts_writes(server.now().monotonic) && end == server.shard().end();
    // Another batch may yet be sealed in this millisecond.
    let through = if is_current { server.now().wall.saturating_sub(Duration::from_millis(1)) } else { Duration::ZERO };
    let dir = &server.config().persistence.aof_dir_name;
    let files =
        parts.iter().map(|part| PinnedFile { path: format!("{dir}/{}", part.name), offset: part.offset }).collect();
    PinReport { start, end, through, lineage: server.persistence().lineage().clone(), files }.write(client.reply());
    Ok(())
}

fn hold(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let until = server.now().monotonic + Duration::from_millis(unsigned(args[2])?);
    server.persist().0.hold_rewrites(until);
    ok(client)
}

fn role(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.shard().replication_report(server.clock()).in_full().write(client.reply());
    Ok(())
}

fn fence(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.decide(|replication, log, _| replication.fence(log));
    ok(client)
}

fn lead(server: &mut Server, client: &mut Client, args: Args) -> Result {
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
    let (order, clock) = (Lead { epoch: quoted(args[2]).into(), term, until, quorums }, server.clock());
    server.decide(|replication, log, _| replication.lead(order, log, clock))?;
    ok(client)
}

fn follow(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let (address, term) = (address(args[2], args[3])?, unsigned(args[4])?);
    server.decide(|replication, log, _| replication.follow_leader(address, term, log));
    ok(client)
}

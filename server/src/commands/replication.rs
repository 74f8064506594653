//! The commands of Redis's replication.

use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_replication::{Address, Applicant, Credentials, Failover, SyncRequest, word};
use perdure_store::command::{Categories, Flags, Replay};
use perdure_store::commands::arguments::{Options, integer, integer_in, integer_or, is, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::{ADMIN, ALWAYS, ServerCommand as Command, ok};
use crate::clients::Client;
use crate::server::Server;

const MANAGED: Error = Error::fixed("ERR This server's role is managed for it (replication-managed).");

pub const COMMANDS: &[Command] = &[
    Command::new("role", 1, role, "Gives the server's part in replication.")
        .flag(ALWAYS)
        .fast()
        .dangerous()
        .categories(Categories::ADMIN),
    Command::new("replicaof", 3, replicaof, "Follows a primary, or with NO ONE becomes one.")
        .flag(ADMIN)
        .flag(Flags::STALE),
    Command::new("slaveof", 3, replicaof, "The old name of REPLICAOF.").flag(ADMIN).flag(Flags::STALE),
    Command::new("sync", 1, sync, "Asks for a snapshot and the stream after it.").flag(ADMIN).flag(Flags::NO_MULTI),
    Command::new("psync", -3, psync, "Asks for the stream from an offset on.").flag(ADMIN).flag(Flags::NO_MULTI),
    Command::new("replconf", -1, replconf, "Describes a replica to its primary.")
        .flag(ADMIN)
        .flag(ALWAYS)
        .replay(Replay::Nothing),
    Command::new("failover", -1, failover, "Changes places with a replica, losing no write.")
        .flag(ADMIN)
        .flag(Flags::STALE),
];

fn role(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.shard().replication_report(server.now().monotonic).write_role(client.reply());
    Ok(())
}

fn check_unmanaged(server: &Server) -> Result {
    if server.config().replication.is_managed { Err(MANAGED) } else { Ok(()) }
}

pub fn address(host: &[u8], port: &[u8]) -> Result<Address> {
    Address::parse(host, port).map_err(|problem| Error::new(format!("ERR {problem}")))
}

pub fn name(bytes: &[u8]) -> Result<String> {
    word(bytes).ok_or(Error::fixed("ERR a name is up to 512 ASCII characters, without spaces, commas or quotes"))
}

/// Inside a transaction, that waits for its end.
fn settle_role(server: &mut Server) {
    if !server.is_nested() {
        let now = server.now();
        server.shard_mut().settle_role(now);
    }
}

fn attach(server: &mut Server, client: &mut Client, request: SyncRequest) -> Result {
    let conf = client.session.replconf.take().map(|conf| *conf).unwrap_or_default();
    let (conn, ip, now) = (client.conn(), client.peer().ip().to_owned(), server.now());
    server.shard_mut().attach_replica(Applicant { conn, ip: &ip, conf, request, output: client.reply() }, now)?;
    client.become_replica();
    Ok(())
}

fn replicaof(server: &mut Server, client: &mut Client, args: Args) -> Result {
    check_unmanaged(server)?;
    if server.shard().replication().is_failing_over() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    let primary = if is(args[1], "no") && is(args[2], "one") { None } else { Some(address(args[1], args[2])?) };
    let is_known = primary.is_some() && primary == server.config().replication.primary;
    server.decide(|replication, _, _| replication.set_primary(primary));
    settle_role(server);
    client.reply().simple(if is_known { "OK Already connected to specified master" } else { "OK" });
    Ok(())
}

fn sync(server: &mut Server, client: &mut Client, _: Args) -> Result {
    attach(server, client, SyncRequest::Copy)
}

fn psync(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let history = String::from_utf8_lossy(args[1]).parse::<HistoryId>().ok();
    // It names the first byte that it wants, counting from 1.
    let offset = u64::try_from(integer(args[2])?.saturating_sub(1)).ok().map(LogOffset);
    if args.get(3).is_some_and(|option| is(option, "failover")) {
        check_unmanaged(server)?;
        server.decide(|replication, log, _| replication.take_over(history, log))?;
    }
    attach(server, client, SyncRequest::Resume(history.zip(offset)))
}

fn replconf(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let (pairs, []) = args[1..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    let conf = client.session.replconf.get_or_insert_default();
    for [option, value] in pairs {
        match (keyword(option).as_bytes(), &mut conf.credentials) {
            (b"LISTENING-PORT", _) => conf.port = integer_in(value, 0..=65535)? as u16,
            (b"IP-ADDRESS", _) => conf.ip = Some(name(value)?),
            (b"CAPA", _) => conf.knows_psync2 |= is(value, "psync2"),
            (b"RDB-ONLY", _) => conf.wants_snapshot_only = integer_in(value, 0..=1)? == 1,
            (b"VERSION", _) => {}
            // These are for a link, and never answered.
            (b"ACK" | b"GETACK", _) => return Ok(()),
            (b"PERDURE", credentials) if *value == b"1" => *credentials = Some(Credentials::default()),
            (b"MEMBER", Some(credentials)) => credentials.member = name(value)?,
            (b"GROUP", Some(credentials)) => credentials.group = name(value)?,
            (b"TERM", Some(credentials)) => credentials.term = integer_in(value, 0..=i64::MAX)?.unsigned_abs(),
            _ => return Err(Error::new(format!("ERR Unrecognized REPLCONF option: {}", quoted(option)))),
        }
    }
    ok(client)
}

fn failover(server: &mut Server, client: &mut Client, args: Args) -> Result {
    check_unmanaged(server)?;
    if matches!(args[1..], [option] if is(option, "abort")) {
        server.decide(|replication, _, _| replication.abort_failover())?;
        settle_role(server);
        return ok(client);
    }
    let (mut options, mut order) =
        (Options::new(&args[1..]), Failover { target: None, deadline: None, is_forced: false });
    while let Ok(option) = options.value() {
        match keyword(option).as_bytes() {
            b"TO" if order.target.is_none() => order.target = Some(address(options.value()?, options.value()?)?),
            b"FORCE" if !order.is_forced => order.is_forced = true,
            b"TIMEOUT" if order.deadline.is_none() => {
                let millis = integer_or(options.value()?, 1..=i64::MAX, "ERR FAILOVER timeout must be greater than 0")?;
                order.deadline = Some(server.now().monotonic + std::time::Duration::from_millis(millis.unsigned_abs()));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    server.decide(|replication, _, _| replication.begin_failover(order))?;
    ok(client)
}

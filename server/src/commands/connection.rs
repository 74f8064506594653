//! Commands that open, check and close a connection.

use perdure_formats::number::parse_integer;
use perdure_formats::resp::Protocol;
use perdure_store::command::{Flags, Reach, Replay, Traits};
use perdure_store::commands::arguments::{Options, database_index, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::{ALWAYS, ANY_TIME, ServerCommand as Command, client, follows, ok};
use crate::clients::{Client, ConnState};
use crate::server::Server;

const ENTRY: Flags = ALWAYS.union(Flags::NO_AUTH).union(Flags::FAST).union(Flags::ALLOW_BUSY);

pub const COMMANDS: &[Command] = &[
    Command::new("auth", -2, auth, "Authenticates the connection.")
        .flag(ENTRY)
        .traits(Traits::WHILE_DRAINING)
        .secrets(|_, index| index > 0),
    Command::new("hello", -1, hello, "Chooses the protocol, and can authenticate and name the connection.")
        .flag(ENTRY)
        .secrets(|args, index| follows(args, index, "auth", 2)),
    Command::new("quit", -1, quit, "Closes the connection after the replies so far.")
        .flag(ENTRY)
        .traits(Traits::NEVER_QUEUED)
        .traits(Traits::WHILE_SUBSCRIBED),
    Command::new("reset", 1, reset, "Makes the connection as a new one.")
        .flag(ENTRY)
        .traits(Traits::NEVER_QUEUED)
        .traits(Traits::WHILE_SUBSCRIBED),
    Command::new("ping", -1, ping, "Answers PONG, or with its argument.")
        .fast()
        .traits(Traits::WHILE_SUBSCRIBED)
        .replay(Replay::Ping),
    Command::new("echo", 2, echo, "Answers with its argument.").fast().flag(ANY_TIME).replay(Replay::Echo),
    Command::new(
        "readonly",
        1,
        |_, client, _| read_mode(client, true),
        "Marks the connection as one that reads from replicas.",
    )
    .fast()
    .flag(ANY_TIME),
    Command::new("readwrite", 1, |_, client, _| read_mode(client, false), "Undoes READONLY.").fast().flag(ANY_TIME),
    Command::new("select", 2, select, "Chooses the connection's database.")
        .fast()
        .flag(ANY_TIME)
        .flag(Flags::ALLOW_BUSY)
        .reach(Reach::Databases { from: 1, count: 1 })
        .replay(Replay::Select),
];

fn auth(server: &mut Server, client: &mut Client, args: Args) -> Result {
    match args[1..] {
        [_] if !server.access().acl().default_user_has_password() => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. Are you sure your \
             configuration is correct?",
        )),
        [password] => server.authenticate(client, args[0], b"default", password),
        [user, password] => server.authenticate(client, args[0], user, password),
        _ => Err(Error::SYNTAX),
    }?;
    ok(client)
}

fn hello(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let protocol = match args.get(1).map(|version| parse_integer(version)) {
        None => client.reply().protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut options, mut credentials, mut name) = (Options::new(args.get(2..).unwrap_or_default()), None, None);
    while let Ok(option) = options.value() {
        match (keyword(option).as_bytes(), options.rest().len()) {
            (b"AUTH", 2..) => credentials = Some(options.values()?),
            (b"SETNAME", 1..) => name = Some(client::name_from(options.value()?)?),
            _ => return Err(Error::new(format!("ERR Syntax error in HELLO option '{}'", quoted(option)))),
        }
    }
    if let Some([user, password]) = credentials {
        server.authenticate(client, args[0], user, password)?;
    }
    if server.access().needs_password(client) {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        client.session.name = name;
    }
    let (id, reply) = (client.id(), client.reply());
    reply.set_protocol(protocol);
    reply.map(7);
    [&b"server"[..], b"redis", b"version", perdure_formats::REDIS_VERSION.as_bytes(), b"proto"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.bulk(b"id");
    reply.integer(id as i64);
    let role = if server.shard().replication().is_shown_as_primary() { "master" } else { "replica" };
    ["mode", "standalone", "role", role, "modules"].iter().for_each(|text| reply.bulk(text.as_bytes()));
    reply.array(0);
    Ok(())
}

fn quit(_: &mut Server, client: &mut Client, _: Args) -> Result {
    client.close(ConnState::Closing);
    ok(client)
}

fn reset(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.reset_client(client);
    client.session.reset(server.access().acl().is_open());
    client.reply().set_protocol(Protocol::Resp2);
    client.reply().simple("RESET");
    Ok(())
}

/// Unlike Redis's, it answers while writes are refused: a probe must not get a server killed whose memory holds the
/// only copy of some writes.
fn ping(_: &mut Server, client: &mut Client, args: Args) -> Result {
    match args[1..] {
        [] | [_] if client.is_only_listening() => {
            client.reply().array(2);
            client.reply().bulk(b"pong");
            client.reply().bulk(args.get(1).copied().unwrap_or_default());
        }
        [] => client.reply().simple("PONG"),
        [message] => client.reply().bulk(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Server, client: &mut Client, args: Args) -> Result {
    client.reply().bulk(args[1]);
    Ok(())
}

fn read_mode(client: &mut Client, is_read_only: bool) -> Result {
    client.session.is_read_only = is_read_only;
    ok(client)
}

fn select(server: &mut Server, client: &mut Client, args: Args) -> Result {
    client.session.db = database_index(args[1], server.keyspace().database_count())?;
    ok(client)
}

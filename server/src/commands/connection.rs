//! Commands that open, check and close a connection.

use perdure_formats::number::parse_integer;
use perdure_formats::resp::Protocol;
use perdure_store::command::Flags;
use perdure_store::commands::arguments::{Options, database_index, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{ALWAYS, ServerCommand as Command, client, ok};
use crate::engine::{Client, Engine, Life, Replies};

const ENTRY: Flags = ALWAYS.union(Flags::NO_AUTH).union(Flags::FAST);

pub const COMMANDS: &[Command] = &[
    Command::new("auth", -2, auth, "Authenticates the connection.").flag(ENTRY),
    Command::new("hello", -1, hello, "Chooses the protocol, and can authenticate and name the connection.").flag(ENTRY),
    Command::new("quit", -1, quit, "Closes the connection after the replies so far.").flag(ENTRY),
    Command::new("reset", 1, reset, "Makes the connection as a new one.").flag(ENTRY),
    Command::new("ping", -1, ping, "Answers PONG, or with its argument.").fast(),
    Command::new("echo", 2, echo, "Answers with its argument.").fast().flag(Flags::LOADING),
    Command::new("select", 2, select, "Chooses the connection's database.").fast().flag(Flags::LOADING),
];

fn authenticate(engine: &Engine, client: &mut Client, user: &[u8], password: &[u8]) -> Result {
    let wanted = &engine.config().security.password;
    // Comparing digests hides the password's length as well as its content.
    let is_right = wanted.is_empty() || bool::from(Sha256::digest(password).ct_eq(&Sha256::digest(wanted)));
    if user != b"default" || !is_right {
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    }
    client.is_authenticated = true;
    Ok(())
}

fn auth(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    match args[1..] {
        [_] if engine.config().security.password.is_empty() => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. Are you sure your \
             configuration is correct?",
        )),
        [password] => authenticate(engine, client, b"default", password),
        [user, password] => authenticate(engine, client, user, password),
        _ => Err(Error::SYNTAX),
    }?;
    ok(client)
}

fn hello(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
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
        authenticate(engine, client, user, password)?;
    }
    if engine.needs_password(client) {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    name.into_iter().for_each(|name| client.labels.name = name);
    let (id, reply) = (client.id, client.reply());
    reply.set_protocol(protocol);
    reply.map(7);
    [&b"server"[..], b"redis", b"version", crate::REDIS_VERSION.as_bytes(), b"proto"]
        .iter()
        .for_each(|text| reply.bulk(text));
    reply.integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.bulk(b"id");
    reply.integer(id as i64);
    [&b"mode"[..], b"standalone", b"role", b"master", b"modules"].iter().for_each(|text| reply.bulk(text));
    reply.array(0);
    Ok(())
}

fn quit(_: &mut Engine, client: &mut Client, _: Args) -> Result {
    client.life = Life::Closing;
    ok(client)
}

fn reset(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    engine.discard_transaction(client);
    (client.db, client.replies) = (0, Replies::On);
    client.is_authenticated = engine.config().security.password.is_empty();
    client.labels.name.clear();
    client.reply().set_protocol(Protocol::Resp2);
    client.reply().simple("RESET");
    Ok(())
}

/// Unlike Redis's, it answers while writes are refused: a probe must not get a server killed whose memory holds the
/// only copy of some writes.
fn ping(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    match args[1..] {
        [] => client.reply().simple("PONG"),
        [message] => client.reply().bulk(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    client.reply().bulk(args[1]);
    Ok(())
}

fn select(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    client.db = database_index(args[1], engine.keyspace().database_count())?;
    ok(client)
}

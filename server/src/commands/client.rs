//! CLIENT: naming, listing and closing connections.

use std::fmt::Write;

use perdure_formats::resp::Protocol;
use perdure_store::command::Flags;
use perdure_store::commands::arguments::{integer, integer_or, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::{ALWAYS, ServerCommand as Command, help_row, ok};
use crate::engine::{Client, Engine, Life, Replies};

const ADMIN: Flags = ALWAYS.union(Flags::ADMIN);

pub const COMMANDS: &[Command] = &[Command::parent("client", CLIENT, "Describes and controls connections.")];

const CLIENT: &[Command] = &[
    Command::new("client|id", 2, id, "Gives the connection's id.").flag(ALWAYS),
    Command::new("client|getname", 2, getname, "Gives the connection's name.").flag(ALWAYS),
    Command::new("client|setname", 3, setname, "Names the connection.").flag(ALWAYS),
    Command::new("client|setinfo", 4, setinfo, "Records the client library's name or version.").flag(ALWAYS),
    Command::new("client|reply", 3, reply, "Switches replies on or off, or skips the next one.")
        .flag(ALWAYS)
        .flag(Flags::NO_MULTI),
    Command::new("client|info", 2, info, "Describes the connection.").flag(ALWAYS),
    Command::new("client|list", -2, list, "Describes the connections that match the filters.").flag(ADMIN),
    Command::new("client|kill", -3, kill, "Closes the connections that match the filters.").flag(ADMIN),
    Command::new("client|unblock", -3, unblock, "Ends another connection's blocking command.").flag(ADMIN),
    help_row("client|help"),
];

/// Text that fits in a line of CLIENT LIST.
fn label(text: &[u8]) -> Option<String> {
    text.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(text).into_owned())
}

pub fn name_from(text: &[u8]) -> Result<String> {
    label(text).ok_or(Error::fixed("ERR Client names cannot contain spaces, newlines or special characters."))
}

fn id(_: &mut Engine, client: &mut Client, _: Args) -> Result {
    let id = client.id;
    client.reply().integer(id as i64);
    Ok(())
}

fn getname(_: &mut Engine, client: &mut Client, _: Args) -> Result {
    let name = client.labels.name.clone();
    client.reply().bulk_or_null(Some(name.as_bytes()).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    client.labels.name = name_from(args[2])?;
    ok(client)
}

fn setinfo(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    let field = match keyword(args[2]).as_bytes() {
        b"LIB-NAME" => &mut client.labels.library,
        b"LIB-VER" => &mut client.labels.library_version,
        _ => return Err(Error::new(format!("ERR Unrecognized option '{}'", quoted(args[2])))),
    };
    let refuse =
        || Error::new(format!("ERR {} cannot contain spaces, newlines or special characters.", quoted(args[2])));
    *field = label(args[3]).ok_or_else(refuse)?;
    ok(client)
}

fn reply(_: &mut Engine, client: &mut Client, args: Args) -> Result {
    client.replies = match keyword(args[2]).as_bytes() {
        b"ON" => Replies::On,
        b"OFF" => Replies::Off,
        b"SKIP" if client.replies == Replies::Off => Replies::Off,
        b"SKIP" => Replies::SkipNext,
        _ => return Err(Error::SYNTAX),
    };
    ok(client)
}

fn flags(engine: &Engine, client: &Client) -> String {
    let flags = [
        ('x', client.transaction.is_some()),
        ('b', client.is_blocked()),
        ('d', engine.watches().is_touched(client.slot)),
        ('c', client.life == Life::Closing),
        ('A', client.life == Life::Killed),
        ('U', client.peer.is_unix),
    ];
    let flags: String = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

fn describe(engine: &Engine, client: &Client, out: &mut String) {
    let (peer, labels, now) = (&client.peer, &client.labels, engine.now());
    let (queued, queued_bytes) =
        client.transaction.as_ref().map_or((-1, 0), |queue| (queue.command_count() as i64, queue.bytes()));
    let ((input, input_size), output) = (client.input_bytes(), client.replies_pending());
    let _ = writeln!(
        out,
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} capa= db={} sub=0 psub=0 ssub=0 multi={queued} watch={} \
         qbuf={input} qbuf-free={} argv-mem=0 multi-mem={queued_bytes} rbs=0 rbp=0 obl=0 oll=0 omem={} tot-mem={} events=r \
         cmd={} user=default redir=-1 resp={} lib-name={} lib-ver={} tot-net-in={} tot-net-out={} tot-cmds={}",
        client.id,
        peer.address,
        peer.local_address,
        peer.descriptor,
        labels.name,
        now.since(client.connected_at).as_secs(),
        now.since(client.active_at).as_secs(),
        flags(engine, client),
        client.db,
        engine.watches().count_of(client.slot),
        input_size - input,
        output.len(),
        client.memory(),
        client.last_command,
        if output.protocol() == Protocol::Resp3 { 3 } else { 2 },
        labels.library,
        labels.library_version,
        client.bytes_received,
        client.bytes_sent(),
        client.commands_run,
    );
}

fn info(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let mut text = String::new();
    describe(engine, client, &mut text);
    client.reply().verbatim(&text);
    Ok(())
}

/// The clients that pass all filters, the caller among them unless it is skipped, by id.
fn select<'a>(
    engine: &'a Engine,
    caller: &'a Client,
    mut filters: Args,
    mut skip_caller: bool,
) -> Result<Vec<&'a Client>> {
    let mut clients: Vec<_> =
        engine.clients().iter().filter(|client| client.life != Life::Killed).chain([caller]).collect();
    while let [name, value, rest @ ..] = filters {
        filters = rest;
        match keyword(name).as_bytes() {
            b"ID" => {
                let more = rest.iter().map_while(|id| integer(id).ok());
                let first = integer_or(value, 1..=i64::MAX, "ERR client-id should be greater than 0")?;
                let ids: Vec<_> = more.chain([first]).collect();
                filters = &rest[ids.len() - 1..];
                clients.retain(|client| ids.contains(&(client.id as i64)));
            }
            b"TYPE" => match keyword(value).as_bytes() {
                b"NORMAL" => {}
                b"MASTER" | b"PRIMARY" | b"SLAVE" | b"REPLICA" | b"PUBSUB" => clients.clear(),
                _ => return Err(Error::new(format!("ERR Unknown client type '{}'", quoted(value)))),
            },
            b"ADDR" => clients.retain(|client| client.peer.address.as_bytes() == *value),
            b"LADDR" => clients.retain(|client| client.peer.local_address.as_bytes() == *value),
            b"NAME" => clients.retain(|client| client.labels.name.as_bytes() == *value),
            b"MAXAGE" => {
                let age = integer_or(value, 1..=i64::MAX, "ERR maxage should be greater than 0")?;
                clients.retain(|client| engine.now().since(client.connected_at).as_secs() as i64 >= age);
            }
            b"SKIPME" if matches!(keyword(value).as_bytes(), b"YES" | b"NO") => skip_caller = value.len() == 3,
            _ => return Err(Error::SYNTAX),
        }
    }
    clients.retain(|client| !skip_caller || client.id != caller.id);
    clients.sort_by_key(|client| client.id);
    if filters.is_empty() { Ok(clients) } else { Err(Error::SYNTAX) }
}

fn list(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let mut text = String::new();
    select(engine, client, &args[2..], false)?.into_iter().for_each(|other| describe(engine, other, &mut text));
    client.reply().verbatim(&text);
    Ok(())
}

fn kill(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let chosen = match args[2..] {
        [address] => select(engine, client, &[b"ADDR", address], false)?,
        _ => select(engine, client, &args[2..], true)?,
    };
    let slots: Vec<_> = chosen.into_iter().map(|other| other.slot).collect();
    for &slot in &slots {
        if slot == client.slot {
            client.life = Life::Closing;
        }
        engine.with_client(slot, |_, other| other.life = Life::Killed);
    }
    match (args.len(), slots.len()) {
        (3, 0) => return Err(Error::fixed("ERR No such client")),
        (3, _) => client.reply().ok(),
        (_, count) => client.reply().count(count),
    }
    Ok(())
}

fn unblock(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let with_error = match args[3..] {
        [] => false,
        [reason] if matches!(keyword(reason).as_bytes(), b"TIMEOUT" | b"ERROR") => reason.len() == 5,
        [_] => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::SYNTAX),
    };
    let id = integer(args[2])?;
    let slot = engine.clients().iter().find(|other| other.id as i64 == id).map(|other| other.slot);
    client.reply().integer(slot.is_some_and(|slot| engine.unblock(slot, with_error)).into());
    Ok(())
}

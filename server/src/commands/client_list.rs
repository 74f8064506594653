//! The subcommands of CLIENT that describe connections, and pick them by filters.

use perdure_formats::resp::Protocol;
use perdure_store::commands::arguments::{integer, integer_or, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::tracking::redirect_of;
use crate::engine::{Client, Engine, Life, Mode, Part, Topic};

fn flags(engine: &Engine, client: &Client) -> String {
    let tracking = engine.caches().of(client);
    let flags = [
        ('S', client.part == Part::Replica),
        ('M', client.part == Part::Primary),
        ('O', client.is_monitor),
        ('P', !client.subscribed.is_empty()),
        ('x', client.transaction.is_some()),
        ('b', client.is_blocked()),
        ('t', tracking.is_some()),
        ('R', tracking.is_some_and(|tracking| tracking.is_redirect_broken)),
        ('B', tracking.is_some_and(|tracking| tracking.mode == Mode::Broadcast)),
        ('d', engine.watches().is_touched(client.slot)),
        ('c', client.life == Life::Closing),
        ('A', client.life == Life::Killed),
        ('U', client.peer.is_unix),
        ('r', client.is_read_only),
        ('e', client.is_spared),
        ('T', client.leaves_no_trace),
    ];
    let flags: String = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

/// A line of CLIENT LIST, without its end.
pub fn describe(engine: &Engine, client: &Client) -> String {
    let (peer, labels, now) = (&client.peer, &client.labels, engine.now());
    let (queued, queued_bytes) =
        client.transaction.as_ref().map_or((-1, 0), |queue| (queue.command_count() as i64, queue.bytes()));
    let ((input, input_size), output) = (client.input_bytes(), client.replies_pending());
    let [channels, patterns, shards] = Topic::ALL.map(|topic| client.subscribed.names(topic).len());
    let fields: [(&str, &dyn std::fmt::Display); 35] = [
        ("id", &client.id),
        ("addr", &peer.address),
        ("laddr", &peer.local_address),
        ("fd", &peer.descriptor),
        ("name", &labels.name),
        ("age", &now.since(client.connected_at).as_secs()),
        ("idle", &now.since(client.active_at).as_secs()),
        ("flags", &flags(engine, client)),
        ("capa", &capabilities(client)),
        ("db", &client.db),
        ("sub", &channels),
        ("psub", &patterns),
        ("ssub", &shards),
        ("multi", &queued),
        ("watch", &engine.watches().count_of(client.slot)),
        ("qbuf", &input),
        ("qbuf-free", &(input_size - input)),
        ("argv-mem", &0),
        ("multi-mem", &queued_bytes),
        ("rbs", &output.memory()),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &0),
        ("omem", &output.len()),
        ("tot-mem", &(client.memory() + output.pinned())),
        ("events", &"r"),
        ("cmd", &client.last_command),
        ("user", &engine.user_name(client)),
        ("redir", &redirect_of(engine, client)),
        ("resp", &if output.protocol() == Protocol::Resp3 { 3 } else { 2 }),
        ("lib-name", &labels.library),
        ("lib-ver", &labels.library_version),
        ("tot-net-in", &client.bytes_received),
        ("tot-net-out", &client.bytes_sent()),
        ("tot-cmds", &client.commands_run),
    ];
    fields.map(|(name, value)| format!("{name}={value}")).join(" ")
}

fn capabilities(client: &Client) -> &'static str {
    if client.labels.follows_redirects { "r" } else { "" }
}

pub fn info(engine: &mut Engine, client: &mut Client, _: Args) -> Result {
    let text = describe(engine, client) + "\n";
    client.reply().verbatim(&text);
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

fn filter<'a>(engine: &'a Engine, name: &[u8], value: &'a [u8]) -> Result<Filter<'a>> {
    let text =
        move |field: fn(&Client) -> &str| -> Filter<'a> { Box::new(move |client| field(client).as_bytes() == value) };
    let seconds = |error| integer_or(value, 1..=i64::MAX, error).map(i64::unsigned_abs);
    Ok(match name {
        b"TYPE" => match keyword(value).as_bytes() {
            b"NORMAL" => Box::new(|client| client.subscribed.is_empty() && client.part == Part::Client),
            b"PUBSUB" => Box::new(|client| !client.subscribed.is_empty()),
            b"MASTER" | b"PRIMARY" => Box::new(|client| client.part == Part::Primary),
            b"SLAVE" | b"REPLICA" => Box::new(|client| client.part == Part::Replica),
            _ => return Err(Error::new(format!("ERR Unknown client type '{}'", quoted(value)))),
        },
        b"ADDR" => text(|client| &client.peer.address),
        b"LADDR" => text(|client| &client.peer.local_address),
        b"IP" => text(|client| client.peer.address.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']'])),
        b"NAME" => text(|client| &client.labels.name),
        b"LIB-NAME" => text(|client| &client.labels.library),
        b"LIB-VER" => text(|client| &client.labels.library_version),
        b"CAPA" => Box::new(move |client| value.iter().all(|letter| capabilities(client).as_bytes().contains(letter))),
        b"FLAGS" => {
            Box::new(move |client| value.iter().all(|letter| flags(engine, client).as_bytes().contains(letter)))
        }
        b"USER" => {
            let user =
                engine.acl().find(value).ok_or_else(|| Error::new(format!("ERR No such user '{}'", quoted(value))))?;
            Box::new(move |client| client.user == user)
        }
        b"DB" => {
            let db = integer(value)?;
            Box::new(move |client| client.db as i64 == db)
        }
        b"MAXAGE" => {
            integer_or(value, i64::MIN..=i64::MAX, "ERR maxage is not an integer or out of range")?;
            let age = seconds("ERR maxage should be greater than 0")?;
            Box::new(move |client| engine.now().since(client.connected_at).as_secs() >= age)
        }
        b"IDLE" => {
            let idle = seconds("ERR idle should be greater than 0")?;
            Box::new(move |client| engine.now().since(client.active_at).as_secs() >= idle)
        }
        _ => return Err(Error::SYNTAX),
    })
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
        let name = keyword(name);
        let (name, is_wanted) =
            name.as_bytes().strip_prefix(b"NOT-").map_or((name.as_bytes(), true), |name| (name, false));
        match name {
            b"ID" => {
                let first = integer_or(value, 1..=i64::MAX, "ERR client-id should be greater than 0")?;
                let ids: Vec<_> = rest.iter().map_while(|id| integer(id).ok()).chain([first]).collect();
                filters = &rest[ids.len() - 1..];
                clients.retain(|client| ids.contains(&(client.id as i64)) == is_wanted);
            }
            b"SKIPME" if is_wanted && matches!(keyword(value).as_bytes(), b"YES" | b"NO") => {
                skip_caller = value.len() == 3
            }
            _ => {
                let filter = filter(engine, name, value)?;
                clients.retain(|client| filter(client) == is_wanted);
            }
        }
    }
    clients.retain(|client| !skip_caller || client.id != caller.id);
    clients.sort_by_key(|client| client.id);
    if filters.is_empty() { Ok(clients) } else { Err(Error::SYNTAX) }
}

pub fn list(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
    let text: String =
        select(engine, client, &args[2..], false)?.into_iter().map(|other| describe(engine, other) + "\n").collect();
    client.reply().verbatim(&text);
    Ok(())
}

pub fn kill(engine: &mut Engine, client: &mut Client, args: Args) -> Result {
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

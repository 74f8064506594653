//! The subcommands of CLIENT that describe connections, and pick them by filters.

use perdure_store::commands::arguments::{integer, integer_or, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use crate::clients::{Client, ClientKind, ConnState};
use crate::server::Server;

pub fn info(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let text = server.facts(client).describe(client) + "\n";
    client.reply().verbatim(&text);
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

fn filter<'a>(server: &'a Server, name: &[u8], value: &'a [u8]) -> Result<Filter<'a>> {
    let text =
        move |field: fn(&Client) -> &str| -> Filter<'a> { Box::new(move |client| field(client).as_bytes() == value) };
    let seconds = |error| integer_or(value, 1..=i64::MAX, error).map(i64::unsigned_abs);
    Ok(match name {
        b"TYPE" => match keyword(value).as_bytes() {
            b"NORMAL" => Box::new(|client| client.subscribed().is_empty() && client.kind() == ClientKind::Normal),
            b"PUBSUB" => Box::new(|client| !client.subscribed().is_empty()),
            b"MASTER" | b"PRIMARY" => Box::new(|client| client.kind() == ClientKind::Primary),
            b"SLAVE" | b"REPLICA" => Box::new(|client| client.kind() == ClientKind::Replica),
            _ => return Err(Error::new(format!("ERR Unknown client type '{}'", quoted(value)))),
        },
        b"ADDR" => text(|client| &client.peer().address),
        b"LADDR" => text(|client| &client.peer().local_address),
        b"IP" => text(|client| client.peer().ip()),
        b"NAME" => text(|client| &client.session.name),
        b"LIB-NAME" => text(|client| &client.session.library),
        b"LIB-VER" => text(|client| &client.session.library_version),
        b"CAPA" => {
            Box::new(move |client| value.iter().all(|letter| client.session.capabilities.as_bytes().contains(letter)))
        }
        b"FLAGS" => Box::new(move |client| {
            value.iter().all(|letter| server.facts(client).flags(client).as_bytes().contains(letter))
        }),
        b"USER" => {
            let user = server
                .access()
                .acl()
                .find(value)
                .ok_or_else(|| Error::new(format!("ERR No such user '{}'", quoted(value))))?;
            Box::new(move |client| client.session.user == user)
        }
        b"DB" => {
            let db = integer(value)?;
            Box::new(move |client| client.session.db as i64 == db)
        }
        b"MAXAGE" => {
            integer_or(value, i64::MIN..=i64::MAX, "ERR maxage is not an integer or out of range")?;
            let age = seconds("ERR maxage should be greater than 0")?;
            Box::new(move |client| server.now().since(client.connected_at()).as_secs() >= age)
        }
        b"IDLE" => {
            let idle = seconds("ERR idle should be greater than 0")?;
            Box::new(move |client| server.now().since(client.active_at()).as_secs() >= idle)
        }
        _ => return Err(Error::SYNTAX),
    })
}

/// The clients that pass all filters, the caller among them unless it is skipped, by id.
fn select<'a>(
    server: &'a Server,
    caller: &'a Client,
    mut filters: Args,
    mut skip_caller: bool,
) -> Result<Vec<&'a Client>> {
    let mut clients: Vec<_> =
        server.clients().table().iter().filter(|client| client.state() != ConnState::Killed).chain([caller]).collect();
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
                clients.retain(|client| ids.contains(&(client.id() as i64)) == is_wanted);
            }
            b"SKIPME" if is_wanted && matches!(keyword(value).as_bytes(), b"YES" | b"NO") => {
                skip_caller = value.len() == 3
            }
            _ => {
                let filter = filter(server, name, value)?;
                clients.retain(|client| filter(client) == is_wanted);
            }
        }
    }
    clients.retain(|client| !skip_caller || client.id() != caller.id());
    clients.sort_by_key(|client| client.id());
    if filters.is_empty() { Ok(clients) } else { Err(Error::SYNTAX) }
}

pub fn list(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let text: String = select(server, client, &args[2..], false)?
        .into_iter()
        .map(|other| server.facts(other).describe(other) + "\n")
        .collect();
    client.reply().verbatim(&text);
    Ok(())
}

pub fn kill(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let chosen = match args[2..] {
        [address] => select(server, client, &[b"ADDR", address], false)?,
        _ => select(server, client, &args[2..], true)?,
    };
    let conns: Vec<_> = chosen.into_iter().map(|other| other.conn()).collect();
    for &conn in &conns {
        if conn == client.conn() {
            client.close(ConnState::Closing);
        }
        server.clients_mut().table_mut().kill(conn);
    }
    match (args.len(), conns.len()) {
        (3, 0) => return Err(Error::fixed("ERR No such client")),
        (3, _) => client.reply().ok(),
        (_, count) => client.reply().count(count),
    }
    Ok(())
}

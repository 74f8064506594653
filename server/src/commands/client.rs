//! CLIENT: naming, listing and closing connections.

use perdure_store::command::{Flags, Traits};
use perdure_store::commands::arguments::{integer, is, keyword, timeout_ms};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::client_list::{info, kill, list};
use super::tracking::{caching, getredir, tracking, trackinginfo};
use super::{ALWAYS, ServerCommand as Command, help_row, ok};
use crate::clients::{Client, ReplyMode};
use crate::server::Server;

const ADMIN: Flags = ALWAYS.union(Flags::ADMIN);

pub const COMMANDS: &[Command] = &[Command::parent("client", CLIENT, "Describes and controls connections.")];

const CLIENT: &[Command] = &[
    Command::new("client|id", 2, id, "Gives the connection's id.").flag(Flags::ALLOW_BUSY).flag(ALWAYS),
    Command::new("client|getname", 2, getname, "Gives the connection's name.").flag(Flags::ALLOW_BUSY).flag(ALWAYS),
    Command::new("client|setname", 3, setname, "Names the connection.").flag(Flags::ALLOW_BUSY).flag(ALWAYS),
    Command::new("client|setinfo", 4, setinfo, "Records the client library's name or version.")
        .flag(Flags::ALLOW_BUSY)
        .flag(ALWAYS),
    Command::new("client|reply", 3, reply, "Switches replies on or off, or skips the next one.")
        .flag(Flags::ALLOW_BUSY)
        .flag(ALWAYS)
        .flag(Flags::NO_MULTI)
        .traits(Traits::SETS_REPLY_MODE),
    Command::new("client|info", 2, info, "Describes the connection.").flag(ALWAYS),
    Command::new("client|list", -2, list, "Describes the connections that match the filters.").flag(ADMIN),
    Command::new("client|kill", -3, kill, "Closes the connections that match the filters.").flag(ADMIN),
    Command::new("client|unblock", -3, unblock, "Ends another connection's blocking command.").flag(ADMIN),
    Command::new("client|pause", -3, pause, "Makes all commands, or writes, wait for a time.").flag(ADMIN),
    Command::new("client|unpause", 2, unpause, "Ends a pause.").flag(ADMIN),
    Command::new("client|no-evict", 3, no_evict, "Spares the connection from `maxmemory-clients`.")
        .flag(Flags::ALLOW_BUSY)
        .flag(ADMIN),
    Command::new("client|no-touch", 3, no_touch, "Keeps the connection's reads from counting for eviction.")
        .flag(Flags::ALLOW_BUSY)
        .flag(ALWAYS),
    Command::new("client|capa", -3, capa, "Records what the client can do.").flag(Flags::ALLOW_BUSY).flag(ALWAYS),
    Command::new("client|tracking", -3, tracking, "Switches invalidation messages on or off.").flag(ALWAYS),
    Command::new("client|trackinginfo", 2, trackinginfo, "Describes the connection's tracking.").flag(ALWAYS),
    Command::new("client|caching", 3, caching, "Says whether to track the next command's keys.")
        .flag(Flags::ALLOW_BUSY)
        .flag(ALWAYS)
        .traits(Traits::SETS_CACHING),
    Command::new("client|getredir", 2, getredir, "Gives the id that invalidation messages go to.")
        .flag(Flags::ALLOW_BUSY)
        .flag(ALWAYS),
    Command::new("client|import-source", 3, import_source, "Accepts only OFF: there is no import mode.").flag(ALWAYS),
    help_row("client|help"),
];

/// Text that fits in a line of CLIENT LIST.
fn label(text: &[u8]) -> Option<String> {
    text.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(text).into_owned())
}

pub fn name_from(text: &[u8]) -> Result<String> {
    label(text).ok_or(Error::fixed("ERR Client names cannot contain spaces, newlines or special characters."))
}

fn id(_: &mut Server, client: &mut Client, _: Args) -> Result {
    let id = client.id();
    client.reply().integer(id as i64);
    Ok(())
}

fn getname(_: &mut Server, client: &mut Client, _: Args) -> Result {
    let name = client.session.name.clone();
    client.reply().bulk_or_null(Some(name.as_bytes()).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(_: &mut Server, client: &mut Client, args: Args) -> Result {
    client.session.name = name_from(args[2])?;
    ok(client)
}

fn setinfo(_: &mut Server, client: &mut Client, args: Args) -> Result {
    let field = match keyword(args[2]).as_bytes() {
        b"LIB-NAME" => &mut client.session.library,
        b"LIB-VER" => &mut client.session.library_version,
        _ => return Err(Error::new(format!("ERR Unrecognized option '{}'", quoted(args[2])))),
    };
    let refuse =
        || Error::new(format!("ERR {} cannot contain spaces, newlines or special characters.", quoted(args[2])));
    *field = label(args[3]).ok_or_else(refuse)?;
    ok(client)
}

fn reply(_: &mut Server, client: &mut Client, args: Args) -> Result {
    client.session.replies = match keyword(args[2]).as_bytes() {
        b"ON" => ReplyMode::On,
        b"OFF" => ReplyMode::Off,
        b"SKIP" if client.session.replies == ReplyMode::Off => ReplyMode::Off,
        b"SKIP" => ReplyMode::SkipNext,
        _ => return Err(Error::SYNTAX),
    };
    ok(client)
}

fn switch(arg: &[u8]) -> Result<bool> {
    match keyword(arg).as_bytes() {
        b"ON" => Ok(true),
        b"OFF" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn no_evict(_: &mut Server, client: &mut Client, args: Args) -> Result {
    client.session.no_evict = switch(args[2])?;
    ok(client)
}

fn no_touch(_: &mut Server, client: &mut Client, args: Args) -> Result {
    client.session.no_touch = switch(args[2])?;
    ok(client)
}

fn import_source(_: &mut Server, client: &mut Client, args: Args) -> Result {
    if switch(args[2])? { Err(Error::fixed("ERR Server is not in import mode")) } else { ok(client) }
}

fn capa(_: &mut Server, client: &mut Client, args: Args) -> Result {
    if args[2..].iter().any(|name| is(name, "redirect")) {
        client.session.capabilities = "r";
    }
    ok(client)
}

fn pause(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let is_for_all = match args[3..] {
        [] => true,
        [mode] if is(mode, "all") || is(mode, "write") => is(mode, "all"),
        [_] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::SYNTAX),
    };
    let until = server.now().monotonic.saturating_add(timeout_ms(args[2], server.now().unix_ms())?.unwrap_or_default());
    server.clients_mut().pause_mut().extend(until, is_for_all);
    ok(client)
}

fn unpause(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.clients_mut().pause_mut().lift();
    ok(client)
}

fn unblock(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let with_error = match args[3..] {
        [] => false,
        [reason] if matches!(keyword(reason).as_bytes(), b"TIMEOUT" | b"ERROR") => reason.len() == 5,
        [_] => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::SYNTAX),
    };
    let id = integer(args[2])?;
    let conn = server.clients().table().iter().find(|other| other.id() as i64 == id).map(|other| other.conn());
    client.reply().integer(conn.is_some_and(|conn| server.unblock(conn, with_error)).into());
    Ok(())
}

//! DEBUG: what tests of persistence and of clients need.

use std::time::Duration;

use perdure_store::command::{Flags, Traits};
use perdure_store::commands::arguments::{count, double, integer, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result};
use perdure_store::keyspace::Usage;
use perdure_store::{digest, save};

use super::{ADMIN, ServerCommand as Command, bad_subcommand, ok};
use crate::clients::{Awaited, Client};
use crate::server::Server;
use crate::shard::Reload;

pub const COMMANDS: &[Command] =
    &[Command::new("debug", -2, debug, "Tools for tests; see DEBUG HELP.").flag(ADMIN).traits(Traits::DEBUG)];

const HELP: &[&str] = &[
    "DEBUG <subcommand> [<arg> ...], where the subcommand is one of:",
    "RELOAD [NOSAVE]: saves the RDB file, and loads it in place of the data set.",
    "LOADAOF: loads the log in place of the data set.",
    "DIGEST: a digest of all keys and values.",
    "DIGEST-VALUE <key> ...: a digest of each key's value and expiry.",
    "OBJECT <key>: a value's encoding and size.",
    "POPULATE <count> [<prefix>] [<size>]: adds strings named <prefix>:<number>.",
    "SET-ACTIVE-EXPIRE <0|1>: whether expired keys are removed before they are asked for.",
    "SLEEP <seconds>: stalls the server.",
    "LOG <message>: writes to the server's log.",
];

fn debug(server: &mut Server, client: &mut Client, args: Args) -> Result {
    match (keyword(args[1]).as_bytes(), &args[2..]) {
        (b"RELOAD", []) => return reload(server, client, Reload::Rdb { save: true }),
        (b"RELOAD", [option]) if keyword(option).as_bytes() == b"NOSAVE" => {
            return reload(server, client, Reload::Rdb { save: false });
        }
        (b"LOADAOF", []) => return reload(server, client, Reload::Log),
        (b"DIGEST", []) => client.reply().simple(&digest::of_keyspace(server.keyspace()).to_string()),
        (b"DIGEST-VALUE", keys) => {
            client.reply().array(keys.len());
            for key in keys {
                let digest = server.keyspace().table(client.session.db).get(key).map(digest::of_entry);
                client.reply().simple(&digest.unwrap_or_default().to_string());
            }
        }
        (b"OBJECT", [key]) => object(server, client, key)?,
        (b"POPULATE", [number, rest @ ..]) if rest.len() <= 2 => populate(server, client, count(number)?, rest)?,
        (b"SET-ACTIVE-EXPIRE", [is_on]) => {
            server.shard_mut().expiry_mut().set_paused(integer(is_on)? == 0);
            client.reply().ok();
        }
        (b"SLEEP", [seconds]) => {
            std::thread::sleep(Duration::try_from_secs_f64(double(seconds)?).unwrap_or_default());
            client.reply().ok();
        }
        (b"LOG", [message]) => {
            log::warn!("DEBUG LOG: {}", message.escape_ascii());
            client.reply().ok();
        }
        (b"HELP", []) => {
            client.reply().array(HELP.len());
            HELP.iter().for_each(|line| client.reply().simple(line));
        }
        _ => return Err(bad_subcommand(args)),
    }
    Ok(())
}

fn reload(server: &mut Server, client: &mut Client, reload: Reload) -> Result {
    if server.is_nested() {
        return Err(Error::fixed("ERR Command not allowed inside a transaction"));
    }
    let now = server.now();
    server.wait(client, Awaited::Phase, None);
    server.shard_mut().reload(reload, now);
    Ok(())
}

fn object(server: &mut Server, client: &mut Client, key: &[u8]) -> Result {
    let entry = server.keyspace().table(client.session.db).get(key).ok_or(Error::NO_SUCH_KEY)?;
    // A payload is a type byte, the value, a version and a checksum.
    let len = save::dump(entry, server.config().persistence.rdb_compression).len() - 11;
    let encoding = entry.object().map_or("embstr", |object| object.encoding());
    let idle = Usage::of(entry).idle_seconds(server.now().unix_ms());
    client
        .reply()
        .simple(&format!("Value at:0x0 refcount:1 encoding:{encoding} serializedlength:{len} lru_seconds_idle:{idle}"));
    Ok(())
}

/// The keys are logged like any others.
fn populate(server: &mut Server, client: &mut Client, number: usize, options: Args) -> Result {
    server.shard().check_writable(Flags::DENYOOM, b"debug", 0, server.now())?;
    let prefix = options.first().copied().unwrap_or(b"key");
    let size = options.get(1).map(|size| count(size)).transpose()?.filter(|&size| size > 0);
    if size > Some(server.config().limits.string_bytes) {
        return Err(Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    for index in 0..number {
        let (key, mut value) =
            ([prefix, format!(":{index}").as_bytes()].concat(), format!("value:{index}").into_bytes());
        value.resize(size.unwrap_or(value.len()), 0);
        server.run_quietly(client, &[b"SETNX", &key, &value]);
    }
    ok(client)
}

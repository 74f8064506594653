//! CONFIG.

use std::collections::{BTreeMap, BTreeSet};

use perdure_store::command::Flags;
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};
use perdure_store::glob;

use super::{ALWAYS, ServerCommand as Command, help_row, ok};
use crate::clients::Client;
use crate::config::{self, Access, Setting};
use crate::server::Server;

const ADMIN: Flags = ALWAYS.union(Flags::ADMIN);

pub const COMMANDS: &[Command] = &[Command::parent("config", CONFIG, "Reads and changes the settings.")];

const CONFIG: &[Command] = &[
    Command::new("config|get", -3, get, "Gives the options whose names match the patterns.").flag(ADMIN),
    Command::new("config|set", -4, set, "Changes options: all of them, or none.").flag(ADMIN).secrets(is_secret),
    Command::new("config|rewrite", 2, rewrite, "Saves the settings into the config file, keeping its comments.")
        .flag(ADMIN),
    Command::new("config|resetstat", 2, resetstat, "Zeroes the counters of INFO.").flag(ADMIN),
    help_row("config|help"),
];

fn is_secret(args: Args, index: usize) -> bool {
    index > 2 && index % 2 == 1 && Setting::find(args[index - 1]).is_none_or(Setting::is_secret)
}

fn get(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let mut found = BTreeMap::new();
    for pattern in args[2..].iter().map(|pattern| pattern.to_ascii_lowercase()) {
        let is_meant = |name: &[u8], is_hidden| if is_hidden { pattern == name } else { glob::matches(&pattern, name) };
        let settings = Setting::all().filter(|setting| is_meant(setting.name().as_bytes(), setting.is_hidden()));
        found.extend(settings.filter_map(|setting| Some((setting.name(), setting.get(server.config())?))));
    }
    client.reply().map(found.len());
    for (name, value) in found {
        client.reply().bulk(name.as_bytes());
        client.reply().bulk(&value);
    }
    Ok(())
}

fn set(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let (pairs, []) = args[2..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    let refuse = |name: &[u8], problem: &str| {
        Error::new(format!("ERR CONFIG SET failed (possibly related to argument '{}') - {problem}", quoted(name)))
    };
    let (mut config, mut seen) = (server.config().clone(), BTreeSet::new());
    for [name, value] in pairs {
        let setting = Setting::find(name).ok_or_else(|| {
            Error::new(format!("ERR Unknown option or number of arguments for CONFIG SET - '{}'", quoted(name)))
        })?;
        match setting.access() {
            Access::Startup => return Err(refuse(name, "can't set immutable config")),
            Access::Protected if !config.security.protected_configs.admits(client.peer().is_local) => {
                return Err(refuse(name, "can't set protected config"));
            }
            _ if !seen.insert(setting.names().0) => return Err(refuse(name, "duplicate parameter")),
            _ => setting.set(&mut config, value).map_err(|problem| refuse(name, &problem))?,
        }
    }
    if server.shard().load_progress().is_some()
        && ["dir", "dbfilename", "appendonly"].iter().any(|name| seen.contains(name))
    {
        return Err(Error::fixed("LOADING Redis is loading the dataset in memory"));
    }
    if seen.contains("replicaof") && (config.replication.is_managed || server.shard().replication().is_failing_over()) {
        return Err(refuse(b"replicaof", "the role is managed, or a failover is under way"));
    }
    if let Some(name) = seen.iter().find(|name| name.starts_with("tls-")) {
        config.tls.load().map_err(|problem| refuse(name.as_bytes(), &problem))?;
    }
    let cause = ["port", "tls-port", "bind", "dir"].into_iter().find(|name| seen.contains(name)).unwrap_or_default();
    server.reconfigure(config).map_err(|problem| refuse(cause.as_bytes(), &problem))?;
    if seen.contains("requirepass") {
        let password = server.config().security.password.clone();
        server.access_mut().acl_mut().require_password(&password);
    }
    ok(client)
}

fn rewrite(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let path = server.config().file.as_ref().ok_or(Error::fixed("ERR The server is running without a config file"))?;
    let users =
        if server.config().security.acl_file.is_empty() { server.access().acl().config_lines() } else { Vec::new() };
    config::save(server.config(), users, path)
        .map_err(|error| Error::new(format!("ERR Rewriting config file: {error}")))?;
    log::info!("CONFIG REWRITE executed with success.");
    ok(client)
}

fn resetstat(server: &mut Server, client: &mut Client, _: Args) -> Result {
    server.reset_stats();
    ok(client)
}

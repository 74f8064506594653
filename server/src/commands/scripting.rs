//! EVAL, SCRIPT, FCALL and FUNCTION.

use perdure_formats::number::parse_integer;
use perdure_scripting::RestorePolicy;
use perdure_store::command::{Flags, Keys, Replay, ScriptBy};
use perdure_store::commands::arguments::{Options, integer, is, keyword};
use perdure_store::context::Args;
use perdure_store::error::{Error, Result, quoted};

use super::{ServerCommand as Command, ServerHandler, bad_subcommand, help_row, ok};
use crate::clients::Client;
use crate::server::{Invocation, Server};

const OUTSIDE: Flags = Flags::NOSCRIPT;
const BESIDE: Flags = OUTSIDE.union(Flags::ALLOW_BUSY);

const fn runs(name: &'static str, by: ScriptBy, is_read_only: bool, summary: &'static str) -> Command {
    let handler: ServerHandler = match (by, is_read_only) {
        (ScriptBy::Source, false) => |server, client, args| run(server, client, args, ScriptBy::Source, false),
        (ScriptBy::Source, true) => |server, client, args| run(server, client, args, ScriptBy::Source, true),
        (ScriptBy::Sha, false) => |server, client, args| run(server, client, args, ScriptBy::Sha, false),
        (ScriptBy::Sha, true) => |server, client, args| run(server, client, args, ScriptBy::Sha, true),
        (ScriptBy::Function, false) => |server, client, args| run(server, client, args, ScriptBy::Function, false),
        (ScriptBy::Function, true) => |server, client, args| run(server, client, args, ScriptBy::Function, true),
    };
    let flags = if is_read_only { Flags::READONLY } else { Flags::MAY_REPLICATE };
    let command = Command::new(name, -3, handler, summary).script(by).keys_by(Keys::Counted { at: 2, leading: false });
    command.flag(OUTSIDE).flag(flags).flag(Flags::STALE).flag(Flags::SKIP_MONITOR).flag(Flags::NO_MANDATORY_KEYS)
}

pub const COMMANDS: &[Command] = &[
    runs("eval", ScriptBy::Source, false, "Runs a Lua script.").replay(Replay::Script(ScriptBy::Source)),
    runs("eval_ro", ScriptBy::Source, true, "Runs a Lua script that may not write."),
    runs("evalsha", ScriptBy::Sha, false, "Runs a cached script.").replay(Replay::Script(ScriptBy::Sha)),
    runs("evalsha_ro", ScriptBy::Sha, true, "Runs a cached script that may not write."),
    runs("fcall", ScriptBy::Function, false, "Runs a function."),
    runs("fcall_ro", ScriptBy::Function, true, "Runs a function that may not write."),
    Command::parent("script", SCRIPT, "Manages the cache of scripts."),
    Command::parent("function", FUNCTION, "Manages function libraries, which are stored with the data."),
];

const SCRIPT: &[Command] = &[
    Command::new("script|load", 3, script_load, "Caches a script, and gives its SHA-1.")
        .flag(OUTSIDE)
        .flag(Flags::STALE)
        .replay(Replay::ScriptLoad),
    Command::new("script|exists", -3, script_exists, "Says which scripts are cached.").flag(OUTSIDE).flag(Flags::STALE),
    Command::new("script|show", 3, script_show, "Gives a cached script's source.").flag(OUTSIDE).flag(Flags::STALE),
    Command::new("script|flush", -2, script_flush, "Empties the cache.")
        .flag(OUTSIDE)
        .flag(Flags::STALE)
        .replay(Replay::Nothing),
    Command::new("script|kill", 2, kill::<false>, "Stops the running script, unless it has written.").flag(BESIDE),
    Command::new("script|debug", 3, script_debug, "Accepts only NO: there is no debugger.").flag(OUTSIDE),
    help_row("script|help"),
];

const FUNCTION: &[Command] = &[
    Command::new("function|load", -3, load, "Adds or replaces a library.")
        .flag(OUTSIDE)
        .grows()
        .replay(Replay::Libraries),
    Command::new("function|delete", 3, delete, "Removes a library.").flag(OUTSIDE).writes().replay(Replay::Libraries),
    Command::new("function|flush", -2, flush, "Removes all libraries.")
        .flag(OUTSIDE)
        .writes()
        .replay(Replay::Libraries),
    Command::new("function|dump", 2, dump, "Gives all libraries as one payload.").flag(OUTSIDE),
    Command::new("function|restore", -3, restore, "Adds the libraries of a payload.")
        .flag(OUTSIDE)
        .grows()
        .replay(Replay::Libraries),
    Command::new("function|list", -2, list, "Describes the libraries.").flag(OUTSIDE),
    Command::new("function|stats", 2, stats, "Describes the running function, and counts libraries.").flag(BESIDE),
    Command::new("function|kill", 2, kill::<true>, "Stops the running function, unless it has written.").flag(BESIDE),
    help_row("function|help"),
];

fn key_count(count: i64, args: Args) -> Result<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err(Error::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::fixed("ERR Number of keys can't be negative")),
    }
}

fn run(server: &mut Server, client: &mut Client, args: Args, by: ScriptBy, is_read_only: bool) -> Result {
    let is_function = by == ScriptBy::Function;
    // The two families report their errors in another order.
    let (script, key_count) = if is_function {
        let script = server.scripts_mut().find(by, args[1])?;
        (script, key_count(parse_integer(args[2]).ok_or(Error::fixed("ERR Bad number of keys provided"))?, args)?)
    } else {
        let key_count = key_count(integer(args[2])?, args)?;
        (server.scripts_mut().find(by, args[1])?, key_count)
    };
    server.run_script(client, &script, Invocation { args, key_count, is_function, is_read_only })
}

/// Call after a change of the function libraries, with the command that repeats it.
fn store_libraries(server: &mut Server, client: &Client, effect: Args) {
    let sources = server.scripts().scripting().functions.sources().map(<[u8]>::to_vec).collect();
    server.shard_mut().keyspace_mut().set_libraries(sources, client.session.db, effect);
}

fn script_load(server: &mut Server, client: &mut Client, args: Args) -> Result {
    server.memory().check_room_to_keep(3 * args[2].len())?;
    client.reply().bulk(server.scripts_mut().scripting_mut().scripts.load(args[2])?.as_ref());
    Ok(())
}

fn script_exists(server: &mut Server, client: &mut Client, args: Args) -> Result {
    client.reply().array(args.len() - 2);
    args[2..]
        .iter()
        .for_each(|sha| client.reply().integer(server.scripts().scripting().scripts.source(sha).is_some().into()));
    Ok(())
}

fn script_show(server: &mut Server, client: &mut Client, args: Args) -> Result {
    client.reply().bulk(
        server.scripts().scripting().scripts.source(args[2]).ok_or(Error::fixed("NOSCRIPT No matching script."))?,
    );
    Ok(())
}

fn is_flush_mode(options: Args) -> bool {
    options.len() <= 1 && options.iter().all(|mode| is(mode, "sync") || is(mode, "async"))
}

fn script_flush(server: &mut Server, client: &mut Client, args: Args) -> Result {
    if !is_flush_mode(&args[2..]) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    server.scripts_mut().scripting_mut().scripts.flush();
    ok(client)
}

fn script_debug(_: &mut Server, client: &mut Client, args: Args) -> Result {
    if is(args[2], "no") { ok(client) } else { Err(Error::fixed("ERR Perdure has no Lua debugger")) }
}

fn kill<const IS_FUNCTION: bool>(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let script = server
        .scripts_mut()
        .running_mut()
        .as_mut()
        .ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
    if script.has_written {
        return Err(Error::fixed(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the \
             script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ));
    }
    if script.is_function != IS_FUNCTION {
        return Err(script.busy_error());
    }
    script.is_killed = true;
    ok(client)
}

fn load(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let (source, options) = args[2..].split_last().ok_or(Error::SYNTAX)?;
    if let Some(option) = options.iter().find(|option| !is(option, "replace")) {
        return Err(Error::new(format!("ERR Unknown option given: {}", quoted(option))));
    }
    let name = server.scripts_mut().scripting_mut().functions.load(source, !options.is_empty())?;
    store_libraries(server, client, &[b"FUNCTION", b"LOAD", b"REPLACE", source]);
    client.reply().bulk(name.as_bytes());
    Ok(())
}

fn delete(server: &mut Server, client: &mut Client, args: Args) -> Result {
    server.scripts_mut().scripting_mut().functions.delete(args[2])?;
    store_libraries(server, client, args);
    ok(client)
}

fn flush(server: &mut Server, client: &mut Client, args: Args) -> Result {
    if args.len() > 3 {
        return Err(bad_subcommand(args));
    }
    if !is_flush_mode(&args[2..]) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    server.scripts_mut().scripting_mut().functions.flush();
    store_libraries(server, client, &args[..2]);
    ok(client)
}

fn dump(server: &mut Server, client: &mut Client, _: Args) -> Result {
    client.reply().bulk(&server.scripts().scripting().functions.dump());
    Ok(())
}

fn restore(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let policy = match args[3..] {
        [] => RestorePolicy::Append,
        [policy] => match keyword(policy).as_bytes() {
            b"APPEND" => RestorePolicy::Append,
            b"REPLACE" => RestorePolicy::Replace,
            b"FLUSH" => RestorePolicy::Flush,
            _ => {
                return Err(Error::fixed(
                    "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
                ));
            }
        },
        _ => return Err(bad_subcommand(args)),
    };
    server.scripts_mut().scripting_mut().functions.restore(args[2], policy)?;
    // Our own payload is one that every server can replay.
    let payload = server.scripts().scripting().functions.dump();
    store_libraries(server, client, &[b"FUNCTION", b"RESTORE", &payload, b"FLUSH"]);
    ok(client)
}

fn list(server: &mut Server, client: &mut Client, args: Args) -> Result {
    let (mut options, mut pattern, mut with_code) = (Options::new(&args[2..]), None, false);
    while let Ok(option) = options.value() {
        match keyword(option).as_bytes() {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(options.value().map_err(|_| Error::fixed("ERR library name argument was not given"))?);
            }
            _ => return Err(Error::new(format!("ERR Unknown argument {}", quoted(option)))),
        }
    }
    server.scripts().scripting().functions.write_list(pattern, with_code, client.reply());
    Ok(())
}

fn stats(server: &mut Server, client: &mut Client, _: Args) -> Result {
    let reply = client.reply();
    reply.map(2);
    reply.bulk(b"running_script");
    match server.scripts().running() {
        None => reply.null(),
        Some(script) if !script.is_function => return Err(script.busy_error()),
        Some(script) => {
            reply.map(3);
            reply.bulk(b"name");
            reply.bulk(script.call.get(1).map_or(&[], Vec::as_slice));
            reply.bulk(b"command");
            reply.array(script.call.len());
            script.call.iter().for_each(|arg| reply.bulk(arg));
            reply.bulk(b"duration_ms");
            reply.integer(server.clock().saturating_sub(script.started).as_millis() as i64);
        }
    }
    reply.bulk(b"engines");
    server.scripts().scripting().functions.write_engines(reply);
    Ok(())
}

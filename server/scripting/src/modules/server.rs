//! The `server` table, also known as `redis`.

use std::ops::Deref;

use mlua::{BorrowedBytes, Lua, MultiValue, Result, Table, Value};
use perdure_formats::number::{Digits, format_double};
use perdure_formats::resp::Protocol;
use smallvec::SmallVec;

use crate::Sha;
use crate::arguments::{Arguments, define, number};
use crate::failure::{message, reply_error};
use crate::from_reply::{error_table, from_reply, tagged};
use crate::host::{Log, LogLevel, with_run};
use crate::settings::Kind;

/// The versions whose behaviour scripts get.
const VERSIONS: [(&str, [u8; 3]); 2] = [("REDIS", [7, 2, 4]), ("VALKEY", [9, 1, 2])];

const LOG_LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

const REPLICATION_MODES: [(&str, u8); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

/// The part that the body of a library gets too.
pub fn basics(lua: &Lua, log: Log) -> Result<Table> {
    let module = lua.create_table_from([("SERVER_NAME", "perdure")])?;
    for (name, [major, minor, patch]) in VERSIONS {
        module.raw_set(format!("{name}_VERSION"), format!("{major}.{minor}.{patch}"))?;
        module.raw_set(format!("{name}_VERSION_NUM"), u32::from_be_bytes([0, major, minor, patch]))?;
    }
    for (number, (name, _)) in LOG_LEVELS.into_iter().enumerate() {
        module.raw_set(name, number)?;
    }
    define(lua, &module, "log", move |args| write_log(&args, log))?;
    Ok(module)
}

pub fn module(lua: &Lua, kind: Kind, log: Log) -> Result<Table> {
    let module = basics(lua, log)?;
    for (name, mode) in REPLICATION_MODES {
        module.raw_set(name, mode)?;
    }
    define(lua, &module, "call", call)?;
    define(lua, &module, "pcall", |args| {
        let lua = args.lua;
        call(args).or_else(|error| error_table(lua, message(&error).as_bytes()))
    })?;
    define(lua, &module, "acl_check_cmd", acl_check_cmd)?;
    define(lua, &module, "error_reply", error_reply)?;
    define(lua, &module, "status_reply", |args| match only_string(&args) {
        Some(_) => tagged(args.lua, "ok", args.value(1)),
        None => error_table(args.lua, WRONG_ARGUMENTS),
    })?;
    define(lua, &module, "sha1hex", |args| match args.count() {
        1 => args.lua.create_string(Sha::of(args.try_bytes(1)?.as_deref().unwrap_or_default())),
        _ => Err(reply_error("ERR wrong number of arguments")),
    })?;
    define(lua, &module, "setresp", setresp)?;
    define(lua, &module, "set_repl", set_repl)?;
    if kind == Kind::Scripts {
        define(lua, &module, "replicate_commands", |_| Ok(true))?;
        define(lua, &module, "breakpoint", |_| Ok(false))?;
        define(lua, &module, "debug", |_| Ok(()))?;
    }
    Ok(module)
}

/// Room for the words of most commands, on the stack.
type Words<T> = SmallVec<[T; 8]>;

/// One argument of a command.
enum Word {
    Text(BorrowedBytes),
    Number(Digits),
}

impl Deref for Word {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Text(text) => text,
            Self::Number(digits) => digits,
        }
    }
}

/// Lends the arguments as a command's words. They hold references into Lua, of which a reply may need some.
fn with_words<T>(values: MultiValue, body: impl FnOnce(&[&[u8]]) -> T) -> Result<T> {
    if values.is_empty() {
        return Err(reply_error("ERR Please specify at least one argument for this call"));
    }
    let mut words = Words::with_capacity(values.len());
    for value in values {
        words.push(match (number(&value), value) {
            (_, Value::String(text)) => Word::Text(text.as_bytes()),
            // Adding zero turns -0 into 0.
            (Some(number), _) => Word::Number(format_double(number + 0.0)),
            _ => return Err(reply_error("ERR Command arguments must be strings or integers")),
        });
    }
    Ok(body(&words.iter().map(Word::deref).collect::<Words<_>>()))
}

fn call(Arguments { lua, values }: Arguments<'_>) -> Result<Value> {
    with_run(|run| match with_words(values, |words| run.host.call(words, run.state.protocol))? {
        [b'-', text @ .., b'\r', b'\n'] => Err(reply_error(String::from_utf8_lossy(text))),
        reply => from_reply(lua, reply),
    })
}

fn acl_check_cmd(args: Arguments<'_>) -> Result<bool> {
    with_words(args.values, |words| with_run(|run| run.host.may_call(words)))?
        .ok_or_else(|| reply_error("ERR Invalid command passed to server.acl_check_cmd()"))
}

const WRONG_ARGUMENTS: &[u8] = b"ERR wrong number or type of arguments";

fn only_string(args: &Arguments<'_>) -> Option<BorrowedBytes> {
    args.value(1).as_string().filter(|_| args.count() == 1).map(|text| text.as_bytes())
}

/// The first word is the error's code, unless it is the only one.
fn error_reply(args: Arguments<'_>) -> Result<Value> {
    let Some(text) = only_string(&args) else { return error_table(args.lua, WRONG_ARGUMENTS) };
    let text = String::from_utf8_lossy(text.strip_prefix(b"-").unwrap_or(&text));
    let (code, message) = text.split_once(' ').unwrap_or(("ERR", &text));
    error_table(args.lua, format!("{code} {}", message.trim_matches(['\r', '\n'])).as_bytes())
}

fn write_log(args: &Arguments<'_>, log: Log) -> Result<()> {
    if args.count() < 2 {
        return Err(reply_error("ERR server.log() requires two arguments or more."));
    }
    let level = args.try_number(1)?.ok_or_else(|| reply_error("ERR First argument must be a number (log level)."))?;
    let level = usize::try_from(level as i64).ok().and_then(|level| LOG_LEVELS.get(level));
    let (_, level) = level.ok_or_else(|| reply_error("ERR Invalid log level."))?;
    let mut line = Vec::new();
    for at in 2..=args.count() {
        if let Some(word) = args.try_bytes(at)? {
            line.extend_from_slice(if at == 2 { b"" } else { b" " });
            line.extend(word.iter().take(MAX_LOG_LINE_BYTES.saturating_sub(line.len())));
        }
    }
    log(*level, &line);
    Ok(())
}

const MAX_LOG_LINE_BYTES: usize = 64 << 10;

fn only_integer(args: &Arguments<'_>, function: &str) -> Result<i64> {
    match args.count() {
        1 => Ok(args.try_number(1)?.unwrap_or_default() as i64),
        _ => Err(reply_error(format!("ERR server.{function}() requires one argument."))),
    }
}

fn setresp(args: Arguments<'_>) -> Result<()> {
    let protocol = match only_integer(&args, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(reply_error("ERR RESP version must be 2 or 3.")),
    };
    with_run(|run| run.state.protocol = protocol);
    Ok(())
}

/// Checks the mode and ignores it: a write that is not logged would be lost in a restart.
fn set_repl(args: Arguments<'_>) -> Result<()> {
    match only_integer(&args, "set_repl")? {
        0..=3 => Ok(()),
        _ => Err(reply_error("ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")),
    }
}

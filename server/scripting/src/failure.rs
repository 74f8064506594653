//! Errors: as native code raises them, as scripts catch them, and as clients get them.
//!
//! Lua code knows two kinds of error value: a message, and a table `{err = reply}`. An error raised from Rust travels
//! through Lua as opaque userdata, so whatever catches errors in the sandbox hands them to [`caught`] first.

use std::fmt;

use mlua::debug::Debug;
use mlua::{Error, Lua, Value};

use crate::from_reply::error_table;
use crate::host::{check_alive, with_run};

/// The chunk name of `sandbox.lua`, whose lines mean nothing to the author of a script.
pub const SANDBOX: &str = "sandbox";

/// How far down the stack to look for the script. Each level costs more than the one before.
const MAX_LEVELS: usize = 16;

#[derive(Debug)]
struct ReplyError(String);

impl fmt::Display for ReplyError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for ReplyError {}

/// An error that is a whole error reply, with its code.
pub fn reply_error(text: impl Into<String>) -> Error {
    Error::external(ReplyError(text.into()))
}

enum Raised {
    Reply(String),
    Message(String),
}

impl Raised {
    fn of(error: &Error) -> Self {
        match error {
            Error::CallbackError { cause, .. } => Self::of(cause),
            Error::ExternalError(cause) if cause.is::<ReplyError>() => Self::Reply(cause.to_string()),
            Error::SyntaxError { message, .. } => Self::Message(message.clone()),
            Error::RuntimeError(message) => {
                Self::Message(message.split_once("\nstack traceback:").map_or(&**message, |(text, _)| text).into())
            }
            Error::MemoryError(_) => Self::Message("not enough memory".into()),
            Error::StackError => Self::Message("stack overflow (too many values at once)".into()),
            other => Self::Message(other.to_string()),
        }
    }
}

/// The text of an error, without a code unless it is a reply.
pub fn message(error: &Error) -> String {
    let (Raised::Reply(text) | Raised::Message(text)) = Raised::of(error);
    text
}

/// An error that ended a script.
pub struct Failure {
    /// The error reply.
    pub text: String,
    /// The innermost line of the script, such as `user_script:3`.
    pub position: Option<String>,
}

impl Failure {
    /// For an error that arose outside Lua code.
    pub fn of(error: &Error) -> Self {
        let text = match Raised::of(error) {
            Raised::Reply(text) => text,
            Raised::Message(message) => format!("ERR {message}"),
        };
        Self { text, position: None }
    }

    pub fn into_reply(self) -> perdure_store::error::Error {
        perdure_store::error::Error::new(match self.position {
            Some(position) => format!("{} script: on @{position}.", self.text),
            None => self.text,
        })
    }
}

/// The line that a frame is at, unless it is native or the sandbox's.
pub fn position(frame: &Debug) -> Option<String> {
    let line = frame.current_line()?;
    frame.source().short_src.filter(|name| name != SANDBOX).map(|name| format!("{name}:{line}"))
}

/// The message handler of a whole script: describes an uncaught error while the stack is still there.
pub fn record(lua: &Lua, error: Value) -> mlua::Result<()> {
    let position = (1..MAX_LEVELS).map_while(|level| lua.inspect_stack(level, position)).flatten().next();
    let text = match error {
        Value::Error(error) => Failure::of(&error).text,
        Value::Table(table) => match lua.coerce_string(table.raw_get("err")?)? {
            Some(text) => text.to_string_lossy(),
            None => "ERR unknown error".into(),
        },
        other => {
            let message = match lua.coerce_string(other.clone())? {
                Some(message) => message.to_string_lossy(),
                None => other.to_string()?,
            };
            match (raised_in_sandbox(message.as_bytes()).map(String::from_utf8_lossy), &position) {
                (Some(rest), Some(position)) => format!("ERR {position}: {rest}"),
                (Some(rest), None) => format!("ERR {rest}"),
                (None, _) => format!("ERR {message}"),
            }
        }
    };
    with_run(|run| run.state.failure = Some(Failure { text, position }));
    Ok(())
}

/// Turns a caught error into the value that a script expects. Raises again if the script has been killed.
pub fn caught(lua: &Lua, error: Value) -> mlua::Result<Value> {
    check_alive()?;
    match &error {
        Value::Error(error) => match Raised::of(error) {
            Raised::Reply(text) => error_table(lua, text.as_bytes()),
            Raised::Message(message) => lua.create_string(message).map(Value::String),
        },
        Value::String(message) => match raised_in_sandbox(&message.as_bytes()) {
            Some(rest) => lua.create_string(rest).map(Value::String),
            None => Ok(error.clone()),
        },
        _ => Ok(error),
    }
}

/// What follows the position, in a message that starts like `sandbox:12: `.
fn raised_in_sandbox(message: &[u8]) -> Option<&[u8]> {
    let rest = message.strip_prefix(SANDBOX.as_bytes())?.strip_prefix(b":")?;
    rest[rest.iter().take_while(|byte| byte.is_ascii_digit()).count()..].strip_prefix(b": ")
}

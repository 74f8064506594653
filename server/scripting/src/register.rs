//! `server.register_function`, which the body of a library calls.

use mlua::{Error, Function, Lua, RegistryKey, Result, Table, Value};

use crate::Flags;
use crate::arguments::{Arguments, define};
use crate::failure::reply_error;

pub struct Registration {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub callback: RegistryKey,
    pub flags: Flags,
}

/// Allows registrations while `load` runs, and returns them.
pub fn collect_registrations<T>(lua: &Lua, load: impl FnOnce() -> T) -> (T, Vec<Registration>) {
    lua.set_app_data(Vec::<Registration>::new());
    (load(), lua.remove_app_data().unwrap_or_default())
}

pub fn define_register_function(lua: &Lua, api: &Table) -> Result<()> {
    define(lua, api, "register_function", |args| {
        let Some(mut registrations) = args.lua.app_data_mut::<Vec<Registration>>() else {
            return Err(refusal("server.register_function can only be called on FUNCTION LOAD command"));
        };
        registrations.push(match (args.count(), args.value(1)) {
            (1, Value::Table(fields)) => named(args.lua, &fields)?,
            (1, _) => {
                return Err(refusal(
                    "calling server.register_function with a single argument is only applicable to Lua table \
                     (representing named arguments).",
                ));
            }
            (2, _) => positional(&args)?,
            _ => return Err(refusal("wrong number of arguments to server.register_function")),
        });
        Ok(())
    })
}

fn positional(args: &Arguments<'_>) -> Result<Registration> {
    let name = text(args.lua, args.value(1), "first argument to")?;
    let callback = args.lua.create_registry_value(function(args.value(2), "second argument to")?)?;
    Ok(Registration { name, description: None, callback, flags: Flags::none_declared() })
}

fn named(lua: &Lua, fields: &Table) -> Result<Registration> {
    let (mut name, mut description, mut callback, mut flags) = (None, None, None, Flags::none_declared());
    for field in fields.pairs() {
        let (key, value): (Value, Value) = field?;
        let key = lua
            .coerce_string(key)?
            .ok_or_else(|| refusal("named argument key given to server.register_function is not a string"))?;
        match key.as_bytes().to_ascii_lowercase().as_slice() {
            b"function_name" => name = Some(text(lua, value, "function_name argument given to")?),
            b"description" => description = Some(text(lua, value, "description argument given to")?),
            b"callback" => callback = Some(function(value, "callback argument given to")?),
            b"flags" => flags = listed_flags(value)?,
            _ => return Err(refusal("unknown argument given to server.register_function")),
        }
    }
    let name = name.ok_or_else(|| refusal("server.register_function must get a function name argument"))?;
    let callback = callback.ok_or_else(|| refusal("server.register_function must get a callback argument"))?;
    Ok(Registration { name, description, callback: lua.create_registry_value(callback)?, flags })
}

fn listed_flags(list: Value) -> Result<Flags> {
    let Value::Table(list) = list else {
        return Err(refusal("flags argument to server.register_function must be a table representing function flags"));
    };
    let mut flags = Flags::none_declared();
    for name in list.sequence_values::<Value>() {
        if !name?.as_string().is_some_and(|name| flags.set(&name.as_bytes().to_ascii_lowercase())) {
            return Err(refusal("unknown flag given"));
        }
    }
    Ok(flags)
}

fn text(lua: &Lua, value: Value, which: &str) -> Result<Vec<u8>> {
    let text = lua.coerce_string(value)?.map(|text| text.as_bytes().to_vec());
    text.ok_or_else(|| refusal(&format!("{which} server.register_function must be a string")))
}

fn function(value: Value, which: &str) -> Result<Function> {
    value.as_function().cloned().ok_or_else(|| refusal(&format!("{which} server.register_function must be a function")))
}

fn refusal(message: &str) -> Error {
    reply_error(format!("ERR {message}"))
}

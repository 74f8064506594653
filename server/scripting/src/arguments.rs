//! Native functions that check their arguments and fail as Lua's own do.

use std::fmt::Display;

use mlua::{BorrowedBytes, Error, IntoLuaMulti, Lua, MultiValue, Result, Table, Value};

use crate::failure::position;

/// The most values that Lua passes to or from a native function.
pub const MAX_VALUES: usize = 8000;

/// Adds a function to a module. A runtime error from it gets the caller's position in front.
pub fn define<R: IntoLuaMulti>(
    lua: &Lua,
    module: &Table,
    name: &str,
    body: impl Fn(Arguments<'_>) -> Result<R> + 'static,
) -> Result<()> {
    let function = lua.create_function(move |lua, values| {
        body(Arguments { lua, values }).map_err(|error| match (error, lua.inspect_stack(1, position).flatten()) {
            (Error::RuntimeError(message), Some(position)) => Error::runtime(format!("{position}: {message}")),
            (error, _) => error,
        })
    })?;
    module.raw_set(name, function)
}

/// The arguments of one call, numbered from 1.
pub struct Arguments<'a> {
    pub lua: &'a Lua,
    pub values: MultiValue,
}

impl Arguments<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    pub fn value(&self, at: usize) -> Value {
        self.values.get(at - 1).cloned().unwrap_or_default()
    }

    pub fn is_given(&self, at: usize) -> bool {
        self.values.get(at - 1).is_some_and(|value| !value.is_nil())
    }

    pub fn bad(&self, at: usize, problem: impl Display) -> Error {
        let name = self.lua.inspect_stack(0, |frame| frame.names().name.map(String::from)).flatten();
        Error::runtime(format!("bad argument #{at} to '{}' ({problem})", name.as_deref().unwrap_or("?")))
    }

    fn wrong_type(&self, at: usize, expected: &str) -> Error {
        self.bad(at, format!("{expected} expected, got {}", self.values.get(at - 1).map_or("no value", type_name)))
    }

    /// A number, or a string that spells one.
    pub fn try_number(&self, at: usize) -> Result<Option<f64>> {
        match self.values.get(at - 1) {
            Some(text @ Value::String(_)) => self.lua.coerce_number(text.clone()),
            other => Ok(other.and_then(number)),
        }
    }

    pub fn number(&self, at: usize) -> Result<f64> {
        self.try_number(at)?.ok_or_else(|| self.wrong_type(at, "number"))
    }

    pub fn integer(&self, at: usize) -> Result<i64> {
        self.number(at).map(truncate)
    }

    pub fn integer_or(&self, at: usize, default: i64) -> Result<i64> {
        if self.is_given(at) { self.integer(at) } else { Ok(default) }
    }

    /// A string, or a number as Lua spells it.
    pub fn try_bytes(&self, at: usize) -> Result<Option<BorrowedBytes>> {
        Ok(self.lua.coerce_string(self.value(at))?.map(|text| text.as_bytes()))
    }

    pub fn bytes(&self, at: usize) -> Result<BorrowedBytes> {
        self.try_bytes(at)?.ok_or_else(|| self.wrong_type(at, "string"))
    }
}

/// Lua 5.1 has one kind of number, which mlua presents as two.
pub fn number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(integer) => Some(integer as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Drops the fraction. What does not fit becomes the least integer, as in Valkey on x86.
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// What Lua's `type` says.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

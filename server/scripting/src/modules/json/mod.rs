//! `cjson`: its functions and their settings.

mod decode;
mod encode;

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{IntoLua, IntoLuaMulti, Lua, Result, Table, Value};

use crate::MAX_DEPTH;
use crate::arguments::{Arguments, define};

const INT_MAX: usize = i32::MAX as usize;

/// A setting that is `true`, `false` or one of these words.
type Choice = &'static str;
const OFF_ON: &[Choice] = &["off", "on"];

#[derive(Clone, Copy)]
struct Settings {
    /// Whether an array with too many holes becomes an object rather than an error.
    sparse_convert: Choice,
    sparse_ratio: usize,
    sparse_safe: usize,
    encode_max_depth: usize,
    decode_max_depth: usize,
    number_precision: usize,
    /// Scripts may set and read it, but no buffer is ever kept.
    keep_buffer: Choice,
    encode_invalid_numbers: Choice,
    decode_invalid_numbers: Choice,
}

impl Settings {
    const DEFAULT: Self = Self {
        sparse_convert: "off",
        sparse_ratio: 2,
        sparse_safe: 10,
        encode_max_depth: MAX_DEPTH,
        decode_max_depth: MAX_DEPTH,
        number_precision: 14,
        keep_buffer: "on",
        encode_invalid_numbers: "off",
        decode_invalid_numbers: "on",
    };
}

pub fn module(lua: &Lua, limit_bytes: usize) -> Result<Table> {
    let module = lua.create_table_from([("_NAME", "cjson"), ("_VERSION", "2.1.0")])?;
    module.raw_set("null", Value::NULL)?;
    define(lua, &module, "new", move |args| self::module(args.lua, limit_bytes))?;

    let instance = Instance { lua, module: &module, settings: Rc::new(Cell::new(Settings::DEFAULT)) };
    instance.define("encode", move |args, settings| {
        expect_one(args)?;
        args.lua.create_string(encode::encode(&args.value(1), settings, limit_bytes)?)
    })?;
    instance.define("decode", |args, settings| {
        expect_one(args)?;
        decode::decode(args.lua, &args.bytes(1)?, settings)
    })?;
    instance.define("encode_sparse_array", |args, settings| {
        expect_at_most(args, 3)?;
        Ok((
            choose(args, &mut settings.sparse_convert, OFF_ON)?,
            adjust(args, 2, &mut settings.sparse_ratio, 0..=INT_MAX)?,
            adjust(args, 3, &mut settings.sparse_safe, 0..=INT_MAX)?,
        ))
    })?;
    instance.define_number("encode_max_depth", |settings| &mut settings.encode_max_depth, INT_MAX)?;
    instance.define_number("decode_max_depth", |settings| &mut settings.decode_max_depth, INT_MAX)?;
    instance.define_number("encode_number_precision", |settings| &mut settings.number_precision, 14)?;
    instance.define_choice("encode_keep_buffer", |settings| &mut settings.keep_buffer, OFF_ON)?;
    instance.define_choice("decode_invalid_numbers", |settings| &mut settings.decode_invalid_numbers, OFF_ON)?;
    let with_null = &["off", "on", "null"];
    instance.define_choice("encode_invalid_numbers", |settings| &mut settings.encode_invalid_numbers, with_null)?;
    Ok(module)
}

/// A module whose functions share their settings.
struct Instance<'a> {
    lua: &'a Lua,
    module: &'a Table,
    settings: Rc<Cell<Settings>>,
}

impl Instance<'_> {
    fn define<R: IntoLuaMulti>(
        &self,
        name: &str,
        body: impl Fn(&Arguments<'_>, &mut Settings) -> Result<R> + 'static,
    ) -> Result<()> {
        let shared = Rc::clone(&self.settings);
        define(self.lua, self.module, name, move |args| {
            let mut settings = shared.get();
            body(&args, &mut settings).inspect(|_| shared.set(settings))
        })
    }

    fn define_number(&self, name: &str, field: fn(&mut Settings) -> &mut usize, max: usize) -> Result<()> {
        self.define(name, move |args, settings| {
            expect_at_most(args, 1)?;
            adjust(args, 1, field(settings), 1..=max)
        })
    }

    fn define_choice(&self, name: &str, field: fn(&mut Settings) -> &mut Choice, all: &'static [Choice]) -> Result<()> {
        self.define(name, move |args, settings| {
            expect_at_most(args, 1)?;
            choose(args, field(settings), all)
        })
    }
}

fn expect_one(args: &Arguments<'_>) -> Result<()> {
    if args.count() == 1 { Ok(()) } else { Err(args.bad(1, "expected 1 argument")) }
}

fn expect_at_most(args: &Arguments<'_>, most: usize) -> Result<()> {
    if args.count() <= most { Ok(()) } else { Err(args.bad(most + 1, "found too many arguments")) }
}

/// Sets a number if the argument is given, and returns it.
fn adjust(args: &Arguments<'_>, at: usize, setting: &mut usize, range: RangeInclusive<usize>) -> Result<usize> {
    if args.is_given(at) {
        *setting = usize::try_from(args.integer(at)?)
            .ok()
            .filter(|value| range.contains(value))
            .ok_or_else(|| args.bad(1, format!("expected integer between {} and {}", range.start(), range.end())))?;
    }
    Ok(*setting)
}

/// Sets a choice if the first argument is given, and returns it.
fn choose(args: &Arguments<'_>, setting: &mut Choice, all: &[Choice]) -> Result<Value> {
    match args.value(1) {
        Value::Nil => {}
        Value::Boolean(is_on) => *setting = OFF_ON[usize::from(is_on)],
        _ => {
            let word = args.bytes(1)?;
            let known = all.iter().find(|choice| choice.as_bytes() == &*word);
            *setting =
                known.ok_or_else(|| args.bad(1, format!("invalid option '{}'", String::from_utf8_lossy(&word))))?;
        }
    }
    match *setting {
        "off" | "on" => Ok(Value::Boolean(*setting == "on")),
        word => word.into_lua(args.lua),
    }
}

//! `cmsgpack`: MessagePack without its binary and extension types.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::MAX_DEPTH;
use crate::arguments::{Arguments, MAX_VALUES, define};
use crate::host::Budget;

/// Tables nested deeper than this are packed as nil, which also ends cycles.
const MAX_PACKED_DEPTH: usize = 16;

const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT_32: u8 = 0xca;
const FLOAT_64: u8 = 0xcb;
// Each of these is followed by the markers of twice, four times... its width.
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
// These hold a short length in their low bits.
const SHORT_MAP: u8 = 0x80;
const SHORT_ARRAY: u8 = 0x90;
const SHORT_STRING: u8 = 0xa0;

pub fn module(lua: &Lua, limit_bytes: usize) -> Result<Table> {
    let module = lua.create_table_from([("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")])?;
    define(lua, &module, "pack", move |args| pack(&args, limit_bytes))?;
    define(lua, &module, "unpack", |args| unpack(&args, 0, 0))?;
    define(lua, &module, "unpack_one", |args| unpack(&args, 1, args.integer_or(2, 0)?))?;
    define(lua, &module, "unpack_limit", |args| unpack(&args, args.integer(2)?, args.integer_or(3, 0)?))?;
    Ok(module)
}

fn pack(args: &Arguments<'_>, limit_bytes: usize) -> Result<LuaString> {
    if args.count() == 0 {
        return Err(args.bad(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { out: Vec::new(), budget: Budget::new(limit_bytes) };
    args.values.iter().try_for_each(|value| packer.value(value, 0))?;
    args.lua.create_string(packer.out)
}

struct Packer {
    out: Vec<u8>,
    budget: Budget,
}

impl Packer {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.budget.step(self.out.len())?;
        match value {
            Value::Boolean(boolean) => self.out.push(if *boolean { TRUE } else { FALSE }),
            Value::Integer(integer) => self.integer(*integer),
            Value::Number(number) => self.float(*number),
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Table(table) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1)?,
            _ => self.out.push(NIL),
        }
        Ok(())
    }

    /// Writes `value` in the least width whose number of bits `fits` it, after the marker of that width.
    fn sized(&mut self, first_marker: u8, first_width: usize, value: u64, fits: impl Fn(usize) -> bool) {
        let doublings = (0..3u8).find(|doublings| fits((8 * first_width) << doublings)).unwrap_or(3);
        self.out.push(first_marker + doublings);
        self.out.extend_from_slice(&value.to_be_bytes()[8 - (first_width << doublings)..]);
    }

    fn unsigned(&mut self, first_marker: u8, first_width: usize, value: u64) {
        self.sized(first_marker, first_width, value, |bits| u128::from(value) >> bits == 0);
    }

    fn integer(&mut self, integer: i64) {
        match integer {
            -32..128 => self.out.push(integer as u8),
            128.. => self.unsigned(UNSIGNED_8, 1, integer as u64),
            _ => self.sized(SIGNED_8, 1, integer as u64, |bits| integer >> (bits - 1) == -1),
        }
    }

    fn float(&mut self, number: f64) {
        if number == 0.0 {
            self.integer(0);
        } else if f64::from(number as f32) == number {
            self.out.push(FLOAT_32);
            self.out.extend((number as f32).to_be_bytes());
        } else {
            self.out.push(FLOAT_64);
            self.out.extend(number.to_be_bytes());
        }
    }

    fn string(&mut self, text: &[u8]) {
        match text.len() {
            len @ 0..32 => self.out.push(SHORT_STRING | len as u8),
            len => self.unsigned(STRING_8, 1, len as u64),
        }
        self.out.extend_from_slice(text);
    }

    /// A table whose keys are exactly 1 to n is an array, even an empty one.
    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (mut len, mut greatest_index) = (0, Some(0));
        table.for_each(|key: Value, _: Value| {
            len += 1;
            greatest_index = greatest_index.zip(key.as_integer().filter(|index| *index > 0)).map(|(a, b)| b.max(a));
            Ok(())
        })?;
        let is_array = greatest_index == Some(len);
        let (short_marker, long_marker) = if is_array { (SHORT_ARRAY, ARRAY_16) } else { (SHORT_MAP, MAP_16) };
        match len {
            0..16 => self.out.push(short_marker | len as u8),
            _ => self.unsigned(long_marker, 2, len as u64),
        }
        if is_array {
            table.sequence_values().try_for_each(|element| self.value(&element?, depth))
        } else {
            table.for_each(|key, value| self.value(&key, depth).and_then(|()| self.value(&value, depth)))
        }
    }
}

/// With neither a limit nor an offset, returns every value. Otherwise the next offset comes first, or -1 at the end.
fn unpack(args: &Arguments<'_>, limit: i64, offset: i64) -> Result<MultiValue> {
    let input = args.bytes(1)?;
    let len = input.len();
    let (Ok(most), Ok(start)) = (usize::try_from(limit), usize::try_from(offset)) else {
        return Err(Error::runtime(format!("Invalid request to unpack with offset of {offset} and limit of {len}.")));
    };
    let rest = input
        .get(start..)
        .ok_or_else(|| Error::runtime(format!("Start offset {offset} greater than input length {len}.")))?;
    let wants_all = most == 0 && start == 0;
    let mut unpacker = Unpacker { lua: args.lua, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (wants_all || values.len() < most) {
        if values.len() == MAX_VALUES {
            return Err(Error::StackError);
        }
        values.push_back(unpacker.value(0)?);
    }
    if !wants_all {
        let left = unpacker.rest.len();
        values.push_front(Value::Integer(if left == 0 { -1 } else { (len - left) as i64 }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn value(&mut self, depth: usize) -> Result<Value> {
        let marker = self.take(1)?[0];
        match marker {
            SHORT_MAP..SHORT_ARRAY => self.table(usize::from(marker & 0x0f), true, depth),
            SHORT_ARRAY..SHORT_STRING => self.table(usize::from(marker & 0x0f), false, depth),
            ARRAY_16..=0xdf => {
                let len = self.unsigned(2 << (marker & 1))?;
                self.table(len as usize, marker >= MAP_16, depth)
            }
            _ => self.scalar(marker),
        }
    }

    fn scalar(&mut self, marker: u8) -> Result<Value> {
        Ok(match marker {
            0..0x80 | 0xe0.. => Value::Integer((marker as i8).into()),
            NIL => Value::Nil,
            FALSE | TRUE => Value::Boolean(marker == TRUE),
            FLOAT_32 => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            FLOAT_64 => Value::Number(f64::from_bits(self.unsigned(8)?)),
            UNSIGNED_8..SIGNED_8 => Value::Integer(self.unsigned(1 << (marker - UNSIGNED_8))? as i64),
            SIGNED_8..=0xd3 => {
                let width = 1 << (marker - SIGNED_8);
                let unused_bits = 64 - 8 * width;
                Value::Integer((self.unsigned(width)? << unused_bits) as i64 >> unused_bits)
            }
            SHORT_STRING..NIL => Value::String(self.lua.create_string(self.take(usize::from(marker & 0x1f))?)?),
            STRING_8..ARRAY_16 => {
                let len = self.unsigned(1 << (marker - STRING_8))?;
                Value::String(self.lua.create_string(self.take(len as usize)?)?)
            }
            _ => return Err(Error::runtime("Bad data format in input.")),
        })
    }

    fn table(&mut self, len: usize, is_map: bool, depth: usize) -> Result<Value> {
        if depth >= MAX_DEPTH {
            return Err(Error::runtime(format!("Input is nested more than {MAX_DEPTH} deep.")));
        }
        let table = self.lua.create_table()?;
        for index in 1..=len {
            let key = if is_map { usable_key(self.value(depth + 1)?)? } else { Value::Integer(index as i64) };
            table.raw_set(key, self.value(depth + 1)?)?;
        }
        Ok(Value::Table(table))
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| Error::runtime("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: usize) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }
}

fn usable_key(key: Value) -> Result<Value> {
    match key {
        Value::Nil => Err(Error::runtime("table index is nil")),
        Value::Number(number) if number.is_nan() => Err(Error::runtime("table index is NaN")),
        key => Ok(key),
    }
}

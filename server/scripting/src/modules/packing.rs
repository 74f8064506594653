//! `struct`: packs values into binary records by a format, with the sizes of a 64-bit little-endian machine.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::arguments::{Arguments, MAX_VALUES, define, number, truncate};
use crate::host::Budget;

const MAX_INTEGER_BYTES: usize = 32;

pub fn module(lua: &Lua, limit_bytes: usize) -> Result<Table> {
    let module = lua.create_table()?;
    define(lua, &module, "pack", move |args| pack(args, limit_bytes))?;
    define(lua, &module, "unpack", |args| unpack(&args))?;
    define(lua, &module, "size", |args| size(&args))?;
    Ok(module)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// A string of a fixed size, or of any size if that is zero.
    Characters,
    /// A string that ends with a zero byte.
    Terminated,
}

struct Field {
    kind: Kind,
    size: usize,
    /// The bytes before it that align it.
    gap: usize,
}

struct Format<'a> {
    args: &'a Arguments<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(args: &'a Arguments<'a>, text: &'a [u8]) -> Self {
        Self { args, rest: text, is_big_endian: false, alignment: 1 }
    }

    /// The next field, which follows `offset` bytes.
    fn field(&mut self, offset: usize) -> Result<Option<Field>> {
        while let Some(&option @ 1..) = self.rest.split_off_first() {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.count(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let alignment = if kind == Kind::Characters { 1 } else { size.clamp(1, self.alignment) };
            let gap = (alignment - (offset & (alignment - 1))) & (alignment - 1);
            return Ok(Some(Field { kind, size, gap }));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.count(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(Error::runtime(format!("alignment {other} is not a power of 2"))),
            },
            _ => return Err(self.args.bad(1, format!("invalid format option '{}'", char::from(option)))),
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.count(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(Error::runtime(format!("integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"))),
        }
    }

    fn count(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count = String::from_utf8_lossy(digits).parse::<i32>();
        count.map(|count| count as usize).map_err(|_| Error::runtime("integral size overflow"))
    }

    /// Turns a number's bytes from little-endian order to the format's, or back.
    fn reorder(&self, bytes: &mut [u8]) {
        if self.is_big_endian {
            bytes.reverse();
        }
    }
}

fn pack(mut args: Arguments<'_>, limit_bytes: usize) -> Result<LuaString> {
    let text = args.bytes(1)?;
    // Valkey reports a missing value as nil.
    args.values.push_back(Value::Nil);
    let mut format = Format::new(&args, &text);
    let (mut out, mut at, mut budget) = (Vec::new(), 1, Budget::new(limit_bytes));
    while let Some(Field { kind, size, gap }) = format.field(out.len())? {
        budget.step(out.len())?;
        let start = out.len() + gap;
        out.resize(start, 0);
        at += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => out.push(0),
            Kind::Characters | Kind::Terminated => {
                let text = args.bytes(at)?;
                let len = if size == 0 { text.len() } else { size };
                out.extend_from_slice(text.get(..len).ok_or_else(|| args.bad(at + 1, "string too short"))?);
                out.extend((kind == Kind::Terminated).then_some(0));
            }
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                out.extend(to_bits(args.number(at)?, kind, size).to_le_bytes());
                out.resize(start + size, 0);
                format.reorder(&mut out[start..]);
            }
        }
    }
    args.lua.create_string(out)
}

fn to_bits(number: f64, kind: Kind, size: usize) -> u64 {
    match (kind, size) {
        (Kind::Float, 4) => (number as f32).to_bits().into(),
        (Kind::Float, _) => number.to_bits(),
        _ if number < 0.0 => truncate(number) as u64,
        _ => number as u64,
    }
}

fn from_bits(bits: u64, kind: Kind, size: usize) -> f64 {
    match (kind, size) {
        (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
        (Kind::Float, _) => f64::from_bits(bits),
        (Kind::Signed, 1..) => {
            let unused_bits = 64 - 8 * size.min(8);
            ((bits << unused_bits) as i64 >> unused_bits) as f64
        }
        _ => bits as f64,
    }
}

/// Returns the values, and then the position after them.
fn unpack(args: &Arguments<'_>) -> Result<MultiValue> {
    let (text, data) = (args.bytes(1)?, args.bytes(2)?);
    let mut offset = match args.integer_or(3, 1)? {
        0 => return Err(args.bad(3, "offset must be 1 or greater")),
        position => position as usize - 1,
    };
    let too_short = || args.bad(2, "data string too short");
    let mut format = Format::new(args, &text);
    let mut values = MultiValue::new();
    while let Some(Field { kind, mut size, gap }) = format.field(offset)? {
        if values.len() == MAX_VALUES {
            return Err(Error::StackError);
        }
        offset = offset.saturating_add(gap);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        if kind == Kind::Terminated {
            size =
                rest.iter().position(|&byte| byte == 0).ok_or_else(|| Error::runtime("unfinished string in data"))?;
        } else if kind == Kind::Characters && size == 0 {
            let previous = values.pop_back().as_ref().and_then(number);
            size = truncate(previous.ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))?) as usize;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += size + usize::from(kind == Kind::Terminated);
        match kind {
            Kind::Padding => {}
            Kind::Characters | Kind::Terminated => values.push_back(Value::String(args.lua.create_string(bytes)?)),
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let mut bytes = bytes.to_vec();
                format.reorder(&mut bytes);
                let bits = bytes.iter().rev().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
                values.push_back(Value::Number(from_bits(bits, kind, size)));
            }
        }
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(args: &Arguments<'_>) -> Result<usize> {
    let text = args.bytes(1)?;
    let mut format = Format::new(args, &text);
    let mut total = 0;
    while let Some(Field { kind, size, gap }) = format.field(total)? {
        match (kind, size) {
            (Kind::Terminated, _) => return Err(args.bad(1, "option 's' has no fixed size")),
            (Kind::Characters, 0) => return Err(args.bad(1, "option 'c0' has no fixed size")),
            _ => total += gap + size,
        }
    }
    Ok(total)
}

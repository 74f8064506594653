//! `bit`: the operations of LuaBitOp, on signed 32-bit integers.

use mlua::{Lua, Result, Table};

use crate::arguments::{Arguments, define};

type Unary = fn(i32) -> i32;
type Binary = fn(i32, i32) -> i32;

const UNARY: [(&str, Unary); 3] = [("tobit", |a| a), ("bnot", |a| !a), ("bswap", i32::swap_bytes)];

const FOLDS: [(&str, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];

/// Only the low five bits of a count matter.
const SHIFTS: [(&str, Binary); 5] = [
    ("lshift", |a, count| a.wrapping_shl(count as u32)),
    ("rshift", |a, count| (a as u32).wrapping_shr(count as u32) as i32),
    ("arshift", |a, count| a.wrapping_shr(count as u32)),
    ("rol", |a, count| a.rotate_left(count as u32)),
    ("ror", |a, count| a.rotate_right(count as u32)),
];

pub fn module(lua: &Lua) -> Result<Table> {
    let module = lua.create_table()?;
    for (name, operation) in UNARY {
        define(lua, &module, name, move |args| bits(&args, 1).map(operation))?;
    }
    for (name, operation) in FOLDS {
        define(lua, &module, name, move |args| {
            (2..=args.count()).try_fold(bits(&args, 1)?, |result, at| Ok(operation(result, bits(&args, at)?)))
        })?;
    }
    for (name, operation) in SHIFTS {
        define(lua, &module, name, move |args| Ok(operation(bits(&args, 1)?, bits(&args, 2)?)))?;
    }
    define(lua, &module, "tohex", tohex)?;
    Ok(module)
}

/// The low 32 bits of the nearest integer. The addition shifts them to the end of the mantissa.
fn bits(args: &Arguments<'_>, at: usize) -> Result<i32> {
    Ok((args.number(at)? + (3u64 << 51) as f64).to_bits() as i32)
}

/// A negative number of digits asks for upper case.
fn tohex(args: Arguments<'_>) -> Result<String> {
    let value = bits(&args, 1)?;
    let digits = if args.count() < 2 { 8 } else { bits(&args, 2)? };
    let mut text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(text.split_off(8 - digits.unsigned_abs().min(8) as usize))
}

//! BITFIELD: integers of any width, at any bit of a string.

use perdure_formats::number::parse_integer;

use super::bit_offset;
use crate::commands::arguments::{Options, integer, keyword};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::types::string::commands::{current, padded};
use crate::types::{StringMut, StringRef};

#[derive(Clone, Copy, Debug)]
struct Field {
    offset: usize,
    width: usize,
    is_signed: bool,
}

#[derive(Clone, Copy, Debug)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

impl Field {
    fn parse(ctx: &Context, kind: &[u8], offset: &[u8]) -> Result<Self> {
        let (is_signed, width) = match kind.split_first().map(|(sign, width)| (sign, parse_integer(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as usize),
            Some((b'u', Some(width @ 1..=63))) => (false, width as usize),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let (offset, unit) = offset.strip_prefix(b"#").map_or((offset, 1), |index| (index, width));
        Ok(Self { offset: bit_offset(ctx, offset, unit)?, width, is_signed })
    }

    /// The length of a string that holds the field.
    fn end(self) -> usize {
        (self.offset + self.width).div_ceil(8)
    }

    /// The bytes that the field touches as one number, and how many bits of that follow the field.
    fn window(self, bytes: StringRef) -> (u128, usize) {
        let touched = (self.offset / 8..self.end()).map(|index| bytes.byte(index));
        (touched.fold(0, |window, byte| window << 8 | u128::from(byte)), self.end() * 8 - self.offset - self.width)
    }

    /// The number that the field's share of these low bits stands for.
    fn wrap(self, bits: i128) -> i64 {
        let (high, unused) = (bits << (128 - self.width), 128 - self.width);
        if self.is_signed { (high >> unused) as i64 } else { (high as u128 >> unused) as i64 }
    }

    fn read(self, bytes: StringRef) -> i64 {
        let (window, after) = self.window(bytes);
        self.wrap((window >> after) as i128)
    }

    fn write(self, bytes: &mut StringMut, value: i64) {
        let (window, after) = self.window(bytes.view());
        let mask = ((1 << self.width) - 1) << after;
        let window = (window & !mask | (value as u128) << after & mask).to_be_bytes();
        let touched = self.offset / 8..self.end();
        bytes.write(touched.start, &window[window.len() - touched.len()..]);
    }

    fn max(self) -> i64 {
        ((1u64 << (self.width - usize::from(self.is_signed))) - 1) as i64
    }

    /// What is stored for this number, if anything.
    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let min = if self.is_signed { -self.max() - 1 } else { 0 };
        let nearest = value.clamp(min.into(), self.max().into());
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(nearest as i64),
        }
    }

    /// The argument of SET as Valkey takes it: as too high, when it is negative for an unsigned field, or when its
    /// distance from the field's maximum overflows.
    fn as_given(self, value: i64) -> i128 {
        let counts_as_high = !self.is_signed || (self.width < 64 && self.max().checked_sub(value).is_none());
        if counts_as_high { (value as u64).into() } else { value.into() }
    }
}

fn parse(ctx: &Context, args: Args) -> Result<Vec<(Field, Action)>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    let mut options = Options::new(args);
    while let Some(option) = options.next() {
        match keyword(option).as_bytes() {
            b"GET" => {
                let [kind, offset] = options.values()?;
                steps.push((Field::parse(ctx, kind, offset)?, Action::Get));
            }
            name @ (b"SET" | b"INCRBY") => {
                let [kind, offset, value] = options.values()?;
                let action = if name == b"SET" { Action::Set } else { Action::Add };
                steps.push((Field::parse(ctx, kind, offset)?, action(integer(value)?, overflow)));
            }
            b"OVERFLOW" => match keyword(options.value()?).as_bytes() {
                b"WRAP" => overflow = Overflow::Wrap,
                b"SAT" => overflow = Overflow::Saturate,
                b"FAIL" => overflow = Overflow::Fail,
                _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
            },
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(steps)
}

/// The length that the string needs for the steps that write, if there are any.
fn needed_len(steps: &[(Field, Action)]) -> Option<usize> {
    steps.iter().filter(|(_, action)| !matches!(action, Action::Get)).map(|(field, _)| field.end()).max()
}

fn read_all(ctx: &mut Context, key: &[u8], steps: &[(Field, Action)]) -> Result {
    let bytes = ctx.db.string(key)?.unwrap_or_default();
    ctx.reply.array(steps.len());
    steps.iter().for_each(|(field, _)| ctx.reply.integer(field.read(bytes)));
    Ok(())
}

pub fn bitfield_ro(ctx: &mut Context, args: Args) -> Result {
    let steps = parse(ctx, &args[2..])?;
    if needed_len(&steps).is_some() {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read_all(ctx, args[1], &steps)
}

pub fn bitfield(ctx: &mut Context, args: Args) -> Result {
    let (key, steps) = (args[1], parse(ctx, &args[2..])?);
    let Some(len) = needed_len(&steps) else { return read_all(ctx, key, &steps) };
    // The string grows even if every write then fails.
    let grows = current(&mut ctx.db, key)?.is_none_or(|bytes| bytes.len() < len);
    let mut bytes = padded(&mut ctx.db, key, len)?;
    let mut changes = 0;
    ctx.reply.array(steps.len());
    for (field, action) in steps {
        let old = field.read(bytes.view());
        let new = match action {
            Action::Get => Some(old),
            Action::Set(value, overflow) => field.fit(field.as_given(value), overflow),
            Action::Add(value, overflow) => field.fit(i128::from(old) + i128::from(value), overflow),
        };
        let Some(new) = new else {
            ctx.reply.null();
            continue;
        };
        if new != old || grows && !matches!(action, Action::Get) {
            field.write(&mut bytes, new);
            changes += 1;
        }
        ctx.reply.integer(if matches!(action, Action::Set(..)) { old } else { new });
    }
    if changes > 0 {
        ctx.db.changed(key, EventClass::String.event("setbit"), changes);
    } else if grows {
        ctx.db.changed_quietly(1);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::bit;
    use super::{Field, Overflow, StringMut, StringRef};

    fn field() -> impl Strategy<Value = Field> {
        (0..96usize, 1..=64usize, any::<bool>()).prop_map(|(offset, width, is_signed)| Field {
            offset,
            width,
            is_signed: is_signed || width == 64,
        })
    }

    proptest! {
        #[test]
        fn a_write_changes_its_own_bits_and_no_others(field in field(), before: [u8; 20], value: i64) {
            let mut after = before;
            field.write(&mut StringMut::Whole(&mut after), value);
            for offset in 0..160 {
                let place = (field.offset + field.width - 1).checked_sub(offset).filter(|&place| place < field.width);
                let expected = place.map_or(bit(&before, offset), |place| value >> place & 1 == 1);
                prop_assert_eq!(bit(&after, offset), expected);
            }
            prop_assert_eq!(Some(field.read(StringRef::Short(&after))), field.fit(value.into(), Overflow::Wrap));
        }

        #[test]
        fn each_overflow_mode_keeps_its_rule(field in field(), value: i128, shift in 60..127) {
            let (value, size) = (value >> shift, 1i128 << field.width);
            let min = if field.is_signed { -size / 2 } else { 0 };
            let fit = |overflow| field.fit(value, overflow).map(i128::from);
            prop_assert_eq!(fit(Overflow::Wrap), Some((value - min).rem_euclid(size) + min));
            prop_assert_eq!(fit(Overflow::Saturate), Some(value.clamp(min, min + size - 1)));
            prop_assert_eq!(fit(Overflow::Fail), (min..min + size).contains(&value).then_some(value));
        }
    }
}

//! `math.random` and `math.randomseed` on POSIX's `lrand48`, so that a seed gives the numbers that it gives in Valkey.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Error, Lua, Result, Table};

use crate::arguments::{Arguments, define};

struct Rand48(Cell<u64>);

impl Rand48 {
    const DEFAULT_SEED: u32 = 0x1234_abcd;

    fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330e);
    }

    /// A number from 0 up to, but not including, 1.
    fn next(&self) -> f64 {
        const MAX: u64 = i32::MAX as u64;
        self.0.set(self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1));
        ((self.0.get() >> 17) % MAX) as f64 / MAX as f64
    }
}

pub fn module(lua: &Lua) -> Result<Table> {
    let module = lua.create_table()?;
    let generator = Rc::new(Rand48(Cell::new(0)));
    generator.seed(Rand48::DEFAULT_SEED);
    let seeded = Rc::clone(&generator);
    define(lua, &module, "randomseed", move |args| args.integer(1).map(|seed| seeded.seed(seed as u32)))?;
    define(lua, &module, "random", move |args| in_range(&args, generator.next()))?;
    Ok(module)
}

fn in_range(args: &Arguments<'_>, fraction: f64) -> Result<f64> {
    let bound = |at| args.integer(at).map(|bound| f64::from(bound as i32));
    let (low, high) = match args.count() {
        0 => return Ok(fraction),
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Error::runtime("wrong number of arguments")),
    };
    if low > high {
        return Err(args.bad(args.count(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}

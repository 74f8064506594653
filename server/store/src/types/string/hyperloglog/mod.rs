//! HyperLogLog: strings that estimate how many distinct elements they were shown.

mod dense;
mod estimate;
mod sketch;

use estimate::{REGISTERS, Registers};
use sketch::Sketch;

use super::commands::{current, padded};
use crate::command::{Access, DataCommand as Command, Flags};
use crate::context::{Args, Context};
use crate::error::Result;
use crate::keyspace::{Database, EventClass};
use crate::table::Entry;

pub const COMMANDS: &[Command] = &[
    Command::new("pfadd", -2, pfadd, "Shows elements to a HyperLogLog.").grows().fast().key().access(Access::INSERTS),
    Command::new("pfcount", -2, pfcount, "Estimates the distinct elements of HyperLogLogs.")
        .reads()
        .keys(1, -1, 1)
        .flag(Flags::MAY_REPLICATE)
        .access(Access::RW.union(Access::ACCESS)),
    Command::new("pfmerge", -2, pfmerge, "Merges HyperLogLogs into the first.")
        .grows()
        .keys(1, -1, 1)
        .accesses(Access::INSERTS.union(Access::ACCESS), Access::READS),
];

/// Stores a sketch, and keeps the key's expiry.
fn store(db: &mut Database, key: &[u8], bytes: &[u8]) {
    db.entry_or_insert(key, || Entry::new(key, b"", None)).set_bytes(bytes);
}

fn pfadd(ctx: &mut Context, args: Args) -> Result {
    let key = args[1];
    let updates = args[2..].iter().map(|element| estimate::place(element));
    let string = current(&mut ctx.db, key)?;
    let old = string.map(Sketch::check).transpose()?;
    let has_changed = if old.is_some_and(Sketch::is_dense) {
        sketch::raise_dense(padded(&mut ctx.db, key, 0)?.into_head(), updates)
    } else {
        let mut bytes = string.map_or_else(|| Sketch::EMPTY.to_vec(), |string| string.joined().into_owned());
        let has_changed = sketch::raise(&mut bytes, updates, ctx.limits.hll_sparse_bytes)? || old.is_none();
        if has_changed {
            store(&mut ctx.db, key, &bytes);
        }
        has_changed
    };
    if has_changed {
        ctx.db.changed(key, EventClass::String.event("pfadd"), 1);
    }
    ctx.reply.integer(has_changed.into());
    Ok(())
}

/// The highest value of each register among these keys, and whether any of them is dense.
fn union(db: &mut Database, keys: Args) -> Result<(Registers, bool)> {
    for key in keys {
        db.string(key)?.map(Sketch::check).transpose()?;
    }
    let sketches: Vec<_> =
        keys.iter().filter_map(|key| db.live(key)?.string()).map(Sketch::check).collect::<Result<_>>()?;
    Ok((sketch::union(&sketches)?, sketches.iter().any(|sketch| sketch.is_dense())))
}

fn pfcount(ctx: &mut Context, args: Args) -> Result {
    let &[_, key] = args else {
        ctx.reply.integer(estimate::cardinality(&union(&mut ctx.db, &args[1..])?.0));
        return Ok(());
    };
    let sketch = ctx.db.string(key)?.map(Sketch::check).transpose()?;
    let Some(stale) = sketch.filter(|sketch| sketch.cached_count().is_none()) else {
        ctx.reply.integer(sketch.and_then(Sketch::cached_count).unwrap_or(0));
        return Ok(());
    };
    let mut registers = [0; REGISTERS];
    stale.merge_into(&mut registers)?;
    let count = estimate::cardinality(&registers);
    // The cached count is a part of the string, so this read is logged, as it is in Valkey.
    sketch::cache_count(padded(&mut ctx.db, key, 0)?.into_head(), count);
    ctx.db.changed_quietly(1);
    ctx.reply.integer(count);
    Ok(())
}

fn pfmerge(ctx: &mut Context, args: Args) -> Result {
    let key = args[1];
    let (registers, has_dense) = union(&mut ctx.db, &args[1..])?;
    let target = current(&mut ctx.db, key)?.map_or(Ok(Sketch::EMPTY), Sketch::check)?;
    let mut bytes = if has_dense { target.with_registers(&registers) } else { target.to_vec() };
    if !has_dense {
        let updates = registers.into_iter().enumerate().filter(|&(_, value)| value > 0);
        sketch::raise(&mut bytes, updates, ctx.limits.hll_sparse_bytes)?;
    }
    sketch::forget_count(&mut bytes);
    store(&mut ctx.db, key, &bytes);
    ctx.db.changed(key, EventClass::String.event("pfadd"), 1);
    ctx.reply.ok();
    Ok(())
}

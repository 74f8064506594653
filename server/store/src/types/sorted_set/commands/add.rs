//! ZADD and ZINCRBY.

use super::write_score;
use crate::commands::arguments::keyword;
use crate::commands::floats::Floats;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::types::SortedSet;

#[derive(Clone, Copy, Default)]
struct Mode {
    only_new: bool,
    only_present: bool,
    only_higher: bool,
    only_lower: bool,
    counts_updates: bool,
    is_increment: bool,
}

impl Mode {
    /// Reads the options, and returns the pairs of score and member that follow them.
    #[inline]
    fn parse<'a>(&mut self, mut args: Args<'a>) -> Result<&'a [[&'a [u8]; 2]]> {
        while let [option, rest @ ..] = args
            && option.first().is_some_and(u8::is_ascii_alphabetic)
        {
            match keyword(option).as_bytes() {
                b"NX" => self.only_new = true,
                b"XX" => self.only_present = true,
                b"GT" => self.only_higher = true,
                b"LT" => self.only_lower = true,
                b"CH" => self.counts_updates = true,
                b"INCR" => self.is_increment = true,
                _ => break,
            }
            args = rest;
        }
        let (pairs @ [_, ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
        if self.only_new && self.only_present {
            Err(Error::fixed("ERR XX and NX options at the same time are not compatible"))
        } else if u8::from(self.only_new) + u8::from(self.only_higher) + u8::from(self.only_lower) > 1 {
            Err(Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.is_increment && pairs.len() > 1 {
            Err(Error::fixed("ERR INCR option supports a single increment-element pair"))
        } else {
            Ok(pairs)
        }
    }

    /// The score that a member gets, unless an option rules that out. It may be NaN.
    #[inline]
    fn outcome(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_present).then_some(given) };
        let new = if self.is_increment { old + given } else { given };
        let is_refused = self.only_new || self.only_higher && new <= old || self.only_lower && new >= old;
        (!is_refused).then_some(new)
    }
}

pub fn zadd(ctx: &mut Context, args: Args) -> Result {
    add(ctx, args, Mode::default())
}

pub fn zincrby(ctx: &mut Context, args: Args) -> Result {
    add(ctx, args, Mode { is_increment: true, ..Mode::default() })
}

#[inline]
fn add(ctx: &mut Context, args: Args, mut mode: Mode) -> Result {
    let (key, pairs) = (args[1], mode.parse(&args[2..])?);
    let floats = Floats::of(&ctx.db);
    let double = |score| floats.parse(score).ok_or(Error::NOT_FLOAT);
    pairs.iter().try_for_each(|[score, _]| double(score).map(drop))?;
    let set = if mode.only_present { ctx.db.get_mut(key)? } else { Some(ctx.db.get_or_create::<SortedSet>(key)?) };
    let (mut added, mut updated, mut last) = (0, 0, None);
    if let Some(set) = set {
        for [score, member] in pairs {
            let given = double(score)?;
            set.update(member, ctx.limits, |old| {
                last = mode.outcome(old, given);
                let new = last.filter(|new| !new.is_nan())?;
                added += usize::from(old.is_none());
                updated += usize::from(old.is_some_and(|old| old != new));
                Some(new)
            });
        }
    }
    if last.is_some_and(f64::is_nan) {
        return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
    }
    if added + updated > 0 {
        ctx.db.changed(
            key,
            EventClass::SortedSet.event(if mode.is_increment { "zincr" } else { "zadd" }),
            added + updated,
        );
    }
    if mode.is_increment {
        write_score(ctx.reply, last);
    } else {
        ctx.reply.count(if mode.counts_updates { added + updated } else { added });
    }
    Ok(())
}

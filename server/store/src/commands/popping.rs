//! What the commands that pop from the first of several keys share, for lists and sorted sets.

use std::time::Duration;

use super::arguments::{Options, count_from};
use crate::context::{Args, Context, Wait};
use crate::error::{Error, Result};
use crate::types::Collection;
use crate::types::list::End;

/// The arguments of LMPOP and ZMPOP, from the number of keys on.
pub struct MultiPop<'a> {
    pub keys: Args<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(args: Args<'a>, parse_end: fn(&[u8]) -> Result<End>) -> Result<Self> {
        let key_count = count_from(args[0], 1, "ERR numkeys should be greater than 0")?;
        let (keys, options) = args[1..].split_at_checked(key_count).ok_or(Error::SYNTAX)?;
        let mut options = Options::new(options);
        let mut pop = Self { keys, end: parse_end(options.value()?)?, count: 1 };
        if options.accept("COUNT") {
            pop.count = count_from(options.value()?, 1, "ERR count should be greater than 0")?;
        }
        options.next().map_or(Ok(pop), |_| Err(Error::SYNTAX))
    }
}

/// The first of the keys that exists, which must hold a `T`.
pub fn first_present<'a, T: Collection>(ctx: &mut Context, keys: Args<'a>) -> Result<Option<&'a [u8]>> {
    for key in keys {
        if ctx.db.peek_as::<T>(key)?.is_some() {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// Asks to be called again when one of the keys changes, and writes the reply for when none does.
pub fn wait(ctx: &mut Context, keys: Args, timeout: Option<Duration>) {
    ctx.wait = Some(Wait { keys: keys.iter().map(|key| key.to_vec()).collect(), timeout, retry_as: None });
    ctx.reply.null_array();
}

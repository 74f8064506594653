//! Reading, counting, storing and removing a range of a sorted set.
//!
//! What a range of names covers depends on the set's inner layout unless all scores are equal. So the writes among
//! these commands log the ranks that it came to.

use std::ops::Range;

use perdure_formats::number::Digits;
use perdure_formats::resp::ReplyBuffer;

use super::Layout;
use super::bounds::{Bounds, By};
use crate::commands::arguments::{Options, integer, keyword};
use crate::commands::floats::Floats;
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Event, EventClass};
use crate::types::SortedSet;
use crate::types::list::End::{self, Head, Tail};
use crate::types::sorted_set::Scored;

struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    offset: i64,
    /// Negative for all.
    count: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads two bounds and the options. `form` is what the command's name says in place of BYSCORE, BYLEX and REV.
    fn parse(args: Args<'a>, form: Option<(By, End)>, allows_scores: bool, floats: Floats) -> Result<Self> {
        let (mut by, mut from) = form.unzip();
        let (mut offset, mut count, mut with_scores) = (0, -1, false);
        let mut options = Options::new(&args[2..]);
        while let Some(option) = options.next() {
            match keyword(option).as_bytes() {
                b"WITHSCORES" if allows_scores => with_scores = true,
                b"LIMIT" => {
                    let [first, second] = options.values()?;
                    (offset, count) = (integer(first)?, integer(second)?);
                }
                b"REV" if from.is_none() => from = Some(Tail),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Member),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(Head));
        if by == By::Rank && count != -1 {
            const TEXT: &str = "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX";
            return Err(Error::fixed(TEXT));
        }
        if by == By::Member && with_scores {
            return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let (min, max) = if from == Tail && by != By::Rank { (args[1], args[0]) } else { (args[0], args[1]) };
        Ok(Self { bounds: Bounds::parse(by, min, max, floats)?, from, offset, count, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let Range { start, end } = self.bounds.ranks(set);
        let skipped = usize::try_from(self.offset).unwrap_or(usize::MAX).min(end - start);
        let taken = usize::try_from(self.count).unwrap_or(usize::MAX).min(end - start - skipped);
        match (self.bounds, self.from) {
            (Bounds::Ranks(..), Head) => start..end,
            (Bounds::Ranks(..), Tail) => set.len() - end..set.len() - start,
            (_, Head) => start + skipped..start + skipped + taken,
            (_, Tail) => end - skipped - taken..end - skipped,
        }
    }
}

/// The arguments that name these ranks.
fn start_and_stop(ranks: &Range<usize>) -> [Digits; 2] {
    let (start, stop) = if ranks.is_empty() { (1, 0) } else { (ranks.start, ranks.end - 1) };
    [Digits::new(start as i64), Digits::new(stop as i64)]
}

pub fn show(ctx: &mut Context, args: Args, form: Option<(By, End)>) -> Result {
    let query = Query::parse(&args[2..], form, true, Floats::of(&ctx.db))?;
    let Some(set) = ctx.db.get::<SortedSet>(args[1])? else {
        ctx.reply.array(0);
        return Ok(());
    };
    let (ranks, layout) = (query.ranks(set), Layout::of(query.with_scores, ctx.reply));
    layout.begin(ctx.reply, ranks.len());
    set.write(ranks, query.from, ctx.reply, move |reply: &mut ReplyBuffer, member: Scored| layout.write(reply, member));
    Ok(())
}

pub fn zrangestore(ctx: &mut Context, args: Args) -> Result {
    let query = Query::parse(&args[3..], None, false, Floats::of(&ctx.db))?;
    let room = ctx.db.room();
    let source = ctx.db.get::<SortedSet>(args[2])?;
    let ranks = source.map_or(0..0, |set| query.ranks(set));
    let members = source.into_iter().flat_map(|set| set.range(ranks.clone()));
    let set = super::build(members, ctx.limits, room)?;
    ctx.reply.count(set.len());
    if ctx.db.store(args[1], set, EventClass::SortedSet.event("zrangestore"))
        && matches!(query.bounds, Bounds::Members(..))
    {
        let [start, stop] = start_and_stop(&ranks);
        ctx.db.log_as(&[b"ZRANGESTORE", args[1], args[2], &start, &stop]);
    }
    Ok(())
}

pub fn count(ctx: &mut Context, args: Args, by: By) -> Result {
    let bounds = Bounds::parse(by, args[2], args[3], Floats::of(&ctx.db))?;
    ctx.reply.count(ctx.db.get::<SortedSet>(args[1])?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub fn remove(ctx: &mut Context, args: Args, by: By) -> Result {
    let (key, bounds) = (args[1], Bounds::parse(by, args[2], args[3], Floats::of(&ctx.db))?);
    let (ranks, len) = ctx.db.peek_as::<SortedSet>(key)?.map_or((0..0, 0), |set| (bounds.ranks(set), set.len()));
    if ranks.len() < len {
        ctx.db.check_room_to_remove(key, ranks.len(), 0)?;
    }
    ctx.reply.count(ranks.len());
    if ranks.is_empty() {
        return Ok(());
    }
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Member => "zremrangebylex",
    };
    ctx.db.changed(key, EventClass::SortedSet.event(event), ranks.len());
    if ranks.len() == len {
        ctx.db.remove(key);
        ctx.db.changed(key, Event::DEL, 0);
    } else if let Some(set) = ctx.db.get_mut::<SortedSet>(key)? {
        set.remove_range(ranks.clone());
    }
    if by == By::Member {
        let [start, stop] = start_and_stop(&ranks);
        ctx.db.log_as(&[b"ZREMRANGEBYRANK", key, &start, &stop]);
    }
    Ok(())
}

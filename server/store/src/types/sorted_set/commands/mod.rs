//! The sorted-set commands.

mod add;
mod algebra;
mod bounds;
mod pop;
mod range;

pub use add::zadd;
use algebra::Operation::{Difference, Intersection, Union};
use bounds::By::{Member, Rank, Score};
use perdure_formats::listpack::Element;
use perdure_formats::number::format_double;
use perdure_formats::resp::{Protocol, ReplyBuffer};

use crate::Random;
use crate::command::{Access, DataCommand as Command, Flags, Keys};
use crate::commands::arguments::is;
use crate::commands::sampling::{Population, random_members};
use crate::commands::scan::{Page, Scan, Target, Ticket};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::EventClass;
use crate::room::Room;
use crate::types::list::End::{self, Head, Tail};
use crate::types::sorted_set::{Scored, score_entry};
use crate::types::{Limits, SortedSet};

const SOURCES: Keys = Keys::Counted { at: 1, leading: false };
const DESTINATION_AND_SOURCES: Keys = Keys::Counted { at: 2, leading: true };

pub const COMMANDS: &[Command] = &[
    Command::new("zadd", -4, zadd, "Adds members to a sorted set, or changes their scores.")
        .grows()
        .fast()
        .key()
        .access(Access::UPDATES),
    Command::new("zincrby", 4, add::zincrby, "Adds a number to a member's score.").grows().fast().key(),
    Command::new("zrem", -3, zrem, "Removes members from a sorted set.").writes().fast().key().access(Access::DELETES),
    Command::new("zcard", 2, zcard, "Counts the members of a sorted set.")
        .reads()
        .fast()
        .key()
        .access(Access::INSPECTS),
    Command::new("zscore", 3, zscore, "Gives a member's score.").reads().fast().key(),
    Command::new("zmscore", -3, zmscore, "Gives the scores of several members.").reads().fast().key(),
    Command::new("zrank", -3, |ctx, args| rank(ctx, args, Head), "Gives a member's place, from the lowest score.")
        .reads()
        .fast()
        .key(),
    Command::new("zrevrank", -3, |ctx, args| rank(ctx, args, Tail), "Gives a member's place, from the highest score.")
        .reads()
        .fast()
        .key(),
    Command::new("zrandmember", -2, random_members::<SortedSet>, "Picks members of a sorted set at random.")
        .reads()
        .key(),
    Command::new("zscan", -3, zscan, "Goes through a sorted set a few members at a time.").reads().key(),
    Command::new(
        "zrange",
        -4,
        |ctx, args| range::show(ctx, args, None),
        "Gives the members in a range of ranks, scores or names.",
    )
    .reads()
    .key(),
    Command::new(
        "zrevrange",
        -4,
        |ctx, args| range::show(ctx, args, Some((Rank, Tail))),
        "Gives the members in a range of ranks, highest first.",
    )
    .reads()
    .key(),
    Command::new(
        "zrangebyscore",
        -4,
        |ctx, args| range::show(ctx, args, Some((Score, Head))),
        "Gives the members in a range of scores.",
    )
    .reads()
    .key(),
    Command::new(
        "zrevrangebyscore",
        -4,
        |ctx, args| range::show(ctx, args, Some((Score, Tail))),
        "Gives the members in a range of scores, highest first.",
    )
    .reads()
    .key(),
    Command::new(
        "zrangebylex",
        -4,
        |ctx, args| range::show(ctx, args, Some((Member, Head))),
        "Gives the members in a range of names.",
    )
    .reads()
    .key(),
    Command::new(
        "zrevrangebylex",
        -4,
        |ctx, args| range::show(ctx, args, Some((Member, Tail))),
        "Gives the members in a range of names, last first.",
    )
    .reads()
    .key(),
    Command::new("zrangestore", -5, range::zrangestore, "Stores the result of ZRANGE.")
        .grows()
        .keys(1, 2, 1)
        .accesses(Access::OVERWRITES, Access::READS),
    Command::new("zcount", 4, |ctx, args| range::count(ctx, args, Score), "Counts the members in a range of scores.")
        .reads()
        .fast()
        .key(),
    Command::new(
        "zlexcount",
        4,
        |ctx, args| range::count(ctx, args, Member),
        "Counts the members in a range of names.",
    )
    .reads()
    .fast()
    .key(),
    Command::new(
        "zremrangebyrank",
        4,
        |ctx, args| range::remove(ctx, args, Rank),
        "Removes the members in a range of ranks.",
    )
    .writes()
    .key()
    .access(Access::DELETES),
    Command::new(
        "zremrangebyscore",
        4,
        |ctx, args| range::remove(ctx, args, Score),
        "Removes the members in a range of scores.",
    )
    .writes()
    .key()
    .access(Access::DELETES),
    Command::new(
        "zremrangebylex",
        4,
        |ctx, args| range::remove(ctx, args, Member),
        "Removes the members in a range of names.",
    )
    .writes()
    .key()
    .access(Access::DELETES),
    Command::new("zpopmin", -2, |ctx, args| pop::pop(ctx, args, Head), "Takes the members with the lowest scores.")
        .writes()
        .fast()
        .key()
        .access(Access::TAKES),
    Command::new("zpopmax", -2, |ctx, args| pop::pop(ctx, args, Tail), "Takes the members with the highest scores.")
        .writes()
        .fast()
        .key()
        .access(Access::TAKES),
    Command::new("zmpop", -4, pop::zmpop, "Takes members from the first of several sorted sets that has any.")
        .writes()
        .keys_by(SOURCES)
        .access(Access::TAKES),
    Command::new(
        "bzpopmin",
        -3,
        |ctx, args| pop::blocking_pop(ctx, args, Head),
        "Takes the lowest member of one of several sorted sets, waiting until there is one.",
    )
    .writes()
    .fast()
    .flag(Flags::BLOCKING)
    .keys(1, -2, 1)
    .access(Access::TAKES),
    Command::new(
        "bzpopmax",
        -3,
        |ctx, args| pop::blocking_pop(ctx, args, Tail),
        "Takes the highest member of one of several sorted sets, waiting until there is one.",
    )
    .writes()
    .fast()
    .flag(Flags::BLOCKING)
    .keys(1, -2, 1)
    .access(Access::TAKES),
    Command::new("bzmpop", -5, pop::bzmpop, "As ZMPOP, but waits for a member.")
        .writes()
        .flag(Flags::BLOCKING)
        .keys_by(Keys::Counted { at: 2, leading: false })
        .access(Access::TAKES),
    Command::new(
        "zinter",
        -3,
        |ctx, args| algebra::show(ctx, args, Intersection),
        "Gives the members that all of several sorted sets have.",
    )
    .reads()
    .keys_by(SOURCES),
    Command::new(
        "zunion",
        -3,
        |ctx, args| algebra::show(ctx, args, Union),
        "Gives the members that any of several sorted sets has.",
    )
    .reads()
    .keys_by(SOURCES),
    Command::new(
        "zdiff",
        -3,
        |ctx, args| algebra::show(ctx, args, Difference),
        "Gives the members that only the first of several sorted sets has.",
    )
    .reads()
    .keys_by(SOURCES),
    Command::new(
        "zinterstore",
        -4,
        |ctx, args| algebra::store(ctx, args, Intersection),
        "Stores the result of ZINTER.",
    )
    .grows()
    .keys_by(DESTINATION_AND_SOURCES)
    .accesses(Access::OVERWRITES, Access::READS),
    Command::new("zunionstore", -4, |ctx, args| algebra::store(ctx, args, Union), "Stores the result of ZUNION.")
        .grows()
        .keys_by(DESTINATION_AND_SOURCES)
        .accesses(Access::OVERWRITES, Access::READS),
    Command::new("zdiffstore", -4, |ctx, args| algebra::store(ctx, args, Difference), "Stores the result of ZDIFF.")
        .grows()
        .keys_by(DESTINATION_AND_SOURCES)
        .accesses(Access::OVERWRITES, Access::READS),
    Command::new("zintercard", -3, algebra::zintercard, "Counts the members that all of several sorted sets have.")
        .reads()
        .keys_by(SOURCES),
];

/// How a reply shows members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Members,
    /// Each member followed by its score.
    Flat,
    /// An array of member and score for each.
    Pairs,
}

impl Layout {
    fn of(with_scores: bool, reply: &ReplyBuffer) -> Self {
        match (with_scores, reply.protocol()) {
            (false, _) => Self::Members,
            (true, Protocol::Resp2) => Self::Flat,
            (true, Protocol::Resp3) => Self::Pairs,
        }
    }

    /// Writes the header of an array of this many members.
    fn begin(self, reply: &mut ReplyBuffer, count: usize) {
        reply.array(if self == Self::Flat { 2 * count } else { count });
    }

    #[inline]
    fn write(self, reply: &mut ReplyBuffer, (member, score): Scored) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(&member.bytes());
        if self != Self::Members {
            reply.double(score);
        }
    }
}

/// A sorted set of distinct members, if there is room for it.
pub(super) fn build<'a>(members: impl Iterator<Item = Scored<'a>>, limits: &Limits, room: Room) -> Result<SortedSet> {
    /// For each member, the table, the order and what it takes to make them.
    const INDEX_BYTES: usize = 64;
    let entries = room.collect(members.map(|(member, score)| (score, score_entry(&member.bytes(), score))))?;
    room.check(entries.len() * INDEX_BYTES)?;
    Ok(SortedSet::from_entries(entries, limits).expect("the members are distinct"))
}

fn write_score(reply: &mut ReplyBuffer, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zrem(ctx: &mut Context, args: Args) -> Result {
    let set = ctx.db.get_mut::<SortedSet>(args[1])?;
    let removed = set.map_or(0, |set| args[2..].iter().filter(|member| set.remove(member)).count());
    if removed > 0 {
        ctx.db.shrunk(args[1], EventClass::SortedSet.event("zrem"), removed);
    }
    ctx.reply.count(removed);
    Ok(())
}

fn zcard(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(ctx.db.get::<SortedSet>(args[1])?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(ctx: &mut Context, args: Args) -> Result {
    write_score(ctx.reply, ctx.db.get::<SortedSet>(args[1])?.and_then(|set| set.score(args[2])));
    Ok(())
}

fn zmscore(ctx: &mut Context, args: Args) -> Result {
    let set = ctx.db.get::<SortedSet>(args[1])?;
    ctx.reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| write_score(ctx.reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn rank(ctx: &mut Context, args: Args, from: End) -> Result {
    let with_score = match args[3..] {
        [] => false,
        [option] if is(option, "WITHSCORE") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if from == Head { "zrank" } else { "zrevrank" })),
    };
    let found = ctx.db.get::<SortedSet>(args[1])?.and_then(|set| {
        set.rank(args[2]).map(|(rank, score)| (if from == Head { rank } else { set.len() - 1 - rank }, score))
    });
    match (found, with_score) {
        (None, false) => ctx.reply.null(),
        (None, true) => ctx.reply.null_array(),
        (Some((rank, _)), false) => ctx.reply.count(rank),
        (Some((rank, score)), true) => {
            ctx.reply.array(2);
            ctx.reply.count(rank);
            ctx.reply.double(score);
        }
    }
    Ok(())
}

fn zscan(ctx: &mut Context, args: Args) -> Result {
    let (ticket, mut page, mut next) = (Ticket::parse(args[2])?, Page::default(), None);
    if let Some(set) = ctx.db.get::<SortedSet>(args[1])? {
        let scan = Scan::parse(&args[3..], Target::SortedSet)?;
        next = ticket.walk(|cursor| {
            set.scan(cursor, scan.count, |(member, score)| {
                if scan.matches(&member.bytes()) {
                    page.push(&member.bytes());
                    if !scan.is_names_only {
                        page.push(&format_double(score));
                    }
                }
            })
        })?;
    }
    page.reply(ctx.reply, next);
    Ok(())
}

impl Population for SortedSet {
    type Value<'a> = f64;
    const WITH_VALUES: Option<&str> = Some("WITHSCORES");

    fn size(&self) -> usize {
        self.len()
    }

    fn members(&self) -> impl Iterator<Item = (Element<'_>, f64)> {
        self.iter()
    }

    fn pick(&self, random: &mut Random) -> Option<(Element<'_>, f64)> {
        self.random(random)
    }

    fn write_value(score: f64, reply: &mut ReplyBuffer) {
        reply.double(score);
    }
}

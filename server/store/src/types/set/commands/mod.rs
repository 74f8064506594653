//! The set commands.

mod algebra;

use algebra::Operation::{Difference, Intersection, Union};
use perdure_formats::listpack::Element;
use perdure_formats::resp::ReplyBuffer;

use crate::Random;
use crate::command::{Access, DataCommand as Command, Keys, Traits};
use crate::commands::arguments::count;
use crate::commands::sampling::{Population, random_members};
use crate::commands::scan::{Page, Scan, Target, Ticket};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Event, EventClass};
use crate::types::Set;

pub const COMMANDS: &[Command] = &[
    Command::new("sadd", -3, sadd, "Adds members to a set.").grows().fast().key().access(Access::INSERTS),
    Command::new("srem", -3, srem, "Removes members from a set.").writes().fast().key().access(Access::DELETES),
    Command::new("smove", 4, smove, "Moves a member from one set to another.")
        .writes()
        .fast()
        .keys(1, 2, 1)
        .accesses(Access::TAKES, Access::INSERTS),
    Command::new("spop", -2, spop, "Takes random members out of a set.").writes().fast().key().access(Access::TAKES),
    Command::new("scard", 2, scard, "Counts the members of a set.").reads().fast().key().access(Access::INSPECTS),
    Command::new("sismember", 3, sismember, "Tells whether a set has a member.")
        .reads()
        .fast()
        .key()
        .access(Access::INSPECTS),
    Command::new("smismember", -3, smismember, "Tells which of several members a set has.").reads().fast().key(),
    Command::new("smembers", 2, smembers, "Gives all members of a set.").reads().key().traits(Traits::UNORDERED),
    Command::new("srandmember", -2, random_members::<Set>, "Picks members of a set at random.").reads().key(),
    Command::new("sscan", -3, sscan, "Goes through a set a few members at a time.").reads().key(),
    Command::new(
        "sinter",
        -2,
        |ctx, args| algebra::show(ctx, args, Intersection),
        "Gives the members that all of several sets have.",
    )
    .reads()
    .keys(1, -1, 1)
    .traits(Traits::UNORDERED),
    Command::new(
        "sunion",
        -2,
        |ctx, args| algebra::show(ctx, args, Union),
        "Gives the members that any of several sets has.",
    )
    .reads()
    .keys(1, -1, 1)
    .traits(Traits::UNORDERED),
    Command::new(
        "sdiff",
        -2,
        |ctx, args| algebra::show(ctx, args, Difference),
        "Gives the members that only the first of several sets has.",
    )
    .reads()
    .keys(1, -1, 1)
    .traits(Traits::UNORDERED),
    Command::new(
        "sinterstore",
        -3,
        |ctx, args| algebra::store(ctx, args, Intersection),
        "Stores the result of SINTER.",
    )
    .grows()
    .keys(1, -1, 1)
    .accesses(Access::OVERWRITES, Access::READS),
    Command::new("sunionstore", -3, |ctx, args| algebra::store(ctx, args, Union), "Stores the result of SUNION.")
        .grows()
        .keys(1, -1, 1)
        .accesses(Access::OVERWRITES, Access::READS),
    Command::new("sdiffstore", -3, |ctx, args| algebra::store(ctx, args, Difference), "Stores the result of SDIFF.")
        .grows()
        .keys(1, -1, 1)
        .accesses(Access::OVERWRITES, Access::READS),
    Command::new("sintercard", -3, algebra::sintercard, "Counts the members that all of several sets have.")
        .reads()
        .keys_by(Keys::Counted { at: 1, leading: false }),
];

fn write_members(reply: &mut ReplyBuffer, set: Option<&Set>) {
    reply.set(set.map_or(0, Set::len));
    if let Some(set) = set {
        set.write(reply);
    }
}

fn sadd(ctx: &mut Context, args: Args) -> Result {
    let set = ctx.db.get_or_create::<Set>(args[1])?;
    let added = args[2..].iter().filter(|member| set.insert(member, ctx.limits)).count();
    if added > 0 {
        ctx.db.changed(args[1], EventClass::Set.event("sadd"), added);
    }
    ctx.reply.count(added);
    Ok(())
}

fn srem(ctx: &mut Context, args: Args) -> Result {
    let set = ctx.db.get_mut::<Set>(args[1])?;
    let removed = set.map_or(0, |set| args[2..].iter().filter(|member| set.remove(member)).count());
    if removed > 0 {
        ctx.db.shrunk(args[1], EventClass::Set.event("srem"), removed);
    }
    ctx.reply.count(removed);
    Ok(())
}

fn smove(ctx: &mut Context, args: Args) -> Result {
    let (source, destination, member) = (args[1], args[2], args[3]);
    let is_member = ctx.db.peek_as::<Set>(source)?.map(|set| set.contains(member));
    if is_member.is_some() {
        ctx.db.peek_as::<Set>(destination)?;
    }
    if is_member == Some(true) && source != destination {
        ctx.db.get_or_create::<Set>(source)?.remove(member);
        ctx.db.shrunk(source, EventClass::Set.event("srem"), 1);
        if ctx.db.get_or_create::<Set>(destination)?.insert(member, ctx.limits) {
            ctx.db.changed(destination, EventClass::Set.event("sadd"), 1);
        }
    }
    ctx.reply.count(is_member.unwrap_or(false).into());
    Ok(())
}

fn spop(ctx: &mut Context, args: Args) -> Result {
    match args[2..] {
        [] => pop_one(ctx, args[1]),
        [arg] => pop_many(ctx, args[1], count(arg)?),
        _ => Err(Error::SYNTAX),
    }
}

/// Pops members into the reply, and logs that. The set has that many.
#[inline]
fn pop_some(ctx: &mut Context, key: &[u8], count: usize) -> Result {
    let (set, mut popped) = (ctx.db.get_or_create::<Set>(key)?, Vec::with_capacity(count));
    (0..count).for_each(|_| set.pop(ctx.random, |member| popped.push(member.to_vec())));
    popped.iter().for_each(|member| ctx.reply.bulk(member));
    ctx.db.log_as(&[b"SREM", key].into_iter().chain(popped.iter().map(Vec::as_slice)).collect::<Vec<_>>());
    Ok(())
}

fn pop_one(ctx: &mut Context, key: &[u8]) -> Result {
    let Some(set) = ctx.db.get_mut::<Set>(key)? else {
        ctx.reply.null();
        return Ok(());
    };
    let mut member = Vec::new();
    set.pop(ctx.random, |popped| member = popped.to_vec());
    ctx.reply.bulk(&member);
    ctx.db.shrunk(key, EventClass::Set.event("spop"), 1);
    ctx.db.log_as(&[b"SREM", key, &member]);
    Ok(())
}

fn pop_many(ctx: &mut Context, key: &[u8], count: usize) -> Result {
    const MEMBERS_PER_COMMAND: usize = 1024;
    let Some(set) = ctx.db.get_mut::<Set>(key)?.filter(|_| count > 0) else {
        ctx.reply.set(0);
        return Ok(());
    };
    if let len = set.len()
        && len <= count
    {
        write_members(ctx.reply, Some(set));
        ctx.db.changed(key, EventClass::Set.event("spop"), len);
        ctx.db.remove(key);
        ctx.db.changed(key, Event::DEL, 0);
        ctx.db.log_as(&[b"DEL", key]);
        return Ok(());
    }
    // Each member goes into the reply and into the log.
    ctx.db.check_room_to_remove(key, count, 2)?;
    ctx.reply.set(count);
    for done in (0..count).step_by(MEMBERS_PER_COMMAND) {
        pop_some(ctx, key, MEMBERS_PER_COMMAND.min(count - done))?;
    }
    ctx.db.changed(key, EventClass::Set.event("spop"), count);
    Ok(())
}

fn scard(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(ctx.db.get::<Set>(args[1])?.map_or(0, Set::len));
    Ok(())
}

fn sismember(ctx: &mut Context, args: Args) -> Result {
    ctx.reply.count(ctx.db.get::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])).into());
    Ok(())
}

fn smismember(ctx: &mut Context, args: Args) -> Result {
    let set = ctx.db.get::<Set>(args[1])?;
    ctx.reply.array(args.len() - 2);
    args[2..].iter().for_each(|&member| ctx.reply.count(set.is_some_and(|set| set.contains(member)).into()));
    Ok(())
}

fn smembers(ctx: &mut Context, args: Args) -> Result {
    write_members(ctx.reply, ctx.db.get(args[1])?);
    Ok(())
}

fn sscan(ctx: &mut Context, args: Args) -> Result {
    let (ticket, mut page, mut next) = (Ticket::parse(args[2])?, Page::default(), None);
    if let Some(set) = ctx.db.get::<Set>(args[1])? {
        let scan = Scan::parse(&args[3..], Target::Set)?;
        next = ticket.walk(|cursor| {
            set.scan(cursor, scan.count, |member| {
                if scan.matches(&member.bytes()) {
                    page.push(&member.bytes());
                }
            })
        })?;
    }
    page.reply(ctx.reply, next);
    Ok(())
}

impl Population for Set {
    type Value<'a> = ();
    const WITH_VALUES: Option<&str> = None;

    fn size(&self) -> usize {
        self.len()
    }

    fn members(&self) -> impl Iterator<Item = (Element<'_>, ())> {
        self.iter().map(|member| (member, ()))
    }

    fn pick(&self, random: &mut Random) -> Option<(Element<'_>, ())> {
        self.random(random).map(|member| (member, ()))
    }

    fn write_value((): (), _: &mut ReplyBuffer) {}
}

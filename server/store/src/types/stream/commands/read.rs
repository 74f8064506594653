//! Reading entries: XRANGE, XREVRANGE, XREAD and XREADGROUP.

use std::time::Duration;

use perdure_formats::resp::{Deferred, Protocol, ReplyBuffer};

use super::claim::{Delivery, delivery_bytes};
use super::{id, no_key_or_group, reply_each, reply_entry, reply_id, reply_range};
use crate::UnixMs;
use crate::commands::arguments::{Options, integer, is, keyword, timeout_ms};
use crate::context::{Args, Context, Wait};
use crate::error::{Error, Result};
use crate::types::list::End;
use crate::types::stream::{Group, IdText, Log, MAX_ID, MIN_ID, Pending, Stream, StreamId, id_after, id_before};

pub fn xrange(ctx: &mut Context, args: Args) -> Result {
    range(ctx, args, false)
}

pub fn xrevrange(ctx: &mut Context, args: Args) -> Result {
    range(ctx, args, true)
}

fn range(ctx: &mut Context, args: Args, is_reverse: bool) -> Result {
    let ids = if is_reverse { id::interval(args[3], args[2]) } else { id::interval(args[2], args[3]) }?;
    let mut count = usize::MAX;
    for option in args[4..].chunks(2) {
        match option {
            [name, value] if is(name, "count") => count = integer(value)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    match ctx.db.get::<Stream>(args[1])?.map(Stream::log) {
        None => ctx.reply.array(0),
        Some(_) if count == 0 => ctx.reply.null_array(),
        Some(log) => reply_range(ctx.reply, log, ids, count, if is_reverse { End::Tail } else { End::Head }),
    }
    Ok(())
}

/// The keys of XREAD and XREADGROUP: the first half of what follows STREAMS.
pub fn keys(args: Args) -> Vec<usize> {
    let mut at = 1;
    while let Some(option) = args.get(at) {
        at += match keyword(option).as_bytes() {
            b"GROUP" => 3,
            b"COUNT" | b"BLOCK" => 2,
            b"NOACK" => 1,
            b"STREAMS" => return (at + 1..args.len()).take((args.len() - at - 1) / 2).collect(),
            _ => break,
        };
    }
    Vec::new()
}

/// A call of XREAD or XREADGROUP.
struct Read<'a> {
    count: usize,
    /// BLOCK, with its time-out.
    block: Option<Option<Duration>>,
    /// The group and the consumer.
    reader: Option<[&'a [u8]; 2]>,
    needs_no_ack: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Read<'a> {
    fn parse(args: Args<'a>, has_group: bool, now: UnixMs) -> Result<Self> {
        let mut read = Self { count: usize::MAX, block: None, reader: None, needs_no_ack: false, keys: &[], ids: &[] };
        let misplaced = |name| {
            Error::new(format!("ERR The {name} option is only supported by XREADGROUP. You called XREAD instead."))
        };
        let mut options = Options::new(&args[1..]);
        loop {
            match keyword(options.value()?).as_bytes() {
                b"BLOCK" => read.block = Some(timeout_ms(options.value()?, now)?),
                b"COUNT" => match integer(options.value()?)? {
                    ..1 => read.count = usize::MAX,
                    count => read.count = count as usize,
                },
                b"GROUP" if has_group => read.reader = Some(options.values()?),
                b"GROUP" if options.rest().len() >= 2 => return Err(misplaced("GROUP")),
                b"NOACK" if has_group => read.needs_no_ack = true,
                b"NOACK" => return Err(misplaced("NOACK")),
                b"STREAMS" if !options.rest().is_empty() => break,
                _ => return Err(Error::SYNTAX),
            }
        }
        (read.keys, read.ids) = options.rest().split_at(options.rest().len() / 2);
        if read.keys.len() != read.ids.len() {
            let (name, symbol) = if has_group { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(Error::new(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{symbol}' must be specified."
            )));
        }
        Ok(read)
    }

    /// Ends the reply. If no stream had anything, that is the reply for a time-out, and the call may wait.
    fn finish(&self, ctx: &mut Context, header: Deferred, served: usize, retry_as: Option<Vec<Vec<u8>>>) {
        match (served, ctx.reply.protocol()) {
            (0, _) => {
                ctx.reply.null_array();
                let keys = || self.keys.iter().map(|key| key.to_vec()).collect();
                ctx.wait = self.block.map(|timeout| Wait { keys: keys(), timeout, retry_as });
            }
            (_, Protocol::Resp2) => ctx.reply.finish_array(header, served),
            (_, Protocol::Resp3) => ctx.reply.finish_map(header, served),
        }
    }
}

fn reply_key(reply: &mut ReplyBuffer, key: &[u8]) {
    if reply.protocol() == Protocol::Resp2 {
        reply.array(2);
    }
    reply.bulk(key);
}

pub fn xread(ctx: &mut Context, args: Args) -> Result {
    let read = Read::parse(args, false, ctx.db.now())?;
    let header = ctx.reply.deferred();
    let mut served = 0;
    let mut retry_as: Option<Vec<Vec<u8>>> = None;
    for (index, (key, id)) in read.keys.iter().zip(read.ids).enumerate() {
        let log = ctx.db.get::<Stream>(key)?.map(Stream::log);
        let last_id = log.map_or(MIN_ID, |log| log.state().last_id);
        let after = match *id {
            b"$" => {
                // While the call waits, `$` must go on meaning what it meant at first.
                let retry_as = retry_as.get_or_insert_with(|| args.iter().map(|arg| arg.to_vec()).collect());
                retry_as[args.len() - read.ids.len() + index] = IdText::new(last_id).to_vec();
                last_id
            }
            b"+" => id_before(last_id).unwrap_or(MIN_ID),
            b">" => {
                return Err(Error::fixed(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> \
                     option.",
                ));
            }
            id => id::exact(id)?,
        };
        if let Some((log, first)) = log.and_then(|log| Some((log, log.after(after).next()?.id))) {
            reply_key(ctx.reply, key);
            reply_range(ctx.reply, log, first..=MAX_ID, read.count, End::Head);
            served += 1;
        }
    }
    read.finish(ctx, header, served, retry_as);
    Ok(())
}

/// Where a consumer's own pending entries are read from, or None for `>`: entries that nobody has had.
fn history_start(arg: &[u8]) -> Result<Option<StreamId>> {
    let symbol = match arg {
        b">" => return Ok(None),
        b"$" => '$',
        b"+" => '+',
        id => return id::exact(id).map(id_after),
    };
    Err(Error::new(format!(
        "ERR The {symbol} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
         consumer by specifying a proper ID, or use the > ID to get new messages. The {symbol} ID would just return \
         an empty result set."
    )))
}

pub fn xreadgroup(ctx: &mut Context, args: Args) -> Result {
    let now = ctx.db.now();
    let read = Read::parse(args, true, now)?;
    let [name, consumer] = read.reader.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let missing = |key| Error::new(format!("{} in XREADGROUP with GROUP option", no_key_or_group(key, name)));
    let mut cost = 0;
    for (key, id) in read.keys.iter().zip(read.ids) {
        let stream = ctx.db.get::<Stream>(key)?.ok_or_else(|| missing(key))?;
        let group = stream.groups().get(name).ok_or_else(|| missing(key))?;
        cost += delivery_cost(stream, group, history_start(id)?.map(|start| (consumer, start)), read.count);
    }
    ctx.db.room().check(cost)?;
    let header = ctx.reply.deferred();
    let mut served = 0;
    for (key, id) in read.keys.iter().zip(read.ids) {
        let stream = ctx.db.get_mut::<Stream>(key)?;
        let (log, group) = stream.and_then(|stream| stream.group_mut(name)).ok_or_else(|| missing(key))?;
        let mut delivery = Delivery::begin(group, consumer, now);
        let start = history_start(id)?;
        if start.is_some() || log.after(group.last_delivered_id).next().is_some() {
            reply_key(ctx.reply, key);
            match start {
                Some(start) => deliver_again(ctx.reply, log, group, &mut delivery, start, read.count),
                None => deliver_new(ctx.reply, log, group, &mut delivery, &read),
            }
            served += 1;
        }
        delivery.end(group).log(&mut ctx.db, key, name);
    }
    read.finish(ctx, header, served, None);
    Ok(())
}

/// See [`delivery_bytes`]. A few entries are not counted.
fn delivery_cost(stream: &Stream, group: &Group, history: Option<(&[u8], StreamId)>, most: usize) -> usize {
    const FEW: usize = 256;
    let (log, len) = (stream.log(), stream.log().len() as usize);
    if most.min(len) <= FEW {
        return 0;
    }
    let count = match history {
        Some((consumer, start)) => group.pending_of(consumer, start).take(most).count(),
        None => log.after(group.last_delivered_id).take(most).count(),
    };
    delivery_bytes(log, count)
}

fn deliver_new(reply: &mut ReplyBuffer, log: &Log, group: &mut Group, delivery: &mut Delivery, read: &Read) {
    reply_each(reply, log.after(group.last_delivered_id).take(read.count), |reply, entry| {
        reply_entry(reply, &entry);
        group.advance(entry.id, log);
        if !read.needs_no_ack {
            delivery.assign(group, entry.id, delivery.now(), 1);
        }
    });
    if !read.needs_no_ack {
        delivery.record_activity(group);
    }
}

fn deliver_again(
    reply: &mut ReplyBuffer,
    log: &Log,
    group: &mut Group,
    delivery: &mut Delivery,
    start: StreamId,
    count: usize,
) {
    let held: Vec<Pending> = group.pending_of(delivery.consumer(), start).take(count).cloned().collect();
    reply.array(held.len());
    for pending in held {
        if let Some(entry) = log.get(pending.id) {
            reply_entry(reply, &entry);
            delivery.assign(group, pending.id, delivery.now(), pending.delivery_count + 1);
        } else {
            reply.array(2);
            reply_id(reply, pending.id);
            reply.null_array();
        }
    }
}

//! Handing entries to a consumer: XCLAIM and XAUTOCLAIM, and how any delivery is logged.

use std::convert::Infallible;
use std::sync::Arc;

use perdure_formats::resp::ReplyBuffer;

use super::{id, no_key_or_group, reply_entry, reply_id};
use crate::UnixMs;
use crate::commands::arguments::{Options, integer_or, keyword};
use crate::context::{Args, Context};
use crate::error::{Error, Result, quoted};
use crate::keyspace::{Database, Event};
use crate::types::stream::{
    Group, IdText, Log, MIN_ID, Pending, Stream, StreamEntry, StreamId, claim_commands, position_command,
};

/// How many pending entries XAUTOCLAIM looks at for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

/// What one command does to one group. It is logged by its outcome, since that depends on the clock.
pub struct Delivery {
    now: UnixMs,
    consumer: Arc<[u8]>,
    is_consumer_new: bool,
    assigned: Vec<Pending>,
    /// Pending entries that turned out to be deleted from the stream.
    dropped: Vec<StreamId>,
    started_at: StreamId,
    /// The group's last delivered id and count of entries read, if it has moved on.
    ended_at: Option<(StreamId, Option<u64>)>,
}

impl Delivery {
    pub fn begin(group: &mut Group, consumer: &[u8], now: UnixMs) -> Self {
        let (consumer, is_consumer_new) = group.meet(consumer, now);
        let started_at = group.last_delivered_id;
        Self { now, consumer, is_consumer_new, assigned: Vec::new(), dropped: Vec::new(), started_at, ended_at: None }
    }

    pub fn now(&self) -> UnixMs {
        self.now
    }

    pub fn consumer(&self) -> &[u8] {
        &self.consumer
    }

    pub fn assign(&mut self, group: &mut Group, id: StreamId, delivery_time: UnixMs, delivery_count: u64) {
        let delivery_count = delivery_count.min(i64::MAX as u64);
        let pending = Pending { id, consumer: Arc::clone(&self.consumer), delivery_time, delivery_count };
        self.assigned.push(pending.clone());
        group.assign(pending);
    }

    pub fn record_activity(&self, group: &mut Group) {
        group.record_activity(&self.consumer, self.now);
    }

    fn drop_deleted(&mut self, group: &mut Group, id: StreamId) {
        if group.acknowledge(id) {
            self.dropped.push(id);
        }
    }

    pub fn end(mut self, group: &Group) -> Self {
        self.ended_at = Some((group.last_delivered_id, group.entries_read)).filter(|&(id, _)| id != self.started_at);
        self
    }

    pub fn log(self, db: &mut Database, key: &[u8], group: &[u8]) {
        if self.is_consumer_new {
            db.changed(key, Event::of_consumers("xgroup-createconsumer"), 1);
            db.log_as(&[b"XGROUP", b"CREATECONSUMER", key, group, &self.consumer]);
        }
        let Ok(()) = claim_commands(key, group, self.assigned.iter(), |args| {
            db.log_as(args);
            Ok::<_, Infallible>(())
        });
        for ids in self.dropped.chunks(1024) {
            let ids: Vec<IdText> = ids.iter().copied().map(IdText::new).collect();
            db.log_as(&[b"XACK", key, group].into_iter().chain(ids.iter().map(|id| &id[..])).collect::<Vec<_>>());
        }
        if let Some((id, entries_read)) = self.ended_at {
            position_command(key, group, id, entries_read, |args| db.log_as(args));
        }
        let changes = self.assigned.len() + self.dropped.len() + usize::from(self.ended_at.is_some());
        if changes > 0 {
            db.changed_quietly(changes);
        }
    }
}

fn any_integer(arg: &[u8], error: &'static str) -> Result<i64> {
    integer_or(arg, i64::MIN..=i64::MAX, error)
}

fn is_idle(pending: &Pending, min_idle: i64, now: UnixMs) -> bool {
    min_idle <= 0 || now.saturating_sub(pending.delivery_time) >= min_idle
}

fn reply_claimed(reply: &mut ReplyBuffer, entry: &StreamEntry, wants_only_id: bool) {
    if wants_only_id { reply_id(reply, entry.id) } else { reply_entry(reply, entry) }
}

/// A call of XCLAIM, from its minimum idle time on.
#[derive(Default)]
struct Claim {
    min_idle: i64,
    ids: Vec<StreamId>,
    time: Option<UnixMs>,
    retry_count: Option<u64>,
    last_id: StreamId,
    is_forced: bool,
    wants_only_ids: bool,
}

impl Claim {
    fn parse(args: Args, now: UnixMs) -> Result<Self> {
        let min_idle = any_integer(args[0], "ERR Invalid min-idle-time argument for XCLAIM")?;
        let ids: Vec<StreamId> = args[1..].iter().map_while(|arg| id::exact(arg).ok()).collect();
        let mut options = Options::new(&args[1 + ids.len()..]);
        let mut claim = Self { min_idle, ids, ..Self::default() };
        while let Some(option) = options.next() {
            match (keyword(option).as_bytes(), options.rest().is_empty()) {
                (b"FORCE", _) => claim.is_forced = true,
                (b"JUSTID", _) => claim.wants_only_ids = true,
                (b"IDLE", false) => {
                    let idle = any_integer(options.value()?, "ERR Invalid IDLE option argument for XCLAIM")?;
                    claim.time = now.checked_sub(idle);
                }
                (b"TIME", false) => {
                    claim.time = Some(any_integer(options.value()?, "ERR Invalid TIME option argument for XCLAIM")?);
                }
                (b"RETRYCOUNT", false) => {
                    let count = any_integer(options.value()?, "ERR Invalid RETRYCOUNT option argument for XCLAIM")?;
                    claim.retry_count = count.try_into().ok();
                }
                (b"LASTID", false) => claim.last_id = id::exact(options.value()?)?,
                _ => return Err(Error::new(format!("ERR Unrecognized XCLAIM option '{}'", quoted(option)))),
            }
        }
        Ok(claim)
    }
}

pub fn xclaim(ctx: &mut Context, args: Args) -> Result {
    let (key, name, now, is_replay) = (args[1], args[2], ctx.db.now(), ctx.db.is_replay());
    let stream = ctx.db.get_mut::<Stream>(key)?;
    let (log, group) = stream.and_then(|stream| stream.group_mut(name)).ok_or_else(|| no_key_or_group(key, name))?;
    let claim = Claim::parse(&args[4..], now)?;
    let time = claim.time.filter(|&time| time >= 0 && (time <= now || is_replay)).unwrap_or(now);
    let mut delivery = Delivery::begin(group, args[3], now);
    group.last_delivered_id = group.last_delivered_id.max(claim.last_id);
    let header = ctx.reply.deferred();
    for id in claim.ids {
        let Some(entry) = log.get(id) else {
            delivery.drop_deleted(group, id);
            continue;
        };
        let count = match group.pending().get(id) {
            Some(pending) if is_idle(pending, claim.min_idle, now) => pending.delivery_count,
            None if claim.is_forced => 1,
            _ => continue,
        };
        delivery.assign(group, id, time, claim.retry_count.unwrap_or(count + u64::from(!claim.wants_only_ids)));
        delivery.record_activity(group);
        reply_claimed(ctx.reply, &entry, claim.wants_only_ids);
    }
    ctx.reply.finish_array(header, delivery.assigned.len());
    delivery.end(group).log(&mut ctx.db, key, name);
    Ok(())
}

/// About the memory that delivering this many entries takes: for the reply, the pending entries and the log.
pub(super) fn delivery_bytes(log: &Log, count: usize) -> usize {
    const PENDING_BYTES: usize = 192;
    count * (PENDING_BYTES + 2 * log.first_node_bytes_per_entry())
}

pub fn xautoclaim(ctx: &mut Context, args: Args) -> Result {
    let (key, name, now) = (args[1], args[2], ctx.db.now());
    let min_idle = any_integer(args[4], "ERR Invalid min-idle-time argument for XAUTOCLAIM")?;
    let start = id::start(args[5])?;
    let (mut count, mut wants_only_ids) = (100, false);
    let mut options = Options::new(&args[6..]);
    while let Some(option) = options.next() {
        match keyword(option).as_bytes() {
            b"COUNT" => count = integer_or(options.value()?, 1..=i64::MAX / 16, "ERR COUNT must be > 0")? as usize,
            b"JUSTID" => wants_only_ids = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    let room = ctx.db.room();
    let stream = ctx.db.get_mut::<Stream>(key)?;
    let (log, group) = stream.and_then(|stream| stream.group_mut(name)).ok_or_else(|| no_key_or_group(key, name))?;
    room.check(delivery_bytes(log, count.min(group.pending().len())))?;

    let mut delivery = Delivery::begin(group, args[3], now);
    let mut candidates = group.pending().iter_from(start);
    let found = candidates.by_ref().take(count * ATTEMPTS_PER_CLAIM).map(|pending| (pending, log.get(pending.id)));
    let found = found.filter(|(pending, entry)| entry.is_none() || is_idle(pending, min_idle, now)).take(count);
    let found: Vec<_> = found.map(|(pending, entry)| (pending.id, pending.delivery_count, entry)).collect();
    ctx.reply.array(3);
    reply_id(ctx.reply, candidates.next().map_or(MIN_ID, |pending| pending.id));
    drop(candidates);
    ctx.reply.array(found.iter().filter(|(.., entry)| entry.is_some()).count());
    for (id, delivery_count, entry) in found {
        let Some(entry) = entry else {
            delivery.drop_deleted(group, id);
            continue;
        };
        delivery.assign(group, id, now, delivery_count + u64::from(!wants_only_ids));
        delivery.record_activity(group);
        reply_claimed(ctx.reply, &entry, wants_only_ids);
    }
    ctx.reply.array(delivery.dropped.len());
    delivery.dropped.iter().for_each(|&id| reply_id(ctx.reply, id));
    delivery.end(group).log(&mut ctx.db, key, name);
    Ok(())
}

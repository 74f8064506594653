//! Adding and removing entries: XADD, XTRIM, XDEL and XSETID.

use perdure_formats::number::Digits;

use super::id::{self, NewId};
use crate::UnixMs;
use crate::commands::arguments::{Options, integer, keyword};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Event, EventClass};
use crate::types::stream::{IdText, MAX_ENTRY_BYTES, MIN_ID, Precision, Stream, StreamId, Threshold, id_after};

/// The options of XTRIM, and of XADD up to its id.
#[derive(Default)]
struct WriteOptions {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<u64>,
    needs_stream: bool,
    id: Option<NewId>,
}

impl WriteOptions {
    fn parse(options: &mut Options, is_xadd: bool, is_replay: bool) -> Result<Self> {
        let mut parsed = Self::default();
        while let Some(option) = options.next() {
            let has_value = !options.rest().is_empty();
            match keyword(option).as_bytes() {
                name @ (b"MAXLEN" | b"MINID") if has_value => parsed.read_threshold(options, name == b"MAXLEN")?,
                b"LIMIT" if has_value => {
                    parsed.limit = Some(unsigned(options.value()?, "ERR The LIMIT argument must be >= 0.")?);
                }
                b"NOMKSTREAM" if is_xadd => parsed.needs_stream = true,
                // Redis 8's name for what trimming always does here.
                b"KEEPREF" if is_replay => {}
                _ if is_xadd => {
                    // In a log, what is no id is an option of a newer server, and that must stop the load.
                    parsed.id = Some(id::new(option).map_err(|error| if is_replay { Error::SYNTAX } else { error })?);
                    break;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        let problem = if parsed.threshold.is_none() && parsed.limit.is_some_and(|limit| limit > 0) {
            "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"
        } else if parsed.threshold.is_none() && !is_xadd {
            "ERR syntax error, XTRIM must be called with a trimming strategy"
        } else if parsed.limit.is_some() && !parsed.is_approximate && !is_replay {
            // Redis logs `~` as `=`, and leaves the LIMIT standing.
            "ERR syntax error, LIMIT cannot be used without the special ~ option"
        } else {
            return Ok(parsed);
        };
        Err(Error::fixed(problem))
    }

    fn read_threshold(&mut self, options: &mut Options, is_length: bool) -> Result {
        if self.threshold.is_some() {
            return Err(Error::fixed("ERR syntax error, MAXLEN and MINID options at the same time are not compatible"));
        }
        if let [sign @ (b"~" | b"="), _, ..] = options.rest() {
            self.is_approximate = sign == b"~";
            options.next();
        }
        let value = options.value()?;
        self.threshold = Some(if is_length {
            Threshold::MaxLen(unsigned(value, "ERR The MAXLEN argument must be >= 0.")?)
        } else {
            Threshold::MinId(id::exact(value)?)
        });
        Ok(())
    }

    /// Returns how many entries went.
    fn trim(&self, stream: &mut Stream, node_entries: usize) -> usize {
        let limit = match self.limit {
            Some(0) => u64::MAX,
            Some(limit) => limit,
            None if node_entries == 0 => 10_000,
            None => 100 * node_entries.min(10_000) as u64,
        };
        let precision = if self.is_approximate { Precision::WholeNodes { limit } } else { Precision::Exact };
        self.threshold.map_or(0, |threshold| stream.log_mut().trim(threshold, precision) as usize)
    }
}

fn unsigned(arg: &[u8], if_negative: &'static str) -> Result<u64> {
    u64::try_from(integer(arg)?).map_err(|_| Error::fixed(if_negative))
}

fn next_id(wanted: NewId, last: StreamId, now: UnixMs) -> Result<StreamId> {
    let exhausted = Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items");
    let lowest = id_after(last).ok_or(exhausted)?;
    let id = match wanted {
        NewId::Any => lowest.max(StreamId { ms: now.max(0) as u64, seq: 0 }),
        NewId::Within(ms) => StreamId { ms, seq: if ms == lowest.ms { lowest.seq } else { 0 } },
        NewId::Exactly(id) => id,
    };
    let too_low = Error::fixed("ERR The ID specified in XADD is equal or smaller than the target stream top item");
    (id >= lowest).then_some(id).ok_or(too_low)
}

pub fn xadd(ctx: &mut Context, args: Args) -> Result {
    let (key, now) = (args[1], ctx.db.now());
    let mut rest = Options::new(&args[2..]);
    let options = WriteOptions::parse(&mut rest, true, ctx.db.is_replay())?;
    let (Some(wanted), (pairs @ [_, ..], [])) = (options.id, rest.rest().as_chunks()) else {
        return Err(Error::arity("xadd"));
    };
    if matches!(wanted, NewId::Exactly(MIN_ID)) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if rest.rest().iter().map(|text| text.len()).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err(Error::fixed("ERR Elements are too large to be stored"));
    }
    if options.needs_stream && ctx.db.peek(key).is_none() {
        ctx.reply.null();
        return Ok(());
    }
    let stream = ctx.db.get_or_create::<Stream>(key)?;
    let id = next_id(wanted, stream.log().state().last_id, now)?;
    stream.log_mut().append(id, pairs, ctx.limits);
    let trimmed = options.trim(stream, ctx.limits.stream_node_entries);
    let (id, len) = (IdText::new(id), Digits::unsigned(stream.log().len()));
    ctx.reply.bulk(&id);
    ctx.db.changed(key, EventClass::Stream.event("xadd"), 1);
    // What an approximate trim removes depends on the nodes, so the log states the length that was left.
    let mut effect: Vec<&[u8]> = Vec::with_capacity(args.len());
    effect.extend([b"XADD", key]);
    if trimmed > 0 {
        ctx.db.changed(key, EventClass::Stream.event("xtrim"), 0);
        effect.extend([b"MAXLEN", &len[..]]);
    }
    effect.push(&id);
    effect.extend(rest.rest());
    ctx.db.log_as(&effect);
    Ok(())
}

pub fn xtrim(ctx: &mut Context, args: Args) -> Result {
    let options = WriteOptions::parse(&mut Options::new(&args[2..]), false, ctx.db.is_replay())?;
    let (trimmed, len) = match ctx.db.get_mut::<Stream>(args[1])? {
        Some(stream) => (options.trim(stream, ctx.limits.stream_node_entries), stream.log().len()),
        None => (0, 0),
    };
    if trimmed > 0 {
        ctx.db.changed(args[1], EventClass::Stream.event("xtrim"), trimmed);
        ctx.db.log_as(&[b"XTRIM", args[1], b"MAXLEN", &Digits::unsigned(len)]);
    }
    ctx.reply.count(trimmed);
    Ok(())
}

pub fn xdel(ctx: &mut Context, args: Args) -> Result {
    let mut deleted = 0;
    if let Some(stream) = ctx.db.get_mut::<Stream>(args[1])? {
        let ids = args[2..].iter().map(|arg| id::exact(arg)).collect::<Result<Vec<_>>>()?;
        deleted = ids.into_iter().filter(|&id| stream.log_mut().delete(id)).count();
    }
    if deleted > 0 {
        ctx.db.changed(args[1], EventClass::Stream.event("xdel"), deleted);
    }
    ctx.reply.count(deleted);
    Ok(())
}

pub fn xsetid(ctx: &mut Context, args: Args) -> Result {
    let too_low = |than: &str| Err(Error::new(format!("ERR The ID specified in XSETID is smaller than {than}")));
    let last_id = id::exact(args[2])?;
    let (mut entries_added, mut max_deleted_id) = (None, MIN_ID);
    let mut options = Options::new(&args[3..]);
    while let Some(option) = options.next() {
        match keyword(option).as_bytes() {
            b"ENTRIESADDED" => entries_added = Some(unsigned(options.value()?, "ERR entries_added must be positive")?),
            b"MAXDELETEDID" => max_deleted_id = id::exact(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id {
            return too_low("the provided max_deleted_entry_id");
        }
    }
    // Older versions of Redis did not compare the id with those of deleted entries.
    let is_replay = ctx.db.is_replay();
    let log = ctx.db.get_mut::<Stream>(args[1])?.ok_or(Error::NO_SUCH_KEY)?.log_mut();
    if last_id < log.state().max_deleted_id && !is_replay {
        return too_low("current max_deleted_entry_id");
    }
    if log.last().is_some_and(|entry| last_id < entry.id) {
        return too_low("the target stream top item");
    }
    if entries_added.is_some_and(|added| added < log.len()) {
        return Err(Error::fixed("ERR The entries_added specified in XSETID is smaller than the target stream length"));
    }
    log.set_last_id(last_id);
    log.set_history(entries_added, Some(max_deleted_id).filter(|&id| id != MIN_ID));
    ctx.db.changed(args[1], Event::of_groups("xsetid"), 1);
    ctx.reply.ok();
    Ok(())
}

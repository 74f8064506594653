//! Reading the five versions of a stream. Each only adds to the one before, and has a higher type byte.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use super::collections::Cursor;
use super::input::AnyInput;
use super::{Consumer, Error, Group, PendingEntry, Problem, Stream, StreamId, StreamNode, StreamState, codes, packed};

const NO_OWNER: Problem = Problem::Corrupt("a pending stream entry does not have exactly one consumer");

/// The parts of a stream, in the order in which they come.
pub enum StreamPart {
    /// In rising order, as are the ids of all their entries. Deleted ones may lie above the stream's last id.
    Node(StreamNode),
    State(StreamState),
    /// With empty lists: the parts up to the next group fill those.
    Group(Group),
    /// Servers write them in rising order. In any other, only the caller can notice one that comes twice.
    Pending(PendingEntry),
    Consumer(Consumer),
    /// A pending entry that belongs to the last consumer.
    Owned(StreamId),
}

/// A stream that has yet to be read.
pub struct StreamParts<'a>(pub(super) Cursor<'a>);

impl StreamParts<'_> {
    /// The parts can be trusted only once this has succeeded.
    pub fn for_each(mut self, mut visit: impl FnMut(StreamPart)) -> Result<(), Error> {
        self.0.pull(|input, progress| read(input, progress.code, &mut visit)).map(drop)
    }

    /// The whole stream as plain data.
    pub fn collect(self) -> Result<Stream, Error> {
        let mut stream = Stream::default();
        self.for_each(|part| match (part, stream.groups.last_mut()) {
            (StreamPart::Node(node), _) => stream.nodes.push(node),
            (StreamPart::State(state), _) => stream.state = state,
            (StreamPart::Group(group), _) => stream.groups.push(group),
            (StreamPart::Pending(entry), Some(group)) => group.pending.push(entry),
            (StreamPart::Consumer(consumer), Some(group)) => group.consumers.push(consumer),
            (StreamPart::Owned(id), Some(Group { consumers, .. })) => {
                if let Some(consumer) = consumers.last_mut() {
                    consumer.pending.push(id);
                }
            }
            (_, None) => {}
        })?;
        let is_above =
            |node: &&mut StreamNode| node.check(&mut None).and_then(|it| it.rises_to) > Some(stream.state.last_id);
        stream.nodes.iter_mut().rev().take_while(is_above).for_each(StreamNode::drop_deleted);
        stream.groups.iter_mut().for_each(|group| group.pending.sort_unstable_by_key(|entry| entry.id));
        Ok(stream)
    }
}

type Visit<'a> = dyn FnMut(StreamPart) + 'a;

pub(super) fn read(input: &mut AnyInput<'_>, code: u8, visit: &mut Visit) -> Result<(), Problem> {
    let (length, first_id) = read_nodes(input, code, visit)?;
    // There are real files whose stated length is wrong. The entries are what counts.
    let (_stated_length, last_id) = (input.length()?, read_id(input)?);
    let (first_id, max_deleted_id, entries_added) = if code >= codes::STREAM_2 {
        (read_id(input)?, read_id(input)?, input.length()?)
    } else {
        (first_id.unwrap_or_default(), StreamId::default(), length)
    };
    let state = StreamState { length, last_id, first_id, max_deleted_id, entries_added };
    visit(StreamPart::State(state));
    let mut names = Names::default();
    repeat(input, |input| {
        let name = input.kept_string()?;
        names.add(&name, "a stream has two groups of one name")?;
        read_group(input, code, name, &state, visit)
    })?;
    if code >= codes::STREAM_4 {
        let (_duration, _max_entries) = (input.length()?, input.length()?);
        if input.length()? > 0 {
            return Err(Problem::Unsupported("a stream with idempotent producers".into()));
        }
        let (_ids_added, _duplicates_seen) = (input.length()?, input.length()?);
    }
    Ok(())
}

/// Returns the number of entries, and the id of the first.
fn read_nodes(input: &mut AnyInput<'_>, code: u8, visit: &mut Visit) -> Result<(u64, Option<StreamId>), Problem> {
    // Before Redis 7.0, XSETID could take a stream back below the ids of deleted entries. Such entries go.
    let mut pass_on = |held: Option<(StreamNode, Option<StreamId>)>, next_master_id: Option<StreamId>| {
        let Some((mut node, rises_to)) = held else { return };
        if rises_to.is_none_or(|id| next_master_id.is_some_and(|next| id >= next)) {
            node.drop_deleted();
        }
        visit(StreamPart::Node(node));
    };
    let (mut held, mut highest_id, mut length, mut first_id) = (None, None, 0, None);
    repeat(input, |input| {
        let id = input.lone_string()?.try_into().map_err(|_| Problem::Corrupt("a stream node's id is not 16 bytes"))?;
        let master_id = StreamId::from_bytes(id);
        pass_on(held.take(), Some(master_id));
        let node = StreamNode { master_id, listpack: packed::read(input, code)? };
        let survey =
            node.check(&mut highest_id).ok_or(Problem::Corrupt("a stream node is malformed or out of order"))?;
        length += survey.live;
        first_id = first_id.or_else(|| Some(node.entries().next()?.id));
        held = Some((node, survey.rises_to));
        Ok(())
    })?;
    pass_on(held, None);
    Ok((length, first_id))
}

fn read_group(
    input: &mut AnyInput<'_>,
    code: u8,
    name: Vec<u8>,
    state: &StreamState,
    visit: &mut Visit,
) -> Result<(), Problem> {
    let last_delivered_id = read_id(input)?;
    let entries_read = if code >= codes::STREAM_2 {
        Some(input.length()?).filter(|&count| count != u64::MAX)
    } else {
        entries_up_to(last_delivered_id, state)
    };
    visit(StreamPart::Group(Group { name, last_delivered_id, entries_read, ..Group::default() }));
    // The group and its consumers list the same ids if their keyed hashes have the same sum.
    let (hasher, mut balance, mut last) = (RandomState::new(), 0_u64, None);
    repeat(input, |input| {
        let id = read_raw_id(input)?;
        balance = balance.wrapping_add(hasher.hash_one(id));
        visit(StreamPart::Pending(PendingEntry {
            id,
            delivery_time_ms: input.time()?,
            delivery_count: input.length()?,
        }));
        if last.replace(id) == Some(id) { Err(NO_OWNER) } else { Ok(()) }
    })?;
    let mut names = Names::default();
    repeat(input, |input| {
        let (name, seen_time_ms) = (input.kept_string()?, input.time()?);
        names.add(&name, "a stream group has two consumers of one name")?;
        let active_time_ms = if code >= codes::STREAM_3 { input.time()? } else { seen_time_ms };
        visit(StreamPart::Consumer(Consumer { name, seen_time_ms, active_time_ms, pending: Vec::new() }));
        repeat(input, |input| {
            let id = read_raw_id(input)?;
            balance = balance.wrapping_sub(hasher.hash_one(id));
            visit(StreamPart::Owned(id));
            Ok(())
        })
    })?;
    if code >= codes::STREAM_5 && input.length()? > 0 {
        return Err(Problem::Unsupported("a stream with entries released by XNACK".into()));
    }
    if balance == 0 { Ok(()) } else { Err(NO_OWNER) }
}

/// The first version did not count what a group has read, but at the stream's ends the count is plain.
fn entries_up_to(id: StreamId, state: &StreamState) -> Option<u64> {
    match id {
        _ if state.length == 0 || id < state.first_id => Some(0),
        _ if id == state.last_id => Some(state.length),
        _ => (id == state.first_id).then_some(1),
    }
}

/// Reads a count and that many items.
fn repeat(
    input: &mut AnyInput<'_>,
    mut read_item: impl FnMut(&mut AnyInput<'_>) -> Result<(), Problem>,
) -> Result<(), Problem> {
    (0..input.length()?).try_for_each(|_| {
        input.release();
        read_item(input)
    })
}

fn read_id(input: &mut AnyInput<'_>) -> Result<StreamId, Problem> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn read_raw_id(input: &mut AnyInput<'_>) -> Result<StreamId, Problem> {
    input.array().map(StreamId::from_bytes)
}

/// Names that have come, each as 128 bits of keyed hashes.
#[derive(Default)]
struct Names(HashSet<[u64; 2]>);

impl Names {
    fn add(&mut self, name: &[u8], if_known: &'static str) -> Result<(), Problem> {
        let hashes = [0_u8, 1].map(|half| self.0.hasher().hash_one((half, name)));
        if self.0.insert(hashes) { Ok(()) } else { Err(Problem::Corrupt(if_known)) }
    }
}

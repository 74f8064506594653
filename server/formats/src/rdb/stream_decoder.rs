//! Reading the five versions of a stream. Each only adds to the one before, and has a higher type byte.

use std::collections::HashSet;

use super::input::AnyInput;
use super::stream::Survey;
use super::{Consumer, Group, PendingEntry, Problem, Stream, StreamId, StreamNode, StreamState, codes, packed};

pub(super) fn read(input: &mut AnyInput<'_>, code: u8) -> Result<Stream, Problem> {
    let (mut highest_id, mut surveys) = (None, Vec::new());
    let mut nodes = repeated(input, |input| {
        let id = input.lone_string()?.try_into().map_err(|_| Problem::Corrupt("a stream node's id is not 16 bytes"))?;
        let node = StreamNode { master_id: StreamId::from_bytes(id), listpack: packed::read(input, code)? };
        let survey = node.check(&mut highest_id);
        surveys.push(survey.ok_or(Problem::Corrupt("a stream node is malformed or out of order"))?);
        Ok(node)
    })?;
    let state = read_state(input, code, &nodes, surveys.iter().map(|survey| survey.live).sum())?;
    restore_order(&mut nodes, &surveys, state.last_id);
    let groups = repeated(input, |input| read_group(input, code, &state))?;
    if !all_distinct(groups.iter().map(|group| &group.name)) {
        return Err(Problem::Corrupt("a stream has two groups of one name"));
    }
    if code >= codes::STREAM_4 {
        let (_duration, _max_entries) = (input.length()?, input.length()?);
        if input.length()? > 0 {
            return Err(Problem::Unsupported("a stream with idempotent producers".into()));
        }
        let (_ids_added, _duplicates_seen) = (input.length()?, input.length()?);
    }
    Ok(Stream { nodes, state, groups })
}

/// Before Redis 7.0, XSETID could take a stream back below the ids of deleted entries. Such entries go.
fn restore_order(nodes: &mut [StreamNode], surveys: &[Survey], last_id: StreamId) {
    let mut next_master_id = None;
    for (node, survey) in nodes.iter_mut().zip(surveys).rev() {
        if !survey.rises_to.is_some_and(|id| id <= last_id && next_master_id.is_none_or(|next| id < next)) {
            node.drop_deleted();
        }
        next_master_id = Some(node.master_id);
    }
}

fn read_state(input: &mut AnyInput<'_>, code: u8, nodes: &[StreamNode], length: u64) -> Result<StreamState, Problem> {
    // There are real files whose stated length is wrong. The entries are what counts.
    let (_stated_length, last_id) = (input.length()?, read_id(input)?);
    let (first_id, max_deleted_id, entries_added) = if code >= codes::STREAM_2 {
        (read_id(input)?, read_id(input)?, input.length()?)
    } else {
        let first = nodes.iter().flat_map(StreamNode::entries).next();
        (first.map(|entry| entry.id).unwrap_or_default(), StreamId::default(), length)
    };
    Ok(StreamState { length, last_id, first_id, max_deleted_id, entries_added })
}

fn read_group(input: &mut AnyInput<'_>, code: u8, state: &StreamState) -> Result<Group, Problem> {
    let (name, last_delivered_id) = (input.lone_string()?.to_vec(), read_id(input)?);
    let entries_read = if code >= codes::STREAM_2 {
        Some(input.length()?).filter(|&count| count != u64::MAX)
    } else {
        entries_up_to(last_delivered_id, state)
    };
    let mut pending = repeated(input, |input| {
        Ok(PendingEntry { id: read_raw_id(input)?, delivery_time_ms: input.time()?, delivery_count: input.length()? })
    })?;
    pending.sort_unstable_by_key(|entry| entry.id);
    let consumers = repeated(input, |input| {
        let (name, seen_time_ms) = (input.lone_string()?.to_vec(), input.time()?);
        let active_time_ms = if code >= codes::STREAM_3 { input.time()? } else { seen_time_ms };
        Ok(Consumer { name, seen_time_ms, active_time_ms, pending: repeated(input, read_raw_id)? })
    })?;
    if code >= codes::STREAM_5 && input.length()? > 0 {
        return Err(Problem::Unsupported("a stream with entries released by XNACK".into()));
    }
    let group = Group { name, last_delivered_id, entries_read, pending, consumers };
    check_group(&group)?;
    Ok(group)
}

fn check_group(group: &Group) -> Result<(), Problem> {
    if !all_distinct(group.consumers.iter().map(|consumer| &consumer.name)) {
        return Err(Problem::Corrupt("a stream group has two consumers of one name"));
    }
    let mut owned: Vec<StreamId> = group.consumers.iter().flat_map(|consumer| &consumer.pending).copied().collect();
    owned.sort_unstable();
    owned.dedup();
    let claims: usize = group.consumers.iter().map(|consumer| consumer.pending.len()).sum();
    if claims != owned.len() || !group.pending.iter().map(|entry| entry.id).eq(owned) {
        return Err(Problem::Corrupt("a pending stream entry does not have exactly one consumer"));
    }
    Ok(())
}

/// The first version did not count what a group has read, but at the stream's ends the count is plain.
fn entries_up_to(id: StreamId, state: &StreamState) -> Option<u64> {
    match id {
        _ if state.length == 0 || id < state.first_id => Some(0),
        _ if id == state.last_id => Some(state.length),
        _ => (id == state.first_id).then_some(1),
    }
}

/// Reads a count and that many items. The vector grows with the items, whatever the count says.
fn repeated<T>(
    input: &mut AnyInput<'_>,
    mut read_item: impl FnMut(&mut AnyInput<'_>) -> Result<T, Problem>,
) -> Result<Vec<T>, Problem> {
    let mut items = Vec::new();
    for _ in 0..input.length()? {
        input.release();
        items.push(read_item(input)?);
    }
    Ok(items)
}

fn read_id(input: &mut AnyInput<'_>) -> Result<StreamId, Problem> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn read_raw_id(input: &mut AnyInput<'_>) -> Result<StreamId, Problem> {
    input.array().map(StreamId::from_bytes)
}

fn all_distinct<'a>(mut names: impl Iterator<Item = &'a Vec<u8>>) -> bool {
    let mut seen = HashSet::new();
    names.all(|name| seen.insert(name))
}

//! Editing one node of a stream. [`StreamNode`] describes the layout, and reads it.

use std::ops::RangeInclusive;

use perdure_formats::listpack::{Element, Iter, Position};
use perdure_formats::rdb::{StreamId, StreamNode};

use super::MAX_ENTRY_BYTES;
use crate::mover::Block;
use crate::shared::Chunk;
use crate::types::Limits;

/// The memory that a node takes beside its listpack.
pub const OVERHEAD: usize = size_of::<StreamNode>() + 3 * size_of::<usize>();

const DELETED: i64 = 1;
const HAS_MASTER_FIELDS: i64 = 2;

impl Chunk for StreamNode {
    fn bytes(&self) -> usize {
        self.listpack.byte_len()
    }
}

impl Block for StreamNode {
    fn span(&self) -> (usize, usize) {
        self.listpack.span()
    }
}

/// An entry's place in its node, whether it is deleted or not.
struct EntrySpan {
    at: Position,
    flags: i64,
    id: StreamId,
}

fn integer(elements: &mut Iter) -> i64 {
    elements.next().and_then(Element::integer).expect("a node's layout was checked when it was made")
}

/// The number of live and of deleted entries.
fn counts(node: &StreamNode) -> (i64, i64) {
    let mut elements = node.listpack.iter();
    (integer(&mut elements), integer(&mut elements))
}

fn add_to_counts(node: &mut StreamNode, live: i64, deleted: i64) {
    let (old_live, old_deleted) = counts(node);
    let start = node.listpack.start();
    node.listpack.splice(start..node.listpack.forward(start, 2), [old_live + live, old_deleted + deleted]);
}

/// The number of master fields, and the elements from the first of them on.
fn master_fields(node: &StreamNode) -> (usize, Iter<'_>) {
    let mut elements = node.listpack.iter();
    elements.nth(1);
    (integer(&mut elements) as usize, elements)
}

fn slots(node: &StreamNode) -> impl Iterator<Item = EntrySpan> {
    let (field_count, mut elements) = master_fields(node);
    elements.nth(field_count);
    std::iter::from_fn(move || {
        let at = Some(Iter::position(&elements)).filter(|&at| at != node.listpack.end())?;
        let flags = integer(&mut elements);
        let ms = node.master_id.ms.wrapping_add_signed(integer(&mut elements));
        let seq = node.master_id.seq.wrapping_add_signed(integer(&mut elements));
        let content = if flags & HAS_MASTER_FIELDS == 0 { 2 * integer(&mut elements) as usize } else { field_count };
        elements.nth(content);
        Some(EntrySpan { at, flags, id: StreamId { ms, seq } })
    })
}

pub fn live_count(node: &StreamNode) -> u64 {
    counts(node).0 as u64
}

/// The id of the last entry, deleted or not.
pub fn highest_id(node: &StreamNode) -> StreamId {
    let listpack = &node.listpack;
    // An entry ends with the number of its other elements. A node with no entry ends with a zero.
    let len = listpack.last().and_then(Element::integer).unwrap_or(0) as usize;
    if len == 0 {
        return node.master_id;
    }
    let mut elements = listpack.iter_from(listpack.backward(listpack.end(), len));
    let ms = node.master_id.ms.wrapping_add_signed(integer(&mut elements));
    StreamId { ms, seq: node.master_id.seq.wrapping_add_signed(integer(&mut elements)) }
}

/// The id of the last entry that is not deleted.
pub fn last_live_id(node: &StreamNode) -> Option<StreamId> {
    match counts(node) {
        (1.., 0) => Some(highest_id(node)),
        _ => node.entries().last().map(|entry| entry.id),
    }
}

/// Whether an entry with this many bytes of fields and values may join the node.
pub fn has_room(node: &StreamNode, bytes: usize, limits: &Limits) -> bool {
    let max_bytes = Some(limits.stream_node_bytes).filter(|max| (1..MAX_ENTRY_BYTES).contains(max));
    let (live, deleted) = counts(node);
    node.listpack.byte_len() + bytes < max_bytes.unwrap_or(MAX_ENTRY_BYTES)
        && (limits.stream_node_entries == 0 || ((live + deleted) as usize) < limits.stream_node_entries)
}

/// A node with no entries yet, for this entry and those with the same fields.
pub fn start(master_id: StreamId, pairs: &[[&[u8]; 2]]) -> StreamNode {
    let header = [0, 0, pairs.len() as i64].map(Element::Integer);
    let fields = pairs.iter().map(|[field, _]| Element::Bytes(field));
    StreamNode { master_id, listpack: header.into_iter().chain(fields).chain([Element::Integer(0)]).collect() }
}

pub fn append(node: &mut StreamNode, id: StreamId, pairs: &[[&[u8]; 2]]) {
    let (field_count, fields) = master_fields(node);
    let is_like_master = field_count == pairs.len() && fields.zip(pairs).all(|(name, [field, _])| name == *field);
    let (ms, seq) = (id.ms.wrapping_sub(node.master_id.ms) as i64, id.seq.wrapping_sub(node.master_id.seq) as i64);
    let (head, skipped): (&[i64], _) =
        if is_like_master { (&[HAS_MASTER_FIELDS, ms, seq], 1) } else { (&[0, ms, seq, pairs.len() as i64], 0) };
    let content = pairs.iter().flat_map(|pair| &pair[skipped..]).map(|text| Element::Bytes(text));
    let len = head.len() + pairs.len() * (2 - skipped);
    let elements = head.iter().copied().map(Element::Integer).chain(content).chain([Element::Integer(len as i64)]);
    node.listpack.insert_all(node.listpack.end(), elements);
    add_to_counts(node, 1, 0);
}

/// Marks up to `max` of the entries with these ids as deleted, lowest first, and returns how many.
pub fn delete(node: &mut StreamNode, ids: RangeInclusive<StreamId>, max: u64) -> u64 {
    let candidates = slots(node).take_while(|slot| slot.id <= *ids.end());
    let doomed: Vec<EntrySpan> =
        candidates.filter(|slot| slot.flags & DELETED == 0 && slot.id >= *ids.start()).take(max as usize).collect();
    for slot in doomed.iter().rev() {
        node.listpack.replace(slot.at, slot.flags | DELETED);
    }
    add_to_counts(node, -(doomed.len() as i64), doomed.len() as i64);
    doomed.len() as u64
}

/// Cuts off the entries above `last`, all of which are deleted.
pub fn truncate(node: &mut StreamNode, last: StreamId) {
    let above: Vec<EntrySpan> = slots(node).filter(|slot| slot.id > last).collect();
    if let Some(first) = above.first() {
        node.listpack.remove_range(first.at..node.listpack.end());
        add_to_counts(node, 0, -(above.len() as i64));
    }
}

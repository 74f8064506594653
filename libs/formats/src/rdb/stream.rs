//! A stream as plain data, and the entries inside one of its nodes.

use std::fmt;

use crate::listpack::{Builder, Element, Iter, Listpack};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub(super) fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self { ms: (both >> 64) as u64, seq: both as u64 }
    }

    pub(super) fn to_bytes(self) -> [u8; 16] {
        ((u128::from(self.ms) << 64) | u128::from(self.seq)).to_be_bytes()
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.ms, self.seq)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stream {
    /// In rising order. From the reader, the ids of all their entries rise, those of deleted ones too.
    pub nodes: Vec<StreamNode>,
    pub state: StreamState,
    pub groups: Vec<Group>,
}

/// What XINFO STREAM reports beside the entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamState {
    pub length: u64,
    pub last_id: StreamId,
    pub first_id: StreamId,
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    pub name: Vec<u8>,
    pub last_delivered_id: StreamId,
    pub entries_read: Option<u64>,
    /// In rising order. Each belongs to exactly one consumer.
    pub pending: Vec<PendingEntry>,
    pub consumers: Vec<Consumer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PendingEntry {
    pub id: StreamId,
    pub delivery_time_ms: i64,
    pub delivery_count: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Consumer {
    pub name: Vec<u8>,
    pub seen_time_ms: i64,
    /// -1 for never. Version 10 has no room for it, so it reads back as the seen time.
    pub active_time_ms: i64,
    pub pending: Vec<StreamId>,
}

/// A run of entries.
///
/// ```text
/// live count | deleted count | number of master fields | master field ... | 0 | entry ...
/// entry: flags | ms - master ms | seq - master seq | content | number of elements before this one in the entry
/// content: a value for each master field, if the flags say so; else the number of fields, then field and value ...
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamNode {
    pub master_id: StreamId,
    pub listpack: Listpack,
}

const FLAG_DELETED: i64 = 1;
const FLAG_MASTER_FIELDS: i64 = 2;

impl StreamNode {
    /// The entries that are not deleted. In a node that the reader did not check, it stops at any damage.
    pub fn entries(&self) -> impl Iterator<Item = StreamEntry<'_>> {
        let mut walk = Walk::start(self);
        std::iter::from_fn(move || walk.as_mut()?.next_entry()).filter(|entry| !entry.deleted)
    }

    /// Checks the layout, and that the live ids rise from `previous`, which it advances.
    pub(super) fn check(&self, previous: &mut Option<StreamId>) -> Option<Survey> {
        let mut walk = Walk::start(self)?;
        let (mut live, mut deleted, mut last_id, mut rising) = (0, 0, None, true);
        if *previous >= Some(self.master_id) {
            return None;
        }
        while walk.elements.position() != self.listpack.end() {
            let entry = walk.next_entry()?;
            rising &= entry.id >= self.master_id && last_id.replace(entry.id) < Some(entry.id);
            if !entry.deleted && (entry.id < self.master_id || previous.replace(entry.id) >= Some(entry.id)) {
                return None;
            }
            *(if entry.deleted { &mut deleted } else { &mut live }) += 1;
        }
        *previous = (*previous).max(Some(self.master_id));
        let survey = Survey { live: live as u64, rises_to: rising.then(|| last_id.unwrap_or(self.master_id)) };
        ((live, deleted) == walk.stated_counts).then_some(survey)
    }

    /// Removes the deleted entries of a checked node.
    pub(super) fn drop_deleted(&mut self) {
        let Some(mut walk) = Walk::start(self) else { return };
        let mut builder = Builder::with_capacity(self.listpack.byte_len());
        let mut from = walk.elements.position();
        builder.extend([walk.stated_counts.0 as i64, 0]);
        builder.extend(self.listpack.range(self.listpack.seek(2)..from));
        while let Some(entry) = walk.next_entry() {
            if !entry.deleted {
                builder.extend(self.listpack.range(from..walk.elements.position()));
            }
            from = walk.elements.position();
        }
        self.listpack = builder.finish();
    }
}

/// What checking a node found.
pub(super) struct Survey {
    pub(super) live: u64,
    /// The highest id, if those of the deleted entries are in order too.
    pub(super) rises_to: Option<StreamId>,
}

/// An entry, borrowed from its node.
#[derive(Clone, Debug)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    deleted: bool,
    master_fields: Option<Iter<'a>>,
    content: Iter<'a>,
}

impl<'a> StreamEntry<'a> {
    /// Each field with its value.
    pub fn fields(&self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> + use<'a> {
        let (mut master_fields, mut content) = (self.master_fields.clone(), self.content.clone());
        std::iter::from_fn(move || Some((master_fields.as_mut().unwrap_or(&mut content).next()?, content.next()?)))
    }
}

struct Walk<'a> {
    node: &'a StreamNode,
    stated_counts: (usize, usize),
    master_fields: Iter<'a>,
    master_field_count: usize,
    elements: Iter<'a>,
}

impl<'a> Walk<'a> {
    fn start(node: &'a StreamNode) -> Option<Self> {
        let mut elements = node.listpack.iter();
        let stated_counts = (count(&mut elements)?, count(&mut elements)?);
        let master_field_count = count(&mut elements)?;
        let master_fields = take(&node.listpack, &mut elements, master_field_count)?;
        (count(&mut elements)? == 0).then_some(Self {
            node,
            stated_counts,
            master_fields,
            master_field_count,
            elements,
        })
    }

    fn next_entry(&mut self) -> Option<StreamEntry<'a>> {
        let elements = &mut self.elements;
        let flags = integer(elements)?;
        let ms = self.node.master_id.ms.wrapping_add_signed(integer(elements)?);
        let seq = self.node.master_id.seq.wrapping_add_signed(integer(elements)?);
        let (master_fields, before_content, content_len) = if flags & FLAG_MASTER_FIELDS != 0 {
            (Some(self.master_fields.clone()), 3, self.master_field_count)
        } else {
            (None, 4, count(elements)?.checked_mul(2)?)
        };
        let content = take(&self.node.listpack, elements, content_len)?;
        let entry =
            StreamEntry { id: StreamId { ms, seq }, deleted: flags & FLAG_DELETED != 0, master_fields, content };
        (count(elements)? == before_content + content_len).then_some(entry)
    }
}

#[inline]
fn integer(elements: &mut Iter<'_>) -> Option<i64> {
    match elements.next()? {
        Element::Integer(value) => Some(value),
        Element::Bytes(_) => None,
    }
}

#[inline]
fn count(elements: &mut Iter<'_>) -> Option<usize> {
    integer(elements)?.try_into().ok()
}

/// Splits the next `len` elements off.
#[inline]
fn take<'a>(listpack: &'a Listpack, elements: &mut Iter<'a>, len: usize) -> Option<Iter<'a>> {
    let start = Iter::position(elements);
    for _ in 0..len {
        elements.next()?;
    }
    Some(listpack.range(start..Iter::position(elements)))
}

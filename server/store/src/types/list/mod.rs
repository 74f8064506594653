//! The list: one listpack while it is small, and a deque of them after that.

mod chunks;
pub(crate) mod commands;
pub(crate) mod formats;

use std::ops::Range;

use chunks::Chunks;
use perdure_formats::listpack::{Element, Listpack};
use perdure_formats::resp::ReplyBuffer;

use super::{Frozen, Limits};
use crate::mover::Mover;

/// One of a list's two ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Head,
    Tail,
}

impl End {
    /// The indexes of the `count` elements, or all there are, at this end of `len` elements.
    #[inline]
    pub fn span(self, count: usize, len: usize) -> Range<usize> {
        match self {
            Self::Head => 0..count.min(len),
            Self::Tail => len.saturating_sub(count)..len,
        }
    }
}

/// How much one listpack may hold, from `list-max-listpack-size`. An element that is larger stands alone.
#[derive(Clone, Copy)]
struct ListpackLimit {
    bytes: usize,
    elements: usize,
}

impl ListpackLimit {
    #[inline]
    fn of(limits: &Limits) -> Self {
        match limits.list_listpack_size {
            size @ ..0 => Self { bytes: 2048 << size.unsigned_abs().min(5), elements: usize::MAX },
            count => Self { bytes: 8192, elements: count.max(1) as usize },
        }
    }

    #[inline]
    fn holds(self, bytes: usize, elements: usize) -> bool {
        bytes <= self.bytes && elements <= self.elements
    }

    #[inline]
    fn admits(self, listpack: &Listpack, element: Element) -> bool {
        self.holds(listpack.byte_len() + element.encoded_len(), listpack.len() + 1)
    }
}

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Packed(Listpack),
    Chunked(Box<Chunks>),
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Packed(Listpack::new()))
    }
}

impl List {
    /// The longest element that a file can bring back.
    pub const MAX_ELEMENT_BYTES: usize = (1 << 30) - 64;

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(listpack) => listpack.len(),
            Form::Chunked(chunks) => chunks.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, index: usize) -> Option<Element<'_>> {
        if index >= self.len() {
            return None;
        }
        let (chunk, offset) = self.locate(index);
        let listpack = self.listpack(chunk);
        listpack.get(listpack.seek(offset))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Element<'_>> {
        self.range(0..self.len())
    }

    /// The elements with these indexes, which are all below the length.
    #[inline]
    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = Element<'_>> {
        let ends = (!range.is_empty()).then(|| (self.locate(range.start), self.locate(range.end - 1)));
        let ((first, from), (last, to)) = ends.unwrap_or(((1, 0), (0, 0)));
        (first..last + 1).flat_map(move |chunk| {
            let listpack = self.listpack(chunk);
            let start = if chunk == first { listpack.seek(from) } else { listpack.start() };
            listpack.range(start..if chunk == last { listpack.seek(to + 1) } else { listpack.end() })
        })
    }

    /// Writes the elements with these indexes, which are all below the length, starting from one end.
    #[inline]
    pub fn write(&self, range: Range<usize>, from: End, reply: &mut ReplyBuffer) {
        match &self.0 {
            _ if range.is_empty() => {}
            Form::Packed(listpack) => write_packed(listpack, range, from, reply),
            Form::Chunked(chunks) => chunks.write(range, from, reply),
        }
    }

    pub(super) fn relocate(&mut self, place: u64, mover: &mut Mover) -> Option<u64> {
        match &mut self.0 {
            Form::Packed(listpack) => super::relocate_whole(listpack, mover),
            Form::Chunked(chunks) => super::relocate_chunk(chunks.chunk_mut(place as usize), place, mover),
        }
    }

    /// The listpack that holds an element, and the element's index there.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        match &self.0 {
            Form::Packed(_) => (0, index),
            Form::Chunked(chunks) => chunks.locate(index),
        }
    }

    #[inline]
    fn listpack(&self, chunk: usize) -> &Listpack {
        match &self.0 {
            Form::Packed(listpack) => listpack,
            Form::Chunked(chunks) => chunks.listpack(chunk),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], limits: &Limits) {
        self.insert(if end == End::Head { 0 } else { self.len() }, element, limits);
    }

    /// Gives the element this index, which is at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8], limits: &Limits) {
        let (room, element) = (ListpackLimit::of(limits), Element::from(element));
        match &mut self.0 {
            Form::Packed(listpack) if room.admits(listpack, element) => listpack.insert(listpack.seek(index), element),
            _ => self.chunks().insert(index, element, room),
        }
    }

    /// Replaces the element with this index, which is below the length.
    pub fn set(&mut self, index: usize, element: &[u8], limits: &Limits) {
        let (room, element) = (ListpackLimit::of(limits), Element::from(element));
        match &mut self.0 {
            Form::Packed(listpack) if room.admits(listpack, element) => {
                listpack.replace(listpack.seek(index), element);
            }
            _ => {
                self.chunks().set(index, element, room);
                self.pack_if_small(room);
            }
        }
    }

    /// Removes the elements with these indexes, which are all below the length.
    pub fn remove(&mut self, range: Range<usize>, limits: &Limits) {
        match &mut self.0 {
            _ if range.is_empty() => {}
            Form::Packed(listpack) => listpack.remove(listpack.seek(range.start), range.len()),
            Form::Chunked(chunks) => {
                chunks.remove(range);
                self.pack_if_small(ListpackLimit::of(limits));
            }
        }
    }

    /// Removes the `most` elements nearest to one end that equal this one, and returns how many there were.
    pub fn remove_equal(&mut self, element: &[u8], from: End, most: usize, limits: &Limits) -> usize {
        let element = comparable(element);
        let removed = match &mut self.0 {
            Form::Packed(listpack) => remove_equal(listpack, element, from, most),
            Form::Chunked(chunks) => chunks.remove_equal(element, from, most, ListpackLimit::of(limits)),
        };
        self.pack_if_small(ListpackLimit::of(limits));
        removed
    }

    /// Adds a file's chunk at the tail, as it is unless that would make edits slow.
    pub(crate) fn append_chunk(&mut self, chunk: Listpack, limits: &Limits) {
        const LARGEST_KEPT_BYTES: usize = 128 << 10;
        if chunk.byte_len() > LARGEST_KEPT_BYTES && chunk.len() > 1 {
            chunk.iter().for_each(|element| self.push(End::Tail, &element.bytes(), limits));
        } else if self.is_empty() && ListpackLimit::of(limits).holds(chunk.byte_len(), chunk.len()) {
            self.0 = Form::Packed(chunk);
        } else {
            self.chunks().append(chunk);
        }
    }

    fn chunks(&mut self) -> &mut Chunks {
        if let Form::Packed(listpack) = &mut self.0 {
            let mut chunks = Box::<Chunks>::default();
            chunks.append(std::mem::take(listpack));
            self.0 = Form::Chunked(chunks);
        }
        let Form::Chunked(chunks) = &mut self.0 else { unreachable!("the list was just converted") };
        chunks
    }

    /// Goes back to one listpack at half the limit, so that a list at the limit does not change form with every call.
    fn pack_if_small(&mut self, room: ListpackLimit) {
        if let Form::Chunked(chunks) = &self.0
            && chunks.count() == 1
            && let listpack = chunks.listpack(0)
            && room.holds(2 * listpack.byte_len(), 2 * listpack.len())
        {
            self.0 = Form::Packed(listpack.clone());
        }
    }

    pub(super) fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Chunked(_) => "quicklist",
        }
    }

    pub(super) fn is_slow_to_drop(&self) -> bool {
        matches!(&self.0, Form::Chunked(chunks) if chunks.count() > super::SLOW_DROP_ALLOCATIONS)
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Packed(listpack) => listpack.byte_len(),
            Form::Chunked(chunks) => chunks.memory_usage(samples),
        }
    }

    pub(super) fn freeze(&self) -> Frozen {
        match &self.0 {
            Form::Packed(listpack) => Frozen::PackedList(listpack.clone()),
            Form::Chunked(chunks) => Frozen::List(chunks.share()),
        }
    }
}

#[inline]
fn write_packed(listpack: &Listpack, range: Range<usize>, from: End, reply: &mut ReplyBuffer) {
    let elements = listpack.range(listpack.seek(range.start)..listpack.seek(range.end));
    let write = |element: Element| reply.bulk(&element.bytes());
    match from {
        End::Head => elements.for_each(write),
        End::Tail => elements.rev().for_each(write),
    }
}

/// An element in the form that is quickest to compare with many stored ones.
pub fn comparable(bytes: &[u8]) -> Element<'_> {
    let element = Element::Bytes(bytes);
    element.integer().map_or(element, Element::Integer)
}

fn remove_equal(listpack: &mut Listpack, unwanted: Element, from: End, most: usize) -> usize {
    let spared = match from {
        End::Head => 0,
        End::Tail => listpack.iter().filter(|&element| element == unwanted).count().saturating_sub(most),
    };
    let mut seen = 0;
    listpack.retain(|element| {
        let is_equal = element == unwanted;
        seen += usize::from(is_equal);
        !is_equal || seen <= spared || seen - spared > most
    })
}

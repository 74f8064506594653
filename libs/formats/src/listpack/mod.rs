//! The listpack: a run of strings and integers in one allocation, in Redis's byte format.
//!
//! ```text
//! total bytes (u32 LE) | element count (u16 LE; 65535 = walk to count) | entry ... | 0xff
//! ```
//!
//! The store keeps small collections, and the chunks of large ones, this way, so they go to and from RDB by copy.

mod builder;
mod element;
mod entry;
mod iter;

use std::fmt;
use std::ops::Range;

pub use builder::Builder;
pub use element::{Element, ElementBytes};
use entry::Encoded;
pub use iter::{Iter, Pairs};

use crate::number::parse_integer;

const HEADER_LEN: usize = 6;
const END: u8 = 0xff;
const UNKNOWN_COUNT: u16 = u16::MAX;

/// Why some bytes are not a listpack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the listpack's size does not match its header or its end marker")]
    Size,
    #[error("the listpack has a malformed entry at its byte {0}")]
    Entry(usize),
    #[error("the listpack's header counts {stated} elements but it holds {found}")]
    Count { stated: usize, found: usize },
}

/// Where an element starts, or the end. An edit keeps the positions up to its own start valid, and no others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(usize);

impl Position {
    /// The offset in [`Listpack::as_bytes`].
    #[inline]
    pub fn offset(self) -> usize {
        self.0
    }
}

/// A valid listpack, with no spare room. Every edit is at most one reallocation.
///
/// Growing one past 4 GiB, which the format cannot express, panics: callers split long before.
#[derive(Clone, PartialEq, Eq)]
pub struct Listpack(Box<[u8]>);

impl Listpack {
    pub fn new() -> Self {
        Builder::with_capacity(0).finish()
    }

    /// Takes untrusted bytes, checking every entry.
    pub fn from_bytes(bytes: impl Into<Box<[u8]>>) -> Result<Self, Error> {
        let bytes: Box<[u8]> = bytes.into();
        let [a, b, c, d, low, high, ref entries @ .., END] = *bytes else { return Err(Error::Size) };
        if u32::from_le_bytes([a, b, c, d]) as usize != bytes.len() {
            return Err(Error::Size);
        }
        let (mut at, mut found, mut in_valkey_form) = (0, 0, false);
        while at < entries.len() {
            let len = entry::check(&entries[at..]).or_else(|| {
                in_valkey_form = true;
                entry::check_valkey_form(&entries[at..])
            });
            at += len.ok_or(Error::Entry(HEADER_LEN + at))?;
            found += 1;
        }
        let stated = u16::from_le_bytes([low, high]);
        if stated != UNKNOWN_COUNT && usize::from(stated) != found {
            return Err(Error::Count { stated: stated.into(), found });
        }
        Ok(if in_valkey_form { Self::rewrite(entries) } else { Self::seal(bytes.into_vec(), found) })
    }

    /// Encodes checked entries again, in the one form that we keep.
    #[cold]
    fn rewrite(mut entries: &[u8]) -> Self {
        std::iter::from_fn(|| {
            let (element, len) = entry::read(entries)?;
            entries = &entries[entry::check_valkey_form(entries).unwrap_or(len)..];
            Some(element)
        })
        .collect()
    }

    /// Writes the header over bytes that already hold `len` entries and the end marker.
    fn seal(mut bytes: Vec<u8>, len: usize) -> Self {
        let total = u32::try_from(bytes.len()).expect("a listpack stays under 4 GiB");
        bytes[..4].copy_from_slice(&total.to_le_bytes());
        bytes[4..HEADER_LEN].copy_from_slice(&u16::try_from(len).unwrap_or(UNKNOWN_COUNT).to_le_bytes());
        Self(bytes.into_boxed_slice())
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        self.0.len()
    }

    /// Whether Valkey reads these bytes too. It does unless a string has exactly 16,378, 2,097,146 or 268,435,450
    /// bytes, where its format and Redis's differ.
    #[inline]
    pub fn is_portable(&self) -> bool {
        self.byte_len() < 16_378 || self.iter().all(entry::is_portable)
    }

    /// The number of elements. From 65,535 up it takes a walk.
    #[inline]
    pub fn len(&self) -> usize {
        match u16::from_le_bytes([self.0[4], self.0[5]]) {
            UNKNOWN_COUNT => self.iter().count(),
            count => count.into(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start() == self.end()
    }

    /// The position of the first element.
    #[inline]
    pub fn start(&self) -> Position {
        Position(HEADER_LEN)
    }

    /// The position after the last element.
    #[inline]
    pub fn end(&self) -> Position {
        Position(self.0.len() - 1)
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        self.range(self.start()..self.end())
    }

    #[inline]
    pub fn iter_from(&self, at: Position) -> Iter<'_> {
        self.range(at..self.end())
    }

    #[inline]
    pub fn range(&self, range: Range<Position>) -> Iter<'_> {
        Iter::new(&self.0, range.start, range.end)
    }

    /// The element at a position, or `None` at the end.
    #[inline]
    pub fn get(&self, at: Position) -> Option<Element<'_>> {
        self.iter_from(at).next()
    }

    #[inline]
    pub fn first(&self) -> Option<Element<'_>> {
        self.iter().next()
    }

    #[inline]
    pub fn last(&self) -> Option<Element<'_>> {
        self.iter().next_back()
    }

    /// The position `count` elements on, or the end.
    #[inline]
    pub fn forward(&self, at: Position, count: usize) -> Position {
        let mut iter = self.iter_from(at);
        iter.by_ref().take(count).for_each(drop);
        iter.position()
    }

    /// The position `count` elements back, or the start.
    #[inline]
    pub fn backward(&self, at: Position, count: usize) -> Position {
        let mut iter = self.range(self.start()..at);
        iter.by_ref().rev().take(count).for_each(drop);
        iter.back_position()
    }

    /// The position of the element with this index, or the end. It walks from the nearer side.
    pub fn seek(&self, index: usize) -> Position {
        let len = self.len();
        if index <= len / 2 {
            self.forward(self.start(), index)
        } else {
            self.backward(self.end(), len.saturating_sub(index))
        }
    }

    /// Looks for `needle` among elements 0, `stride`, 2 * `stride` and so on: 2 searches the fields of pairs.
    #[inline]
    pub fn find(&self, needle: &[u8], stride: usize) -> Option<Position> {
        let integer = parse_integer(needle);
        let mut iter = self.iter();
        loop {
            let at = iter.position();
            let found = match iter.next()? {
                Element::Integer(value) => integer == Some(value),
                // Names tend to differ at the end, and this spares the call to compare them.
                Element::Bytes(bytes) => {
                    bytes.len() == needle.len() && bytes.last() == needle.last() && bytes == needle
                }
            };
            if found {
                return Some(at);
            }
            for _ in 1..stride {
                iter.next()?;
            }
        }
    }

    /// Replaces the elements in `range` with others. The other edits are cases of this one.
    pub fn splice<'a, I>(&mut self, range: Range<Position>, elements: I)
    where
        I: IntoIterator<Item: Into<Element<'a>>, IntoIter: Clone>,
    {
        let encoded = elements.into_iter().map(|element| Encoded::new(element.into()));
        let (added, size) = encoded.clone().fold((0, 0), |(count, size), entry| (count + 1, size + entry.len()));
        let len = self.len() - self.range(range.clone()).count() + added;
        let mut bytes = self.take_with_gap(range.clone(), size);
        encoded.fold(&mut bytes[range.start.0..], |out, entry| entry.write(out));
        *self = Self::seal(bytes, len);
    }

    /// Takes the bytes out, with `range` resized to `size` bytes for the caller to fill.
    fn take_with_gap(&mut self, range: Range<Position>, size: usize) -> Vec<u8> {
        let mut bytes = std::mem::take(&mut self.0).into_vec();
        let (old_total, gap_end) = (bytes.len(), range.start.0 + size);
        if gap_end != range.end.0 {
            let total = gap_end + old_total - range.end.0;
            if total > old_total {
                bytes.reserve_exact(total - old_total);
                bytes.resize(total, 0);
            }
            bytes.copy_within(range.end.0..old_total, gap_end);
            bytes.truncate(total);
        }
        bytes
    }

    pub fn push_back<'a>(&mut self, element: impl Into<Element<'a>>) {
        self.insert(self.end(), element);
    }

    pub fn push_front<'a>(&mut self, element: impl Into<Element<'a>>) {
        self.insert(self.start(), element);
    }

    /// Puts an element before the one at `at`.
    pub fn insert<'a>(&mut self, at: Position, element: impl Into<Element<'a>>) {
        self.splice(at..at, [element.into()]);
    }

    /// Puts several elements before the one at `at`.
    pub fn insert_all<'a, I>(&mut self, at: Position, elements: I)
    where
        I: IntoIterator<Item: Into<Element<'a>>, IntoIter: Clone>,
    {
        self.splice(at..at, elements);
    }

    pub fn replace<'a>(&mut self, at: Position, element: impl Into<Element<'a>>) {
        self.splice(at..self.forward(at, 1), [element.into()]);
    }

    /// Removes up to `count` elements from `at` on.
    pub fn remove(&mut self, at: Position, count: usize) {
        self.remove_range(at..self.forward(at, count));
    }

    pub fn remove_range(&mut self, range: Range<Position>) {
        self.splice(range, [0i64; 0]);
    }

    /// Keeps the elements that `keep` accepts, asking in order, and returns how many went.
    pub fn retain(&mut self, mut keep: impl FnMut(Element<'_>) -> bool) -> usize {
        let (mut from, mut to, mut kept, mut removed) = (HEADER_LEN, HEADER_LEN, 0, 0);
        let mut bytes = std::mem::take(&mut self.0).into_vec();
        while let Some((element, len)) = entry::read(&bytes[from..]) {
            if keep(element) {
                bytes.copy_within(from..from + len, to);
                to += len;
                kept += 1;
            } else {
                removed += 1;
            }
            from += len;
        }
        bytes.truncate(to);
        bytes.push(END);
        *self = Self::seal(bytes, kept);
        removed
    }

    /// Moves the elements from `at` on into a new listpack.
    pub fn split_off(&mut self, at: Position) -> Self {
        let tail = Self::seal([&[0; HEADER_LEN], &self.0[at.0..]].concat(), self.iter_from(at).count());
        self.remove_range(at..self.end());
        tail
    }

    /// Copies all of `other` to the end.
    pub fn append(&mut self, other: &Self) {
        let (at, len) = (self.end(), self.len() + other.len());
        let entries = &other.0[HEADER_LEN..other.end().0];
        let mut bytes = self.take_with_gap(at..at, entries.len());
        bytes[at.0..][..entries.len()].copy_from_slice(entries);
        *self = Self::seal(bytes, len);
    }
}

impl Default for Listpack {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Listpack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter().map(|element| element.bytes().escape_ascii().to_string())).finish()
    }
}

impl<'a> IntoIterator for &'a Listpack {
    type Item = Element<'a>;
    type IntoIter = Iter<'a>;

    #[inline]
    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

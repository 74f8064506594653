//! Walking a listpack from either end.

use std::iter::FusedIterator;

use super::{Element, Position, entry};

/// The elements between two positions.
#[derive(Clone, Debug)]
pub struct Iter<'a> {
    rest: &'a [u8],
    front: usize,
}

impl<'a> Iter<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8], from: Position, to: Position) -> Self {
        Self { rest: &bytes[from.0..to.0], front: from.0 }
    }

    /// Where the element that `next` would give starts.
    #[inline]
    pub fn position(&self) -> Position {
        Position(self.front)
    }

    /// Where the element that `next_back` gave last starts; before that, the end.
    #[inline]
    pub fn back_position(&self) -> Position {
        Position(self.front + self.rest.len())
    }

    /// Gives the elements two at a time, in stored order within each pair.
    #[inline]
    pub fn pairs(self) -> Pairs<'a> {
        Pairs(self)
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        let (element, len) = entry::read(self.rest)?;
        self.rest = &self.rest[len..];
        self.front += len;
        Some(element)
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Element<'a>> {
        let (rest, last) = self.rest.split_at(self.rest.len() - entry::len_from_end(self.rest));
        self.rest = rest;
        entry::read(last).map(|(element, _)| element)
    }
}

impl FusedIterator for Iter<'_> {}

/// See [`Iter::pairs`].
#[derive(Clone, Debug)]
pub struct Pairs<'a>(Iter<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (Element<'a>, Element<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let second = self.0.next_back()?;
        Some((self.0.next_back()?, second))
    }
}

//! A small set of integers: a sorted array, as narrow as its widest member allows.

use crate::mover::Block;

/// The width in bytes, then the members, little-endian and rising.
#[derive(Clone)]
pub struct Integers(Box<[u8]>);

impl Block for Integers {
    fn span(&self) -> (usize, usize) {
        (self.0.as_ptr().addr(), self.0.len())
    }
}

fn width_of(value: i64) -> usize {
    match value {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    }
}

impl Integers {
    /// The members are distinct and rising.
    pub(super) fn from_sorted(members: &[i64]) -> Self {
        let width = members.first().into_iter().chain(members.last()).copied().map(width_of).max().unwrap_or(2);
        let mut bytes = Vec::with_capacity(1 + width * members.len());
        bytes.push(width as u8);
        members.iter().for_each(|member| bytes.extend_from_slice(&member.to_le_bytes()[..width]));
        Self(bytes.into())
    }

    #[inline]
    fn width(&self) -> usize {
        self.0[0].into()
    }

    #[inline]
    pub fn len(&self) -> usize {
        (self.0.len() - 1) >> self.width().trailing_zeros()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn byte_len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> i64 {
        let members = &self.0[1..];
        match self.width() {
            2 => i16::from_le_bytes(members.as_chunks().0[index]).into(),
            4 => i32::from_le_bytes(members.as_chunks().0[index]).into(),
            _ => i64::from_le_bytes(members.as_chunks().0[index]),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The member's index, or the one that it would get.
    #[inline]
    pub(super) fn search(&self, value: i64) -> Result<usize, usize> {
        let members = &self.0[1..];
        match self.width() {
            2 => members.as_chunks().0.binary_search_by_key(&value, |bytes| i16::from_le_bytes(*bytes).into()),
            4 => members.as_chunks().0.binary_search_by_key(&value, |bytes| i32::from_le_bytes(*bytes).into()),
            _ => members.as_chunks().0.binary_search_by_key(&value, |bytes| i64::from_le_bytes(*bytes)),
        }
    }

    /// `index` is what [`Integers::search`] gave for this absent value.
    pub(super) fn insert(&mut self, index: usize, value: i64) {
        let width = self.width();
        if width_of(value) > width {
            let mut members: Vec<i64> = self.iter().collect();
            members.insert(index, value);
            *self = Self::from_sorted(&members);
            return;
        }
        let (mut bytes, at) = (std::mem::take(&mut self.0).into_vec(), 1 + index * width);
        bytes.reserve_exact(width);
        bytes.splice(at..at, value.to_le_bytes().into_iter().take(width));
        self.0 = bytes.into();
    }

    pub(super) fn remove(&mut self, index: usize) {
        let (width, mut bytes) = (self.width(), std::mem::take(&mut self.0).into_vec());
        bytes.drain(1 + index * width..1 + (index + 1) * width);
        self.0 = bytes.into();
    }
}

//! One listpack element, borrowed, and its bytes.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use crate::number::{Digits, parse_double, parse_integer};

/// A string, which a listpack holds as an integer when that loses nothing.
///
/// Elements compare, order and hash as their bytes: `Integer(7)` equals `Bytes(b"7")`.
#[derive(Clone, Copy, Debug)]
pub enum Element<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    /// The element as the string that a client sees. It allocates nothing.
    #[inline]
    pub fn bytes(self) -> ElementBytes<'a> {
        match self {
            Self::Integer(value) => ElementBytes::Digits(Digits::new(value)),
            Self::Bytes(bytes) => ElementBytes::Borrowed(bytes),
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.bytes().to_vec()
    }

    #[inline]
    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Integer(value) => Some(value),
            Self::Bytes(bytes) => parse_integer(bytes),
        }
    }

    /// The element as a score.
    #[inline]
    pub fn double(self) -> Option<f64> {
        match self {
            Self::Integer(value) => Some(value as f64),
            Self::Bytes(bytes) => parse_double(bytes),
        }
    }

    /// How many bytes the element adds to a listpack.
    #[inline]
    pub fn encoded_len(self) -> usize {
        super::entry::Encoded::new(self).len()
    }
}

impl From<i64> for Element<'_> {
    #[inline]
    fn from(value: i64) -> Self {
        Self::Integer(value)
    }
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes)
    }
}

impl<'a, const N: usize> From<&'a [u8; N]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8; N]) -> Self {
        Self::Bytes(bytes)
    }
}

impl PartialEq for Element<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (*self, *other) {
            (Self::Bytes(left), Self::Bytes(right)) => left == right,
            (Self::Integer(value), element) | (element, Self::Integer(value)) => element.integer() == Some(value),
        }
    }
}

impl Eq for Element<'_> {}

impl PartialEq<[u8]> for Element<'_> {
    #[inline]
    fn eq(&self, other: &[u8]) -> bool {
        *self == Element::Bytes(other)
    }
}

impl PartialEq<&[u8]> for Element<'_> {
    #[inline]
    fn eq(&self, other: &&[u8]) -> bool {
        *self == Element::Bytes(other)
    }
}

impl Ord for Element<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes()[..].cmp(&other.bytes())
    }
}

impl PartialOrd for Element<'_> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Element<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes()[..].hash(state);
    }
}

/// An element's string; it derefs to `[u8]`.
#[derive(Clone, Copy, Debug)]
pub enum ElementBytes<'a> {
    Borrowed(&'a [u8]),
    Digits(Digits),
}

impl Deref for ElementBytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Digits(digits) => digits,
        }
    }
}

impl AsRef<[u8]> for ElementBytes<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

//! Building a listpack from many elements without a reallocation for each.

use super::entry::Encoded;
use super::{END, Element, HEADER_LEN, Listpack};

/// A listpack that grows at its end, with spare room.
#[derive(Clone, Debug)]
pub struct Builder {
    bytes: Vec<u8>,
    len: usize,
}

impl Builder {
    pub fn new() -> Self {
        Self::with_capacity(64)
    }

    /// Reserves room for a listpack of `bytes` in all.
    pub fn with_capacity(bytes: usize) -> Self {
        let mut bytes = Vec::with_capacity(bytes.max(HEADER_LEN + 1));
        bytes.resize(HEADER_LEN, 0);
        Self { bytes, len: 0 }
    }

    #[inline]
    pub fn push<'a>(&mut self, element: impl Into<Element<'a>>) {
        let encoded = Encoded::new(element.into());
        let at = self.bytes.len();
        self.bytes.resize(at + encoded.len(), 0);
        encoded.write(&mut self.bytes[at..]);
        self.len += 1;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The size of the listpack if it were finished now.
    #[inline]
    pub fn byte_len(&self) -> usize {
        self.bytes.len() + 1
    }

    pub fn finish(mut self) -> Listpack {
        self.bytes.reserve_exact(1);
        self.bytes.push(END);
        Listpack::seal(self.bytes, self.len)
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a, E: Into<Element<'a>>> Extend<E> for Builder {
    fn extend<I: IntoIterator<Item = E>>(&mut self, elements: I) {
        elements.into_iter().for_each(|element| self.push(element));
    }
}

impl<'a, E: Into<Element<'a>>> FromIterator<E> for Listpack {
    fn from_iter<I: IntoIterator<Item = E>>(elements: I) -> Self {
        let mut builder = Builder::new();
        builder.extend(elements);
        builder.finish()
    }
}

//! Reading and editing an entry's value, wherever that is kept.

use super::entry::{Entry, INLINE_MAX};
use crate::shared::Shared;
use crate::types::{Collection, Object};

/// What an entry holds.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Bytes(&'a [u8]),
    /// Any type but a string.
    Object(&'a Object),
}

impl Entry {
    /// About all the memory that it takes.
    pub fn memory_usage(&self) -> usize {
        self.footprint() + self.object().map_or(0, |object| object.memory_usage(64))
    }

    /// The value, if it is of this type.
    #[inline]
    pub fn collection<T: Collection>(&self) -> Option<&T> {
        self.object().and_then(T::of)
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self.object() {
            None => Value::Bytes(self.inline()),
            Some(Object::String(bytes)) => Value::Bytes(bytes),
            Some(object) => Value::Object(object),
        }
    }

    /// The value, if it is a string.
    #[inline]
    pub fn bytes(&self) -> Option<&[u8]> {
        match self.value() {
            Value::Bytes(bytes) => Some(bytes),
            Value::Object(_) => None,
        }
    }

    /// Makes the value this string, and keeps the expiry.
    #[inline]
    pub fn set_bytes(&mut self, value: &[u8]) {
        if self.object().is_none() && self.inline().len() == value.len() {
            self.inline_mut().copy_from_slice(value);
        } else {
            self.replace(Self::new(self.key(), value, self.expiry()));
        }
    }

    /// A string value for editing, first padded with zeros to at least `len` bytes. None for other types.
    pub fn bytes_mut(&mut self, len: usize) -> Option<&mut [u8]> {
        if self.object().is_none() {
            if len <= self.inline().len() {
                return Some(self.inline_mut());
            }
            let mut padded = vec![0; len];
            padded[..self.inline().len()].copy_from_slice(self.inline());
            if len <= INLINE_MAX {
                self.set_bytes(&padded);
                return Some(self.inline_mut());
            }
            self.replace(Self::with_object(self.key(), Object::String(Shared::new(padded)), self.expiry()));
        }
        let Some(Object::String(bytes)) = self.object_mut() else { return None };
        let bytes = bytes.make_mut();
        if len > bytes.capacity() {
            bytes.reserve_exact(len + len / 4 - bytes.len());
        }
        bytes.resize(len.max(bytes.len()), 0);
        Some(bytes)
    }
}

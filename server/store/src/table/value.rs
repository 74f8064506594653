//! Reading and editing an entry's value, wherever that is kept.

use super::entry::{Entry, INLINE_MAX};
use crate::UnixMs;
use crate::shared::Shared;
use crate::types::string::{self, MEDIUM_MAX};
use crate::types::{Collection, LongString, Object, StringMut, StringRef};

/// What an entry holds.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    String(StringRef<'a>),
    /// Any type but a string.
    Object(&'a Object),
}

impl Entry {
    /// About all the memory that it takes.
    pub fn memory_usage(&self) -> usize {
        self.footprint() + self.object().map_or(0, |object| object.memory_usage(64))
    }

    /// A key's entry that holds a string, in chunks if it is long.
    #[inline]
    pub fn with_string(key: &[u8], value: &[u8], expiry: Option<UnixMs>) -> Self {
        if value.len() <= MEDIUM_MAX {
            Self::new(key, value, expiry)
        } else {
            Self::with_object(key, Object::LongString(Box::new(value.into())), expiry)
        }
    }

    /// The value, if it is of this type.
    #[inline]
    pub fn collection<T: Collection>(&self) -> Option<&T> {
        self.object().and_then(T::of)
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self.object() {
            None => Value::String(StringRef::Short(self.inline())),
            Some(Object::String(bytes)) => Value::String(StringRef::Medium(bytes)),
            Some(Object::LongString(string)) => Value::String(StringRef::Long(string)),
            Some(object) => Value::Object(object),
        }
    }

    /// The value, if it is a string.
    #[inline]
    pub fn string(&self) -> Option<StringRef<'_>> {
        match self.value() {
            Value::String(string) => Some(string),
            Value::Object(_) => None,
        }
    }

    /// The value, if it is a string in one piece, as that of a field or member is. For a key, see [`Entry::string`].
    #[inline]
    pub fn bytes(&self) -> Option<&[u8]> {
        match self.object() {
            None => Some(self.inline()),
            Some(Object::String(bytes)) => Some(bytes),
            Some(_) => None,
        }
    }

    /// Makes the value this string, in one piece, and keeps the expiry.
    #[inline]
    pub fn set_bytes(&mut self, value: &[u8]) {
        if self.object().is_none() && self.inline().len() == value.len() {
            self.inline_mut().copy_from_slice(value);
        } else {
            self.replace(Self::new(self.key(), value, self.expiry()));
        }
    }

    /// A key's string for editing, first padded with zeros to at least `len` bytes. None for other types.
    pub fn string_mut(&mut self, len: usize) -> Option<StringMut<'_>> {
        if let Some(bytes) = self.bytes().filter(|bytes| len.max(bytes.len()) > MEDIUM_MAX) {
            let chunked = Object::LongString(Box::new(LongString::from(bytes)));
            self.replace(Self::with_object(self.key(), chunked, self.expiry()));
        }
        if self.object().is_none() {
            if len <= self.inline().len() {
                return Some(StringMut::Whole(self.inline_mut()));
            }
            let mut padded = vec![0; len];
            padded[..self.inline().len()].copy_from_slice(self.inline());
            if len <= INLINE_MAX {
                self.set_bytes(&padded);
                return Some(StringMut::Whole(self.inline_mut()));
            }
            self.replace(Self::with_object(self.key(), Object::String(Shared::new(padded)), self.expiry()));
        }
        match self.object_mut()? {
            Object::String(bytes) => {
                let bytes = bytes.make_mut();
                string::pad(bytes, len, MEDIUM_MAX);
                Some(StringMut::Whole(bytes))
            }
            Object::LongString(string) => {
                string.pad(len);
                Some(StringMut::Long(string))
            }
            _ => None,
        }
    }
}

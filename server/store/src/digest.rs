//! Digests of content, for telling whether two servers hold the same data. Encodings and table order do not count.

use std::fmt;
use std::hash::Hasher;

use perdure_formats::listpack::Element;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::UnixMs;
use crate::keyspace::Keyspace;
use crate::table::{Entry, Value};
use crate::types::{Object, hash, list, set, sorted_set, stream, string};

/// It displays as 40 hexadecimal digits. The default, all zeros, stands for no data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest(pub [u8; 20]);

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))
    }
}

/// Of an entry's value and expiry, whatever its key.
pub fn of_entry(entry: &Entry) -> Digest {
    Mixer::default().entry(entry).digest()
}

/// Of all keys in all databases, expired ones included.
pub fn of_keyspace(keyspace: &Keyspace) -> Digest {
    if keyspace.key_count() == 0 {
        return Digest::default();
    }
    let entries = keyspace.tables().enumerate().flat_map(|(db, table)| table.iter().map(move |entry| (db, entry)));
    Mixer::default()
        .unordered(entries, |mixer, (db, entry)| mixer.number(db as u64).bytes(entry.key()).entry(entry))
        .digest()
}

/// A hash over a sequence of parts, each of which has a clear end.
#[derive(Default)]
pub(crate) struct Mixer(SipHasher13);

impl Mixer {
    pub(crate) fn number(&mut self, number: u64) -> &mut Self {
        self.0.write(&number.to_le_bytes());
        self
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).piece(bytes)
    }

    /// Takes in a piece of something whose length has come before.
    pub(crate) fn piece(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.write(bytes);
        self
    }

    pub(crate) fn element(&mut self, element: Element) -> &mut Self {
        self.bytes(&element.bytes())
    }

    pub(crate) fn expiry(&mut self, expiry: Option<UnixMs>) -> &mut Self {
        self.number(expiry.is_some().into()).number(expiry.unwrap_or(0) as u64)
    }

    /// Takes in items whose order does not count.
    pub(crate) fn unordered<T>(
        &mut self,
        items: impl Iterator<Item = T>,
        mix: impl Fn(&mut Self, T) -> &mut Self,
    ) -> &mut Self {
        let hashes = items.map(|item| mix(&mut Self::default(), item).0.finish128().as_u128());
        self.bytes(&hashes.fold(0, u128::wrapping_add).to_le_bytes())
    }

    fn entry(&mut self, entry: &Entry) -> &mut Self {
        self.expiry(entry.expiry());
        match entry.value() {
            Value::String(string) => string::formats::digest(self.bytes(b"string"), string),
            Value::Object(object) => self.bytes(object.type_name().as_bytes()).object(object),
        }
    }

    fn object(&mut self, object: &Object) -> &mut Self {
        match object {
            Object::List(list) => list::formats::digest(self, list),
            Object::Hash(hash) => hash::formats::digest(self, hash),
            Object::Set(set) => set::formats::digest(self, set),
            Object::SortedSet(set) => sorted_set::formats::digest(self, set),
            Object::Stream(stream) => stream::formats::digest(self, stream),
            Object::String(_) | Object::LongString(_) | Object::Taken => self,
        }
    }

    fn digest(&mut self) -> Digest {
        let mut bytes = [0; 20];
        for part in bytes.chunks_mut(10) {
            part.copy_from_slice(&self.number(0).0.finish128().as_bytes()[..10]);
        }
        Digest(bytes)
    }
}

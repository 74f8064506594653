//! Making entries of the values in a file or a DUMP payload. It needs no keyspace, so any thread can do it.
//!
//! Nothing but a few megabytes is held beside the value that is being built.

mod gathered;
mod verify;

use std::borrow::Cow;

use gathered::Elements;
pub use gathered::{Assembler, Gathered};
use perdure_formats::listpack::{Builder, Element, Listpack};
use perdure_formats::rdb::{
    self, Chunks, Dump, Fields, Members, Pieces, ScoredMembers, StreamPart, StreamParts, Value,
};
pub use verify::{Suspects, verify};

use crate::UnixMs;
use crate::error::Error as Reply;
use crate::room::{NO_ROOM, Room};
use crate::shared::Shared;
use crate::table::Entry;
use crate::types::sorted_set::score_entry;
use crate::types::string::CHUNK_BYTES;
use crate::types::{Collection, Hash, Limits, List, LongString, Object, Set, SortedSet, stream};

/// The reading of a value pauses after this many elements or bytes.
const RUN_ELEMENTS: usize = 32 << 10;
const RUN_BYTES: usize = 4 << 20;

/// Why a value was refused.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Format(#[from] rdb::Error),
    #[error("a {type_name} holds a field or member twice (key \"{}\")", key.escape_ascii())]
    Duplicate { type_name: &'static str, key: Vec<u8> },
    #[error("{problem} (key \"{}\")", key.escape_ascii())]
    Stream { problem: &'static str, key: Vec<u8> },
    /// For a [`Pause`] to return.
    #[error("the load was stopped")]
    Stopped,
}

/// A key of a file, as far as it takes the file to make it.
pub enum Decoded {
    /// None: an empty collection, which Redis skips too.
    Whole(Option<Entry>),
    /// The last run of a collection, or its only one.
    Gathered(Box<Gathered>),
}

/// Is called now and then in a large value. In a hash, a set or a sorted set, it gets the elements since the last call.
pub type Pause<'a> = dyn FnMut(Option<Gathered>) -> Result<(), Error> + 'a;

/// The entry for a key of a file, expired or not. None if it is an empty collection, which Redis skips too.
pub fn entry(record: rdb::Entry, limits: &Limits) -> Result<Option<Entry>, Error> {
    whole(record.key, record.value, record.expiry_ms, limits, Room::ANY)
}

/// The first part of [`entry`], so that an [`Assembler`] on another thread can do the rest.
#[inline]
pub fn decode(record: rdb::Entry, limits: &Limits, pause: &mut Pause) -> Result<Decoded, Error> {
    Decoder::new(record.key, record.expiry_ms, limits, pause).value(record.value)
}

/// The entry that RESTORE makes of a payload, or its error reply.
pub fn restore(
    key: &[u8],
    payload: &[u8],
    expiry: Option<UnixMs>,
    limits: &Limits,
    room: Room,
) -> Result<Entry, Reply> {
    let mut dump = Dump::open(payload).map_err(|_| Reply::fixed("ERR DUMP payload version or checksum are wrong"))?;
    match dump.value().map_err(Error::from).and_then(|dumped| whole(key, dumped, expiry, limits, room)) {
        Ok(Some(entry)) => Ok(entry),
        Err(Error::Stopped) => Err(NO_ROOM),
        Ok(None) | Err(_) => Err(Reply::fixed("ERR Bad data format")),
    }
}

fn whole(
    key: &[u8],
    value: Value,
    expiry: Option<UnixMs>,
    limits: &Limits,
    room: Room,
) -> Result<Option<Entry>, Error> {
    let mut assembler = Assembler::default();
    let mut pause = |run: Option<Gathered>| {
        room.check(RUN_BYTES).map_err(|_| Error::Stopped)?;
        run.map_or(Ok(()), |run| assembler.add(run, limits).map(drop))
    };
    match Decoder::new(key, expiry, limits, &mut pause).value(value)? {
        Decoded::Whole(entry) => Ok(entry),
        Decoded::Gathered(last) => assembler.add(*last, limits),
    }
}

fn shown(key: &[u8]) -> Vec<u8> {
    const SHOWN_KEY_BYTES: usize = 200;
    key[..key.len().min(SHOWN_KEY_BYTES)].into()
}

/// Reads the value of one key.
struct Decoder<'a, 'p> {
    key: &'a [u8],
    expiry: Option<UnixMs>,
    limits: &'a Limits,
    pause: &'a mut Pause<'p>,
    /// How many elements the file says that the collection has.
    stated: usize,
    /// The elements and the bytes since the last pause.
    run: (usize, usize),
}

impl<'a, 'p> Decoder<'a, 'p> {
    #[inline]
    fn new(key: &'a [u8], expiry: Option<UnixMs>, limits: &'a Limits, pause: &'a mut Pause<'p>) -> Self {
        Self { key, expiry, limits, pause, stated: 0, run: (0, 0) }
    }

    #[inline]
    fn value(mut self, value: Value) -> Result<Decoded, Error> {
        let object = match value {
            Value::String(bytes) => return Ok(Decoded::Whole(Some(Entry::with_string(self.key, bytes, self.expiry)))),
            Value::LongString(pieces) => self.long_string(pieces)?,
            Value::List(chunks) => self.list(chunks)?,
            Value::PackedSet(listpack) => Set::from_packed(listpack, self.limits).into_object(),
            Value::Set(members) => return self.set(members),
            Value::PackedHash(listpack) => Hash::from_packed(listpack, self.limits).into_object(),
            Value::Hash(fields) => return self.hash(fields),
            Value::PackedSortedSet(listpack) => SortedSet::from_packed(listpack, self.limits).into_object(),
            Value::SortedSet(members) => return self.sorted_set(members),
            Value::Stream(parts) => self.stream(parts)?,
        };
        Ok(self.whole(object))
    }

    fn whole(&self, object: Object) -> Decoded {
        Decoded::Whole((!object.is_empty()).then(|| Entry::with_object(self.key, object, self.expiry)))
    }

    /// Counts an element, and pauses if it ends a run.
    #[inline]
    fn count(&mut self, bytes: usize, take: impl FnOnce() -> Option<Elements>) -> Result<(), Error> {
        self.run = (self.run.0 + 1, self.run.1 + bytes);
        if self.run.0 < RUN_ELEMENTS && self.run.1 < RUN_BYTES {
            return Ok(());
        }
        self.run = (0, 0);
        let (expiry, stated) = (self.expiry, self.stated);
        (self.pause)(take().map(|elements| Gathered { key: shown(self.key), expiry, elements, stated, is_last: false }))
    }

    fn last_run(&self, elements: Elements) -> Decoded {
        let (expiry, stated) = (self.expiry, self.stated);
        if stated == 0 {
            return Decoded::Whole(None);
        }
        Decoded::Gathered(Box::new(Gathered { key: self.key.into(), expiry, elements, stated, is_last: true }))
    }

    fn long_string(&mut self, mut pieces: Pieces) -> Result<Object, Error> {
        let mut string = Box::<LongString>::default();
        while let Some(chunk) = pieces.next_piece(CHUNK_BYTES)? {
            string.push(chunk);
            self.count(CHUNK_BYTES, || None)?;
        }
        Ok(Object::LongString(string))
    }

    fn list(&mut self, mut chunks: Chunks) -> Result<Object, Error> {
        let mut list = List::default();
        while let Some(chunk) = chunks.next_chunk()? {
            self.count(chunk.byte_len(), || None)?;
            list.append_chunk(chunk, self.limits);
        }
        Ok(list.into_object())
    }

    fn stream(&mut self, parts: StreamParts) -> Result<Object, Error> {
        let (mut loading, mut result, key) = (stream::Loading::default(), Ok(()), self.key);
        let refuse = |problem| Error::Stream { problem, key: shown(key) };
        parts.for_each(|part| {
            if result.is_ok() {
                let bytes = if let StreamPart::Node(node) = &part { node.listpack.byte_len() } else { 0 };
                result = loading.add(part).map_err(refuse).and_then(|()| self.count(bytes, || None));
            }
        })?;
        result.and_then(|()| loading.finish().map(Collection::into_object).map_err(refuse))
    }

    fn set(&mut self, mut members: Members) -> Result<Decoded, Error> {
        let (limits, packing, count) = (self.limits, Set::packing(self.limits), members.remaining() as usize);
        let (mut packed, mut entries, mut is_small) = (Builder::new(), Vec::new(), true);
        self.stated = count;
        while let Some(member) = members.next_member()? {
            is_small &= count <= packing.members && packing.admits(packed.byte_len(), member.len())
                || count <= limits.set_intset_entries && Element::from(member).integer().is_some();
            if is_small {
                packed.push(member);
            } else {
                entries.push(Set::entry(member));
                self.count(member.len(), || Some(Elements::Set(Listpack::new(), next_run(&mut entries))))?;
            }
        }
        Ok(self.last_run(Elements::Set(packed.finish(), entries)))
    }

    fn hash(&mut self, mut fields: Fields) -> Result<Decoded, Error> {
        self.stated = fields.remaining() as usize;
        let (limits, mut entries) = (self.limits, Vec::new());
        let mut small = (self.stated <= limits.hash_listpack_entries).then(Hash::default);
        while let Some(rdb::Field { name, value, expiry_ms }) = fields.next_field()? {
            if let Some(hash) = small.as_mut().filter(|_| value.len() <= limits.hash_listpack_value) {
                if !hash.set(name, &value, expiry_ms, limits) {
                    return Err(Error::Duplicate { type_name: "hash", key: shown(self.key) });
                }
                continue;
            }
            if let Some(hash) = small.take() {
                entries.extend(hash.iter().map(|it| Entry::new(&it.name.bytes(), &it.value.bytes(), it.expiry)));
            }
            let bytes = name.len() + value.len();
            entries.push(match value {
                Cow::Borrowed(value) => Entry::new(name, value, expiry_ms),
                Cow::Owned(long) => Entry::with_object(name, Object::String(Shared::new(long)), expiry_ms),
            });
            self.count(bytes, || Some(Elements::Hash(next_run(&mut entries))))?;
        }
        Ok(small.map_or_else(|| self.last_run(Elements::Hash(entries)), |hash| self.whole(hash.into_object())))
    }

    fn sorted_set(&mut self, mut members: ScoredMembers) -> Result<Decoded, Error> {
        self.stated = members.remaining() as usize;
        let mut entries = Vec::new();
        while let Some((member, score)) = members.next_member()? {
            entries.push((score, score_entry(member, score)));
            self.count(member.len(), || Some(Elements::SortedSet(next_run(&mut entries))))?;
        }
        Ok(self.last_run(Elements::SortedSet(entries)))
    }
}

/// Takes a run, and leaves room for one as long.
fn next_run<T>(run: &mut Vec<T>) -> Vec<T> {
    std::mem::replace(run, Vec::with_capacity(run.len()))
}

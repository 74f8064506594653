//! Making entries of the values in a file or a DUMP payload. It needs no keyspace, so any thread can do it.
//!
//! Nothing but a few megabytes is held beside the value that is being built.

mod gathered;
mod verify;

pub(crate) use gathered::Elements;
pub use gathered::{Assembler, Gathered};
use perdure_formats::rdb::{self, Dump, Value};
pub use verify::{Suspects, verify};

use crate::UnixMs;
use crate::error::Error as Reply;
use crate::room::{NO_ROOM, Room};
use crate::table::Entry;
use crate::types::{Collection, Hash, Limits, Object, Set, SortedSet, hash, list, set, sorted_set, stream, string};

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

pub(crate) fn shown(key: &[u8]) -> Vec<u8> {
    const SHOWN_KEY_BYTES: usize = 200;
    key[..key.len().min(SHOWN_KEY_BYTES)].into()
}

/// Reads the value of one key.
pub(crate) struct Decoder<'a, 'p> {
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
            Value::LongString(pieces) => string::formats::load_long(&mut self, pieces)?,
            Value::List(chunks) => list::formats::load(&mut self, chunks)?,
            Value::PackedSet(listpack) => Set::from_packed(listpack, self.limits).into_object(),
            Value::Set(members) => return set::formats::load(&mut self, members),
            Value::PackedHash(listpack) => Hash::from_packed(listpack, self.limits).into_object(),
            Value::Hash(fields) => return hash::formats::load(&mut self, fields),
            Value::PackedSortedSet(listpack) => SortedSet::from_packed(listpack, self.limits).into_object(),
            Value::SortedSet(members) => return sorted_set::formats::load(&mut self, members),
            Value::Stream(parts) => stream::formats::load(&mut self, parts)?,
        };
        Ok(self.whole(object))
    }

    pub(crate) fn key(&self) -> &'a [u8] {
        self.key
    }

    #[inline]
    pub(crate) fn limits(&self) -> &'a Limits {
        self.limits
    }

    pub(crate) fn set_stated(&mut self, count: usize) {
        self.stated = count;
    }

    pub(crate) fn whole(&self, object: Object) -> Decoded {
        Decoded::Whole((!object.is_empty()).then(|| Entry::with_object(self.key, object, self.expiry)))
    }

    /// Counts an element, and pauses if it ends a run.
    #[inline]
    pub(crate) fn count(&mut self, bytes: usize, take: impl FnOnce() -> Option<Elements>) -> Result<(), Error> {
        self.run = (self.run.0 + 1, self.run.1 + bytes);
        if self.run.0 < RUN_ELEMENTS && self.run.1 < RUN_BYTES {
            return Ok(());
        }
        self.run = (0, 0);
        let (expiry, stated) = (self.expiry, self.stated);
        (self.pause)(take().map(|elements| Gathered { key: shown(self.key), expiry, elements, stated, is_last: false }))
    }

    pub(crate) fn last_run(&self, elements: Elements) -> Decoded {
        let (expiry, stated) = (self.expiry, self.stated);
        if stated == 0 {
            return Decoded::Whole(None);
        }
        Decoded::Gathered(Box::new(Gathered { key: self.key.into(), expiry, elements, stated, is_last: true }))
    }
}

/// Takes a run, and leaves room for one as long.
pub(crate) fn next_run<T>(run: &mut Vec<T>) -> Vec<T> {
    std::mem::replace(run, Vec::with_capacity(run.len()))
}

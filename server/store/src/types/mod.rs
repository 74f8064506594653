//! The types of values, and what the keyspace needs from each.
//!
//! A type is one folder: the value in `mod.rs`, its `commands`, and its `formats` (RDB, rewrite and digest).

pub mod hash;
mod limits;
pub mod list;
mod members;
pub mod set;
pub mod sorted_set;
pub mod stream;
pub mod string;

pub use hash::Hash;
pub use limits::Limits;
pub use list::List;
pub(crate) use members::Filling;
use perdure_formats::listpack::Listpack;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::{LongString, StringMut, StringRef};

use crate::UnixMs;
use crate::mover::{Block, Mover};
use crate::shared::{Chunk, Shared};
use crate::table::{Cursor, FrozenTable, Table};

/// A value made of more allocations than this is dropped on another thread.
const SLOW_DROP_ALLOCATIONS: usize = 128;

/// A value that does not fit inline in its entry. `clone` copies all of it.
#[derive(Clone)]
pub enum Object {
    /// A string in one piece: a key's of medium length, or a field's of any.
    String(Shared<Vec<u8>>),
    LongString(Box<LongString>),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(Box<Stream>),
    /// What [`Object::take`] leaves behind, in an entry that is about to be dropped.
    Taken,
}

// It is a part of every entry that holds one.
const _: () = assert!(size_of::<Object>() <= 24);

/// A type of [`Object`] that commands look up by its Rust type.
pub trait Collection: Default {
    fn of(object: &Object) -> Option<&Self>;
    fn of_mut(object: &mut Object) -> Option<&mut Self>;
    fn into_object(self) -> Object;
}

/// Implements [`Collection`] for types that have a variant of [`Object`] named after them.
macro_rules! collections {
    ($($name:ident),*) => {$(
        impl Collection for $name {
            #[inline]
            fn of(object: &Object) -> Option<&Self> {
                if let Object::$name(collection) = object { Some(collection) } else { None }
            }

            #[inline]
            fn of_mut(object: &mut Object) -> Option<&mut Self> {
                if let Object::$name(collection) = object { Some(collection) } else { None }
            }

            fn into_object(self) -> Object {
                Object::$name(self.into())
            }
        }
    )*};
}

collections!(List, Hash, Set, SortedSet, Stream);

/// An object as it was at a snapshot's cut.
pub enum Frozen {
    String(Shared<Vec<u8>>),
    LongString(Vec<Shared<Vec<u8>>>),
    PackedList(Listpack),
    /// From head to tail.
    List(Vec<Shared<Listpack>>),
    PackedHash(Listpack),
    Hash(FrozenTable),
    IntegerSet(set::Integers),
    PackedSet(Listpack),
    Set(FrozenTable),
    PackedSortedSet(Listpack),
    SortedSet(FrozenTable),
    Stream(Box<stream::FrozenStream>),
}

impl Chunk for Listpack {
    fn bytes(&self) -> usize {
        self.byte_len()
    }
}

impl Object {
    pub(crate) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::Taken)
    }

    /// The name that TYPE gives.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::String(_) | Self::LongString(_) | Self::Taken => "string",
            Self::List(_) => "list",
            Self::Hash(_) => "hash",
            Self::Set(_) => "set",
            Self::SortedSet(_) => "zset",
            Self::Stream(_) => "stream",
        }
    }

    /// The name that OBJECT ENCODING gives: Valkey's, for a value of this size.
    pub fn encoding(&self) -> &'static str {
        match self {
            Self::String(_) | Self::LongString(_) | Self::Taken => "raw",
            Self::List(list) => list.encoding(),
            Self::Hash(hash) => hash.encoding(),
            Self::Set(set) => set.encoding(),
            Self::SortedSet(set) => set.encoding(),
            Self::Stream(_) => "stream",
        }
    }

    /// Whether the key must go because its last element has.
    #[inline]
    pub fn is_empty(&self) -> bool {
        match self {
            Self::String(_) | Self::LongString(_) | Self::Stream(_) | Self::Taken => false,
            Self::List(list) => list.is_empty(),
            Self::Hash(hash) => hash.is_empty(),
            Self::Set(set) => set.is_empty(),
            Self::SortedSet(set) => set.is_empty(),
        }
    }

    /// Takes constant time.
    pub fn is_slow_to_drop(&self) -> bool {
        match self {
            Self::String(bytes) => bytes.len() > 4 << 20,
            Self::LongString(string) => string.len() > 4 << 20,
            Self::List(list) => list.is_slow_to_drop(),
            Self::Hash(hash) => hash.is_slow_to_drop(),
            Self::Set(set) => set.is_slow_to_drop(),
            Self::SortedSet(set) => set.is_slow_to_drop(),
            Self::Stream(stream) => stream.is_slow_to_drop(),
            Self::Taken => false,
        }
    }

    /// The bytes that the object holds outside its entry, judged from `samples` of its parts, or from all if that is 0.
    pub fn memory_usage(&self, samples: usize) -> usize {
        match self {
            Self::String(bytes) => size_of::<Vec<u8>>() + bytes.capacity(),
            Self::LongString(string) => string.memory_usage(),
            Self::List(list) => list.memory_usage(samples),
            Self::Hash(hash) => hash.memory_usage(samples),
            Self::Set(set) => set.memory_usage(samples),
            Self::SortedSet(set) => set.memory_usage(samples),
            Self::Stream(stream) => stream.memory_usage(samples),
            Self::Taken => 0,
        }
    }

    /// The table of a large hash, set or sorted set.
    pub(crate) fn table(&self) -> Option<&Table> {
        match self {
            Self::Hash(hash) => hash.table(),
            Self::Set(set) => set.table(),
            Self::SortedSet(set) => set.table(),
            _ => None,
        }
    }

    /// Offers one part for compaction, and returns the place of the next. The first is at 0.
    pub(crate) fn relocate(&mut self, place: u64, mover: &mut Mover) -> Option<u64> {
        match self {
            Self::String(bytes) => relocate_chunk(Some(bytes).filter(|_| place == 0), place, mover),
            Self::LongString(string) => relocate_chunk(string.chunk_mut(place as usize), place, mover),
            Self::Stream(stream) => relocate_chunk(stream.log_mut().node_mut(place as usize), place, mover),
            Self::List(list) => list.relocate(place, mover),
            Self::Hash(hash) => hash.relocate(place, mover),
            Self::Set(set) => set.relocate(place, mover),
            Self::SortedSet(set) => set.relocate(place, mover),
            Self::Taken => None,
        }
    }

    /// No field expires earlier. Takes constant time.
    #[inline]
    pub fn field_deadline(&self) -> Option<UnixMs> {
        Hash::of(self)?.field_deadline()
    }

    /// Copies a small object, and shares the chunks of a large one.
    pub fn freeze(&self) -> Frozen {
        match self {
            Self::String(bytes) => Frozen::String(bytes.share()),
            Self::LongString(string) => Frozen::LongString(string.share()),
            Self::List(list) => list.freeze(),
            Self::Hash(hash) => hash.freeze(),
            Self::Set(set) => set.freeze(),
            Self::SortedSet(set) => set.freeze(),
            Self::Stream(stream) => Frozen::Stream(Box::new(stream.freeze())),
            Self::Taken => unreachable!("a taken object is never in a table"),
        }
    }
}

impl Frozen {
    /// The memory that holding this may cost: what was copied, and all of a string in one piece.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::String(bytes) => bytes.len(),
                Self::LongString(chunks) => size_of_val(chunks.as_slice()),
                Self::PackedList(listpack)
                | Self::PackedHash(listpack)
                | Self::PackedSet(listpack)
                | Self::PackedSortedSet(listpack) => listpack.byte_len(),
                Self::IntegerSet(integers) => integers.byte_len(),
                Self::List(chunks) => size_of_val(chunks.as_slice()),
                Self::Hash(table) | Self::Set(table) | Self::SortedSet(table) => table.weight(),
                Self::Stream(stream) => stream.weight(),
            }
    }
}

fn relocate_chunk<T: Chunk + Block>(chunk: Option<&mut Shared<T>>, place: u64, mover: &mut Mover) -> Option<u64> {
    chunk?.relocate(mover);
    Some(place + 1)
}

fn relocate_table(table: &mut Table, place: u64, mover: &mut Mover) -> Option<u64> {
    table.relocate(Cursor(place), mover, |_| {}).map(|next| next.0)
}

fn relocate_whole(block: &mut (impl Block + Clone), mover: &mut Mover) -> Option<u64> {
    mover.offer_block(block);
    None
}

/// The sum of `count` sizes, judged from the first `samples` of them, or from all if that is 0.
fn extrapolate(sizes: impl Iterator<Item = usize>, count: usize, samples: usize) -> usize {
    let samples = if samples == 0 { count } else { samples.min(count) };
    (sizes.take(samples).sum::<usize>() as u128 * count as u128 / samples.max(1) as u128) as usize
}

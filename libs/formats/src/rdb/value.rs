//! The shapes that a value takes, and which encoding gives which.

use super::collections::{Chunks, Cursor, Fields, Layout, Members, Progress, ScoredMembers};
use super::input::{AnyInput, Begun};
use super::pieces::Unread;
use super::{Dialect, Error, Pieces, Problem, StreamParts, codes, packed};
use crate::listpack::Listpack;

/// A key's value.
///
/// A packed value is fully checked, and is as large as its writer chose. The others are pulled from the input piece
/// by piece: they can fail on the way, and only the caller can notice a member that comes twice. A collection may be
/// empty, and Redis then skips the key.
pub enum Value<'a> {
    String(&'a [u8]),
    LongString(Pieces<'a>),
    List(Chunks<'a>),
    /// Distinct members.
    PackedSet(Listpack),
    Set(Members<'a>),
    /// Distinct fields, each followed by its value.
    PackedHash(Listpack),
    Hash(Fields<'a>),
    /// Distinct members, each followed by its score, in order.
    PackedSortedSet(Listpack),
    SortedSet(ScoredMembers<'a>),
    Stream(StreamParts<'a>),
}

impl Value<'_> {
    /// What TYPE would say.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::String(_) | Self::LongString(_) => "string",
            Self::List(_) => "list",
            Self::PackedSet(_) | Self::Set(_) => "set",
            Self::PackedHash(_) | Self::Hash(_) => "hash",
            Self::PackedSortedSet(_) | Self::SortedSet(_) => "zset",
            Self::Stream(_) => "stream",
        }
    }
}

/// How much of a value is read at once.
enum Start<'a> {
    Whole(Value<'a>),
    Pieces(Layout, u64),
}

/// Starts on the value that the cursor's record announces.
pub(super) fn read(mut cursor: Cursor<'_>, dialect: Dialect) -> Result<Value<'_>, Error> {
    if cursor.progress.code == codes::STRING {
        return Ok(match cursor.attempt(|input, _| input.begin_string())? {
            Begun::Whole(span) => Value::String(cursor.input.get(span)),
            Begun::Long(unread) => long_string(cursor, unread),
        });
    }
    Ok(match cursor.attempt(|input, progress| start(input, progress, dialect))? {
        Start::Whole(value) => value,
        Start::Pieces(layout, count) => {
            cursor.progress.begin(layout, count);
            match layout {
                Layout::LongString => Value::LongString(Pieces(cursor)),
                Layout::List => Value::List(Chunks(cursor)),
                Layout::Set => Value::Set(Members(cursor)),
                Layout::SortedSet => Value::SortedSet(ScoredMembers(cursor)),
                Layout::Hash(_) => Value::Hash(Fields(cursor)),
                Layout::Stream => Value::Stream(StreamParts(cursor)),
            }
        }
    })
}

pub(super) fn long_string(cursor: Cursor<'_>, unread: Unread) -> Value<'_> {
    cursor.progress.begin(Layout::LongString, 1);
    cursor.progress.string = unread;
    Value::LongString(Pieces(cursor))
}

fn start<'a>(input: &mut AnyInput<'_>, progress: &mut Progress, dialect: Dialect) -> Result<Start<'a>, Problem> {
    use Start::{Pieces, Whole};
    use codes::*;

    use super::collections::FieldExpiry as Expiry;
    let code = progress.code;
    Ok(match (code, dialect) {
        (LIST | LIST_OF_ZIPLISTS | LIST_OF_LISTPACKS, _) => Pieces(Layout::List, input.length()?),
        (LIST_ZIPLIST, _) => Pieces(Layout::List, 1),
        (SET, _) => Pieces(Layout::Set, input.length()?),
        (SET_INTSET, _) => Whole(Value::PackedSet(packed::read(input, code)?)),
        (SET_LISTPACK, _) => Whole(Value::PackedSet(packed::distinct(packed::read(input, code)?, 1)?)),
        (SORTED_SET | SORTED_SET_TEXT, _) => Pieces(Layout::SortedSet, input.length()?),
        (SORTED_SET_ZIPLIST | SORTED_SET_LISTPACK, _) => {
            Whole(Value::PackedSortedSet(packed::sorted_set(packed::read(input, code)?)?))
        }
        (HASH, _) => Pieces(Layout::Hash(Expiry::None), input.length()?),
        (HASH_ZIPMAP | HASH_ZIPLIST | HASH_LISTPACK, _) => {
            Whole(Value::PackedHash(packed::distinct(packed::read(input, code)?, 2)?))
        }
        (VALKEY_EXPIRING_HASH, Dialect::Valkey) => Pieces(Layout::Hash(Expiry::After), input.length()?),
        (EXPIRING_HASH_DRAFT, Dialect::Redis) => Pieces(Layout::Hash(Expiry::Since(1)), input.length()?),
        (EXPIRING_HASH, Dialect::Redis) => Pieces(Layout::Hash(Expiry::Since(input.time()?)), input.length()?),
        (EXPIRING_HASH_LISTPACK_DRAFT | EXPIRING_HASH_LISTPACK, Dialect::Redis) => {
            if code == EXPIRING_HASH_LISTPACK {
                let _earliest = input.time()?;
            }
            let triples = packed::distinct(packed::read(input, code)?, 3)?;
            Pieces(Layout::Hash(Expiry::Packed), progress.hold_triples(triples))
        }
        (STREAM_1 | STREAM_2 | STREAM_3, _) | (STREAM_4 | STREAM_5, Dialect::Redis) => Pieces(Layout::Stream, 1),
        (MODULE | MODULE_DRAFT, _) => return Err(module_data(input.length()?)),
        (ARRAY, Dialect::Redis) => return Err(Problem::Unsupported("Redis's array type".into())),
        (VALKEY_PATH_HASH, Dialect::Valkey) => return Err(Problem::Unsupported("Valkey's path hash type".into())),
        _ => return Err(Problem::Unsupported("an unknown type of value".into())),
    })
}

/// Names the module's data type: the top 54 bits of its id are nine characters.
pub(super) fn module_data(id: u64) -> Problem {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let name: String = (0..9).map(|index| char::from(ALPHABET[(id >> (58 - 6 * index)) as usize & 63])).collect();
    Problem::Unsupported(format!("module data of type {name}"))
}

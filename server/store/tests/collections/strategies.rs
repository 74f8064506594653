//! Random limits and strings that make small collections go through all their forms.

use std::convert::Infallible;

use perdure_store::table::{Entry, FrozenTable};
use perdure_store::types::Limits;
use proptest::prelude::*;
use proptest::sample::select;

pub fn limits() -> impl Strategy<Value = Limits> {
    (select(&[-2, -1, 0, 1, 3, 8][..]), 0..24usize, 0..24usize, select(&[4, 64, 20_000][..])).prop_map(
        |(list_listpack_size, entries, set_intset_entries, bytes)| Limits {
            list_listpack_size,
            hash_listpack_entries: entries,
            hash_listpack_value: bytes,
            set_intset_entries,
            set_listpack_entries: entries,
            set_listpack_value: bytes,
            zset_listpack_entries: entries,
            zset_listpack_value: bytes,
            ..Limits::default()
        },
    )
}

/// Integers of every width.
pub fn integer() -> impl Strategy<Value = Vec<u8>> {
    (-4..5i64, select(&[0, 0, 14, 30, 60][..])).prop_map(|(small, shift)| (small << shift).to_string().into_bytes())
}

/// One of few enough strings that they repeat.
pub fn string() -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![
        8 => integer(),
        8 => "[a-c0]{0,2}".prop_map(String::into_bytes),
        1 => select(&[70, 1500, 3000, 9000][..]).prop_map(|len| vec![b'x'; len]),
    ]
}

pub fn drain<T, C: FromIterator<T>>(table: FrozenTable, read: impl Fn(&Entry) -> T) -> C {
    let (len, mut items) = (table.len(), Vec::new());
    let Ok(()) = table.drain(|entry| {
        items.push(read(entry));
        Ok::<_, Infallible>(())
    });
    assert_eq!(items.len(), len);
    items.into_iter().collect()
}

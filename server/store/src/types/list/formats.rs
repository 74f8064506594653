//! The list in an RDB file, as the commands that rebuild it, and in a digest.

use std::io;
use std::ops::Deref;

use perdure_formats::listpack::Listpack;
use perdure_formats::rdb::Chunks;

use super::List;
use crate::digest::Mixer;
use crate::load::{Decoder, Error};
use crate::save::{Items, Output};
use crate::types::{Collection, Object};

pub fn load(decoder: &mut Decoder, mut chunks: Chunks) -> Result<Object, Error> {
    let mut list = List::default();
    while let Some(chunk) = chunks.next_chunk()? {
        decoder.count(chunk.byte_len(), || None)?;
        list.append_chunk(chunk, decoder.limits());
    }
    Ok(list.into_object())
}

/// A chunk that Redis and Valkey would not both read is written an element at a time.
pub fn save<C: Deref<Target = Listpack>>(
    output: &mut Output,
    key: Option<&[u8]>,
    chunks: impl AsRef<[C]> + IntoIterator<Item = C>,
) -> io::Result<()> {
    let count = chunks.as_ref().iter().map(|chunk| if chunk.is_portable() { 1 } else { chunk.len() }).sum();
    output.encoder.begin_list(key, count);
    let mut write = |chunk: &Listpack| {
        let bytes = output.encoder.begin_list_chunk(chunk);
        output.string(bytes)
    };
    chunks.into_iter().try_for_each(|chunk| {
        if chunk.len() == 1 || chunk.is_portable() {
            return write(&chunk);
        }
        chunk.iter().try_for_each(|element| write(&Listpack::from_iter([element])))
    })
}

pub fn rewrite(
    output: &mut Output,
    key: &[u8],
    chunks: impl IntoIterator<Item: Deref<Target = Listpack>>,
) -> io::Result<()> {
    Items::write(output, "RPUSH", key, |items| chunks.into_iter().try_for_each(|chunk| items.elements(&chunk)))
}

pub fn digest<'m>(mixer: &'m mut Mixer, list: &List) -> &'m mut Mixer {
    list.iter().fold(mixer, Mixer::element)
}

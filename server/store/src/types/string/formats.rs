//! The string in an RDB file, as the commands that rebuild it, and in a digest.

use std::io;

use perdure_formats::rdb::Pieces;
use perdure_formats::resp::write_length;

use super::{CHUNK_BYTES, LongString, StringRef};
use crate::digest::Mixer;
use crate::load::{Decoder, Error};
use crate::save::{BYTES_PER_COMMAND, Output};
use crate::shared::Shared;
use crate::types::Object;

pub fn load_long(decoder: &mut Decoder, mut pieces: Pieces) -> Result<Object, Error> {
    let mut string = Box::<LongString>::default();
    while let Some(chunk) = pieces.next_piece(CHUNK_BYTES)? {
        string.push(chunk);
        decoder.count(CHUNK_BYTES, || None)?;
    }
    Ok(Object::LongString(string))
}

pub fn save(output: &mut Output, key: Option<&[u8]>, bytes: &[u8]) -> io::Result<()> {
    output.encoder.begin_string(key);
    output.string(bytes)
}

pub fn save_long(output: &mut Output, key: Option<&[u8]>, chunks: Vec<Shared<Vec<u8>>>) -> io::Result<()> {
    output.encoder.begin_string(key);
    output.long_string(chunks, Shared::is_unique)
}

/// As SET and then APPENDs, so that a load never holds much of it twice.
pub fn rewrite_long(output: &mut Output, key: &[u8], chunks: Vec<Shared<Vec<u8>>>) -> io::Result<()> {
    let (mut name, mut chunks): (&[u8], _) = (b"SET", chunks.into_iter());
    while chunks.len() > 0 {
        let count = BYTES_PER_COMMAND / CHUNK_BYTES;
        let len = chunks.as_slice().iter().take(count).map(|chunk| chunk.len()).sum();
        write_length(output.encoder.buffer(), b'*', 3);
        output.argument(std::mem::replace(&mut name, b"APPEND"))?;
        output.argument(key)?;
        output.long_argument(len, chunks.by_ref().take(count))?;
    }
    Ok(())
}

pub fn digest<'m>(mixer: &'m mut Mixer, string: StringRef) -> &'m mut Mixer {
    string.pieces(0..string.len()).fold(mixer.number(string.len() as u64), Mixer::piece)
}

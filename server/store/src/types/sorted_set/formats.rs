//! The sorted set in an RDB file, as the commands that rebuild it, and in a digest.

use std::io;

use perdure_formats::listpack::Listpack;
use perdure_formats::number::format_double;
use perdure_formats::rdb::ScoredMembers;

use super::{SortedSet, score_entry, score_of};
use crate::digest::Mixer;
use crate::load::{Decoded, Decoder, Elements, Error, next_run};
use crate::save::{Items, Output};
use crate::table::FrozenTable;

pub fn load(decoder: &mut Decoder, mut members: ScoredMembers) -> Result<Decoded, Error> {
    decoder.set_stated(members.remaining() as usize);
    let mut entries = Vec::new();
    while let Some((member, score)) = members.next_member()? {
        entries.push((score, score_entry(member, score)));
        decoder.count(member.len(), || Some(Elements::SortedSet(next_run(&mut entries))))?;
    }
    Ok(decoder.last_run(Elements::SortedSet(entries)))
}

pub fn save(output: &mut Output, key: Option<&[u8]>, table: FrozenTable) -> io::Result<()> {
    output.encoder.begin_sorted_set(key, table.len());
    table.drain(|member| output.string(member.key()).map(|()| output.encoder.score(score_of(member))))
}

pub fn rewrite_packed(output: &mut Output, key: &[u8], listpack: &Listpack) -> io::Result<()> {
    Items::write(output, "ZADD", key, |items| {
        listpack.iter().pairs().try_for_each(|(member, score)| items.push(&[&score.bytes(), &member.bytes()]))
    })
}

pub fn rewrite(output: &mut Output, key: &[u8], table: FrozenTable) -> io::Result<()> {
    Items::write(output, "ZADD", key, |items| {
        table.drain(|member| items.push(&[&format_double(score_of(member)), member.key()]))
    })
}

pub fn digest<'m>(mixer: &'m mut Mixer, set: &SortedSet) -> &'m mut Mixer {
    // Adding zero drops the sign of a zero, which only some encodings keep.
    set.iter().fold(mixer, |mixer, (member, score)| mixer.element(member).number((score + 0.0).to_bits()))
}

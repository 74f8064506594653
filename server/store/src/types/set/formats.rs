//! The set in an RDB file, as the commands that rebuild it, and in a digest.

use std::io;

use perdure_formats::listpack::{Builder, Element, Listpack};
use perdure_formats::number::Digits;
use perdure_formats::rdb::Members;

use super::{Integers, Set};
use crate::digest::Mixer;
use crate::load::{Decoded, Decoder, Elements, Error, next_run};
use crate::save::{Items, Output};
use crate::table::FrozenTable;

pub fn load(decoder: &mut Decoder, mut members: Members) -> Result<Decoded, Error> {
    let (limits, packing, count) = (decoder.limits(), Set::packing(decoder.limits()), members.remaining() as usize);
    let (mut packed, mut entries, mut is_small) = (Builder::new(), Vec::new(), true);
    decoder.set_stated(count);
    while let Some(member) = members.next_member()? {
        is_small &= count <= packing.members && packing.admits(packed.byte_len(), member.len())
            || count <= limits.set_intset_entries && Element::from(member).integer().is_some();
        if is_small {
            packed.push(member);
        } else {
            entries.push(Set::entry(member));
            decoder.count(member.len(), || Some(Elements::Set(Listpack::new(), next_run(&mut entries))))?;
        }
    }
    Ok(decoder.last_run(Elements::Set(packed.finish(), entries)))
}

pub fn save(output: &mut Output, key: Option<&[u8]>, table: FrozenTable) -> io::Result<()> {
    output.encoder.begin_set(key, table.len());
    table.drain(|member| output.string(member.key()))
}

pub fn rewrite_integers(output: &mut Output, key: &[u8], integers: &Integers) -> io::Result<()> {
    Items::write(output, "SADD", key, |items| {
        integers.iter().try_for_each(|member| items.push(&[&Digits::new(member)]))
    })
}

pub fn rewrite_packed(output: &mut Output, key: &[u8], listpack: &Listpack) -> io::Result<()> {
    Items::write(output, "SADD", key, |items| items.elements(listpack))
}

pub fn rewrite(output: &mut Output, key: &[u8], table: FrozenTable) -> io::Result<()> {
    Items::write(output, "SADD", key, |items| table.drain(|member| items.push(&[member.key()])))
}

pub fn digest<'m>(mixer: &'m mut Mixer, set: &Set) -> &'m mut Mixer {
    mixer.unordered(set.iter(), |mixer, member| mixer.element(member))
}

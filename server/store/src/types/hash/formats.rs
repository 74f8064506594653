//! The hash in an RDB file, as the commands that rebuild it, and in a digest.

use std::borrow::Cow;
use std::io;

use perdure_formats::listpack::Listpack;
use perdure_formats::number::Digits;
use perdure_formats::rdb::{self, Fields};

use super::Hash;
use crate::digest::Mixer;
use crate::load::{Decoded, Decoder, Elements, Error, next_run, shown};
use crate::save::{Items, Output};
use crate::shared::Shared;
use crate::table::{Entry, FrozenTable};
use crate::types::{Collection, Object};

pub fn load(decoder: &mut Decoder, mut fields: Fields) -> Result<Decoded, Error> {
    let count = fields.remaining() as usize;
    decoder.set_stated(count);
    let (limits, mut entries) = (decoder.limits(), Vec::new());
    let mut small = (count <= limits.hash_listpack_entries).then(Hash::default);
    while let Some(rdb::Field { name, value, expiry_ms }) = fields.next_field()? {
        if let Some(hash) = small.as_mut().filter(|_| value.len() <= limits.hash_listpack_value) {
            if !hash.set(name, &value, expiry_ms, limits) {
                return Err(Error::Duplicate { type_name: "hash", key: shown(decoder.key()) });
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
        decoder.count(bytes, || Some(Elements::Hash(next_run(&mut entries))))?;
    }
    Ok(small.map_or_else(|| decoder.last_run(Elements::Hash(entries)), |hash| decoder.whole(hash.into_object())))
}

pub fn save(output: &mut Output, key: Option<&[u8]>, table: FrozenTable) -> io::Result<()> {
    if table.expiring() > 0 {
        output.encoder.begin_expiring_hash(key, table.len());
        table.drain(|field| save_field(output, field).map(|()| output.encoder.field_expiry(field.expiry())))
    } else {
        output.encoder.begin_hash(key, table.len());
        table.drain(|field| save_field(output, field))
    }
}

#[inline]
fn save_field(output: &mut Output, field: &Entry) -> io::Result<()> {
    output.string(field.key())?;
    output.string(field.bytes().unwrap_or_default())
}

pub fn rewrite_packed(output: &mut Output, key: &[u8], listpack: &Listpack) -> io::Result<()> {
    Items::write(output, "HSET", key, |items| {
        listpack.iter().pairs().try_for_each(|(name, value)| items.push(&[&name.bytes(), &value.bytes()]))
    })
}

pub fn rewrite(output: &mut Output, key: &[u8], table: FrozenTable) -> io::Result<()> {
    Items::write(output, "HSET", key, |items| {
        table.drain(|field| {
            items.push(&[field.key(), field.bytes().unwrap_or_default()])?;
            let Some(expiry) = field.expiry().map(Digits::new) else { return Ok(()) };
            items.follow_with(&[b"HPEXPIREAT", key, &expiry, b"FIELDS", b"1", field.key()])
        })
    })
}

pub fn digest<'m>(mixer: &'m mut Mixer, hash: &Hash) -> &'m mut Mixer {
    mixer.unordered(hash.iter(), |mixer, field| mixer.element(field.name).element(field.value).expiry(field.expiry))
}

//! A file's content as plain collections, and the ways to get it from bytes and back.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use perdure_formats::listpack::{Element, Listpack};
use perdure_formats::number::format_double;
use perdure_formats::rdb::{Encoder, Error, Reader, Record, Stream, Value};
use perdure_harness::Random;

pub type Bytes = Vec<u8>;

#[derive(Clone, Debug, PartialEq)]
pub enum Data {
    String(Bytes),
    List(Vec<Bytes>),
    Set(BTreeSet<Bytes>),
    Hash(BTreeMap<Bytes, (Bytes, Option<i64>)>),
    SortedSet(BTreeMap<Bytes, f64>),
    Stream(Stream),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    pub functions: Vec<Bytes>,
    /// By database and key: the expiry and the value.
    pub keys: BTreeMap<(u64, Bytes), (Option<i64>, Data)>,
}

impl Model {
    pub fn read(source: impl Read) -> Result<Self, Error> {
        let (mut reader, mut model) = (Reader::new(source)?, Self::default());
        while let Some(record) = reader.next_record()? {
            match record {
                Record::Function(source) => model.functions.push(source.to_vec()),
                Record::Key(entry) => {
                    model.keys.insert((entry.db, entry.key.to_vec()), (entry.expiry_ms, Data::read(entry.value)?));
                }
                Record::Aux { .. } | Record::Select(_) | Record::SizeHint { .. } => {}
            }
        }
        Ok(model)
    }

    /// A file, with each collection packed or not as chance has it.
    pub fn write(&self, compress: bool, random: &mut Random) -> Bytes {
        let mut encoder = Encoder::new(compress);
        encoder.aux(b"redis-bits", b"64");
        self.functions.iter().for_each(|source| encoder.function(source));
        for ((db, key), (expiry_ms, data)) in &self.keys {
            encoder.select(*db);
            expiry_ms.iter().for_each(|&time| encoder.expiry(time));
            data.write(&mut encoder, Some(key), random.one_in(2));
        }
        encoder.into_file()
    }

    /// Every type and size, but no stream: those come from real servers.
    pub fn random(random: &mut Random, keys: usize, longest: usize) -> Self {
        let keys = (0..keys).map(|_| {
            let expiry_ms = random.one_in(3).then(|| random.within(4_000_000_000_000..=5_000_000_000_000));
            ((random.below(3) as u64, some_string(random)), (expiry_ms, Data::random(random, longest)))
        });
        Self { functions: Vec::new(), keys: keys.collect() }
    }
}

fn some_integer(random: &mut Random, most_bits: usize) -> Bytes {
    (random.next_u64() as i64 >> (63 - random.below(most_bits))).to_string().into_bytes()
}

fn some_string(random: &mut Random) -> Bytes {
    let longest = if random.one_in(20) { 300 } else { 30 };
    let len = random.below(longest);
    match random.below(3) {
        0 => some_integer(random, 64),
        1 => random.bytes(len),
        _ => random.bytes(2).repeat(len),
    }
}

fn some_score(random: &mut Random) -> f64 {
    let fraction = random.within(-100_000..=100_000) as f64 / 7.0;
    random.pick(&[0.0, 1.0, 1e300, f64::INFINITY, f64::NEG_INFINITY, fraction.round(), fraction, fraction])
}

impl Data {
    fn random(random: &mut Random, longest: usize) -> Self {
        let (len, bits) = (0..random.pick(&[1, 2, 6, longest]), random.pick(&[16, 17, 32, 33, 64]));
        match random.below(6) {
            0 => Self::String(some_string(random)),
            1 => Self::List(len.map(|_| some_string(random)).collect()),
            2 => Self::Set(len.map(|_| some_string(random)).collect()),
            3 => Self::Set(len.map(|_| some_integer(random, bits)).collect()),
            4 => Self::Hash(len.map(|_| (some_string(random), (some_string(random), None))).collect()),
            _ => Self::SortedSet(len.map(|_| (some_string(random), some_score(random))).collect()),
        }
    }

    pub fn read(value: Value<'_>) -> Result<Self, Error> {
        Ok(match value {
            Value::String(bytes) => Self::String(bytes.to_vec()),
            Value::LongString(mut pieces) => {
                let pieces: Vec<Vec<u8>> = pull(|| pieces.next_piece(50_000))?;
                Self::String(pieces.concat())
            }
            Value::List(mut chunks) => {
                let chunks: Vec<Listpack> = pull(|| chunks.next_chunk())?;
                Self::List(chunks.iter().flatten().map(Element::to_vec).collect())
            }
            Value::PackedSet(members) => Self::Set(members.iter().map(Element::to_vec).collect()),
            Value::Set(mut members) => Self::Set(pull(|| Ok(members.next_member()?.map(<[u8]>::to_vec)))?),
            Value::PackedHash(pairs) => {
                Self::Hash(pairs.iter().pairs().map(|(name, value)| (name.to_vec(), (value.to_vec(), None))).collect())
            }
            Value::Hash(mut fields) => Self::Hash(pull(|| {
                Ok(fields.next_field()?.map(|field| (field.name.to_vec(), (field.value.to_vec(), field.expiry_ms))))
            })?),
            Value::PackedSortedSet(pairs) => Self::SortedSet(
                pairs
                    .iter()
                    .pairs()
                    .map(|(member, score)| (member.to_vec(), score.double().expect("a score")))
                    .collect(),
            ),
            Value::SortedSet(mut members) => {
                Self::SortedSet(pull(|| Ok(members.next_member()?.map(|(member, score)| (member.to_vec(), score))))?)
            }
            Value::Stream(stream) => Self::Stream(stream.collect()?),
        })
    }

    pub fn write(&self, encoder: &mut Encoder, key: Option<&[u8]>, packed: bool) {
        match self {
            Self::String(bytes) => encoder.string_value(key, bytes),
            Self::List(elements) => {
                let chunks = elements.chunks(if packed { 100 } else { 1 });
                encoder.begin_list(key, chunks.len());
                chunks.for_each(|chunk| encoder.list_chunk(&chunk.iter().map(Vec::as_slice).collect()));
            }
            Self::Set(members) if packed => encoder.packed_set(key, &members.iter().map(Vec::as_slice).collect()),
            Self::Set(members) => {
                encoder.begin_set(key, members.len());
                members.iter().for_each(|member| encoder.member(&member[..]));
            }
            Self::Hash(fields) if fields.values().any(|(_, expiry_ms)| expiry_ms.is_some()) => {
                encoder.begin_expiring_hash(key, fields.len());
                fields.iter().for_each(|(name, (value, time))| encoder.expiring_field(&name[..], &value[..], *time));
            }
            Self::Hash(fields) if packed => {
                encoder.packed_hash(key, &fields.iter().flat_map(|(name, (value, _))| [&name[..], value]).collect());
            }
            Self::Hash(fields) => {
                encoder.begin_hash(key, fields.len());
                fields.iter().for_each(|(name, (value, _))| encoder.field(&name[..], &value[..]));
            }
            Self::SortedSet(members) if packed => {
                let mut sorted = Vec::from_iter(members.iter().map(|(member, &score)| (score, member)));
                sorted.sort_by(|left, right| left.partial_cmp(right).expect("no NaN"));
                let texts = Vec::from_iter(sorted.into_iter().map(|(score, member)| (member, format_double(score))));
                encoder
                    .packed_sorted_set(key, &texts.iter().flat_map(|(member, score)| [&member[..], score]).collect());
            }
            Self::SortedSet(members) => {
                encoder.begin_sorted_set(key, members.len());
                members.iter().for_each(|(member, &score)| encoder.scored_member(&member[..], score));
            }
            Self::Stream(stream) => encoder.stream(key, stream),
        }
    }
}

fn pull<T, C: FromIterator<T>>(mut next: impl FnMut() -> Result<Option<T>, Error>) -> Result<C, Error> {
    std::iter::from_fn(|| next().transpose()).collect()
}

/// A file with no checksum around records that were laid out by hand.
pub fn file(header: &str, records: &[&[u8]]) -> Bytes {
    [header.as_bytes(), &records.concat(), b"\xff\0\0\0\0\0\0\0\0"].concat()
}

/// A string of less than 64 bytes with its length.
pub fn string(bytes: &[u8]) -> Bytes {
    assert!(bytes.len() < 64);
    [&[bytes.len() as u8], bytes].concat()
}

/// The listpack of these words, with its length.
pub fn packed(words: &str) -> Bytes {
    string(Listpack::from_iter(words.split(' ').map(str::as_bytes)).as_bytes())
}

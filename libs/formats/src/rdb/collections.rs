//! Collections that are pulled from the input a piece at a time, so that none is ever held twice.

use std::borrow::Cow;

use super::input::{AnyInput, Span};
use super::pieces::{self, Unread};
use super::{Error, Problem, codes, packed, stream_decoder};
use crate::listpack::{Builder, Listpack, Position};
use crate::number::parse_double;

/// The size at which the elements of a list without chunks of its own are cut into one.
const CHUNK_BYTES: usize = 8 << 10;

#[derive(Clone, Copy, Debug)]
pub(super) enum Layout {
    LongString,
    List,
    Set,
    SortedSet,
    Hash(FieldExpiry),
    Stream,
}

/// Where a hash keeps the expiry of its fields.
#[derive(Clone, Copy, Debug)]
pub(super) enum FieldExpiry {
    None,
    /// Before each field, a length: 0 for none, and 1 for this time.
    Since(i64),
    /// After each value, a time: -1 for none.
    After,
    /// In a listpack of field, value and time: 0 for none.
    Packed,
}

/// The record being read. It outlives the cursor, so that the reader can pass over what the caller left.
pub(super) struct Progress {
    pub(super) offset: u64,
    pub(super) code: u8,
    pub(super) failed: bool,
    layout: Layout,
    pub(super) remaining: u64,
    pub(super) string: Unread,
    triples: Option<(Listpack, Position)>,
}

impl Progress {
    pub(super) fn new() -> Self {
        let (layout, string) = (Layout::Set, Unread::default());
        Self { offset: 0, code: 0, failed: false, layout, remaining: 0, string, triples: None }
    }

    pub(super) fn begin(&mut self, layout: Layout, count: u64) {
        (self.layout, self.remaining) = (layout, count);
    }

    /// Keeps a packed hash to take fields from, and returns their number.
    pub(super) fn hold_triples(&mut self, triples: Listpack) -> u64 {
        let (count, start) = (triples.len() / 3, triples.start());
        self.triples = Some((triples, start));
        count as u64
    }

    #[inline]
    pub(super) fn is_in_value(&self) -> bool {
        self.remaining > 0
    }

    /// After a problem the input's position means nothing, so nothing more is read.
    #[cold]
    pub(super) fn fail(&mut self, problem: Problem, code: Option<u8>, key: Option<&[u8]>) -> Error {
        self.failed = true;
        Error::new(problem, self.offset, code, key)
    }

    #[inline]
    pub(super) fn check(&self) -> Result<(), Problem> {
        if self.failed { Err(Problem::Corrupt("reading cannot go on after an error")) } else { Ok(()) }
    }
}

pub(super) struct Cursor<'a> {
    pub(super) input: &'a mut AnyInput<'a>,
    pub(super) progress: &'a mut Progress,
    pub(super) key: Option<&'a [u8]>,
}

impl Cursor<'_> {
    /// Takes a step, and gives its problem a place.
    #[inline]
    pub(super) fn attempt<T>(
        &mut self,
        step: impl FnOnce(&mut AnyInput<'_>, &mut Progress) -> Result<T, Problem>,
    ) -> Result<T, Error> {
        let result = self.progress.check().and_then(|()| step(self.input, self.progress));
        result.map_err(|problem| self.progress.fail(problem, Some(self.progress.code), self.key))
    }

    #[inline]
    pub(super) fn pull<T>(
        &mut self,
        piece: impl FnOnce(&mut AnyInput<'_>, &mut Progress) -> Result<T, Problem>,
    ) -> Result<Option<T>, Error> {
        self.attempt(|input, progress| {
            if !progress.is_in_value() {
                return Ok(None);
            }
            progress.remaining -= 1;
            input.release();
            piece(input, progress).map(Some)
        })
    }

    /// Reads and checks what is left of the value.
    pub(super) fn drain(&mut self) -> Result<(), Error> {
        while self.progress.is_in_value() {
            self.pull(|input, progress| match progress.layout {
                Layout::LongString => pieces::piece(input, progress, pieces::STEP_BYTES).map(drop),
                Layout::List => chunk(input, progress).map(drop),
                Layout::Set => input.unwanted_string().map(drop),
                Layout::SortedSet => scored_member(input, progress).map(drop),
                Layout::Hash(_) => field(input, progress, false).map(drop),
                Layout::Stream => stream_decoder::read(input, progress.code, &mut drop),
            })?;
        }
        Ok(())
    }
}

/// A list, as listpacks from head to tail.
pub struct Chunks<'a>(pub(super) Cursor<'a>);

impl Chunks<'_> {
    /// The next chunk, which is never empty.
    pub fn next_chunk(&mut self) -> Result<Option<Listpack>, Error> {
        loop {
            match self.0.pull(chunk)? {
                Some(chunk) if chunk.is_empty() => {}
                other => return Ok(other),
            }
        }
    }
}

fn chunk(input: &mut AnyInput<'_>, progress: &mut Progress) -> Result<Listpack, Problem> {
    match progress.code {
        codes::LIST => {
            let mut builder = Builder::new();
            builder.push(packed::packable(input.lone_string()?)?);
            while progress.is_in_value() && builder.byte_len() < CHUNK_BYTES {
                progress.remaining -= 1;
                builder.push(packed::packable(input.lone_string()?)?);
            }
            Ok(builder.finish())
        }
        codes::LIST_OF_LISTPACKS => match input.length()? {
            codes::NODE_PLAIN => {
                let mut alone = Listpack::new();
                alone.push_back(packed::packable(input.lone_string()?)?);
                Ok(alone)
            }
            codes::NODE_PACKED => packed::read(input, progress.code),
            _ => Err(Problem::Corrupt("a list node is neither plain nor packed")),
        },
        code => packed::read(input, code),
    }
}

/// The members of a set.
pub struct Members<'a>(pub(super) Cursor<'a>);

impl Members<'_> {
    /// How many members the input says are left. Nothing backs that yet: cap it before reserving room.
    pub fn remaining(&self) -> u64 {
        self.0.progress.remaining
    }

    pub fn next_member(&mut self) -> Result<Option<&[u8]>, Error> {
        Ok(self.0.pull(|input, _| input.string())?.map(|member| self.0.input.get(member)))
    }
}

/// The members of a sorted set with their scores, in any order. Redis writes the highest first.
pub struct ScoredMembers<'a>(pub(super) Cursor<'a>);

impl ScoredMembers<'_> {
    /// How many members the input says are left. Nothing backs that yet: cap it before reserving room.
    pub fn remaining(&self) -> u64 {
        self.0.progress.remaining
    }

    /// The next member and its score, which is never NaN.
    pub fn next_member(&mut self) -> Result<Option<(&[u8], f64)>, Error> {
        Ok(self.0.pull(scored_member)?.map(|(member, score)| (self.0.input.get(member), score)))
    }
}

#[inline]
fn scored_member(input: &mut AnyInput<'_>, progress: &mut Progress) -> Result<(Span, f64), Problem> {
    let member = input.string()?;
    let score = if progress.code == codes::SORTED_SET_TEXT {
        match input.byte()? {
            255 => Some(f64::NEG_INFINITY),
            254 => Some(f64::INFINITY),
            253 => None,
            len => input.bytes(len.into()).map(|text| parse_double(input.get(text)))?,
        }
    } else {
        Some(f64::from_le_bytes(input.array()?)).filter(|score| !score.is_nan())
    };
    Ok((member, score.ok_or(Problem::Corrupt("a score is not a number"))?))
}

/// One field of a hash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    /// A long one is the caller's to keep.
    pub value: Cow<'a, [u8]>,
    /// Unix time, possibly past.
    pub expiry_ms: Option<i64>,
}

/// The fields of a hash.
pub struct Fields<'a>(pub(super) Cursor<'a>);

impl Fields<'_> {
    /// How many fields the input says are left. Nothing backs that yet: cap it before reserving room.
    pub fn remaining(&self) -> u64 {
        self.0.progress.remaining
    }

    /// Whether the encoding is one that can give a field an expiry.
    pub fn may_expire(&self) -> bool {
        self.0.progress.code != codes::HASH
    }

    /// The name of the next field. Its value is checked, and not held.
    pub fn next_name(&mut self) -> Result<Option<&[u8]>, Error> {
        Ok(self.0.pull(|input, progress| field(input, progress, false))?.map(|(name, ..)| self.0.input.get(name)))
    }

    pub fn next_field(&mut self) -> Result<Option<Field<'_>>, Error> {
        let Some((name, value, expiry_ms)) = self.0.pull(|input, progress| field(input, progress, true))? else {
            return Ok(None);
        };
        let (long, input) = (self.0.input.take_long(value), &*self.0.input);
        let value = long.map_or_else(|| input.get(value).into(), Cow::Owned);
        Ok(Some(Field { name: input.get(name), value, expiry_ms }))
    }
}

#[inline]
fn field(
    input: &mut AnyInput<'_>,
    progress: &mut Progress,
    wants_value: bool,
) -> Result<(Span, Span, Option<i64>), Problem> {
    const BAD_EXPIRY: Problem = Problem::Corrupt("a field's expiry is not a time");
    let value = |input: &mut AnyInput<'_>| if wants_value { input.string() } else { input.unwanted_string() };
    let (name, value, expiry_ms) = match progress.layout {
        Layout::Hash(FieldExpiry::Since(earliest)) => {
            let delta = input.length()?.checked_sub(1);
            let expiry_ms = delta.map(|delta| earliest.checked_add_unsigned(delta).ok_or(BAD_EXPIRY)).transpose()?;
            (input.string()?, value(input)?, expiry_ms)
        }
        Layout::Hash(FieldExpiry::After) => (input.string()?, value(input)?, Some(input.time()?).filter(|&t| t != -1)),
        Layout::Hash(FieldExpiry::Packed) => packed_field(input, progress).ok_or(BAD_EXPIRY)?,
        _ => return Ok((input.string()?, value(input)?, None)),
    };
    if expiry_ms.is_some_and(i64::is_negative) { Err(BAD_EXPIRY) } else { Ok((name, value, expiry_ms)) }
}

fn packed_field(input: &mut AnyInput<'_>, progress: &mut Progress) -> Option<(Span, Span, Option<i64>)> {
    let (triples, at) = progress.triples.as_mut()?;
    let mut elements = triples.iter_from(*at);
    let (name, value, expiry_ms) = (elements.next()?, elements.next()?, elements.next()?.integer()?);
    *at = elements.position();
    Some((input.hold(&name.bytes()), input.hold(&value.bytes()), (expiry_ms != 0).then_some(expiry_ms)))
}

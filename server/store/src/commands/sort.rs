//! SORT: the elements of a list, set or sorted set, ordered by themselves or by other keys.

use std::cmp::Ordering;
use std::ops::Range;

use perdure_formats::listpack::Element;

use super::arguments::{Options, integer, keyword};
use super::floats::Floats;
use super::keys;
use crate::command::{Access, Categories, DataCommand as Command, KeySpec, Keys, Reach, Traits};
use crate::context::{Args, Context};
use crate::error::{Error, Result};
use crate::keyspace::{Database, EventClass, Wanted};
use crate::room::Room;
use crate::table::Entry;
use crate::types::list::End;
use crate::types::{Collection, Limits, List, Object};

const ELEMENTS_PER_RPUSH: usize = 1024;

pub const COMMANDS: &[Command] = &[
    Command::new("sort", -2, sort, "Sorts a list, set or sorted set, and may store the result.")
        .grows()
        .dangerous()
        .keys_by(Keys::Found(sort_keys))
        .accesses(Access::READS, Access::OVERWRITES)
        .key_specs(&[SOURCE, KeySpec::unknown(Access::READS), KeySpec::unknown(Access::OVERWRITES)])
        .categories(SORTABLE)
        .reach(Reach::SortPatterns),
    Command::new("sort_ro", -2, sort_ro, "Sorts a list, set or sorted set.")
        .reads()
        .dangerous()
        .key()
        .key_specs(&[SOURCE, KeySpec::unknown(Access::READS)])
        .categories(SORTABLE)
        .reach(Reach::SortPatterns)
        .traits(Traits::READS_ANY_KEY),
];

const SOURCE: KeySpec = KeySpec::at(1, Access::READS);
const SORTABLE: Categories = Categories::LIST.union(Categories::SET).union(Categories::SORTEDSET);

/// The source, and the last key that is named to store in. The keys that patterns name cannot be known.
fn sort_keys(args: Args) -> Vec<usize> {
    let (mut target, mut at) = (None, 2);
    while at + 1 < args.len() {
        let option = keyword(args[at]);
        if option.as_bytes() == b"STORE" {
            target = Some(at + 1);
        }
        at += match option.as_bytes() {
            b"LIMIT" => 3,
            b"BY" | b"GET" | b"STORE" => 2,
            _ => 1,
        };
    }
    [1].into_iter().chain(target).collect()
}

/// Where to find a value for each element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Itself,
    /// `prefix*suffix`, or `prefix*suffix->field`: the element takes the place of the star.
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
    /// There is no star.
    Nothing,
}

impl<'a> Pattern<'a> {
    fn new(text: &'a [u8]) -> Self {
        let Some(star) = text.iter().position(|&byte| byte == b'*') else {
            return if text == b"#" { Self::Itself } else { Self::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match rest.windows(3).position(|window| window.starts_with(b"->")) {
            Some(arrow) => Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    /// It fails only if the copy would not fit.
    fn look_up(self, db: &mut Database, element: &[u8], room: Room) -> Result<Option<Vec<u8>>> {
        let Self::Key { prefix, suffix, field } = self else {
            return matches!(self, Self::Itself)
                .then(|| room.check(element.len()).map(|()| element.to_vec()))
                .transpose();
        };
        let key = [prefix, element, suffix].concat();
        let copy = match field {
            Some(field) => (db.hash(&key, Wanted::Names(&[field])).ok().and_then(|hash| hash.field(field)))
                .map(|field| room.check(field.value.bytes().len()).map(|()| field.value.to_vec())),
            None => (db.entry(&key).and_then(Entry::string))
                .map(|string| room.check(string.len()).map(|()| string.joined().into_owned())),
        };
        copy.transpose()
    }
}

#[derive(Default)]
struct Sort<'a> {
    by: Option<Pattern<'a>>,
    /// A BY with no star asks for the source's own order.
    keeps_order: bool,
    is_alphabetic: bool,
    is_descending: bool,
    limit: Option<(i64, i64)>,
    gets: Vec<Pattern<'a>>,
    target: Option<&'a [u8]>,
}

impl<'a> Sort<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Result<Self> {
        let (mut sort, mut options) = (Self::default(), Options::new(args));
        while let Some(option) = options.next() {
            match keyword(option).as_bytes() {
                b"ASC" => sort.is_descending = false,
                b"DESC" => sort.is_descending = true,
                b"ALPHA" => sort.is_alphabetic = true,
                b"LIMIT" => {
                    let [offset, count] = options.values()?;
                    sort.limit = Some((integer(offset)?, integer(count)?));
                }
                b"STORE" if may_store => sort.target = Some(options.value()?),
                b"BY" => match Pattern::new(options.value()?) {
                    pattern @ Pattern::Key { .. } => sort.by = Some(pattern),
                    _ => sort.keeps_order = true,
                },
                b"GET" => sort.gets.push(Pattern::new(options.value()?)),
                _ => return Err(Error::SYNTAX),
            }
        }
        if sort.gets.is_empty() {
            sort.gets.push(Pattern::Itself);
        }
        Ok(sort)
    }

    /// The part of the ordered elements that LIMIT leaves.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = (offset.max(0) as usize).min(len);
        start..usize::try_from(count).map_or(len, |count| (start + count).min(len))
    }

    /// The window of a source that is already in order, without reading the rest of it.
    fn slice<'e, I>(&self, len: usize, room: Room, range: impl FnOnce(Range<usize>) -> I) -> Result<Vec<Vec<u8>>>
    where
        I: DoubleEndedIterator<Item = Element<'e>>,
    {
        let window = self.window(len);
        if self.is_descending {
            room.collect(range(len - window.end..len - window.start).rev().map(Element::to_vec))
        } else {
            room.collect(range(window).map(Element::to_vec))
        }
    }

    /// The elements that are asked for, in order.
    fn select(&mut self, db: &mut Database, key: &[u8], is_scripted: bool) -> Result<Vec<Vec<u8>>> {
        let room = db.room();
        let Some(entry) = db.entry(key) else { return Ok(Vec::new()) };
        let mut elements = match (entry.object(), self.keeps_order) {
            (Some(Object::List(list)), true) => return self.slice(list.len(), room, |range| list.range(range)),
            (Some(Object::SortedSet(set)), true) => {
                return self.slice(set.len(), room, |ranks| set.range(ranks).map(|(member, _)| member));
            }
            (Some(Object::List(list)), _) => room.collect(list.iter().map(Element::to_vec))?,
            (Some(Object::SortedSet(set)), _) => room.collect(set.iter().map(|(member, _)| member.to_vec()))?,
            (Some(Object::Set(set)), _) => room.collect(set.iter().map(Element::to_vec))?,
            _ => return Err(Error::WRONG_TYPE),
        };
        if self.keeps_order && (self.target.is_some() || is_scripted) {
            // A set has no order of its own to store, or for a script to rely on.
            (self.keeps_order, self.is_alphabetic, self.by) = (false, true, None);
        }
        if !self.keeps_order {
            elements = self.order(db, elements)?;
        }
        let window = self.window(elements.len());
        elements.truncate(window.end);
        elements.drain(..window.start);
        Ok(elements)
    }

    fn order(&self, db: &mut Database, elements: Vec<Vec<u8>>) -> Result<Vec<Vec<u8>>> {
        /// For each element: its weight, the two as a pair, and the same again while they are sorted.
        const SORTING_BYTES: usize = 5 * size_of::<Vec<u8>>();
        let (floats, room) = (Floats::of(db), db.room());
        room.check(elements.len() * SORTING_BYTES)?;
        let weights = elements.iter().map(|element| self.by.unwrap_or(Pattern::Itself).look_up(db, element, room));
        if self.is_alphabetic {
            let weights = weights.collect::<Result<_>>()?;
            return Ok(self.order_by(weights, elements, |(a, _), (b, _)| a.cmp(b)));
        }
        let weights =
            weights.map(|weight| weight?.map_or(Ok(0.0), |text| number(&text, floats))).collect::<Result<_>>()?;
        Ok(self.order_by(weights, elements, |a, b| a.0.total_cmp(&b.0).then_with(|| a.1.cmp(&b.1))))
    }

    fn order_by<W>(
        &self,
        weights: Vec<W>,
        elements: Vec<Vec<u8>>,
        compare: impl Fn(&(W, Vec<u8>), &(W, Vec<u8>)) -> Ordering,
    ) -> Vec<Vec<u8>> {
        let mut pairs: Vec<_> = weights.into_iter().zip(elements).collect();
        pairs.sort_by(|a, b| if self.is_descending { compare(b, a) } else { compare(a, b) });
        pairs.into_iter().map(|(_, element)| element).collect()
    }
}

fn number(text: &[u8], floats: Floats) -> Result<f64> {
    // Adding zero drops the sign of a zero.
    let number = floats.weight(text).map(|number| number + 0.0);
    number.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))
}

fn sort(ctx: &mut Context, args: Args) -> Result {
    run(ctx, args[1], Sort::parse(&args[2..], true)?)
}

fn sort_ro(ctx: &mut Context, args: Args) -> Result {
    run(ctx, args[1], Sort::parse(&args[2..], false)?)
}

fn run(ctx: &mut Context, key: &[u8], mut sort: Sort) -> Result {
    let elements = sort.select(&mut ctx.db, key, ctx.is_scripted)?;
    let (count, room) = (elements.len() * sort.gets.len(), ctx.db.room());
    let wanted = elements.iter().flat_map(|element| sort.gets.iter().map(move |get| (get, element)));
    let mut values = wanted.map(|(get, element)| get.look_up(&mut ctx.db, element, room));
    if let Some(target) = sort.target {
        let values = room.collect(values)?.into_iter().map(|value| Ok(value?.unwrap_or_default()));
        let values = values.collect::<Result<Vec<_>>>()?;
        // Each goes into the list, and into a journal that grows by doubling.
        room.check(values.iter().map(|value| 4 * (value.len() + 8)).sum())?;
        store(&mut ctx.db, target, &values, ctx.limits);
        ctx.reply.count(count);
    } else {
        ctx.reply.array(count);
        values.try_for_each(|value| value.map(|value| ctx.reply.bulk_or_null(value.as_deref())))?;
    }
    Ok(())
}

/// Logs the list rather than the request: elements of equal weight keep a set's order, which no reload preserves.
fn store(db: &mut Database, key: &[u8], values: &[Vec<u8>], limits: &Limits) {
    if values.is_empty() {
        return keys::delete(db, key);
    }
    if db.peek(key).is_some() {
        db.log_as(&[b"DEL", key]);
    }
    let mut list = List::default();
    for values in values.chunks(ELEMENTS_PER_RPUSH) {
        values.iter().for_each(|value| list.push(End::Tail, value, limits));
        db.log_as(&[b"RPUSH", key].into_iter().chain(values.iter().map(Vec::as_slice)).collect::<Vec<_>>());
    }
    db.put(Entry::with_object(key, list.into_object(), None));
    db.changed(key, EventClass::List.event("sortstore"), values.len());
}

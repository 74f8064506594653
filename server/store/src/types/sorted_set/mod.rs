//! The sorted set: members and scores in a listpack while it is small, and in an indexed table after that.
//!
//! Members are ordered by score and then by their bytes. A *rank* counts from 0 in that order. No score is NaN.

pub(crate) mod commands;
pub(crate) mod formats;
pub(crate) mod geo;
mod indexed;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;

use either::Either::{Left, Right};
use indexed::Indexed;
pub(crate) use indexed::Runs;
use perdure_formats::listpack::{Builder, Element, Listpack};
use perdure_formats::number::{Digits, format_double};
use perdure_formats::resp::ReplyBuffer;

use super::list::End;
use super::members::{Packing, find_pair};
use super::{Frozen, Limits, SLOW_DROP_ALLOCATIONS};
use crate::Random;
use crate::mover::Mover;
use crate::table::{Cursor, Entry, Table};

/// A member with its score.
pub type Scored<'a> = (Element<'a>, f64);

/// Writes one member to a reply, perhaps long after the command.
pub trait WriteMember: Fn(&mut ReplyBuffer, Scored) + Send + Sync + 'static {}

impl<F: Fn(&mut ReplyBuffer, Scored) + Send + Sync + 'static> WriteMember for F {}

#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Packed(Listpack),
    Indexed(Box<Indexed>),
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Listpack::new()))
    }
}

fn packing(limits: &Limits) -> Packing {
    Packing { members: limits.zset_listpack_entries, string_bytes: limits.zset_listpack_value }
}

/// The entry that stands for a member in a table.
#[inline]
pub(crate) fn score_entry(member: &[u8], score: f64) -> Entry {
    Entry::new(member, &score.to_le_bytes(), None)
}

/// Reads a [`score_entry`].
#[inline]
pub(crate) fn score_of(entry: &Entry) -> f64 {
    f64::from_le_bytes(*entry.bytes().and_then(<[u8]>::first_chunk).expect("a member's value is its score"))
}

#[inline]
fn scored(entry: &Entry) -> Scored<'_> {
    (entry.key().into(), score_of(entry))
}

#[inline]
fn unpack_score(score: Element) -> f64 {
    score.double().expect("scores are checked before they are stored")
}

#[inline]
fn unpack<'a>((member, score): (Element<'a>, Element<'a>)) -> Scored<'a> {
    (member, unpack_score(score))
}

/// As in Redis, a listpack does not keep the sign of a zero.
#[inline]
fn pack_score(score: f64) -> Digits {
    format_double(score + 0.0)
}

fn sorted(mut entries: Vec<(f64, Entry)>) -> Vec<Entry> {
    entries.sort_unstable_by(|(a, first), (b, second)| {
        a.partial_cmp(b).unwrap_or(Ordering::Equal).then_with(|| first.key().cmp(second.key()))
    });
    entries.into_iter().map(|(_, entry)| entry).collect()
}

impl SortedSet {
    /// From distinct members, each followed by its score, in order.
    pub(crate) fn from_packed(listpack: Listpack, limits: &Limits) -> Self {
        let is_kept = packing(limits).keeps(&listpack, listpack.len() / 2);
        let mut set = Self(Form::Packed(listpack));
        if !is_kept {
            set.indexed();
        }
        set
    }

    /// From members in any order, faster than by inserting them. None if one comes twice.
    pub fn from_members<'a>(members: impl IntoIterator<Item = Scored<'a>>, limits: &Limits) -> Option<Self> {
        let entries = members.into_iter().map(|(member, score)| (score, score_entry(&member.bytes(), score)));
        Self::from_entries(entries.collect(), limits)
    }

    /// As [`SortedSet::from_members`], from each score with its [`score_entry`].
    pub(crate) fn from_entries(entries: Vec<(f64, Entry)>, limits: &Limits) -> Option<Self> {
        Some(Self::from_indexed(Indexed::from_sorted(sorted(entries))?, limits))
    }

    pub(crate) fn from_runs(runs: Runs, limits: &Limits) -> Self {
        Self::from_indexed(runs.merge(), limits)
    }

    fn from_indexed(indexed: Indexed, limits: &Limits) -> Self {
        let set = Self(Form::Indexed(Box::new(indexed)));
        set.to_listpack(packing(limits)).map_or(set, |listpack| Self(Form::Packed(listpack)))
    }

    fn to_listpack(&self, packing: Packing) -> Option<Listpack> {
        let mut builder = (self.len() <= packing.members).then(Builder::new)?;
        for (member, score) in self.iter() {
            packing.admits(builder.byte_len(), member.bytes().len()).then_some(())?;
            builder.extend([member, Element::Bytes(&pack_score(score))]);
        }
        Some(builder.finish())
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(listpack) => listpack.len() / 2,
            Form::Indexed(indexed) => indexed.table().len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(listpack) => find_pair(listpack, member).map(|(_, score)| unpack_score(score)),
            Form::Indexed(indexed) => indexed.table().get(member).map(score_of),
        }
    }

    /// A member's rank and score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(listpack) => {
                let (at, score) = find_pair(listpack, member)?;
                Some((listpack.range(listpack.start()..at).count() / 2, unpack_score(score)))
            }
            Form::Indexed(indexed) => self.score(member).map(|score| (indexed.rank_at(member, score), score)),
        }
    }

    /// The rank of the first member whose score does not satisfy `is_before`, or the length.
    pub fn count_scores(&self, is_before: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Form::Packed(_) => self.iter().take_while(|&(_, score)| is_before(score)).count(),
            Form::Indexed(indexed) => indexed.count_scores(is_before),
        }
    }

    /// As [`SortedSet::count_scores`], by member. It means something only if all scores are equal.
    pub fn count_members(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Form::Packed(listpack) => listpack.iter().step_by(2).take_while(|name| is_before(&name.bytes())).count(),
            Form::Indexed(indexed) => indexed.count_members(is_before),
        }
    }

    /// All members, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        self.range(0..self.len())
    }

    /// The members with these ranks, which are all below the length.
    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        match &self.0 {
            Form::Packed(listpack) => {
                let (start, end) = (listpack.seek(2 * ranks.start), listpack.seek(2 * ranks.end));
                Left(listpack.range(start..end.max(start)).pairs().map(unpack))
            }
            Form::Indexed(indexed) => Right(indexed.range(ranks).map(|(member, score)| (member.into(), score))),
        }
    }

    /// Writes the members with these ranks, which are all below the length, starting from one end.
    #[inline]
    pub fn write(&self, ranks: Range<usize>, from: End, reply: &mut ReplyBuffer, write: impl WriteMember) {
        match (&self.0, from) {
            (Form::Indexed(indexed), _) => indexed.write(ranks, from, reply, write),
            (Form::Packed(_), End::Head) => self.range(ranks).for_each(|member| write(reply, member)),
            (Form::Packed(_), End::Tail) => self.range(ranks).rev().for_each(|member| write(reply, member)),
        }
    }

    pub(super) fn table(&self) -> Option<&Table> {
        if let Form::Indexed(indexed) = &self.0 { Some(indexed.table()) } else { None }
    }

    pub(super) fn relocate(&mut self, place: u64, mover: &mut Mover) -> Option<u64> {
        match &mut self.0 {
            Form::Packed(listpack) => super::relocate_whole(listpack, mover),
            Form::Indexed(indexed) => super::relocate_table(indexed.table_mut(), place, mover),
        }
    }

    /// As [`Table::scan`]. A small set is visited whole.
    pub fn scan<'a>(&'a self, cursor: Cursor, count: usize, mut visit: impl FnMut(Scored<'a>)) -> Option<Cursor> {
        let Form::Indexed(indexed) = &self.0 else {
            self.iter().for_each(visit);
            return None;
        };
        indexed.table().scan(cursor, count, |entry| visit(scored(entry)))
    }

    pub fn random(&self, random: &mut Random) -> Option<Scored<'_>> {
        let rank = random.choice(0..self.len())?;
        self.range(rank..rank + 1).next()
    }

    /// Gives a member this score, and returns the one that it had.
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        let mut previous = None;
        self.update(member, limits, |old| {
            previous = old;
            Some(score)
        });
        previous
    }

    /// Shows `decide` the member's score, if it has one, and gives it the score that comes back, if one does.
    #[inline]
    pub fn update(&mut self, member: &[u8], limits: &Limits, decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let listpack = match &mut self.0 {
            Form::Packed(listpack) => listpack,
            Form::Indexed(indexed) => return indexed.update(member, decide),
        };
        let found = find_pair(listpack, member).map(|(at, score)| (at, unpack_score(score)));
        let Some(score) = decide(found.map(|(_, old)| old)) else { return };
        let packing = packing(limits);
        match found {
            Some((_, old)) if old == score => return,
            Some((at, _)) => listpack.remove(at, 2),
            None if listpack.len() / 2 < packing.members && packing.admits(listpack.byte_len(), member.len()) => {}
            None => return self.indexed().update(member, |_| Some(score)),
        }
        // Scores are often times, so the search starts at the end.
        let (mut rest, mut at) = (listpack.iter(), listpack.end());
        while let (Some(next_score), Some(next)) = (rest.next_back(), rest.next_back())
            && (unpack_score(next_score), next) > (score, member.into())
        {
            at = rest.back_position();
        }
        listpack.insert_all(at, [member, &pack_score(score)]);
    }

    /// Returns whether it was a member.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(listpack) => listpack.find(member, 2).map(|at| listpack.remove(at, 2)).is_some(),
            Form::Indexed(indexed) => indexed.remove(member),
        }
    }

    /// Removes the members with these ranks, which are all below the length.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        match &mut self.0 {
            Form::Packed(listpack) => listpack.remove(listpack.seek(2 * ranks.start), 2 * ranks.len()),
            Form::Indexed(indexed) => indexed.remove_range(ranks),
        }
    }

    fn indexed(&mut self) -> &mut Indexed {
        if let Form::Packed(_) = self.0 {
            let entries = self.iter().map(|(member, score)| score_entry(&member.bytes(), score)).collect();
            self.0 = Form::Indexed(Box::new(Indexed::from_sorted(entries).expect("a set's members are distinct")));
        }
        let Form::Indexed(indexed) = &mut self.0 else { unreachable!("the set was just converted") };
        indexed
    }

    pub(super) fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Indexed(_) => "skiplist",
        }
    }

    pub(super) fn is_slow_to_drop(&self) -> bool {
        matches!(&self.0, Form::Indexed(indexed) if indexed.table().len() > SLOW_DROP_ALLOCATIONS)
    }

    pub(super) fn memory_usage(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Packed(listpack) => listpack.byte_len(),
            Form::Indexed(indexed) => indexed.memory_usage(samples),
        }
    }

    pub(super) fn freeze(&self) -> Frozen {
        match &self.0 {
            Form::Packed(listpack) => Frozen::PackedSortedSet(listpack.clone()),
            Form::Indexed(indexed) => Frozen::SortedSet(indexed.table().freeze()),
        }
    }
}

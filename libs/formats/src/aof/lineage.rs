//! Where a log's histories begin, and which continues which.

use std::fmt;
use std::str::FromStr;

use super::{HistoryId, LogOffset};

/// A lineage forgets all but this many histories.
const MAX_MARKS: usize = 16;

/// From `offset` on, the commands belong to `history`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub history: HistoryId,
    pub offset: LogOffset,
    /// The election that its primary won; 0 without elections.
    pub term: u64,
    /// The history that it continues. `None` if the data at `offset` follows from no log.
    pub parent: Option<HistoryId>,
}

/// The latest histories of a log, oldest first. Each continues the one before it, and there is at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lineage(Vec<Mark>);

impl Lineage {
    /// The lineage of a log without marks, whose header names `history`.
    pub fn root(history: HistoryId) -> Self {
        Self::from(Mark { history, offset: LogOffset(0), term: 0, parent: None })
    }

    pub fn current(&self) -> &Mark {
        self.0.last().expect("a lineage is never empty")
    }

    pub fn marks(&self) -> &[Mark] {
        &self.0
    }

    /// Follows the next mark of a log. One that is known already goes back to it, as at the start of a
    /// restatement, and one that does not continue the current history starts the lineage anew.
    pub fn apply(&mut self, mark: Mark) {
        let current = self.current();
        if let Some(known) = self.0.iter().position(|known| known.history == mark.history) {
            self.0.truncate(known);
        } else if mark.parent != Some(current.history) || mark.offset < current.offset {
            self.0.clear();
        } else if self.0.len() == MAX_MARKS {
            self.0.remove(0);
        }
        self.0.push(mark);
    }

    /// Where `history` gave way to the next: `Some(None)` if it is the current one, `None` if it is unknown.
    pub fn end_of(&self, history: HistoryId) -> Option<Option<LogOffset>> {
        if self.current().history == history {
            return Some(None);
        }
        self.0.iter().find(|mark| mark.parent == Some(history)).map(|mark| Some(mark.offset))
    }

    /// Whether a log that has come to `offset` in `history` is a prefix of this one, given that this one is as long.
    pub fn holds(&self, history: HistoryId, offset: LogOffset) -> bool {
        self.end_of(history).is_some_and(|end| end.is_none_or(|end| offset <= end))
    }

    /// Up to where a log of this lineage that ends at `end` agrees with a log of `other`, if they share a history.
    pub fn agrees_until(&self, end: LogOffset, other: &Self) -> Option<LogOffset> {
        let earlier = self.0.iter().rev().filter_map(|mark| Some((mark.parent?, mark.offset)));
        let mut own = [(self.current().history, end)].into_iter().chain(earlier);
        own.find_map(|(history, own_end)| Some(other.end_of(history)?.map_or(own_end, |end| end.min(own_end))))
    }
}

impl From<Mark> for Lineage {
    fn from(mark: Mark) -> Self {
        Self(vec![mark])
    }
}

/// `HISTORY OFFSET TERM PARENT`, with a parent of zeros for none.
impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {} {}", self.history, self.offset, self.term, self.parent.unwrap_or(HistoryId::NONE))
    }
}

/// The marks, joined by commas.
impl fmt::Display for Lineage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Mark::to_string).collect::<Vec<_>>().join(","))
    }
}

/// Text that is not a [`Mark`] or a [`Lineage`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a history's mark is its id, an offset, a term and its parent's id")]
pub struct InvalidMark;

impl FromStr for Mark {
    type Err = InvalidMark;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let [history, offset, term, parent] = text.splitn(4, ' ').collect::<Vec<_>>()[..] else {
            return Err(InvalidMark);
        };
        let id = |text: &str| text.parse::<HistoryId>().map_err(|_| InvalidMark);
        let number = |text: &str| text.parse::<u64>().map_err(|_| InvalidMark);
        let parent = Some(id(parent)?).filter(|&parent| parent != HistoryId::NONE);
        Ok(Self { history: id(history)?, offset: LogOffset(number(offset)?), term: number(term)?, parent })
    }
}

impl FromStr for Lineage {
    type Err = InvalidMark;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut marks = text.split(',').map(str::parse::<Mark>);
        let mut lineage = Self::from(marks.next().ok_or(InvalidMark)??);
        for mark in marks {
            lineage.apply(mark?);
        }
        Ok(lineage)
    }
}

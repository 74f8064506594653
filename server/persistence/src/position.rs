//! A position in the log, and how a snapshot records the one at which it was taken.

use std::sync::Arc;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark};

/// The aux field by which a snapshot says that its writer marks any log that the snapshot outdates.
pub const MARKS_LOG: &str = "perdure-marks-log";

/// All that it takes to go on with the stream of commands from some point.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogPosition {
    pub lineage: Arc<Lineage>,
    pub offset: LogOffset,
    /// The database that the stream has selected. None if its next command is a SELECT anyway.
    pub db: Option<usize>,
}

impl LogPosition {
    pub fn origin(history: HistoryId) -> Self {
        Self { lineage: Arc::new(Lineage::root(history)), offset: LogOffset(0), db: None }
    }

    pub fn history(&self) -> HistoryId {
        self.lineage.current().history
    }

    /// The history of the last command. Later ones are still empty, and other servers need not know them.
    pub fn last_written(&self) -> HistoryId {
        let empty = self.lineage.marks().iter().rev().take_while(|mark| mark.offset == self.offset);
        empty.map_while(|mark| mark.parent).last().unwrap_or(self.history())
    }

    /// The aux fields with which a replica, ours or Redis, resumes from a snapshot.
    pub(super) fn aux_fields(&self) -> [(&'static str, String); 3] {
        [
            ("repl-stream-db", self.db.unwrap_or(0).to_string()),
            ("repl-id", self.history().to_string()),
            ("repl-offset", self.offset.to_string()),
        ]
    }
}

/// The lineage that these marks make, if there are any.
pub fn chain(marks: &[Mark]) -> Option<Lineage> {
    let mut lineage = Lineage::from(*marks.first()?);
    marks[1..].iter().for_each(|&mark| lineage.apply(mark));
    Some(lineage)
}

/// The fewest marks that lead a reader from `old` to `new`. A log that is torn among them still names the right history.
pub(super) fn marks_between<'a>(old: &Lineage, new: &'a Lineage) -> &'a [Mark] {
    let is_known = |mark: &Mark| old.marks().iter().any(|known| known.history == mark.history);
    let first = match new.marks().iter().rposition(is_known) {
        Some(index) if new.marks()[index].history == old.current().history => index + 1,
        Some(index) => index,
        None => 0,
    };
    &new.marks()[first..]
}

/// What the aux fields of a snapshot have said so far.
#[derive(Default)]
pub(super) struct AuxPosition {
    history: Option<HistoryId>,
    offset: Option<u64>,
    db: Option<usize>,
    lineage: Option<Lineage>,
}

impl AuxPosition {
    pub fn record(&mut self, name: &[u8], value: &[u8]) {
        let value = String::from_utf8_lossy(value);
        match name {
            b"repl-id" => self.history = value.parse().ok(),
            b"repl-offset" => self.offset = value.parse().ok(),
            b"repl-stream-db" => self.db = value.parse().ok(),
            b"perdure-lineage" => self.lineage = value.parse().ok(),
            _ => {}
        }
    }

    pub fn db(&self) -> Option<usize> {
        self.db
    }

    pub fn position(&self) -> Option<LogPosition> {
        let (history, offset) = (self.history?, LogOffset(self.offset?));
        let lineage = self.lineage.clone().filter(|lineage| lineage.current().history == history);
        Some(LogPosition { lineage: Arc::new(lineage.unwrap_or(Lineage::root(history))), offset, db: self.db })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mark(name: u8, offset: u64, parent: u8) -> Mark {
        let parent = (parent > 0).then_some(HistoryId([parent; 20]));
        Mark { history: HistoryId([name; 20]), offset: LogOffset(offset), term: 0, parent }
    }

    #[test]
    fn the_marks_between_two_lineages_lead_from_one_to_the_other() {
        let (a, b, c, d, root) = (mark(1, 0, 0), mark(2, 10, 1), mark(3, 20, 2), mark(4, 20, 2), mark(5, 20, 0));
        let old = chain(&[a, b, c]).unwrap();
        for (new, written) in [
            (vec![a, b, c], vec![]),
            (vec![a, b, c, mark(6, 30, 3)], vec![mark(6, 30, 3)]),
            (vec![a, b], vec![b]),
            (vec![a, b, d], vec![b, d]),
            (vec![root], vec![root]),
        ] {
            let (new, mut read) = (chain(&new).unwrap(), old.clone());
            assert_eq!(marks_between(&old, &new), written);
            written.into_iter().for_each(|mark| read.apply(mark));
            assert_eq!(read, new);
        }
    }

    #[test]
    fn empty_histories_are_passed_over() {
        let lineage = Arc::new(chain(&[mark(1, 0, 0), mark(2, 10, 1), mark(3, 10, 2)]).unwrap());
        let at =
            |offset| LogPosition { lineage: Arc::clone(&lineage), offset: LogOffset(offset), db: None }.last_written();
        assert_eq!((at(10), at(11)), (HistoryId([1; 20]), HistoryId([3; 20])));
    }
}

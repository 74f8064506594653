//! Where in which history a loaded log ends, from what each of its increments says.

use std::sync::Arc;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset, Mark, Summary};

use crate::manifest::IncrementFile;
use crate::position::LogPosition;

#[derive(Default)]
pub struct Trail {
    /// As the files say it.
    pub lineage: Option<Lineage>,
    /// The last increments, as far back as each has a header.
    pub parts: Vec<IncrementFile>,
    end: LogOffset,
    db: Option<usize>,
    edited_until: Option<LogOffset>,
}

impl Trail {
    /// `db` is the database that was selected at the increment's end.
    pub fn add(&mut self, name: String, summary: &Summary, db: usize) {
        match summary.header {
            Some(header) => self.parts.push(IncrementFile { name, offset: header.offset }),
            None => self.parts.clear(),
        }
        if let Some(history) = summary.history {
            let continued = self.lineage.take().filter(|lineage| lineage.current().history == history);
            let lineage = self.lineage.insert(continued.unwrap_or(Lineage::root(history)));
            summary.lineage.iter().flat_map(Lineage::marks).for_each(|&mark| lineage.apply(mark));
        }
        self.edited_until = self.edited_until.max(summary.edited_until);
        (self.end, self.db) = (summary.end_offset, Some(db));
    }

    /// Others may know the history of an edited log with other content, so such a log goes on as `new_history`.
    pub fn position(&self, new_history: HistoryId) -> LogPosition {
        let is_intact = |lineage: &&Lineage| {
            self.edited_until.is_none_or(|edited| edited <= lineage.marks()[0].offset)
                && lineage.current().offset <= self.end
        };
        let lineage = self.lineage.as_ref().filter(is_intact).cloned().unwrap_or_else(|| {
            let term = self.lineage.as_ref().map_or(0, |lineage| lineage.current().term);
            Mark { history: new_history, offset: self.end, term, parent: None }.into()
        });
        LogPosition { lineage: Arc::new(lineage), offset: self.end, db: self.db }
    }
}

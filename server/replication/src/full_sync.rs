//! A full sync on the replica: what only this server has is set aside, and then the primary's snapshot takes over.

use std::sync::Arc;

use perdure_formats::aof::{Lineage, LogOffset};
use perdure_persistence::{Contents, LogPosition};
use perdure_store::UnixMs;

use crate::Log;

/// A primary's snapshot that has arrived whole, and what it meets here.
pub struct Arrival {
    pub offset: LogOffset,
    pub contents: Contents,
    pub arrived_ms: UnixMs,
    /// This server has keys or function libraries.
    pub replaces_data: bool,
}

pub struct FullSync {
    position: LogPosition,
    loss: Loss,
    file_name: String,
}

/// What the primary's snapshot lacks of our data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Loss {
    Nothing,
    Tail(LogOffset),
    All,
}

/// The side files that this run has written.
#[derive(Default)]
pub(crate) struct SetAside {
    pub files: u64,
    pub bytes: u64,
    pub last: String,
}

/// `is_precious` decides about data that has no history in common with the snapshot.
fn loss(own: &LogPosition, theirs: &LogPosition, is_precious: bool) -> Loss {
    match own.lineage.agrees_until(own.offset, &theirs.lineage).map(|until| until.min(theirs.offset)) {
        Some(until) if until >= own.offset => Loss::Nothing,
        Some(until) => Loss::Tail(until),
        None if is_precious => Loss::All,
        None => Loss::Nothing,
    }
}

impl FullSync {
    /// `may_be_only_copy` says whether our data may exist nowhere else.
    pub(crate) fn plan(arrival: &Arrival, lineage: Lineage, may_be_only_copy: bool, log: &impl Log) -> Self {
        let position = LogPosition { lineage: Arc::new(lineage), offset: arrival.offset, db: arrival.contents.db };
        let is_precious = arrival.replaces_data && (may_be_only_copy || arrival.contents.keys == 0);
        let loss = match loss(&log.position(), &position, is_precious) {
            Loss::Tail(from) if !log.reaches_back_to(from) => Loss::All,
            loss => loss,
        };
        let time = jiff::Timestamp::from_millisecond(arrival.arrived_ms).unwrap_or_default();
        let extension = if loss == Loss::All { "rdb" } else { "aof" };
        let file_name = format!("diverged-{}-{}.{extension}", time.strftime("%Y%m%dT%H%M%S%.3fZ"), log.end());
        Self { position, loss, file_name }
    }

    /// That of the primary's snapshot.
    pub fn position(&self) -> &LogPosition {
        &self.position
    }

    /// The file to save all data to, if no less will do.
    pub(crate) fn snapshot_to_set_aside(&self) -> Option<String> {
        (self.loss == Loss::All).then(|| self.file_name.clone())
    }

    /// The file to copy the log to from some offset on, if that is all that the snapshot lacks.
    pub fn tail_to_set_aside(&self) -> Option<(String, LogOffset)> {
        if let Loss::Tail(from) = self.loss { Some((self.file_name.clone(), from)) } else { None }
    }
}

impl SetAside {
    pub fn add(&mut self, sync: &FullSync, bytes: u64) {
        log::warn!("Data that the primary lacks is set aside in {}", sync.file_name);
        self.files += 1;
        self.bytes += bytes;
        self.last.clone_from(&sync.file_name);
    }
}

#[cfg(test)]
mod tests {
    use perdure_formats::aof::{HistoryId, Mark};

    use super::*;

    /// History 1, which `fork` continues from some offset on.
    fn place(fork: Option<(u8, u64)>, offset: u64) -> LogPosition {
        let mut lineage = Lineage::root(HistoryId([1; 20]));
        if let Some((name, at)) = fork {
            let parent = Some(HistoryId([1; 20]));
            lineage.apply(Mark { history: HistoryId([name; 20]), offset: LogOffset(at), term: 0, parent });
        }
        LogPosition { lineage: Arc::new(lineage), offset: LogOffset(offset), db: None }
    }

    #[test]
    fn only_what_the_snapshot_lacks_is_lost() {
        let theirs = place(Some((2, 50)), 900);
        assert_eq!(loss(&place(None, 50), &theirs, true), Loss::Nothing);
        assert_eq!(loss(&place(None, 51), &theirs, true), Loss::Tail(LogOffset(50)));
        assert_eq!(loss(&place(Some((3, 20)), 30), &theirs, true), Loss::Tail(LogOffset(20)));
        assert_eq!(loss(&place(None, 70), &place(None, 60), true), Loss::Tail(LogOffset(60)));
        let stranger = LogPosition::origin(HistoryId([9; 20]));
        assert_eq!([true, false].map(|is_precious| loss(&theirs, &stranger, is_precious)), [Loss::All, Loss::Nothing]);
    }
}

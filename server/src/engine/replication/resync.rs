//! A full sync on the replica: what only this server has is set aside, and then the primary's snapshot takes over.

use std::sync::Arc;

use perdure_formats::aof::{Lineage, LogOffset};

use super::Snapshot;
use crate::engine::Engine;
use crate::engine::durability::Unsynced;
use perdure_persistence::{Download, LogPosition, Purpose};

pub(super) struct Resync {
    /// None once the lane has it.
    download: Option<Download>,
    place: LogPosition,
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
pub(super) struct SetAside {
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

impl Engine {
    pub(super) fn begin_resync(&mut self, snapshot: Snapshot, lineage: Lineage, own: &LogPosition) {
        let Snapshot { offset, download, contents } = snapshot;
        let place = LogPosition { lineage: Arc::new(lineage), offset, db: contents.db };
        let has_data = self.keyspace.key_count() > 0 || !self.keyspace.libraries().is_empty();
        let may_be_only_copy =
            self.replication.has_own_writes || self.config.replication.is_managed || contents.keys == 0;
        let loss = match loss(own, &place, has_data && may_be_only_copy) {
            Loss::Tail(from) if !self.persistence.reaches_back_to(from) => Loss::All,
            loss => loss,
        };
        let time = jiff::Timestamp::from_millisecond(self.now.unix_ms()).unwrap_or_default();
        let extension = if loss == Loss::All { "rdb" } else { "aof" };
        let file_name = format!("diverged-{}-{}.{extension}", time.strftime("%Y%m%dT%H%M%S%.3fZ"), own.offset);
        log::info!("Replacing {} keys with the primary's {}", self.keyspace.key_count(), contents.keys);
        self.drop_replicas();
        self.drain_for_resync((loss == Loss::All).then(|| Purpose::SetAside(file_name.clone())));
        self.replication.resync = Some(Resync { download: Some(download), place, loss, file_name });
    }

    /// Hands the snapshot to the lane, once persistence is at rest. Returns false if it is no longer wanted.
    pub(in crate::engine) fn install_snapshot(&mut self) -> bool {
        let Some(resync) = &mut self.replication.resync else { return false };
        let Some(download) = resync.download.take() else { return false };
        let diverged = if let Loss::Tail(from) = resync.loss { Some((resync.file_name.clone(), from)) } else { None };
        let place = resync.place.clone();
        let (persistence, turn) = self.persist();
        persistence.install(download, place, diverged, &turn);
        true
    }

    pub(in crate::engine) fn note_set_aside(&mut self, bytes: u64) {
        let (Some(resync), tally) = (&self.replication.resync, &mut self.replication.set_aside) else { return };
        log::warn!("Data that the primary lacks is set aside in {}", resync.file_name);
        (tally.files, tally.bytes, tally.last) = (tally.files + 1, tally.bytes + bytes, resync.file_name.clone());
    }

    pub(in crate::engine) fn abandon_resync(&mut self, cause: &str) {
        if let Some(resync) = self.replication.resync.take() {
            resync.download.into_iter().for_each(|download| self.persistence.discard(Box::new(download)));
            self.fail_link(format!("keeping the old data, since {cause}"), true);
        }
    }

    pub(super) fn tend_resync(&mut self) {
        if self.is_serving() {
            self.abandon_resync("the full sync was interrupted");
        }
    }

    /// Call after every load.
    pub(in crate::engine) fn finish_resync(&mut self) {
        let Some(resync) = self.replication.resync.take() else { return };
        // Offsets may have gone back.
        self.unsynced = Unsynced::default();
        for slot in self.clients.slots() {
            self.clients.get_mut(slot).into_iter().for_each(|client| client.last_write = LogOffset(0));
        }
        self.invalidate_all();
        self.persistence.keep_backlog();
        self.replication.has_unlogged_writes = false;
        if self.config.persistence.append_only && !self.config.persistence.save_points.is_empty() {
            self.persistence.request(Purpose::Save);
        }
        self.begin_inflow(Vec::new(), resync.place.db);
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

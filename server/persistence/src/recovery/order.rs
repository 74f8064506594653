//! Whether the RDB file or the log holds the newer data, when the log is not marked as superseded.
//!
//! Between files that this version wrote, no clock decides: a server that saves without its log marks that log, and only
//! a crash between the two leaves the RDB file ahead, which its position shows. Times judge the files of other writers.

use std::path::Path;

use perdure_formats::aof::{HistoryId, Lineage, LogOffset};
use perdure_formats::rdb::{Reader, Record};

use crate::disk::Disk;
use crate::position::MARKS_LOG;

/// What the start of RDB data says of it.
#[derive(Clone, Default)]
pub struct Stamp {
    pub time_ms: Option<u64>,
    /// None if Perdure did not write it.
    position: Option<(Lineage, LogOffset)>,
    pub marks_log: bool,
    is_empty: bool,
}

impl Stamp {
    /// None if the file is absent, or does not start as RDB data does.
    pub fn read(disk: &dyn Disk, path: &Path) -> Option<Self> {
        let mut reader = Reader::new(disk.reader(path, 0).ok()?).ok()?;
        let (mut stamp, mut history, mut offset, mut lineage) = (Self::default(), None::<HistoryId>, None, None);
        stamp.is_empty = loop {
            let (name, value) = match reader.next_record().ok()? {
                Some(Record::Aux { name, value }) => (name, String::from_utf8_lossy(value)),
                other => break other.is_none(),
            };
            match name {
                b"ctime" => stamp.time_ms = stamp.time_ms.or(value.parse().ok().map(|s: u64| s.saturating_mul(1000))),
                b"perdure-time-ms" => stamp.time_ms = value.parse().ok(),
                b"perdure-history" => history = value.parse().ok(),
                b"perdure-offset" => offset = value.parse().ok().map(LogOffset),
                b"perdure-lineage" => lineage = value.parse().ok(),
                _ => stamp.marks_log |= name == MARKS_LOG.as_bytes(),
            }
        };
        stamp.position = lineage.or(history.map(Lineage::root)).zip(offset);
        Some(stamp)
    }

    /// Whether it comes from a run that started with nothing and took no write.
    fn is_blank(&self) -> bool {
        self.is_empty && self.position.as_ref().is_some_and(|(_, offset)| *offset == LogOffset(0))
    }
}

/// What is known of a log's end.
pub struct Tip {
    /// None if Perdure did not write its last file.
    pub position: Option<(Lineage, LogOffset)>,
    /// Of its last write; of the last change to its file, if it has no position.
    pub time_ms: Option<u64>,
    pub is_edited: bool,
    /// The writer of its base marks logs, so it began this one from the newest data.
    pub has_trusted_base: bool,
}

/// How a snapshot stands to the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// It was taken at the log's end.
    Same,
    Older,
    /// It has all of the log, and more.
    Ahead,
    /// Redis saved it after the last change to a log of its own.
    Later,
    /// Perdure saved it after the log's last write, in a run that did not load the log.
    Diverged,
    Unknown,
}

pub fn order(snapshot: &Stamp, log: &Tip) -> Order {
    let is_later = snapshot.time_ms.zip(log.time_ms).is_some_and(|(saved, logged)| saved > logged);
    let Some((lineage, offset)) = &snapshot.position else {
        return match (log.position.is_some(), is_later) {
            (true, false) => Order::Older,
            (false, true) => Order::Later,
            _ => Order::Unknown,
        };
    };
    let shared = log.position.as_ref().and_then(|(own, end)| Some((own.agrees_until(*end, lineage)?, *end)));
    match shared {
        Some((until, end)) if until >= end && *offset == end && !log.is_edited => Order::Same,
        Some((until, end)) if until >= end && *offset > end && !log.is_edited => Order::Ahead,
        Some((until, _)) if until >= *offset || log.is_edited => Order::Older,
        _ if snapshot.marks_log || log.has_trusted_base || snapshot.is_blank() => Order::Older,
        _ if is_later => Order::Diverged,
        _ if log.position.is_some() => Order::Older,
        _ => Order::Unknown,
    }
}

#[cfg(test)]
mod tests {
    use perdure_formats::aof::Mark;

    use super::*;

    /// History 1, and perhaps history 2, which continues it from `fork` on.
    fn line(fork: Option<u64>, offset: u64) -> Option<(Lineage, LogOffset)> {
        let (mut lineage, parent) = (Lineage::root(HistoryId([1; 20])), Some(HistoryId([1; 20])));
        if let Some(at) = fork {
            lineage.apply(Mark { history: HistoryId([2; 20]), offset: LogOffset(at), term: 0, parent });
        }
        Some((lineage, LogOffset(offset)))
    }

    fn stranger(offset: u64) -> Option<(Lineage, LogOffset)> {
        Some((Lineage::root(HistoryId([9; 20])), LogOffset(offset)))
    }

    /// The order if the snapshot's time is before the log's, and if it is after it.
    fn orders(snapshot: &Stamp, position: Option<(Lineage, LogOffset)>) -> [Order; 2] {
        let log = Tip { position, time_ms: Some(50), is_edited: false, has_trusted_base: false };
        [10, 90].map(|time| order(&Stamp { time_ms: Some(time), ..snapshot.clone() }, &log))
    }

    #[test]
    fn no_clock_decides_about_a_snapshot_whose_writer_marks_logs() {
        for (position, expected) in [
            (line(None, 99), Order::Older),
            (line(None, 100), Order::Same),
            (line(Some(100), 100), Order::Same),
            (line(Some(100), 101), Order::Ahead),
            (line(Some(60), 200), Order::Older),
            (stranger(200), Order::Older),
        ] {
            let snapshot = Stamp { position, marks_log: true, ..Stamp::default() };
            assert_eq!(orders(&snapshot, line(None, 100)), [expected; 2]);
            assert_eq!(orders(&snapshot, None), [Order::Older; 2]);
        }
    }

    #[test]
    fn times_judge_the_snapshots_of_other_writers() {
        let of = |position| Stamp { position, ..Stamp::default() };
        assert_eq!(orders(&of(stranger(100)), line(None, 100)), [Order::Older, Order::Diverged]);
        assert_eq!(orders(&of(line(Some(60), 70)), line(None, 100)), [Order::Older, Order::Diverged]);
        assert_eq!(orders(&of(line(None, 70)), line(None, 100)), [Order::Older; 2]);
        assert_eq!(orders(&Stamp { is_empty: true, ..of(stranger(0)) }, line(None, 100)), [Order::Older; 2]);
        assert_eq!(orders(&of(stranger(100)), None), [Order::Unknown, Order::Diverged]);
        assert_eq!(orders(&of(None), line(None, 100)), [Order::Older, Order::Unknown]);
        assert_eq!(orders(&of(None), None), [Order::Unknown, Order::Later]);
    }
}

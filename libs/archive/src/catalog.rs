//! What an archive holds, as plain values.

use std::collections::{BTreeMap, BTreeSet};

use perdure_formats::aof::HistoryId;

use crate::{Anchor, BackupId, Base, Leap, LineageRecord, Remarks, Segment, Stored, Timeline, TimelineId};

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// Where the archive is, for messages.
    pub location: String,
    /// In the order in which they were taken.
    pub backups: BTreeMap<BackupId, Entry>,
    /// The unusable backups that only need thawing: their records are in an archive class of storage.
    pub archived: BTreeSet<BackupId>,
    /// Those whose records could be read.
    pub timelines: BTreeMap<TimelineId, Timeline>,
    /// For the backups from which the log can go on.
    pub anchors: BTreeMap<BackupId, Anchor>,
    /// For the backups that have any.
    pub remarks: BTreeMap<BackupId, Remarks>,
    /// For the backups of a stock Redis's log: the files after the first.
    pub increments: BTreeMap<BackupId, Vec<Stored>>,
    /// Those whose records could be read.
    pub lineage_records: Vec<LineageRecord>,
    /// The highest sequence number of any lineage record.
    pub last_lineage_record_sequence: u64,
    /// What is wrong with the last lineage record, without which nobody can tell what the latest is.
    pub unreadable_lineage_record: Option<String>,
    pub leaps: Vec<Leap>,
    /// Each history's segments, by their start.
    pub log: BTreeMap<HistoryId, Vec<Segment>>,
    /// How many the listing had. Of a very long one, those that merges have replaced are left out of `log`.
    pub log_objects: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    /// Its record is good and its object is there, with the right size.
    Committed(Box<Base>),
    /// An object with no record: a backup that is under way or was interrupted.
    Uncommitted,
    /// It was committed, but cannot be restored now. The text names the object and the cause.
    Unusable(String),
}

impl Catalog {
    /// Whether it holds no data, usable or not.
    pub fn is_empty(&self) -> bool {
        self.backups.is_empty() && self.log.values().flatten().all(Segment::is_idle)
    }

    pub fn committed(&self) -> impl DoubleEndedIterator<Item = &Base> {
        self.backups.values().filter_map(|entry| match entry {
            Entry::Committed(base) => Some(&**base),
            Entry::Uncommitted | Entry::Unusable(_) => None,
        })
    }
}

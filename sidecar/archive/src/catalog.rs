//! What an archive holds, as plain values.

use std::collections::BTreeMap;

use crate::{BackupId, Base, Timeline, TimelineId};

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// Where the archive is, for messages.
    pub location: String,
    /// In the order in which they were taken.
    pub backups: BTreeMap<BackupId, Entry>,
    /// Those whose records could be read.
    pub timelines: BTreeMap<TimelineId, Timeline>,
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
    pub fn committed(&self) -> impl DoubleEndedIterator<Item = &Base> {
        self.backups.values().filter_map(|entry| match entry {
            Entry::Committed(base) => Some(&**base),
            Entry::Uncommitted | Entry::Unusable(_) => None,
        })
    }
}

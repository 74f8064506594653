//! Chooses what to restore, as a function of a catalog.

use crate::{BackupId, Base, Catalog, Entry, Error, TimelineId};

#[derive(Clone, Copy, Debug)]
pub enum Wanted<'a> {
    Latest,
    Named(&'a str),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub base: Base,
    /// Newer backups that were not chosen, because they are of a cache that started empty and stayed so.
    pub passed_over: Vec<BackupId>,
    /// The chosen backup is itself of such a cache, as the archive holds no other.
    pub blank: bool,
}

impl Plan {
    fn of(base: &Base) -> Self {
        Self { base: base.clone(), passed_over: Vec::new(), blank: false }
    }

    /// The plan for [`Wanted::Latest`], where the newest backup alone decides it.
    pub(crate) fn for_newest(base: Base) -> Option<Self> {
        (base.keys > 0).then(|| Self::of(&base))
    }
}

/// `None` means that the archive holds nothing at all.
///
/// When the latest backup is unusable this fails; only a person may settle for an older one, by naming it.
pub fn plan(catalog: &Catalog, wanted: Wanted<'_>) -> Result<Option<Plan>, Error> {
    match wanted {
        Wanted::Latest => latest(catalog),
        Wanted::Named(name) => named(catalog, name).map(Some),
    }
}

fn named(catalog: &Catalog, name: &str) -> Result<Plan, Error> {
    match catalog.backups.iter().find(|(id, _)| id.as_str() == name) {
        Some((_, Entry::Committed(base))) => Ok(Plan::of(base)),
        Some((_, Entry::Unusable(reason))) => Err(unusable(name, reason)),
        Some((_, Entry::Uncommitted)) | None => {
            Err(Error::NoSuchBackup { location: catalog.location.clone(), name: name.to_owned() })
        }
    }
}

fn latest(catalog: &Catalog) -> Result<Option<Plan>, Error> {
    let mut passed_over = Vec::new();
    for (id, entry) in catalog.backups.iter().rev() {
        match entry {
            Entry::Uncommitted => {}
            Entry::Unusable(reason) => return Err(unusable(id.as_str(), reason)),
            Entry::Committed(base) if is_blank(catalog, &base.timeline) => passed_over.push(id.clone()),
            Entry::Committed(base) => return Ok(Some(Plan { passed_over, ..Plan::of(base) })),
        }
    }
    match (catalog.committed().next_back(), catalog.backups.keys().next_back()) {
        (Some(base), _) => Ok(Some(Plan { blank: true, ..Plan::of(base) })),
        // An object appears whole or not at all, so this one may be the only copy of the data.
        (None, Some(id)) => Err(Error::Damaged {
            object: catalog.location.clone(),
            reason: format!("it holds the data of backup {id} but no record; restore it by hand, or delete it"),
        }),
        (None, None) => Ok(None),
    }
}

/// Whether a timeline began from nothing and no backup of it holds a key: what a cache leaves when it loses its volume
/// and comes back without a restore. Its backups must not hide the data from before. A cache that was flushed differs:
/// its timeline once held keys, or has a parent.
fn is_blank(catalog: &Catalog, timeline: &TimelineId) -> bool {
    catalog.timelines.get(timeline).is_none_or(|timeline| timeline.parent.is_none())
        && catalog.committed().all(|base| base.timeline != *timeline || base.keys == 0)
}

fn unusable(name: &str, reason: &str) -> Error {
    Error::Unusable { name: name.to_owned(), reason: reason.to_owned() }
}

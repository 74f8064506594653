//! Reads what an archive holds.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, TryStreamExt, stream};
use perdure_formats::aof::{HistoryId, LogOffset};
use serde::de::DeserializeOwned;

use super::{Listing, Repository};
use crate::layout::{BASES, HISTORIES, LOG, RECORD_SUFFIX, TIMELINES};
use crate::merging::thin_out;
use crate::record::BaseRecord;
use crate::target::{Object, TargetError};
use crate::{BackupId, Base, Catalog, Entry, Error, Leap, LineageRecord, Remarks, Segment, Stored, Timeline, codec};

const RECORDS_IN_FLIGHT: usize = 8;
/// A target that refuses deletions keeps 86,400 segments a day that merges have replaced, which no memory would hold.
/// They are dropped from a listing whenever it has grown by so many.
const THIN_EVERY: usize = 20_000;

/// The backups in an archive, as one cache sees them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    /// Every backup that has its record and its data, whoever took it.
    pub backups: Vec<BackupId>,
    /// The last one of this cache's own data. `None` too if a later one is unusable, which a restore would stop at.
    pub newest: Option<Base>,
}

impl Repository {
    /// `has_peers` says that other pods, with timelines of their own, back up the same cache. Unless other caches write
    /// here too, it costs one listing and a record or two.
    pub async fn holdings(&self, timeline: &Timeline, has_peers: bool) -> Result<Holdings, Error> {
        let objects = self.list(BASES).await?;
        let data = objects.keys().filter(|name| !name.ends_with(RECORD_SUFFIX));
        let with_data: BTreeSet<_> = data.filter_map(|name| Some(BackupId::of_object(name)?.0)).collect();
        let ids: BTreeSet<_> = recorded(&objects).collect();
        let mut holdings = Holdings { backups: ids.intersection(&with_data).cloned().collect(), newest: None };
        let mut owners = BTreeMap::new();
        for id in ids.iter().rev() {
            let records = self.get_records(BASES, vec![format!("{id}{RECORD_SUFFIX}")]).await?;
            let Some((_, record)) = records.into_iter().next() else { continue };
            let Ok(BaseRecord { base, .. }) = self.check_record(id, record, &objects) else { break };
            let mut is_own = base.timeline == timeline.id
                || timeline.parent.as_ref().is_some_and(|parent| parent.backup.as_ref() == Some(id));
            // A pod that joined its peers holds what they did before; one that was restored or began alone does not.
            if !is_own && (base.cut.time >= timeline.began || (has_peers && timeline.parent.is_none())) {
                if !owners.contains_key(&base.timeline) {
                    owners.insert(base.timeline.clone(), self.owner_of(&base.timeline).await?);
                }
                is_own = owners[&base.timeline].as_deref().map_or(has_peers, |owner| Some(owner) == timeline.owner());
            }
            if is_own {
                holdings.newest = Some(base);
                break;
            }
        }
        Ok(holdings)
    }

    /// The backup that was committed last, if it is usable. It costs one listing and one record.
    pub async fn newest(&self) -> Result<Option<Base>, Error> {
        let objects = self.list(BASES).await?;
        let Some(id) = recorded(&objects).max() else { return Ok(None) };
        let records = self.get_records(BASES, vec![format!("{id}{RECORD_SUFFIX}")]).await?;
        let checked = records.into_iter().find_map(|(_, record)| self.check_record(&id, record, &objects).ok());
        Ok(checked.map(|record| record.base))
    }

    /// Reads every record. A damaged one becomes an unusable entry; a target that does not answer is an error.
    ///
    /// Each folder is read before those that are written first, so nothing in the catalog refers to what is not in it.
    pub async fn catalog(&self) -> Result<Catalog, Error> {
        let (log, log_objects) = self.scan_log().await?;
        let mut catalog = Catalog { location: self.location(), log, log_objects, ..Catalog::default() };
        let archived_lineage_record = self.read_lineage_records(&mut catalog).await?;
        self.read_backups(&mut catalog).await?;
        // A lineage record is as old as its primary, so a lifecycle rule comes to it. The last backup then says the same.
        let last_anchor = catalog.backups.keys().next_back().and_then(|id| catalog.anchors.get(id));
        let history = last_anchor.map(|anchor| anchor.lineage.current().history);
        if archived_lineage_record
            .zip(history)
            .is_some_and(|(name, history)| name.ends_with(&format!("{history}{RECORD_SUFFIX}")))
        {
            catalog.unreadable_lineage_record = None;
        }
        for (_, timeline) in self.get_records::<Timeline>(TIMELINES, records(self.list(TIMELINES).await?)).await? {
            match timeline {
                Ok(timeline) => drop(catalog.timelines.insert(timeline.id.clone(), timeline)),
                Err(error) if error.is_archived() => {}
                Err(error) => tracing::warn!("{error}"),
            }
        }
        Ok(catalog)
    }

    /// Each history's segments, in their order.
    pub(crate) async fn list_log(&self) -> Result<BTreeMap<HistoryId, Vec<Segment>>, Error> {
        Ok(self.scan_log().await?.0)
    }

    /// Also returns how many were listed.
    async fn scan_log(&self) -> Result<(BTreeMap<HistoryId, Vec<Segment>>, usize), Error> {
        let (mut log, mut count, prefix) = (BTreeMap::<_, Vec<_>>::new(), 0, self.key(LOG, ""));
        let mut add = |found: Object| {
            let parse = |(history, name): (&str, &str)| Segment::parse(history.parse().ok()?, name, found.bytes);
            if let Some(segment) = found.key.strip_prefix(&prefix).and_then(|path| path.split_once('/')).and_then(parse)
            {
                log.entry(segment.history).or_default().push(segment);
                count += 1;
                if count % THIN_EVERY == 0 {
                    log.values_mut().for_each(thin_out);
                }
            }
        };
        self.target.scan(prefix.trim_end_matches('/'), &mut add).await?;
        for segments in log.values_mut() {
            segments.sort_by_cached_key(Segment::order);
            segments.dedup();
        }
        Ok((log, count))
    }

    /// The segments of one history that start at an offset or later, in their order.
    pub(crate) async fn list_log_from(&self, history: HistoryId, offset: LogOffset) -> Result<Vec<Segment>, Error> {
        let folder = self.key(LOG, &history.to_string());
        let objects = self.target.list_after(&folder, &format!("{folder}/{:016}", offset.0)).await?;
        let parse = |found: &Object| Segment::parse(history, found.key.rsplit('/').next()?, found.bytes);
        let mut segments: Vec<_> = objects.iter().filter_map(parse).collect();
        segments.sort_by_cached_key(Segment::order);
        Ok(segments)
    }

    /// The names of the last lineage record and of the last backup's record. While they stay, so does the newest line.
    pub(crate) async fn last_records(&self) -> Result<[Option<String>; 2], Error> {
        Ok([records(self.list(HISTORIES).await?).pop(), records(self.list(BASES).await?).pop()])
    }

    /// Returns the name of the last lineage record, if that is in an archive class of storage.
    async fn read_lineage_records(&self, catalog: &mut Catalog) -> Result<Option<String>, Error> {
        let mut archived = None;
        let objects = self.list(HISTORIES).await?;
        catalog.leaps = objects.keys().filter_map(|name| Leap::parse(name)).collect();
        let mut names = records(objects);
        names.retain(|name| LineageRecord::sequence_in(name).is_some());
        catalog.last_lineage_record_sequence =
            names.iter().filter_map(|name| LineageRecord::sequence_in(name)).max().unwrap_or(0);
        for (name, lineage_record) in self.get_records::<LineageRecord>(HISTORIES, names).await? {
            let lineage_record =
                lineage_record.and_then(|lineage_record| match lineage_record.name() == name {
                    true => Ok(lineage_record),
                    false => Err(self
                        .damaged(&self.key(HISTORIES, &name), format!("it is the record {}", lineage_record.name()))),
                });
            match lineage_record {
                Ok(lineage_record) => catalog.lineage_records.push(lineage_record),
                Err(error) if LineageRecord::sequence_in(&name) == Some(catalog.last_lineage_record_sequence) => {
                    catalog.unreadable_lineage_record = Some(error.to_string());
                    archived = error.is_archived().then_some(name);
                }
                Err(error) if error.is_archived() => {}
                Err(error) => tracing::warn!("{error}"),
            }
        }
        Ok(archived)
    }

    async fn read_backups(&self, catalog: &mut Catalog) -> Result<(), Error> {
        let objects = self.list(BASES).await?;
        catalog.backups.extend(named(&objects).map(|id| (id, Entry::Uncommitted)));
        let names = recorded(&objects).map(|id| format!("{id}{RECORD_SUFFIX}")).collect();
        for (name, record) in self.get_records(BASES, names).await? {
            let Some((id, _)) = BackupId::of_object(&name) else { continue };
            let entry = match self.check_record(&id, record, &objects) {
                Ok(BaseRecord { base, remarks, log, increments }) => {
                    catalog.remarks.extend((remarks != Remarks::default()).then(|| (id.clone(), remarks)));
                    catalog.anchors.extend(log.map(|anchor| (id.clone(), anchor)));
                    catalog.increments.extend((!increments.is_empty()).then(|| (id.clone(), increments)));
                    Entry::Committed(Box::new(base))
                }
                Err(error) => {
                    catalog.archived.extend(error.is_archived().then(|| id.clone()));
                    Entry::Unusable(error.to_string())
                }
            };
            catalog.backups.insert(id, entry);
        }
        Ok(())
    }

    /// Each record or what is wrong with it, but for those that were removed since they were listed.
    async fn get_records<T: DeserializeOwned>(
        &self,
        folder: &str,
        names: Vec<String>,
    ) -> Result<Vec<(String, Result<T, Error>)>, Error> {
        let get = |name: String| async move {
            match self.get_record(&self.key(folder, &name)).await {
                Err(Error::Target(TargetError::Missing { .. })) => Ok(None),
                Err(error @ Error::Target(_)) if !error.is_archived() => Err(error),
                record => Ok(Some((name, record))),
            }
        };
        let records: Vec<_> = stream::iter(names).map(get).buffered(RECORDS_IN_FLIGHT).try_collect().await?;
        Ok(records.into_iter().flatten().collect())
    }

    fn check_record(
        &self,
        id: &BackupId,
        record: Result<BaseRecord, Error>,
        objects: &Listing,
    ) -> Result<BaseRecord, Error> {
        let record = record?;
        if record.base.id != *id {
            let key = self.key(BASES, &format!("{id}{RECORD_SUFFIX}"));
            return Err(self.damaged(&key, format!("it is the record of backup {}", record.base.id)));
        }
        for stored in record.increments.iter().chain([&record.base.rdb]) {
            let expected = self.expect_file(stored);
            match objects.get(&stored.object) {
                None => return Err(TargetError::Missing { location: self.target.locate(&expected.key) }.into()),
                Some(&bytes) => self.check_size(bytes, &expected)?,
            }
            self.check_encodings(stored)?;
        }
        Ok(record)
    }

    pub(super) fn check_encodings(&self, stored: &Stored) -> Result<(), Error> {
        if !codec::is_known(&stored.encodings) {
            let object = self.target.locate(&self.key(BASES, &stored.object));
            return Err(Error::TooNew { object, feature: format!("the encodings {:?}", stored.encodings) });
        }
        Ok(())
    }
}

fn records(objects: Listing) -> Vec<String> {
    objects.into_keys().filter(|name| name.ends_with(RECORD_SUFFIX)).collect()
}

/// The backups that have any object in a listing of `bases/`.
pub(super) fn named(objects: &Listing) -> impl Iterator<Item = BackupId> {
    objects.keys().filter_map(|name| Some(BackupId::of_object(name)?.0))
}

/// The backups that have a record.
pub(super) fn recorded(objects: &Listing) -> impl Iterator<Item = BackupId> {
    objects
        .keys()
        .filter_map(|name| BackupId::of_object(name))
        .filter(|found| found.1 == RECORD_SUFFIX)
        .map(|found| found.0)
}

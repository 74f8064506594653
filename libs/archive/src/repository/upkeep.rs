//! Removes what retention lets go, and what interrupted uploads left.

use std::collections::BTreeSet;
use std::time::Duration;

use jiff::Timestamp;
use perdure_formats::aof::Lineage;

use super::Repository;
use super::listing::recorded;
use crate::layout::{BASES, HISTORIES, RECORD_SUFFIX};
use crate::target::{Spared, TargetError};
use crate::{BackupId, Error, Retention, Timeline, Wanted, plan, surplus};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pruned {
    pub backups: Vec<BackupId>,
    pub segments: usize,
    /// The backups, or else the segments and lineage records, that the target would not delete.
    pub spared: Spared,
}

impl Repository {
    /// Removes the [`surplus`] of the cache with this timeline and lineage.
    ///
    /// A backup goes before the log after it, and its record before its data, so a crash leaves nothing that looks
    /// restorable and is not. For the same reason all log stays while the target refuses to delete a backup.
    pub async fn prune(
        &self,
        timeline: &Timeline,
        lineage: Option<&Lineage>,
        retention: &Retention,
        now: Timestamp,
    ) -> Result<Pruned, Error> {
        let catalog = self.catalog().await?;
        let surplus = surplus(&catalog, timeline, lineage, retention, now);
        let mut pruned = Pruned::default();
        for base in catalog.committed().filter(|base| surplus.backups.contains(&base.id)) {
            let record = self.key(BASES, &format!("{}{RECORD_SUFFIX}", base.id));
            if pruned.spared.is_hopeless() {
                pruned.spared.count += 1;
            } else if pruned.spared.note(self.target.delete(&record).await)? {
                pruned.backups.push(base.id.clone());
                for stored in catalog.increments.get(&base.id).into_iter().flatten().chain([&base.rdb]) {
                    pruned.spared.note(self.target.delete(&self.key(BASES, &stored.object)).await)?;
                }
            }
        }
        if pruned.spared.count == 0 {
            pruned.spared = self.remove_segments(surplus.segments.iter()).await?;
            pruned.segments = surplus.segments.len() - pruned.spared.count;
        }
        if pruned.spared.count == 0 {
            let lineage_records: Vec<_> = surplus
                .lineage_records
                .iter()
                .map(|lineage_record| self.key(HISTORIES, &lineage_record.name()))
                .collect();
            pruned.spared = self.target.delete_all(&lineage_records).await?;
        }
        Ok(pruned)
    }

    /// Removes one backup, usable or not, unless the latest state is restored from it.
    pub async fn delete_backup(&self, name: &str) -> Result<(), Error> {
        let (catalog, location) = (self.catalog().await?, self.location());
        let Some(id) = catalog.backups.keys().find(|id| id.as_str() == name) else {
            return Err(Error::NoSuchBackup { location, name: name.to_owned() });
        };
        if plan(&catalog, Wanted::Latest).is_ok_and(|plan| plan.is_some_and(|plan| plan.base.id == *id)) {
            return Err(Error::Needed { location, name: name.to_owned() });
        }
        self.target.delete(&self.key(BASES, &format!("{id}{RECORD_SUFFIX}"))).await?;
        for object in self.list(BASES).await?.keys() {
            if BackupId::of_object(object).is_some_and(|(of, _)| of == *id) {
                self.target.delete(&self.key(BASES, object)).await?;
            }
        }
        Ok(())
    }

    /// Removes the uploads that were cut off more than `older_than` ago, and counts them. Data without a record goes
    /// only once a later backup has one, since until then it may be the only copy.
    pub async fn clean_up(&self, older_than: Duration) -> Result<u64, Error> {
        let mut spared = Spared::default();
        let removed = match self.target.clean_up(&self.cache.to_string(), older_than).await {
            Err(refusal @ TargetError::Refused { .. }) => spared.note(Err(refusal)).map(u64::from)?,
            removed => removed?,
        };
        let objects = self.list(BASES).await?;
        let recorded: BTreeSet<_> = recorded(&objects).collect();
        let limit = Timestamp::now().checked_sub(older_than).unwrap_or(Timestamp::MIN);
        let is_abandoned = |name: &&String| {
            BackupId::of_object(name).is_some_and(|(id, _)| {
                !recorded.contains(&id) && Some(&id) < recorded.last() && id.time().is_some_and(|time| time <= limit)
            })
        };
        let keys: Vec<_> = objects.keys().filter(is_abandoned).map(|name| self.key(BASES, name)).collect();
        Error::unless_all_gone(spared.and(self.target.delete_all(&keys).await?))?;
        Ok(removed + keys.len() as u64)
    }
}

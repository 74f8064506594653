//! Removes what retention lets go, and what interrupted uploads left.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use perdure_formats::aof::Lineage;

use super::Repository;
use super::listing::recorded;
use crate::layout::{BASES, RECORD_SUFFIX};
use crate::{BackupId, Error, Retention, Timeline, Wanted, plan, surplus};

const REMOVALS_IN_FLIGHT: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pruned {
    pub backups: Vec<BackupId>,
    pub segments: usize,
}

impl Repository {
    /// Removes the [`surplus`] of the cache with this timeline and lineage.
    ///
    /// A backup goes before the log after it, and its record before its data, so a crash leaves nothing that looks
    /// restorable and is not.
    pub async fn prune(
        &self,
        timeline: &Timeline,
        lineage: Option<&Lineage>,
        retention: &Retention,
        now: Timestamp,
    ) -> Result<Pruned, Error> {
        let catalog = self.catalog().await?;
        let surplus = surplus(&catalog, timeline, lineage, retention, now);
        for base in catalog.committed().filter(|base| surplus.backups.contains(&base.id)) {
            self.target.delete(&self.key(BASES, &format!("{}{RECORD_SUFFIX}", base.id))).await?;
            for stored in catalog.increments.get(&base.id).into_iter().flatten().chain([&base.rdb]) {
                self.target.delete(&self.key(BASES, &stored.object)).await?;
            }
        }
        for some in surplus.segments.chunks(100 * REMOVALS_IN_FLIGHT) {
            let removals: Vec<_> = some.iter().map(|segment| self.remove_segment(segment)).collect();
            stream::iter(removals).buffer_unordered(REMOVALS_IN_FLIGHT).try_collect::<()>().await?;
        }
        for claim in &surplus.claims {
            self.remove_claim(claim).await?;
        }
        Ok(Pruned { backups: surplus.backups, segments: surplus.segments.len() })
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
        let mut removed = self.target.clean_up(&self.cache.to_string(), older_than).await?;
        let objects = self.list(BASES).await?;
        let recorded: BTreeSet<_> = recorded(&objects).collect();
        let limit = Timestamp::now().checked_sub(older_than).unwrap_or(Timestamp::MIN);
        for name in objects.keys() {
            let Some((id, _)) = BackupId::of_object(name) else { continue };
            if !recorded.contains(&id) && Some(&id) < recorded.last() && id.time().is_some_and(|time| time <= limit) {
                self.target.delete(&self.key(BASES, name)).await?;
                removed += 1;
            }
        }
        Ok(removed)
    }
}

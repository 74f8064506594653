//! The segments that a merge has replaced and the target will not delete, as under a lock or without the right.
//!
//! Merging goes on as if they were gone, so it costs no more than usual.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};

use crate::target::Spared;
use crate::{Error, Repository, Segment};

const PROBE_PERIOD: SignedDuration = SignedDuration::from_mins(15);

#[derive(Default)]
pub(super) struct Leftovers {
    /// Those that listings still show.
    names: BTreeSet<String>,
    spared: Spared,
    /// The last one that was refused, and when it was last tried.
    sample: Option<(Segment, Timestamp)>,
}

impl Leftovers {
    pub(super) fn exist(&self) -> bool {
        self.spared.cause.is_some()
    }

    /// Takes them out of a listing, and forgets those that it lacks.
    pub(super) fn hide<'a>(&mut self, log: impl Iterator<Item = &'a mut Vec<Segment>>) {
        let mut known = std::mem::take(&mut self.names);
        for segments in log.filter(|_| self.spared.cause.is_some()) {
            segments.retain(|segment| known.take(&segment.name()).map(|name| self.names.insert(name)).is_none());
        }
    }

    /// Returns how many are gone.
    pub(super) async fn remove(
        &mut self,
        repository: &Repository,
        segments: &[&Segment],
        now: Timestamp,
    ) -> Result<usize, Error> {
        let spared = repository.remove_segments(segments.iter().copied()).await?;
        let removed = segments.len() - spared.count;
        if let Some(&last) = segments.last().filter(|_| spared.count > 0) {
            self.names.extend(segments.iter().map(|segment| segment.name()));
            (self.spared, self.sample) = (self.spared.clone().and(spared), Some((last.clone(), now)));
        }
        Ok(removed)
    }

    /// Counts them in without a try.
    pub(super) fn leave(&mut self, segments: &[&Segment]) {
        self.names.extend(segments.iter().map(|segment| segment.name()));
        self.spared.count += segments.len();
    }

    /// Now and then, tries one again. If it goes, all are forgotten, so that they are found and tried anew.
    pub(super) async fn are_released(&mut self, repository: &Repository, now: Timestamp) -> bool {
        let due = self.sample.as_mut().filter(|(_, tried)| now.duration_since(*tried).abs() >= PROBE_PERIOD);
        let Some((sample, tried)) = due else { return false };
        *tried = now;
        let is_gone = repository.remove_segment(sample).await.is_ok();
        if is_gone {
            *self = Self::default();
        }
        is_gone
    }

    pub(super) fn report(&self) -> Result<(), Error> {
        Error::unless_all_gone(self.spared.clone())
    }
}

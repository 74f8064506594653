//! The chores that a primary does beside shipping: merging its segments, and keeping its line the latest.
//!
//! A merge has no commit, as segments may overlap:
//!
//! 1. One pass adds a segment that holds all that several others do. A crash leaves it or not; nothing is lost.
//! 2. A later pass, which knows that it is whole, removes the others. A listing that ran across step 1 has thus
//!    seen them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::{SignedDuration, Timestamp};
use perdure_formats::aof::{HistoryId, LogOffset};

use super::Shipper;
use super::leftovers::Leftovers;
use crate::ancestry::Ancestries;
use crate::merging::{Chores, chores};
use crate::plan::{gives_way, newest_line};
use crate::repository::Form;
use crate::{Error, Flushes, Repository, Segment, codec};

/// How long a primary goes on merging after a successor has appeared before it takes that one for a copy. A deposed
/// primary stops well within this.
const TIMEOUT: SignedDuration = SignedDuration::from_secs(50);
/// Smaller segments shrink when they are compressed together. The frames of larger ones are copied.
const MAX_RECOMPRESSED_BYTES: u64 = 32 << 10;

/// How many objects a pass wrote and removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Merged {
    pub written: usize,
    pub removed: usize,
}

#[derive(Default)]
pub(super) struct Memory {
    /// The names of the archive's last records when this line was last found to be the newest.
    settled: Option<[Option<String>; 2]>,
    deposed_since: Option<Timestamp>,
    /// The histories since the last restore, and how far each is on this line.
    spans: Vec<(HistoryId, LogOffset)>,
    /// The digests of what the last pass wrote, and checked.
    verified: BTreeSet<String>,
    /// Earlier histories, and this one's segments before this offset, need no more merging and are not listed.
    final_until: Option<LogOffset>,
    /// The last pass saw nothing that a later one could merge.
    is_final: bool,
    leftovers: Leftovers,
}

/// What one pass has done.
#[derive(Default)]
struct Pass {
    merged: Merged,
    /// The digests of what it wrote, and checked.
    verified: BTreeSet<String>,
    /// One bad segment must not keep all later ones small, so it is reported last.
    failure: Option<Error>,
}

impl Shipper {
    /// One pass, meant for about once a minute. With nothing to do it costs three listings: of the lineage records, of the
    /// backups, and of the log that is not in its final form yet.
    pub async fn merge(&self, repository: &Repository, now: Timestamp) -> Result<Merged, Error> {
        if !self.0.recorded.load(SeqCst) {
            return Ok(Merged::default());
        }
        let mut memory = self.0.merging.lock().await;
        self.keep_lineage_record(repository, &mut memory, now).await?;
        if memory.leftovers.are_released(repository, now).await {
            memory.final_until = None;
        }
        // The markers of an idle cache pile up where nothing can be deleted, and there is nothing else to list.
        let is_idle = !self.0.has_shipped.swap(false, SeqCst);
        let merged = match is_idle && memory.is_final && memory.leftovers.exist() {
            true => Ok(Merged::default()),
            false => self.pass(repository, &mut memory, now).await,
        };
        self.0.recent.begin_round();
        merged.and_then(|merged| memory.leftovers.report().map(|()| merged))
    }

    async fn pass(&self, repository: &Repository, memory: &mut Memory, now: Timestamp) -> Result<Merged, Error> {
        memory.is_final = false;
        let tip = self.0.lineage.current().history;
        let mut log = match memory.final_until {
            Some(offset) => BTreeMap::from([(tip, repository.list_log_from(tip, offset).await?)]),
            None => repository.list_log().await?,
        };
        memory.leftovers.hide(log.values_mut());
        let (mut pass, mut final_until) = (Pass::default(), Some(memory.final_until.unwrap_or_default()));
        let mut is_final = true;
        for (history, end) in memory.spans.clone() {
            let mut segments = log.remove(&history).unwrap_or_default();
            segments.retain(|segment| segment.end <= end);
            let chores = chores(&segments, now);
            let last = segments.iter().rfind(|segment| !segment.is_idle()).map(|segment| segment.start);
            final_until = match history == tip {
                true => final_until.map(|known| chores.unsettled.or(last).unwrap_or(known)),
                false => final_until.filter(|_| chores.unsettled.is_none()),
            };
            is_final &= chores.unsettled.is_none();
            self.carry_out(repository, chores, memory, &mut pass, now).await?;
        }
        (memory.verified, memory.final_until, memory.is_final) = (pass.verified, final_until, is_final);
        pass.failure.map_or(Ok(pass.merged), Err)
    }

    async fn carry_out(
        &self,
        repository: &Repository,
        chores: Chores<'_>,
        Memory { verified, leftovers, .. }: &mut Memory,
        pass: &mut Pass,
        now: Timestamp,
    ) -> Result<(), Error> {
        let (known, unknown): (Vec<_>, Vec<_>) =
            chores.covers.into_iter().partition(|(cover, _)| verified.contains(&cover.sha256));
        let surplus: Vec<_> = known.into_iter().flat_map(|(_, covered)| covered).chain(chores.stale).collect();
        pass.merged.removed += leftovers.remove(repository, &surplus, now).await?;
        let mut damaged = Vec::new();
        for (cover, covered) in unknown {
            // It would be downloaded for nothing.
            if leftovers.exist() {
                leftovers.leave(&covered);
                continue;
            }
            let surplus = match repository.check_segment(cover).await {
                Ok(()) => covered,
                Err(Error::Damaged { .. }) if tile(&covered, cover) => {
                    damaged.push(cover);
                    vec![cover]
                }
                Err(error) if is_of_one_object(&error) => {
                    pass.failure = Some(error);
                    continue;
                }
                Err(error) => return Err(error),
            };
            pass.merged.removed += leftovers.remove(repository, &surplus, now).await?;
        }
        for group in chores.groups {
            if group.iter().any(|member| damaged.contains(member)) {
                continue;
            }
            match self.join(repository, &group).await {
                Ok(segment) => {
                    pass.verified.insert(segment.sha256);
                    pass.merged.written += 1;
                }
                Err(error) if is_of_one_object(&error) => pass.failure = Some(error),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    async fn join(&self, repository: &Repository, group: &[&Segment]) -> Result<Segment, Error> {
        let segment = Segment {
            end: group[group.len() - 1].end,
            through: group.iter().map(|member| member.through).max().unwrap_or(group[0].through),
            flushes: group.iter().fold(Flushes::default(), |flushes, member| flushes.then(member.flushes)),
            ..group[0].clone()
        };
        let is_small = |member: &Segment| member.bytes < MAX_RECOMPRESSED_BYTES;
        let frames = group.chunk_by(|one, next| is_small(one) == is_small(next)).map(|run| match is_small(run[0]) {
            true => codec::compress(self.read_all(repository, run, Form::Plain), None),
            false => self.read_all(repository, run, Form::Compressed),
        });
        let compressed = stream::iter(frames.collect::<Vec<_>>()).flatten().boxed();
        repository.add_segment(segment, compressed, &self.0.scratch, None).await
    }

    /// The segments, end to end.
    fn read_all(
        &self,
        repository: &Repository,
        segments: &[&Segment],
        form: Form,
    ) -> BoxStream<'static, io::Result<Bytes>> {
        let segments: Vec<_> =
            segments.iter().map(|&segment| (self.clone(), repository.clone(), segment.clone())).collect();
        let readings = stream::iter(segments).then(move |(shipper, repository, segment)| async move {
            let reading = match repository.read_copy(&segment, form, &shipper.0.recent) {
                Some(reading) => reading,
                None => repository.read_segment(&segment, form).await?,
            };
            Ok::<_, Error>(stream::try_unfold(reading, |mut reading| async {
                Ok::<_, Error>(reading.next().await?.map(|chunk| (chunk, reading)))
            }))
        });
        readings.try_flatten().map_err(io::Error::other).boxed()
    }

    /// Writes its lineage record again if another cache has been heard of since, so that of two caches the one that
    /// lives on is the latest.
    /// One that no client has written to writes one only once.
    async fn keep_lineage_record(
        &self,
        repository: &Repository,
        memory: &mut Memory,
        now: Timestamp,
    ) -> Result<(), Error> {
        let last_records = Some(repository.last_records().await?);
        if memory.settled == last_records {
            return Ok(());
        }
        let catalog = repository.catalog().await?;
        let history = self.0.lineage.current().history;
        let mut lines = Ancestries::new(&catalog);
        lines.learn(&self.0.lineage);
        let line = lines.line(history);
        let before_restore = line.marks().len() - lines.since_restore(&line).len();
        memory.spans = line.spans().skip(before_restore).map(|(mark, end)| (mark.history, end)).collect();

        let is_newest = newest_line(&lines).is_some_and(|newest| newest.tip().history == history);
        let is_recorded = catalog.lineage_records.iter().any(|lineage_record| lineage_record.history() == history);
        if (is_newest || gives_way(&lines, &line, &self.0.timeline.id))
            && is_recorded
            && catalog.unreadable_lineage_record.is_none()
        {
            (memory.settled, memory.deposed_since) = (last_records, None);
            return Ok(());
        }
        if self.is_deposed(&catalog) && now.duration_since(*memory.deposed_since.get_or_insert(now)).abs() < TIMEOUT {
            return Ok(());
        }
        memory.deposed_since = None;
        repository.add_lineage_record(&self.next_lineage_record(&catalog, now)).await?;
        for replaced in catalog.lineage_records.iter().filter(|lineage_record| lineage_record.history() == history) {
            repository.remove_lineage_record(replaced).await?;
        }
        Ok(())
    }
}

fn is_of_one_object(error: &Error) -> bool {
    matches!(error, Error::Damaged { .. } | Error::NoKey { .. }) || error.is_archived()
}

/// Whether these segments, in order, hold all of another.
fn tile(segments: &[&Segment], whole: &Segment) -> bool {
    let reach =
        |reach: LogOffset, segment: &&Segment| if segment.start <= reach { reach.max(segment.end) } else { reach };
    segments.iter().fold(whole.start, reach) >= whole.end
}

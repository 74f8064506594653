//! Carries out a plan, out of any server's sight.

use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use jiff::Timestamp;
use perdure_formats::aof::LogOffset;
use perdure_formats::manifest::BaseFormat;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::{Form, Repository};
use crate::ancestry::SegmentRun;
use crate::destination::{Origin, Output};
use crate::plan::Replay;
use crate::splice::{Fault, Splicer};
use crate::target::TargetError;
use crate::{Branch, Cut, Destination, Error, Plan, Position, Segment, Staged, Stored, expired};

/// Counts the stored bytes of several objects.
struct Progress<F> {
    report: F,
    finished: u64,
}

impl Repository {
    /// Downloads, unpacks and verifies what the plan names. `progress` is told how many of the stored bytes have
    /// arrived.
    pub async fn fetch(
        &self,
        plan: &Plan,
        destination: Destination,
        progress: impl FnMut(u64),
    ) -> Result<Staged, Error> {
        let total = plan.bytes();
        let mut progress = progress;
        let mut progress = Progress { report: |bytes: u64| progress(bytes.min(total)), finished: 0 };
        let base = &plan.base;
        let (counting, count) = (!plan.has_log()).then(|| expired::count_on_the_fly(Timestamp::now())).unzip();
        self.fetch_file(&base.rdb, destination.create_base()?, counting, &mut progress).await?;
        let expired_keys = match count {
            Some(count) => count.await.ok().flatten(),
            None => None,
        };

        let mut increments = 0;
        for stored in &plan.increments {
            increments += 1;
            self.fetch_file(stored, destination.create_increment(increments)?, None, &mut progress).await?;
        }
        let mut position = base.cut.position.clone();
        if let Some((replay, start)) = plan.replay.as_ref().zip(position.as_ref()) {
            increments += 1;
            position =
                Some(self.fetch_log(replay, start, destination.create_increment(increments)?, &mut progress).await?);
        }

        let cut = Cut { time: plan.as_of, position };
        let branch = Branch {
            cache: base.cache.clone(),
            timeline: base.timeline.clone(),
            cut,
            backup: Some(base.id.clone()),
            chosen: plan.chosen,
        };
        let format = if base.is_commands() { BaseFormat::Commands } else { BaseFormat::Rdb };
        let log = plan.has_log().then_some((format, increments));
        off_thread(move || destination.stage(log, Origin { branch, expired_keys })).await
    }

    async fn fetch_file(
        &self,
        stored: &Stored,
        mut output: Output,
        copy_to: Option<mpsc::Sender<Bytes>>,
        progress: &mut Progress<impl FnMut(u64)>,
    ) -> Result<(), Error> {
        self.check_encodings(stored)?;
        let (expected, path) = (self.expect_file(stored), output.path().to_owned());
        let wrong_size = |what: String| self.damaged(&expected.key, format!("it unpacks to {what} in its record"));
        let mut reading = self.read(expected.clone(), Form::Plain).await?;
        while let Some(chunk) = reading.next().await? {
            (progress.report)(progress.finished + reading.received());
            if output.len() + chunk.len() as u64 > stored.plain_bytes {
                return Err(wrong_size(format!("more than the {} bytes", stored.plain_bytes)));
            }
            if let Some(copy_to) = &copy_to {
                // The receiver may have given up.
                let _ = copy_to.send(chunk.clone()).await;
            }
            output =
                off_thread(move || output.write(&chunk).map(|()| output)).await.map_err(Error::file("write", &path))?;
        }
        if output.len() < stored.plain_bytes {
            return Err(wrong_size(format!("{} bytes, not the {}", output.len(), stored.plain_bytes)));
        }
        progress.finished += stored.bytes;
        (progress.report)(progress.finished);
        off_thread(move || output.finish()).await.map_err(Error::file("write", &path))
    }

    /// Returns where the log ends.
    async fn fetch_log(
        &self,
        replay: &Replay,
        start: &Position,
        output: Output,
        progress: &mut Progress<impl FnMut(u64)>,
    ) -> Result<Position, Error> {
        let path = output.path().to_owned();
        let unwritable = |cause: io::Error| Error::file("write", &path)(cause);
        let history = start.history.parse().map_err(|error| Error::Damaged {
            object: self.location(),
            reason: format!("a backup's record has the history {:?}, but {error}", start.history),
        })?;
        let mut splicer = Splicer::new(output, replay, history).map_err(unwritable)?;
        let mut queue = VecDeque::from(replay.segments.clone());
        while let Some((segment, end)) = queue.pop_front().filter(|_| !splicer.is_done()) {
            let mut reading = match self.read_segment(&segment, Form::Plain).await {
                Err(error @ Error::Target(TargetError::Missing { .. })) => {
                    queue = self.replace_missing(replay, &segment, splicer.offset()).await?.ok_or(error)?;
                    continue;
                }
                reading => reading?,
            };
            let explain = |fault| match fault {
                Fault::Input(reason) => self.damaged(&self.segment_key(&segment), reason),
                Fault::Output(cause) => unwritable(cause),
            };
            splicer.begin_segment(end);
            while let Some(chunk) = reading.next().await? {
                (progress.report)(progress.finished + reading.received());
                splicer = off_thread(move || splicer.feed(&chunk).map(|()| splicer)).await.map_err(explain)?;
            }
            splicer.end_segment().map_err(explain)?;
            progress.finished += segment.bytes;
        }
        let (history, offset) = off_thread(move || splicer.finish()).await.map_err(unwritable)?;
        Ok(Position { history: history.to_string(), offset: offset.0 })
    }

    /// The segments that lead from `offset` to the plan's end now. A live cache may have merged those in the plan.
    async fn replace_missing(
        &self,
        replay: &Replay,
        missing: &Segment,
        offset: LogOffset,
    ) -> Result<Option<VecDeque<(Segment, LogOffset)>>, Error> {
        let log = self.list_log().await?;
        let run = SegmentRun::from(offset, &replay.line.pieces(&log));
        let is_whole = run.end >= replay.to && run.pieces.iter().all(|piece| piece.segment != missing);
        Ok(is_whole.then(|| run.pieces.iter().map(|piece| (piece.segment.clone(), piece.end)).collect()))
    }
}

async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(outcome) => outcome,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and this task with it.
        Err(Err(_)) => std::future::pending().await,
    }
}

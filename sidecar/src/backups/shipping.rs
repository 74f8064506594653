//! Ships the server's log to one target, and on a replica keeps what it would have to ship after a failover.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use perdure_api::contract::backups::Shipping;
use perdure_archive::{Error as ArchiveError, PRIVATE_DIR, Repository, Shipper, is_set_back};
use perdure_control::client::ClientError;
use perdure_formats::aof::{HistoryId, LogOffset};
use perdure_runtime::Backoff;
use tokio::sync::watch;
use tokio::time::sleep_until;
use tracing::{info, warn};

use super::clock::Watch;
use super::context::{Change, Link, TargetContext};
use super::log_reader::{Bookmark, Ended};
use super::pin::{Log, Pin};
use super::{log_reader, pin};
use crate::Error;
use crate::server::ServerClient;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// Credentials and keys are read anew this often, and after each edit and each error.
const REOPEN_PERIOD: Duration = Duration::from_secs(300);
/// How often a replica asks the archive how far the primary has shipped.
const STANDBY_PERIOD: Duration = Duration::from_secs(300);
const LONGEST_IDLE_GAP: Duration = Duration::from_secs(30);
/// A backup that the log cannot go on from is not repeated faster than this allows.
const FIRST_BASE_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_BASE_PAUSE: Duration = Duration::from_secs(3600);
const LAST_TRIES: usize = 3;
/// How many leaps of the clock wait for a target that is down. One that is not noted only widens a doubt.
const MAX_LEAPS: usize = 16;

/// Returns once `finish` has turned true and the last of the log is shipped.
pub async fn run(context: Arc<TargetContext>, finish: watch::Receiver<bool>) {
    let pin = Arc::new(Pin::new(&context));
    let task = Task {
        context: context.clone(),
        pin: pin.clone(),
        client: ServerClient::new(context.source.access.clone()),
        opened: None,
        session: None,
        unshippable: None,
        standby_due: Instant::now(),
        base_backoff: Backoff::new(FIRST_BASE_PAUSE, LONGEST_BASE_PAUSE),
        awaiting: None,
        clock: Watch::start(),
        leaps: Vec::new(),
    };
    tokio::select! {
        () = task.run(finish) => {}
        never = pin::keep(&context, pin) => match never {},
    }
}

struct Task {
    context: Arc<TargetContext>,
    pin: Arc<Pin>,
    client: ServerClient,
    opened: Option<(Repository, Instant)>,
    session: Option<Session>,
    /// The files of this history could not be read on from just before this offset.
    unshippable: Option<(HistoryId, LogOffset)>,
    standby_due: Instant,
    base_backoff: Backoff,
    /// Set while the log has no backup to go on from: the archive is not asked again before then.
    awaiting: Option<Instant>,
    clock: Watch,
    /// The times that the clock jumped over, of which the archive has yet to hear.
    leaps: Vec<(Timestamp, Timestamp)>,
}

/// The shipping of one history, from where the archive ended.
struct Session {
    shipper: Shipper,
    /// The archive holds all that comes before it.
    offset: LogOffset,
    bookmark: Bookmark,
    /// The last time that the archive can restore.
    through: Option<Timestamp>,
    /// When the last commands went up, and when anything did.
    shipped: Instant,
    marked: Option<Instant>,
}

impl Task {
    async fn run(mut self, mut finish: watch::Receiver<bool>) {
        let (mut changes, mut backed_up) = (self.context.watch_changes(), self.context.backed_up.subscribe());
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        while !*finish.borrow_and_update() {
            let began = Instant::now();
            let next = match self.interval() {
                Some(interval) => match self.step(interval, false).await {
                    Ok(()) => {
                        backoff.reset();
                        Some(began + interval)
                    }
                    Err(error) => {
                        self.record_failure(&error);
                        Some(Instant::now() + backoff.pause())
                    }
                },
                None => {
                    self.end_session();
                    self.opened = None;
                    self.context.state.send_modify(|state| state.shipping = None);
                    None
                }
            };
            tokio::select! {
                () = sleep_until(next.unwrap_or(began).into()), if next.is_some() => {}
                Ok(()) = finish.changed() => {}
                Ok(()) = backed_up.changed() => {}
                change = changes.next() => {
                    backoff.reset();
                    if change == Change::Edit {
                        self.opened = None;
                    }
                }
            }
        }
        self.finish().await;
    }

    async fn finish(&mut self) {
        let Some(interval) = self.interval() else { return };
        let (mut tries, mut is_marked) = (0, false);
        while tries < LAST_TRIES {
            let mut state = self.context.state.subscribe();
            let completed = state.borrow().backups_completed;
            if let Err(error) = self.step(interval, true).await {
                self.record_failure(&error);
                tries += 1;
                continue;
            }
            if self.session.is_some() {
                if std::mem::replace(&mut is_marked, true) {
                    return;
                }
                // One more step leaves a marker, without which the loss of the last segment would go unnoticed.
                continue;
            }
            // The backup that the log is to go on from may be on its way.
            let done = state.wait_for(|state| state.running.is_none()).await.map(|state| state.backups_completed);
            if done.is_ok_and(|done| done == completed) {
                return;
            }
        }
        warn!("target {}: the last writes are not in the archive; the next start ships them", self.context.name());
    }

    fn interval(&self) -> Option<Duration> {
        self.context.target()?.continuous
    }

    /// Ships all that there is. `last` says that the server has stopped for good, if it does not answer.
    async fn step(&mut self, interval: Duration, last: bool) -> Result<(), Error> {
        let primary = self.context.source.duty.borrow().primary;
        self.context
            .state
            .send_modify(|state| state.shipping = primary.then(|| state.shipping.take().unwrap_or_default()));
        self.follow_clock();
        let asked = Timestamp::now();
        let Some(mut log) = self.look(asked, last).await? else { return Ok(()) };
        let history = log.lineage.current().history;
        if self.context.link.borrow().as_ref().is_none_or(|link| link.shipper.lineage().current().history != history) {
            self.end_session();
        }
        if !primary {
            // A primary that was deposed ships the rest of its own history, but cannot vouch for the time since.
            log.through = None;
            if self.session.is_none() {
                return if last { Ok(()) } else { self.stand_by(&log).await };
            }
        }
        if self.session.is_none() && (last || !self.awaits_base()) {
            self.resume(&log).await?;
        }
        let shipped = self.ship(&log, asked, if last { Duration::ZERO } else { interval }).await;
        if let Err(Error::Archive(ArchiveError::Unshippable { offset, .. })) = &shipped {
            let reached = self.session.as_ref().map_or(*offset, |session| session.offset.max(*offset));
            self.unshippable = Some((history, reached + 1));
        }
        shipped
    }

    fn follow_clock(&mut self) {
        let Some(jump) = self.clock.look() else { return };
        warn!("target {}: the clock has jumped by {:#}", self.context.name(), jump.by);
        self.leaps.extend(jump.skipped.filter(|_| self.leaps.len() < MAX_LEAPS));
        // Its age is the lag, which no jump changes.
        self.report(|state| state.archived_until = state.archived_until.and_then(|it| it.checked_add(jump.by).ok()));
        if let Some(session) = &mut self.session {
            // The last idle marker has the old time, so the next is due at once.
            session.marked = None;
        }
    }

    /// The log as the server describes it or, while the server is down, as it left it.
    async fn look(&mut self, asked: Timestamp, last: bool) -> Result<Option<Log>, Error> {
        match self.pin.renew(&mut self.client).await {
            Err(ClientError::Down(cause)) => {
                // Nothing more can be written until the next start, unless a peer has taken over.
                let is_over = last && cause.kind() != ErrorKind::TimedOut && !self.context.has_peers();
                Ok(self.pin.remains().map(|log| Log { through: is_over.then_some(asked), ..log }))
            }
            Err(ClientError::Refused { .. }) if !self.context.source.is_fit() => Ok(None),
            log => Ok(Some(log?)),
        }
    }

    async fn stand_by(&mut self, log: &Log) -> Result<(), Error> {
        if Instant::now() >= self.standby_due && self.context.source.is_fit() {
            let resume = self.repository().await?.resume(&log.lineage, log.start).await?;
            // Without a place to go on from, the next backup will be one, and it may be under way.
            self.pin.move_to(resume.offset.or(log.end).unwrap_or_default());
            self.standby_due = Instant::now() + STANDBY_PERIOD;
        }
        Ok(())
    }

    fn awaits_base(&self) -> bool {
        self.awaiting.is_some_and(|until| self.context.base_wanted.borrow().is_some() || Instant::now() < until)
    }

    /// Begins a session where the archive ends, or asks for a backup to begin one from.
    async fn resume(&mut self, log: &Log) -> Result<(), Error> {
        let history = log.lineage.current().history;
        let floor =
            self.unshippable.filter(|(of, _)| *of == history).map_or(log.start, |(_, from)| from.max(log.start));
        let repository = self.repository().await?;
        // The answer depends on whether this log began with a restore.
        repository.announce(&self.context.source.timeline).await?;
        let resume = repository.resume(&log.lineage, floor).await?;
        // The target may have lost what it was known to hold.
        self.report(|state| state.archived_until = state.archived_until.min(resume.through));
        if resume.wants_base || resume.offset.is_none() {
            self.context.base_wanted.send_replace(Some(Instant::now()));
        }
        let Some(offset) = resume.offset else {
            info!("target {}: the log needs a new backup to go on from", self.context.name());
            self.pin.move_to(log.end.unwrap_or_default());
            // The first backup is used as soon as it is there.
            self.awaiting = Some(Instant::now() + self.base_backoff.pause().saturating_sub(FIRST_BASE_PAUSE));
            return Ok(());
        };
        info!("target {}: shipping the log from offset {offset}", self.context.name());
        let source = &self.context.source;
        let shipper =
            Shipper::new(source.timeline.clone(), log.lineage.clone(), source.site.data_dir.join(PRIVATE_DIR));
        self.awaiting = None;
        self.pin.move_to(offset);
        self.context.link.send_replace(Some(Link { shipper: shipper.clone(), offset }));
        let (bookmark, through) = (Bookmark::default(), resume.through);
        self.session = Some(Session { shipper, offset, bookmark, through, shipped: Instant::now(), marked: None });
        Ok(())
    }

    /// `asked` is a time before the log was looked at.
    async fn ship(&mut self, log: &Log, asked: Timestamp, interval: Duration) -> Result<(), Error> {
        while self.session.is_some() {
            let repository = self.repository().await?;
            let Some(session) = &mut self.session else { break };
            while let Some(&(from, to)) = self.leaps.last() {
                session.shipper.record_leap(&repository, from, to).await?;
                self.leaps.pop();
            }
            let reading =
                log_reader::read(log, session.shipper.batches(session.offset), session.bookmark.clone()).await?;
            let batches = &reading.batches;
            // A backup may be ahead of what a quorum has.
            let is_level = reading.ended == Ended::AtEnd && log.end.is_none_or(|end| batches.end() <= end);
            let through = log.through.filter(|_| is_level);
            let gap = idle_gap(session.shipped.elapsed(), interval);
            let marker_is_due = through.is_some() && session.marked.is_none_or(|marked| marked.elapsed() >= gap);
            if !batches.is_empty() || marker_is_due {
                let began = Instant::now();
                session.shipper.ship(&repository, batches, through).await?;
                if !batches.is_empty() {
                    session.shipped = began;
                }
                if session.marked.replace(began).is_none() {
                    self.context.resurvey.notify_one();
                }
                // A busy server cannot name a time, but each segment covers that of its last batch.
                let sealed = reading.bookmark.sealed().filter(|_| !batches.is_empty());
                if let Some(reached) = [session.through, sealed, through].into_iter().flatten().reduce(later) {
                    extend_window(&self.context, session.through.replace(reached), reached);
                }
                self.base_backoff.reset();
            }
            let bytes = batches.end().0 - session.offset.0;
            (session.offset, session.bookmark) = (batches.end(), reading.bookmark);
            self.pin.move_to(session.offset);
            self.context.link.send_modify(|link| link.iter_mut().for_each(|link| link.offset = session.offset));
            // No write was acknowledged that the log lacks, so this keeps up with the clock between markers too.
            let safe =
                if is_level { Some(asked) } else { session.through.filter(|through| *through <= Timestamp::now()) };
            let pending = self.pin.pending_bytes();
            self.report(|state| {
                (state.shipped_bytes, state.pending_bytes) = (state.shipped_bytes + bytes, pending);
                (state.archived_until, state.error) =
                    (state.archived_until.into_iter().chain(safe).reduce(later), None);
            });
            if reading.ended != Ended::Full {
                break;
            }
        }
        Ok(())
    }

    async fn repository(&mut self) -> Result<Repository, Error> {
        if let Some((repository, _)) = self.opened.as_ref().filter(|(_, opened)| opened.elapsed() < REOPEN_PERIOD) {
            return Ok(repository.clone());
        }
        Ok(self.opened.insert((self.context.open().await?, Instant::now())).0.clone())
    }

    fn end_session(&mut self) {
        self.session = None;
        self.context.link.send_replace(None);
    }

    fn record_failure(&mut self, error: &Error) {
        self.opened = None;
        // The target may come back empty, or another may stand in its place, so it is asked where it ends.
        if self.context.source.duty.borrow().primary {
            self.end_session();
        }
        warn!("target {}: cannot ship the log: {error}", self.context.name());
        self.report(|state| state.error = Some(error.to_string()));
    }

    fn report(&self, change: impl FnOnce(&mut Shipping)) {
        self.context.state.send_modify(|state| state.shipping.as_mut().map_or((), change));
    }
}

/// Of two readings of the clock, in the order in which they were made.
fn later(first: Timestamp, second: Timestamp) -> Timestamp {
    if is_set_back(first, second) { second } else { first.max(second) }
}

/// Moves the end of the window that reached `from` on to `to`. If none is known to, the archive is read for it.
fn extend_window(context: &TargetContext, from: Option<Timestamp>, to: Timestamp) {
    let extended = context.state.send_if_modified(|state| {
        let window = state.windows.last_mut().filter(|window| from.is_some_and(|from| from <= window.to && from <= to));
        window.map(|window| window.to = window.to.max(to)).is_some()
    });
    if !extended {
        context.resurvey.notify_one();
    }
}

/// How long the archive may go without hearing that the cache is still idle. An interval of zero asks for word now.
fn idle_gap(idle_for: Duration, interval: Duration) -> Duration {
    if interval.is_zero() { interval } else { (idle_for / 3).min(LONGEST_IDLE_GAP).max(interval / 2) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_day_costs_two_markers_a_minute_and_a_short_pause_is_marked_at_once() {
        let (second, mut markers) = (Duration::from_secs(1), vec![0]);
        for now in 1..86_400 {
            if second * (now - markers[markers.len() - 1]) >= idle_gap(second * now, second) {
                markers.push(now);
            }
        }
        assert_eq!(markers[..8], [0, 1, 2, 3, 5, 8, 12, 18]);
        assert!(markers.len() < 2900, "{}", markers.len());
    }
}

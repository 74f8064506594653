//! The phases of a shard: loading, serving, and winding down for a shutdown, a reload or a full sync.

use std::sync::Arc;
use std::time::Duration;

use perdure_persistence::clock::Now;
use perdure_persistence::recovery::{self, Loaded, MemoryBound, Progress, RecoveryError, Source};
use perdure_persistence::{Done, Installed, LogState, Purpose, Ticket};
use perdure_store::keyspace::Change;

use super::durability::Unsynced;
use super::{Event, Shard};

/// A load shorter than this is waited out, so that a client that connects at once does not meet LOADING.
const GRACE: Duration = Duration::from_millis(250);
const SHUTDOWN_FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

#[derive(Clone, Copy, Default)]
pub struct Shutdown {
    /// None: if there are save points.
    pub save: Option<bool>,
    /// Stop even if data is lost by it.
    pub force: bool,
    /// Do not wait for replicas to catch up.
    pub now: bool,
}

#[derive(Clone, Copy)]
pub enum Reload {
    Rdb { save: bool },
    Log,
}

/// What a command meets.
pub enum Availability {
    Serving,
    Draining,
    /// It will probably serve in a moment.
    BriefLoad,
    Loading,
    Stopped,
}

pub(super) enum Phase {
    Loading {
        progress: Arc<Progress>,
        reload: Option<Reload>,
    },
    /// The data is loaded, and the log that it needs is being written.
    Preparing(Arc<Progress>),
    Serving,
    /// Commands wait while persistence comes to rest.
    Draining(Drain),
    Stopped(Result<(), String>),
}

pub(super) struct Drain {
    goal: Goal,
    save: Option<Ticket>,
    /// The last save's result.
    is_saved: Option<bool>,
    replicas_deadline: Duration,
}

#[derive(Clone, Copy)]
enum Goal {
    Shutdown(Shutdown),
    Reload(Reload),
    FullSync,
}

impl Shard {
    /// Starts loading the data set.
    pub fn start(&mut self, now: Now) {
        self.begin_loading(Source::Startup, None, now);
    }

    #[inline]
    pub fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving)
    }

    /// Once it has, nothing more reaches the log: a script may have been cut short.
    pub fn has_stopped(&self) -> bool {
        matches!(self.phase, Phase::Stopped(_))
    }

    /// Some once it has stopped, with the reason if it could not go on.
    pub fn outcome(&self) -> Option<Result<(), String>> {
        if let Phase::Stopped(result) = &self.phase { Some(result.clone()) } else { None }
    }

    pub fn load_progress(&self) -> Option<&Progress> {
        match &self.phase {
            Phase::Loading { progress, .. } | Phase::Preparing(progress) => Some(progress),
            _ => None,
        }
    }

    #[inline]
    pub fn availability(&self, now: Now) -> Availability {
        match &self.phase {
            Phase::Serving => Availability::Serving,
            Phase::Draining(_) => Availability::Draining,
            Phase::Stopped(_) => Availability::Stopped,
            Phase::Preparing(_) if self.keyspace.key_count() == 0 => Availability::BriefLoad,
            Phase::Loading { progress, .. } | Phase::Preparing(progress) => {
                if now.since(progress.started().monotonic) < GRACE {
                    Availability::BriefLoad
                } else {
                    Availability::Loading
                }
            }
        }
    }

    /// Stops at once, and writes nothing more.
    pub fn halt(&mut self, outcome: Result<(), String>) {
        self.phase = Phase::Stopped(outcome);
    }

    pub fn shut_down(&mut self, shutdown: Shutdown, now: Now) {
        match &self.phase {
            // The files are as they were, and saving a part of them would lose the rest.
            Phase::Loading { .. } => self.halt(Ok(())),
            Phase::Draining(Drain { goal: Goal::Shutdown(_), .. })
                if !shutdown.force && !shutdown.now && shutdown.save.is_none() => {}
            Phase::Stopped(_) => {}
            Phase::Preparing(_) | Phase::Serving | Phase::Draining(_) => {
                let lacks_log = matches!(self.persistence.log_state(), LogState::Wanted | LogState::Building);
                let needs_rewrite = lacks_log && !shutdown.force;
                let (persistence, mut context) = self.persist(now);
                persistence.cancel_if(|purpose| *purpose != Purpose::Rewrite || !needs_rewrite, &mut context);
                if needs_rewrite && persistence.current().is_none() {
                    persistence.request(Purpose::Rewrite);
                }
                let save = shutdown.save.unwrap_or(!self.config.persistence.save_points.is_empty());
                self.drain(Goal::Shutdown(shutdown), save.then_some(Purpose::Save), now);
            }
        }
    }

    /// Returns whether a shutdown was under way.
    pub fn abort_shutdown(&mut self) -> bool {
        let is_stopping = matches!(self.phase, Phase::Draining(Drain { goal: Goal::Shutdown(_), .. }));
        if is_stopping {
            self.serve_again(SHUTDOWN_FAILED);
        }
        is_stopping
    }

    pub fn reload(&mut self, reload: Reload, now: Now) {
        self.drain(Goal::Reload(reload), matches!(reload, Reload::Rdb { save: true }).then_some(Purpose::Save), now);
    }

    pub fn can_advance_phase(&self, now: Now) -> bool {
        let is_replica_behind = || self.replication.replicas().is_any_behind(self.end());
        match &self.phase {
            Phase::Preparing(_) => !self.persistence.awaits_log(),
            Phase::Draining(drain) if now.monotonic < drain.replicas_deadline && is_replica_behind() => false,
            Phase::Draining(_) => self.persistence.is_idle(&self.keyspace) && !self.persistence.has_done(),
            Phase::Loading { .. } | Phase::Serving | Phase::Stopped(_) => false,
        }
    }

    pub fn advance_phase(&mut self, now: Now) {
        if !self.can_advance_phase(now) {
            return;
        }
        let Phase::Draining(Drain { goal, is_saved, .. }) = self.phase else {
            log::info!("Ready to accept connections");
            self.phase = Phase::Serving;
            return self.events.push_back(Event::PhaseEnded(Ok(())));
        };
        let has_log_failed = self.persistence.log_failure().is_some();
        match (goal, is_saved) {
            (Goal::Shutdown(shutdown), _) => self.stop(shutdown, is_saved),
            (Goal::FullSync, Some(false)) => self.give_up_full_sync("it could not be set aside", now),
            (Goal::FullSync, _) if !has_log_failed && self.install_download(now) => {
                self.phase = Phase::Loading { progress: Arc::new(Progress::new(now)), reload: None };
            }
            (Goal::FullSync, _) => self.give_up_full_sync("the log cannot be written", now),
            (Goal::Reload(_), Some(false)) => self.serve_again("ERR Error trying to save the DB"),
            (Goal::Reload(Reload::Log), _) if has_log_failed => self.serve_again("ERR The log is behind the data set"),
            (Goal::Reload(reload @ Reload::Log), _) => self.begin_loading(Source::Log, Some(reload), now),
            (Goal::Reload(reload), _) => self.begin_loading(Source::Rdb, Some(reload), now),
        }
    }

    fn begin_loading(&mut self, source: Source, reload: Option<Reload>, now: Now) {
        let progress = Arc::new(Progress::new(now));
        progress.set_key_delay(self.config.persistence.key_load_delay);
        self.persistence.set_winding_down(true);
        self.persistence.load(recovery::Request {
            source,
            settings: self.config.persistence.clone(),
            databases: self.config.databases,
            limits: self.config.limits.clone(),
            room: MemoryBound::Any,
            find_command: self.find_command,
            progress: Arc::clone(&progress),
        });
        self.phase = Phase::Loading { progress, reload };
    }

    pub(super) fn finish_loading(&mut self, result: Result<Loaded, RecoveryError>, now: Now) {
        let Phase::Loading { progress, reload } = &self.phase else { return };
        let (progress, reload) = (Arc::clone(progress), *reload);
        self.persistence.set_winding_down(false);
        let loaded = match result {
            Ok(loaded) => loaded,
            Err(error) if reload.is_some() => {
                self.serve_again(&format!("ERR {error}"));
                return self.settle(now);
            }
            Err(error) => {
                let (is_corruption, cause) = (error.is_corruption(), error.to_string());
                self.halt(Err(cause.clone()));
                return self.events.push_back(Event::Refused { is_corruption, cause });
            }
        };
        self.phase = Phase::Preparing(progress);
        let (persistence, mut context) = self.persist(now);
        persistence.loaded(loaded, &mut context);
        if let Some(Reload::Rdb { save: false }) = reload {
            // The log no longer leads to this content.
            persistence.restart_log(&mut context);
            self.decide(now, |replication, _| replication.uproot());
        }
        let is_from_primary = self.decide(now, |replication, _| replication.finish_full_sync());
        if is_from_primary {
            // Offsets may have gone back.
            self.unsynced = Unsynced::default();
            if self.config.persistence.append_only && !self.config.persistence.save_points.is_empty() {
                self.persistence.request(Purpose::Save);
            }
        }
        self.settle(now);
        self.configure_keyspace();
        for change in (0..self.config.databases).map(|db| Change::Database { db }) {
            self.watches.record(&change, &self.keyspace);
            self.blocked.record(&change);
        }
        self.events.push_back(Event::Loaded { is_from_primary });
    }

    /// Lets persistence come to rest, after saving all data to this file if there is one.
    pub(super) fn drain_for_full_sync(&mut self, set_aside: Option<String>, now: Now) {
        let (persistence, mut context) = self.persist(now);
        persistence.cancel_if(|_| true, &mut context);
        self.drain(Goal::FullSync, set_aside.map(Purpose::SetAside), now);
    }

    /// Hands the primary's snapshot to the lane. Returns false if it is no longer wanted.
    fn install_download(&mut self, now: Now) -> bool {
        let Some((sync, download)) = self.replication.full_sync().zip(self.download.take()) else { return false };
        let (position, tail) = (sync.position().clone(), sync.tail_to_set_aside());
        let (persistence, context) = self.persist(now);
        persistence.install(download, position, tail, &context);
        true
    }

    pub(super) fn finish_installing(&mut self, installed: Installed, now: Now) {
        if !matches!(self.phase, Phase::Loading { .. }) {
            return;
        }
        if let Some(bytes) = installed.set_aside {
            self.replication.record_set_aside(bytes);
        }
        let (persistence, mut context) = self.persist(now);
        match persistence.installed(installed, &mut context) {
            Ok(()) => self.begin_loading(Source::Installed, None, now),
            Err(cause) => self.give_up_full_sync(&cause, now),
        }
    }

    fn give_up_full_sync(&mut self, cause: &str, now: Now) {
        self.decide(now, |replication, _| replication.abandon_full_sync(cause, now.monotonic));
        self.serve_again(SHUTDOWN_FAILED);
        self.settle(now);
    }

    fn drain(&mut self, goal: Goal, last: Option<Purpose>, now: Now) {
        self.persistence.set_winding_down(true);
        let save = last.map(|purpose| self.persistence.request_attended(purpose));
        let waits = matches!(goal, Goal::Shutdown(Shutdown { now: false, .. }));
        let timeout = Duration::from_secs(if waits { self.config.replication.shutdown_seconds } else { 0 });
        self.phase = Phase::Draining(Drain { goal, save, is_saved: None, replicas_deadline: now.monotonic + timeout });
    }

    fn serve_again(&mut self, error: &str) {
        self.persistence.set_winding_down(false);
        self.phase = Phase::Serving;
        self.events.push_back(Event::PhaseEnded(Err(error.to_owned())));
    }

    pub(super) fn record_last_snapshot(&mut self, done: &Done) {
        if let Phase::Draining(drain) = &mut self.phase
            && drain.save == Some(done.ticket)
        {
            drain.is_saved = Some(done.result.is_ok());
            if let (Goal::FullSync, Ok(written)) = (drain.goal, &done.result) {
                self.replication.record_set_aside(written.bytes);
            }
        }
    }

    /// Stops, unless that would lose what the settings or the caller want kept.
    fn stop(&mut self, shutdown: Shutdown, is_saved: Option<bool>) {
        let is_safe = match (self.persistence.log_state(), is_saved) {
            (_, Some(false)) if shutdown.save == Some(true) => false,
            (LogState::On, _) | (_, Some(true)) | (LogState::Off, None) => true,
            (LogState::Off, Some(false)) | (LogState::Wanted | LogState::Building, _) => false,
        };
        if is_safe || shutdown.force {
            self.halt(Ok(()));
        } else {
            log::error!("Not shutting down, since the data set could not be written. SHUTDOWN FORCE stops anyway");
            self.serve_again(SHUTDOWN_FAILED);
        }
    }
}

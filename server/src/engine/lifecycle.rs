//! The phases of the server: loading, serving, and winding down for a shutdown, a reload or a full sync.

use std::sync::Arc;
use std::time::Duration;

use perdure_store::command::Flags;
use perdure_store::error::{Error, Result};
use perdure_store::keyspace::Change;

use super::admission::Admission;
use super::{Client, Engine};
use crate::commands::Registered;
use crate::config::replace_file;
use perdure_persistence::recovery::{self, Loaded, Progress, RecoveryError, Room, Source};
use perdure_persistence::{Done, Installed, LogState, Purpose, Ticket};

/// A load shorter than this is waited out, so that a client that connects at once does not meet LOADING.
const GRACE: Duration = Duration::from_millis(250);
const SHUTDOWN_FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

pub enum Signal {
    Terminate,
    Interrupt,
}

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

pub enum Phase {
    Loading(Load),
    /// The data is loaded, and the log that it needs is being written.
    Preparing(Arc<Progress>),
    Serving,
    /// Commands wait while persistence comes to rest.
    Draining(Drain),
    Stopped(std::result::Result<(), String>),
}

pub struct Load {
    progress: Arc<Progress>,
    reload: Option<Reload>,
}

pub struct Drain {
    goal: Goal,
    save: Option<Ticket>,
    /// The last save's result.
    is_saved: Option<bool>,
    /// Replicas are waited for until then.
    patience: Duration,
}

#[derive(Clone, Copy)]
enum Goal {
    Shutdown(Shutdown),
    Reload(Reload),
    Resync,
}

impl Engine {
    /// Starts loading the data set.
    pub fn start(&mut self) {
        self.begin_loading(Source::Startup, None);
    }

    #[inline]
    pub fn is_serving(&self) -> bool {
        matches!(self.phase, Phase::Serving)
    }

    /// Some once the server has stopped, with the reason if it could not go on.
    pub fn outcome(&self) -> Option<std::result::Result<(), String>> {
        if let Phase::Stopped(result) = &self.phase { Some(result.clone()) } else { None }
    }

    pub(crate) fn load_progress(&self) -> Option<&Progress> {
        match &self.phase {
            Phase::Loading(Load { progress, .. }) | Phase::Preparing(progress) => Some(progress),
            _ => None,
        }
    }

    /// What becomes of a command while the server is not serving.
    pub(super) fn admit_in_phase(&self, row: &Registered, flags: Flags) -> Result<Admission> {
        if row.spec.name == "perdure|role" && !self.has_stopped() {
            return Ok(Admission::Now);
        }
        let Some(progress) = self.load_progress() else {
            let is_heard =
                matches!(self.phase, Phase::Draining(_)) && matches!(row.spec.name, "shutdown" | "info" | "auth");
            return Ok(if is_heard { Admission::Now } else { Admission::Later });
        };
        let is_trivial = matches!(self.phase, Phase::Preparing(_)) && self.keyspace.key_count() == 0;
        if self.now.since(progress.started().monotonic) < GRACE || is_trivial {
            Ok(Admission::Later)
        } else if flags.contains(Flags::LOADING) {
            Ok(Admission::Now)
        } else {
            Err(Error::fixed("LOADING Redis is loading the dataset in memory"))
        }
    }

    fn begin_loading(&mut self, source: Source, reload: Option<Reload>) {
        let progress = Arc::new(Progress::new(self.now));
        progress.set_key_delay(self.config.persistence.key_load_delay);
        self.persistence.set_winding_down(true);
        self.persistence.load(recovery::Request {
            source,
            settings: self.config.persistence.clone(),
            databases: self.config.databases,
            limits: self.config.limits.clone(),
            room: Room::Any,
            find_command: crate::commands::find_row,
            progress: Arc::clone(&progress),
        });
        self.phase = Phase::Loading(Load { progress, reload });
    }

    pub(super) fn finish_loading(&mut self, result: std::result::Result<Loaded, RecoveryError>) {
        let Phase::Loading(Load { progress, reload }) = std::mem::replace(&mut self.phase, Phase::Serving) else {
            return;
        };
        self.persistence.set_winding_down(false);
        let loaded = match (result, reload) {
            (Ok(loaded), _) => loaded,
            (Err(error), None) => return self.refuse_to_start(error.is_corruption(), error.to_string()),
            (Err(error), Some(_)) => {
                self.apply_settings_between_units();
                return self.end_phase_waits(Err(&format!("ERR {error}")));
            }
        };
        let (persistence, mut turn) = self.persist();
        persistence.loaded(loaded, &mut turn);
        if let Some(Reload::Rdb { save: false }) = reload {
            // The log no longer leads to this content.
            persistence.restart_log(&mut turn);
            self.uproot();
        }
        self.finish_resync();
        self.apply_settings_between_units();
        self.apply_settings();
        if let Err(error) = self.compile_libraries() {
            return self.refuse_to_start(false, error);
        }
        self.write_fatal_error(None);
        for change in (0..self.config.databases).map(|db| Change::Database { db }) {
            self.watches.note(&change, &self.keyspace);
            self.waiters.note(&change);
        }
        self.phase = Phase::Preparing(progress);
    }

    fn refuse_to_start(&mut self, is_corruption: bool, cause: String) {
        self.write_fatal_error(Some(format!("{}\n{cause}\n", if is_corruption { "corrupt" } else { "other" })));
        self.phase = Phase::Stopped(Err(cause));
    }

    /// Writes or removes the `fatal-error-file`.
    fn write_fatal_error(&self, text: Option<String>) {
        let (name, disk) = (&self.config.process.fatal_error_file, self.persistence.disk());
        if name.is_empty() {
            return;
        }
        let path = self.config.persistence.dir.join(name);
        match text.map(|text| replace_file(&path, text.as_bytes())) {
            Some(Ok(())) => {}
            Some(Err(error)) => log::warn!("Cannot write {}: {error}", path.display()),
            None => disk.discard(&path),
        }
    }

    /// Lets persistence come to rest, after a last snapshot if there is one to take.
    pub(super) fn drain_for_resync(&mut self, last: Option<Purpose>) {
        let (persistence, mut turn) = self.persist();
        persistence.cancel_if(|_| true, &mut turn);
        self.drain(Goal::Resync, last);
    }

    pub(super) fn finish_installing(&mut self, installed: Installed) {
        if !matches!(self.phase, Phase::Loading(_)) {
            return;
        }
        installed.set_aside.into_iter().for_each(|bytes| self.note_set_aside(bytes));
        let (persistence, mut turn) = self.persist();
        match persistence.installed(installed, &mut turn) {
            Ok(()) => self.begin_loading(Source::Installed, None),
            Err(cause) => self.give_up_resync(&cause),
        }
    }

    fn give_up_resync(&mut self, cause: &str) {
        self.abandon_resync(cause);
        self.serve_again(SHUTDOWN_FAILED);
        self.apply_settings_between_units();
    }

    fn advance_resync(&mut self, is_saved: Option<bool>) {
        if is_saved == Some(false) {
            self.give_up_resync("it could not be set aside");
        } else if self.persistence.log_failure().is_some() || !self.install_snapshot() {
            self.give_up_resync("the log cannot be written");
        } else {
            self.phase = Phase::Loading(Load { progress: Arc::new(Progress::new(self.now)), reload: None });
        }
    }

    /// Once it has, nothing more may reach the log: a script may have been cut short.
    pub(super) fn has_stopped(&self) -> bool {
        matches!(self.phase, Phase::Stopped(_))
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.script.is_some() {
            return self.pending_signal = Some(signal);
        }
        let (name, flags) = match signal {
            Signal::Terminate => ("SIGTERM", &self.config.process.on_sigterm),
            Signal::Interrupt => ("SIGINT", &self.config.process.on_sigint),
        };
        log::warn!("Received {name}, scheduling shutdown...");
        let has = |flag: &str| flags.iter().any(|given| given == flag);
        let save = (has("save") || has("nosave")).then(|| has("save"));
        self.shut_down(None, Shutdown { save, force: has("force"), now: has("now") });
    }

    pub(crate) fn shut_down(&mut self, client: Option<&mut Client>, shutdown: Shutdown) {
        client.into_iter().for_each(|client| self.wait_for_phase(client));
        if let Some(script) = &mut self.script {
            // Its writes are half done, so they must reach neither the log nor a snapshot.
            script.is_killed = true;
            return self.phase = Phase::Stopped(Ok(()));
        }
        match &self.phase {
            // The files are as they were, and saving a part of them would lose the rest.
            Phase::Loading(_) => self.phase = Phase::Stopped(Ok(())),
            Phase::Draining(Drain { goal: Goal::Shutdown(_), .. })
                if !shutdown.force && !shutdown.now && shutdown.save.is_none() => {}
            Phase::Stopped(_) => {}
            Phase::Preparing(_) | Phase::Serving | Phase::Draining(_) => {
                let lacks_log = matches!(self.persistence.log_state(), LogState::Wanted | LogState::Building);
                let needs_rewrite = lacks_log && !shutdown.force;
                let (persistence, mut turn) = self.persist();
                persistence.cancel_if(|purpose| *purpose != Purpose::Rewrite || !needs_rewrite, &mut turn);
                if needs_rewrite && persistence.current().is_none() {
                    persistence.request(Purpose::Rewrite);
                }
                let save = shutdown.save.unwrap_or(!self.config.persistence.save_points.is_empty());
                self.drain(Goal::Shutdown(shutdown), save.then_some(Purpose::Save));
            }
        }
    }

    /// Returns whether a shutdown was under way.
    pub(crate) fn abort_shutdown(&mut self) -> bool {
        let is_stopping = matches!(self.phase, Phase::Draining(Drain { goal: Goal::Shutdown(_), .. }));
        if is_stopping {
            self.serve_again(SHUTDOWN_FAILED);
        }
        is_stopping
    }

    pub(crate) fn reload(&mut self, client: &mut Client, reload: Reload) {
        self.wait_for_phase(client);
        self.drain(Goal::Reload(reload), matches!(reload, Reload::Rdb { save: true }).then_some(Purpose::Save));
    }

    fn drain(&mut self, goal: Goal, last: Option<Purpose>) {
        self.persistence.set_winding_down(true);
        let save = last.map(|purpose| self.persistence.request_attended(purpose));
        let waits = matches!(goal, Goal::Shutdown(Shutdown { now: false, .. }));
        let patience = Duration::from_secs(if waits { self.config.replication.shutdown_seconds } else { 0 });
        self.phase = Phase::Draining(Drain { goal, save, is_saved: None, patience: self.now.monotonic + patience });
    }

    fn serve_again(&mut self, error: &str) {
        self.persistence.set_winding_down(false);
        self.phase = Phase::Serving;
        self.end_phase_waits(Err(error));
    }

    pub(super) fn note_task_in_phase(&mut self, done: &Done) {
        if let Phase::Draining(drain) = &mut self.phase
            && drain.save == Some(done.ticket)
        {
            drain.is_saved = Some(done.result.is_ok());
            if let (Goal::Resync, Ok(written)) = (drain.goal, &done.result) {
                self.note_set_aside(written.bytes);
            }
        }
    }

    pub(super) fn can_advance_phase(&self) -> bool {
        match &self.phase {
            Phase::Preparing(_) => !self.persistence.awaits_log(),
            Phase::Draining(drain) if self.now.monotonic < drain.patience && self.is_any_replica_behind() => false,
            Phase::Draining(_) => self.persistence.is_idle(&self.keyspace) && !self.persistence.has_done(),
            Phase::Loading(_) | Phase::Serving | Phase::Stopped(_) => false,
        }
    }

    pub(super) fn advance_phase(&mut self) {
        self.pending_signal.take().into_iter().for_each(|signal| self.signal(signal));
        if !self.can_advance_phase() {
            return;
        }
        match self.phase {
            Phase::Draining(Drain { goal: Goal::Shutdown(shutdown), is_saved, .. }) => self.stop(shutdown, is_saved),
            Phase::Draining(Drain { goal: Goal::Resync, is_saved, .. }) => self.advance_resync(is_saved),
            Phase::Draining(Drain { is_saved: Some(false), .. }) => self.serve_again("ERR Error trying to save the DB"),
            Phase::Draining(Drain { goal: Goal::Reload(Reload::Log), .. })
                if self.persistence.log_failure().is_some() =>
            {
                self.serve_again("ERR The log is behind the data set");
            }
            Phase::Draining(Drain { goal: Goal::Reload(reload), .. }) => {
                let source = if matches!(reload, Reload::Log) { Source::Log } else { Source::Rdb };
                self.begin_loading(source, Some(reload));
            }
            _ => {
                log::info!("Ready to accept connections");
                self.phase = Phase::Serving;
                self.end_phase_waits(Ok(()));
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
            self.phase = Phase::Stopped(Ok(()));
        } else {
            log::error!("Not shutting down, since the data set could not be written. SHUTDOWN FORCE stops anyway");
            self.serve_again(SHUTDOWN_FAILED);
        }
    }
}

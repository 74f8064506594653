//! Keeps the config file and the running server in line with the settings.

use std::sync::Arc;
use std::time::Duration;

use perdure_api::contract::control::{PersistenceHealth, ServerState};
use perdure_api::contract::settings::Persistence;
use perdure_control::client::{Client, ClientError};
use perdure_runtime::file;
use tokio::net::UnixStream;
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::config::Config;
use super::desired::DesiredConfig;
use super::info::Info;
use super::session::Session;
use super::transition::{Step, next_step};
use super::validator::ConfigValidator;
use super::{config, load_failure};
use crate::failover::Role;
use crate::inputs::{Inputs, Site};
use crate::server::{Access, Observed, Vitals};
use crate::{Error, data_dir, volume};

const POLL_WHEN_SETTLED: Duration = Duration::from_secs(1);
const POLL_WHEN_BUSY: Duration = Duration::from_millis(100);

pub struct ConfigReconciler {
    site: Arc<Site>,
    access: Arc<Access>,
    role: Role,
    validator: ConfigValidator,
    session: Option<Session>,
    observed: Observed,
    vitals: Vitals,
    memory_limit: Option<u64>,
    is_settled: bool,
}

impl ConfigReconciler {
    pub fn new(site: Arc<Site>, access: Arc<Access>, role: Role) -> Self {
        let (validator, observed, vitals) = (ConfigValidator::new(&site), Observed::default(), Vitals::default());
        Self { site, access, role, validator, session: None, observed, vitals, memory_limit: None, is_settled: false }
    }

    pub fn vitals(&self) -> Vitals {
        self.vitals
    }

    /// Writes the config for a first start, or says why the server must not start yet.
    pub async fn prepare(&mut self, desired: &DesiredConfig) -> Result<(), String> {
        let faults = self.validator.revise(desired).await;
        if UnixStream::connect(&self.site.socket_file).await.is_ok() {
            return Ok(());
        }
        // Clients that expect TLS or a password must never be met without.
        let (settings, setup) = (&desired.inputs.settings, self.validator.setup());
        if settings.tls.is_some() && setup.tls.is_none()
            || settings.password_secret.is_some() && setup.password.is_none()
        {
            return Err(faults.join("; "));
        }
        self.write_config(&desired.inputs).map_err(|error| error.to_string())
    }

    /// Looks at the server once, and does what can be done now without waiting.
    pub async fn step(&mut self, desired: &DesiredConfig, uncapped: bool) -> Observed {
        let (before, inputs) = (self.observed.clone(), &desired.inputs);
        let seen = self.look(&inputs.settings.persistence).await;
        self.look_for_load_failure();
        let mut faults = self.validator.revise(desired).await;
        // The server is changed only after the config, so that a restart cannot bring back older settings.
        let mut outcome = self.write_config(inputs).map(|()| false);
        match seen {
            Ok((mut session, info)) => {
                if outcome.is_ok() && !info.loading {
                    outcome = self.apply(&mut session, &info, inputs, uncapped).await;
                }
                faults.extend(session.refusals.drain(..).map(|refusal| refusal.to_string()));
                self.session = Some(session).filter(|_| !outcome.as_ref().is_err_and(Error::is_server_down));
            }
            Err(error) => outcome = outcome.and(Err(error)),
        }
        self.is_settled = matches!(outcome, Ok(true));
        faults.extend(outcome.err().filter(|error| !error.is_server_down()).map(|e| e.to_string()));
        if self.is_settled && faults.is_empty() {
            self.observed.applied_generation = Some(inputs.settings.generation);
        }
        self.observed.error = (!faults.is_empty()).then(|| faults.join("; "));
        log_changes(&before, &self.observed);
        self.observed.clone()
    }

    /// Waits until another step is due, which is at once if the server goes away.
    pub async fn rest(&mut self) {
        let Some(session) = &mut self.session else { return sleep(POLL_WHEN_BUSY).await };
        tokio::select! {
            () = sleep(if self.is_settled { POLL_WHEN_SETTLED } else { POLL_WHEN_BUSY }) => {}
            () = session.connection.closed() => self.session = None,
        }
    }

    fn config<'a>(&'a self, inputs: &'a Inputs) -> Config<'a> {
        let (setup, of_role) = (self.validator.setup(), self.role.server_options());
        Config { site: &self.site, inputs, setup, memory_limit: self.memory_limit, of_role }
    }

    fn write_config(&self, inputs: &Inputs) -> Result<(), Error> {
        self.access.learn(self.validator.setup().password.as_deref())?;
        self.validator.store()?;
        let text = self.config(inputs).render(data_dir::log_is_current(&self.site.data_dir));
        Ok(file::replace(&self.site.config_file, text.as_bytes())?)
    }

    async fn look(&mut self, wanted: &Persistence) -> Result<(Session, Info), Error> {
        (self.observed.state, self.observed.persistence, self.vitals) = (ServerState::Down, None, Vitals::default());
        let mut session = match self.session.take() {
            Some(session) => session,
            None => Session::new(self.access.connect().await?),
        };
        let fields = session.connection.info(&["persistence", "memory", "keyspace"]).await?;
        let info = Info::of(&fields).ok_or(ClientError::Unintelligible("INFO"))?;
        self.vitals = Vitals::of(&fields);
        // Outside a pod, the server shares its container with whatever else runs there.
        self.memory_limit = info.memory_limit.filter(|_| self.site.pod.is_some());
        self.observed.state = if info.loading { ServerState::Loading } else { ServerState::Serving };
        self.observed.persistence = (!info.loading).then(|| self.health(&info, wanted));
        Ok((session, info))
    }

    fn look_for_load_failure(&mut self) {
        let is_serving = self.observed.state == ServerState::Serving;
        self.observed.load_failure = if is_serving { None } else { load_failure::read(&self.site) };
        if let Some(failure) = self.observed.load_failure.as_ref().filter(|failure| !failure.corrupt)
            && load_failure::is_of_present_config(&self.site)
        {
            self.validator.record_failed_start(&failure.message);
        }
    }

    fn health(&self, info: &Info, wanted: &Persistence) -> PersistenceHealth {
        let dir = &self.site.data_dir;
        match info.failure(!wanted.save_points.is_empty()) {
            Some(failure) if volume::measure(dir).is_some_and(|disk| disk.full) => {
                let remedy = if self.site.pod.is_some() { "raise storage.size" } else { "make room" };
                PersistenceHealth::Failing {
                    error: format!("{failure}, as the volume is full; {remedy}, or delete data"),
                }
            }
            Some(failure) => PersistenceHealth::Failing { error: format!("{failure}; see the server's log") },
            None if wanted.appendonly && !(info.log_enabled && data_dir::log_is_current(dir)) => {
                PersistenceHealth::Switching
            }
            None => PersistenceHealth::Healthy,
        }
    }

    /// Says whether there is nothing left to wait for.
    async fn apply(
        &mut self,
        session: &mut Session,
        info: &Info,
        inputs: &Inputs,
        uncapped: bool,
    ) -> Result<bool, Error> {
        let wants_log = inputs.settings.persistence.appendonly;
        let step = next_step(wants_log, info, data_dir::log_is_current(&self.site.data_dir), session.saves_before);
        let config = self.config(inputs);
        let mut options = config.live_options();
        options.retain(|(name, value)| match *name {
            // Snapshots go on until the log can take over from them.
            config::SAVE => !(wants_log && step != Step::Done && value.is_empty()),
            // Setting it would lock the other passwords out for a moment.
            config::PASSWORD => !config.setup.passwords.are_several(),
            _ => true,
        });
        options
            .iter_mut()
            .filter(|(name, _)| uncapped && *name == config::BANDWIDTH)
            .for_each(|cap| cap.1 = "0".into());
        let pending_restart = self.set_options(session, &config, options).await?;
        session.set_users(&config.users(), &config.setup.dropped_users).await?;
        if session.refusals.is_empty() {
            self.access.forget_others(config.setup.password.as_deref())?;
            self.validator.record_applied(&pending_restart);
        }
        self.observed.pending_restart = pending_restart;
        session.take(step, info).await?;
        if step == Step::Done {
            // The state of the log may have changed since the config was written.
            self.write_config(inputs)?;
        }
        Ok(step == Step::Done)
    }

    /// Returns the names of those that need a restart.
    async fn set_options(
        &self,
        session: &mut Session,
        config: &Config<'_>,
        own: config::Options,
    ) -> Result<Vec<String>, Error> {
        let listener = config.listener_options();
        let differing = session.differing(&listener).await?;
        session.set_options(&differing).await?;

        let (setup, catalog) = (config.setup, self.validator.catalog());
        let declared = setup.declared.options.iter().map(|(name, value)| (name.as_str(), value.clone()));
        let defaults =
            setup.dropped_options.iter().filter_map(|name| Some((name.as_str(), catalog.get(name)?.default.clone())));
        let (for_start, mut live): (Vec<_>, Vec<_>) = (defaults.chain(declared))
            .filter(|(name, _)| !listener.iter().any(|(taken, _)| taken == name))
            .partition(|(name, _)| catalog.get(*name).is_some_and(|facts| facts.needs_restart));
        live.extend(own);
        for option in session.differing(&live).await? {
            session.set_options(&[option]).await?;
        }
        let present = session.read_options(&for_start).await?;
        let is_pending =
            |(name, value): &(&str, String)| present.get(*name).is_some_and(|now| !now.eq_ignore_ascii_case(value));
        Ok(for_start.into_iter().filter(is_pending).map(|(name, _)| name.to_owned()).collect())
    }
}

fn log_changes(before: &Observed, now: &Observed) {
    if now.state != before.state {
        match now.state {
            ServerState::Serving => info!("the server is serving"),
            ServerState::Loading => info!("the server is loading its data"),
            ServerState::Down | ServerState::Unknown => info!("the server is down"),
        }
    }
    if let Some(error) = now.error.as_ref().filter(|_| now.error != before.error) {
        warn!("cannot apply the settings: {error}");
    }
    if let Some(failure) = now.load_failure.as_ref().filter(|_| now.load_failure != before.load_failure) {
        error!("the server refuses its files: {} {}", failure.message, failure.advice);
    }
    if !now.pending_restart.is_empty() && now.pending_restart != before.pending_restart {
        warn!("the server must be restarted to change {}", now.pending_restart.join(", "));
    }
    if let Some(PersistenceHealth::Failing { error }) = &now.persistence
        && now.persistence != before.persistence
    {
        warn!("{error}");
    }
}

//! `bootstrap.import`: the server follows a live Redis or Valkey until the user cuts over.
//!
//! An import begins only on an empty volume, so adding the field to a cache with data replaces nothing. The cut-over
//! waits for all that the source had when it was asked for. If the source is gone, only a person can settle for less.

use std::time::Duration;

use perdure_api::contract::hold::{Hold, HoldCause};
use perdure_api::contract::role::{ImportPhase, ImportState};
use perdure_api::contract::settings;
use perdure_control::client::{Client, entries};
use perdure_control::reply::LinkState;
use perdure_control::request::{DescribeRole, Fence};
use perdure_election::Standing;
use tokio::time::Instant;
use tracing::{info, warn};

use super::labels::Labels;
use super::marker::{Import, Marker};
use super::source::Source;
use super::{Duty, Options, Shared, lock};
use crate::server::ServerClient;
use crate::{Error, consent};

const POLL: Duration = Duration::from_millis(500);
const SECRET_POLL: Duration = Duration::from_secs(5);
/// How long the link must have been down before a cut-over asks a person.
const SOURCE_GONE: Duration = Duration::from_secs(10);

fn is_under_way(shared: &Shared) -> bool {
    matches!(shared.marker.get().import, Some(Import::Begun | Import::Copied))
}

/// Among several instances, the first write after the cut-over must wait for the others like any later one.
pub fn ends_in_an_election(shared: &Shared) -> bool {
    let marker = shared.marker.get();
    marker.import == Some(Import::Done) && marker.standing == Standing::Seed
}

/// So that a server that restarts is a replica from its first moment, and takes no write that a sync would drop.
pub fn options(shared: &Shared) -> Options {
    let import = shared.inputs.borrow().settings.import.clone();
    let import = import.filter(|_| is_under_way(shared));
    let address = import.map(|import| ("replicaof", format!("{} {}", import.host, import.port)));
    lock(&shared.notes).import_options.iter().cloned().chain(address).collect()
}

/// The state of an import that is not under way.
pub fn outcome(shared: &Shared) -> Option<ImportState> {
    let has_data = shared.duty.borrow().primary && shared.observed.borrow().applied_generation.is_some();
    let is_wished = shared.inputs.borrow().settings.import.as_ref().map(|import| !import.cut_over)?;
    let skipped = is_wished && has_data && shared.marker.get().import.is_none();
    let error = skipped.then(|| "nothing is imported into a cache that has data already".to_owned());
    (skipped || !is_wished && has_data).then_some(ImportState { phase: ImportPhase::Done, lag_bytes: None, error })
}

struct Importer<'a> {
    shared: &'a Shared,
    client: ServerClient,
    source: Option<(settings::Import, Source, Instant)>,
    /// The source's offset when the cut-over was first seen.
    goal: Option<u64>,
    last_contact: Instant,
}

pub async fn follow(shared: &Shared) {
    let client = ServerClient::new(shared.access.clone());
    let mut importer = Importer { shared, client, source: None, goal: None, last_contact: Instant::now() };
    while is_under_way(shared) {
        let ready = shared.marker.get().import == Some(Import::Copied);
        shared.publish(Duty { ready, ..Duty::default() }, Some(Labels::SOLE));
        let state = importer.step().await.unwrap_or_else(|error| ImportState {
            error: (!error.is_server_down()).then(|| error.to_string()),
            ..ImportState::default()
        });
        if state.phase == ImportPhase::Done {
            info!("import: cutting over");
            break;
        }
        let before = lock(&shared.notes).import.replace(state.clone()).unwrap_or_default();
        match &state.error {
            Some(error) if state.error != before.error => warn!("import: {error}"),
            _ if state.phase != before.phase => info!("import: {:?}", state.phase),
            _ => {}
        }
        shared.rest(POLL).await;
    }
    release(shared).await;
    lock(&shared.notes).import = None;
}

impl Importer<'_> {
    async fn step(&mut self) -> Result<ImportState, Error> {
        let wish = self.shared.inputs.borrow().settings.import.clone();
        // Removing the field asks for the cut-over too.
        let (wants_cut_over, source) = match (wish, &self.source) {
            (Some(wish), _) => (wish.cut_over, self.resolve(&wish).await),
            (None, Some((_, source, _))) => (true, Ok(source.clone())),
            (None, None) => (true, Err(Error::OutOfReach("bootstrap.import no longer names the source".into()))),
        };
        let outcome = async { self.follow(source?, wants_cut_over).await }.await;
        let is_stuck = wants_cut_over && self.last_contact.elapsed() >= SOURCE_GONE;
        let hold = match &outcome {
            Ok(state) if is_stuck => Some(self.hold(state.error.clone())?),
            Err(error) if is_stuck => Some(self.hold(Some(error.to_string()))?),
            _ => None,
        };
        if hold.as_ref().is_some_and(|hold| consent::is_given(&self.shared.inputs.borrow().settings, hold)) {
            warn!("import: cutting over without the source, as spec.acceptLoss says");
            return self.cut_over().await;
        }
        self.shared.report_hold(hold);
        outcome
    }

    fn hold(&self, error: Option<String>) -> Result<Hold, Error> {
        let cause = error.map(|error| format!(" ({error})")).unwrap_or_default();
        let reason =
            format!("The cut-over waits for the source, which may have newer writes and cannot be followed{cause}.");
        let is_copied = self.shared.marker.get().import == Some(Import::Copied);
        let remedy = if is_copied { "cut over with what was copied" } else { "cut over with no whole copy" };
        consent::ask(&self.shared.site.data_dir, HoldCause::Data, reason, remedy.to_owned())
    }

    async fn follow(&mut self, source: Source, wants_cut_over: bool) -> Result<ImportState, Error> {
        self.point_at(&source).await?;
        let ahead = source.offset().await;
        let report = self.client.request(DescribeRole).await?;
        let offset = report.offset.0;
        let phase = match report.link {
            LinkState::Up => ImportPhase::Following,
            LinkState::Syncing => ImportPhase::Syncing,
            LinkState::None | LinkState::Connecting => ImportPhase::Connecting,
        };
        let follows = phase == ImportPhase::Following;
        if follows && self.shared.marker.get().import == Some(Import::Begun) {
            self.shared.marker.change(|marker| marker.import = Some(Import::Copied)).await?;
        }
        if phase != ImportPhase::Connecting {
            self.last_contact = Instant::now();
        }
        // A source that has started over counts from zero again.
        self.goal = self.goal.into_iter().chain(ahead.as_ref().ok().copied()).min().filter(|_| wants_cut_over);
        if follows && self.goal.is_some_and(|goal| offset >= goal) {
            return self.cut_over().await;
        }
        let link_error = Some(report.link_error).filter(|error| !follows && !error.is_empty());
        let lag_bytes = ahead.as_ref().ok().filter(|_| follows).map(|ahead| ahead.saturating_sub(offset));
        Ok(ImportState { phase, lag_bytes, error: link_error.or(ahead.err()) })
    }

    async fn resolve(&mut self, wish: &settings::Import) -> Result<Source, Error> {
        if let Some((known, source, at)) = &self.source
            && known == wish
            && at.elapsed() < SECRET_POLL
        {
            return Ok(source.clone());
        }
        let source = Source::resolve(self.shared, wish).await?;
        lock(&self.shared.notes).import_options = source.options();
        self.source = Some((wish.clone(), source.clone(), Instant::now()));
        Ok(source)
    }

    /// Changes only what differs, so a link that is up stays up.
    async fn point_at(&mut self, source: &Source) -> Result<(), Error> {
        let options = source.options();
        let query: Vec<_> = ["CONFIG", "GET"].into_iter().chain(options.iter().map(|(name, _)| *name)).collect();
        let reply = self.client.call(&query).await?;
        let present = entries(&reply);
        let differs = |(name, value): &&(&str, String)| present.get(name).and_then(|it| it.as_str()) != Some(value);
        let changes: Vec<_> = options.iter().filter(differs).flat_map(|(name, value)| [*name, value]).collect();
        if !changes.is_empty() {
            self.client.call(&[&["CONFIG", "SET"], &changes[..]].concat()).await?;
        }
        let (host, port) = source.address();
        let info = self.client.info(&["replication"]).await?;
        if (info.text("master_host"), info.text("master_port")) != (Some(host), Some(&port)) {
            self.client.call(&["REPLICAOF", host, &port]).await?;
        }
        Ok(())
    }

    /// 1. The volume says that the import is done, which takes `replicaof` out of the config.
    /// 2. Once the config is written, [`release`] lets the server take writes.
    ///
    /// In the other order, a server that restarted would follow the source again and drop those writes.
    async fn cut_over(&mut self) -> Result<ImportState, Error> {
        let first = self.shared.wanted().first_standing();
        let done = |marker: &mut Marker| {
            marker.import = Some(Import::Done);
            marker.standing = if marker.standing == Standing::Sole { first } else { marker.standing };
        };
        self.shared.marker.change(done).await?;
        self.shared.report_hold(None);
        Ok(ImportState { phase: ImportPhase::Done, ..ImportState::default() })
    }
}

/// Makes a primary, or a candidate, of a server that still follows the source of an import that is done.
async fn release(shared: &Shared) {
    let mut client = ServerClient::new(shared.access.clone());
    let names_source = |config: String| config.lines().any(|line| line.starts_with("replicaof "));
    while shared.marker.get().import == Some(Import::Done) {
        let is_configured = std::fs::read_to_string(&shared.site.config_file).is_ok_and(|config| !names_source(config));
        let outcome = async {
            if ends_in_an_election(shared) {
                client.request(Fence).await?;
            } else {
                client.call(&["REPLICAOF", "NO", "ONE"]).await?;
            }
            client.call(&["CONFIG", "SET", "masteruser", "", "masterauth", ""]).await?;
            shared.marker.change(|marker| marker.import = Some(Import::Released)).await
        };
        if !is_configured || outcome.await.is_err() {
            shared.rest(POLL / 5).await;
        }
    }
}

//! What the tasks of one target share. Nothing here is shared with another target, so a dead one holds up no other.

use std::sync::Arc;
use std::time::Instant;

use perdure_api::contract::backups::TargetState;
use perdure_api::contract::control::ServerState;
use perdure_api::contract::settings::{Identity, Location, Target};
use perdure_archive::target::{Connection, Findings};
use perdure_archive::{PRIVATE_DIR, Repository, Shipper, Timeline};
use perdure_formats::aof::LogOffset;
use perdure_restore::{RestoreError, targets};
use tokio::sync::{Notify, watch};

use crate::Error;
use crate::failover::Duty;
use crate::inputs::{Inputs, Site};
use crate::server::{Access, Observed, Snapshots};

/// Where backups come from.
pub struct Source {
    pub site: Arc<Site>,
    pub access: Arc<Access>,
    pub timeline: Timeline,
    pub snapshots: Snapshots,
    pub server: watch::Receiver<Observed>,
    pub duty: watch::Receiver<Duty>,
}

impl Source {
    /// Whether the server's content is the cache's: a replica that has yet to sync holds something else.
    pub fn is_fit(&self) -> bool {
        self.server.borrow().state == ServerState::Serving && self.duty.borrow().ready
    }
}

/// What makes a target the same one after an edit.
#[derive(Clone, PartialEq)]
pub struct TargetKey {
    pub name: String,
    cache: Identity,
    location: Location,
}

impl TargetKey {
    pub fn of(cache: &Identity, target: &Target) -> Self {
        Self { name: target.name.clone(), cache: cache.clone(), location: target.location.clone() }
    }
}

pub struct TargetContext {
    pub place: TargetKey,
    pub source: Arc<Source>,
    pub inputs: watch::Receiver<Inputs>,
    pub state: watch::Sender<TargetState>,
    /// Set when the log needs a backup from after that moment to go on from, and cleared by the next.
    pub base_wanted: watch::Sender<Option<Instant>>,
    /// Marked as changed by each verified backup.
    pub backed_up: watch::Sender<()>,
    /// Present while this pod's log joins up with the archive. Taking it away makes shipping look for the join anew.
    pub link: watch::Sender<Option<Link>>,
    /// Says that shipping has begun, or has left the known windows.
    pub resurvey: Notify,
    /// Says that backups may have gone from the target.
    pub relist: Notify,
    findings: Findings,
}

#[derive(Clone)]
pub struct Link {
    pub shipper: Shipper,
    /// How far the archive should be whole.
    pub offset: LogOffset,
}

impl TargetContext {
    pub fn new(place: TargetKey, source: Arc<Source>, inputs: watch::Receiver<Inputs>) -> Self {
        Self {
            state: watch::Sender::new(TargetState { name: place.name.clone(), ..TargetState::default() }),
            place,
            source,
            inputs,
            base_wanted: watch::Sender::default(),
            backed_up: watch::Sender::default(),
            link: watch::Sender::default(),
            resurvey: Notify::new(),
            relist: Notify::new(),
            findings: Findings::default(),
        }
    }

    pub fn name(&self) -> &str {
        &self.place.name
    }

    /// The target's settings as they are now. `None` between an edit that moves or removes it and the worker's end.
    pub fn target(&self) -> Option<Target> {
        let settings = &self.inputs.borrow().settings;
        settings.target(self.name()).filter(|target| TargetKey::of(&settings.cache, target) == self.place).cloned()
    }

    /// Whether other pods write to this archive too.
    pub fn has_peers(&self) -> bool {
        self.inputs.borrow().settings.replication.instances > 1
    }

    /// Reads the credentials and the keys afresh.
    pub async fn open(&self) -> Result<Repository, Error> {
        let target = self.target().ok_or_else(|| RestoreError::NoSuchTarget(self.name().to_owned()))?;
        let resolver = self.inputs.borrow().resolver.clone();
        let (scratch, findings) = (Some(self.source.site.data_dir.join(PRIVATE_DIR)), self.findings.clone());
        let connection = Connection { scratch, findings, ..Connection::default() };
        Ok(targets::open_target_with(&self.place.cache, &target, &*resolver, connection).await?)
    }

    pub fn report(&self) -> TargetState {
        TargetState { versioned: self.findings.is_versioned(), ..self.state.borrow().clone() }
    }

    pub fn watch_changes(&self) -> ChangeWatcher {
        let mut inputs = self.inputs.clone();
        inputs.mark_unchanged();
        let (server, duty) = (self.source.server.clone(), self.source.duty.clone());
        let known = (server.borrow().state, *duty.borrow());
        ChangeWatcher { inputs, server, duty, known }
    }
}

/// Wakes a task when what it should be doing may have changed.
pub struct ChangeWatcher {
    inputs: watch::Receiver<Inputs>,
    server: watch::Receiver<Observed>,
    duty: watch::Receiver<Duty>,
    known: (ServerState, Duty),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// Of the settings or of a Secret.
    Edit,
    Server,
    Duty,
}

impl ChangeWatcher {
    /// It may be cancelled.
    pub async fn next(&mut self) -> Change {
        loop {
            let (state, duty) = (self.server.borrow_and_update().state, *self.duty.borrow_and_update());
            if std::mem::replace(&mut self.known.1, duty) != duty {
                return Change::Duty;
            }
            if std::mem::replace(&mut self.known.0, state) != state {
                return Change::Server;
            }
            tokio::select! {
                Ok(()) = self.inputs.changed() => return Change::Edit,
                Ok(()) = self.server.changed() => {}
                Ok(()) = self.duty.changed() => {}
                else => std::future::pending().await,
            }
        }
    }
}

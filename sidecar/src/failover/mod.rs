//! This pod's part in its cache: primary or replica, and the duties that follow from it.
//!
//! A pod is in one of three modes. A sole instance leaves its server alone. An importing one has it follow a foreign
//! server. Any other takes part in the election: [`perdure_election`] decides, and the modules here carry its calls.

mod election;
mod import;
mod labels;
mod lease;
mod marker;
mod orders;
mod peers;
mod routes;
mod source;
mod state;
mod turn;
mod volume;
mod vote;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use perdure_api::contract::hold::Hold;
use perdure_api::contract::role::{ImportState, PRIMARY_PORT, RoleState};
use perdure_api::contract::settings::Acknowledge;
use perdure_election::timing::Millis;
use perdure_election::{Member, Members, Node, RunId, Standing, Wanted};
use tokio::sync::{Notify, watch};
use tracing::{error, info, warn};

use self::labels::Labels;
use self::marker::{Import, MarkerFile};
pub use self::peers::answer_signed;
pub use self::volume::{Search, Volume, set_aside};
use crate::inputs::{Inputs, Site};
use crate::server::{Access, Observed};

type Options = Vec<(&'static str, String)>;

/// What the rest of the sidecar should be doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Duty {
    /// This is the primary or the only instance: it ships the log and looks after the archive.
    pub primary: bool,
    /// This pod takes the scheduled backups: a replica that keeps up or, without one, the primary.
    pub backs_up: bool,
    /// Its data is fit to serve, once the server has loaded it.
    pub ready: bool,
}

impl Duty {
    const ALL: Self = Self { primary: true, backs_up: true, ready: true };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    Sole,
    Importing,
    Member,
}

#[derive(Clone)]
pub struct Role(Arc<Shared>);

/// What the modes, the routes and the rest of the sidecar have in common.
struct Shared {
    site: Arc<Site>,
    access: Arc<Access>,
    inputs: watch::Receiver<Inputs>,
    observed: watch::Receiver<Observed>,
    me: Member,
    started: Instant,
    marker: MarkerFile,
    /// Present in [`Mode::Member`].
    node: Mutex<Option<Node>>,
    /// The node was told something from outside, or the mode may have changed.
    poke: Notify,
    peers: peers::Addresses,
    turn: turn::Turn,
    notes: Mutex<Notes>,
    duty: watch::Sender<Duty>,
    /// `None` while it is not known what they should be.
    labels: watch::Sender<Option<Labels>>,
}

/// What is reported or configured, and decides nothing in the election.
#[derive(Default)]
struct Notes {
    /// By the party that they concern.
    errors: BTreeMap<&'static str, String>,
    server: orders::Details,
    promoted_at: Option<jiff::Timestamp>,
    /// By the API server's last word, the Lease or this pod's right to it is gone, as when the cache was deleted.
    lease_is_gone: bool,
    hold: Option<Hold>,
    /// The server with a vote that was last seen, unless it had trouble writing.
    healthy_run: Option<RunId>,
    import: Option<ImportState>,
    import_options: Options,
}

pub fn start(
    site: Arc<Site>,
    access: Arc<Access>,
    inputs: watch::Receiver<Inputs>,
    observed: watch::Receiver<Observed>,
) -> Role {
    let cache = inputs.borrow().settings.cache.clone();
    let me = site.pod.as_ref().and_then(|pod| member_of(&cache.name, &pod.name)).unwrap_or(Member::FIRST);
    let shared = Arc::new(Shared {
        marker: MarkerFile::open(&site.data_dir, format!("{}/{}", cache.namespace, cache.name), me),
        started: Instant::now(),
        node: Mutex::default(),
        poke: Notify::new(),
        peers: peers::Addresses::default(),
        turn: turn::Turn::default(),
        notes: Mutex::default(),
        duty: watch::Sender::default(),
        labels: watch::Sender::default(),
        site,
        access,
        inputs,
        observed,
        me,
    });
    shared.duty.send_replace(if shared.mode() == Mode::Sole { Duty::ALL } else { Duty::default() });
    tokio::spawn(run(shared.clone()));
    tokio::spawn(labels::keep(shared.clone()));
    tokio::spawn(volume::replace_corrupt_files(shared.clone()));
    Role(shared)
}

/// Each mode returns when it no longer applies.
async fn run(shared: Arc<Shared>) {
    loop {
        match shared.mode() {
            Mode::Sole => election::stand_alone(&shared).await,
            Mode::Importing => import::follow(&shared).await,
            Mode::Member => election::take_part(&shared).await,
        }
    }
}

impl Role {
    pub fn duty(&self) -> watch::Receiver<Duty> {
        self.0.duty.subscribe()
    }

    pub fn state(&self) -> RoleState {
        state::describe(&self.0)
    }

    /// They go behind the control token.
    pub fn routes(&self) -> Router {
        routes::all(self.0.clone())
    }

    /// Options for the server's next start. A running server gets them from this module alone.
    pub fn server_options(&self) -> Vec<(&'static str, String)> {
        match self.0.mode() {
            Mode::Sole => self.0.port_option(),
            Mode::Importing if !import::ends_in_an_election(&self.0) => {
                [self.0.port_option(), import::options(&self.0)].concat()
            }
            Mode::Importing | Mode::Member => {
                [self.0.member_options(), vec![("replication-managed", "yes".to_owned())]].concat()
            }
        }
    }

    pub fn volume(&self) -> Volume<'_> {
        Volume(&self.0)
    }

    /// Whether an import or a blocked election stands between this pod's data and the cache's clients.
    pub fn is_waiting(&self) -> bool {
        self.0.mode() == Mode::Importing || self.0.with_node(|node, _| node.blocked().is_some()) == Some(true)
    }

    /// Tells the status why the cache waits for a person, or that it no longer does.
    pub fn report_hold(&self, hold: Option<Hold>) {
        self.0.report_hold(hold);
    }

    /// For when the sidecar stops, and the server has.
    pub async fn settle_vote(&self) {
        vote::settle(&self.0, None).await;
    }

    /// Whether this pod may rewrite its log. The turn is its own until it has not asked for 15 s.
    pub async fn rewrite_turn(&self) -> bool {
        turn::ask(&self.0).await
    }

    /// Passes the primary's role on, if this pod has it and another can take it. Returns within 15 s.
    pub async fn hand_over(&self) {
        let led = self.0.tell(|node, now| {
            node.leave(now);
            node.record().is_some_and(|record| record.primary == self.0.me && record.members.len() > 1)
        });
        if led == Some(true)
            && let Err(reason) = election::await_heir(&self.0, false).await
        {
            warn!("stopping without a switchover: {reason}");
        }
    }
}

impl Shared {
    fn mode(&self) -> Mode {
        let marker = self.marker.get();
        if marker.import.is_some_and(|import| import != Import::Released) {
            Mode::Importing
        } else if self.site.pod.is_none() || marker.standing == Standing::Sole && self.wanted().instances.len() == 1 {
            Mode::Sole
        } else {
            Mode::Member
        }
    }

    fn wanted(&self) -> Wanted {
        let replication = self.inputs.borrow().settings.replication;
        let instances = Members::first(replication.instances.max(1) as usize);
        let retained = Members::first(replication.retained as usize) - instances;
        Wanted { instances, quorum: replication.acknowledge == Acknowledge::Quorum, retained }
    }

    fn report_hold(&self, hold: Option<Hold>) {
        let before = std::mem::replace(&mut lock(&self.notes).hold, hold.clone());
        if let Some(hold) = hold.filter(|hold| Some(hold) != before.as_ref()) {
            error!("{}", hold.message(&self.inputs.borrow().settings.cache));
        }
    }

    /// The election's clock.
    fn now(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }

    /// `None` outside [`Mode::Member`]. The time is read under the lock, so the node never sees it go back.
    fn with_node<T>(&self, act: impl FnOnce(&mut Node, Millis) -> T) -> Option<T> {
        lock(&self.node).as_mut().map(|node| act(node, self.now()))
    }

    /// [`Self::with_node`], for what the node should act on at once.
    fn tell<T>(&self, act: impl FnOnce(&mut Node, Millis) -> T) -> Option<T> {
        let outcome = self.with_node(act);
        self.poke.notify_one();
        outcome
    }

    /// Waits that long, or until there may be something to do.
    async fn rest(&self, time: Duration) {
        let _ = tokio::time::timeout(time, self.poke.notified()).await;
    }

    fn cache_name(&self) -> String {
        self.inputs.borrow().settings.cache.name.clone()
    }

    fn pod_name(&self, member: Member) -> String {
        format!("{}-{}", self.cache_name(), member.ordinal())
    }

    /// Also in a sole instance, so that the Service can turn to that port at any time.
    fn port_option(&self) -> Options {
        self.site.pod.iter().map(|_| ("primary-port", PRIMARY_PORT.to_string())).collect()
    }

    fn member_options(&self) -> Options {
        let names = vec![("replication-member", self.pod_name(self.me)), ("replication-group", self.marker.cache())];
        [self.port_option(), names].concat()
    }

    fn publish(&self, duty: Duty, labels: Option<Labels>) {
        self.duty.send_if_modified(|known| std::mem::replace(known, duty) != duty);
        self.labels.send_if_modified(|known| std::mem::replace(known, labels) != labels);
    }

    /// Keeps an error for the status, and logs it once. `None` clears it.
    fn note(&self, party: &'static str, error: Option<String>) {
        let errors = &mut lock(&self.notes).errors;
        match error {
            Some(error) if !errors.contains_key(party) => {
                warn!("{party}: {error}");
                errors.insert(party, error);
            }
            Some(error) => drop(errors.insert(party, error)),
            None if errors.remove(party).is_some() => info!("{party}: in order again"),
            None => {}
        }
    }
}

fn member_of(cache: &str, pod: &str) -> Option<Member> {
    pod.strip_prefix(cache)?.strip_prefix('-')?.parse::<usize>().ok()?.try_into().ok()
}

/// A number for a text, the same in every pod.
fn fingerprint(text: &str) -> u64 {
    use sha2::Digest;
    sha2::Sha256::digest(text).iter().take(8).fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

//! One server from its start to its crash, with seeded requests, scheduling and faults, and a power cut at every step.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::time::Duration;

use perdure_persistence::Fsync;
use perdure_persistence::workers::Lane;
use perdure_persistence::{LogState, Purpose, Stride};
use perdure_store::Random;

use crate::clients::Client;
use crate::disk::{Call, Site, Step, Trouble};
use crate::origins;
use crate::promises::{Crash, Promises};
use crate::restart::{self, LEGACY_LOG, mode_option};
use crate::simulation::Simulation;
use crate::storage::Storage;
use crate::workload::{self, pick};

const STARTS: usize = 6;
const MAX_EVENTS: usize = 500;

/// What a step is a part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    Append,
    Save,
    Rewrite,
    Switch,
    Upgrade,
    Recovery,
}

#[derive(Default)]
pub struct Tally {
    pub cuts: BTreeMap<(Activity, Call), u64>,
    pub kills: u64,
    pub failed_calls: u64,
    pub sites: BTreeSet<Site>,
}

#[derive(Clone, Copy, Default)]
pub struct Plan {
    pub seed: u64,
    /// The syncs of this site are skipped, and no cut is tried before the first of them.
    pub skipped_site: Option<Site>,
    pub is_traced: bool,
}

/// Why a life is over.
enum End {
    Crash(Crash, Box<Storage>),
    Violation(String),
}

struct Life<'a> {
    plan: Plan,
    random: &'a mut Random,
    promises: &'a mut Promises,
    tally: &'a mut Tally,
    server: Simulation,
    /// The first one only reads.
    clients: Vec<Client>,
    is_loaded: bool,
}

/// Runs several servers on one directory, each on what the crash of the last has left.
pub fn run(plan: Plan, tally: &mut Tally) -> Result<(), String> {
    let mut random = Random::with_seed(plan.seed);
    let origin = origins::choose(&mut random);
    let (mut storage, mut promises) = (origin.storage, Promises::new(origin.contents));
    let (mut crash, mut append_only) = (Crash::Kill, true);
    for _ in 0..STARTS {
        append_only = storage.read(LEGACY_LOG).is_some() || random.u8(..10) < if append_only { 9 } else { 5 };
        let mut options = workload::options(&mut random);
        options.push(mode_option(append_only));
        if plan.is_traced {
            println!("start after {crash:?}: {options:?}");
        }
        let stride = Stride { slots: 1, batch_bytes: pick(&mut random, &[1, 200, 100_000]) };
        let server = Simulation::new(storage, &options, stride, &mut random);
        let (random, promises, clients) = (&mut random, &mut promises, Vec::new());
        let mut life = Life { plan, random, promises, tally, server, clients, is_loaded: false };
        let Err(end) = life.live(crash);
        append_only = life.server.real.config().persistence.append_only;
        life.tally.failed_calls += life.server.disk.state().failures as u64;
        (crash, storage) = match end {
            End::Crash(Crash::Kill, storage) => (Crash::Kill, *storage),
            End::Crash(Crash::PowerCut, storage) => (Crash::PowerCut, storage.after_power_cut(random)),
            End::Violation(violation) => return Err(violation),
        };
        promises.crashed(crash);
    }
    Ok(())
}

/// Calls fail now and then, alone or several in a row.
fn trouble(mut random: Random) -> Trouble {
    let (odds, longest, mut left) = (pick(&mut random, &[8, 20, 50]), pick(&mut random, &[1, 3, 12]), 0);
    Box::new(move |_| {
        if left == 0 && random.u8(..odds) == 0 {
            left = random.u8(1..=longest);
        }
        left = left.checked_sub(1)?;
        Some(pick(&mut random, &[ErrorKind::StorageFull, ErrorKind::Other]))
    })
}

impl Life<'_> {
    fn live(&mut self, last_crash: Crash) -> Result<std::convert::Infallible, End> {
        self.load(last_crash)?;
        self.clients = (0..4).map(|_| Client::connect(&mut self.server)).collect();
        for _ in 0..self.random.usize(..MAX_EVENTS) {
            let lane = pick(self.random, &[Lane::Log, Lane::Log, Lane::Snapshot, Lane::Snapshot, Lane::Sync]);
            match self.random.u8(..200) {
                0..45 => self.request(),
                45..105 => _ = self.work(lane)?,
                105..160 => _ = self.deliver(lane),
                160..185 => _ = self.step()?,
                185..196 => self.server.advance(Duration::from_millis(pick(self.random, &[1, 20, 120, 450]))),
                196..199 => self.server.stalled = self.server.stalled.xor(Some(lane)),
                _ if self.random.u8(..3) == 0 => self.rest()?,
                _ => _ = self.work(Lane::Cleanup)?,
            }
        }
        self.end()
    }

    fn end<T>(&mut self) -> Result<T, End> {
        let storage = self.server.storage();
        self.check(&storage, Crash::PowerCut)
            .map_err(|violation| End::Violation(format!("at the end: {violation}")))?;
        Err(self.crash(storage))
    }

    fn crash(&mut self, storage: Storage) -> End {
        End::Crash(pick(self.random, &[Crash::Kill, Crash::PowerCut]), storage.into())
    }

    fn load(&mut self, last_crash: Crash) -> Result<(), End> {
        let mut disk = self.server.disk.state();
        (disk.steps, disk.skipped_site) = (Some(Vec::new()), self.plan.skipped_site);
        (disk.chance, disk.is_recovering) = (Some(self.random.fork()), true);
        disk.trouble = self.random.bool().then(|| trouble(self.random.fork()));
        drop(disk);
        self.work(Lane::Snapshot)?;
        self.server.deliver(Lane::Snapshot);
        (self.is_loaded, self.server.disk.state().is_recovering) = (true, false);
        if let Some(outcome) = self.server.real.shard().outcome() {
            return Err(End::Violation(format!("the server does not start: {outcome:?}")));
        }
        let append_only = self.server.real.config().persistence.append_only;
        self.promises.check(self.server.digest(), append_only, last_crash).map_err(End::Violation)?;
        self.promises.started(&self.server);
        Ok(())
    }

    fn observe(&mut self) {
        self.promises.observe(&self.server);
        for client in &mut self.clients {
            client.listen(&mut self.server, self.promises, self.plan.is_traced);
        }
    }

    /// The history is sampled between calls into the server, so a command that ends a batch must run in its own call.
    fn request(&mut self) {
        let (index, real) = (self.random.usize(..self.clients.len()), &self.server.real);
        if !real.shard().is_serving() || !self.clients[index].is_free(&self.server) {
            return;
        }
        let (persistence, settings) = (real.persistence(), &real.config().persistence);
        let request = if index == 0 {
            workload::read(self.random)
        } else if self.random.u8(..4) > 0 {
            workload::writes(self.random)
        } else {
            workload::control(self.random, self.server.disk.state().storage.read(LEGACY_LOG).is_none())
        };
        if request[0].0.starts_with("FLUSH") && persistence.holds_writers(real.keyspace(), settings, self.server.now())
        {
            return;
        }
        if self.plan.is_traced {
            println!("client {index} at {:?}: {:.60}", self.server.now().monotonic, request[0].0);
        }
        self.clients[index].send(&mut self.server, request);
        self.observe();
    }

    fn step(&mut self) -> Result<bool, End> {
        let is_busy = self.server.step();
        self.observe();
        if self.server.real.shard().outcome().is_none() {
            return Ok(is_busy);
        }
        if self.server.real.config().persistence.append_only {
            self.promises.shut_down_with_log();
        }
        self.end()
    }

    fn deliver(&mut self, lane: Lane) -> bool {
        // No two saves end at the same time, so that each is noticed.
        self.server.advance(Duration::from_micros(1));
        let has_delivered = self.server.deliver(lane);
        if has_delivered {
            self.server.real.commit();
            self.observe();
        }
        has_delivered
    }

    /// Some seconds with a healthy disk and no requests. The server must recover unaided, and `everysec` must sync.
    fn rest(&mut self) -> Result<(), End> {
        let trouble = self.server.disk.state().trouble.take();
        self.server.stalled = None;
        for _ in 0..20 {
            self.server.advance(Duration::from_millis(200));
            let mut is_busy = true;
            while is_busy {
                is_busy = self.step()?;
                for lane in Lane::ALL {
                    is_busy |= self.work(lane)? | self.deliver(lane);
                }
            }
        }
        self.server.disk.state().trouble = trouble;
        let (persistence, settings) = (self.server.real.persistence(), &self.server.real.config().persistence);
        let is_logging = persistence.log_state() == LogState::On;
        if !self.server.real.shard().is_serving()
            || persistence.log_failure().is_some()
            || is_logging != settings.append_only
        {
            return Err(End::Violation("the server has not recovered, though the disk has".into()));
        }
        if is_logging && settings.fsync == Fsync::EverySecond {
            self.promises.second_passed(self.server.now().monotonic);
        }
        Ok(())
    }

    fn activity(&self, lane: Lane) -> Activity {
        let persistence = self.server.real.persistence();
        match (persistence.current(), persistence.log_state()) {
            _ if !self.is_loaded && self.server.disk.state().storage.read(LEGACY_LOG).is_some() => Activity::Upgrade,
            _ if !self.is_loaded => Activity::Recovery,
            (Some(Purpose::Save | Purpose::Export(_)), _) if lane == Lane::Snapshot => Activity::Save,
            (_, LogState::Off | LogState::Wanted | LogState::Building) => Activity::Switch,
            (Some(Purpose::Rewrite), LogState::On) => Activity::Rewrite,
            (_, LogState::On) => Activity::Append,
        }
    }

    /// Runs a job, and cuts the power before each of its steps. After some of them the run goes on from there.
    fn work(&mut self, lane: Lane) -> Result<bool, End> {
        let activity = self.activity(lane);
        let has_worked = self.server.work(lane);
        self.tally.sites.append(&mut self.server.disk.state().sites);
        let steps = self.server.disk.state().steps.replace(Vec::new()).unwrap_or_default();
        for Step { call, path, before, has_failed } in steps {
            if self.plan.is_traced {
                println!("    {lane:?} lane: {call:?} {path}{}", if has_failed { " FAILS" } else { "" });
            }
            let blame = |violation| End::Violation(format!("before {call:?} of {path} ({activity:?}): {violation}"));
            *self.tally.cuts.entry((activity, call)).or_default() += 1;
            self.check(&before, Crash::PowerCut).map_err(blame)?;
            if self.random.u8(..6) == 0 {
                self.tally.kills += 1;
                self.check(&before, Crash::Kill).map_err(blame)?;
            }
            // A sync that never happens leaves the most for the next start to do.
            if self.random.u8(..if call == Call::SyncDir { 30 } else { 90 }) == 0 {
                return Err(self.crash(before));
            }
        }
        Ok(has_worked)
    }

    /// Starts another server on what a crash leaves: mostly in the mode in force, and else in the other.
    fn check(&mut self, storage: &Storage, crash: Crash) -> Result<(), String> {
        let random = &mut self.random.fork();
        if self.plan.skipped_site.is_some_and(|site| !self.tally.sites.contains(&site)) {
            return Ok(());
        }
        let append_only = self.server.real.config().persistence.append_only ^ (random.u8(..4) == 0);
        let left = if crash == Crash::PowerCut { storage.after_power_cut(random) } else { storage.clone() };
        let found = restart::check(left.clone(), append_only, random);
        found.and_then(|found| self.promises.check(found, append_only, crash)).map_err(|violation| {
            if self.plan.is_traced {
                left.files().for_each(|(name, bytes)| println!("{name}:\n{}", bytes.escape_ascii()));
            }
            format!("{crash:?}, then a start with {}: {violation}", mode_option(append_only))
        })
    }
}

//! The real server with a simulated disk, clock and lanes, driven one event at a time.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use perdure_formats::resp::{Value, parse_value, write_command};
use perdure_persistence::Fsync;
use perdure_persistence::clock::{Clock, Now};
use perdure_persistence::workers::{Job, Lane, Workers};
use perdure_persistence::{Report, Stride};
use perdure_server::clients::{Client, ConnId, Peer};
use perdure_server::config::{Config, Setting};
use perdure_server::server::{Environment, Server};
use perdure_server::{commands, shard};
use perdure_store::Random;
use perdure_store::digest::{self, Digest};

use crate::disk::SimulatedDisk;
use crate::storage::{ROOT, Storage};

pub const DATABASES: usize = 4;
/// Each start is at this time, so that no key has expired by then and what is loaded can be compared exactly.
const EPOCH: Duration = Duration::from_secs(1_800_000_000);
pub const TICK: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
struct Micros(Arc<AtomicU64>);

impl Clock for Micros {
    fn monotonic(&self) -> Duration {
        Duration::from_micros(self.0.load(Relaxed))
    }

    fn wall(&self) -> Duration {
        EPOCH + self.monotonic()
    }
}

#[derive(Clone, Default)]
pub struct Jobs(Rc<RefCell<[VecDeque<Job>; Lane::ALL.len()]>>);

impl Workers for Jobs {
    fn submit(&self, lane: Lane, job: Job) {
        self.0.borrow_mut()[lane as usize].push_back(job);
    }
}

impl Jobs {
    pub fn next(&self, lane: Lane) -> Option<Job> {
        self.0.borrow_mut()[lane as usize].pop_front()
    }
}

/// `options` are written `name=value`. Without them there are no save points, no log and `everysec`.
pub fn config(options: &[&str]) -> Config {
    let mut config = Config::default();
    (config.databases, config.persistence.dir) = (DATABASES, ROOT.into());
    config.persistence.save_points.clear();
    (config.persistence.append_only, config.persistence.fsync) = (false, Fsync::EverySecond);
    for (name, value) in options.iter().map(|option| option.split_once('=').expect("name=value")) {
        Setting::find(name.as_bytes()).expect("an option").set(&mut config, value.as_bytes()).expect("its value");
    }
    config
}

pub fn environment(disk: &SimulatedDisk, jobs: &Jobs, stride: Stride, random: &mut Random) -> shard::Environment {
    let (disk, workers) = (Arc::new(disk.clone()), Box::new(jobs.clone()));
    let persistence = perdure_persistence::Environment { disk, workers, stride, trim_heap: || {} };
    shard::Environment { persistence, find_command: commands::find_row, seed: std::array::from_fn(|_| random.u8(..)) }
}

pub struct Simulation {
    pub real: Server,
    pub disk: SimulatedDisk,
    /// This lane is stuck in a call to the disk.
    pub stalled: Option<Lane>,
    clock: Micros,
    jobs: Jobs,
    reports: [VecDeque<Report>; Lane::ALL.len()],
    /// For each client, the bytes that the server has not taken yet.
    unread: Vec<VecDeque<u8>>,
}

impl Simulation {
    /// A server whose load has yet to run, with the [`config`] of these options.
    pub fn new(storage: Storage, options: &[&str], stride: Stride, random: &mut Random) -> Self {
        let (disk, clock, jobs) = (SimulatedDisk::new(storage), Micros::default(), Jobs::default());
        let shard = environment(&disk, &jobs, stride, random);
        let environment =
            Environment { commands: commands::table(), shard, clock: Box::new(clock.clone()), gauge: None };
        let mut real = Server::new(config(options), environment).expect("the simulated lock is always free");
        real.start();
        Self { real, disk, stalled: None, clock, jobs, reports: Default::default(), unread: Vec::new() }
    }

    /// A server that has started in an empty directory, and a client of it.
    pub fn started(options: &[&str]) -> (Self, ConnId) {
        Self::started_on(Storage::default(), options)
    }

    pub fn started_on(storage: Storage, options: &[&str]) -> (Self, ConnId) {
        let mut server = Self::new(storage, options, Stride::default(), &mut Random::with_seed(1));
        server.settle();
        let client = server.connect();
        (server, client)
    }

    pub fn now(&self) -> Now {
        Now::read(&self.clock)
    }

    pub fn advance(&self, time: Duration) {
        self.clock.0.fetch_add(time.as_micros() as u64, Relaxed);
    }

    pub fn digest(&self) -> Digest {
        digest::of_keyspace(self.real.keyspace())
    }

    pub fn storage(&self) -> Storage {
        self.disk.state().storage.clone()
    }

    /// Runs the lane's next job, if it has one and is not stalled.
    pub fn work(&mut self, lane: Lane) -> bool {
        let job = if self.stalled == Some(lane) { None } else { self.jobs.next(lane) };
        job.map(|job| self.reports[lane as usize].extend(job())).is_some()
    }

    /// Gives the server the lane's next report, if it has one.
    pub fn deliver(&mut self, lane: Lane) -> bool {
        self.reports[lane as usize].pop_front().map(|report| self.real.report(report)).is_some()
    }

    /// Returns whether more is due at once.
    pub fn step(&mut self) -> bool {
        let is_busy = self.real.step().is_zero();
        (0..self.unread.len()).fold(is_busy, |is_busy, client| self.feed(ConnId(client)) | is_busy)
    }

    /// Does all that can be done with no time passing.
    pub fn settle(&mut self) {
        while Lane::ALL.into_iter().fold(self.step(), |is_busy, lane| is_busy | self.work(lane) | self.deliver(lane)) {}
    }

    pub fn pass(&mut self, time: Duration) {
        for _ in 0..time.as_millis() / TICK.as_millis() {
            self.advance(TICK);
            self.settle();
        }
    }

    pub fn connect(&mut self) -> ConnId {
        self.unread.push(VecDeque::new());
        self.real.connect(Peer { is_local: true, ..Peer::default() }).expect("a local client is admitted")
    }

    pub fn wants_input(&self, client: ConnId) -> bool {
        self.real.clients().table().get(client).is_some_and(Client::wants_input)
    }

    /// Sends commands, separated by semicolons, in one packet.
    pub fn send(&mut self, client: ConnId, commands: &str) {
        self.unread[client.0].extend(encode(commands));
        self.feed(client);
        self.real.commit();
    }

    fn feed(&mut self, client: ConnId) -> bool {
        let (unread, mut has_fed) = (&mut self.unread[client.0], false);
        while !unread.is_empty()
            && let Some(space) = self.real.input_space(client)
        {
            let len = std::io::Read::read(unread, space).expect("a queue can be read");
            self.real.received(client, len);
            has_fed = true;
        }
        has_fed
    }

    /// The replies that have come since the last look.
    pub fn replies(&mut self, client: ConnId) -> Vec<Value> {
        while self.real.clients_mut().table_mut().next_to_attend().is_some() {}
        let (mut bytes, mut read, mut replies) = (Vec::new(), 0, Vec::new());
        while let len @ 1.. = self.real.clients().sendable(client).len() {
            bytes.extend_from_slice(self.real.clients().sendable(client));
            self.real.sent(client, len);
        }
        while read < bytes.len() {
            let (reply, len) = parse_value(&bytes[read..]).expect("replies are RESP").expect("replies are whole");
            replies.push(reply);
            read += len;
        }
        replies
    }

    /// The same in words, separated by semicolons.
    pub fn heard(&mut self, client: ConnId) -> String {
        self.replies(client).iter().map(words).collect::<Vec<_>>().join("; ")
    }

    /// The replies that come with no time passing.
    pub fn ask(&mut self, client: ConnId, commands: &str) -> String {
        self.send(client, commands);
        self.settle();
        self.heard(client)
    }

    pub fn info(&mut self, client: ConnId, field: &str) -> String {
        let info = self.ask(client, "INFO persistence");
        info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).expect("a field of INFO").to_owned()
    }
}

pub fn encode(commands: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    for command in commands.split("; ") {
        write_command(&mut bytes, &command.split(' ').map(str::as_bytes).collect::<Vec<_>>());
    }
    bytes
}

pub fn words(reply: &Value) -> String {
    match reply {
        Value::Error(text) => format!("-{text}"),
        Value::Integer(number) => number.to_string(),
        Value::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(" "),
        other => other.as_str().unwrap_or("nil").to_owned(),
    }
}

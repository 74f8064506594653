//! The production engine with a simulated disk, clock and lanes, driven one event at a time.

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
use perdure_server::config::{Config, Setting};
use perdure_server::engine::{Engine, Peer, Slot, Surroundings};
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
struct Jobs(Rc<RefCell<[VecDeque<Job>; Lane::ALL.len()]>>);

impl Workers for Jobs {
    fn submit(&self, lane: Lane, job: Job) {
        self.0.borrow_mut()[lane as usize].push_back(job);
    }
}

pub struct Server {
    pub engine: Engine,
    pub disk: SimulatedDisk,
    /// This lane is stuck in a call to the disk.
    pub stalled: Option<Lane>,
    clock: Micros,
    jobs: Jobs,
    reports: [VecDeque<Report>; Lane::ALL.len()],
    /// For each client, the bytes that the engine has not taken yet.
    unread: Vec<VecDeque<u8>>,
}

impl Server {
    /// A server whose load has yet to run. `options` are written `name=value`, and without them it has no save
    /// points, no log and `everysec`.
    pub fn new(storage: Storage, options: &[&str], stride: Stride, random: &mut Random) -> Self {
        let mut config = Config::default();
        (config.databases, config.persistence.dir) = (DATABASES, ROOT.into());
        config.persistence.save_points.clear();
        (config.persistence.append_only, config.persistence.fsync) = (false, Fsync::EverySecond);
        for (name, value) in options.iter().map(|option| option.split_once('=').expect("name=value")) {
            Setting::find(name.as_bytes()).expect("an option").set(&mut config, value.as_bytes()).expect("its value");
        }
        let (disk, clock, jobs) = (SimulatedDisk::new(storage), Micros::default(), Jobs::default());
        let surroundings = Surroundings {
            disk: Arc::new(disk.clone()),
            workers: Box::new(jobs.clone()),
            clock: Box::new(clock.clone()),
            gauge: None,
            seed: std::array::from_fn(|_| random.u8(..)),
            stride,
        };
        let mut engine = Engine::new(config, surroundings).expect("the simulated lock is always free");
        engine.start();
        Self { engine, disk, stalled: None, clock, jobs, reports: Default::default(), unread: Vec::new() }
    }

    /// A server that has started in an empty directory, and a client of it.
    pub fn started(options: &[&str]) -> (Self, Slot) {
        Self::started_on(Storage::default(), options)
    }

    pub fn started_on(storage: Storage, options: &[&str]) -> (Self, Slot) {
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
        digest::of_keyspace(self.engine.keyspace())
    }

    pub fn storage(&self) -> Storage {
        self.disk.state().storage.clone()
    }

    /// Runs the lane's next job, if it has one and is not stalled.
    pub fn work(&mut self, lane: Lane) -> bool {
        let job = self.jobs.0.borrow_mut()[lane as usize].pop_front_if(|_| self.stalled != Some(lane));
        job.map(|job| self.reports[lane as usize].extend(job())).is_some()
    }

    /// Gives the engine the lane's next report, if it has one.
    pub fn deliver(&mut self, lane: Lane) -> bool {
        self.reports[lane as usize].pop_front().map(|report| self.engine.report(report)).is_some()
    }

    /// Returns whether more is due at once.
    pub fn step(&mut self) -> bool {
        let is_busy = self.engine.step().is_zero();
        (0..self.unread.len()).fold(is_busy, |is_busy, client| self.feed(Slot(client)) | is_busy)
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

    pub fn connect(&mut self) -> Slot {
        self.unread.push(VecDeque::new());
        self.engine.connect(Peer { is_local: true, ..Peer::default() }).expect("a local client is admitted")
    }

    /// Sends commands, separated by semicolons, in one packet.
    pub fn send(&mut self, client: Slot, commands: &str) {
        self.unread[client.0].extend(encode(commands));
        self.feed(client);
        self.engine.commit();
    }

    fn feed(&mut self, client: Slot) -> bool {
        let (unread, mut has_fed) = (&mut self.unread[client.0], false);
        while !unread.is_empty()
            && let Some(space) = self.engine.input_space(client)
        {
            let len = std::io::Read::read(unread, space).expect("a queue can be read");
            self.engine.received(client, len);
            has_fed = true;
        }
        has_fed
    }

    /// The replies that have come since the last look.
    pub fn replies(&mut self, client: Slot) -> Vec<Value> {
        while self.engine.next_to_attend().is_some() {}
        let (mut bytes, mut read, mut replies) = (Vec::new(), 0, Vec::new());
        while let len @ 1.. = self.engine.sendable(client).len() {
            bytes.extend_from_slice(self.engine.sendable(client));
            self.engine.sent(client, len);
        }
        while read < bytes.len() {
            let (reply, len) = parse_value(&bytes[read..]).expect("replies are RESP").expect("replies are whole");
            replies.push(reply);
            read += len;
        }
        replies
    }

    /// The same in words, separated by semicolons.
    pub fn heard(&mut self, client: Slot) -> String {
        self.replies(client).iter().map(words).collect::<Vec<_>>().join("; ")
    }

    /// The replies that come with no time passing.
    pub fn ask(&mut self, client: Slot, commands: &str) -> String {
        self.send(client, commands);
        self.settle();
        self.heard(client)
    }

    pub fn info(&mut self, client: Slot, field: &str) -> String {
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

//! Requests a second. All servers are up at once and take turns at each test, so that they meet the machine at about the
//! same speed.

use std::fs::File;

use perdure_harness::Server;

use crate::data_set::{DataSet, Instance, VALUE_BYTES};
use crate::figures::timed_start;
use crate::load;
use crate::report::{Report, Sample};
use crate::usage::cpu_seconds;

/// The machine's speed changes from second to second, so a close race is run in this many turns of about a second.
const TURNS: usize = 5;

/// The command, its pipeline, and appendfsync.
const THROUGHPUT_TESTS: [(&str, u64, &str); 7] = [
    ("SET", 16, "everysec"),
    ("SET", 16, "always"),
    ("SET", 1, "everysec"),
    ("SET", 1, "always"),
    ("GET", 16, "everysec"),
    ("GET", 1, "everysec"),
    ("GET", 1, "always"),
];

/// The name, redis-benchmark's arguments, and how many times more work a request is than most. A list is filled
/// before it is read, and so on.
const OTHER_TESTS: [(&str, &str, u64); 19] = [
    ("PING, inline", "-t ping_inline", 1),
    ("PING", "-t ping_mbulk", 1),
    ("INCR", "-t incr", 1),
    ("LPUSH", "-t lpush", 1),
    ("RPUSH", "-t rpush", 1),
    ("LRANGE of 100", "LRANGE mylist 0 99", 10),
    ("LRANGE of 300", "LRANGE mylist 0 299", 30),
    ("LRANGE of 500", "LRANGE mylist 0 499", 50),
    ("LRANGE of 600", "LRANGE mylist 0 599", 60),
    ("LPOP", "-t lpop", 1),
    ("RPOP", "-t rpop", 1),
    ("SADD", "-t sadd", 1),
    ("SPOP", "-t spop", 1),
    ("HSET", "-t hset", 1),
    ("ZADD", "-t zadd", 1),
    ("ZPOPMIN", "-t zpopmin", 1),
    ("MSET of 10", "-t mset", 5),
    ("XADD", "XADD mystream * field __rand_int__", 1),
    ("EVAL of one SET", "EVAL return(redis.call('SET',KEYS[1],ARGV[1])) 1 key:__rand_int__ value", 2),
];

pub fn throughput(sets: &[DataSet], report: &mut Report) {
    let start = |set: &DataSet| {
        let mut instance = set.with_snapshot_as_base();
        timed_start(&mut instance.server, set.size());
        instance
    };
    let (mut instances, size): (Vec<_>, _) = (sets.iter().map(start).collect(), sets[0].size());
    for (command, pipeline, appendfsync) in THROUGHPUT_TESTS {
        instances.iter().for_each(|instance| instance.server.client().set_config("appendfsync", appendfsync));
        let test = Test {
            command,
            setting: &format!("pipeline {pipeline}, {appendfsync}"),
            turns: TURNS,
            requests: size / if pipeline > 1 { 10 } else { 100 },
            arguments: &format!("-P {pipeline} -r {size} -t {command}"),
        };
        test.run(&mut instances, report);
    }
}

pub fn other_commands(sets: &[DataSet], report: &mut Report) {
    let mut instances: Vec<_> = sets.iter().map(|set| set.without_data("yes")).collect();
    instances.iter_mut().for_each(|instance| instance.server.start());
    let size = sets[0].size();
    for (command, arguments, weight) in OTHER_TESTS {
        let (requests, arguments) = (size / 10 / weight, &format!("-P 16 -r {size} {arguments}"));
        let turns = if command.starts_with("PING") { 2 * TURNS } else { 1 };
        Test { command, setting: "pipeline 16, everysec", turns, requests, arguments }.run(&mut instances, report);
    }
}

struct Test<'a> {
    command: &'a str,
    setting: &'a str,
    turns: usize,
    /// In each turn.
    requests: u64,
    arguments: &'a str,
}

/// What one server's turns add up to.
#[derive(Clone, Copy, Default)]
struct Total {
    requests: u64,
    seconds: f64,
    server_cpu: f64,
    generator_cpu: f64,
}

impl Test<'_> {
    fn run(&self, instances: &mut [Instance], report: &mut Report) {
        let count = instances.len();
        let mut totals = vec![Total::default(); count];
        for turn in 0..self.turns {
            // No server is always the first.
            for index in (turn..turn + count).map(|index| index % count) {
                self.take_turn(&mut instances[index].server, &mut totals[index]);
            }
        }
        let Self { command, setting, .. } = self;
        for (Instance { server, .. }, total) in instances.iter().zip(totals) {
            let samples = vec![
                Sample::rate(format!("{command}/s, {setting}"), total.requests as f64 / total.seconds),
                Sample::cpu(format!("{command}, {setting}"), total.server_cpu, total.requests),
                Sample::generator(format!("{command}, {setting}"), total.generator_cpu / total.seconds * 100.0),
            ];
            report.add(server.kind(), samples);
        }
    }

    fn take_turn(&self, server: &mut Server, total: &mut Total) {
        // What another server left unsynced would slow this one's syncs.
        let dir = File::open(server.dir()).expect("the data directory is there");
        rustix::fs::syncfs(dir).expect("the disk works");
        let (pids, requests) = ([server.process().pid(), std::process::id()], self.requests.clamp(2000, 2_000_000));
        let before = pids.map(cpu_seconds);
        let rate = load::run(server, &format!("-n {requests} -d {VALUE_BYTES} -c 50 {}", self.arguments));
        let after = pids.map(cpu_seconds);
        total.requests += requests;
        total.seconds += requests as f64 / rate;
        total.server_cpu += after[0] - before[0];
        total.generator_cpu += after[1] - before[1];
    }
}

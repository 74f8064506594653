//! How starts, saves and syncs are measured, once, on one server.

use std::thread;
use std::time::{Duration, Instant};

use perdure_harness::{Client, Server};

use crate::data_set::{DataSet, LARGE_VALUE_BYTES, VALUE_BYTES};
use crate::load::{Writes, poll_until, save, worst_ping_during};
use crate::report::Sample;
use crate::usage::{cpu_seconds, memory_bytes};

const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(2);
/// Memory that loading used and that is still being given back would hide what a save takes.
const TIME_TO_SETTLE: Duration = Duration::from_secs(3);

/// Starts the server, and returns the seconds until it served a command on all of its `keys`.
pub fn timed_start(server: &mut Server, keys: u64) -> f64 {
    let started = Instant::now();
    server.spawn();
    let mut connection = None;
    loop {
        assert!(server.is_running(), "the server did not start");
        connection = connection.or_else(|| Client::local(server.port()).ok());
        match connection.as_mut().map(|client| client.ask("DBSIZE")) {
            Some(reply) if !reply.is_error_starting("LOADING") => {
                assert_eq!(reply.integer().unsigned_abs(), keys, "the server did not load all keys");
                return started.elapsed().as_secs_f64();
            }
            _ => thread::sleep(PAUSE_BETWEEN_ATTEMPTS),
        }
    }
}

fn start_samples(name: &str, server: &mut Server, set: &DataSet) -> Vec<Sample> {
    let seconds = timed_start(server, set.size());
    let cpu = cpu_seconds(server.process().pid());
    vec![Sample::cost(format!("{name} (s)"), seconds), Sample::cpu(name, cpu, set.size())]
}

pub fn start_from_snapshot(server: &mut Server, set: &DataSet) -> Vec<Sample> {
    let mut samples = start_samples("Start from an RDB", server, set);
    samples.push(Sample::cost("Resident bytes a key", memory_bytes(server.process().pid()) / set.size() as f64));
    samples
}

pub fn start_from_log(set: &DataSet) -> Vec<Sample> {
    start_samples("Start from a log of SETs", &mut set.with_log(), set)
}

pub fn quiet_save(server: &mut Server, set: &DataSet) -> Vec<Sample> {
    let (pid, mut client) = (server.process().pid(), server.client());
    let (cpu_before, started) = (cpu_seconds(pid), Instant::now());
    let worst = worst_ping_during(server.client(), || save(&mut client, || {}));
    vec![
        Sample::cost("BGSAVE, fsync included (s)", started.elapsed().as_secs_f64()),
        Sample::cost("Worst PING during BGSAVE (ms)", worst.as_secs_f64() * 1000.0),
        Sample::cpu("BGSAVE", cpu_seconds(pid) - cpu_before, set.size()),
    ]
}

/// The most memory in use during a BGSAVE beyond what was in use before it, in percent.
fn extra_memory_during_save(server: &mut Server) -> f64 {
    let pid = server.process().pid();
    let before = memory_bytes(pid);
    let mut peak = before;
    save(&mut server.client(), || peak = peak.max(memory_bytes(pid)));
    (peak - before) / before * 100.0
}

pub fn save_under_overwrites(server: &mut Server, set: &DataSet) -> Vec<Sample> {
    let writes = Writes::start(server, &format!("-t set -d {VALUE_BYTES} -r {} -c 50 -P 16", set.size()));
    let extra = extra_memory_during_save(server);
    writes.stop();
    vec![Sample::cost("Extra memory during BGSAVE under overwrites (%)", extra)]
}

pub fn load_and_save(name: &str, set: &DataSet) -> Vec<Sample> {
    let mut instance = set.with_snapshot();
    let server = &mut instance.server;
    let load_seconds = timed_start(server, set.keys());
    let (memory, started) = (memory_bytes(server.process().pid()), Instant::now());
    save(&mut server.client(), || {});
    vec![
        Sample::cost(format!("{name}: start from an RDB (s)"), load_seconds),
        Sample::cost(format!("{name}: BGSAVE (s)"), started.elapsed().as_secs_f64()),
        Sample::cost(format!("{name}: resident MB"), memory / 1e6),
    ]
}

/// From REPLICAOF until an empty server of the same kind serves all keys.
pub fn full_sync(set: &DataSet) -> Vec<Sample> {
    let (mut primary, mut replica) = (set.with_snapshot(), set.without_data("no"));
    // Otherwise the peers first wait 5 seconds for more replicas.
    primary.server.set("repl-diskless-sync-delay", "0");
    timed_start(&mut primary.server, set.keys());
    replica.server.start();
    let (mut client, started) = (replica.server.client(), Instant::now());
    client.run(&format!("REPLICAOF 127.0.0.1 {}", primary.server.port()));
    poll_until(|| {
        assert!(primary.server.is_running(), "the primary has ended");
        client.info("replication")["master_link_status"] == "up"
    });
    assert_eq!(client.run("DBSIZE").integer().unsigned_abs(), set.keys(), "the replica did not get all keys");
    vec![Sample::cost("Full sync of a replica (s)", started.elapsed().as_secs_f64())]
}

/// Two saves, because reading a process's memory map stalls it, which would show in the PINGs.
pub fn save_of_huge_values(set: &DataSet) -> Vec<Sample> {
    let mut instance = set.with_snapshot();
    let server = &mut instance.server;
    timed_start(server, set.keys());
    let writes = [
        Writes::start(server, &format!("-t set -d {LARGE_VALUE_BYTES} -r {} -c 1", set.large_values())),
        Writes::start(server, &format!("-r {} -c 10 -P 16 HSET huge field:__rand_int__ 0123456789abcdef", set.size())),
    ];
    thread::sleep(TIME_TO_SETTLE);
    let extra = extra_memory_during_save(server);
    let mut client = server.client();
    let worst = worst_ping_during(server.client(), || save(&mut client, || {}));
    writes.into_iter().for_each(Writes::stop);
    let name =
        format!("BGSAVE of {} values of 1 MB and a hash of {} fields, under writes", set.large_values(), set.size());
    vec![
        Sample::cost(format!("{name}: extra memory (%)"), extra),
        Sample::cost(format!("{name}: worst PING (ms)"), worst.as_secs_f64() * 1000.0),
    ]
}

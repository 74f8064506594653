//! Real client libraries and applications, from `tests/clients`, run unchanged against the server.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use perdure_harness::{Kind, Process, Server, wait_until};

/// The job that stays in a worker's hands until the gate opens.
const HELD_JOB: u32 = 10;

fn installed(relative: &str) -> PathBuf {
    let cache = match env::var_os("XDG_CACHE_HOME").filter(|value| !value.is_empty()) {
        Some(cache) => PathBuf::from(cache),
        None => PathBuf::from(env::var_os("HOME").expect("HOME is set")).join(".cache"),
    };
    let path = cache.join("perdure/clients").join(relative);
    assert!(path.exists(), "{} is missing: run tests/clients/install first", path.display());
    path
}

fn source(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../clients").join(relative)
}

fn python(name: &str) -> Command {
    let mut command = Command::new("python3");
    command.env("PYTHONPATH", installed("python")).arg("-B").arg(source(&format!("python/{name}.py")));
    command
}

fn node(name: &str) -> Command {
    let mut command = Command::new("node");
    command.env("NODE_PATH", installed("node/node_modules")).arg(source(&format!("node/{name}.js")));
    command
}

fn logging_server() -> Server {
    Server::new(Kind::Perdure).with("appendonly", "yes").started()
}

fn completes_its_tour(mut program: Command) {
    let server = logging_server();
    let mut tour = Process::spawn(program.arg(server.port().to_string()));
    assert!(tour.wait_for_exit().success() && tour.log().contains("end of the tour"));
}

/// The numbers in the lines `EVENT NUMBER` that the process has printed.
fn jobs(process: &Process, event: &str) -> BTreeSet<u32> {
    process.log().lines().filter_map(|line| line.strip_prefix(event)?.trim().parse().ok()).collect()
}

/// The application has three roles, and a gate, which is open once that file exists:
/// - `produce` enqueues numbered jobs until shortly after the gate opens, and prints those that are `acknowledged`;
/// - `work` runs jobs, and prints those that it has `started`;
/// - `report` prints the jobs that the server has as `finished`, by their stored results.
fn loses_no_job_in_a_crash(application: fn(&str) -> Command) {
    let mut server = logging_server();
    let (port, gate) = (server.port().to_string(), server.scratch().join("gate"));
    let spawn = |role: &str| Process::spawn(application("jobs").args([role, &port]).arg(&gate));
    let (worker, mut producer) = (spawn("work"), spawn("produce"));
    wait_until("a job is in mid-work, with more behind it", || {
        jobs(&worker, "started").contains(&HELD_JOB) && jobs(&producer, "acknowledged").len() > 30
    });
    server.crash_and_restart();
    let before = jobs(&producer, "acknowledged").len();
    fs::write(&gate, "").expect("the gate can be opened");
    assert!(producer.wait_for_exit().success());
    let acknowledged = jobs(&producer, "acknowledged");
    assert!(acknowledged.len() > before, "the producer did not reconnect");

    wait_until("every acknowledged job has been started", || jobs(&worker, "started").is_superset(&acknowledged));
    let are_all_finished = || {
        let mut report = spawn("report");
        assert!(report.wait_for_exit().success());
        jobs(&report, "finished").is_superset(&acknowledged)
    };
    wait_until("every acknowledged job has finished", are_all_finished);
    drop(worker);
    server.crash_and_restart();
    assert!(are_all_finished(), "results were lost in the second crash");
}

#[test]
fn redis_py() {
    completes_its_tour(python("tour"));
}

#[test]
fn ioredis() {
    completes_its_tour(node("tour"));
}

#[test]
fn go_redis() {
    completes_its_tour(Command::new(installed("go/tour")));
}

#[test]
fn rq_loses_no_job_in_a_crash() {
    loses_no_job_in_a_crash(python);
}

#[test]
fn bullmq_loses_no_job_in_a_crash() {
    loses_no_job_in_a_crash(node);
}

//! What is done to a server while it is measured: redis-benchmark, pings and saves.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use perdure_harness::{Client, Process, Server, tool, wait_until};

const PAUSE_BETWEEN_PINGS: Duration = Duration::from_millis(1);
const PAUSE_BETWEEN_POLLS: Duration = Duration::from_millis(10);

fn redis_benchmark(server: &Server, arguments: &str) -> Command {
    let mut command = Command::new(tool("redis-benchmark"));
    command.args(["-h", "127.0.0.1", "-p", &server.port().to_string(), "--csv"]).args(arguments.split_whitespace());
    command
}

/// Runs one test of redis-benchmark, and returns its requests a second.
pub fn run(server: &Server, arguments: &str) -> f64 {
    let output = redis_benchmark(server, arguments).output().expect("redis-benchmark runs");
    assert!(output.status.success(), "redis-benchmark {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    let table = String::from_utf8_lossy(&output.stdout);
    let rate = table.lines().last().and_then(|row| row.split(r#"",""#).nth(1)?.parse().ok());
    rate.unwrap_or_else(|| panic!("redis-benchmark {arguments} printed no rate: {table}"))
}

/// Writes by redis-benchmark that go on until this is stopped.
pub struct Writes(Process);

impl Writes {
    /// Returns once they have begun. While other writes are running it cannot tell, and returns at once.
    pub fn start(server: &Server, arguments: &str) -> Writes {
        let mut client = server.client();
        let before = client.info_number("rdb_changes_since_last_save");
        let process = Process::spawn(&mut redis_benchmark(server, &format!("-n 2000000000 {arguments}")));
        wait_until("the writes have begun", || client.info_number("rdb_changes_since_last_save") > before);
        Writes(process)
    }

    pub fn stop(mut self) {
        assert_eq!(self.0.exit_status(), None, "redis-benchmark ended before the measurement did");
    }
}

/// Runs BGSAVE to its end, calling `observe` now and then.
pub fn save(client: &mut Client, mut observe: impl FnMut()) {
    client.run("BGSAVE");
    poll_until(|| {
        observe();
        client.info("persistence")["rdb_bgsave_in_progress"] == "0"
    });
    assert_eq!(client.info_field("rdb_last_bgsave_status"), "ok");
}

/// Runs BGREWRITEAOF to its end.
pub fn rewrite(client: &mut Client) {
    client.run("BGREWRITEAOF");
    poll_until(|| {
        let info = client.info("persistence");
        info["aof_rewrite_in_progress"] == "0" && info["aof_rewrite_scheduled"] == "0"
    });
    assert_eq!(client.info_field("aof_last_bgrewrite_status"), "ok");
}

/// Has no deadline, since the data may be of any size.
pub fn poll_until(mut is_done: impl FnMut() -> bool) {
    while !is_done() {
        thread::sleep(PAUSE_BETWEEN_POLLS);
    }
}

/// The longest that a PING waited while `action` ran.
pub fn worst_ping_during(client: Client, action: impl FnOnce() + Send) -> Duration {
    pings_during(client, action).pop().unwrap_or_default()
}

/// How long each PING waited while `action` ran, the longest last.
pub fn pings_during(mut client: Client, action: impl FnOnce() + Send) -> Vec<Duration> {
    let mut waits = Vec::new();
    client.run("PING");
    thread::scope(|scope| {
        let action = scope.spawn(action);
        while !action.is_finished() {
            let sent = Instant::now();
            client.run("PING");
            waits.push(sent.elapsed());
            thread::sleep(PAUSE_BETWEEN_PINGS);
        }
    });
    waits.sort_unstable();
    waits
}

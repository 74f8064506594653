//! Metrics, the figures in the status, and logs.

use std::io::{Read, Write};
use std::net::TcpStream;

use perdure_backup_tests::{Cache, assert_says, signal};
use perdure_harness::{Port, Process, wait_until};
use rustix::process::Signal;

use crate::specs::VOLUME_TARGET;

#[track_caller]
fn value(page: &str, series: &str) -> f64 {
    let found = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
    found.unwrap_or_else(|| panic!("no {series} in:\n{page}"))
}

#[test]
fn metrics_and_status_follow_the_server_and_outlast_it() {
    let spec = format!(
        "maxmemory: 100Mi, persistence: {{aof: {{appendfsync: always}}}}, backup: {{targets: [{VOLUME_TARGET}]}}"
    );
    let mut cache = Cache::new(&spec).started();
    cache.fill();
    cache.client().run("GET absent");
    cache.back_up();
    let page = cache.metrics();
    for (series, expected) in [
        ("redis_up", 1.0),
        ("perdure_primary", 1.0),
        ("perdure_failovers_total", 0.0),
        ("redis_memory_max_bytes", 104_857_600.0),
        ("redis_db_keys{db=\"db9\"}", 50.0),
        ("redis_db_keys_expiring{db=\"db0\"}", 1.0),
        ("redis_commands_total{cmd=\"zadd\"}", 2.0),
        ("redis_aof_last_write_status", 1.0),
        ("perdure_unsynced_seconds", 0.0),
        ("perdure_set_aside_files", 0.0),
        ("perdure_target_up{target=\"nearby\"}", 1.0),
    ] {
        assert_eq!(value(&page, series), expected, "{series}");
    }
    for series in ["redis_keyspace_misses_total", "perdure_fsyncs_total", "perdure_volume_free_bytes"] {
        assert!(value(&page, series) > 0.0, "{series}");
    }
    let status = cache.wait_for_status("the keys are counted", |status| status.memory.is_some_and(|m| m.keys == 100));
    let backup = status.targets[0].last_backup.as_ref().unwrap();
    let shown = value(&page, "perdure_backup_last_success_timestamp_seconds{target=\"nearby\"}");
    assert_eq!(shown as i64, backup.time.as_second());
    cache.wait_for_status("the log's size is known", |status| {
        status.log.is_some_and(|log| log.size_bytes as i64 == cache.client().info_number("aof_current_size"))
    });

    std::fs::write(cache.dir().join("diverged-20261221T093000.000Z-7.aof"), "").unwrap();
    let server = cache.child("perdure-server");
    signal(server, Signal::STOP);
    let page = cache.metrics();
    signal(server, Signal::CONT);
    assert_eq!(value(&page, "redis_up"), 0.0);
    assert_eq!(value(&page, "perdure_set_aside_files"), 1.0);
    assert_eq!(value(&page, "perdure_backup_last_success_timestamp_seconds{target=\"nearby\"}"), shown);
}

#[test]
fn the_metrics_address_serves_nothing_else() {
    let (cache, port) = (Cache::new(""), Port::reserve());
    let address = format!("127.0.0.1:{port}");
    let run = Process::spawn(cache.run_command().args(["--metrics-address", &address]));
    wait_until("the cache is ready", || run.log().contains("is ready on"));
    let get = |route: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(&address).unwrap(), String::new());
        stream.write_all(format!("GET {route} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    assert_eq!(value(&get("/metrics"), "redis_up"), 1.0);
    assert_says(&get("/v1/status"), "404 Not Found");
}

#[test]
fn every_line_of_all_three_programs_is_json_until_the_format_changes() {
    let mut cache = Cache::new("logFormat: json").started();
    cache.kill_child("perdure-server");
    let log = cache.process().log();
    // The last line may be half written.
    for line in log.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        assert!(
            serde_json::from_str::<serde_json::Value>(line).is_ok_and(|json| json["message"].is_string()),
            "{line}"
        );
    }
    for words in ["Ready to accept", "the server is serving", "starting it again"] {
        assert_says(&log, words);
    }
    cache.apply("maxmemory: 10Mi");
    assert_says(&cache.process().log(), "INFO set maxmemory to");
    assert_eq!(cache.client().config("log-format"), "legacy");
}

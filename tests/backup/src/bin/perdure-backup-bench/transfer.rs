//! A backup and a restore with an age key and a local target, beside `zstd | age` on the same snapshot.

use std::fs;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use perdure_api::contract::control::STARTUP_PATH;
use perdure_backup_tests::{Cache, age_key, bytes_below, key_secret};
use perdure_harness::{Process, program, tool};

use crate::{IDLE_TIME, data, megabytes_per_second, usage};

const SPEC: &str = "persistence: {rdb: {savePoints: []}, aof: {enabled: false}}, \
    backup: {targets: [{name: local, volume: {path: backups}, encryption: {secret: key}}]}, \
    bootstrap: {restore: {target: local, ifExists: true}}";
const POLL: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_secs(1800);

pub fn run(mib: u64) {
    let key = age_key();
    let mut cache = Cache::new(SPEC).with(&key_secret(&[&key])).started();
    fs::write(cache.path("key.txt"), key).expect("the key can be written");
    let keys = data::load(&mut cache.client(), mib);

    let (snapshot, upload) = back_up(&cache);
    let sidecar = cache.child("perdure-sidecar");
    sleep(IDLE_TIME);
    let (backup_peak, afterwards) = (usage::mib(sidecar, "VmHWM"), usage::mib(sidecar, "VmRSS"));
    let stored = bytes_below(&cache.path("backups"));
    cache.lose_everything();
    let (restore, restore_peak) = restore(&cache);

    let bytes = cache.path("data/dump.rdb").metadata().expect("the restore leaves a snapshot").len();
    let packing = shell(&cache, r#""$ZSTD" -q < data/dump.rdb | "$AGE" -e -i key.txt > packed && sync packed"#);
    fs::remove_dir_all(cache.dir()).expect("the data directory can be removed");
    let unpacking = shell(&cache, r#""$AGE" -d -i key.txt < packed | "$ZSTD" -dq > unpacked && sync unpacked"#);

    let speed = |time| megabytes_per_second(bytes, time);
    println!("Transfer: {keys} keys, a snapshot of {} MB, {} MB on the target", bytes / 1_000_000, stored / 1_000_000);
    println!("  the server's snapshot       {:6.0} MB/s", speed(snapshot));
    println!("  backup, with its read-back  {:6.0} MB/s   zstd | age  {:6.0} MB/s", speed(upload), speed(packing));
    println!("  both together               {:6.0} MB/s", speed(snapshot + upload));
    println!("  restore                     {:6.0} MB/s   age | zstd  {:6.0} MB/s", speed(restore), speed(unpacking));
    println!("  sidecar's peak memory       {backup_peak:6.1} MiB in the backup ({afterwards:.1} MiB when idle again)");
    println!("                              {restore_peak:6.1} MiB in the restore");
}

/// How long the server took over its snapshot, and the sidecar over the rest.
fn back_up(cache: &Cache) -> (Duration, Duration) {
    let began = Instant::now();
    let _command = Process::spawn(&mut cache.command("backup --dir data"));
    let mut snapshot = Duration::ZERO;
    loop {
        let polled = began.elapsed();
        let target = cache.status().expect("the sidecar answers").targets.remove(0);
        assert_eq!(target.error, None);
        assert!(polled < TIMEOUT, "the backup does not end");
        if target.last_backup.is_some() {
            return (snapshot, began.elapsed() - snapshot);
        }
        if target.running.is_some_and(|progress| progress.bytes_total == 0) {
            snapshot = polled;
        }
        sleep(POLL);
    }
}

/// The time from the sidecar's start until it lets the server start, and its peak memory.
fn restore(cache: &Cache) -> (Duration, f64) {
    let mut command = Command::new(program("perdure-sidecar"));
    command.arg("local").arg(cache.path("cache.yaml")).arg("--dir").arg(cache.dir());
    let began = Instant::now();
    let mut sidecar = Process::spawn(command.args(["--port", &cache.port().to_string()]));
    while cache.get(STARTUP_PATH).is_none() {
        assert!(sidecar.exit_status().is_none() && began.elapsed() < TIMEOUT, "the restore does not end");
        sleep(POLL);
    }
    (began.elapsed(), usage::mib(sidecar.pid(), "VmHWM"))
}

fn shell(cache: &Cache, script: &str) -> Duration {
    let mut command = Command::new("bash");
    command.args(["-o", "pipefail", "-c", script]).current_dir(cache.path(""));
    command.env("ZSTD", tool("zstd")).env("AGE", tool("age"));
    let began = Instant::now();
    assert!(command.status().expect("bash runs").success(), "{script} failed");
    began.elapsed()
}

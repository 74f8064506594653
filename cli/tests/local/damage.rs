//! A server that cannot load or cannot write: the status says why and what to do, and nothing is lost.

use std::fs;

use crate::moments::SHIPPING;
use crate::small_disk::SmallDisk;
use perdure_api::contract::control::{LIVENESS_PATH, PersistenceHealth, READINESS_PATH, Status};
use perdure_backup_tests::{Cache, assert_says, files, is_alive, signal};
use perdure_harness::{Random, Reply, wait_until};
use rustix::process::Signal;

#[test]
fn corrupt_files_are_left_alone_and_the_advice_mends_them() {
    let mut cache = Cache::new("persistence: {aof: {appendfsync: always}}").started();
    for command in ["SET a kept", "SET b victim", "SET c later", "SET d last"] {
        cache.client().run(command);
    }
    // The file is changed between two servers: a `perdure run` that is stopped cannot start the next.
    let (parent, sidecar, server) =
        (cache.process().pid(), cache.child("perdure-sidecar"), cache.child("perdure-server"));
    signal(parent, Signal::STOP);
    signal(server, Signal::KILL);
    wait_until("the server is gone", || !is_alive(server));
    let log = files(&cache.dir().join("appendonlydir"), ".incr.aof").pop().unwrap();
    let damaged = fs::read_to_string(&log).unwrap().replace("victim", "victor");
    fs::write(&log, &damaged).unwrap();
    signal(parent, Signal::CONT);

    let failure = cache.wait_for_status("the failure is reported", |status| status.load_failure.is_some()).load_failure;
    let failure = failure.unwrap();
    assert!(failure.corrupt);
    assert_says(&failure.message, log.file_name().unwrap().to_str().unwrap());
    assert_says(&cache.metrics(), "perdure_load_failed 1");
    assert!(cache.get(LIVENESS_PATH).is_some() && cache.get(READINESS_PATH).is_none());
    assert_eq!(cache.child("perdure-sidecar"), sidecar);
    assert_eq!(fs::read_to_string(&log).unwrap(), damaged);

    let advised = failure.advice.split('`').nth(1).unwrap().strip_prefix("perdure ").unwrap();
    // A server that is just trying again has the directory locked.
    wait_until("the repair is made", || cache.command(&format!("{advised} --fix")).output().unwrap().status.success());
    cache.wait_for_status("the server is back", |status| status.load_failure.is_none() && status.persistence.is_some());
    assert_eq!(cache.client().run("GET a"), Reply::bulk("kept"));
}

#[test]
fn a_full_volume_is_reported_survives_restarts_and_recovers_when_it_grows() {
    let Some(disk) = SmallDisk::mount() else { return };
    let mut cache = Cache::new("");
    cache.use_dir(disk.path().join("data"));
    cache.start();
    cache.wait_for_status("the settings are in force", |status| status.applied_generation.is_some());
    let content = cache.fill();
    disk.fill();
    let says_full = |status: &Status| {
        status.disk.is_some_and(|disk| disk.full)
            && matches!(&status.persistence, Some(PersistenceHealth::Failing { error }) if error.contains("is full"))
    };
    cache.wait_for_status("the cause is reported", says_full);
    assert!(cache.client().call(&["SET", "big", &"x".repeat(100_000)]).is_error_starting("MISCONF"));
    assert_says(&cache.metrics(), "perdure_volume_full 1");

    cache.kill_child("perdure-sidecar");
    cache.kill_child("perdure-server");
    cache.content().assert_same_as(&content, "on a full volume");
    assert!(cache.get(READINESS_PATH).is_some());

    disk.grow();
    wait_until("writes resume", || cache.client().call(&["SET", "big", &"x".repeat(100_000)]) == Reply::ok());
    cache.wait_for_status("all is well", |status| {
        status.persistence == Some(PersistenceHealth::Healthy) && status.disk.is_some_and(|disk| !disk.full)
    });
    assert_eq!(cache.process().log().matches("starting it again").count(), 2);
}

#[test]
fn flushall_frees_a_full_volume_and_the_archive_has_all_up_to_it() {
    let Some(disk) = SmallDisk::mount() else { return };
    let mut cache = Cache::new(SHIPPING);
    cache.use_dir(disk.path().join("data"));
    cache.start();
    cache.wait_until_archived();
    let (mut client, mut random) = (cache.client(), Random::new(1));
    let mut write = |key: usize| client.call(&[b"SET".to_vec(), key.to_string().into(), random.bytes(20_000)]);
    // A rewrite that does not fit takes the room for a moment.
    let mut keys = 0;
    wait_until("the volume is full", || {
        keys += (keys..).take_while(|&key| write(key) == Reply::ok()).count();
        cache.status().is_some_and(|status| status.disk.is_some_and(|disk| disk.full)) && keys > 300
    });
    cache.kill_child("perdure-sidecar");
    cache.wait_until_archived();
    let (content, before) = (cache.content(), jiff::Timestamp::now());
    wait_until("the clock has moved on", || jiff::Timestamp::now().duration_since(before).as_millis() > 5);
    assert_eq!(cache.client().run("FLUSHALL"), Reply::ok());

    wait_until("writes resume", || cache.client().call(&["SET", "big", &"x".repeat(2 << 20)]) == Reply::ok());
    cache.wait_for_status("all is well", |status| status.persistence == Some(PersistenceHealth::Healthy));
    cache.wait_until_archived();
    cache.restored(&format!("--time {before}")).content().assert_same_as(&content, "before the flush");
}

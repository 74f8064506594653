//! A disk of limited size: deletes are accepted when it is full, and a rewrite then frees the room.

use std::io::ErrorKind;
use std::time::Duration;

use perdure_persistence::Stride;
use perdure_persistence::workers::Lane;
use perdure_server::clients::ConnId;
use perdure_store::Random;

use crate::RETAINED_MEMORY;
use crate::disk::Call;
use crate::restart::{self, assert_durable};
use crate::simulation::Simulation;
use crate::storage::{ROOT, Storage};

const SECOND: Duration = Duration::from_secs(1);
const CAPACITY: usize = 2 << 20;
const LOGGING: &[&str] = &["appendonly=yes", "appendfsync=always", "auto-aof-rewrite-percentage=0"];
const NO_SPACE: &str = "-MISCONF No space left on the disk";
const STARTED: &str = "Background append only file rewriting started";

fn start(storage: Storage, options: &[&str]) -> (Simulation, ConnId) {
    let mut server = Simulation::new(storage, options, Stride::default(), &mut Random::with_seed(1));
    server.disk.state().capacity = Some(CAPACITY);
    server.settle();
    let client = server.connect();
    (server, client)
}

/// Text that does not compress.
fn noise(seed: usize, len: usize) -> String {
    let mut random = Random::with_seed(seed as u64);
    std::iter::repeat_with(|| random.alphanumeric()).take(len).collect()
}

/// Sets keys, with no time passing, until one is refused. Returns how many there are.
fn fill(server: &mut Simulation, client: ConnId) -> usize {
    let mut replies = (0..).map(|key| (key, server.ask(client, &format!("SET {key} {}", noise(key, 8000)))));
    let (keys, refusal) = replies.find(|(_, reply)| reply != "OK").expect("the disk has an end");
    assert!(refusal.starts_with(NO_SPACE), "{refusal}");
    assert!(keys * 8000 > CAPACITY * 85 / 100, "only {keys} keys fit");
    assert_eq!(server.ask(client, &format!("EXISTS {keys}")), "0");
    server.pass(SECOND / 5);
    keys
}

/// Another program takes all that is free.
fn add_ballast(server: &Simulation) {
    let mut state = server.disk.state();
    let (free, node) = (state.free_bytes(), state.storage.create(&format!("{ROOT}/diverged-ballast")));
    state.storage.resize(node.expect("the directory exists"), free.expect("the disk has a size"));
}

fn free_bytes(server: &Simulation) -> usize {
    server.disk.state().free_bytes().expect("the disk has a size")
}

fn delete(keys: std::ops::Range<usize>) -> String {
    keys.fold("DEL".into(), |command, key| format!("{command} {key}"))
}

/// The reply. A power cut before any call to the disk leaves the old content or the new, and after the reply the new.
fn ask_with_power_cuts(server: &mut Simulation, client: ConnId, command: &str) -> String {
    let (before, mut random) = (server.digest(), Random::with_seed(1));
    server.disk.state().steps = Some(Vec::new());
    let reply = server.ask(client, command);
    let steps = server.disk.state().steps.take().expect("they were recorded");
    let mut found = |storage: &Storage| restart::check(storage.after_power_cut(&mut random), true, &mut random);
    for step in steps {
        let found = found(&step.before);
        assert!(found == Ok(before) || found == Ok(server.digest()), "before {:?} {}: {found:?}", step.call, step.path);
    }
    assert_eq!(found(&server.storage()), Ok(server.digest()));
    reply
}

#[test]
fn every_kind_of_delete_is_logged_on_a_full_disk_and_nothing_that_adds_data_is() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), LOGGING);
    server.ask(client, "MSET a 1 b 2 c 3; HSET h a 1 b 2; RPUSH l a b c; XADD x 1 a 1; SADD s a b; ZADD z 1 a 2 b");
    add_ballast(&server);
    server.pass(SECOND / 2);
    assert_eq!([server.info(client, "disk_full"), server.info(client, "aof_last_write_status")], ["1", "err"]);
    for write in ["SET a 2", "RPUSH l d", "MULTI; DEL a; SET a 2; EXEC", "EVAL redis.call('SET','a',2) 0"] {
        assert!(server.ask(client, write).contains(&NO_SPACE[1..]), "{write}");
    }
    let deletes = [
        ("DEL a; UNLINK b; HDEL h a; SREM s a; ZPOPMIN z", "1; 1; 1; 1; a 1"),
        ("LTRIM l 1 -1; XTRIM x MAXLEN 0; PEXPIRE c 10", "OK; 1; 1"),
        ("MULTI; LPOP l; HDEL h b; EXEC", "OK; QUEUED; QUEUED; b 1"),
        ("EVAL return(redis.call('DEL','s')) 0", "1"),
    ];
    for (commands, replies) in deletes {
        assert_eq!(server.ask(client, commands), replies);
        assert_durable(&server, true, server.digest());
    }
    server.pass(SECOND / 4);
    assert_eq!(server.ask(client, "DBSIZE"), "3", "a key has expired");
    assert_eq!(ask_with_power_cuts(&mut server, client, "FLUSHDB"), "OK");
}

#[test]
fn a_write_that_fits_is_not_refused_because_the_disk_was_measured_late() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), LOGGING);
    server.stalled = Some(Lane::Cleanup);
    for key in 0..CAPACITY * 6 / 10 / 8000 {
        assert_eq!(server.ask(client, &format!("SET {key} {}", noise(key, 8000))), "OK");
    }
    // This measurement was asked for before most of those writes, and sees them all.
    server.stalled = None;
    while server.work(Lane::Cleanup) {}
    assert!(server.deliver(Lane::Cleanup));
    assert_eq!(server.ask(client, "SET a 1; EVAL return(redis.call('SET','b',2)) 0"), "OK; OK");
    assert_eq!(server.info(client, "disk_full"), "0");
}

#[test]
fn bgrewriteaof_says_whether_the_data_fits_and_frees_the_room_once_it_does() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), LOGGING);
    let keys = fill(&mut server, client);
    add_ballast(&server);
    assert_eq!(ask_with_power_cuts(&mut server, client, &delete(keys / 2..keys)), (keys - keys / 2).to_string());
    let refusal = server.ask(client, "BGREWRITEAOF");
    assert!(
        refusal.starts_with("-ERR The rewrite failed on a full disk") && refusal.contains("no storage"),
        "{refusal}"
    );
    assert_eq!(server.info(client, "aof_rewrite_in_progress"), "0");

    assert_eq!(server.ask(client, &delete(5..keys / 2)), (keys / 2 - 5).to_string());
    assert_eq!(ask_with_power_cuts(&mut server, client, "BGREWRITEAOF"), STARTED);
    server.pass(SECOND / 5);
    assert!(free_bytes(&server) > CAPACITY * 3 / 4);
    assert_eq!(server.ask(client, "SET a 1; DBSIZE"), "OK; 6");
    assert_eq!(server.info(client, "disk_reserve_size"), (CAPACITY / 16).to_string());
    assert_durable(&server, true, server.digest());
}

#[test]
fn after_a_restart_on_a_full_disk_deletes_free_the_room_unaided_in_spite_of_a_hold() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), LOGGING);
    let keys = fill(&mut server, client);
    add_ballast(&server);
    let (mut server, client) = start(server.storage(), LOGGING);
    assert!(server.ask(client, "SET a 1").starts_with(NO_SPACE));
    assert_eq!(server.ask(client, "PERDURE HOLD 600000; CONFIG SET aof-rewrite-max-bandwidth 1"), "OK; OK");
    server.pass(10 * SECOND);
    let status = ["aof_rewrites", "aof_last_bgrewrite_status", "disk_full"].map(|field| server.info(client, field));
    assert_eq!(status, ["1", "ok", "1"], "one attempt, which is no failure");

    assert_eq!(server.ask(client, &delete(3..keys)), (keys - 3).to_string());
    server.pass(SECOND / 5);
    assert_eq!(server.ask(client, "SET a 1; DBSIZE"), "OK; 4");
    assert_durable(&server, true, server.digest());
}

#[test]
fn when_deletes_have_used_up_their_room_a_flush_still_has_its_own() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), LOGGING);
    fill(&mut server, client);
    let long_name = "k".repeat(2000);
    let mut replies = (0..).map(|key| server.ask(client, &format!("DEL {key} {long_name}")));
    let refusal = replies.find(|reply| reply != "1").expect("the reserve has an end");
    assert!(refusal.contains("even for commands that delete data"), "{refusal}");
    server.pass(2 * SECOND);
    assert_eq!(ask_with_power_cuts(&mut server, client, "FLUSHALL"), "OK");
    server.pass(SECOND / 5);
    assert_eq!(server.ask(client, "SET a 1"), "OK");
    assert!(free_bytes(&server) > CAPACITY * 9 / 10);
}

#[test]
fn a_write_that_is_larger_than_the_room_is_refused_alone() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), LOGGING);
    let value = noise(0, CAPACITY / 2);
    assert!(server.ask(client, &format!("MULTI; SET a {value}; SET b {value}; EXEC")).contains(NO_SPACE));
    let replies = server.ask(client, &format!("SET a {value}; SET b {value}; SET c 1"));
    assert!(replies.starts_with(&format!("OK; {NO_SPACE}")) && replies.ends_with("; OK"), "{replies}");
}

#[test]
fn a_pin_has_some_seconds_for_the_files_that_a_rewrite_replaces_on_a_full_disk() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), LOGGING);
    server.ask(client, "PERDURE PIN shipper 0 600000");
    fill(&mut server, client);
    server.pass(20 * SECOND);
    assert_eq!(server.ask(client, "FLUSHALL"), "OK");
    server.pass(9 * SECOND);
    assert!(server.info(client, "aof_pinned_bytes").parse::<usize>().unwrap() > CAPACITY / 2);
    server.pass(2 * SECOND);
    assert_eq!([server.info(client, "aof_pinned_bytes"), server.ask(client, "SET a 1")], ["0", "OK"]);
}

#[test]
fn with_snapshots_alone_deletes_let_a_save_succeed_that_lacked_room() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = start(Storage::default(), &["save=1 1"]);
    (0..100).for_each(|key| assert_eq!(server.ask(client, &format!("SET {key} {}", noise(key, 8000))), "OK"));
    server.pass(2 * SECOND);
    add_ballast(&server);
    assert_eq!(server.ask(client, "SET a 1"), "OK");
    server.pass(5 * SECOND);
    assert!(server.ask(client, "SET b 1").starts_with("-MISCONF"));
    assert_eq!(server.ask(client, &delete(5..100)), "95");
    server.pass(4 * SECOND);
    assert_durable(&server, false, server.digest());
    assert_eq!(server.ask(client, "SET b 1"), "OK");
    assert!(free_bytes(&server) > 700_000);

    // Deleting does not mend a disk that is broken.
    server.disk.state().trouble = Some(Box::new(|call| (call == Call::Write).then_some(ErrorKind::Other)));
    assert_eq!(server.ask(client, "SET c 1"), "OK");
    server.pass(2 * SECOND);
    assert!(server.ask(client, "DEL b").starts_with("-MISCONF"));
}

#[test]
fn no_rewrite_is_said_to_start_or_to_run_while_appends_fail() {
    let _shared = RETAINED_MEMORY.read();
    let (mut server, client) = Simulation::started(LOGGING);
    server.disk.state().trouble = Some(Box::new(|call| (call == Call::Write).then_some(ErrorKind::StorageFull)));
    server.ask(client, "MULTI; BGSAVE; SET a 1; BGREWRITEAOF; EXEC");
    let fields = ["aof_rewrite_in_progress", "aof_rewrite_scheduled", "aof_last_bgrewrite_status"];
    assert_eq!(fields.map(|field| server.info(client, field)), ["0", "0", "err"]);
    assert!(server.ask(client, "BGREWRITEAOF").starts_with("-ERR Can't rewrite"));
}

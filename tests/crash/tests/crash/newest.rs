//! Beside both a log and a snapshot, a start takes the newer or refuses, whatever `appendonly` says.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use perdure_crash_tests::increments;
use perdure_harness::{Kind, Reply, Server, encode};

use crate::setup::{assert_refused, get, logging_server, saving_server};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

fn count(server: &Server) -> i64 {
    server.client().run("INCR count").integer()
}

#[test]
fn every_switch_by_a_restart_keeps_all_that_was_logged_or_saved() {
    for save in ["", "100000 1"] {
        let mut server = logging_server().with("save", save);
        for (expected, appendonly) in (1..).zip(["yes", "no", "no", "yes", "no", "yes", "yes"]) {
            server.set("appendonly", appendonly);
            server.start();
            server.client().wait_for_background_jobs();
            assert_eq!(count(&server), expected, "save {save:?}");
            if appendonly == "no" {
                server.client().run("SAVE");
            }
            server.kill();
        }
    }
}

#[test]
fn a_start_with_the_log_off_loads_a_newer_log_and_keeps_the_older_snapshot() {
    let mut server = Server::new(Kind::Perdure).started();
    ["SET a saved", "SAVE", "SET a logged"].iter().for_each(|command| drop(server.client().run(command)));
    let older = fs::read(server.dir().join("dump.rdb")).unwrap();
    server.set("save", "100000 1");
    server.crash_and_restart();
    assert_eq!(get(&server, "a").as_deref(), Some("logged"));
    assert_eq!(fs::read(server.dir().join("dump.rdb.original")).unwrap(), older);
    server.client().wait_for_background_jobs();
    server.kill();
    fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap();
    server.start();
    assert_eq!(get(&server, "a").as_deref(), Some("logged"));
}

#[test]
fn a_damaged_log_that_may_be_newer_is_refused_with_the_log_off_too() {
    let mut server = logging_server().started();
    ["SAVE", "SET a victim", "SET b 1"].iter().for_each(|command| drop(server.client().run(command)));
    server.stop();
    let increment = increments(server.dir()).remove(0);
    fs::write(&increment, fs::read_to_string(&increment).unwrap().replace("victim", "victor")).unwrap();
    assert_refused(&mut server.with("appendonly", "no"), &["does not match its checksum"]);
}

#[test]
fn the_single_file_of_an_old_redis_does_not_undo_a_later_save() {
    let mut server = saving_server();
    fs::write(server.dir().join("appendonly.aof"), encode(&["SET", "count", "1"])).unwrap();
    for (expected, appendonly) in (2..).zip(["no", "no", "yes", "no"]) {
        server.set("appendonly", appendonly);
        server.start();
        assert_eq!(count(&server), expected);
        server.stop();
    }
}

/// Release 0.1.0 logged `a`, was started with no settings, and saved `a` and `b`. Both end at the same offset.
#[test]
fn a_snapshot_that_the_first_release_saved_beside_its_log_is_never_dropped() {
    let fixture = format!("{FIXTURES}/format-1-rivals");
    assert_refused(&mut logging_server().with_copy_of(&fixture), &["dump.rdb", "appendonlydir", "saved later"]);
    for server in [Server::new(Kind::Perdure), saving_server()] {
        let mut server = server.with_copy_of(&fixture).started();
        assert_eq!(server.client().run("EXISTS a b"), Reply::Integer(2));
        assert!(server.dir().join("diverged-appendonlydir/appendonly.aof.1.incr.aof").is_file());
        server.set("appendonly", "yes");
        server.crash_and_restart();
        assert_eq!(server.client().run("EXISTS a b"), Reply::Integer(2));
    }
}

/// Release 0.1.0 logged `a`, and after a restart saved it in a history that the log does not name.
#[test]
fn a_later_snapshot_with_the_content_of_the_log_is_no_rival() {
    for server in [Server::new(Kind::Perdure), saving_server(), logging_server()] {
        let server = server.with_copy_of(format!("{FIXTURES}/format-1-restarted")).started();
        assert_eq!(get(&server, "a").as_deref(), Some("logged"));
        assert!(!server.dir().join("diverged-appendonlydir").exists());
    }
}

#[test]
fn the_files_of_redis_are_judged_by_their_times_unless_the_log_is_asked_for() {
    let mut redis = Server::new(Kind::Redis).with("appendonly", "yes").started();
    ["SET a saved", "SAVE", "SET a logged"].iter().for_each(|command| drop(redis.client().run(command)));
    redis.kill();
    let copy = |server: Server| server.with_copy_of(redis.dir());
    assert_eq!(get(&copy(logging_server()).started(), "a").as_deref(), Some("logged"));
    for server in [Server::new(Kind::Perdure), saving_server()] {
        let mut server = copy(server);
        assert_refused(&mut server, &["nothing shows which is newer"]);
        let increment = File::open(increments(server.dir()).remove(0)).unwrap();
        increment.set_modified(SystemTime::now() - Duration::from_hours(1)).unwrap();
        server.start();
        assert_eq!(get(&server, "a").as_deref(), Some("saved"));
        assert!(server.dir().join("diverged-appendonlydir").is_dir());
    }
}

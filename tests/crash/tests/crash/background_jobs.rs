//! When saves and rewrites run, how they wait for each other, what follows a failure, and what INFO says of it all.

use std::fs;
use std::time::Instant;

use perdure_crash_tests::{increments, orphans};
use perdure_harness::{Client, Reply, wait_for, wait_until};

use crate::setup::{fill, get, logging_server, release, saving_server, start_held, wait_until_tidy};

#[track_caller]
fn assert_info(client: &mut Client, expected: &str) {
    let info = client.info("persistence");
    let names = expected.split_whitespace().map(|field| field.split(':').next().expect("a field has a name"));
    let found: Vec<_> = names.map(|name| format!("{name}:{}", info.get(name).map_or("", String::as_str))).collect();
    assert_eq!(found, expected.split_whitespace().collect::<Vec<_>>());
}

/// Keeps writing while the server's clock passes two seconds, in which anything that is due has its chance to start.
fn write_for_a_while(client: &mut Client) {
    let start = client.info_number("uptime_in_seconds");
    wait_until("the server has run for a while", || {
        fill(client, 100);
        client.info_number("uptime_in_seconds") >= start + 2
    });
}

#[test]
fn a_save_point_needs_both_its_changes_and_its_time() {
    let mut server = saving_server().with("save", "1 100000000 100000 1").started();
    let mut client = server.client();
    write_for_a_while(&mut client);
    assert_info(&mut client, "rdb_saves:0");
    let started = client.run("LASTSAVE").integer();

    client.run("SET a 1");
    client.set_config("save", "100000 1 1 100");
    wait_until("the save point is reached", || client.run("LASTSAVE").integer() > started);
    assert_info(&mut client, "rdb_saves:1 rdb_changes_since_last_save:0 rdb_last_bgsave_status:ok");
    server.crash_and_restart();
    assert_eq!(get(&server, "a").as_deref(), Some("1"));
    assert_info(&mut server.client(), "rdb_last_load_keys_loaded:101 rdb_changes_since_last_save:0");
}

#[test]
fn changes_during_a_save_count_towards_the_next() {
    let server = saving_server().started();
    let mut client = server.client();
    start_held(&mut client, "BGSAVE");
    client.run("MSET a 1 b 2 c 3");
    assert_info(&mut client, "rdb_changes_since_last_save:10003 current_save_keys_total:10000");
    assert!(client.info_number("rdb_current_bgsave_time_sec") >= 0);
    wait_until("progress shows", || client.info_number("current_save_keys_processed") > 0);
    release(&mut client);
    assert_info(&mut client, "rdb_changes_since_last_save:3 rdb_current_bgsave_time_sec:-1 rdb_saves:1");
    assert_eq!(client.info_number("rdb_last_save_time"), client.run("LASTSAVE").integer());
}

#[test]
fn a_rewrite_asked_for_during_a_save_is_scheduled() {
    let server = logging_server().started();
    let mut client = server.client();
    let rewrites = client.info_number("aof_rewrites");
    start_held(&mut client, "BGSAVE");
    for command in ["SAVE", "BGSAVE"] {
        assert_eq!(client.ask(command), Reply::Error("ERR Background save already in progress".into()));
    }
    assert_eq!(client.run("BGREWRITEAOF").text(), "Background append only file rewriting scheduled");
    assert_info(&mut client, "rdb_bgsave_in_progress:1 aof_rewrite_in_progress:0 aof_rewrite_scheduled:1");
    release(&mut client);
    assert_info(&mut client, &format!("rdb_saves:1 aof_rewrites:{} aof_last_bgrewrite_status:ok", rewrites + 1));
}

#[test]
fn a_save_asked_for_during_a_rewrite_is_scheduled_only_on_request() {
    let server = logging_server().started();
    let mut client = server.client();
    start_held(&mut client, "BGREWRITEAOF");
    assert!(client.ask("BGREWRITEAOF").is_error_starting("ERR Background append only file rewriting already in"));
    assert!(client.ask("BGSAVE").is_error_starting("ERR Another child process is active"));
    assert_eq!(client.run("BGSAVE SCHEDULE").text(), "Background saving scheduled");
    assert_info(&mut client, "rdb_bgsave_in_progress:0 aof_rewrite_in_progress:1");
    release(&mut client);
    wait_until("the scheduled save is done", || server.dir().join("dump.rdb").exists());
}

#[test]
fn flushall_cancels_a_running_save_and_leaves_an_empty_snapshot() {
    let mut server = saving_server().started();
    let mut client = server.client();
    client.run("SET a 1");
    client.run("SAVE");
    start_held(&mut client, "BGSAVE");
    client.run("FLUSHALL");
    client.wait_for_background_jobs();
    wait_until_tidy(&server);
    server.crash_and_restart();
    assert_eq!(server.client().run("DBSIZE"), Reply::Integer(0));
}

#[test]
fn the_log_is_rewritten_when_it_has_grown_enough_unless_that_is_disabled() {
    let server = logging_server().with("auto-aof-rewrite-min-size", "1kb").started();
    let mut client = server.client();
    let rewrites = client.info_number("aof_rewrites");
    write_for_a_while(&mut client);
    assert_eq!(client.info_number("aof_rewrites"), rewrites);

    client.set_config("auto-aof-rewrite-percentage", "100");
    wait_until("a rewrite has started", || client.info_number("aof_rewrites") > rewrites);
    client.wait_for_background_jobs();
    client.run("SET a 1");
    wait_until_tidy(&server);
    let files = fs::read_dir(server.dir().join("appendonlydir")).unwrap().map(|entry| entry.unwrap());
    let parts = files.filter(|file| !file.file_name().to_str().unwrap().ends_with("manifest"));
    let size: u64 = parts.map(|file| file.metadata().unwrap().len()).sum();
    assert_info(&mut client, &format!("aof_rewrites:{} aof_current_size:{size}", rewrites + 1));
    assert!((1000..size).contains(&client.info_number("aof_base_size").unsigned_abs()));
}

#[test]
fn a_rewrite_keeps_to_its_bandwidth_cap_until_that_is_lifted() {
    let server = logging_server().with("rdbcompression", "no").with("aof-rewrite-max-bandwidth", "1mb").started();
    let mut client = server.client();
    fill(&mut client, 20_000);
    let started = Instant::now();
    client.rewrite_log();
    assert!(started.elapsed().as_secs_f64() > 1.0, "over 2 MB were written in {:?}", started.elapsed());

    client.set_config("aof-rewrite-max-bandwidth", "1kb");
    client.run("BGREWRITEAOF");
    write_for_a_while(&mut client);
    assert_info(&mut client, "aof_rewrite_in_progress:1");
    client.set_config("aof-rewrite-max-bandwidth", "0");
    client.wait_for_background_jobs();
    assert_info(&mut client, "aof_last_bgrewrite_status:ok");
}

#[test]
fn failed_rewrites_back_off_and_do_not_pile_up_increments() {
    let mut server = logging_server().with("auto-aof-rewrite-min-size", "1kb").started();
    let mut client = server.client();
    // A directory in the place of the rewrite's temporary file makes it fail, for root too.
    start_held(&mut client, "BGREWRITEAOF");
    let obstacle = wait_for("the rewrite has its temporary file and its increment", || {
        let switched = increments(server.dir()).len() == 2;
        <[_; 1]>::try_from(orphans(server.dir())).ok().filter(|_| switched).map(|[path]| path)
    });
    client.run("FLUSHALL");
    release(&mut client);
    client.rewrite_log();
    fs::create_dir(&obstacle).unwrap();
    client.set_config("auto-aof-rewrite-percentage", "100");
    wait_until("three rewrites have failed", || {
        fill(&mut client, 100);
        client.info_number("aof_rewrites_consecutive_failures") >= 3
    });
    write_for_a_while(&mut client);
    assert_info(&mut client, "aof_rewrites_consecutive_failures:3 aof_last_bgrewrite_status:err");
    assert!(increments(server.dir()).len() <= 4);
    wait_until_tidy(&server);

    fs::remove_dir(obstacle).unwrap();
    client.rewrite_log();
    assert_info(&mut client, "aof_rewrites_consecutive_failures:0");
    assert_eq!(increments(server.dir()).len(), 1);
    server.crash_and_restart();
    assert_eq!(server.client().run("DBSIZE"), Reply::Integer(100));
}

#[test]
fn a_failed_save_stops_writes_until_one_succeeds() {
    let server = saving_server().started();
    let mut client = server.client();
    let obstacle = server.dir().join("dump.rdb");
    fs::create_dir(&obstacle).unwrap();
    client.run("SET a 1");
    client.set_config("save", "1 1");
    wait_until("a save has failed", || client.info_field("rdb_last_bgsave_status") == "err");
    assert!(client.ask("SET a 2").is_error_starting("MISCONF"));
    assert_eq!(client.run("GET a"), Reply::bulk("1"));

    client.set_config("stop-writes-on-bgsave-error", "no");
    client.run("SET a 3");
    client.set_config("stop-writes-on-bgsave-error", "yes");
    fs::remove_dir(&obstacle).unwrap();
    wait_until("the save is retried", || client.ask("SET a 4") == Reply::ok());
    assert!(obstacle.is_file());
    wait_until_tidy(&server);
}

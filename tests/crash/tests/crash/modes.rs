//! RDB, the log, both or neither; changing between them; and the options that shape their files.

use std::fs;

use perdure_crash_tests::{Files, find, increments};
use perdure_harness::{Client, Kind, Reply, Server, wait_until};

use crate::setup::{assert_refused, fill, get, logging_server, release, saving_server, start_held, wait_until_tidy};

#[test]
fn each_mode_keeps_what_it_promises() {
    for (save, appendonly, after_stop, after_kill) in [
        ("", "no", None, None),
        ("100000 1", "no", Some("stopped"), Some("stopped")),
        ("", "yes", Some("stopped"), Some("killed")),
        ("100000 1", "yes", Some("stopped"), Some("killed")),
    ] {
        let mut server = Server::new(Kind::Perdure).with("save", save).with("appendonly", appendonly).started();
        server.client().run("SET a stopped");
        server.restart();
        assert_eq!(get(&server, "a").as_deref(), after_stop, "save {save:?}, appendonly {appendonly}");
        server.client().run("SET a killed");
        server.crash_and_restart();
        assert_eq!(get(&server, "a").as_deref(), after_kill, "save {save:?}, appendonly {appendonly}");
        assert_eq!(server.dir().join("dump.rdb").exists(), !save.is_empty());
        assert_eq!(server.dir().join("appendonlydir").exists(), appendonly == "yes");
    }
}

#[test]
fn starting_with_the_log_on_beside_a_snapshot_keeps_the_data() {
    let mut server = saving_server().started();
    server.client().run("SET a 1");
    server.client().run("SAVE");
    server.kill();
    server.set("appendonly", "yes");
    server.start();
    assert_eq!(server.client().run("INCR a"), Reply::Integer(2));
    server.kill();
    fs::remove_file(server.dir().join("dump.rdb")).unwrap();
    server.start();
    assert_eq!(get(&server, "a").as_deref(), Some("2"));
}

#[test]
fn turning_the_log_on_covers_writes_before_during_and_after_the_first_rewrite() {
    let mut server = logging_server().with("appendonly", "no").started();
    let mut client = server.client();
    client.run("RPUSH when before");
    start_held(&mut client, "CONFIG SET appendonly yes");
    client.run("RPUSH when during");
    release(&mut client);
    client.run("RPUSH when after");
    let before = server.content();
    server.set("appendonly", "yes");
    server.crash_and_restart();
    server.content().assert_same_as(&before, "after the restart");
    wait_until_tidy(&server);
}

#[test]
fn a_kill_during_the_first_rewrite_leaves_the_snapshot_in_charge() {
    let mut server = saving_server().started();
    let mut client = server.client();
    client.run("SET a 1");
    client.run("SAVE");
    start_held(&mut client, "CONFIG SET appendonly yes");
    client.run("INCR a");
    server.set("appendonly", "yes");
    server.crash_and_restart();
    assert_eq!(get(&server, "a").as_deref(), Some("1"));
    wait_until_tidy(&server);
}

#[test]
fn a_log_that_was_turned_off_does_not_win_over_a_later_snapshot() {
    let mut server = logging_server().with("save", "100000 1").started();
    server.client().run("SET a logged");
    server.client().set_config("appendonly", "no");
    server.client().run("SET a saved");
    server.restart();
    assert_eq!(get(&server, "a").as_deref(), Some("saved"));
    server.client().run("SET a logged-again");
    server.crash_and_restart();
    assert_eq!(get(&server, "a").as_deref(), Some("logged-again"));
}

#[test]
fn files_have_the_configured_names() {
    let server = logging_server().with("appenddirname", "the log").with("appendfilename", "my \"cache\".aof");
    let mut server = server.with("dbfilename", "my cache.rdb").started();
    let mut client = server.client();
    client.run("SET a 1");
    client.rewrite_log();
    client.run("INCR a");
    client.run("SAVE");
    for name in ["my cache.rdb", "the log/my \"cache\".aof.manifest", "the log/my \"cache\".aof.2.base.rdb"] {
        assert!(server.dir().join(name).is_file(), "{name}");
    }
    for kind in [Kind::Perdure, Kind::Redis] {
        server.set_kind(kind);
        server.crash_and_restart();
        assert_eq!(get(&server, "a").as_deref(), Some("2"), "{kind:?}");
    }
}

#[test]
fn dir_and_dbfilename_can_be_changed_live_once_unprotected() {
    let server = saving_server().with("enable-protected-configs", "yes").started();
    let elsewhere = saving_server().with("dbfilename", "moved.rdb");
    let mut client = server.client();
    client.run("SET a 1");
    assert!(client.ask("CONFIG SET dir /no/such/directory").is_error());
    assert!(client.ask("CONFIG SET dbfilename ../moved.rdb").is_error());
    client.set_config("dir", elsewhere.dir().to_str().unwrap());
    client.set_config("dbfilename", "moved.rdb");
    client.run("SAVE");
    assert_eq!(fs::read_dir(server.dir()).unwrap().count(), 0);
    drop(server);
    assert_eq!(get(&elsewhere.started(), "a").as_deref(), Some("1"));
}

#[test]
fn rdbcompression_applies_to_the_next_save() {
    let server = saving_server().started();
    let mut client = server.client();
    fill(&mut client, 1000);
    let [compressed, plain] = ["yes", "no"].map(|setting| {
        client.set_config("rdbcompression", setting);
        client.run("SAVE");
        fs::metadata(server.dir().join("dump.rdb")).unwrap().len()
    });
    assert!(compressed < 50_000 && plain > 100_000, "{compressed} and {plain} bytes");
}

#[test]
fn rdbchecksum_off_writes_a_checksum_of_zero() {
    for (setting, zero) in [("yes", false), ("no", true)] {
        let server = saving_server().with("rdbchecksum", setting).started();
        server.client().run("SAVE");
        assert_eq!(fs::read(server.dir().join("dump.rdb")).unwrap().ends_with(&[0; 8]), zero);
    }
}

#[test]
fn aof_use_rdb_preamble_chooses_the_form_of_the_next_base() {
    let server = logging_server().started();
    let mut client = server.client();
    client.run("SET a 1");
    for (setting, name, text) in [("no", "2.base.aof", "$3\r\nSET\r\n"), ("yes", "3.base.rdb", "REDIS0010")] {
        client.set_config("aof-use-rdb-preamble", setting);
        client.rewrite_log();
        find(&fs::read(server.dir().join(format!("appendonlydir/appendonly.aof.{name}"))).unwrap(), text);
    }
    wait_until_tidy(&server);
}

#[test]
fn aof_timestamp_enabled_writes_the_time_before_commands() {
    let server = logging_server().started();
    let mut client = server.client();
    let now = |client: &mut Client| client.run("TIME").into_items()[0].text().parse::<u64>().unwrap();
    client.run("SET a unstamped");
    client.set_config("aof-timestamp-enabled", "yes");
    let earliest = now(&mut client);
    client.run("SET a stamped");
    let log = fs::read_to_string(&increments(server.dir())[0]).unwrap();
    let (before, after) = log.split_once("#TS:").unwrap();
    assert!(before.contains("unstamped") && after.contains("\nstamped"), "{log}");
    assert!((earliest..=now(&mut client)).contains(&after.lines().next().unwrap().parse().unwrap()), "{log}");
}

#[test]
fn commands_that_change_nothing_are_not_logged() {
    let server = logging_server().started();
    let mut client = server.client();
    client.run("SET a 1");
    for command in ["GET a", "SETNX a 2", "DEL b", "LPUSH a x", "PERSIST a", "SREM b x", "MULTI", "GET a", "EXEC"] {
        client.ask(command);
    }
    let log = fs::read_to_string(&increments(server.dir())[0]).unwrap();
    assert_eq!(log.lines().filter(|line| line.starts_with('*')).count(), 2, "more than SELECT and SET: {log}");
}

#[test]
fn a_second_server_cannot_open_the_directory() {
    for first in [logging_server(), saving_server()] {
        let mut first = first.started();
        first.client().run("SET a 1");
        first.client().run("SAVE");
        let mut second = logging_server().in_dir(first.dir());
        assert_refused(&mut second, &[first.dir().to_str().unwrap()]);
        first.kill();
        assert_eq!(get(&second.started(), "a").as_deref(), Some("1"));
    }
}

#[test]
fn a_missing_directory_is_refused_by_name() {
    let server = logging_server();
    let missing = server.dir().join("missing");
    assert!(server.in_dir(&missing).refusal().log.contains(missing.to_str().unwrap()));
}

#[test]
fn waitaof_waits_for_the_sync_and_says_when_it_cannot() {
    let server = logging_server().with("appendfsync", "everysec").started();
    let mut client = server.client();
    let counts = |local, replicas| Reply::Array(vec![Reply::Integer(local), Reply::Integer(replicas)]);
    for appendfsync in ["everysec", "always"] {
        client.set_config("appendfsync", appendfsync);
        client.run("INCR a");
        assert_eq!(client.run("WAITAOF 1 0 0"), counts(1, 0), "{appendfsync}");
    }
    assert_eq!(client.run("WAITAOF 1 1 20"), counts(1, 0));
    let in_transaction = client.pipeline([&["MULTI"][..], &["WAITAOF", "1", "1", "0"], &["EXEC"]]);
    assert_eq!(in_transaction[2], Reply::Array(vec![counts(1, 0)]));
    assert!(["2 0 0", "1 0 -1", "x 0 0"].iter().all(|bad| client.ask(&format!("WAITAOF {bad}")).is_error()));

    client.send(b"WAITAOF 1 1 0\r\n");
    let mut other = server.client();
    wait_until("the client waits", || other.info_number("blocked_clients") == 1);
    other.set_config("appendonly", "no");
    assert!(client.read().is_error_starting("ERR WAITAOF cannot be used"));
    assert!(client.ask("WAITAOF 1 0 0").is_error_starting("ERR WAITAOF cannot be used"));
    assert_eq!(client.run("WAITAOF 0 0 0"), counts(0, 0));
}

#[test]
fn a_server_without_persistence_writes_nothing() {
    let mut server = Server::new(Kind::Perdure).with("save", "");
    let empty = Files::under(server.dir());
    server.start();
    server.client().pipeline([&["SET", "a", "1"][..], &["FLUSHALL"], &["SET", "b", "1"]]);
    server.stop();
    empty.assert_untouched(server.dir());
}

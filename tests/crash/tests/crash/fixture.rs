//! A data directory in format 1, as that release wrote it, opens in every later one. It is never regenerated.

use std::fs;

use perdure_crash_tests::{find, increments};
use perdure_harness::{Content, Kind, Reply, Server};

use crate::setup::{assert_refused, logging_server, saving_server};

const DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/format-1");

/// What Valkey holds after the commands that made the fixture.
fn expected() -> Content {
    let valkey = Server::new(Kind::Valkey).started();
    let mut client = valkey.client();
    let lines = include_str!("../../fixtures/format-1.txt").lines();
    lines.filter(|line| !line.starts_with('#')).for_each(|line| drop(client.run(line)));
    let content = valkey.content();
    assert!(content.types().into_iter().eq(["hash", "list", "set", "stream", "string", "zset"]));
    content
}

#[test]
fn its_log_and_its_snapshot_load_and_can_be_added_to() {
    let expected = expected();
    for (server, source) in [(logging_server(), "the log"), (saving_server(), "the snapshot")] {
        let mut server = server.with_copy_of(DIRECTORY).started();
        server.content().assert_same_as(&expected, source);
        server.client().run("SET added later");
        let before = server.content();
        server.restart();
        server.content().assert_same_as(&before, source);
    }
}

#[test]
fn its_snapshot_alone_loads_with_no_settings_and_is_then_logged() {
    let mut server = Server::new(Kind::Perdure).with_copy_of(DIRECTORY);
    fs::remove_dir_all(server.dir().join("appendonlydir")).unwrap();
    server.start();
    server.content().assert_same_as(&expected(), "the snapshot");
    server.client().run("SET added later");
    let before = server.content();
    server.crash_and_restart();
    server.content().assert_same_as(&before, "the log");
}

#[test]
fn its_seals_are_still_checked() {
    let mut server = logging_server().with_copy_of(DIRECTORY);
    let increment = increments(server.dir()).remove(0);
    let mut bytes = fs::read(&increment).unwrap();
    let letter = find(&bytes, "appended");
    bytes[letter] = b'A';
    fs::write(increment, bytes).unwrap();
    assert_refused(&mut server, &["appendonly.aof.2.incr.aof"]);
}

/// It is that of a replica which followed two histories in database 3, rewrote its log, and was promoted.
#[test]
fn a_directory_with_marks_loads_and_its_history_is_continued() {
    for server in [logging_server(), saving_server()] {
        let server = server.with_copy_of(format!("{DIRECTORY}-histories")).started();
        let mut client = server.client();
        assert_eq!(client.info_field("master_replid2"), "bedbe5849c00d46638348a5cb8eccd165b356431");
        assert_eq!(client.info_number("master_repl_offset"), 195);
        assert_eq!(client.run("KEYS *"), Reply::Array(vec![Reply::bulk("fourth")]));
        client.run("SELECT 3");
        assert_eq!(client.run("MGET first second third").into_items(), ["1", "2", "3"].map(Reply::bulk));
    }
}

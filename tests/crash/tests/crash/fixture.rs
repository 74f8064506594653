//! A data directory in format 1, as that release wrote it, opens in every later one. It is never regenerated.

use std::fs;

use perdure_crash_tests::{find, increments};
use perdure_harness::{Content, Kind, Server};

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
fn its_seals_are_still_checked() {
    let mut server = logging_server().with_copy_of(DIRECTORY);
    let increment = increments(server.dir()).remove(0);
    let mut bytes = fs::read(&increment).unwrap();
    let letter = find(&bytes, "appended");
    bytes[letter] = b'A';
    fs::write(increment, bytes).unwrap();
    assert_refused(&mut server, &["appendonly.aof.2.incr.aof"]);
}

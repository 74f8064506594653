//! A torn tail heals; any other damage is refused by file and offset, with nothing changed.

use std::fs;
use std::path::PathBuf;

use perdure_crash_tests::{find, increments, manifest_path, orphans};
use perdure_harness::{Kind, Reply, Server};

use crate::setup::{assert_refused, fill, get, logging_server, saving_server, start_held};

/// Our logs have seals and Redis's have none, so they are judged by different rules.
const WRITERS: [Kind; 2] = [Kind::Perdure, Kind::Redis];

const THREE_SETS: &str = "SET a first-value; SET b second-value; SET c third-value";

/// A Perdure that is not running, on the files that `writer` left when it was killed after `commands`; and the path
/// and bytes of the increment.
fn killed_after(writer: Kind, commands: &str) -> (Server, PathBuf, Vec<u8>) {
    let mut server = logging_server();
    server.set_kind(writer);
    server.start();
    let mut client = server.client();
    commands.split(';').for_each(|command| drop(client.run(command)));
    server.kill();
    server.set_kind(Kind::Perdure);
    let increment = increments(server.dir()).remove(0);
    let bytes = fs::read(&increment).expect("the increment is readable");
    (server, increment, bytes)
}

#[test]
fn zeros_after_the_last_command_are_a_torn_tail() {
    for (writer, zeros) in WRITERS.into_iter().flat_map(|writer| [12, 595, 4096].map(|zeros| (writer, zeros))) {
        let (mut server, increment, bytes) = killed_after(writer, THREE_SETS);
        fs::write(increment, [bytes, vec![0; zeros]].concat()).unwrap();
        server.start();
        server.client().run("SET d fourth-value");
        server.crash_and_restart();
        let values = ["a", "b", "c", "d"].map(|key| get(&server, key).unwrap_or_default());
        assert_eq!(values, ["first-value", "second-value", "third-value", "fourth-value"], "{writer:?}, {zeros}");
    }
}

#[test]
fn a_value_in_which_zeros_begin_is_never_served() {
    for (writer, extra) in WRITERS.into_iter().flat_map(|writer| [0, 4096].map(|extra| (writer, extra))) {
        let (mut server, increment, mut bytes) = killed_after(writer, THREE_SETS);
        let (length, start) = (bytes.len(), find(&bytes, "third-value") + 5);
        bytes.truncate(start);
        bytes.resize(length + extra, 0);
        fs::write(increment, bytes).unwrap();
        server.start();
        assert_eq!([get(&server, "b"), get(&server, "c")], [Some("second-value".into()), None], "{writer:?}");
    }
}

#[test]
fn a_sealed_transaction_may_be_cut_at_every_byte() {
    cut_a_transaction_at_every_byte(Kind::Perdure);
}

#[test]
fn a_transaction_logged_by_redis_may_be_cut_at_every_byte() {
    cut_a_transaction_at_every_byte(Kind::Redis);
}

fn cut_a_transaction_at_every_byte(writer: Kind) {
    let (original, _, bytes) = killed_after(writer, "SET a one; MULTI; SET b 1; SET b2 1; EXEC");
    let ends = ["one\r\n", "EXEC\r\n"].map(|text| find(&bytes, text) + text.len());
    for cut in 0..=bytes.len() {
        let mut server = logging_server().with_copy_of(original.dir());
        fs::write(&increments(server.dir())[0], &bytes[..cut]).expect("the increment can be cut");
        server.start();
        server.client().run("SET c 1");
        server.crash_and_restart();
        let present = ["a", "b", "b2", "c"].map(|key| get(&server, key).is_some());
        assert_eq!(present, [cut >= ends[0], cut >= ends[1], cut >= ends[1], true], "cut at {cut} of {}", bytes.len());
    }
}

#[test]
fn the_bytes_of_a_torn_tail_are_kept_in_a_side_file() {
    let (mut server, increment, bytes) = killed_after(Kind::Perdure, THREE_SETS);
    let torn = &bytes[..find(&bytes, "third-value") + 5];
    fs::write(&increment, torn).unwrap();
    server.start();
    server.restart();
    let side_files = orphans(server.dir());
    assert_eq!(side_files.len(), 1, "{side_files:?}");
    let kept = fs::read(&side_files[0]).unwrap();
    assert!(kept.ends_with(b"third") && torn.ends_with(&kept));
    assert!(fs::read(increment).unwrap().starts_with(&torn[..torn.len() - kept.len()]));
}

#[test]
fn a_torn_tail_is_refused_if_aof_load_truncated_is_off() {
    for writer in WRITERS {
        let (server, increment, bytes) = killed_after(writer, THREE_SETS);
        fs::write(increment, &bytes[..find(&bytes, "third-value")]).unwrap();
        assert_refused(
            &mut server.with("aof-load-truncated", "no"),
            &["appendonly.aof.1.incr.aof", "aof-load-truncated"],
        );
    }
}

#[test]
fn one_changed_letter_in_the_middle_of_the_log_is_refused_with_file_and_offset() {
    let padding = "p".repeat(3000);
    let (mut server, increment, mut bytes) = killed_after(Kind::Perdure, &format!("SET pad {padding}; {THREE_SETS}"));
    let (previous, damage) = (find(&bytes, "first-value"), find(&bytes, "second-value"));
    bytes[damage] = b'S';
    fs::write(increment, bytes).unwrap();
    let log = assert_refused(&mut server, &["appendonly.aof.1.incr.aof", "perdure check"]);
    let mut numbers = log.split(|character: char| !character.is_ascii_digit()).filter_map(|word| word.parse().ok());
    assert!(numbers.any(|number: usize| (previous..=damage).contains(&number)), "no offset near {damage}: {log}");
}

#[test]
fn zeros_in_the_middle_of_the_log_are_not_taken_for_its_end() {
    for writer in WRITERS {
        let (mut server, increment, mut bytes) = killed_after(writer, &format!("{THREE_SETS}; SET d 4; SET e 5"));
        let hole = find(&bytes, "first-value") + 13..find(&bytes, "second-value");
        bytes[hole].fill(0);
        fs::write(increment, bytes).unwrap();
        assert_refused(&mut server, &["appendonly.aof.1.incr.aof"]);
    }
}

#[test]
fn a_torn_increment_that_is_not_the_last_is_refused_every_time() {
    let mut server = logging_server().started();
    let mut client = server.client();
    start_held(&mut client, "BGREWRITEAOF");
    client.run("SET a 1");
    client.run("SET b 2");
    server.kill();
    let first = increments(server.dir()).remove(0);
    let bytes = fs::read(&first).unwrap();
    fs::write(&first, &bytes[..find(&bytes, "key:9999")]).unwrap();
    for _ in 0..2 {
        assert_refused(&mut server, &["appendonly.aof.1.incr.aof"]);
    }
}

#[test]
fn a_damaged_snapshot_or_base_is_refused() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        |bytes| {
            let value = find(bytes, "77xxx");
            bytes[value] = b'8';
        },
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.truncate(bytes.len() - 3),
        |bytes| bytes.fill(0),
    ];
    for damage in damages {
        for (server, name) in
            [(saving_server(), "dump.rdb"), (logging_server(), "appendonlydir/appendonly.aof.2.base.rdb")]
        {
            let mut server = server.with("rdbcompression", "no").started();
            fill(&mut server.client(), 100);
            if name != "dump.rdb" {
                server.client().rewrite_log();
            }
            server.stop();
            let path = server.dir().join(name);
            let mut bytes = fs::read(&path).unwrap();
            damage(&mut bytes);
            fs::write(&path, bytes).unwrap();
            assert_refused(&mut server, &[name.rsplit('/').next().unwrap()]);
        }
    }
}

/// So many keys are sorted on their way into the table, and the last ones wait until the database or the file ends.
#[test]
fn a_large_snapshot_loads_whole_unless_it_holds_a_key_twice() {
    let server = saving_server().with("rdbchecksum", "no").with("rdbcompression", "no");
    let mut server = server.with("enable-debug-command", "local").started();
    let mut client = server.client();
    for (database, prefix) in [(0, "zero"), (5, "five")] {
        client.run(&format!("SELECT {database}"));
        client.run(&format!("DEBUG POPULATE 150000 {prefix}"));
    }
    let digest = client.run("DEBUG DIGEST");
    client.run("SAVE");
    server.crash_and_restart();
    assert_eq!(server.client().run("DEBUG DIGEST"), digest);
    server.stop();

    let path = server.dir().join("dump.rdb");
    let whole = fs::read(&path).unwrap();
    for (database, prefix) in [(0, "zero"), (5, "five")] {
        let mut bytes = whole.clone();
        bytes[find(&whole, &format!("{prefix}:123456")) + "zero:12345".len()] = b'7';
        fs::write(&path, bytes).unwrap();
        assert_refused(&mut server, &["dump.rdb", &format!("\"{prefix}:123457\" is in database {database} twice")]);
    }
}

#[test]
fn a_damaged_snapshot_is_refused_also_when_the_log_is_being_turned_on() {
    let mut server = logging_server();
    fs::write(server.dir().join("dump.rdb"), b"REDIS0010\xfe\x00\x00\x01a").unwrap();
    assert_refused(&mut server, &["dump.rdb"]);
}

#[test]
fn an_unknown_command_in_the_log_is_refused_by_name() {
    let (mut server, increment, bytes) = killed_after(Kind::Redis, THREE_SETS);
    fs::write(increment, [&bytes[..], b"*2\r\n$8\r\nJSON.SET\r\n$1\r\nk\r\n"].concat()).unwrap();
    assert_refused(&mut server, &["appendonly.aof.1.incr.aof", "JSON.SET"]);
}

#[test]
fn a_broken_manifest_never_leads_to_an_empty_start() {
    /// The new text, or `None` to remove the file.
    type Change = fn(&str) -> Option<String>;
    let cases: [(Change, &str); 6] = [
        (|_| None, "manifest"),
        (|_| Some(String::new()), "empty"),
        (|_| Some("# nothing but a comment\n".to_owned()), "manifest"),
        (|text| Some(text[..text.find(".incr").unwrap()].to_owned()), "manifest"),
        (|text| Some(text.replace("type i", "type x")), "manifest"),
        (|text| Some(text.replace("1.incr.aof", "7.incr.aof")), "appendonly.aof.7.incr.aof"),
    ];
    for (change, word) in cases {
        let (mut server, _, _) = killed_after(Kind::Perdure, &format!("SAVE; {THREE_SETS}"));
        let path = manifest_path(server.dir());
        let original = fs::read_to_string(&path).unwrap();
        match change(&original) {
            Some(text) => fs::write(&path, text).unwrap(),
            None => fs::remove_file(&path).unwrap(),
        }
        assert_refused(&mut server, &[word]);
        fs::write(&path, original).unwrap();
        server.start();
        assert_eq!(server.client().run("DBSIZE"), Reply::Integer(3));
    }
}

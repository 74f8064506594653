//! The check accepts what the server starts from, and refuses the rest in the server's words.

use perdure_check::Status;
use perdure_harness::{Kind, Server, encode};

use crate::directory::{Directory, FIRST, MANIFEST, assert_says, commands, snapshot};

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('one', function() return 1 end)";

#[track_caller]
fn assert_both(directory: &Directory, expected: Status) -> String {
    let report = directory.expect("check", expected);
    let mut server = Server::new(Kind::Perdure).with("appendonly", "yes").in_dir(directory.path(""));
    match server.try_start() {
        Ok(()) => assert_ne!(expected, Status::Damaged, "{report}"),
        Err(refusal) => assert_says(&report, &[refusal.log.split_once("Fatal: ").expect("a cause").1.trim()]),
    }
    report
}

#[test]
fn commands_get_one_verdict() {
    for (tail, expected) in [
        (encode(&["FUNCTION", "LOAD", LIBRARY]), Status::Sound),
        (encode(&["EVAL", "redis.call('incr', 'a')", "0"]), Status::Sound),
        (commands("SCRIPT FLUSH; REPLCONF GETACK *; HSETEX h FIELDS 1 f v PXAT 4000000000000"), Status::Sound),
        (b"*2\r\n$4\r\nIN".to_vec(), Status::TornTail),
        (encode(&["FUNCTION", "LOAD", "#!lua name=lib\n("]), Status::Damaged),
        (commands("XTRIM s MAXLEN 0 ACKED"), Status::Damaged),
        (commands("LPUSH a x"), Status::Damaged),
        (commands("RESTORE r 0 nonsense"), Status::Damaged),
    ] {
        let directory = Directory::with(&[&["SET a 1; XADD s 1 f v"]]);
        directory.append(FIRST, tail);
        assert_both(&directory, expected);
    }
}

#[test]
fn only_the_files_that_a_start_loads_decide() {
    let superseded = || {
        let directory = Directory::with(&[&["JSON.SET a . 1"]]);
        directory.append(MANIFEST, "# perdure: superseded\n");
        directory
    };
    let directory = superseded();
    directory.write("dump.rdb", snapshot(0));
    directory.write("diverged-1.rdb", "damaged");
    assert_both(&directory, Status::Sound);
    assert_both(&superseded(), Status::Damaged);
    let directory = Directory::with(&[&["SET a 1"]]);
    directory.write("dump.rdb", "damaged");
    assert_both(&directory, Status::Sound);
}

#[test]
fn an_undone_flush_that_makes_a_later_command_fail_is_not_called_sound() {
    let directory = Directory::with(&[&["SET a 1", "FLUSHALL", "LPUSH a x"]]);
    directory.expect("check --undo-flush", Status::Damaged);
    assert_says(&assert_both(&directory, Status::Damaged), &["LPUSH", "WRONGTYPE"]);
    directory.expect("check --truncate-to 1800000001", Status::Sound);
}

#[test]
fn more_databases_than_the_default_are_named_and_are_no_damage() {
    let directory = Directory::with(&[&["SELECT 300; SET a 1"]]);
    assert_says(&directory.expect("check", Status::Sound), &["needs more `databases`"]);
}

#[test]
fn without_room_for_the_data_each_command_is_still_tried_and_the_report_says_so() {
    let log = "XADD s 1 f v; XGROUP CREATE s g 0; XCLAIM s g c 0 1; RPUSH l a; LSET l 0 b; RENAME l m; SET l 1; INCR l";
    let report = Directory::with(&[&[log]]).expect("check --max-memory 0", Status::Sound);
    assert_says(&report, &["does not fit into the memory"]);
    Directory::with(&[&[log, "XTRIM s MAXLEN 0 ACKED"]]).expect("check --max-memory 0", Status::Damaged);
}

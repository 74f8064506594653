//! `--reseal` and `--undo-flush`.

use std::fs;

use perdure_check::Status;
use perdure_harness::Encoding;
use perdure_harness::{Kind, Reply, Server};

use crate::directory::{Directory, FIRST, SECOND, THIRD, assert_says, commands, run, snapshot};

fn two_files() -> Directory {
    Directory::with(&[&["SET a hello; DEL x", "MULTI; SET b 1; EXEC"], &["SET c 1", ""]])
}

/// Deletes the lines of a file that start so.
fn delete_lines(directory: &Directory, name: &str, start: &str) {
    let text = String::from_utf8(directory.read(name)).expect("the log is text");
    directory.write(name, text.split_inclusive('\n').filter(|line| !line.starts_with(start)).collect::<String>());
}

#[test]
fn an_edit_is_accepted_and_later_files_follow_it() {
    let edits = [
        ("SET a hello", "SET a jello", "SET a jello; DEL x"),
        ("SET a hello", "SET a much-longer", "SET a much-longer; DEL x"),
        ("DEL x", "", "SET a hello"),
        ("DEL x", "DEL y; DEL z", "SET a hello; DEL y; DEL z"),
    ];
    for (old, new, expected) in edits {
        let directory = two_files();
        directory.edit(FIRST, commands(old), commands(new));
        let edited = directory.read(FIRST);
        directory.expect("check", Status::Damaged);
        assert_says(&directory.expect("check --reseal", Status::Sound), &["changed commands", "at byte offset 64\n"]);
        assert_eq!(directory.logged(), format!("{expected}; MULTI; SET b 1; EXEC; SET c 1"));
        assert_eq!(directory.read(&format!("{FIRST}.original")), edited);
        assert_says(
            &directory.expect("log", Status::Sound),
            &["08:00:02.000Z db0 SET b 1", "08:00:03.000Z db0 SET c 1"],
        );

        directory.edit(SECOND, commands("SET c 1"), commands("SET d 1"));
        directory.expect("check", Status::Damaged);
    }
}

#[test]
fn deleted_or_mangled_seals_and_headers_are_replaced() {
    let expected = two_files().logged();
    for start in ["#PERDURE", "#S:", "#"] {
        let directory = two_files();
        delete_lines(&directory, FIRST, start);
        directory.edit(FIRST, commands("SET a hello"), commands("SET a hi"));
        directory.expect("check --reseal", Status::Sound);
        assert_eq!(directory.logged(), expected.replace("hello", "hi"));
    }
    for (old, new) in [("1800000002000", "1800000002001"), ("#PERDURE 1 07", "#PERDURE 1 08")] {
        let directory = two_files();
        directory.edit(FIRST, old, new);
        directory.expect("check --reseal", Status::Sound);
        assert_eq!(directory.logged(), expected);
    }
}

#[test]
fn an_editors_conversion_is_undone_exactly() {
    let fresh = || Directory::with(&[&["SET a x\r\ny", "SET b x\ny", ""]]);
    let original = fresh().read(FIRST);
    let conversions: [fn(&Directory); 5] = [
        |directory| directory.edit(FIRST, "\r\n", "\n"),
        |directory| directory.edit(FIRST, "\n", "\r\n"),
        |directory| directory.edit(FIRST, "x\ny", "x\r\ny"),
        |directory| directory.write(FIRST, Encoding::Utf8 { bom: true }.encode(&directory.read(FIRST))),
        |directory| {
            directory.write(FIRST, Encoding::Utf16 { big_endian: false, bom: true }.encode(&directory.read(FIRST)))
        },
    ];
    for convert in conversions {
        let directory = fresh();
        convert(&directory);
        assert_says(&directory.expect("check", Status::Damaged), &["editor"]);
        assert!(!directory.expect("check --reseal", Status::Sound).contains("changed commands"));
        assert_eq!(directory.read(FIRST), original);
    }
}

#[test]
fn a_converted_file_of_redis_is_restored_and_stays_unsealed() {
    let directory = Directory::empty();
    let original = [b"#TS:5\r\n".to_vec(), commands("SET a 1; MULTI; DEL a; EXEC")].concat();
    directory.write("appendonly.aof", &original);
    directory.edit("appendonly.aof", "\r\n", "\n");
    directory.expect("check --reseal", Status::Sound);
    assert_eq!(directory.read("appendonly.aof"), original);
}

#[test]
fn an_edit_that_breaks_a_command_or_a_transaction_is_refused() {
    for (name, old, new, reason) in [
        (FIRST, "hello", "hi", "not a whole command"),
        (FIRST, "*1\r\n$4\r\nEXEC\r\n", "", "no EXEC"),
        (SECOND, "$1\r\nc", "$999\r\nc", "not a whole command"),
    ] {
        let directory = two_files();
        directory.edit(name, old, new);
        assert_says(&directory.refusal("check --reseal"), &[name, reason]);
    }
}

#[test]
fn a_torn_tail_behind_an_edit_is_dropped() {
    let directory = Directory::with(&[&["SET a hello", "SET b 1; SET c 1"]]);
    directory.edit(FIRST, "hello", "jello");
    directory.shorten(FIRST, 4);
    assert_says(&directory.expect("check --reseal", Status::Sound), &["torn tail"]);
    assert_eq!(directory.logged(), "SET a jello");
}

#[test]
fn a_reseal_that_is_interrupted_is_noticed_and_can_be_finished() {
    let directory = two_files();
    directory.edit(FIRST, commands("DEL x"), "");
    let obstacle = directory.path(&format!("{SECOND}.repairing"));
    fs::create_dir(&obstacle).unwrap();
    assert!(run("check --reseal", &directory.path("")).is_err());
    directory.expect("check", Status::Damaged);
    fs::remove_dir(obstacle).unwrap();
    directory.expect("check --reseal", Status::Sound);
    assert_eq!(directory.logged(), "SET a hello; MULTI; SET b 1; EXEC; SET c 1");
}

#[test]
fn flushes_are_undone_last_first_and_later_writes_stay() {
    let directory = Directory::with(&[
        &["SET a 1", "FLUSHALL ASYNC", "SET b 1"],
        &["MULTI; FLUSHDB; SET c 1; EXEC"],
        &["FLUSHALL"],
    ]);
    for expected in [
        "SET a 1; FLUSHALL ASYNC; SET b 1; MULTI; FLUSHDB; SET c 1; EXEC",
        "SET a 1; FLUSHALL ASYNC; SET b 1; MULTI; SET c 1; EXEC",
        "SET a 1; SET b 1; MULTI; SET c 1; EXEC",
    ] {
        directory.expect("check --undo-flush", Status::Sound);
        assert_eq!(directory.logged(), expected);
    }
    assert_says(&directory.refusal("check --undo-flush"), &["no FLUSHALL or FLUSHDB"]);
}

#[test]
fn undoing_a_flush_again_after_an_interruption_removes_no_other() {
    for flush in ["FLUSHALL", "FLUSHDB ASYNC"] {
        for blocked in [FIRST, SECOND, THIRD] {
            let directory = Directory::with(&[&["FLUSHDB", "SET a 1", flush], &["SET b 1"], &["SET c 1"]]);
            let obstacle = directory.path(&format!("{blocked}.repairing"));
            fs::create_dir(&obstacle).unwrap();
            assert!(run("check --undo-flush", &directory.path("")).is_err());
            fs::remove_dir(obstacle).unwrap();
            directory.expect("check --undo-flush", Status::Sound);
            assert_eq!(directory.logged(), "FLUSHDB; SET a 1; SET b 1; SET c 1", "{flush}, {blocked}");
        }
    }
}

#[test]
fn undoing_a_flush_accepts_no_file_that_does_not_follow_the_one_before() {
    // Commands are missing before the flush, missing after it, and repeated after it.
    for (first, second, replacement) in [
        (&["SET a 1", "SET b 1"][..], "FLUSHALL", &["SET a 1"][..]),
        (&["FLUSHALL", "SET b 1"], "SET c 1", &["FLUSHALL"]),
        (&["FLUSHALL"], "SET c 1", &["FLUSHALL", "SET c 1"]),
    ] {
        let directory = Directory::with(&[first, &[second]]);
        directory.write(FIRST, Directory::with(&[replacement]).read(FIRST));
        assert_says(&directory.refusal("check --undo-flush"), &[SECOND, "--reseal first"]);
    }
}

#[test]
fn undoing_a_flush_accepts_no_damage_on_the_way() {
    let directory = Directory::with(&[&["SET a 1", "FLUSHALL", "SET b hello"]]);
    directory.edit(FIRST, "hello", "h\0\0\0o");
    directory.expect("check --undo-flush", Status::Sound);
    assert_eq!(directory.logged(), "SET a 1");

    let directory = Directory::with(&[&["SET a 1", "FLUSHALL", "SET b hello", ""]]);
    directory.edit(FIRST, "hello", "jello");
    assert_says(&directory.refusal("check --undo-flush"), &["checksum"]);
}

#[test]
fn a_flush_behind_a_preamble_is_undone() {
    let directory = Directory::empty();
    directory.write("appendonly.aof", [snapshot(0), commands("SET a 1; flushall; SET b 1")].concat());
    directory.expect("check --undo-flush", Status::Sound);
    assert_eq!(directory.read("appendonly.aof"), [snapshot(0), commands("SET a 1; SET b 1")].concat());
}

#[test]
fn redis_loads_a_repaired_log() {
    let directory = Directory::with(&[&["SET a hello", "FLUSHALL"], &["SET b 1"]]);
    directory.edit(FIRST, commands("SET a hello"), commands("SET a hi"));
    directory.expect("check --reseal", Status::Sound);
    directory.expect("check --undo-flush", Status::Sound);
    let server = Server::new(Kind::Redis).with("appendonly", "yes").in_dir(directory.path("")).started();
    assert_eq!(server.client().run("MGET base a b"), Reply::Array(["value", "hi", "1"].map(Reply::bulk).into()));
}
